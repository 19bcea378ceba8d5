"""Takes the gold answer out of a cell. It stays text: only what is wrapped around it goes."""

import re
from typing import Any

from openrlhf_dcrl.answers import extract_answer
from openrlhf_dcrl.data.cells import to_text
from openrlhf_dcrl.data.columns import fold, unpack

_AFTER_HASHES = re.compile(r"(?:^|\s)####[ \t]*([^\n#]+)\Z")
_THOUSANDS = re.compile(r"-?\d{1,3}(,\d{3})+(\.\d+)?")
_DOLLAR = re.compile(r"(?<!\\)\$")
# An unboxed `solution` is the answer itself in DAPO, and a worked solution elsewhere.
_SENTENCE = re.compile(r"\n|(?:(?<![\\\w])[^\W\d]{2,}[ ,.:]\W*(?:\d\W*)*){5}")
_LONGEST_BARE_SOLUTION = 200


def gold_answer(value: Any, column: str) -> str | None:
    column = fold(column.rsplit(".", 1)[-1])
    if column == "finalanswer" and isinstance(value, str) and value.startswith('["'):
        value = unpack(value)
    text = ", ".join(filter(None, map(to_text, value))) if isinstance(value, list) else to_text(value)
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
