"""A batch of requests on its way through a pool's engines, handed back piece by piece.

Time is counted in ticks, each a fixed number of engine iterations. Which samples come back together, and when a later
request starts, then follow from the samples' lengths alone. So a resumed run repeats an unbroken one.
"""

import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any, Protocol

import ray
from ray.exceptions import RayError

from openrlhf_dcrl.errors import RunError
from openrlhf_dcrl.process.waiting import ProcessDied, wait_for
from openrlhf_dcrl.rollout.dealing import TYPICAL_SHARE, Dealer
from openrlhf_dcrl.rollout.samples import Progress, Request, Sample, Sampling, Tick

# This many ticks are queued on each engine, so that it goes on while the driver counts votes.
TICKS_AHEAD = 4
TICK_ITERATIONS = range(4, 33)
RESTARTS = 3


class StaleBatch(RunError):
    """The engines lost a batch, and the weights that it was begun with are gone."""


@dataclass(frozen=True)
class FinishedSamples:
    """The samples that finished in one tick, called a wave, and the requests that they completed."""

    samples: list[tuple[int, Sample]] = field(default_factory=list)  # each with its place in its request
    requests: dict[int, list[Sample]] = field(default_factory=dict)  # those now complete, by number


@dataclass(frozen=True)
class Supervision:
    """What a batch needs from whoever runs the pool."""

    watch: Callable[[], None] = lambda: None  # polled during waits; may raise
    # Replaces dead engines, syncs the pool and returns its version. Without it an engine's death is final.
    prepare: Callable[[], str] | None = None


class Engines(Protocol):
    """What a batch needs of its pool."""

    name: str
    engines: list[Any]
    work: list[tuple[float, float]]
    batch: Batch | None

    def label(self, index: int, /) -> str: ...


class Batch:
    """Requests that a pool is sampling. `next_wave` returns samples as they finish, and `result` waits for all.

    Requests are numbered in the order given. An `open_ended` batch takes more of them while its waves are read.
    """

    def __init__(
        self,
        pool: Engines,
        requests: Sequence[Request],
        sampling: Sampling,
        version: str,
        concurrency: int,
        supervision: Supervision,
        open_ended: bool,
    ) -> None:
        self._pool, self._supervision, self._open_ended = pool, supervision, open_ended
        self.sampling, self.version = sampling, version
        iterations = min(max(sampling.max_new_tokens // 16, TICK_ITERATIONS[0]), TICK_ITERATIONS[-1])
        self._tick = Tick(uuid.uuid4().hex, version, sampling, concurrency, iterations, ())
        # The dealer hears of a finished response some ticks late, and an engine needs others to start meanwhile.
        turnover = TICKS_AHEAD * iterations / (TYPICAL_SHARE * sampling.max_new_tokens)
        self._new_dealer = partial(Dealer, len(pool.engines), int(concurrency * (1 + max(turnover, 0.25))), sampling)
        self._dealer = self._new_dealer()
        self._requests: list[Request] = []
        self._places: list[list[Any]] = []  # by request, its samples so far
        self._orders: list[tuple[int, int]] = []  # by the number that an engine knows: a request and its first place
        self._unanswered: deque[dict[str, Any]] = deque()
        self._waves: deque[FinishedSamples] = deque()
        self._restarts = 0
        self._waiting = False
        pool.batch = self
        self.add(requests)
        self._send_ticks()

    def add(self, requests: Sequence[Request]) -> None:
        first = len(self._requests)
        self._requests += requests
        self._places += [[None] * request.count for request in requests]
        self._order_missing(range(first, len(self._requests)))

    def _order_missing(self, numbers: range) -> None:
        """Each run of samples that these requests lack is one order, with the seeds of its places."""
        orders: dict[bool, list[tuple[int, Request]]] = {True: [], False: []}  # by urgency
        for number in numbers:
            request = self._requests[number]
            kinds = [(sample is None, place < request.urgent) for place, sample in enumerate(self._places[number])]
            for (missing, urgent), run in groupby(range(request.count), kinds.__getitem__):
                first, *others = run
                if missing:
                    order = replace(request, count=1 + len(others), seed=request.seed + first)
                    orders[urgent].append((len(self._orders), order))
                    self._orders.append((number, first))
        self._dealer.add(orders[True] + orders[False])

    def _send(self, ticks: dict[int, Tick]) -> dict[str, Any]:
        pool = self._pool
        return {pool.label(engine): pool.engines[engine].call.remote("advance", tick) for engine, tick in ticks.items()}

    def _send_ticks(self) -> None:
        while len(self._unanswered) < TICKS_AHEAD and not self._dealer.done:
            shares = enumerate(self._dealer.deal())
            ticks = {at: replace(self._tick, requests=share) for at, share in shares if self._dealer.responses[at]}
            self._unanswered.append(self._send(ticks))

    def _take(self, answers: Sequence[Progress]) -> None:
        self._unanswered.popleft()
        wave = FinishedSamples()
        for progress in answers:
            self._pool.work.append((progress.started, progress.seconds))
            for order, offset, sample in progress.finished:
                self._dealer.finish_response(order)
                number, first = self._orders[order]
                place = first + offset
                self._places[number][place] = sample
                wave.samples.append((place, sample))
                if all(self._places[number]):
                    wave.requests[number] = self._places[number]
        if wave.samples:
            self._waves.append(wave)
        self._send_ticks()

    def _release_pool(self) -> None:
        if self._pool.batch is self:
            self._pool.batch = None

    def _start_again(self, prepare: Callable[[], str]) -> None:
        """The engines have lost this batch. Finished samples stay: on a GPU, the same seeds need not repeat them."""
        self._release_pool()
        if prepare() != self._tick.version:
            raise StaleBatch(f"The weights changed while the {self._pool.name} pool was sampling from them.")
        self._pool.batch = self
        self._tick = replace(self._tick, batch=uuid.uuid4().hex)
        self._dealer, self._unanswered = self._new_dealer(), deque()
        self._order_missing(range(len(self._requests)))
        self._send_ticks()

    def _wait_for_wave(self, timeout: float) -> None:
        prepare, deadline, waves = self._supervision.prepare, time.monotonic() + timeout, len(self._waves)
        self._waiting = True
        try:
            if prepare and self._pool.batch is not self:
                self._start_again(prepare)
            self._send_ticks()
            while len(self._waves) == waves:
                if time.monotonic() > deadline:
                    raise RunError(f"The {self._pool.name} pool finished no response within {timeout:g} s.")
                self._supervision.watch()
                try:
                    answers = wait_for(self._unanswered[0], "sampling", timeout, self._supervision.watch)
                except ProcessDied:
                    self._restarts += 1
                    if prepare is None or self._restarts > RESTARTS:
                        raise
                    self._start_again(prepare)
                else:
                    self._take(list(answers.values()))
        except BaseException:
            self._release_pool()
            raise
        finally:
            self._waiting = False

    def keep_going(self) -> None:
        """Without waiting, give the engines more ticks while the driver is busy with something else."""
        # An open-ended batch cannot run ahead of its reader, whose next request would start at a later tick.
        while self._unanswered and not (self._open_ended or self._waiting):
            calls = list(self._unanswered[0].values())
            if ray.wait(calls, num_returns=len(calls), timeout=0)[1]:
                return
            answers = None
            with suppress(RayError):  # Whoever waits for this tick gets the same error, and reports it.
                answers = ray.get(calls)
            if answers is None:
                return
            self._take(answers)

    def next_wave(self, timeout: float) -> FinishedSamples | None:
        """None once every request is complete."""
        if not self._waves and not self._dealer.done:
            self._wait_for_wave(timeout)
        return self._waves.popleft() if self._waves else None

    def result(self, timeout: float) -> list[list[Sample]]:
        """Every request's samples. Waves that have not been read stay to be read."""
        while not self._dealer.done:
            self._wait_for_wave(timeout)
        return self._places
