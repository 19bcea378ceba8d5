"""Turning a step's samples into ballots for the reward workers."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

from openrlhf_dcrl.answers import ExtractMode
from openrlhf_dcrl.consensus.election import Election, Rule
from openrlhf_dcrl.methods.base import Samples
from openrlhf_dcrl.reward.schema import Ballot
from openrlhf_dcrl.reward.worker import Hook

if TYPE_CHECKING:
    from openrlhf_dcrl.reward.workers import RewardWorkers

PendingElections = Callable[[], list[Election]]  # waits for them


def _copy(election: Election, explorer_samples: int) -> Election:
    return replace(
        election,
        anchor_rewards=election.anchor_rewards[:],
        anchor_answers=election.anchor_answers[:],
        explorer_rewards=election.explorer_rewards[:explorer_samples],
        explorer_answers=election.explorer_answers[:explorer_samples],
    )


class Voting:
    def __init__(self, workers: "RewardWorkers", extract: ExtractMode) -> None:
        self._workers, self._extract = workers, extract
        self._counted: dict[object, PendingElections] = {}

    def start(
        self, anchor: Samples, explorer: Samples | None, rule: Rule, reserve_reward: float, hook: Hook | None
    ) -> PendingElections:
        ballots, sizes = [], []
        for first, second in zip(anchor, explorer or [[]] * len(anchor), strict=True):
            # Shares are over the whole group: an explorer sample that was never drawn casts no vote, but counts.
            undrawn = max(len(first) - len(second), 0) if explorer else 0
            sizes.append(len(second))
            ballots.append(
                Ballot(
                    anchor=[sample.text for sample in first],
                    explorer=[sample.text for sample in second] + [""] * undrawn,
                    rule=rule,
                    reserve_reward=float(reserve_reward),
                    extract=self._extract,
                    prompt=first[0].prompt.text,
                )
            )
        elections = cache(self._workers.start_election(ballots, hook))
        # Each caller gets its own lists, since a method may change them.
        return lambda: list(map(_copy, elections(), sizes))

    def start_counting(self, anchor: Samples, explorer: Samples | None = None) -> PendingElections:
        """The same samples are counted only once."""
        explorer = explorer if explorer and any(explorer) else None
        key = tuple(map(tuple, anchor)), tuple(map(tuple, explorer or ()))
        if key not in self._counted:
            self._counted[key] = self.start(anchor, explorer, "anchor_majority", 0.0, None)
        return self._counted[key]
