"""Log-probabilities and entropy from hidden states, in chunks and across vocabulary shards.

No tokens × vocabulary tensor exists, forward or backward: the backward pass computes each chunk's
logits again.
"""

from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist

from openrlhf_dcrl.devices import CHUNK_LOGITS
from openrlhf_dcrl.messages import Readout

SMALLEST_SPAN = 128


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
        """(tokens, rows) to (tokens, all shards' rows)."""
        if self.group is None:
            return logits
        parts = [torch.empty_like(logits) for _ in range(self.group.size())]
        dist.all_gather(parts, logits, self.group)
        return torch.cat(parts, dim=-1)

    def chosen(self, logprobs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """(tokens, rows) and (tokens,) to (tokens,): each target's log-probability, whichever shard holds it."""
        columns, here = self.locate(targets, slice(0, self.real_rows))
        return self.reduce(torch.where(here, logprobs.gather(1, columns)[:, 0], 0.0))

    def entropy(self, logprobs: torch.Tensor) -> torch.Tensor:
        """(tokens, rows) to (tokens,). Overwrites its argument."""
        return self.reduce(torch.special.entr(logprobs.exp_()).sum(dim=-1))

    def locate(self, targets: torch.Tensor, block: slice) -> tuple[torch.Tensor, torch.Tensor]:
        """Each target's column in this block of the shard's rows, and whether it is there at all."""
        columns = targets - (self.first + block.start)
        here = (columns >= 0) & (columns < block.stop - block.start)
        return (columns * here)[:, None], here


@dataclass(frozen=True)
class HeadCurve:
    """What becomes of the head's product x: scale·x, or with a cap, cap·tanh(scale·x / cap)."""

    scale: float = 1.0
    cap: float | None = None

    def at(self, temperature: float) -> HeadCurve:
        return HeadCurve(self.scale / temperature, self.cap and self.cap / temperature)

    def apply(self, products: torch.Tensor) -> torch.Tensor:
        """Overwrites its argument."""
        if self.cap is None:
            return products.mul_(self.scale)
        return products.mul_(self.scale / self.cap).tanh_().mul_(self.cap)


UNCHANGED = HeadCurve()


def _spans(count: int, other_side: int, device: torch.device) -> list[slice]:
    size = max(CHUNK_LOGITS[device.type] // max(other_side, 1), SMALLEST_SPAN)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _logits(hidden: torch.Tensor, head: torch.Tensor, curve: HeadCurve) -> torch.Tensor:
    """(tokens, hidden) and (rows, hidden) to (tokens, rows), in fp32."""
    return curve.apply((hidden @ head.T).float())


def _log_normaliser(logits: torch.Tensor, shard: VocabShard) -> torch.Tensor:
    """(tokens, rows) to (tokens,): logsumexp over all shards."""
    peak = shard.reduce(logits.amax(dim=-1), dist.ReduceOp.MAX)
    return peak + shard.reduce((logits - peak[:, None]).exp_().sum(dim=-1)).log()


class _LogprobsAndEntropy(torch.autograd.Function):
    """Each target's log-probability and the entropy, both (tokens,), from (tokens, hidden) and a head (rows, hidden).

    A chunk is every token against a block of the vocabulary, so each row of the head's gradient is written once.
    The entropy is logsumexp(z) − E[z], and its gradient in the logit z is −p·(log p + entropy).
    """

    @staticmethod
    def forward(
        ctx: Any, hidden: torch.Tensor, head: torch.Tensor, targets: torch.Tensor, shard: VocabShard, curve: HeadCurve
    ) -> tuple[torch.Tensor, torch.Tensor]:
        chosen = hidden.new_zeros(len(hidden), dtype=torch.float32)
        # Over this shard's blocks so far: logsumexp(z), and the mean of z under their softmax.
        own_normalisers, own_means = torch.full_like(chosen, -torch.inf), torch.zeros_like(chosen)
        ctx.blocks = _spans(shard.real_rows, len(hidden), hidden.device)
        for block in ctx.blocks:
            logits = _logits(hidden, head[block], curve)
            columns, here = shard.locate(targets, block)
            chosen += torch.where(here, logits.gather(1, columns)[:, 0], 0.0)
            peak = logits.amax(dim=-1)
            weights = (logits - peak[:, None]).exp_()
            mass = weights.sum(dim=-1)
            block_normalisers, block_means = peak + mass.log(), weights.mul_(logits).sum(dim=-1) / mass
            own_normalisers = torch.logaddexp(own_normalisers, block_normalisers)
            own_means.lerp_(block_means, (block_normalisers - own_normalisers).exp())
            del logits, weights
        normalisers = _log_normaliser(own_normalisers[:, None], shard)
        chosen, means = shard.reduce(torch.stack([chosen, own_means * (own_normalisers - normalisers).exp()]))
        entropy = normalisers - means
        ctx.save_for_backward(hidden, head, targets, normalisers, entropy)
        ctx.shard, ctx.curve = shard, curve
        ctx.set_materialize_grads(False)
        return chosen - normalisers, entropy

    @staticmethod
    def backward(ctx: Any, of_logprobs: torch.Tensor, of_entropy: torch.Tensor | None) -> tuple[Any, ...]:
        hidden, head, targets, normalisers, entropy = ctx.saved_tensors
        curve, hidden_gradient, head_gradient = ctx.curve, torch.zeros_like(hidden, dtype=torch.float32), None
        if ctx.needs_input_grad[1]:
            head_gradient = torch.empty_like(head)
            head_gradient[ctx.shard.real_rows :] = 0
        of_logprobs = of_logprobs[:, None] * curve.scale
        for block in ctx.blocks:
            columns, here = ctx.shard.locate(targets, block)
            logits = _logits(hidden, head[block], curve)
            slope = None if curve.cap is None else (logits / curve.cap).square_().neg_().add_(1)
            logprobs = logits.sub_(normalisers[:, None])
            factor = of_logprobs
            if of_entropy is not None:
                factor = (logprobs + entropy[:, None]).mul_(of_entropy[:, None] * curve.scale).add_(factor)
            gradient = logprobs.exp_().mul_(factor).neg_().scatter_add_(1, columns, of_logprobs * here[:, None])
            gradient = (gradient if slope is None else gradient.mul_(slope)).to(hidden.dtype)
            hidden_gradient += gradient @ head[block]
            if head_gradient is not None:
                torch.mm(gradient.T, hidden, out=head_gradient[block])
            del logits, slope, logprobs, factor, gradient
        return hidden_gradient.to(hidden.dtype), head_gradient, None, None, None


def _read_logits(logits: torch.Tensor, targets: torch.Tensor, shard: VocabShard, readout: Readout) -> torch.Tensor:
    """A readout that needs no gradient, from temperature-scaled logits (tokens, rows). Gives (tokens, ...)."""
    logprobs = logits - _log_normaliser(logits, shard)[:, None]
    if readout.function:
        return readout.function(logprobs, targets, shard)
    if readout.quantity == "entropy":
        return shard.entropy(logprobs)
    if readout.quantity == "certainty":
        vocabulary = shard.reduce(logprobs.new_full((), shard.real_rows))
        return shard.reduce(logprobs[:, : shard.real_rows].sum(dim=-1)) / -vocabulary
    return shard.chosen(logprobs, targets)


def _stacked(logprobs: torch.Tensor, entropy: torch.Tensor, readout: Readout, entropy_in_loss: bool) -> torch.Tensor:
    if readout.quantity == "logprob":
        return logprobs
    return torch.stack([logprobs, entropy if entropy_in_loss else entropy.detach()], dim=-1)


def read_whole(logits: torch.Tensor, targets: torch.Tensor, readout: Readout, entropy_in_loss: bool) -> torch.Tensor:
    """As `read_hidden`, from a model's own logits (tokens, vocabulary)."""
    logits = logits / readout.temperature
    if not readout.differentiable:
        return _read_logits(logits, targets, VocabShard(0, logits.shape[-1]), readout)
    logprobs = logits.log_softmax(dim=-1)
    with torch.set_grad_enabled(entropy_in_loss and torch.is_grad_enabled()):
        # A model may rule a token out with a logit of minus infinity.
        entropy = -(logprobs.exp() * logprobs.clamp(min=torch.finfo(logprobs.dtype).min)).sum(dim=-1)
    return _stacked(logprobs.gather(1, targets[:, None])[:, 0], entropy, readout, entropy_in_loss)


def read_hidden(
    hidden: torch.Tensor,
    head: torch.Tensor,
    targets: torch.Tensor,
    shard: VocabShard,
    readout: Readout,
    entropy_in_loss: bool = False,
    curve: HeadCurve = UNCHANGED,
) -> torch.Tensor:
    """From hidden states (tokens, hidden), this shard's head (rows, hidden) and targets (tokens,) to (tokens, ...).

    The gradient of `hidden` is this shard's part, which the caller sums over shards.
    """
    curve = curve.at(readout.temperature)
    if readout.differentiable:
        logprobs, entropy = _LogprobsAndEntropy.apply(hidden, head, targets, shard, curve)
        return _stacked(logprobs, entropy, readout, entropy_in_loss)
    values = []
    for rows in _spans(max(len(hidden), 1), len(head), hidden.device):
        logits = _logits(hidden[rows], head, curve)
        logits[:, shard.real_rows :] = -torch.inf
        values.append(_read_logits(logits, targets[rows], shard, readout))
    return torch.cat(values)
