"""A formula is known by its values at fixed points, so each is evaluated once and any two compare cheaply."""

import random
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

DIGITS_EVALUATED = 100
_TOLERANCE = Fraction(1, 10**80)
_MIN_SHARED_POINTS = 3

# Every small residue, square and power of two is here, which tells one floor or ceiling from another.
_INTEGERS = (*range(1, 17), 25, 101)
# Some points lie below 1 and some far above, so that most roots and logarithms are real at several.
_REAL_RANGES = (*[(0, 1)] * 7, *[(1, 4)] * 5, *[(4, 20)] * 4, *[(20, 200)] * 2)
_DENOMINATOR = 97
POSITIVE_POINTS = len(_INTEGERS)
POINTS = POSITIVE_POINTS + 8

INTEGER_LETTERS = frozenset("kmnKMN")
SIGNED_LETTERS = frozenset("xyz")


class Number(NamedTuple):
    """A complex number. It is `exact` if rational, and otherwise known to DIGITS_EVALUATED digits."""

    real: Fraction
    imaginary: Fraction = Fraction(0)
    exact: bool = True

    def times(self, other: Number) -> Number:
        return Number(
            self.real * other.real - self.imaginary * other.imaginary,
            self.real * other.imaginary + self.imaginary * other.real,
            self.exact and other.exact,
        )

    def size(self) -> Fraction:
        return abs(self.real) + abs(self.imaginary)

    def matches(self, other: Number) -> bool:
        """The tolerance is relative, so small numbers stay apart, and rational numbers get none."""
        if self.exact and other.exact:
            return self == other
        # Integers are far quicker than fractions, and this settles nearly every pair.
        if _ratio_is_far_from_one(self.real, other.real) and not self.imaginary and not other.imaginary:
            return False
        gap = abs(self.real - other.real) + abs(self.imaginary - other.imaginary)
        return gap <= _TOLERANCE * max(self.size(), other.size())


def _ratio_is_far_from_one(a: Fraction, b: Fraction) -> bool:
    x, y = a.numerator * b.denominator, b.numerator * a.denominator
    return abs(x - y) << 32 > abs(x)


class FormulaValues(NamedTuple):
    """A formula's values at the fixed points."""

    # One value for a constant, else one for each point; None where the formula is undefined.
    values: tuple[Number | None, ...]
    # Whether negative values of the variables matter. In `\sqrt{g h^2}` they are taken to be positive.
    signed: bool = False

    @property
    def constant(self) -> Number | None:
        return self.values[0] if len(self.values) == 1 else None

    def at(self, point: int) -> Number | None:
        return self.values[point % len(self.values)]


@lru_cache(maxsize=1024)
def points_of(variable: str) -> tuple[Fraction, ...]:
    """The values a variable takes. They depend on its name alone, so they are the same in every formula."""
    generator = random.Random(variable)
    if variable[0] in INTEGER_LETTERS:
        positive = [Fraction(integer) for integer in _INTEGERS]
    else:
        positive = [
            generator.randrange(low, high) + Fraction(generator.randrange(1, _DENOMINATOR), _DENOMINATOR)
            for low, high in _REAL_RANGES
        ]
    signs = [1, -1, -1, -1] + [1, -1] * 2
    mixed = [sign * value for sign, value in zip(signs, generator.sample(positive, len(signs)), strict=True)]
    generator.shuffle(positive)
    generator.shuffle(mixed)
    return (*positive, *mixed)


def same_values(a: FormulaValues, b: FormulaValues) -> bool:
    if a.constant and b.constant:
        return a.constant.matches(b.constant)
    # Most formulas differ at once. Where both are real at the first point, that settles it.
    x, y = a.at(0), b.at(0)
    if x and y and not x.imaginary and not y.imaginary and not x.matches(y):
        return False
    pairs = _shared_values(a, b)
    return bool(pairs) and all(x.matches(y) for x, y in pairs)


def constant_ratio(a: FormulaValues, b: FormulaValues) -> Fraction | None:
    """The real part of a / b, where that quotient is the same at every point and is not zero."""
    pairs = _shared_values(a, b)
    for x0, y0 in pairs:
        if x0.size() and y0.size():
            if not all(x.times(y0).matches(y.times(x0)) for x, y in pairs):
                return None
            return (x0.real * y0.real + x0.imaginary * y0.imaginary) / (y0.real**2 + y0.imaginary**2)
    return None


def _shared_values(a: FormulaValues, b: FormulaValues) -> list[tuple[Number, Number]]:
    points = range(POINTS if a.signed or b.signed else POSITIVE_POINTS)
    pairs = [(x, y) for point in points if (x := a.at(point)) and (y := b.at(point))]
    # Outside their real domains, equal formulas can land on different complex branches.
    real_pairs = [(x, y) for x, y in pairs if not x.imaginary and not y.imaginary]
    return next((found for found in (real_pairs, pairs) if len(found) >= _MIN_SHARED_POINTS), [])
