"""The final answer of a response. Every scan here is linear in the response's length."""

import re
from collections import deque
from collections.abc import Callable
from typing import Literal

from openrlhf_dcrl.answers.notation import normalise
from openrlhf_dcrl.errors import InputError

ExtractMode = Literal["boxed", "choice", "last_number"]

_BOX = re.compile(r"\\(?:boxed|fbox|framebox)(?![a-zA-Z])\s*+")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_UNBRACED_CONTENT = re.compile(r"-?\d++(?:\.\d++)?|[A-Z]\b")

_DECORATION = r"(?:[\s*_$:=\"'{\[(]|\\(?:text|textbf|mathrm|mathbf)\b|\\[(\[]){0,12}+"
# "A" and "I" also open sentences: "the answer is A function that...", "Answer: I think...".
_LETTER = r"(?![AI] (?!is\b|because\b|since\b|as\b|and\b|or\b)[a-z]|I['’][a-z])([A-J])(?![A-Za-z0-9])"
_STATED_CHOICE = re.compile(
    r"(?i:\b(?:answer|(?:correct|best|right) (?:option|choice))\b[*_]{0,2}"
    r"(?: (?:is|would be|must be|should be|will be))?(?:,? (?:therefore|thus|then),?)?)"
    rf"{_DECORATION}(?i:(?:option|choice|letter)\b{_DECORATION})?(?:{_LETTER}|(?<=\()([a-j])\))"
    rf"|\(([A-J])\) is (?:the )?(?:correct|best|right)\b"
)
_SECOND_CHOICE = re.compile(r"[)*]{0,3} ?(?:or|and|/|,) ?\(?[A-J](?:\)|[.,]|\s*+$)")
_LEADING_CHOICE = re.compile(r"\(?([A-Ja-j])\)?$|\(?([A-J])[).:](?!.*\([A-J]\))")
_NUMBER = re.compile(
    r"(?:(?<![\w)}\]])[-−]\\?\$?)?"
    r"(?:\\[dt]?frac\{-?\d++\}\{\d++\}"
    r"|(?<![\d^])(?<!\^\{)(?:\d{1,3}+(?:(?:,|\{,\}|,\\!)\d{3}(?!\d))++(?:\.\d++)?|\d++(?:\.\d++)?|(?<![\w.])\.\d++)"
    r"(?:[eE][-+]?\d++|/\d++| ?(?:\\times|×) ?10\^(?:\{-?\d++\}|-?\d++))?)"
)


def extract_answer(response: str, mode: ExtractMode = "boxed") -> str | None:
    """The answer as the response writes it, or None where it gives none."""
    if mode not in _EXTRACTORS:
        raise InputError(f"Unknown way to extract answers: {mode!r}. Choose from {', '.join(EXTRACT_MODES)}.")
    return _EXTRACTORS[mode](response)


def _last_match(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    matches = deque(pattern.finditer(text), maxlen=1)
    return matches[0] if matches else None


def _last_box(response: str) -> str | None:
    """The last box that holds something. One that is cut off is passed over."""
    end = len(response)
    for box in reversed(list(_BOX.finditer(response))):
        content = _box_content(response, box.end(), end)
        if content is not None and content.strip("{}$~ \t\r\n") and normalise(content):
            return content.strip()
        # A box around this one is empty or cut off too, so no text needs a second scan.
        end = box.start()
    return None


def _box_content(response: str, start: int, end: int) -> str | None:
    if not response.startswith("{", start):
        unbraced = _UNBRACED_CONTENT.match(response, start, end)
        return unbraced[0] if unbraced else None
    depth = 0
    for token in _BRACE.finditer(response, start, end):
        depth += (token[0] == "{") - (token[0] == "}")
        if depth == 0:
            return response[start + 1 : token.start()]
    return None


def _choice(response: str) -> str | None:
    boxed = _last_box(response)
    if boxed is not None and (letter := _leading_letter(boxed)):
        return letter
    if stated := _last_match(_STATED_CHOICE, response):
        hedged = _SECOND_CHOICE.match(response, stated.end())
        return None if hedged else (stated[1] or stated[2] or stated[3]).upper()
    lines = response.strip().splitlines()
    # The last of several lettered lines is the end of a list of options, not a choice among them.
    if not lines or sum(_LEADING_CHOICE.match(line.strip("*- ")) is not None for line in lines) > 1:
        return None
    return _leading_letter(lines[-1])


def _leading_letter(text: str) -> str | None:
    letter = _LEADING_CHOICE.match(normalise(text, mark_words=False))
    return (letter[1] or letter[2]).upper() if letter else None


def _last_number(response: str) -> str | None:
    number = _last_match(_NUMBER, response)
    return re.sub(r"\\?\$", "", number[0]).replace("−", "-") if number else None


_EXTRACTORS: dict[str, Callable[[str], str | None]] = {
    "boxed": _last_box,
    "choice": _choice,
    "last_number": _last_number,
}
EXTRACT_MODES = tuple(_EXTRACTORS)
