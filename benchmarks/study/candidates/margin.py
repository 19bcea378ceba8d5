"""Majority voting in which a close vote teaches less."""

from benchmarks.study.candidates.votes import margin
from openrlhf_dcrl.consensus.election import tally
from openrlhf_dcrl.methods import Group, Method, Step


class Margin(Method):
    def step(self, step: Step) -> list[Group]:
        drawn = step.sample(self.group_size)
        return [
            Group(samples, election.anchor_rewards, weight=margin(tally(election.anchor_answers)))
            for samples, election in zip(drawn, step.elect(drawn), strict=True)
        ]
