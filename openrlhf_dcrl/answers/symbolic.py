"""Evaluates formulas with Math-Verify's parser and SymPy. Only the worker process imports this."""

from fractions import Fraction
from functools import lru_cache

import sympy
from latex2sympy2_extended.latex2sympy2 import latex2sympy
from sympy.core.function import AppliedUndef

from openrlhf_dcrl.answers.arithmetic import parse_plain
from openrlhf_dcrl.answers.formulas import Formula
from openrlhf_dcrl.answers.samples import DIGITS_EVALUATED, POINTS, SIGNED_LETTERS, Number, Samples, points_of

# About 60,000 decimal digits.
_MAX_BITS = 200_000
_MAX_FACTORIAL = 10_000
_MAX_EXACT_ROOT = 12


def sample(formula: Formula) -> Samples | None:
    """None if the formula has no numerical value. Raises OverflowError for a constant too large to hold."""
    expression = _parse(formula.template)
    if expression is None:
        return None
    symbols = {str(symbol): symbol for symbol in expression.free_symbols}

    def bind(pairs: tuple[tuple[str, str], ...]) -> dict[sympy.Symbol, str]:
        plain = ((slot.replace("{", "").replace("}", ""), content) for slot, content in pairs)
        return {symbols[slot]: content for slot, content in plain if slot in symbols}

    constants = {symbol: _rational(Fraction(number)) for symbol, number in bind(formula.numbers).items()}
    constants |= {symbol: sympy.I for symbol, name in bind(formula.variables).items() if name == "i"}
    variables = {symbol: name for symbol, name in bind(formula.variables).items() if name != "i"}
    if not variables:
        value = _evaluate(expression, constants)
        return Samples((value,)) if value else None

    def value_at(point: int) -> Number | None:
        values = {symbol: _rational(points_of(name)[point]) for symbol, name in variables.items()}
        try:
            return _evaluate(expression, constants | values)
        except OverflowError:
            return None

    signed = expression.has(sympy.Abs, sympy.Max, sympy.Min) or all(
        name[0] in SIGNED_LETTERS for name in variables.values()
    )
    return Samples(tuple(value_at(point) for point in range(POINTS)), signed)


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


def _evaluate(expression: sympy.Expr, values: dict[sympy.Symbol, sympy.Expr]) -> Number | None:
    try:
        value = _substitute(expression, values)
    except (ValueError, ZeroDivisionError):  # Outside a function's domain, such as the larger of 1 and i.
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
    arguments = [_substitute(argument, values) for argument in node.args]
    if node.is_Pow:
        return _power(*arguments)
    if isinstance(node, sympy.factorial) and arguments[0].is_Rational and abs(arguments[0]) > _MAX_FACTORIAL:
        raise OverflowError
    return node.func(*arguments)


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
