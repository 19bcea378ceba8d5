"""A complete method: majority voting that abstains where the vote is close.

dcrl demo --method examples/methods/margin_vote.py
"""

from collections import Counter

from openrlhf_dcrl.methods import Group, Method, Step

SMALLEST_LEAD = 2


class MarginVote(Method):
    def step(self, step: Step) -> list[Group]:
        drawn = step.sample(self.group_size)
        groups, abstained = [], 0
        for samples, election in zip(drawn, step.elect(drawn), strict=True):
            votes = Counter(answer for answer in election.anchor_answers if answer is not None)
            first, second, *_ = [*sorted(votes.values(), reverse=True), 0, 0]
            close = first - second < SMALLEST_LEAD
            abstained += close
            # Equal rewards give no advantage, so a close vote teaches nothing.
            groups.append(Group(samples, [0.0] * len(samples) if close else election.anchor_rewards))
        step.metrics["margin/abstained"] = abstained / len(groups)
        return groups
