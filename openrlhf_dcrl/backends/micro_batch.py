"""A micro-batch, with its per-token values as the (samples, longest response) matrices of OpenRLHF's losses."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from openrlhf_dcrl.backends.messages import TokenSequence

_ONE_ZERO = np.zeros(1, dtype=np.float32)
FILLER = TokenSequence(np.zeros(2, dtype=np.int32), 1, 0.0, _ONE_ZERO, _ONE_ZERO, _ONE_ZERO)


class MicroBatch:
    def __init__(self, batch: Sequence[TokenSequence], indices: Sequence[int], device: torch.device) -> None:
        self.indices = indices
        self.device = device
        self.sequences = [batch[index] for index in indices] or [FILLER]
        lengths = torch.tensor([sequence.response_length for sequence in self.sequences], device=device)
        self.width = max(sequence.response_length for sequence in self.sequences)
        self.mask = torch.arange(self.width, device=device) < lengths[:, None]
        # A filler runs the same passes as any other, and counts for nothing.
        self.weight = 1.0 if indices else 0.0

    def column(self, field: str) -> torch.Tensor:
        return torch.tensor([[float(getattr(sequence, field))] for sequence in self.sequences], device=self.device)

    def matrix(self, field: str) -> torch.Tensor | None:
        rows = [getattr(sequence, field) for sequence in self.sequences]
        if rows[0] is None:
            return None
        return pad_sequence([torch.tensor(row) for row in rows], batch_first=True).to(self.device)

    def rows(self, values: torch.Tensor) -> dict[int, np.ndarray]:
        array = values.detach().cpu().numpy()
        return {index: array[row, : self.sequences[row].response_length] for row, index in enumerate(self.indices)}
