"""The two modules that megatron-core lacks without Transformer Engine: it has no norm that takes
sequence parallelism, and no attention that takes packed sequences."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from megatron.core.packed_seq_params import PackedSeqParams
from megatron.core.transformer.transformer_config import TransformerConfig


class Norm(torch.nn.Module):
    def __init__(self, config: TransformerConfig, hidden_size: int, eps: float) -> None:
        super().__init__()
        self.eps = eps
        ones = torch.ones(hidden_size, dtype=config.params_dtype, device=torch.cuda.current_device())
        self.weight = torch.nn.Parameter(ones)
        self.bias = torch.nn.Parameter(torch.zeros_like(ones)) if config.normalization == "LayerNorm" else None
        for parameter in self.parameters():
            # Tells finalize_model_grads to sum this gradient over the ranks that split the sequence.
            vars(parameter)["sequence_parallel"] = config.sequence_parallel

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        if self.bias is None:
            return F.rms_norm(hidden, self.weight.shape, self.weight, self.eps)
        return F.layer_norm(hidden, self.weight.shape, self.weight, self.bias, self.eps)


@dataclass(kw_only=True)
class TreeParams(PackedSeqParams):
    """To Megatron a prefix tree is one sequence. These are its `Paths`, for attention."""

    nodes: torch.Tensor
    path_offsets: torch.Tensor
    first_visits: torch.Tensor


class PackedAttention(torch.nn.Module):
    """Causal attention within each packed sequence; tensors are (tokens, heads, head size)."""

    def __init__(self, **megatron_options: Any) -> None:
        super().__init__()

    def forward(
        self,
        query: torch.Tensor,
        key: torch.Tensor,
        value: torch.Tensor,
        attention_mask: None,
        *,
        packed_seq_params: PackedSeqParams,
        **unused: Any,
    ) -> torch.Tensor:
        params = packed_seq_params
        if not isinstance(params, TreeParams):
            return self.attend(query, key, value, params.cu_seqlens_q, params.max_seqlen_q)
        # Through fp32, so that the gradients of a token's copies are added in it.
        key, value = (one.float().index_select(0, params.nodes).to(one.dtype) for one in (key, value))
        output = self.attend(query.index_select(0, params.nodes), key, value, params.path_offsets, params.max_seqlen_q)
        return output.index_select(0, params.first_visits)

    def attend(
        self, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, offsets: torch.Tensor, longest: int
    ) -> torch.Tensor:
        # Rows are filled out on the right, with whatever follows: causal attention never looks there.
        columns = torch.arange(longest, device=query.device)
        positions = (offsets[:-1, None] + columns).clamp(max=len(query) - 1)
        real = (columns < offsets.diff()[:, None]).flatten().nonzero()[:, 0]

        def as_rows(packed: torch.Tensor) -> torch.Tensor:
            rows = packed.index_select(0, positions.flatten()).unflatten(0, positions.shape).transpose(1, 2)
            repeats = query.shape[1] // packed.shape[1]
            return rows.repeat_interleave(repeats, dim=1) if repeats > 1 else rows

        output = F.scaled_dot_product_attention(as_rows(query), as_rows(key), as_rows(value), is_causal=True)
        return output.transpose(1, 2).flatten(0, 1).index_select(0, real)


class FlashPackedAttention(PackedAttention):
    def attend(
        self, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, offsets: torch.Tensor, longest: int
    ) -> torch.Tensor:
        from flash_attn import flash_attn_varlen_func

        return flash_attn_varlen_func(query, key, value, offsets, offsets, longest, longest, causal=True)
