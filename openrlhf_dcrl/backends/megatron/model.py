"""Building megatron-core's GPTModel for a Hugging Face model's shape."""

import dataclasses
import functools
from typing import Any

import torch
import torch.nn.functional as F
from megatron.core import parallel_state
from megatron.core.models.gpt import GPTModel
from megatron.core.models.gpt.gpt_layer_specs import get_gpt_layer_local_spec
from megatron.core.transformer.transformer_block import TransformerBlockSubmodules
from megatron.core.transformer.transformer_config import TransformerConfig

from openrlhf_dcrl.backends.megatron.attention import Boundaries, attention_class
from openrlhf_dcrl.backends.megatron.balance import BalancedRouter, hand_load_to_router
from openrlhf_dcrl.backends.megatron.experts import GroupedExperts, forget_routing
from openrlhf_dcrl.backends.megatron.layers import Norm
from openrlhf_dcrl.config.layout import padded_vocab, stage_layers
from openrlhf_dcrl.config.model_shape import ModelShape
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.devices import profile_of


class HiddenStateGPT(GPTModel):
    """Megatron's GPT up to its hidden states, (tokens, 1, hidden). The rank applies the head, to responses only."""

    def _preprocess(self, *, position_ids: torch.Tensor, packed_seq_params: Any, **others: Any) -> tuple[Any, ...]:
        embedded, angles, *rest = super()._preprocess(
            position_ids=position_ids, packed_seq_params=packed_seq_params, **others
        )
        if angles is not None and isinstance(packed_seq_params, Boundaries):
            # Megatron's own rotation reads the offsets back from the device in every layer, and knows no trees.
            packed_seq_params.rotate_by(angles[position_ids[0], 0], self.config.params_dtype)
            angles = None
        return (embedded, angles, *rest)

    def _postprocess(self, hidden_states: torch.Tensor, **unused: Any) -> torch.Tensor:
        return hidden_states


def _leave_unset(weight: torch.Tensor) -> None:
    """Weights are loaded next. Turning initialisation off instead would leave them unmarked as
    tensor-parallel, and the gradient norm silently wrong."""


def _pipeline_layout(layers: int, stages: int) -> list[list[str]] | None:
    if layers % stages == 0:
        return None
    layout = [["decoder"] * count for count in stage_layers(layers, stages)]
    layout[0].insert(0, "embedding")
    layout[-1].append("loss")
    return layout


def _expert_options(shape: ModelShape) -> dict[str, Any]:
    if not shape.experts:
        return {}
    return {
        "num_moe_experts": shape.experts,
        "moe_ffn_hidden_size": shape.ffn,
        "moe_router_topk": shape.experts_per_token,
        "moe_router_pre_softmax": not shape.normalize_top_experts,
        "moe_router_load_balancing_type": "none",
        "moe_router_dtype": "fp32",
    }


def transformer_config(shape: ModelShape, settings: Resolved, dtype: torch.dtype) -> TransformerConfig:
    megatron = settings.megatron
    recompute = {"recompute_granularity": "full", "recompute_method": "uniform", "recompute_num_layers": 1}
    return TransformerConfig(
        num_layers=shape.layers,
        hidden_size=shape.hidden,
        ffn_hidden_size=shape.ffn,
        num_attention_heads=shape.heads,
        num_query_groups=shape.kv_heads,
        kv_channels=shape.head_dim,
        normalization="LayerNorm" if shape.is_gpt2 else "RMSNorm",
        layernorm_epsilon=shape.norm_eps,
        qk_layernorm=shape.qk_norm,
        add_bias_linear=shape.is_gpt2,
        add_qkv_bias=shape.qkv_bias,
        gated_linear_unit=not shape.is_gpt2,
        activation_func=functools.partial(F.gelu, approximate="tanh") if shape.is_gpt2 else F.silu,
        # The trainer must score the same function that the engines sample from.
        hidden_dropout=0.0,
        attention_dropout=0.0,
        init_method=_leave_unset,
        output_layer_init_method=_leave_unset,
        embedding_init_method=_leave_unset,
        params_dtype=dtype,
        pipeline_dtype=dtype,
        bf16=dtype == torch.bfloat16,
        tensor_model_parallel_size=megatron.tensor_parallel_size,
        pipeline_model_parallel_size=megatron.pipeline_parallel_size,
        pipeline_model_parallel_layout=_pipeline_layout(shape.layers, megatron.pipeline_parallel_size),
        context_parallel_size=megatron.context_parallel_size,
        expert_model_parallel_size=megatron.expert_parallel_size,
        sequence_parallel=bool(megatron.sequence_parallel),
        variable_seq_lengths=True,
        # variable_seq_lengths demands it, even of dense models.
        moe_token_dispatcher_type="alltoall",
        apply_rope_fusion=profile_of(settings).attention == "transformer_engine" and not shape.is_gpt2,
        **_expert_options(shape),
        **(recompute if settings.actor.gradient_checkpointing_enable else {}),
    )


def build_model(shape: ModelShape, settings: Resolved, dtype: torch.dtype) -> HiddenStateGPT:
    config = transformer_config(shape, settings, dtype)
    layer = get_gpt_layer_local_spec(num_experts=shape.experts or None, qk_layernorm=shape.qk_norm)
    layer.submodules.input_layernorm = layer.submodules.pre_mlp_layernorm = Norm
    attention = layer.submodules.self_attention.submodules
    profile = profile_of(settings)
    attention.core_attention = attention_class(profile.attention)
    if shape.experts:
        mixture = layer.submodules.mlp.keywords["submodules"]
        mixture.router = BalancedRouter
        if profile.grouped_experts:
            mixture.experts = functools.partial(GroupedExperts, **mixture.experts.keywords)
    if shape.qk_norm:
        attention.q_layernorm = attention.k_layernorm = Norm
    stage = parallel_state.get_pipeline_model_parallel_rank()
    layers = stage_layers(shape.layers, config.pipeline_model_parallel_size)[stage]
    model = HiddenStateGPT(
        config,
        TransformerBlockSubmodules(layer_specs=[layer] * layers, layer_norm=Norm),
        vocab_size=padded_vocab(shape.vocab, config.tensor_model_parallel_size),
        max_sequence_length=shape.context,
        pre_process=parallel_state.is_pipeline_first_stage(),
        post_process=parallel_state.is_pipeline_last_stage(),
        share_embeddings_and_output_weights=shape.tied,
        position_embedding_type="learned_absolute" if shape.rope_base is None else "rope",
        rotary_base=shape.rope_base,
    )
    for built in model.decoder.layers if shape.experts else ():
        built.mlp.register_forward_hook(forget_routing)
        built.register_forward_pre_hook(hand_load_to_router, with_kwargs=True)
    if shape.llama3_rope:
        # GPTModel's own switch passes on only the first of the four constants.
        rotary = model.rotary_pos_emb
        rotary.inv_freq = rotary._apply_scaling(rotary.inv_freq, **dataclasses.asdict(shape.llama3_rope))
    # Learned positions and the router are created on the host, in fp32.
    return model.to(device=torch.cuda.current_device(), dtype=dtype)
