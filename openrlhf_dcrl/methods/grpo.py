"""GRPO with gold answers: the supervised upper bound."""

from openrlhf_dcrl.methods.base import Group, Method, Step


class Grpo(Method):
    supervised = True

    def step(self, step: Step) -> list[Group]:
        groups = step.sample(self.group_size)
        return [Group(samples, rewards) for samples, rewards in zip(groups, step.gold_rewards(groups), strict=True)]
