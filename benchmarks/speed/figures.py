"""What every speed benchmark takes and gives, and how contenders are timed against each other."""

import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Literal


@dataclass(frozen=True)
class Options:
    device: Literal["cpu", "cuda"]
    rounds: int  # measured rounds; warm-up comes on top
    data: Path  # holds benchmarks/ and responses/
    work: Path  # for models and logs; what is already there may be reused
    model: str  # a chat model, by its name or folder


@dataclass(frozen=True)
class Figure:
    """`ratio` is compared with whichever bound is given."""

    measure: str
    ratio: float
    at_least: float | None = None
    at_most: float | None = None
    details: dict[str, float] = field(default_factory=dict)  # what the ratio was made from; each name ends in its unit

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.ratio >= self.at_least) and (
            self.at_most is None or self.ratio <= self.at_most
        )


class Median(float):
    """The median of some measurements, which remembers their range."""

    values: list[float]

    def __new__(cls, values: Iterable[float]) -> Median:
        self = super().__new__(cls, median(values := list(values)))
        self.values = values
        return self

    def details(self, name: str) -> dict[str, float]:
        return {name: float(self), f"least {name}": min(self.values), f"most {name}": max(self.values)}


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def interleaved(contenders: Mapping[str, Callable[[], float]], rounds: int, warm_up: int = 1) -> dict[str, Median]:
    """Each contender's median seconds. A call does one round and returns its time. Who goes first rotates."""
    names = list(contenders)
    seconds: dict[str, list[float]] = {name: [] for name in names}
    for turn in range(warm_up + rounds):
        first = turn % len(names)
        for name in names[first:] + names[:first]:
            seconds[name].append(contenders[name]())
            print(f"Round {turn + 1}, {name}: {seconds[name][-1]:.4g}", file=sys.stderr)
    return {name: Median(times[warm_up:]) for name, times in seconds.items()}
