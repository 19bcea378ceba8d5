"""RENT: a response is rewarded for the policy's confidence in it."""

from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.methods.base import Group, Method, Step, Workload

NO_ANSWER_REWARD = -7.0


def _reward(answer: str | None, entropy: float) -> float:
    return NO_ANSWER_REWARD if answer is None else -entropy


class Rent(Method):
    """arXiv 2505.22660. The reward is minus the mean entropy of the response's tokens, or −7 without an answer."""

    elects = False
    uses_reward_hook = False

    @classmethod
    def workload(cls, settings: Settings) -> Workload:
        return Workload(settings.rollout.n_samples_per_prompt, scores_samples=True, streamed=True)

    def step(self, step: Step) -> list[Group]:
        return step.start_training(
            Group(samples, list(map(_reward, votes.anchor_answers, entropies, strict=True)))
            for groups in step.stream(self.group_size)
            for samples, votes, entropies in zip(groups, step.answers(groups), step.entropy(groups), strict=True)
        )
