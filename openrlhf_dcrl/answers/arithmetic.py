"""Parses the templates of plain formulas directly. Only the worker process imports this.

Math-Verify's parser spends tens of milliseconds on a new template, most of the cost of a formula. This builds the very
same tree, so that no verdict depends on which of them ran, and declines whatever that parser might read another way.
"""

from collections.abc import Callable
from functools import partial, reduce

import sympy

from openrlhf_dcrl.answers.formulas import SLOT_LETTERS

_MAX_TOKENS = 200
_MAX_DEPTH = 8
_END = ""
_SLOTS = frozenset(SLOT_LETTERS)
_ENDS_TERM = frozenset(("+", "-", ")", "}", "]", _END))
_ENDS_FACTORS = _ENDS_TERM | {"*", "/"}
_CLOSING = {"(": ")", "{": "}", "[": "]"}
_FUNCTIONS: dict[str, Callable[..., sympy.Expr]] = {
    **{f"\\{name}": getattr(sympy, name) for name in ("sin", "cos", "tan", "cot", "sec", "csc")},
    **{f"\\{name}": getattr(sympy, name) for name in ("sinh", "cosh", "tanh", "exp")},
    **{f"\\arc{name}": getattr(sympy, f"a{name}") for name in ("sin", "cos", "tan")},
    r"\ln": lambda argument, evaluate: sympy.log(argument, sympy.E, evaluate=evaluate),
    r"\log": lambda argument, evaluate: sympy.log(argument, 10, evaluate=evaluate),
}


class _NotPlain(Exception):
    pass


def parse_plain(template: str) -> sympy.Expr | None:
    """None leaves the template to the full parser."""
    tokens = template.split()
    if len(tokens) > _MAX_TOKENS:
        return None
    try:
        return _Parser(tokens).sum_until(_END)
    except _NotPlain:
        return None


def _flat(operation: type[sympy.Expr], *operands: sympy.Expr) -> sympy.Expr:
    return operation(*(part for operand in operands for part in operation.make_args(operand)), evaluate=False)


_times = partial(_flat, sympy.Mul)
_power = partial(sympy.Pow, evaluate=False)


def _quotient(numerator: sympy.Expr, denominator: sympy.Expr) -> sympy.Expr:
    return sympy.Mul(numerator, _power(denominator, -1), evaluate=False)


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self._unread = tokens[::-1]
        self._depth = 0

    def sum_until(self, closer: str) -> sympy.Expr:
        total = self._term()
        while (token := self._take()) in ("+", "-"):
            term = self._term()
            total = _flat(sympy.Add, total, term if token == "+" else _times(sympy.S.NegativeOne, term))
        if token != closer:
            raise _NotPlain
        return total

    @property
    def _next(self) -> str:
        return self._unread[-1] if self._unread else _END

    def _take(self) -> str:
        return self._unread.pop() if self._unread else _END

    def _skip(self, token: str) -> bool:
        return self._next == token and bool(self._take())

    def _term(self) -> sympy.Expr:
        term = self._factors()
        while self._next in ("*", "/"):
            combine = _times if self._take() == "*" else _quotient
            term = combine(term, self._factors())
        return term

    def _factors(self) -> sympy.Expr:
        """Factors side by side bind tighter than a slash: `a / b c` divides by both."""
        negative = self._skip("-")
        factors = [self._factor()]
        while self._next not in _ENDS_FACTORS:
            factors.append(self._factor())
        return reduce(_times, [sympy.S.NegativeOne, *factors] if negative else factors)

    def _factor(self) -> sympy.Expr:
        if self._skip("e"):
            factor = sympy.exp(self._group("{") if self._skip("^") else 1)
            # This one node is evaluated, and the full parser has rules of its own for numbers.
            if factor.is_Number:
                raise _NotPlain
            return factor
        is_name = self._next in _SLOTS or self._next == r"\pi"
        base = self._base()
        factor = _power(base, self._group("{")) if self._skip("^") else base
        # The full parser may take a bracket after a name for a call.
        if is_name and self._next in _CLOSING:
            raise _NotPlain
        return factor

    def _base(self) -> sympy.Expr:
        if self._next in ("(", "["):  # Bare braces may be a set.
            return self._group(self._next)
        token = self._take()
        if token in _SLOTS:
            return sympy.Symbol(token, real=None)
        if token == r"\pi":
            return sympy.pi
        if token == r"\frac":
            return _quotient(self._group("{"), self._group("{"))
        if token == r"\sqrt":
            exponent = 1 / self._group("[") if self._next == "[" else sympy.S.Half
            return _power(self._group("{"), exponent)
        if token in _FUNCTIONS:
            return _FUNCTIONS[token](self._argument(), evaluate=False)
        raise _NotPlain

    def _argument(self) -> sympy.Expr:
        if self._next == "(":
            return self._group("(")
        # How far an argument without brackets reaches is plain only where the term ends with it.
        token = self._take()
        if token not in _SLOTS or self._next not in _ENDS_TERM:
            raise _NotPlain
        return sympy.Symbol(token, real=None)

    def _group(self, opener: str) -> sympy.Expr:
        if self._take() != opener or self._depth == _MAX_DEPTH:
            raise _NotPlain
        self._depth += 1
        inside = self.sum_until(_CLOSING[opener])
        self._depth -= 1
        return inside
