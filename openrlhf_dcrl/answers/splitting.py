"""Splits normalised text where no bracket is open."""

import re
from functools import cache

_OPENING = r"\\begin\{[a-z]*+\}|\\\{|[(\[{]"
_CLOSING = r"\\end\{[a-z]*+\}|\\\}|[)\]}]"
_BRACKET = re.compile(f"({_OPENING})|{_CLOSING}")


@cache
def _scanner(separator: str) -> re.Pattern[str]:
    return re.compile(f"(?P<opening>{_OPENING})|(?P<closing>{_CLOSING})|(?P<separator>{separator})")


def split(text: str, separator: str) -> tuple[list[str], list[str]]:
    """The parts, and the separators found between them. `separator` is a regular expression."""
    parts, separators = [], []
    depth = start = 0
    for match in _scanner(separator).finditer(text):
        if match.lastgroup != "separator":
            depth += 1 if match.lastgroup == "opening" else -1
        elif depth == 0:
            parts.append(text[start : match.start()].strip())
            separators.append(match[0].strip())
            start = match.end()
    return [*parts, text[start:].strip()], separators


def unbracket(text: str) -> tuple[str, str]:
    """The pair of brackets around the whole text, such as `(]`, and the inside; else no brackets and the text."""
    first = _BRACKET.match(text)
    if first and first[1]:
        depth = 0
        for match in _BRACKET.finditer(text):
            depth += 1 if match[1] else -1
            if depth == 0:
                if match.end() == len(text):
                    return first[0] + match[0], text[first.end() : match.start()].strip()
                break
    return "", text
