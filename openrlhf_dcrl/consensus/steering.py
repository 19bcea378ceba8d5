"""Finding the unlearn rate that puts the explorer at a target KL from the anchor."""

import math
from collections.abc import Callable
from typing import NamedTuple

ATTEMPTS = 8
TOLERANCE = 1.2
LARGEST_CHANGE = 10.0
# A guess between two rates keeps this share of their distance from each, so that the two close in.
MARGIN = 0.2


class _Attempt(NamedTuple):
    rate: float
    kl: float


def _extrapolate(last: _Attempt, target_kl: float) -> float:
    """For small steps the KL grows with the square of the rate."""
    change = math.sqrt(target_kl / last.kl) if last.kl > 0 else math.inf if last.kl == 0 else 0.0
    return last.rate * min(max(change, 1 / LARGEST_CHANGE), LARGEST_CHANGE)


def _interpolate(below: _Attempt, above: _Attempt, target_kl: float) -> float:
    """On logarithmic axes. Where a step tips a choice between routes, the KL rises far faster than a square."""
    share = 0.5
    if below.kl > 0 and math.isfinite(above.kl):
        share = math.log(target_kl / below.kl) / math.log(above.kl / below.kl)
    return below.rate * (above.rate / below.rate) ** min(max(share, MARGIN), 1 - MARGIN)


def find_rate(kl_at: Callable[[float], float], rate: float, target_kl: float) -> float:
    """Returns the rate that `kl_at` was last called with. A search that misses ends below the target if it can.

    The search is within the step, because at one rate the KL differs severalfold from a step to the next.
    """
    below = above = None
    for _ in range(ATTEMPTS):
        last = _Attempt(rate, kl_at(rate))
        if target_kl / TOLERANCE <= last.kl <= target_kl * TOLERANCE:
            return rate
        if last.kl < target_kl:
            below = last
        else:
            above = last
        rate = _interpolate(below, above, target_kl) if below and above else _extrapolate(last, target_kl)
    if below and below is not last:
        kl_at(below.rate)
    return (below or last).rate
