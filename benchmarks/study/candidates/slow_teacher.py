"""The harmonic election with a slow teacher, not an explorer, as the second voter."""

from openrlhf_dcrl.methods import Group, Method, Step


class SlowTeacher(Method):
    shadow = "teacher"

    def step(self, step: Step) -> list[Group]:
        step.average_into_shadow(self.settings.routes_teacher.alpha)
        drawn, taught = step.sample_both(self.group_size)
        elections = step.elect(drawn, taught, rule="harmonic")
        return [Group(samples, election.anchor_rewards) for samples, election in zip(drawn, elections, strict=True)]
