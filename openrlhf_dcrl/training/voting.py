"""A step's elections: from its samples to ballots for the reward workers, and from their results to labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from typing import TYPE_CHECKING

from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.consensus.election import Election, Rule, reward_gold, reward_label, tally
from openrlhf_dcrl.data import Prompt
from openrlhf_dcrl.data.questions import gold_alternatives
from openrlhf_dcrl.methods.base import Samples
from openrlhf_dcrl.reward.schema import Ballot
from openrlhf_dcrl.reward.worker import Hook
from openrlhf_dcrl.rollout.samples import Sample

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.reward_workers import RewardWorkers

PendingElections = Callable[[], list[Election]]  # waits for them


@dataclass(frozen=True)
class Vote:
    """One prompt's election, with the samples that voted in it."""

    anchor: Sequence[Sample]
    explorer: Sequence[Sample]
    election: Election


def _copy(election: Election, explorer_samples: int) -> Election:
    return replace(
        election,
        anchor_rewards=election.anchor_rewards[:],
        anchor_answers=election.anchor_answers[:],
        explorer_rewards=election.explorer_rewards[:explorer_samples],
        explorer_answers=election.explorer_answers[:explorer_samples],
    )


class Voting:
    """A step's calls to the reward workers. They can be started early, and waited for later."""

    def __init__(self, workers: RewardWorkers, settings: Settings, gold: Mapping[int, str]) -> None:
        """`gold` is by a prompt's index."""
        self._workers, self._abstain_truncated = workers, settings.answer.abstain_truncated
        self._gold, self._use_gold = gold, settings.reward.use_gold
        self.votes: list[Vote] = []
        self._counted: dict[object, tuple[PendingElections, int]] = {}  # by samples: their call, and their place in it

    def _texts(self, samples: Sequence[Sample]) -> list[str]:
        return ["" if sample.truncated and self._abstain_truncated else sample.text for sample in samples]

    def _start(
        self,
        anchor: Samples,
        explorer: Samples | None,
        rule: Rule,
        reserve_reward: float,
        hook: Hook | None,
        skipped: bool = False,
    ) -> PendingElections:
        """`skipped` says that the explorer has as many votes as the anchor, of which those not drawn are blank."""
        ballots, sizes = [], []
        for first, second in zip(anchor, explorer or [[]] * len(anchor), strict=True):
            undrawn = max(len(first) - len(second), 0) if skipped else 0
            sizes.append(len(second))
            ballots.append(
                Ballot(
                    anchor=self._texts(first),
                    explorer=self._texts(second) + [""] * undrawn,
                    rule=rule,
                    reserve_reward=float(reserve_reward),
                    extract=first[0].prompt.extract,
                    prompt=first[0].prompt.text,
                )
            )
        elections = cache(self._workers.start_election(ballots, hook, [group[0].prompt.index for group in anchor]))
        # Each caller gets its own lists, since a method may change them.
        return lambda: list(map(_copy, elections(), sizes, strict=True))

    def start_counting(self, anchor: Samples, explorer: Samples | None = None) -> PendingElections:
        """The same samples are counted only once."""
        pairs = list(zip(map(tuple, anchor), map(tuple, explorer or [()] * len(anchor)), strict=True))
        if new := [pair for pair in dict.fromkeys(pairs) if pair not in self._counted]:
            firsts, seconds = zip(*new, strict=True)
            pending = cache(self._start(firsts, seconds if any(seconds) else None, "anchor_majority", 0.0, None))
            self._counted |= {pair: (pending, place) for place, pair in enumerate(new)}
        places = [(*self._counted[pair], len(pair[1])) for pair in pairs]
        return lambda: [_copy(pending()[place], size) for pending, place, size in places]

    def has_gold(self, prompt: Prompt) -> bool:
        return self._use_gold and prompt.index in self._gold

    def elect(
        self, anchor: Samples, explorer: Samples | None, rule: Rule, reserve: float, hook: Hook | None, skipped: bool
    ) -> list[Election]:
        return self._record(anchor, explorer, self._start(anchor, explorer, rule, reserve, hook, skipped)())

    def appoint(self, labels: Sequence[str | None], anchor: Samples, explorer: Samples | None) -> list[Election]:
        elections = [
            reward_label(label, votes.anchor_answers, votes.explorer_answers, prompt=samples[0].prompt.text)
            for label, samples, votes in zip(labels, anchor, self.start_counting(anchor, explorer)(), strict=True)
        ]
        return self._record(anchor, explorer, elections)

    def _record(self, anchor: Samples, explorer: Samples | None, elections: list[Election]) -> list[Election]:
        """Every label passes through here. This is the only way from a gold answer to a voting method's rewards."""
        labelled = {
            at: (sorted(tally(one.anchor_answers + one.explorer_answers)), self._gold[prompt.index], prompt)
            for at, one in enumerate(elections)
            if self.has_gold(prompt := anchor[at][0].prompt)
        }
        graded = self._workers.grade(list(labelled.values())) if labelled else []
        for (at, (answers, gold, prompt)), grades in zip(labelled.items(), graded, strict=True):
            right = list(compress(answers, grades))
            elections[at] = reward_gold(elections[at], gold_alternatives(gold)[0], right, prompt.text)
        self.votes += map(Vote, anchor, explorer or [[]] * len(anchor), elections, strict=True)
        return elections

    def gold_rewards(self, samples: Samples) -> list[list[float]]:
        counted, prompts = self.start_counting(samples)(), [group[0].prompt for group in samples]
        items = [
            (votes.anchor_answers, self._gold[prompt.index], prompt)
            for votes, prompt in zip(counted, prompts, strict=True)
        ]
        return [[float(right) for right in group] for group in self._workers.grade(items)]

    def finish_counting(self) -> None:
        """A count that nobody asked for may still hold an error, or a comparison that timed out."""
        for pending, _ in self._counted.values():
            pending()
