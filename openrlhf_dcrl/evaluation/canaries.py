"""Canaries: seeing a collapse without labels.

Before training, the starting model answers some prompts. Those on which one answer has at least half of the votes
become canaries, and that answer is frozen. Agreement is the share of later samples that still give it. A model that
learns keeps the answers that it was sure of, and one that collapses loses them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Any

from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.config.settings import not_none
from openrlhf_dcrl.consensus.election import Election
from openrlhf_dcrl.data import Prompt
from openrlhf_dcrl.evaluation.runner import read_answers
from openrlhf_dcrl.rollout.samples import Request, Sample, Sampler, Sampling
from openrlhf_dcrl.seeds import derive_seed

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.reward_workers import RewardWorkers

USUAL_CANDIDATES, FEWEST_CANDIDATES = 96, 8
# A short run tries one candidate for this many prompts that it trains on.
TRAINED_PROMPTS_A_CANDIDATE = 6
# With fewer, the noise cannot be estimated.
FEWEST_CANARIES = 4
SAMPLES_A_CHECK = 8
# Of the run's anchor samples. A run too short to pay for the fewest checks from that share gets them anyway.
BUDGET, FEWEST_CHECKS = 0.03, 5
STANDARD_ERRORS = 2


def candidate_count(settings: Resolved, total_steps: int) -> int:
    affordable = total_steps * settings.rollout.batch_size // TRAINED_PROMPTS_A_CANDIDATE
    return settings.canary.prompts or min(max(affordable, FEWEST_CANDIDATES), USUAL_CANDIDATES)


def samples_a_check(settings: Resolved) -> int:
    return min(SAMPLES_A_CHECK, settings.rollout.n_samples_per_prompt)


def steps_between_checks(settings: Resolved, total_steps: int, candidates: int, canaries: int) -> int:
    """The last step is always checked, and counts among the checks."""
    group, check = settings.rollout.n_samples_per_prompt, canaries * samples_a_check(settings)
    left = BUDGET * total_steps * settings.rollout.batch_size * group - candidates * group - check
    return settings.canary.steps or math.ceil(total_steps / max(int(left / check), FEWEST_CHECKS))


def _remedy(elections: Sequence[Election], samples: Sequence[Sample]) -> str:
    if fmean(answer is None for election in elections for answer in election.anchor_answers) <= 0.5:
        return "Give easier questions as --canary.dataset."
    if fmean(sample.truncated for sample in samples) > 0.5:
        return "Most of its responses were cut off before they gave an answer: raise --rollout.max_new_tokens."
    return "Most of its responses have no answer in the format that --answer.extract reads."


@dataclass(frozen=True)
class Check:
    """The canaries' agreement at one step, beside the `reference` that it is held to."""

    agreement: float
    reference: float
    noise: float  # how far the two may differ by chance
    tokens: int = 0

    @classmethod
    def of(cls, shares: Sequence[float], reference: Sequence[float], tokens: int = 0) -> Check:
        """Both hold one share a canary. The noise is taken from how unevenly the canaries have changed."""
        changes = [now - before for now, before in zip(shares, reference, strict=True)]
        return cls(fmean(shares), fmean(reference), STANDARD_ERRORS * stdev(changes) / math.sqrt(len(changes)), tokens)

    @property
    def has_fallen(self) -> bool:
        return self.agreement < self.reference - self.noise

    def floor(self, allowed_fall: float) -> float:
        """Below this, the guard fires."""
        return self.reference - self.noise - allowed_fall


class Canaries:
    """A run's canaries. `state` goes into its checkpoints."""

    def __init__(
        self,
        candidates: Sequence[Prompt],
        settings: Resolved,
        end_tokens: tuple[int, ...],
        sample: Sampler,
        rewards: RewardWorkers,
    ) -> None:
        self._candidates, self._settings, self._sample, self._rewards = candidates, settings, sample, rewards
        rollout = settings.rollout
        self._sampling = Sampling.of(rollout, end_tokens)
        self._digest = derive_seed(str(rollout.temperature), *(prompt.text for prompt in candidates))
        # `kept` holds positions among the candidates; `answers` and `reference` have one entry for each of them.
        self.state: dict[str, Any] = {"digest": None, "kept": [], "answers": [], "reference": []}
        self.remedy = ""  # for a choice that found too few

    def __len__(self) -> int:
        return len(self.state["kept"])

    def adopt(self, state: dict[str, Any] | None) -> bool:
        """Takes over a checkpoint's canaries, if it has any and they came from these candidates."""
        if state and state["digest"] == self._digest:
            self.state = state
        return self.state is state

    def _vote(self, positions: Sequence[int], count: int, purpose: str) -> tuple[list[Election], list[Sample]]:
        seed = self._settings.train.seed
        requests = [Request(self._candidates[at], count, derive_seed(seed, "canary", purpose, at)) for at in positions]
        groups = self._sample(requests, self._sampling)
        elections = read_answers(groups, self._rewards, self._settings.answer.abstain_truncated)
        return elections, [one for group in groups for one in group]

    def _shares(self, kept: Sequence[int], answers: Sequence[str]) -> tuple[list[float], int]:
        # Every check uses the same seeds, so a model that has not changed gets the same agreement.
        elections, samples = self._vote(kept, samples_a_check(self._settings), "check")
        found, prompts = [one.anchor_answers for one in elections], [self._candidates[at] for at in kept]
        same = self._rewards.grade(list(zip(found, answers, prompts, strict=True)))
        return [fmean(flags) for flags in same], sum(len(one.tokens) for one in samples)

    def choose(self) -> None:
        """The sampler must serve the starting model."""
        positions = range(len(self._candidates))
        elections, samples = self._vote(positions, self._settings.rollout.n_samples_per_prompt, "choose")
        self.remedy = _remedy(elections, samples)
        kept = [at for at in positions if elections[at].consensus >= Fraction(1, 2)]
        kept = kept if len(kept) >= FEWEST_CANARIES else []
        answers = [not_none(elections[at].anchor_majority) for at in kept]
        # New samples: those that chose the canaries agree with their own majority more than others would.
        reference = self._shares(kept, answers)[0] if kept else []
        self.state = {"digest": self._digest, "kept": kept, "answers": answers, "reference": reference}

    def is_due(self, step: int, total_steps: int) -> bool:
        if not len(self):
            return False
        interval = steps_between_checks(self._settings, total_steps, len(self._candidates), len(self))
        return step % interval == 0 or step == total_steps

    def check(self) -> Check:
        shares, tokens = self._shares(self.state["kept"], self.state["answers"])
        check = Check.of(shares, self.state["reference"], tokens)
        self.state["deepest_fall"] = max(self.state.get("deepest_fall", 0.0), check.floor(0) - check.agreement)
        return check

    def vouch_for(self, check: Check) -> bool:
        """Whether the model of that check may become the best one.

        None may once the guard's floor has been crossed: the noise grows as a model drifts, so a collapsed model can
        seem to have recovered.
        """
        return not check.has_fallen and self.state["deepest_fall"] <= self._settings.guard.canary
