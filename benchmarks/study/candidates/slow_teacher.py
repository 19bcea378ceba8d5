"""The harmonic election with a slow teacher, not an explorer, as the second voter."""

from openrlhf_dcrl.methods import Group, Method, Step

ALPHA = 0.02


class SlowTeacher(Method):
    shadow = "teacher"

    def step(self, step: Step) -> list[Group]:
        drawn = step.sample(self.group_size)
        step.average_into_shadow(ALPHA)
        elections = step.elect(drawn, step.sample_shadow(self.group_size), rule="harmonic")
        return [Group(samples, election.anchor_rewards) for samples, election in zip(drawn, elections, strict=True)]
