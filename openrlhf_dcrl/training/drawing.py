"""Drawing a step's samples: their seeds, their way back from a pool, and the check of that pool's weights."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np

from openrlhf_dcrl.config.settings import not_none
from openrlhf_dcrl.data import Prompt
from openrlhf_dcrl.errors import RunError, WrongEngine
from openrlhf_dcrl.messages import Readout, Weights
from openrlhf_dcrl.planning.plan import Plan
from openrlhf_dcrl.rollout.samples import Request, Sample, Sampling
from openrlhf_dcrl.seeds import derive_seed
from openrlhf_dcrl.training.logprob_gap import gap_limits

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.batch import Batch
    from openrlhf_dcrl.runtime.processes import Processes

# The engine's and the trainer's log-probabilities are compared on one sample of this many prompts, or one an engine.
GAP_PROMPTS = 2

Each = Callable[[list[tuple[int, Sample]]], None]  # gets samples, each with its place in its request


class Drawer:
    """Makes one step's draws, and remembers them."""

    def __init__(self, plan: Plan, processes: Processes, number: int, metrics: dict[str, float]) -> None:
        self.plan, self.processes, self._number, self._metrics = plan, processes, number, metrics
        self.draws: list[Draw] = []
        self.doubts: dict[str, str] = {}  # warnings about a pool, by its role
        self._requested: Counter[int] = Counter()  # samples, by their group's seed
        self._lengths: dict[Prompt, float] = {}
        # Colocated, the trainer has its GPUs only while the engines sleep.
        self.overlaps = plan.settings.train.savings and not processes.layout.colocated

    def role(self, weights: Weights) -> str:
        if weights == "policy":
            return "anchor"
        if self.plan.method.shadow is None:
            raise RunError("The method used the shadow model without setting its `shadow` attribute.")
        return self.plan.method.shadow

    def drawn(self, weights: Weights) -> list[list[Sample]]:
        """One list a prompt, however many draws its samples came in."""
        groups: dict[tuple[Prompt, int], list[Sample]] = {}
        for draw in self.draws:
            for prompt, repeat, samples in zip(draw.prompts, draw.repeats, draw.samples, strict=True):
                if draw.weights == weights and samples:
                    groups.setdefault((prompt, repeat), []).extend(samples)
        return list(groups.values())

    def request(self, weights: Weights, prompt: Prompt, repeat: int, count: int) -> Request:
        """The prompt's next samples. `repeat` tells apart a prompt that a batch holds twice, across two epochs."""
        names: list[int | str] = [self._number, self.role(weights), prompt.index, prompt.text]
        seed = derive_seed(self.plan.settings.train.seed, *names, *([repeat] if repeat else []))
        self._requested[seed] += count
        return Request(prompt, count, seed + self._requested[seed] - count, expected_length=self._lengths.get(prompt))

    def note_lengths(self, prompt: Prompt, samples: Sequence[Sample]) -> None:
        self._lengths.setdefault(prompt, fmean(len(sample.tokens) for sample in samples))

    def check_gap(self, weights: Weights, samples: list[Sample], sampling: Sampling, version: str) -> None:
        """Does not wait. The check ends before any weight changes. `version` is of the weights that were sampled."""
        role, trainer = self.role(weights), self.processes.trainer
        reported = np.concatenate([not_none(sample.logprobs) for sample in samples])
        temperature = sampling.temperature if sampling.tempered_logprobs else 1.0
        limits = gap_limits(self.plan.settings.dtype, temperature, version != trainer.version(weights))

        def compare(scores: list[np.ndarray]) -> None:
            gap = self._metrics[f"sync/{role}_logprob_gap"] = float(np.abs(np.concatenate(scores) - reported).mean())
            apart = f"log-probabilities are {gap:.2g} nats a token from the trainer's"
            if not gap < limits.wrong:
                raise WrongEngine(f"{role} pool", f"its {apart}, and rounding explains less than {limits.wrong:.2g}")
            if gap > limits.doubtful:
                self.doubts[role] = (
                    f"The {role} pool's {apart}, where up to {limits.doubtful:.2g} is usual. vLLM and the trainer may "
                    f"compute this model differently: watch sync/{role}_logprob_gap, and run `dcrl doctor`."
                )

        trainer.score_later([sample.sequence() for sample in samples], weights, Readout(temperature), compare)


class Draw:
    """Samples of some prompts from one pool. A prompt is known by its position among them."""

    def __init__(
        self, drawer: Drawer, weights: Weights, prompts: Sequence[Prompt], open_ended: bool = False, urgent: int = 0
    ) -> None:
        """The first `urgent` samples of every prompt are drawn before the others."""
        self._urgent = urgent
        self._drawer, self.weights, self.prompts, self._open_ended = drawer, weights, prompts, open_ended
        self.samples: list[list[Sample]] = [[] for _ in prompts]
        self._batch: Batch | None = None
        self._positions: list[int] = []  # by request
        # By request, its first sample. A pool's first requests go to different engines, so each engine is checked.
        self._checked: dict[int, Sample | None] = {}
        self.repeats = [prompts[:position].count(prompt) for position, prompt in enumerate(prompts)]
        drawer.draws.append(self)

    def ask(self, counts: Mapping[int, int]) -> None:
        """So many more samples, by position. Only an open-ended draw may ask twice."""
        drawer, settings = self._drawer, self._drawer.plan.settings
        wanted = [position for position, count in counts.items() if count]
        requests = [drawer.request(self.weights, self.prompts[at], self.repeats[at], counts[at]) for at in wanted]
        requests = [replace(request, urgent=self._urgent) for request in requests]
        self._positions += wanted
        if settings.algo.advantage.is_correction_level != "off":
            requests = [replace(request, logprobs=True) for request in requests]
        if self._batch:
            self._batch.add(requests)
        elif requests:
            self._batch = self._start(requests)

    def _start(self, requests: list[Request]) -> Batch:
        drawer, settings = self._drawer, self._drawer.plan.settings
        if not any(draw._batch for draw in drawer.draws if draw.weights == self.weights):
            engines = len(drawer.processes.pool_of(self.weights).engines)
            self._checked = dict.fromkeys(range(min(max(GAP_PROMPTS, engines), len(requests))))
        requests = [replace(one, logprobs=True) if at in self._checked else one for at, one in enumerate(requests)]
        rollout = settings.rollout
        # The importance correction divides the trainer's probabilities by these, so both must be of one distribution.
        tempered = settings.algo.advantage.is_correction_level != "off"
        sampling = replace(Sampling.of(rollout, drawer.plan.end_tokens), tempered_logprobs=tempered)
        return drawer.processes.start_sampling(
            self.weights, requests, sampling, staggered=drawer.overlaps, open_ended=self._open_ended
        )

    def finish(self) -> None:
        """Waits for every sample asked for. They can still be read with `next_finished`."""
        if self._batch:
            self._batch.result(self._drawer.plan.settings.run.timeout)

    def next_finished(self, each: Each | None = None) -> list[int] | None:
        """Waits for the next prompts that have all their samples, or gives None when no more will come.

        `each` gets single samples as they finish. Without overlap, everything asked for finishes together.
        """
        positions: list[int] = []
        while self._batch and not (positions and self._drawer.overlaps):
            if (wave := self._batch.next_wave(self._drawer.plan.settings.run.timeout)) is None:
                break
            if each:
                each(wave.samples)
            for number, samples in wave.requests.items():
                position = self._positions[number]
                positions.append(position)
                self.samples[position] = self.samples[position] + samples
                self._drawer.note_lengths(self.prompts[position], samples)
                if number in self._checked:
                    self._checked[number] = samples[0]
        # Scoring puts colocated engines to sleep, so there it waits until no more can be asked of them.
        may_score = self._drawer.overlaps or not (self._open_ended and positions)
        if self._batch and self._checked and all(self._checked.values()) and may_score:
            checked = [not_none(sample) for sample in self._checked.values()]
            self._drawer.check_gap(self.weights, checked, self._batch.sampling, self._batch.version)
            self._checked = {}
        return sorted(positions) or None
