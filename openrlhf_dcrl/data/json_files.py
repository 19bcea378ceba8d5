"""JSON Lines and JSON. Numbers are kept as they are written, so `1e3` and `0.10` survive."""

import json
import re
from collections.abc import Iterator
from typing import Any

from openrlhf_dcrl.data import limits
from openrlhf_dcrl.data.columns import QUESTION_NAMES, fold
from openrlhf_dcrl.data.table import Table, choose_split, from_records, refuse_split
from openrlhf_dcrl.errors import InputError

# pandas writes a missing value as NaN.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda word: None if word == "NaN" else word)
_VALUE_START = re.compile(r"\S")
# Comments, and the Markdown fence that comes along when JSON is copied from a chat.
_REMARK = re.compile(r"(?:#|//|```)[^\n]*")
_MESSAGE_KEYS = ({"role", "content"}, {"from", "value"}, {"from", "ground_truth"})
_FIRST_ITEM, _NEXT_ITEM = re.compile(r"^[^\S\n]*\[\s*", re.MULTILINE), re.compile(r"\s*,\s*")
_OPENS_BLOCK = re.compile(r"\[|[^\n]*[\[{,][ \t]*\n\s*(?:\"|\{\s*\n)|[^\n]*\[[ \t]*\n")


def read_json(text: str, name: str, split: str | None, input_key: str | None) -> Table:
    limits.check_rows(text.count("\n{"), name)  # Refuses JSON Lines without parsing them.
    lines, values = [], []
    for line, value in json_values(text, name):
        lines.append(line)
        values.append(value)
        limits.check_rows(len(values), name)
    names = {fold(key) for key in ([input_key, *re.split("[.,]", input_key)] if input_key else QUESTION_NAMES)}
    if len(values) == 1 and isinstance(values[0], dict) and (splits := _splits(values[0], names)):
        chosen = choose_split(name, splits, None if split == "train" else split)
        table = _table(name, splits[chosen])
        table.notes.append(f"{name}: reading the rows under {chosen!r}.")
        return table
    refuse_split(name, split)
    if len(values) == 1 and (rows := _rows_of_document(values[0], names)) is not None:
        return _table(name, rows)
    return _table(name, values, lines)


def json_values(text: str, name: str, decoder: json.JSONDecoder = _DECODER) -> Iterator[tuple[int, Any]]:
    """Each top-level value with its line: one for JSON, many for JSON Lines, indented or not."""
    line, counted, end = 1, 0, 0
    while found := _VALUE_START.search(text, end):
        start = found.start()
        line += text.count("\n", counted, start)
        counted = start
        if remark := _REMARK.match(text, start):
            end = remark.end()
            continue
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            # The parser notices a cut-off line only on the next one, so only an indented value trusts its position.
            last = text.rstrip().count("\n") + 1
            broken = min(error.lineno, last) if _OPENS_BLOCK.match(text, start) else line
            cause = error.msg.removesuffix(" at").removesuffix(" starting")
            raise InputError(f"{name}, line {broken}: not valid JSON ({cause}). {_fix(error)}.") from None
        except (RecursionError, ValueError) as error:
            cause = "nested too deeply" if isinstance(error, RecursionError) else "a number is too long"
            raise InputError(f"{name}, line {line}: not valid JSON ({cause}). Fix or remove the line.") from None
        yield line, value


def array_lines(text: str) -> Iterator[int]:
    """The line on which each item starts, in a text that is one valid JSON array."""
    line, counted, found = 1, 0, _FIRST_ITEM.search(text)
    while found:
        line += text.count("\n", counted, found.end())
        counted = found.end()
        yield line
        found = _NEXT_ITEM.match(text, _DECODER.raw_decode(text, counted)[1])


def _fix(error: json.JSONDecodeError) -> str:
    found, before = error.doc[error.pos : error.pos + 1], error.doc[max(error.pos - 200, 0) : error.pos].rstrip()
    if "escape" in error.msg:
        return r"Write each backslash twice, as in \\sqrt"
    if "trailing comma" in error.msg:
        return f"Remove the comma before {']' if error.msg.endswith('array') else '}'}"
    if found == "," and before.endswith("}"):
        return "Remove the comma after the row, or put all rows inside [ and ]"
    if found in ("'", "“", "”"):
        return "Use straight double quotes"
    return "Fix or remove the line"


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict) and not _is_conversation(value)


def _is_conversation(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(_is_message(item) for item in value)


def _is_message(value: Any) -> bool:
    return isinstance(value, dict) and any(keys <= value.keys() for keys in _MESSAGE_KEYS)


def _splits(document: dict[str, Any], question_names: set[str]) -> dict[str, list[Any]]:
    """The lists of rows in `{"data": [...]}` or `{"train": [...], "test": [...]}`."""
    if any(fold(key) in question_names and not _is_records(value) for key, value in document.items()):
        return {}
    return {key: value for key, value in document.items() if _is_records(value)}


def _rows_of_document(document: Any, question_names: set[str]) -> list[Any] | None:
    """The rows of a file that is one JSON value; None where that value is itself the only row."""
    if isinstance(document, list):
        return None if _is_conversation(document) else document
    if not isinstance(document, dict):
        return None
    questions = next((value for key, value in document.items() if fold(key) in question_names), None)
    if isinstance(questions, list) and not _is_conversation(questions):
        columns = {key: value for key, value in document.items() if isinstance(value, list)}
        if all(len(column) == len(questions) for column in columns.values()):
            return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    elif all(isinstance(value, dict) for value in document.values()):
        if questions is None:  # {id: row}
            return list(document.values())
        if all(index.isdigit() for index in questions):  # pandas' default, {column: {index: value}}
            return [{key: column.get(index) for key, column in document.items()} for index in questions]
    return None


def _table(name: str, rows: list[Any], lines: list[int] | None = None) -> Table:
    column = "messages" if rows and isinstance(rows[0], list) else "question"
    records = [row if isinstance(row, dict) else {column: row} for row in rows]
    table = from_records(name, records, lines)
    if any(isinstance(row, dict) for row in rows):
        for index, row in enumerate(rows):
            if not isinstance(row, dict):
                raise InputError(f"{table.place(index)}: not a JSON object like the other rows. Fix or remove it.")
    elif column == "messages":
        for index, row in enumerate(rows):
            if not (isinstance(row, list) and all(isinstance(item, dict) for item in row)):
                raise InputError(
                    f"{table.place(index)}: neither an object nor a list of chat messages. "
                    'Write each row as {"question": ..., "answer": ...}.'
                )
    return table
