"""Finds a column by its usual names, or by the key that the user gave."""

import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from openrlhf_dcrl.data.table import Table
from openrlhf_dcrl.errors import InputError

# Most specific first: a benchmark with `answer` often has a worked `solution` too.
QUESTION_NAMES = (
    *("question", "problem", "prompt", "messages", "conversations", "conversation", "context_messages"),
    *("query", "instruction", "input", "questions", "problems", "prompts", "question_text", "text"),
)
ANSWER_NAMES = (
    *("reward_model.ground_truth", "answer", "final_answer", "ground_truth", "gt_answer", "gold_answer"),
    *("expected_answer", "correct_answer", "answer_key", "answers", "gold", "label", "target", "answer_index"),
    "solution",
)
# What stands before the question, in this order.
BODY_NAMES = ("background", "context", "passage", "article", "paragraph", "story", "scenario", "body")
CHAT_NAMES = ("messages", "conversations", "conversation", "context_messages", "prompt")
# The model's own answers, which `dcrl audit` writes beside the questions that it picks. Never options, never gold.
CANDIDATES = "candidates"
SYSTEM_NAMES = ("system", "system_prompt", "system_message", "system_instruction", "sys_prompt")


@dataclass(frozen=True)
class Column:
    """A table's column: its name as the file spells it, and one value a row."""

    name: str
    values: list[Any]


def fold(name: str) -> str:
    """A name without case or separators, so that `Final Answer`, `final_answer` and `finalAnswer` match."""
    return re.sub(r"[\s_\-\u200b]+", "", name).casefold()


def is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or value == [] or (isinstance(value, float) and math.isnan(value))


def unpack(value: Any) -> Any:
    """The list or object in a cell that holds JSON, as CSV exports do; any other value as it is."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        try:
            return json.loads(value, parse_int=str, parse_float=str)
        except ValueError, RecursionError:
            pass
    return value


def find(table: Table, names: Iterable[str]) -> Column | None:
    """The first of `names` that holds a value in some row."""
    for name in names:
        column = look_up(table, name)
        if column and not all(map(is_blank, column.values)):
            return column
    return None


def require(table: Table, key: str, flag: str) -> Column:
    if column := find(table, [key]):
        return column
    raise InputError(f"{table.name} has no values under {key!r}. Set {flag} to one of its columns: {listing(table)}.")


def find_questions(table: Table, key: str | None, flag: str = "--data.input_key") -> Column:
    if key:
        return require(table, key, flag)
    # verl trains on `prompt`, even where the raw question is kept beside it.
    names = ("prompt", *QUESTION_NAMES) if "reward_model" in table.columns else QUESTION_NAMES
    if column := find(table, names):
        return column
    raise InputError(
        f"{table.name} has no filled column with a usual name for questions, such as question, problem or prompt. "
        f"Add a header row if it has none, or set {flag} to one of its columns: {listing(table)}."
    )


def listing(table: Table) -> str:
    return ", ".join(repr(column[:40]) for column in table.columns[:30])


def look_up(table: Table, key: str) -> Column | None:
    parts = key.split(".")
    # A flattened table has dots in its column names, so try the longest name first.
    for length in range(len(parts), 0, -1):
        name, path = ".".join(parts[:length]), parts[length:]
        if spellings := [column for column in table.columns if fold(column) == fold(name)]:
            spellings.sort(key=lambda column: column != name)
            values = _merge([table.values(column) for column in spellings])
            for step in path:
                values = [_child(value, step) for value in values]
            return Column(".".join([spellings[0], *path]), values)
    return None


def _merge(spellings: list[list[Any]]) -> list[Any]:
    """Files joined from several sources may spell a key differently from row to row."""
    if len(spellings) == 1:
        return spellings[0]
    return [next((value for value in row if not is_blank(value)), None) for row in zip(*spellings, strict=True)]


def _child(value: Any, step: str) -> Any:
    value = unpack(value)
    if isinstance(value, dict):
        return value[step] if step in value else next((v for k, v in value.items() if fold(k) == fold(step)), None)
    if isinstance(value, list) and re.fullmatch(r"-?\d{1,9}", step) and -len(value) <= int(step) < len(value):
        return value[int(step)]
    return None
