"""RENT: a response is rewarded for the policy's confidence in it."""

from openrlhf_dcrl.methods.base import Group, Method, Step

NO_ANSWER_REWARD = -7.0


class Rent(Method):
    uses_reward_hook = False

    def step(self, step: Step) -> list[Group]:
        groups = step.sample(self.group_size)
        rewarded = []
        for samples, votes, entropies in zip(groups, step.answers(groups), step.entropy(groups), strict=True):
            pairs = zip(votes.anchor_answers, entropies, strict=True)
            rewarded.append(Group(samples, [NO_ANSWER_REWARD if answer is None else -nats for answer, nats in pairs]))
        return rewarded
