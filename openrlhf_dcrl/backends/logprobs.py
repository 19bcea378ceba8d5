"""Log-probabilities and entropy from hidden states, in chunks and across vocabulary shards.

No tokens × vocabulary tensor exists, forward or backward: the backward pass computes each chunk's
logits again.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist

from openrlhf_dcrl.backends.messages import Reading

CHUNK_LOGITS = {"cpu": 2**22, "cuda": 2**26}


@dataclass(frozen=True)
class VocabShard:
    """This rank's rows of the head. Rows past the real vocabulary are padding and get no probability."""

    first: int
    real_rows: int
    group: dist.ProcessGroup | None = None

    def reduce(self, tensor: torch.Tensor, op: Any = dist.ReduceOp.SUM) -> torch.Tensor:
        if self.group is not None and self.group.size() > 1:
            dist.all_reduce(tensor, op, self.group)
        return tensor

    def gather(self, logits: torch.Tensor) -> torch.Tensor:
        if self.group is None:
            return logits
        parts = [torch.empty_like(logits) for _ in range(self.group.size())]
        dist.all_gather(parts, logits, self.group)
        return torch.cat(parts, dim=-1)

    def locate(self, targets: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Each target's column here, and whether it is here at all."""
        columns = targets - self.first
        here = (columns >= 0) & (columns < self.real_rows)
        return (columns * here)[:, None], here


def _chunks(
    hidden: torch.Tensor, head: torch.Tensor, shard: VocabShard, temperature: float
) -> Iterator[tuple[slice, torch.Tensor]]:
    size = max(CHUNK_LOGITS[hidden.device.type] // len(head), 128)
    for start in range(0, len(hidden), size):
        rows = slice(start, start + size)
        logits = (hidden[rows] @ head.T).float().div_(temperature)
        logits[:, shard.real_rows :] = -torch.inf
        yield rows, logits


def _normalise(logits: torch.Tensor, targets: torch.Tensor, shard: VocabShard) -> tuple[torch.Tensor, torch.Tensor]:
    """The targets' log-probabilities, and each row's log-normaliser. Overwrites `logits`."""
    columns, here = shard.locate(targets)
    peak = shard.reduce(logits.amax(dim=-1), dist.ReduceOp.MAX)
    chosen = torch.where(here, logits.gather(1, columns)[:, 0], 0.0)
    chosen, mass = shard.reduce(torch.stack([chosen, logits.sub_(peak[:, None]).exp_().sum(dim=-1)]))
    normaliser = peak + mass.log()
    return chosen - normaliser, normaliser


class _TokenLogprobs(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, hidden: torch.Tensor, head: torch.Tensor, targets: torch.Tensor, shard: VocabShard, temperature: float
    ) -> torch.Tensor:
        logprobs = hidden.new_empty(len(hidden), dtype=torch.float32)
        normalisers = torch.empty_like(logprobs)
        for rows, logits in _chunks(hidden, head, shard, temperature):
            logprobs[rows], normalisers[rows] = _normalise(logits, targets[rows], shard)
        ctx.save_for_backward(hidden, head, targets, normalisers)
        ctx.shard, ctx.temperature = shard, temperature
        return logprobs

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        hidden, head, targets, normalisers = ctx.saved_tensors
        hidden_gradient = torch.empty_like(hidden)
        head_gradient = torch.zeros_like(head, dtype=torch.float32)
        for rows, logits in _chunks(hidden, head, ctx.shard, ctx.temperature):
            columns, here = ctx.shard.locate(targets[rows])
            gradient = logits.sub_(normalisers[rows, None]).exp_().neg_()
            gradient.scatter_add_(1, columns, here[:, None].float())
            gradient = gradient.mul_(upstream[rows, None] / ctx.temperature).to(hidden.dtype)
            hidden_gradient[rows] = gradient @ head
            if hidden.dtype == torch.float32:
                head_gradient.addmm_(gradient.T, hidden[rows])
            else:
                head_gradient += gradient.T @ hidden[rows]
        return hidden_gradient, head_gradient.to(head.dtype), None, None, None


def nucleus_log_mass(logits: torch.Tensor, top_p: float) -> torch.Tensor:
    """The log of the probability that nucleus sampling keeps, by vLLM's rule."""
    ascending = logits.softmax(dim=-1).sort(dim=-1).values
    dropped = ascending.cumsum(dim=-1) <= 1 - top_p
    dropped[:, -1] = False
    return ascending.masked_fill_(dropped, 0).sum(dim=-1).log()


def read_logits(logits: torch.Tensor, targets: torch.Tensor, shard: VocabShard, reading: Reading) -> torch.Tensor:
    """A reading that needs no gradient, from temperature-scaled logits."""
    logprobs, normaliser = _normalise(logits.clone(), targets, shard)
    if reading.function:
        return reading.function(logits - normaliser[:, None], shard)
    if reading.entropy:
        return shard.reduce(torch.special.entr((logits - normaliser[:, None]).exp_()).sum(dim=-1))
    return logprobs - nucleus_log_mass(shard.gather(logits), reading.top_p)


def read_hidden(
    hidden: torch.Tensor, head: torch.Tensor, targets: torch.Tensor, shard: VocabShard, reading: Reading
) -> torch.Tensor:
    """One value a token. The gradient of `hidden` is this shard's part, which the caller sums over shards."""
    if reading.differentiable:
        return _TokenLogprobs.apply(hidden, head, targets, shard, reading.temperature)
    values = hidden.new_empty(len(hidden), dtype=torch.float32)
    for rows, logits in _chunks(hidden, head, shard, reading.temperature):
        values[rows] = read_logits(logits, targets[rows], shard, reading)
    return values
