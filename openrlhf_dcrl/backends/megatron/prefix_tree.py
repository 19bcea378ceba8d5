"""Packing a micro-batch so that a prefix that several samples share, such as their prompt, is computed once.

In a causal model a position's hidden state depends on its prefix alone. Every layer but attention works token by
token, so it sees one token for each distinct prefix. Attention gets whole sequences again, through `Paths`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openrlhf_dcrl.backends.megatron.packing import Packed
from openrlhf_dcrl.backends.messages import TokenSequence

# Attention keeps a second copy of its output. With more tokens left than this, sharing would cost memory.
MOST_TOKENS_LEFT = 0.9


@dataclass(frozen=True)
class Paths:
    nodes: np.ndarray  # sequences end to end, as indices into the packed tokens
    offsets: np.ndarray  # where each starts
    first_visits: np.ndarray  # for each packed token, its first place in `nodes`


@dataclass(frozen=True)
class PrefixTree:
    packed: Packed  # one row, with each distinct prediction once
    paths: Paths
    predictions: np.ndarray  # for each of `packed.slots`, the prediction that fills it


def _common_length(first: np.ndarray, second: np.ndarray) -> int:
    length = min(len(first), len(second))
    differing = np.flatnonzero(first[:length] != second[:length])
    return int(differing[0]) if len(differing) else length


def prefix_tree(sequences: Sequence[TokenSequence], width: int, multiple: int = 1) -> PrefixTree | None:
    """None where too little is shared. The row is padded to a multiple of `multiple`."""
    grown, predicted = [], []
    previous = path = np.zeros(0, dtype=np.int64)
    count = 0
    # In sorted order, no earlier sequence shares more with one than the sequence just before it.
    for row, sequence in sorted(enumerate(sequences), key=lambda pair: pair[1].tokens[:-1].tobytes()):
        inputs, start = sequence.tokens[:-1], sequence.prompt_length
        shared = _common_length(previous, inputs)
        positions = np.arange(shared, len(inputs))
        previous, path = inputs, np.concatenate([path[:shared], count - shared + positions])
        count += len(positions)
        if len(positions):
            grown.append((inputs[shared:], positions, path))
        predicted.append((path[start - 1 :], sequence.tokens[start:], row * width + np.arange(len(path) - start + 1)))
    if count > MOST_TOKENS_LEFT * sum(len(sequence.tokens) - 1 for sequence in sequences):
        return None

    tokens, positions, nodes = (np.concatenate(part) for part in zip(*grown, strict=True))
    predictors, targets, slots = (np.concatenate(part) for part in zip(*predicted, strict=True))
    _, distinct, predictions = np.unique(predictors << 32 | targets, return_index=True, return_inverse=True)
    first_visits = np.unique(nodes, return_index=True)[1]
    tokens, positions, first_visits = (np.pad(one, (0, -count % multiple)) for one in (tokens, positions, first_visits))
    packed = Packed(tokens, positions, np.array([0, len(tokens)]), predictors[distinct], targets[distinct], slots)
    return PrefixTree(
        packed, Paths(nodes, np.cumsum([0, *(len(path) for *_, path in grown)]), first_visits), predictions
    )
