"""Where a rank's elements lie in the whole model. Every tensor is seen as a matrix, and a part of it as a box."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Form(NamedTuple):
    """A Hugging Face tensor's shape, and the width of the matrix that it is stored as."""

    shape: tuple[int, ...]
    columns: int
    transposed: bool = False


class Box(NamedTuple):
    """A rectangle in the matrix of the tensor `name`."""

    name: str
    row: int
    column: int
    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def overlap(self, other: Box) -> Box | None:
        row, column = max(self.row, other.row), max(self.column, other.column)
        rows = min(self.row + self.rows, other.row + other.rows) - row
        columns = min(self.column + self.columns, other.column + other.columns) - column
        return Box(self.name, row, column, rows, columns) if rows > 0 and columns > 0 else None


def boxes_within(blocks: Iterable[Box], elements: range) -> Iterator[tuple[Box, int]]:
    """Turns a range of a flat buffer into boxes. The buffer holds `blocks`, flattened and laid end to end.

    Yields each box that `elements` covers, with its offset from the start of `elements`.
    """
    start = 0
    for block in blocks:
        position, stop = max(elements.start, start), min(elements.stop, start + block.size)
        # At most three turns: the end of a row, whole rows, and the start of a row.
        while position < stop:
            row, column = divmod(position - start, block.columns)
            columns = min(block.columns - column, stop - position)
            rows = (stop - position) // columns if columns == block.columns else 1
            yield Box(block.name, block.row + row, block.column + column, rows, columns), position - elements.start
            position += rows * columns
        start += block.size
