"""The trainer's side of a step: it carries out what a method asks for, and records what happened."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from openrlhf_dcrl.backends.messages import Reading, Weights
from openrlhf_dcrl.config.settings import known
from openrlhf_dcrl.consensus.election import Election, Rule, reward_label
from openrlhf_dcrl.data import Prompt
from openrlhf_dcrl.errors import RunError
from openrlhf_dcrl.methods.base import Samples
from openrlhf_dcrl.rollout.samples import Listener, Request, Sample, Sampling
from openrlhf_dcrl.seeds import derive_seed
from openrlhf_dcrl.training.plan import Plan
from openrlhf_dcrl.training.voting import Voting

if TYPE_CHECKING:
    from openrlhf_dcrl.training.stack import Stack

# The engine's and the trainer's log-probabilities are compared on this many prompts and samples of each.
GAP_PROMPTS, GAP_SAMPLES = 4, 2
# Kernels and dtypes account for a few hundredths of a nat a token. This much means other weights.
WRONG_MODEL_GAP = 1.0
MISSED_KL = 2.0  # a factor either way


@dataclass(frozen=True)
class Vote:
    anchor: Sequence[Sample]
    explorer: Sequence[Sample]
    election: Election


def flat(samples: Samples) -> list[Sample]:
    return [sample for group in samples for sample in group]


def _regroup(values: Sequence[float], like: Samples) -> list[list[float]]:
    remaining = iter(values)
    return [[next(remaining) for _ in group] for group in like]


def _without_gold(prompt: Prompt) -> Prompt:
    return replace(prompt, answer=None, rephrased=prompt.rephrased and _without_gold(prompt.rephrased))


class LiveStep:
    """Implements `methods.Step`."""

    def __init__(self, plan: Plan, stack: "Stack", number: int, prompts: Sequence[Prompt]) -> None:
        self._plan, self._stack, self._settings = plan, stack, plan.settings
        self.number, self.total_steps = number, plan.total_steps
        self.prompts: Sequence[Prompt] = [_without_gold(prompt) for prompt in prompts]
        self.gold = {prompt.index: prompt.answer for prompt in prompts if prompt.answer is not None}
        self.metrics: dict[str, float] = {}
        self.drawn: dict[Weights, list[list[Sample]]] = {"policy": [], "shadow": []}
        self.votes: list[Vote] = []
        self.warnings: list[str] = []
        self._counts: Counter[tuple[Weights, Prompt]] = Counter()
        self._voting = Voting(stack.rewards, plan.extract)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        started, synced = time.perf_counter(), self._stack.sync_seconds
        yield
        sync = self._stack.sync_seconds - synced
        for key, seconds in ((f"timing/{phase}", time.perf_counter() - started - sync), ("timing/sync", sync)):
            self.metrics[key] = self.metrics.get(key, 0.0) + seconds

    def _role(self, weights: Weights) -> str:
        if weights == "policy":
            return "anchor"
        if self._plan.method.shadow is None:
            raise RunError("The method used the shadow model without setting its `shadow` attribute.")
        return self._plan.method.shadow

    def _listener(self) -> Listener | None:
        if not self._settings.train.savings or self._plan.hook:
            return None
        return self._stack.rewards.prejudge([prompt.index for prompt in self.prompts], self._plan.extract)

    def _start_drawing(
        self, weights: Weights, prompts: Sequence[Prompt], counts: Sequence[int]
    ) -> Callable[[], list[list[Sample]]]:
        """The function returned waits for the samples."""
        role, rollout = self._role(weights), self._settings.rollout
        corrected = self._settings.algo.advantage.is_correction_level != "off"
        wanted = [index for index, count in enumerate(counts) if count]
        # As the pool deals them out, so that every engine gets a checked request.
        checked = sorted(wanted, key=lambda index: -counts[index])
        engines = len(self._stack.pool_of(weights).engines)
        checked = [] if self.drawn[weights] else checked[: max(GAP_PROMPTS, engines)]
        requests = []
        for index in wanted:
            prompt = prompts[index]
            seed = derive_seed(self._settings.train.seed, self.number, role, prompt.index, prompt.text)
            first = self._counts[weights, prompt]
            self._counts[weights, prompt] += counts[index]
            requests.append(Request(prompt, counts[index], seed + first, logprobs=corrected or index in checked))
        if not requests:
            return lambda: [[] for _ in prompts]
        sampling = Sampling(rollout.temperature, rollout.top_p, known(rollout.max_new_tokens), self._plan.end_tokens)
        with self.timed(f"sample_{role}"):
            pending = self._stack.start_sampling(weights, requests, sampling, self._listener())

        def result() -> list[list[Sample]]:
            with self.timed(f"sample_{role}"):
                groups = dict(zip(wanted, pending(), strict=True))
            self.drawn[weights] += groups.values()
            if checked:
                # Engines report log-probabilities before temperature and top-p, unless they are for the correction.
                reading = Reading(rollout.temperature, rollout.top_p) if corrected else Reading()
                self._check_gap(weights, flat([groups[index][:GAP_SAMPLES] for index in checked]), reading)
            return [groups.get(index, []) for index in range(len(prompts))]

        return result

    def _check_gap(self, weights: Weights, samples: list[Sample], reading: Reading) -> None:
        """Runs beside the reward workers and the engines, and ends before the ranks do anything else."""
        role, reported = self._role(weights), np.concatenate([known(sample.logprobs) for sample in samples])

        def compare(scores: list[np.ndarray]) -> None:
            gap = self.metrics[f"sync/{role}_logprob_gap"] = float(np.abs(np.concatenate(scores) - reported).mean())
            if not gap < WRONG_MODEL_GAP:
                raise RunError(
                    f"The {role} pool does not serve the trainer's model: their log-probabilities differ by {gap:.2f} "
                    "nats a token. Nothing was trained on its samples. Run `dcrl doctor`."
                )

        with self.timed("score"):
            self._stack.actor.score_later([sample.sequence() for sample in samples], weights, reading, compare)
        if not self._settings.train.savings:
            self.finish_checks()

    def finish_checks(self) -> None:
        with self.timed("score"):
            self._stack.actor.settle()

    def sample(self, count: int, prompts: Sequence[Prompt] | None = None) -> list[list[Sample]]:
        prompts = self.prompts if prompts is None else prompts
        return self._start_drawing("policy", prompts, [count] * len(prompts))()

    def sample_shadow(self, counts: int | Sequence[int]) -> list[list[Sample]]:
        counts = [counts] * len(self.prompts) if isinstance(counts, int) else counts
        return self._start_drawing("shadow", self.prompts, counts)()

    def sample_both(self, count: int) -> tuple[list[list[Sample]], list[list[Sample]]]:
        if not (self._settings.train.savings and self._stack.pools_work_together):
            return self.sample(count), self.sample_shadow(count)
        policy = self._start_drawing("policy", self.prompts, [count] * len(self.prompts))
        shadow = self._start_drawing("shadow", self.prompts, [count] * len(self.prompts))
        return policy(), shadow()

    def unlearn(self, samples: Samples, rate: float, target_kl: float | None = None) -> float:
        if self._plan.method.shadow != "explorer":
            raise RunError('A method that unlearns must set shadow = "explorer".')
        seed = derive_seed(self._settings.train.seed, self.number, "rounding")
        if self._settings.train.savings and all(samples):
            self._voting.start_counting(samples)  # the reward workers are idle, and these votes will be asked for
        with self.timed("unlearn"):
            report = self._stack.actor.unlearn([sample.sequence() for sample in flat(samples)], rate, seed, target_kl)
        self.metrics["explorer/changed_weights"] = report.changed_weights / report.weights
        self.metrics |= {"explorer/kl": report.kl, "explorer/unlearn_lr": report.rate}
        if report.applied:
            self.metrics["explorer/unlearn_loss"] = report.loss
        else:
            self.warnings.append("The unlearn step was not finite, so this step's explorer is the anchor.")
        if report.applied and target_kl and not 1 / MISSED_KL <= report.kl / target_kl <= MISSED_KL:
            self.warnings.append(f"No unlearn rate met --dcrl.target_kl {target_kl:g}: the KL is {report.kl:.2g}.")
        return report.rate

    def average_into_shadow(self, alpha: float) -> None:
        if self._plan.method.shadow != "teacher":
            raise RunError('A method that averages into the shadow model must set shadow = "teacher".')
        with self.timed("teacher"):
            self._stack.actor.average_into_shadow(alpha)

    def answers(self, anchor: Samples, explorer: Samples | None = None) -> list[Election]:
        with self.timed("reward"):
            return self._voting.start_counting(anchor, explorer)()

    def elect(
        self,
        anchor: Samples,
        explorer: Samples | None = None,
        *,
        rule: Rule = "anchor_majority",
        reserve_reward: float = 0.0,
    ) -> list[Election]:
        hook = None if self._plan.method.supervised else self._plan.hook
        with self.timed("reward"):
            elections = self._voting.start(anchor, explorer, rule, reserve_reward, hook)()
        self.votes += map(Vote, anchor, explorer or [[]] * len(anchor), elections)
        return elections

    def appoint(self, labels: Sequence[str | None], anchor: Samples, explorer: Samples | None = None) -> list[Election]:
        elections = [
            reward_label(label, votes.anchor_answers, votes.explorer_answers)
            for label, votes in zip(labels, self.answers(anchor, explorer), strict=True)
        ]
        self.votes += map(Vote, anchor, explorer or [[]] * len(anchor), elections)
        return elections

    def entropy(self, samples: Samples) -> list[list[float]]:
        reading = Reading(self._settings.rollout.temperature, entropy=True)
        with self.timed("score"):
            entropies = self._stack.actor.score([sample.sequence() for sample in flat(samples)], "policy", reading)
        return _regroup([float(values.mean()) for values in entropies], samples)

    def gold_rewards(self, samples: Samples) -> list[list[float]]:
        if not self._plan.method.supervised:
            raise RunError("Only a method that sets supervised = True may use gold answers.")
        if self._plan.hook is None:
            answers = [election.anchor_answers for election in self.answers(samples)]
            golds = [self.gold[group[0].prompt.index] for group in samples]
            with self.timed("reward"):
                graded = self._stack.rewards.grade(list(zip(answers, golds, strict=True)))
            return [[float(right) for right in group] for group in graded]
        decode = self._plan.tokenizer.decode
        with self.timed("reward"):
            items = [
                (decode(sample.sequence().tokens.tolist()), sample.prompt.text, self.gold.get(sample.prompt.index, ""))
                for sample in flat(samples)
            ]
            return _regroup(self._stack.rewards.score(items, self._plan.hook), samples)
