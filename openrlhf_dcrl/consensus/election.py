"""The election between two sets of answers, and the rewards that follow from it.

An answer is the canonical text of its class, or None for a response without one. Invariants:
the order of answers changes nothing; scores are compared exactly; None casts no vote and earns 0;
without an anchor answer the anchor-led rules give no label.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

Rule = Literal["harmonic", "anchor_majority", "pooled_majority", "explorer_majority"]
Answers = Sequence[str | None]


@dataclass(frozen=True)
class Election:
    label: str | None
    anchor_majority: str | None
    anchor_rewards: list[float]
    explorer_rewards: list[float]
    anchor_answers: list[str | None]
    explorer_answers: list[str | None]

    @property
    def consensus(self) -> Fraction:
        """The share of anchor responses that vote for the anchor majority."""
        return Fraction(max(tally(self.anchor_answers).values(), default=0), max(len(self.anchor_answers), 1))


def tally(answers: Answers) -> Counter[str]:
    return Counter(answer for answer in answers if answer is not None)


def majority(votes: Mapping[str, float]) -> str | None:
    return min(votes, key=lambda answer: (-votes[answer], answer), default=None)


def _best(candidates: set[str], score: Callable[[str], Fraction | int], anchor: Counter[str]) -> str | None:
    return min(candidates, key=lambda answer: (-score(answer), -anchor[answer], answer), default=None)


def choose_label(anchor: Answers, explorer: Answers, rule: Rule) -> str | None:
    anchor_votes, explorer_votes = tally(anchor), tally(explorer)
    if rule == "explorer_majority":
        return majority(explorer_votes)
    if rule == "anchor_majority" or not anchor_votes:
        return majority(anchor_votes)
    if rule == "pooled_majority":
        pooled = anchor_votes + explorer_votes
        return _best(set(pooled), pooled.__getitem__, anchor_votes)

    def score(answer: str) -> Fraction:
        """2·p·q / (p + q) of the two shares, as one fraction."""
        first, second = anchor_votes[answer], explorer_votes[answer]
        return Fraction(2 * first * second, first * max(len(explorer), 1) + second * len(anchor))

    # With no answer in both sets every score is 0, and the tie goes to the anchor majority.
    return _best(set(anchor_votes), score, anchor_votes)


def is_decided(anchor: Answers, explorer: Answers, undrawn: int, rule: Rule) -> bool:
    """Whether the label stands whatever `undrawn` more explorer responses say.

    No score falls when its answer gains a vote, so the worst case gives them all to one rival.
    """
    if rule == "harmonic" and len(tally(anchor)) <= 1:
        return True
    label = choose_label(anchor, [*explorer, *[None] * undrawn], rule)
    newcomer = ""  # sorts first, so it wins every tie that an answer not yet seen could
    # A harmonic score is 0 without an anchor vote.
    rivals = {*tally(anchor)} if rule == "harmonic" else {*tally(anchor), *tally(explorer), newcomer}
    return all(choose_label(anchor, [*explorer, *[rival] * undrawn], rule) == label for rival in rivals - {label})


def elect(anchor: Answers, explorer: Answers, rule: Rule = "harmonic", reserve_reward: float = 0.5) -> Election:
    return reward_label(choose_label(anchor, explorer, rule), anchor, explorer, reserve_reward)


def reward_label(label: str | None, anchor: Answers, explorer: Answers, reserve_reward: float = 0.0) -> Election:
    anchor_majority = majority(tally(anchor))

    def reward(answer: str | None) -> float:
        if answer is None or label is None:
            return 0.0
        return 1.0 if answer == label else reserve_reward if answer == anchor_majority else 0.0

    return Election(
        label=label,
        anchor_majority=anchor_majority,
        anchor_rewards=[reward(answer) for answer in anchor],
        explorer_rewards=[reward(answer) for answer in explorer],
        anchor_answers=list(anchor),
        explorer_answers=list(explorer),
    )
