"""Ways to weigh a vote and to carry it on."""

from collections import Counter

from openrlhf_dcrl.consensus.routes import Scores


def margin(scores: Scores) -> float:
    """The winner's lead over the runner-up, as a share of the two: 0 for a tie, 1 without a rival."""
    first, second, *_ = [*sorted(scores.values(), reverse=True), 0, 0]
    return (first - second) / (first + second) if first else 0.0


def carry(earlier: Scores, now: Scores) -> dict[str, float]:
    total = Counter(earlier)
    total.update(now)
    return dict(total)
