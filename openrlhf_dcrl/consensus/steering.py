"""Finding the unlearn rate that puts the explorer at a target KL from the anchor."""

import math
from collections.abc import Callable

ATTEMPTS = 5
TOLERANCE = 1.2
LARGEST_CHANGE = 10.0


def find_rate(kl_at: Callable[[float], float], rate: float, target_kl: float) -> float:
    """Returns the rate that `kl_at` was last called with.

    The search is within the step, because at one rate the KL differs severalfold from a step to the next.
    For small steps it grows with the square of the rate, so the second attempt usually lands.
    """
    for _ in range(ATTEMPTS - 1):
        kl = kl_at(rate)
        if target_kl / TOLERANCE <= kl <= target_kl * TOLERANCE:
            return rate
        change = math.sqrt(target_kl / kl) if kl > 0 else math.inf if kl == 0 else 0.0
        rate *= min(max(change, 1 / LARGEST_CHANGE), LARGEST_CHANGE)
    kl_at(rate)
    return rate
