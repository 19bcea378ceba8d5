"""GRPO with gold answers: the supervised upper bound."""

from openrlhf_dcrl.methods.base import Group, Method, Step


class Grpo(Method):
    """arXiv 2402.03300. The gold answer earns 1, and any other 0."""

    supervised = True
    elects = False
    streams = True

    def step(self, step: Step) -> list[Group]:
        return step.start_training(
            Group(samples, rewards)
            for groups in step.stream(self.group_size)
            for samples, rewards in zip(groups, step.gold_rewards(groups), strict=True)
        )
