"""Turns one cell into text or chat messages."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from openrlhf_dcrl.data import limits
from openrlhf_dcrl.data.columns import Column, fold, is_blank, unpack
from openrlhf_dcrl.data.escapes import escaped
from openrlhf_dcrl.data.markup import awaiting_reply, find_frame
from openrlhf_dcrl.data.questions import Content, Message, with_system
from openrlhf_dcrl.data.table import Table
from openrlhf_dcrl.errors import InputError

# What \boxed, \frac, \times or \right become when JSON or Python takes their backslash as an escape.
EATEN_BACKSLASH = re.compile(r"[\x07\x08\x0b\x0c][a-z]{2}|\t(?:imes|heta|ext\{)|\r(?:ight|ho)")
LOST_BACKSLASH = r"with a control character where LaTeX such as \frac lost its backslash, kept as written"
_ROLES = {"human": "user", "gpt": "assistant"}
_WRITTEN_MESSAGES = re.compile(r"""\s*\[\s*\{(?=.*?["'](?:role|from)["']\s*:)""", re.DOTALL)


class CellError(Exception):
    """What is wrong with a cell, and the fix. The caller adds where it is."""


def convert[T](table: Table, column: Column, read: Callable[[Any], T]) -> list[T]:
    converted: list[T] = []
    try:
        for value in column.values:
            converted.append(read(value))
    except CellError as error:
        raise InputError(f"{table.place(len(converted))}: {column.name!r} {error}.") from None
    return converted


def to_text(value: Any) -> str:
    if is_blank(value):
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, dict):
        raise CellError(f"holds an object, not text. Name one of its keys after a dot: {escaped(', '.join(value))}")
    if not isinstance(value, str | int | float | Decimal):
        raise CellError(f"holds a value of type {type(value).__name__}, not text. Fix it, or choose another column")
    text = str(value).rstrip().replace("\r\n", "\n")
    if not EATEN_BACKSLASH.match(text):  # Trimming would hide the damage.
        text = text.lstrip()
    if len(text) > limits.MAX_QUESTION_CHARACTERS:
        raise CellError(f"is over the limit of {limits.MAX_QUESTION_CHARACTERS:,} characters. Remove the row")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise CellError("holds half of a Unicode surrogate pair, which no tokenizer takes. Remove it") from None
    return text


def to_content(value: Any) -> tuple[Content | None, bool]:
    """The question, None where there is none, and whether a closing reply was cut from the conversation."""
    if isinstance(value, str) and _WRITTEN_MESSAGES.match(value):
        value = unpack(value)
        if isinstance(value, str):
            raise CellError("holds chat messages that are not valid JSON. Save the data as JSON Lines or Parquet")
    if isinstance(value, dict) and "role" in value:
        value = [value]
    if not isinstance(value, list) or not value:
        text, cut = _turn(value)
        return text or None, cut
    parts = [_role_and_content(item) for item in value]
    last = max((index for index, (role, _) in enumerate(parts) if role == "user"), default=None)
    if last is None:
        raise CellError("has no message with the role 'user'. Add the question as one")
    text, cut = _turn(parts[last][1])
    content: Content = (*(Message(role, to_text(said)) for role, said in parts[:last]), Message("user", text))
    # A reply after the last question is the solution, which the model must not see.
    for role, said in parts[last + 1 :]:
        if role == "system":
            content = with_system(content, to_text(said))
        else:
            cut |= not is_blank(said)
    return content if text else None, cut


def _turn(value: Any) -> tuple[str, bool]:
    """The user's text, and whether a reply was cut from it. Chat markup keeps its closing line breaks."""
    text = to_text(value)
    if "<" in text or "[INST]" in text:
        breaks = "\n" * value[len(value.rstrip()) :].count("\n")
        if (frame := find_frame(text + breaks)) and frame.markup:
            text, cut = awaiting_reply(frame, frame.markup)
            return text if frame.turn else "", cut
    return text, False


def _role_and_content(item: Any) -> tuple[str, Any]:
    if isinstance(item, dict):
        keys = item if "role" in item and "content" in item else {fold(key): value for key, value in item.items()}
        for role_key, content_key in (("role", "content"), ("from", "value")):
            if isinstance(keys.get(role_key), str) and (content_key in keys or "groundtruth" in keys):
                role = keys[role_key].strip().lower()
                return _ROLES.get(role, role), _joined(keys.get(content_key))
    raise CellError('holds a list that is not chat messages. Write each as {"role": ..., "content": ...}')


def _joined(content: Any) -> Any:
    if not isinstance(content, list):
        return content
    if not all(isinstance(part, dict) and part.get("type") == "text" for part in content):
        raise CellError("has a message part that is not text, such as an image. Keep only text questions")
    return "\n".join(to_text(part.get("text")) for part in content)
