"""EMPO: a response earns the share of its group that agrees with it, which lowers the entropy of the answers."""

from openrlhf_dcrl.consensus.election import Election
from openrlhf_dcrl.methods.base import Group, Method, Step


def _rewards(election: Election) -> list[float]:
    if election.from_gold:
        return election.anchor_rewards
    answers = election.anchor_answers
    return [0.0 if answer is None else answers.count(answer) / len(answers) for answer in answers]


class Empo(Method):
    """arXiv 2504.05812. An answer that n of the G responses give earns n / G. No answer earns 0."""

    uses_reward_hook = False
    streams = True

    def step(self, step: Step) -> list[Group]:
        return step.start_training(
            Group(samples, _rewards(election))
            for drawn in step.stream(self.group_size)
            for samples, election in zip(drawn, step.elect(drawn), strict=True)
        )
