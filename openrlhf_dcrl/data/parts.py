"""Puts each question together from the columns that hold a part of it: its body, its input and its system message."""

import re
from dataclasses import dataclass
from typing import Any

from openrlhf_dcrl.data.cells import EATEN_BACKSLASH, LOST_BACKSLASH, CellError, convert, to_content, to_text
from openrlhf_dcrl.data.columns import (
    BODY_NAMES,
    CHAT_NAMES,
    SYSTEM_NAMES,
    Column,
    find,
    find_questions,
    fold,
    look_up,
    require,
)
from openrlhf_dcrl.data.markup import own_text, with_own_text
from openrlhf_dcrl.data.questions import Content, Message, as_messages, question_text, with_system
from openrlhf_dcrl.data.table import Table

_ONE_WORD = re.compile(r"[\w./-]{0,30}", re.ASCII)


@dataclass(frozen=True)
class Asked:
    """The questions of a table, with None for a row that has none, and the columns that they were made from.

    The first of `columns` is the question's own. `description` tells the user the same in words.
    """

    contents: list[Content | None]
    columns: list[str]
    description: str


def read_asked(table: Table, key: str | None, flag: str = "--data.input_key") -> Asked:
    """A `key` names all the columns of the question's text. Without one they are found by their names.

    A column of system messages is read either way.
    """
    before: list[Column] = []
    after = None
    if key and "," in key and not look_up(table, key):
        *before, main = (require(table, part.strip(), flag) for part in key.split(","))
    else:
        main = find_questions(table, key, flag)
    if not key:
        before = _text_columns(table, BODY_NAMES)
        after = find(table, ["input"]) if fold(main.name) == "instruction" else None

    cells = convert(table, main, to_content)
    contents = [content for content, _ in cells]
    table.note_rows([cut for _, cut in cells], "Closing assistant replies left out of the prompt")
    for column in reversed(before):
        contents = list(map(_with_body, contents, convert(table, column, _passage), strict=True))
    if after:
        contents = list(map(_with_input, contents, convert(table, after, to_text), strict=True))
    joined = [column.name for column in (*before, main, after) if column]
    description = f"questions from {' and '.join(map(repr, joined))}"
    columns = list(dict.fromkeys([main.name, *joined]))

    for name in () if key else CHAT_NAMES:
        if fold(name) != fold(main.name) and (chat := find(table, [name])):
            longer = list(map(_with_earlier_turns, contents, chat.values, strict=True))
            if longer != contents:
                contents = longer
                columns.append(chat.name)
                description += f", earlier turns from {chat.name!r}"
    for system in _text_columns(table, SYSTEM_NAMES):
        if system.name not in columns:
            texts = convert(table, system, _passage)
            contents = [with_system(c, text) if c and text else c for c, text in zip(contents, texts, strict=True)]
            columns.append(system.name)
            description += f", system messages from {system.name!r}"
    damaged = [bool(content and EATEN_BACKSLASH.search(question_text(content))) for content in contents]
    table.note_rows(damaged, f"Questions {LOST_BACKSLASH}")
    return Asked(contents, columns, description)


def squeezed(text: str) -> str:
    """For finding one text in another, however each is spaced."""
    return "".join(text.split())


def _text_columns(table: Table, names: tuple[str, ...]) -> list[Column]:
    """Those of `names` that hold prose. A column of single words is a category, such as `system: metric`."""
    found = []
    for column in filter(None, (find(table, [name]) for name in names)):
        items = [item for value in column.values for item in (value if isinstance(value, list) else [value])]
        is_text = not any(isinstance(item, dict | list | bytes) for item in items)
        if is_text and any(isinstance(item, str) and not _ONE_WORD.fullmatch(item) for item in items):
            found.append(column)
    return found


def _passage(value: Any) -> str:
    return "\n".join(filter(None, map(to_text, value))) if isinstance(value, list) else to_text(value)


def _with_body(content: Content | None, body: str) -> Content | None:
    if not content or not body or any(squeezed(body) in squeezed(turn.content) for turn in as_messages(content)):
        return content
    question = own_text(content)
    return with_own_text(content, body if body.endswith(question) else f"{body}\n\n{question}")


def _with_input(content: Content | None, text: str) -> Content | None:
    return with_own_text(content, f"{own_text(content)}\n\n{text}") if content and text else content


def _with_earlier_turns(content: Content | None, cell: Any) -> Content | None:
    """A bare question gets the turns that lead up to it in the conversation kept beside it."""
    if not isinstance(content, str):
        return content
    try:
        conversation, _ = to_content(cell)
    except CellError:  # Not a conversation. If it is long text, it is reported as unused.
        return content
    if not isinstance(conversation, tuple) or len(conversation) == 1:
        return content
    question = squeezed(content)
    asks = (at for at, turn in enumerate(conversation) if turn.role == "user" and question in squeezed(turn.content))
    position = next(asks, None)
    earlier = [turn for turn in conversation if turn.role == "system"] if position is None else conversation[:position]
    return (*earlier, Message("user", content)) if earlier else content
