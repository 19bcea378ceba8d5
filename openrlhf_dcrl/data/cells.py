"""Turns one cell into text or chat messages."""

import re
from decimal import Decimal
from typing import Any

from openrlhf_dcrl.data import limits
from openrlhf_dcrl.data.columns import fold, is_blank, unpack
from openrlhf_dcrl.data.questions import Content, Message

# What \boxed, \frac, \times or \right become when JSON or Python takes their backslash as an escape.
EATEN_BACKSLASH = re.compile(r"[\x07\x08\x0b\x0c][a-z]{2}|\t(?:imes|heta|ext\{)|\r(?:ight|ho)")
_ROLES = {"human": "user", "gpt": "assistant"}


class CellError(Exception):
    """What is wrong with a cell, and the fix. The caller adds where it is."""


def to_text(value: Any) -> str:
    if is_blank(value):
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, dict):
        raise CellError(f"holds an object, not text. Name one of its keys after a dot: {', '.join(value)}")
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
    if isinstance(value, str) and value.lstrip().startswith("[{") and ('"role"' in value or "'role'" in value):
        value = unpack(value)
        if isinstance(value, str):
            raise CellError("holds chat messages that are not valid JSON. Save the data as JSON Lines or Parquet")
    if isinstance(value, dict) and "role" in value:
        value = [value]
    if not isinstance(value, list) or not value:
        return to_text(value) or None, False
    messages = [_message(item) for item in value]
    asked = [index for index, message in enumerate(messages) if message.role == "user"]
    if not asked:
        raise CellError("has no message with the role 'user'. Add the question as one")
    # A reply after the last question is the solution, which the model must not see.
    kept = tuple(messages[: asked[-1] + 1])
    return kept if kept[-1].content else None, len(kept) < len(messages)


def _message(item: Any) -> Message:
    if isinstance(item, dict):
        keys = item if "role" in item and "content" in item else {fold(key): value for key, value in item.items()}
        for role_key, content_key in (("role", "content"), ("from", "value")):
            if isinstance(keys.get(role_key), str) and content_key in keys:
                role = keys[role_key].strip().lower()
                return Message(_ROLES.get(role, role), _message_text(keys[content_key]))
    raise CellError('holds a list that is not chat messages. Write each as {"role": ..., "content": ...}')


def _message_text(content: Any) -> str:
    if not isinstance(content, list):
        return to_text(content)
    if not all(isinstance(part, dict) and part.get("type") == "text" for part in content):
        raise CellError("has a message part that is not text, such as an image. Keep only text questions")
    return "\n".join(to_text(part.get("text")) for part in content)
