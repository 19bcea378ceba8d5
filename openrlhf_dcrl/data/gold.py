"""Takes the gold answer out of a cell. It stays text: only what is wrapped around it goes."""

import ast
import json
import re
from typing import Any

from openrlhf_dcrl.answers import extract_answer
from openrlhf_dcrl.data.cells import to_text
from openrlhf_dcrl.data.columns import fold, unpack
from openrlhf_dcrl.data.questions import Aliases

# What data sets write where they have no answer: NuminaMath's `proof` and `notfound`, an export's `N/A`.
NO_ANSWER = re.compile(r"proof|not[ _-]?found|n/a|nan|null", re.IGNORECASE)

_QUOTED_ITEMS = re.compile(r"""\[\s*["'].*["']\s*\]|\[\]""", re.DOTALL)
_IN_TAGS = re.compile(r"<answer>((?:(?!<answer>).)*)</answer>\Z", re.DOTALL)
_AFTER_HASHES = re.compile(r"(?:^|\s)####[ \t]*([^\n#]+)\Z")
_THOUSANDS = re.compile(r"-?\d{1,3}(,\d{3})+(\.\d+)?")
_DOLLAR = re.compile(r"(?<!\\)\$")
# An unboxed `solution` is the answer itself in DAPO, and a worked solution elsewhere.
_SENTENCE = re.compile(r"\n|(?:(?<![\\\w])[^\W\d]{2,}[ ,.:]\W*(?:\d\W*)*){5}")
_LONGEST_BARE_SOLUTION = 200


def gold_answer(value: Any, column: str) -> str | None:
    return joined(gold_items(value, column), aliases=False)


def gold_items(value: Any, column: str) -> list[str]:
    """The answers that a cell lists; most list one."""
    column, value = fold(column.rsplit(".", 1)[-1]), _opened(value)
    texts = list(filter(None, map(to_text, value if isinstance(value, list) else [value])))
    if column == "solution":  # The items are different solutions with the same answer.
        texts = ["\n\n".join(texts)]
    return list(filter(None, (_unwrapped(text, column) for text in texts)))


def joined(items: list[str], aliases: bool) -> str | None:
    """One gold answer: all of the items, or with `aliases` any of them."""
    if aliases and len(items := list(dict.fromkeys(items))) > 1:
        return Aliases(json.dumps(items, ensure_ascii=False))
    return ", ".join(items) or None


def is_structured(value: Any) -> bool:
    """Whether the cell holds what only its data set's own checker can read, such as a puzzle's numbers and target."""
    value = _opened(value)
    return any(isinstance(item, dict | list) for item in (value if isinstance(value, list) else [value]))


def _opened(value: Any) -> Any:
    value = written_list(value)
    return value["value"] if isinstance(value, dict) and list(value) == ["value"] else value


def written_list(value: Any) -> Any:
    """A list of texts as JSON writes it, or as Python does when pandas saves a CSV. Anything else stays as it is."""
    if not isinstance(value, str) or not _QUOTED_ITEMS.fullmatch(text := value.strip()):
        return value
    if isinstance(listed := unpack(text), list):
        return listed
    if "\\" not in text.replace("\\\\", ""):
        try:
            # NumPy leaves out the commas, and Python would then join the items.
            listed = ast.literal_eval(re.sub(r"'\s+'", "', '", text))
        except ValueError, TypeError, SyntaxError, RecursionError, MemoryError:
            return value
    return listed if isinstance(listed, list) else value


def _unwrapped(text: str, column: str) -> str | None:
    if tagged := _IN_TAGS.search(text):
        text = tagged[1].strip()
    if hashes := _AFTER_HASHES.search(text):
        answer = hashes[1].strip()
        return answer.replace(",", "") if _THOUSANDS.fullmatch(answer) else answer
    if boxed := extract_answer(text, "boxed"):
        return boxed
    if column == "solution" and (len(text) > _LONGEST_BARE_SOLUTION or _SENTENCE.search(text)):
        return None
    if column == "finalanswer" and len(_DOLLAR.findall(text)) > 1:
        # The space keeps the two answers of `$1$,$200$` from becoming one number.
        text = _DOLLAR.sub("", re.sub(r",\s*\$", ", ", re.sub(r"\$\.$", "$", text))).strip()
    return text or None
