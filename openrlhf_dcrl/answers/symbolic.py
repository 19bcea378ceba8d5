"""Evaluates formulas with Math-Verify's parser and SymPy. Only the worker process imports this."""

from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import sympy
from latex2sympy2_extended.latex2sympy2 import latex2sympy
from sympy.core.function import AppliedUndef

from openrlhf_dcrl.answers.arithmetic import parse_plain
from openrlhf_dcrl.answers.formulas import DOUBLE_FACTORIAL_MARK, Formula
from openrlhf_dcrl.answers.values import DIGITS_EVALUATED, POINTS, SIGNED_LETTERS, FormulaValues, Number, points_of

# About 60,000 decimal digits.
_MAX_BITS = 200_000
_MAX_FACTORIAL = 10_000
_MAX_EXACT_ROOT = 12

Point = dict[str, sympy.Expr]  # a value for each variable's name


class BoundFormula(NamedTuple):
    """A parsed template, with what stands in each of its slots."""

    expression: sympy.Expr
    constants: dict[sympy.Symbol, sympy.Expr]
    variables: dict[sympy.Symbol, str]

    @property
    def signed(self) -> bool:
        """Whether negative values of the variables matter."""
        return self.expression.has(sympy.Abs, sympy.Max, sympy.Min) or all(
            name[0] in SIGNED_LETTERS for name in self.variables.values()
        )

    def at(self, point: Point) -> sympy.Expr | None:
        values = self.constants | {symbol: point[name] for symbol, name in self.variables.items()}
        try:
            return _substitute(self.expression, values)
        except ValueError, ZeroDivisionError:  # Outside a function's domain, such as the larger of 1 and i.
            return None


def bind(formula: Formula) -> BoundFormula | None:
    expression = _parse(formula.template)
    if expression is None:
        return None
    symbols = {str(symbol): symbol for symbol in expression.free_symbols}

    def by_symbol(pairs: tuple[tuple[str, str], ...]) -> dict[sympy.Symbol, str]:
        plain = ((slot.replace("{", "").replace("}", ""), content) for slot, content in pairs)
        return {symbols[slot]: content for slot, content in plain if slot in symbols}

    constants = {symbol: _rational(Fraction(number)) for symbol, number in by_symbol(formula.numbers).items()}
    constants |= {symbol: sympy.I for symbol, name in by_symbol(formula.variables).items() if name == "i"}
    variables = {symbol: name for symbol, name in by_symbol(formula.variables).items() if name != "i"}
    return BoundFormula(expression, constants, variables)


def sample(formula: Formula) -> FormulaValues | None:
    """None if the formula has no numerical value. Raises OverflowError for a constant too large to hold."""
    bound = bind(formula)
    if bound is None:
        return None
    if not bound.variables:
        value = as_number(bound.at({}))
        return FormulaValues((value,)) if value else None

    def value_at(index: int) -> Number | None:
        try:
            return as_number(bound.at({name: _rational(points_of(name)[index]) for name in bound.variables.values()}))
        except OverflowError:
            return None

    return FormulaValues(tuple(map(value_at, range(POINTS))), bound.signed)


@lru_cache(maxsize=4096)
def _parse(template: str) -> sympy.Expr | None:
    try:
        expression = parse_plain(template)
        if expression is None:
            expression = latex2sympy(template, normalization_config=None)
    except MemoryError:
        raise
    except Exception:  # The parser reports bad syntax as a bare Exception.
        return None
    return expression if isinstance(expression, sympy.Expr) and not expression.has(AppliedUndef) else None


def _rational(value: Fraction) -> sympy.Rational:
    return sympy.Rational(value.numerator, value.denominator)


def as_number(value: sympy.Expr | None) -> Number | None:
    if value is None:
        return None
    if value.is_Rational:
        return Number(Fraction(value.p, value.q))
    parts = value.evalf(DIGITS_EVALUATED).as_real_imag()
    if not all(part.is_Float or part.is_Rational for part in parts):
        return None
    real, imaginary = map(_fraction, parts)
    is_rounding_noise = abs(imaginary) * 10 ** (DIGITS_EVALUATED - 5) < abs(real)
    return Number(real, Fraction(0) if is_rounding_noise else imaginary, exact=False)


def _fraction(number: sympy.Number) -> Fraction:
    if number.is_Float:
        # SymPy marks a sum that cancelled entirely by giving it no significant bit.
        if number._prec <= 1:
            return Fraction(0)
        if abs(number._mpf_[2]) > _MAX_BITS:
            raise OverflowError
    rational = sympy.Rational(number)
    return Fraction(rational.p, rational.q)


def _substitute(node: sympy.Basic, values: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """Evaluates from the leaves up, exactly where possible, and refuses what is plainly too large."""
    if not node.args:
        return values.get(node, node)
    if isinstance(node, sympy.Sum | sympy.Product):
        return node.subs(values, simultaneous=True).doit()
    function, parts = node.func, node.args
    if function is sympy.factorial and parts[0].is_Pow and str(parts[0].exp) == DOUBLE_FACTORIAL_MARK:
        function, parts = sympy.factorial2, (parts[0].base,)
    arguments = [_substitute(part, values) for part in parts]
    if node.is_Pow:
        return _power(*arguments)
    if isinstance(node, sympy.factorial) and arguments[0].is_Rational and abs(arguments[0]) > _MAX_FACTORIAL:
        raise OverflowError
    return function(*arguments)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if not exponent.is_Rational or base in (0, 1):
        return base**exponent
    # In school mathematics an odd root of a negative number is real.
    if exponent.q % 2 and base.is_negative:
        return (-1 if exponent.p % 2 else 1) * _power(-base, exponent)
    bits = max(base.p.bit_length(), base.q.bit_length()) if base.is_Rational else 2
    if abs(exponent) * bits > _MAX_BITS:
        raise OverflowError
    # Simplifying a high root means factoring large integers, and gains nothing.
    return base**exponent if exponent.q <= _MAX_EXACT_ROOT else base.evalf(2 * DIGITS_EVALUATED) ** exponent
