"""What an answer can be. `reading.py` builds these from text, and `comparison.py` compares them."""

from dataclasses import dataclass

from openrlhf_dcrl.answers.literals import Literal


@dataclass(frozen=True)
class Scalar:
    """A number, a formula or a phrase."""

    text: str
    literal: Literal | None = None
    # Pairs of a variable and the name it is evaluated under.
    renames: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Quantity:
    """An amount with its unit, such as `5 cm`, `10%` or `30°`."""

    value: Scalar
    unit: str
    # The same amount as a pure number: 0.1 for 10%, π/6 for 30°.
    converted: Scalar | None = None


@dataclass(frozen=True)
class Ordered:
    """A tuple, a vector, a ratio or the rows of a matrix. A pair in brackets may also be an interval."""

    items: tuple[Shape, ...]
    brackets: str


@dataclass(frozen=True)
class Unordered:
    """A set in braces, or several answers side by side."""

    items: tuple[Shape, ...]
    is_set: bool = False
    # `3 or 8`, `±2` and `x = 3, x = 8` are values of one unknown, and never the coordinates of a point.
    are_alternatives: bool = False


@dataclass(frozen=True)
class Interval:
    """The real numbers between two ends. `brackets`, such as `(]`, says which ends are included."""

    low: Scalar
    high: Scalar
    brackets: str


@dataclass(frozen=True)
class Region:
    """The real numbers in some of `pieces` and in none of `holes`."""

    pieces: tuple[Interval, ...]
    holes: tuple[Interval, ...] = ()


@dataclass(frozen=True)
class Relation:
    """An equation or an inequality, turned so that it holds no > or ≥."""

    sides: tuple[Scalar, ...]
    operators: tuple[str, ...]


@dataclass(frozen=True)
class Named:
    """`x = 5`, `f(x) = 2x` or `x > 2`: a name, and the value or the region given to it."""

    name: str
    value: Shape
    parameters: tuple[str, ...] = ()
    relation: Relation | None = None


@dataclass(frozen=True)
class Option:
    """`(C) 12`: a multiple-choice letter with its content."""

    letter: Scalar
    value: Shape


@dataclass(frozen=True)
class Strings:
    """`['a', '2']`: texts in quotes, in which every character counts."""

    items: tuple[str, ...]


type Shape = Scalar | Quantity | Ordered | Unordered | Region | Relation | Named | Option | Strings
