"""Splitting a batch into micro-batches for the data-parallel ranks.

Invariants: every sample appears exactly once; every rank gets the same number of micro-batches, at
least one, because they meet in collectives (an empty one is a filler); none exceeds the limits.
"""

from collections.abc import Sequence


def _fill(lengths: Sequence[int], indices: Sequence[int], max_samples: float, max_tokens: float) -> list[list[int]]:
    batches: list[list[int]] = []
    room = 0.0
    for index in indices:
        if not batches or len(batches[-1]) >= max_samples or lengths[index] > room:
            batches.append([])
            room = max_tokens
        batches[-1].append(index)
        room -= lengths[index]
    return batches


def schedule(
    lengths: Sequence[int],
    ranks: int,
    max_samples: float = float("inf"),
    max_tokens: float = float("inf"),
    keys: Sequence[bytes] | None = None,
) -> list[list[list[int]]]:
    """Sample indices by rank and micro-batch. Dealing them longest first evens out the ranks' work.

    Each rank's share stays in that order, or is sorted by `keys`.
    """
    longest_first = sorted(range(len(lengths)), key=lambda index: -lengths[index])
    shares = [longest_first[rank::ranks] for rank in range(ranks)]
    if keys:
        shares = [sorted(share, key=keys.__getitem__) for share in shares]
    plans = [_fill(lengths, share, max_samples, max_tokens) for share in shares]
    rounds = max(1, *map(len, plans))
    return [plan + [[] for _ in range(rounds - len(plan))] for plan in plans]
