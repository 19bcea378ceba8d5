"""Whether two shapes are the same answer. Every rule is symmetric, but the tolerant ones are not transitive."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from openrlhf_dcrl.answers.formulas import Formula, Match, read_formula
from openrlhf_dcrl.answers.lists import are_coordinates, spread
from openrlhf_dcrl.answers.notation import MAX_ANSWER_CHARS, WORD, bare
from openrlhf_dcrl.answers.plainness import may_compare_values, spelling, uncapitalised
from openrlhf_dcrl.answers.regions import as_region, same_numbers
from openrlhf_dcrl.answers.shapes import (
    Interval,
    Named,
    Option,
    Ordered,
    Quantity,
    Region,
    Relation,
    Scalar,
    Shape,
    Unordered,
)
from openrlhf_dcrl.answers.values import INTEGER_LETTERS, FormulaValues, Number, constant_ratio, same_values

_MAX_REORDERED_ITEMS = 128
_ROMAN_DIGITS = frozenset("ivx")
_LETTERS = re.compile(rf"[a-zA-Z{WORD} ]+")


@dataclass(frozen=True)
class Comparison:
    """The rules for equality, strict or tolerant. `evaluate` and `confirm` send formulas to the worker process."""

    evaluate: Callable[[Formula], FormulaValues | None]
    confirm: Callable[[Match], bool]
    # Tolerant rules drop something: digits, a unit, a name or brackets.
    tolerant: bool

    def same(self, a: Shape, b: Shape) -> bool:
        if a == b:
            return True
        if type(a) is type(b):
            return self._same_kind(a, b)
        return self._across_kinds(a, b) or self._across_kinds(b, a)

    def _same_kind(self, a: Shape, b: Shape) -> bool:
        match a, b:
            case Scalar(), Scalar():
                return self._same_scalar(a, b)
            case Quantity(), Quantity():
                if a.unit == b.unit or (self.tolerant and "" in (a.unit, b.unit)):
                    return self.same(a.value, b.value)
                radians, degrees = (a, b) if a.unit == "rad" else (b, a)
                return (radians.unit, degrees.unit) == ("rad", "°") and self.same(radians.value, degrees.converted or a)
            case Ordered(brackets=":"), Ordered(brackets=":"):
                return not (_may_be_time(a) and _may_be_time(b)) and self._in_order(_shares(a), _shares(b))
            case Ordered(), Ordered():
                return self._brackets_agree(a, b) and self._in_order(a.items, b.items)
            case Unordered(), Unordered():
                if any(are_coordinates(one.items) and _is_bare_list(other) for one, other in ((a, b), (b, a))):
                    return self._in_order(a.items, b.items)
                return _pair_off(a.items, b.items, self.same)
            case Region(), Region():
                return self._same_region(a, b)
            case Relation(), Relation():
                return self._same_relation(a, b)
            case Named(), Named():
                return self._same_named(a, b)
            case Option(), Option():
                # The letter may be an initial: `E. coli`.
                return a.letter == b.letter and self.same(a.value, b.value)
        return False

    def _across_kinds(self, a: Shape, b: Shape) -> bool:
        match a, b:
            case Option(), _:
                return a.letter == b or (self.tolerant and self.same(a.value, b))
            case Named(relation=Relation() as relation), Relation():
                return self._same_relation(relation, b)
            case Named(), Unordered(items) if self.tolerant and any(isinstance(item, Named) for item in items):
                return self.same(Unordered(spread(a)), b)
            case Named(), _:
                return self.tolerant and not isinstance(b, Option) and self.same(a.value, b)
            case Quantity(), Scalar():
                # A plain number beside degrees is not taken for radians, which saves asking the worker.
                converts = a.unit == "%" or (self.tolerant and not (a.unit == "°" and _is_plain(b)))
                if converts and a.converted and self.same(a.converted, b):
                    return True
                return self.tolerant and self.same(a.value, b)
            case Region(), Ordered() | Unordered():
                region = as_region(b)
                # The pair (1, 2) may be a point, so only tolerantly is it an interval.
                return self.tolerant and region is not None and self._same_region(a, region)
            case Unordered((item,)), Scalar() | Quantity() | Ordered():
                return self.tolerant and self.same(item, b)
            case Unordered(items, is_set=False, are_alternatives=False), Ordered(brackets="()" | "[]" | "vector"):
                is_interval = b.brackets == "[]" and len(items) == 2
                return self.tolerant and not is_interval and self._in_order(items, b.items)
            case Relation((left, right), ("=",)), Scalar():
                # `2 + 3 = 5` answers 5; `2x + y = 5` does not.
                return self.tolerant and self.same(right, b) and self.same(left, b)
        return False

    def _in_order(self, a: Sequence[Shape], b: Sequence[Shape]) -> bool:
        return len(a) == len(b) and all(map(self.same, a, b, strict=True))

    def _brackets_agree(self, a: Ordered, b: Ordered) -> bool:
        kinds = {a.brackets, b.brackets}
        if len(kinds) == 1:
            return True
        may_be_intervals = len(a.items) == 2 and "vector" not in kinds
        return self.tolerant and kinds <= {"()", "[]", "vector"} and not may_be_intervals

    def _same_scalar(self, a: Scalar, b: Scalar) -> bool:
        if a.literal and b.literal:
            return a.literal.value == b.literal.value or self._rounds(a, b) or self._rounds(b, a)
        if spelling(a.text) == spelling(b.text) and a.renames == b.renames:
            return True
        if _is_plain(a) and _is_plain(b) and not a.renames:
            return _same_words(a.text, b.text)
        samples_a = self._samples(a) if may_compare_values(a.text, b.text) else None
        samples_b = self._samples(b) if samples_a else None
        if samples_a is None or samples_b is None:
            return WORD in a.text + b.text and uncapitalised(a.text) == uncapitalised(b.text) and a.renames == b.renames
        if same_values(samples_a, samples_b):
            are_rational = all(one.constant and one.constant.exact for one in (samples_a, samples_b))
            return are_rational or self._confirmed(a, b)
        return self._rounds(a, b) or self._rounds(b, a)

    def _confirmed(self, a: Scalar, b: Scalar, up_to_factor: bool = False) -> bool:
        first, second = _formula(a), _formula(b)
        return bool(first and second and (first == second or self.confirm(Match(first, second, up_to_factor))))

    def _rounds(self, decimal: Scalar, exact: Scalar) -> bool:
        """Two decimals that differ are different answers, however close."""
        if not (self.tolerant and decimal.literal and decimal.literal.rounding):
            return False
        number = None if exact.literal and exact.literal.is_decimal else self._constant(exact)
        return bool(
            number and not number.imaginary and abs(number.real - decimal.literal.value) <= decimal.literal.rounding
        )

    def _constant(self, scalar: Scalar) -> Number | None:
        samples = self._samples(scalar)
        return samples.constant if samples else None

    def _samples(self, scalar: Scalar) -> FormulaValues | None:
        if scalar.literal:
            return FormulaValues((Number(scalar.literal.value),))
        formula = _formula(scalar)
        return self.evaluate(formula) if formula else None

    def _same_region(self, a: Region, b: Region) -> bool:
        def same_interval(x: Interval, y: Interval) -> bool:
            return x.brackets == y.brackets and self.same(x.low, y.low) and self.same(x.high, y.high)

        if _pair_off(a.pieces, b.pieces, same_interval) and _pair_off(a.holes, b.holes, same_interval):
            return True
        return same_numbers(a, b, self._constant)

    def _same_relation(self, a: Relation, b: Relation) -> bool:
        """Each pair of sides differs by the same formula, up to a factor, which an inequality needs positive."""
        if a.operators != b.operators:
            return False
        if self._in_order(a.sides, b.sides):
            return True
        if not may_compare_values(*(" + ".join(side.text for side in one.sides) for one in (a, b))):
            return False
        for operator, sides_a, sides_b in zip(a.operators, pairwise(a.sides), pairwise(b.sides), strict=True):
            gaps = [Scalar(f"({x.text})-({y.text})") for x, y in (sides_a, sides_b)]
            gap_a, gap_b = map(self._samples, gaps)
            ratio = (
                constant_ratio(gap_a, gap_b) if gap_a and gap_b and not gap_a.constant and not gap_b.constant else None
            )
            if ratio is None or (ratio <= 0 and operator not in "=≠") or not self._confirmed(gaps[0], gaps[1], True):
                return False
        return True

    def _same_named(self, a: Named, b: Named) -> bool:
        if a.name == b.name and len(a.parameters) == len(b.parameters):
            return self.same(*_with_shared_parameters(a, b))
        if a.relation and b.relation and not a.parameters + b.parameters and self._share_variables(a, b):
            return self._same_relation(a.relation, b.relation)
        # `x = 2` and `y = 2` are different lines, but `y = 2x` is `f(x) = 2x`, and "area = 2" is `A = 2`.
        is_loose = bool(a.parameters) != bool(b.parameters) or _is_word(a.name) != _is_word(b.name)
        return self.tolerant and is_loose and self.same(a.value, b.value)

    @staticmethod
    def _share_variables(a: Named, b: Named) -> bool:
        """Whether each is solved for a variable of the other, as `y = 2x` and `x = y/2` are."""
        return all(
            other.relation and any(named.name in side.text for side in other.relation.sides)
            for named, other in ((a, b), (b, a))
        )


def _formula(scalar: Scalar) -> Formula | None:
    if scalar.literal:
        return Formula("a", (("a", str(scalar.literal.value)),), ())
    formula = read_formula(scalar.text) if len(scalar.text) <= MAX_ANSWER_CHARS else None
    if formula and scalar.renames:
        renames = dict(scalar.renames)
        return formula._replace(variables=tuple((slot, renames.get(name, name)) for slot, name in formula.variables))
    return formula


def _is_plain(scalar: Scalar) -> bool:
    return bool(scalar.literal or _LETTERS.fullmatch(scalar.text))


def _is_bare_list(shape: Unordered) -> bool:
    return not shape.is_set and not shape.are_alternatives and not any(isinstance(x, Named) for x in shape.items)


def _is_word(name: str) -> bool:
    return len(name) > 2 and name.isalpha()


def _same_words(a: str, b: str) -> bool:
    """Only a pair such as `xy` is taken for a product."""
    plain_a, plain_b = bare(a), bare(b)
    if WORD in a + b or len(plain_a) != 2 or "no" in (plain_a.lower(), plain_b.lower()):
        return uncapitalised(a) == uncapitalised(b)
    return plain_a.islower() and plain_a == plain_b[::-1] and not set(plain_a) <= _ROMAN_DIGITS


def _may_be_time(ratio: Ordered) -> bool:
    return all(isinstance(term, Scalar) and re.fullmatch("[0-5][0-9]", term.text) for term in ratio.items[1:])


def _shares(ratio: Ordered) -> list[Scalar]:
    terms = [term.text for term in ratio.items if isinstance(term, Scalar)]
    return [Scalar(f"({term})/({'+'.join(terms)})") for term in terms]


def _with_shared_parameters(a: Named, b: Named) -> tuple[Shape, Shape]:
    if a.parameters == b.parameters or not (isinstance(a.value, Scalar) and isinstance(b.value, Scalar)):
        return a.value, b.value
    # No answer can spell these names, so they capture no other variable.
    shared = [
        f"{'n' if INTEGER_LETTERS & set(pair) else 'x'}#{index}"
        for index, pair in enumerate(zip(a.parameters, b.parameters, strict=True))
    ]
    return (
        replace(a.value, renames=tuple(zip(a.parameters, shared, strict=True))),
        replace(b.value, renames=tuple(zip(b.parameters, shared, strict=True))),
    )


def _pair_off[Item](a: Sequence[Item], b: Sequence[Item], same: Callable[[Item, Item], bool]) -> bool:
    """Whether the items match one to one. Taking the first match would not do, as `same` is not transitive."""
    if len(a) != len(b):
        return False
    if len(a) > _MAX_REORDERED_ITEMS:
        return all(map(same, a, b, strict=True))
    partner_of: dict[int, int] = {}

    def place(index: int, tried: set[int]) -> bool:
        for other in sorted(range(len(b)), key=partner_of.__contains__):
            if other not in tried and same(a[index], b[other]):
                tried.add(other)
                if other not in partner_of or place(partner_of[other], tried):
                    partner_of[other] = index
                    return True
        return False

    return all(place(index, set()) for index in range(len(a)))
