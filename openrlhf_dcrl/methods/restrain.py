"""RESTRAIN: every answer is a label, weighted by its votes, and a prompt without agreement is penalised."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

from openrlhf_dcrl.config.method_options import option
from openrlhf_dcrl.config.sections.base import Count, NonNegative, Positive, Share
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.consensus.election import Answers, tally
from openrlhf_dcrl.methods.base import Group, Method, Samples, Step
from openrlhf_dcrl.seeds import derive_seed


def _normalised(rewards: Sequence[float]) -> list[float]:
    mean, deviation = fmean(rewards), stdev(rewards)
    return [(reward - mean) / deviation if deviation else 0.0 for reward in rewards]


def _key(text: str) -> str:
    """By a prompt's text, which outlasts a change in the data's order."""
    return f"{derive_seed(text):x}"


class Restrain(Method):
    """arXiv 2510.02172. With g a Gaussian bump, an answer with a share f of the votes is a label of weight g(f) / Σg.

    A response's advantage is the weighted sum of its GRPO advantages under each label, or −δ if no answer has κ votes.
    It is multiplied by g of the starting model's majority share, which is measured when the prompt is first met.
    """

    shadow = "teacher"  # never moved, so it stays the starting model
    uses_reward_hook = False
    streams = True

    @dataclass
    class Options:
        """The bump that weights labels and prompts, and the penalty."""

        centre: Share = option(1.0, "The share of the votes that gets the highest weight")
        sigma: Positive = option(0.5, "Width of the Gaussian that turns a share of the votes into a weight")
        kappa: Count = option(3, "A prompt whose top answer has fewer votes than this is penalised")
        delta: NonNegative = option(1.0, "Every response to a penalised prompt has an advantage of minus this")

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if self.options.kappa > self.group_size:
            raise ValueError(f"--restrain.kappa must be at most --rollout.n_samples_per_prompt ({self.group_size}).")
        reward = settings.reward
        if settings.algo.advantage.estimator != "group_norm" or reward.penalises_length or reward.clip_range:
            raise ValueError(
                "--method restrain computes its own advantages. Remove --algo.advantage.estimator, "
                "--reward.clip_range and the length penalties."
            )

    def step(self, step: Step) -> list[Group]:
        return step.start_training(group for drawn in self._stream(step) for group in self._groups(step, drawn))

    def _stream(self, step: Step) -> Iterator[Samples]:
        shares = self.state.setdefault("starting_shares", {})
        if all(_key(prompt.text) in shares or step.has_gold(prompt) for prompt in step.prompts):
            yield from step.stream(self.group_size)
            return
        for drawn, frozen in step.stream_both(self.group_size):
            for samples, votes in zip(frozen, step.answers(frozen), strict=True):
                shares.setdefault(_key(samples[0].prompt.text), float(votes.consensus))
            yield drawn

    def _groups(self, step: Step, drawn: Samples) -> Iterator[Group]:
        for samples, election in zip(drawn, step.elect(drawn), strict=True):
            rewards = election.anchor_rewards
            if election.from_gold:
                yield Group(samples, rewards)
            else:
                weight = math.exp(self._log_bump(self.state["starting_shares"][_key(samples[0].prompt.text)]))
                yield Group(samples, rewards, weight=weight, advantages=self._advantages(election.anchor_answers))

    def _log_bump(self, share: float) -> float:
        return -(((share - self.options.centre) / self.options.sigma) ** 2) / 2

    def _advantages(self, answers: Answers) -> list[float]:
        votes = tally(answers)
        if max(votes.values(), default=0) < self.options.kappa:
            return [-self.options.delta] * len(answers)
        logs = {label: self._log_bump(count / len(answers)) for label, count in votes.items()}
        # Relative to the highest, so that a narrow bump cannot round every weight to 0.
        weights = [math.exp(log - max(logs.values())) for log in logs.values()]
        by_label = [_normalised([float(answer == label) for answer in answers]) for label in logs]
        return [fmean(own, weights) for own in zip(*by_label, strict=True)]
