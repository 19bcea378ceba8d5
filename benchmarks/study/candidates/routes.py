"""Majority voting in which responses that reason alike share their votes."""

from benchmarks.study.candidates.labelling import reward_labels
from benchmarks.study.candidates.votes import route_scores, winner
from openrlhf_dcrl.methods import Group, Method, Step


class Routes(Method):
    def step(self, step: Step) -> list[Group]:
        drawn = step.sample(self.group_size)
        votes = step.answers(drawn)
        labels = [
            winner(route_scores(vote.anchor_answers, [sample.tokens for sample in samples]))
            for samples, vote in zip(drawn, votes, strict=True)
        ]
        return reward_labels(step, drawn, votes, labels)
