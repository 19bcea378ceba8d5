"""What the names in a list of answers say: whether it gives values of one unknown, or the coordinates of a point."""

import re
from collections.abc import Sequence
from string import ascii_letters

from openrlhf_dcrl.answers.shapes import Named, Ordered, Quantity, Region, Scalar, Shape, Unordered

_AXES = (set("xyz"), set("abcd"), set("pqr"), {r"\alpha", r"\beta", r"\gamma"})
_INDEXED = re.compile(r"(.+)_([0-9]{1,3})")


def read_list(items: Sequence[Shape], are_alternatives: bool) -> Unordered:
    """In `x = 3, 8` the name covers both values."""
    named: list[Shape] = []
    for item in items:
        last = named[-1] if named else None
        if isinstance(last, Named) and not isinstance(last.value, Region) and isinstance(item, Scalar | Quantity):
            item = Named(last.name, item, last.parameters)
        named.append(item)
    names = _names(named)
    return Unordered(in_axis_order(named), are_alternatives=are_alternatives or len(set(names)) < len(names))


def read_point(names: Sequence[str], value: Shape) -> Named:
    """`(x, y) = (1, 6)` is a point, though `(1, 6)` alone may be an interval."""
    if not isinstance(value, Ordered) or len(value.items) != len(names):
        return Named(",".join(names), value)
    order = _axis_order(names)
    return Named(",".join(names[at] for at in order), Ordered(tuple(value.items[at] for at in order), "vector"))


def in_axis_order(items: Sequence[Shape]) -> tuple[Shape, ...]:
    """`y = 8, x = 3` as `x = 3, y = 8`."""
    names = _names(items)
    return tuple(items[at] for at in _axis_order(names)) if len(names) == len(items) else tuple(items)


def are_coordinates(items: Sequence[Shape]) -> bool:
    """Whether each item has a letter of its own. `x_1 = 3, x_2 = 8` may as well be two roots."""
    return len({name for name in _names(items) if len(name) == 1}) == len(items) > 1


def spread(named: Named) -> tuple[Shape, ...]:
    """`(x, y) = (1, 2)` as `x = 1, y = 2`, and `x ∈ {1, 2}` as `x = 1, x = 2`."""
    names = named.name.split(",")
    if isinstance(named.value, Ordered) and len(names) == len(named.value.items):
        return tuple(map(Named, names, named.value.items, strict=True))
    if isinstance(named.value, Unordered):
        return tuple(Named(named.name, item) for item in named.value.items)
    return (named,)


def _names(items: Sequence[Shape]) -> list[str]:
    return [item.name for item in items if isinstance(item, Named)]


def _axis_order(names: Sequence[str]) -> list[int]:
    """Names such as x, y, z or a_1, a_2 have an order of their own. Others, such as n, k, stay as written."""
    positions = list(range(len(names)))
    indexed = [match for name in names if (match := _INDEXED.fullmatch(name))]
    if len(indexed) == len(names) and len({match[1] for match in indexed}) == 1:
        return sorted(positions, key=lambda at: int(indexed[at][2]))
    run = "".join(sorted(names))
    # The w comes first in the alphabet, but usually last in a point.
    is_run = len(run) == len(names) and "w" not in run and run in ascii_letters
    if is_run or any(set(names) <= axes for axes in _AXES):
        return sorted(positions, key=names.__getitem__)
    return positions
