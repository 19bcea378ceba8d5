"""Rewarding a label that a method has chosen by its own count."""

from collections.abc import Sequence

from openrlhf_dcrl.methods import Election, Group, Step
from openrlhf_dcrl.methods.base import Samples


def reward_labels(step: Step, drawn: Samples, votes: Sequence[Election], labels: Sequence[str | None]) -> list[Group]:
    """Each label's supporters stand in for a second pool, so that the run's metrics see that label."""
    supporters = [
        [sample for sample, answer in zip(samples, vote.anchor_answers, strict=True) if answer == label]
        for samples, vote, label in zip(drawn, votes, labels, strict=True)
    ]
    elections = step.elect(drawn, supporters, rule="explorer_majority")
    return [Group(samples, election.anchor_rewards) for samples, election in zip(drawn, elections, strict=True)]
