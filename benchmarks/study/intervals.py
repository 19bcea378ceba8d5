"""Means over seeds with 95% t intervals, and comparisons paired by seed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

import numpy as np

BySeed = Mapping[int, float]


@dataclass(frozen=True)
class Estimate:
    mean: float
    half_width: float | None  # None for a single value


def t_quantile(degrees: int) -> float:
    """The 97.5% point. With t = √degrees · tan θ, the density of θ is proportional to cos θ ^ (degrees − 1)."""
    angles = np.linspace(0, math.pi / 2, 20001)
    density = np.cos((angles[1:] + angles[:-1]) / 2) ** (degrees - 1)
    return math.sqrt(degrees) * math.tan(np.interp(0.95, density.cumsum() / density.sum(), angles[1:]))


def estimate(values: Sequence[float]) -> Estimate | None:
    if len(values) < 2:
        return Estimate(values[0], None) if values else None
    return Estimate(fmean(values), t_quantile(len(values) - 1) * stdev(values) / math.sqrt(len(values)))


def paired_difference(arm: BySeed, other: BySeed) -> Estimate | None:
    return estimate([arm[seed] - other[seed] for seed in arm if seed in other])


def gap_closed(arm: BySeed, start: BySeed, supervised: BySeed) -> Estimate | None:
    """The mean of each seed's share. There is none if labels did not help on some seed."""
    seeds = [seed for seed in arm if seed in start and seed in supervised]
    if any(supervised[seed] <= start[seed] for seed in seeds):
        return None
    return estimate([(arm[seed] - start[seed]) / (supervised[seed] - start[seed]) for seed in seeds])
