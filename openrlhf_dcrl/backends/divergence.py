"""The KL of one model from another at each position, from two passes that never hold both models' logits.

The first pass keeps each position's likeliest tokens, and all others count as one. That is a lower bound, close for
a trained model. An estimate from the sampled token alone swings tenfold on rare tokens.
"""

from collections.abc import Callable

import torch

from openrlhf_dcrl.backends.logprobs import VocabShard

LIKELIEST = 32
# fp32 cannot tell a smaller remainder from none.
SMALLEST_REMAINDER = 1e-6


def _kl_terms(log_first: torch.Tensor, log_second: torch.Tensor) -> torch.Tensor:
    """Terms of KL(second ‖ first), in the form where each is at least 0."""
    return log_second.exp() * (log_second - log_first - 1) + log_first.exp()


class Divergence:
    """Both passes must see the same chunks of positions, in the same order."""

    def __init__(self) -> None:
        self._chunks: list[tuple[torch.Tensor, torch.Tensor]] = []

    def remember(self, logprobs: torch.Tensor, shard: VocabShard) -> torch.Tensor:
        values, columns = logprobs.topk(min(LIKELIEST, logprobs.shape[-1]))
        # The same tokens are kept however the vocabulary is split.
        least = shard.gather(values).topk(values.shape[-1]).values[:, -1:]
        self._chunks.append((values.masked_fill(values < least, -torch.inf), columns.int()))
        return values[:, 0]

    def comparison(self) -> Callable[[torch.Tensor, VocabShard], torch.Tensor]:
        """For one pass of the second model: its KL from the remembered one."""
        chunks = iter(self._chunks)

        def compare(logprobs: torch.Tensor, shard: VocabShard) -> torch.Tensor:
            remembered, columns = next(chunks)
            first, second = remembered.double(), logprobs.gather(1, columns.long()).double()
            parts = torch.stack([_kl_terms(first, second), first.exp(), second.exp()])
            sums = shard.reduce(torch.where(first.isfinite(), parts, 0.0).sum(dim=-1))
            remainders = (1 - sums[1:]).clamp(min=SMALLEST_REMAINDER).log()
            return (sums[0] + _kl_terms(*remainders)).float()

        return compare
