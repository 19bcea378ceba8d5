"""Counting a model's parameters: in all, and on one rank of each pipeline stage."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from openrlhf_dcrl.backends.megatron.name_table import EMBEDDING, Entry, name_table
from openrlhf_dcrl.config.families import text_config
from openrlhf_dcrl.config.layout import Layout, padded_vocab, stage_layers
from openrlhf_dcrl.config.model_files import context_length
from openrlhf_dcrl.config.model_shape import ModelShape, read_shape
from openrlhf_dcrl.config.sections.training import ALL_LINEAR, Lora
from openrlhf_dcrl.errors import InputError

GUESSED = "guessed"


@dataclass(frozen=True)
class Held:
    """Parameters on one rank. The two kinds have different numbers of replicas."""

    dense: int
    expert: int

    @property
    def total(self) -> int:
        return self.dense + self.expert


def _size(entry: Entry) -> int:
    return sum(map(math.prod, entry.parts))


@functools.cache
def _one_layer_table(shape: ModelShape) -> list[Entry]:
    """Layers are all alike, and a large mixture of experts has tens of thousands of weights."""
    return name_table(replace(shape, layers=1))


@functools.cache
def parameter_count(shape: ModelShape) -> int:
    return sum(_size(entry) * (1 if entry.layer is None else shape.layers) for entry in _one_layer_table(shape))


@functools.cache
def largest_weight(shape: ModelShape) -> int:
    return max(map(_size, _one_layer_table(shape)))


@functools.cache
def largest_module(shape: ModelShape) -> int:
    """The most parameters that vLLM keeps in one module: a vocabulary, a fused projection, or a layer's experts."""
    experts = sum(_size(entry) for entry in _one_layer_table(shape) if entry.expert is not None)
    return max(largest_weight(shape), experts)


def stage_parameters(shape: ModelShape, layout: Layout) -> list[Held]:
    return _stage_parameters(shape, layout.tensor, layout.pipeline, layout.expert)


@functools.cache
def _stage_parameters(shape: ModelShape, tensor: int, pipeline: int, expert_ranks: int) -> list[Held]:
    first = last = dense = expert = 0
    for entry in _one_layer_table(shape):
        size = padded_vocab(shape.vocab, tensor) * shape.hidden if entry.is_vocab else _size(entry)
        size //= 1 if entry.split is None else tensor
        if entry.expert is not None:
            expert += size
        elif entry.layer is not None:
            dense += size
        elif entry.megatron.startswith("embedding."):
            first += size
        else:
            last += size
        # The last stage keeps its own copy of a tied embedding, as its head.
        if entry.megatron == EMBEDDING and shape.tied and pipeline > 1:
            last += size
    return [
        Held(
            layers * dense + first * (stage == 0) + last * (stage == pipeline - 1),
            layers * expert // expert_ranks,
        )
        for stage, layers in enumerate(stage_layers(shape.layers, pipeline))
    ]


def adapter_parameters(shape: ModelShape, lora: Lora, tensor_parallel: int = 1) -> int:
    """Of one layer. Every rank has the whole factor on the hidden state's side, and its part of the other."""
    queries, keys = shape.heads * shape.head_dim, shape.kv_heads * shape.head_dim
    widths = {"q_proj": queries, "k_proj": keys, "v_proj": keys, "o_proj": queries}
    widths |= dict.fromkeys(() if shape.experts else ("gate_proj", "up_proj", "down_proj"), shape.ffn)
    fused = {"qkv_proj": queries + 2 * keys, "gate_up_proj": 2 * shape.ffn}
    names = widths if ALL_LINEAR in (lora.target_modules or [ALL_LINEAR]) else lora.target_modules or ()
    return lora.rank * sum(shape.hidden + (widths | fused).get(name, queries) // tensor_parallel for name in names)


def trained_count(shape: ModelShape, lora: Lora) -> int:
    """What is optimised, synced and checkpointed."""
    return shape.layers * adapter_parameters(shape, lora) if lora.rank else parameter_count(shape)


def shape_for_estimate(config: Mapping[str, Any]) -> ModelShape | None:
    """DeepSpeed trains architectures that the name table lacks. Those are sized as a Llama of the same dimensions."""
    try:
        return read_shape(config)
    except InputError:
        text = text_config(config)
    try:
        hidden, heads = int(text["hidden_size"]), int(text["num_attention_heads"])
        experts = int(text.get("num_local_experts") or text.get("num_experts") or text.get("n_routed_experts") or 0)
        return ModelShape(
            family=GUESSED,
            layers=int(text["num_hidden_layers"]),
            hidden=hidden,
            heads=heads,
            kv_heads=int(text.get("num_key_value_heads") or heads),
            head_dim=int(text.get("head_dim") or hidden // heads),
            ffn=int(text.get("moe_intermediate_size") or text["intermediate_size"]),
            vocab=int(text["vocab_size"]),
            context=context_length(config) or 0,
            tied=bool(text.get("tie_word_embeddings", config.get("tie_word_embeddings", True))),
            norm_eps=0.0,
            experts=experts,
            experts_per_token=int(text.get("num_experts_per_tok") or text.get("top_k_experts") or 2) if experts else 0,
        )
    except KeyError, TypeError, ValueError:
        return None
