"""The shape that every format is read into: named columns of equal length."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from openrlhf_dcrl.data import limits
from openrlhf_dcrl.errors import InputError


@dataclass
class Table:
    name: str
    columns: list[str]
    size: int
    # A function, so that Parquet and Arrow never load the columns that nobody asks for.
    values: Callable[[str], list[Any]]
    # Where a row is, as its owner would look it up: "data.csv, line 7".
    place: Callable[[int], str]
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        limits.check_rows(self.size, self.name)
        if not self.size:
            raise InputError(f"{self.name} has no rows. Give a file with at least one question.")


def from_records(name: str, records: Sequence[Mapping[str, Any]], lines: Sequence[int] | None = None) -> Table:
    return Table(
        name,
        columns=list(dict.fromkeys(key for record in records for key in record)),
        size=len(records),
        values=lambda column: [record.get(column) for record in records],
        place=lambda row: f"{name}, line {lines[row]}" if lines else f"{name}, row {row + 1}",
    )


def concatenate(name: str, parts: Sequence[Table]) -> Table:
    def values(column: str) -> list[Any]:
        return [v for part in parts for v in (part.values(column) if column in part.columns else [None] * part.size)]

    def place(row: int) -> str:
        for part in parts:
            if row < part.size:
                return part.place(row)
            row -= part.size
        raise IndexError(row)

    columns = list(dict.fromkeys(column for part in parts for column in part.columns))
    notes = [note for part in parts for note in part.notes]
    return Table(name, columns, sum(part.size for part in parts), values, place, notes)


def choose_split(name: str, available: Collection[str], wanted: str | None) -> str:
    if wanted is None and len(available) == 1:
        return next(iter(available))
    if (split := wanted or "train") in available:
        return split
    raise InputError(f"{name} has no split {split!r}. Pass --data.prompt_split with one of: {', '.join(available)}.")


def refuse_split(name: str, wanted: str | None) -> None:
    # OpenRLHF and `datasets` both call a lone file's rows "train".
    if wanted not in (None, "train"):
        raise InputError(f"{name} has no splits, so {wanted!r} cannot be chosen. Leave out --data.prompt_split.")
