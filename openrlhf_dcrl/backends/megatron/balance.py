"""transformers' load-balancing loss for a mixture of experts (Switch Transformer, arXiv 2101.03961), under Megatron.

For one micro-batch it is E · Σₑ fₑ · Pₑ over the E experts, where fₑ is how often expert e is chosen and Pₑ is its
softmax probability, both averaged over all tokens and all layers. Megatron's own loss multiplies within each layer
instead, and would count a prefix tree's shared tokens once.

Only P has a gradient, with slope E · f. No layer knows f during its forward pass, so each is handed the slope in its
backward pass. That also holds when the layer is recomputed, or lies on an earlier pipeline stage than the loss.
"""

from typing import Any

import torch
import torch.distributed as dist
from megatron.core import parallel_state
from megatron.core.transformer.moe.router import TopKRouter

from openrlhf_dcrl.backends.micro_batch import MicroBatch
from openrlhf_dcrl.config.model_shape import ModelShape


class ExpertLoad:
    """One micro-batch's use of the experts: counted in its first forward pass, then closed."""

    def __init__(self, batch: MicroBatch, repeats: torch.Tensor, shape: ModelShape) -> None:
        """`repeats` is (tokens,): how many of the samples' tokens each token at this rank's routers stands for."""
        self.repeats = repeats.float()[:, None]
        routings = shape.layers * sum(len(sequence.tokens) for sequence in batch.sequences)
        self._factor = (batch.balance_weight or 0.0) * shape.experts / routings**2
        self._sums = self.repeats.new_zeros(2, shape.experts)  # of choices, and of probabilities
        self.closed = False

    def count(self, chosen: torch.Tensor, probability_sums: torch.Tensor) -> None:
        """One layer's choices (tokens, experts), and its probabilities summed over the tokens (experts,)."""
        self._sums += torch.stack([(chosen * self.repeats).sum(dim=0), probability_sums.detach()])

    def close(self) -> None:
        """A collective of the ranks that hold the micro-batch's other tokens and the model's other layers."""
        for group in (
            parallel_state.get_tensor_and_context_parallel_group(),
            parallel_state.get_pipeline_model_parallel_group(),
        ):
            if group.size() > 1:
                dist.all_reduce(self._sums, group=group)
        self.closed = True

    def weighted_loss(self) -> torch.Tensor:
        """A scalar without a gradient."""
        return self._factor * self._sums.prod(dim=0).sum()

    def slope(self) -> torch.Tensor:
        """(experts,): the gradient of `weighted_loss` in any layer's summed probabilities."""
        # Megatron averages gradients over these ranks, where the shares must add up.
        replicas = parallel_state.get_data_parallel_world_size(with_context_parallel=True)
        return self._sums[0] * (self._factor * replicas)


class _WithSlope(torch.autograd.Function):
    """Passes the router's weights (tokens, experts) on, and gives `probability_sums` (experts,) their gradient."""

    @staticmethod
    def forward(ctx: Any, weights: torch.Tensor, probability_sums: torch.Tensor, load: ExpertLoad) -> torch.Tensor:
        ctx.load = load
        return weights

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:
        return upstream, ctx.load.slope(), None


class BalancedRouter(TopKRouter):
    """Megatron's router, which also takes part in the load-balancing loss of a micro-batch that has one."""

    load: ExpertLoad | None = None

    def routing(self, logits: torch.Tensor, **options: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """From logits (tokens, 1, experts) to the chosen experts' weights and a mask of them, (tokens, experts)."""
        weights, chosen = super().routing(logits, **options)
        if (load := self.load) is None:
            return weights, chosen
        probability_sums = (logits.squeeze(1).softmax(dim=-1) * load.repeats).sum(dim=0)
        if not load.closed:
            load.count(chosen, probability_sums)
        return _WithSlope.apply(weights, probability_sums, load), chosen


def hand_load_to_router(layer: Any, args: Any, kwargs: dict[str, Any]) -> None:
    """A layer's forward pre-hook. The load travels with `packed_seq_params`, which a recomputed layer gets again."""
    layer.mlp.router.load = getattr(kwargs["packed_seq_params"], "expert_load", None)
