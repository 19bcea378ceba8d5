"""Ways to count votes and to weigh a result. A score maps each answer to its weighted votes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from math import fsum
from statistics import harmonic_mean

from openrlhf_dcrl.consensus.election import Answers

Scores = Mapping[str, float]
PHRASE_TOKENS = 4


def winner(scores: Scores) -> str | None:
    return min(scores, key=lambda answer: (-scores[answer], answer), default=None)


def margin(scores: Scores) -> float:
    """The winner's lead over the runner-up, as a share of the two: 0 for a tie, 1 without a rival."""
    first, second, *_ = [*sorted(scores.values(), reverse=True), 0, 0]
    return (first - second) / (first + second) if first else 0.0


def carry(earlier: Scores, now: Scores) -> dict[str, float]:
    total = Counter(earlier)
    total.update(now)
    return dict(total)


def harmonic(own: Scores, other: Scores) -> Scores:
    """As in the paper's election, the first voter decides alone if the two share no answer."""
    return {answer: harmonic_mean([own[answer], other[answer]]) for answer in own if answer in other} or own


def _phrases(response: Iterable[int]) -> set[tuple[int, ...]]:
    tokens = list(map(int, response))
    return {tuple(tokens[at : at + PHRASE_TOKENS]) for at in range(max(len(tokens) - PHRASE_TOKENS + 1, 1))}


def route_scores(answers: Answers, responses: Sequence[Iterable[int]]) -> dict[str, float]:
    """n copies of one response count as √n votes, and n unrelated responses as n."""
    voters: dict[str, list[set[tuple[int, ...]]]] = {}
    for answer, tokens in zip(answers, responses, strict=True):
        if answer is not None:
            voters.setdefault(answer, []).append(_phrases(tokens))
    return {
        answer: fsum(fsum(len(one & other) / len(one | other) for other in alike) ** -0.5 for one in alike)
        for answer, alike in voters.items()
    }
