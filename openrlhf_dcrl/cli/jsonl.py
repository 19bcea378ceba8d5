"""JSON Lines input for the commands that map one record to one result."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from openrlhf_dcrl.data.text import decode, read_text
from openrlhf_dcrl.errors import InputError


def source_name(path: str) -> str:
    return "standard input" if path == "-" else path


def read_records(path: str, *, numbers_as_text: bool = False) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object with its line number, from 1. The path `-` is standard input.

    With `numbers_as_text`, a JSON number is the text it was written as, so `1e3` and `0.10` survive.
    """
    name = source_name(path)
    text = decode(sys.stdin.buffer.read(), name, flag=None) if path == "-" else read_text(Path(path), flag=None)
    decoder = json.JSONDecoder(parse_int=str, parse_float=str) if numbers_as_text else json.JSONDecoder()
    # Not splitlines(), which also splits at separators that a JSON string may hold.
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip():
            continue
        try:
            record = decoder.decode(line)
        except (ValueError, RecursionError) as error:
            cause = f"{error.msg}, column {error.colno}" if isinstance(error, json.JSONDecodeError) else "too large"
            raise InputError(
                f"{name}, line {number}: not valid JSON ({cause}). Write one object a line, and each backslash twice."
            ) from None
        if not isinstance(record, dict):
            raise InputError(f"{name}, line {number}: not a JSON object. Write one object, {{...}}, a line.")
        yield number, record
