"""The gate that lets explorer samples into the update once the policy agrees with itself."""

from collections.abc import Sequence
from fractions import Fraction

from openrlhf_dcrl.consensus.election import Election


def consensus_rate(elections: Sequence[Election]) -> Fraction:
    return sum((election.consensus for election in elections), Fraction()) / len(elections)


def gate_is_open(rates: Sequence[Fraction], window: int, threshold: float) -> bool:
    """`rates` ends with this step's. Exact arithmetic keeps a mean of exactly the threshold closed."""
    return len(rates) >= window and sum(rates[-window:]) / window > Fraction(str(threshold))


def trained_counts(group_size: int, gate_open: bool, train_on_all: bool) -> tuple[int, int]:
    """How many anchor and how many explorer samples of a prompt are trained on, counted from the first."""
    if not gate_open:
        return group_size, 0
    if train_on_all:
        return group_size, group_size
    return group_size - group_size // 2, group_size // 2
