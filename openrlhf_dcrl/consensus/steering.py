"""Steering the unlearn rate so that the explorer stays a set KL away from the anchor."""

import math

LARGEST_CHANGE = 4.0
# Correcting only part of the error keeps one noisy measurement from swinging the next step.
GAIN = 0.7


def steer_rate(rate: float, measured_kl: float, target_kl: float) -> float:
    """For small steps the KL grows with the square of the rate."""
    if measured_kl <= 0:
        return rate * LARGEST_CHANGE
    change = math.sqrt(target_kl / measured_kl) ** GAIN
    return rate * min(max(change, 1 / LARGEST_CHANGE), LARGEST_CHANGE)
