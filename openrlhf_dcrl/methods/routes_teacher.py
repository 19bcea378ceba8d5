"""The harmonic election between the policy and a slow teacher, with the votes of both counted by route."""

from dataclasses import dataclass

from openrlhf_dcrl.config.method_options import option
from openrlhf_dcrl.config.sections.base import Share
from openrlhf_dcrl.consensus.election import majority
from openrlhf_dcrl.consensus.routes import harmonic, route_scores
from openrlhf_dcrl.methods.base import Group, Method, Samples, Step


class RoutesTeacher(Method):
    """With p and q an answer's route scores from the policy and the teacher, the label maximises p·q / (p + q)."""

    shadow = "teacher"
    uses_reward_hook = False
    streams = True

    @dataclass
    class Options:
        """How slow the teacher is."""

        alpha: Share = option(0.02, "The policy's weight in each of the teacher's updates")

    def step(self, step: Step) -> list[Group]:
        step.average_into_shadow(self.options.alpha)
        return step.start_training(
            group for drawn, taught in step.stream_both(self.group_size) for group in self._reward(step, drawn, taught)
        )

    def _reward(self, step: Step, drawn: Samples, taught: Samples) -> list[Group]:
        labels = []
        for own, other, votes in zip(drawn, taught, step.answers(drawn, taught), strict=True):
            policy = route_scores(votes.anchor_answers, [sample.tokens for sample in own])
            teacher = route_scores(votes.explorer_answers, [sample.tokens for sample in other])
            labels.append(majority(harmonic(policy, teacher), own[0].prompt.text, votes.anchor_answers))
        elections = step.appoint(labels, drawn, taught)
        return [Group(samples, election.anchor_rewards) for samples, election in zip(drawn, elections, strict=True)]
