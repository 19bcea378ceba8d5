"""Size limits. A whole data set is held in memory, so anything larger is refused before it is parsed."""

from openrlhf_dcrl.errors import InputError

MAX_BYTES = 2**30
MAX_ROWS = 2_000_000
MAX_QUESTION_CHARACTERS = 1_000_000


def check_bytes(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{name} holds more than the limit of {MAX_BYTES / 2**30:g} GiB. Use a part of it.")


def check_rows(count: int, name: str) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{name} has more than the limit of {MAX_ROWS:,} rows. Use a part of it.")
