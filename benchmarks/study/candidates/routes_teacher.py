"""The harmonic election between the policy and a slow teacher, with the votes of both counted by route."""

from benchmarks.study.candidates.labelling import reward_labels
from benchmarks.study.candidates.slow_teacher import ALPHA
from benchmarks.study.candidates.votes import harmonic, route_scores, winner
from openrlhf_dcrl.methods import Group, Method, Step


class RoutesTeacher(Method):
    shadow = "teacher"

    def step(self, step: Step) -> list[Group]:
        drawn = step.sample(self.group_size)
        step.average_into_shadow(ALPHA)
        taught = step.sample_shadow(self.group_size)
        votes, labels = step.answers(drawn, taught), []
        for own, other, vote in zip(drawn, taught, votes, strict=True):
            policy = route_scores(vote.anchor_answers, [sample.tokens for sample in own])
            teacher = route_scores(vote.explorer_answers, [sample.tokens for sample in other])
            labels.append(winner(harmonic(policy, teacher)))
        return reward_labels(step, drawn, votes, labels)
