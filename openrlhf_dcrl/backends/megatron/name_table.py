"""Which Hugging Face tensors make up each Megatron weight. One table drives loading, syncing and saving."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from openrlhf_dcrl.config.model_shape import ModelShape

ROWS, COLUMNS = 0, 1
EMBEDDING = "embedding.word_embeddings.weight"
HEAD = "output_layer.weight"


@dataclass(frozen=True)
class Entry:
    """A Megatron weight: its `parts` stacked by rows, each part split evenly over the tensor-parallel ranks."""

    megatron: str  # within its layer, if it has one
    hf: tuple[str, ...]  # one name a part, or one name for all the parts stacked
    parts: tuple[tuple[int, ...], ...]  # shapes, as (outputs, inputs)
    split: int | None = None
    groups: int | None = None  # parts are interleaved in this many groups: q, k and v by key-value head
    transposed: bool = False  # GPT-2 stores (inputs, outputs)
    is_vocab: bool = False
    layer: int | None = None
    expert: int | None = None

    def hf_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = self.parts
        if len(self.hf) < len(shapes):
            shapes = ((sum(part[0] for part in shapes), *shapes[0][1:]),)
        return {name: shape[::-1] if self.transposed else shape for name, shape in zip(self.hf, shapes, strict=True)}


def _module(
    megatron: str, hf: list[str], parts: list[tuple[int, ...]], *, bias: bool = False, **options: Any
) -> Iterator[Entry]:
    weight = Entry(f"{megatron}.weight", tuple(f"{name}.weight" for name in hf), tuple(parts), **options)
    yield weight
    if bias:
        yield replace(
            weight,
            megatron=f"{megatron}.bias",
            hf=tuple(f"{name}.bias" for name in hf),
            parts=tuple(part[:1] for part in parts),
            split=ROWS if weight.split == ROWS else None,
            transposed=False,
        )


def _gpt2_layer(shape: ModelShape) -> Iterator[Entry]:
    hidden, ffn = shape.hidden, shape.ffn
    conv: dict[str, Any] = {"bias": True, "transposed": True}
    qkv: list[tuple[int, ...]] = [(hidden, hidden)] * 3
    yield from _module("input_layernorm", ["ln_1"], [(hidden,)], bias=True)
    yield from _module("self_attention.linear_qkv", ["attn.c_attn"], qkv, split=ROWS, groups=shape.heads, **conv)
    yield from _module("self_attention.linear_proj", ["attn.c_proj"], [(hidden, hidden)], split=COLUMNS, **conv)
    yield from _module("pre_mlp_layernorm", ["ln_2"], [(hidden,)], bias=True)
    yield from _module("mlp.linear_fc1", ["mlp.c_fc"], [(ffn, hidden)], split=ROWS, **conv)
    yield from _module("mlp.linear_fc2", ["mlp.c_proj"], [(hidden, ffn)], split=COLUMNS, **conv)


def _gated_mlp(shape: ModelShape, megatron: str, hf: str, expert: int | None = None) -> Iterator[Entry]:
    up, down = (shape.ffn, shape.hidden), (shape.hidden, shape.ffn)
    gate_and_up = [f"{hf}.gate_proj", f"{hf}.up_proj"]
    yield from _module(f"{megatron}.linear_fc1", gate_and_up, [up, up], split=ROWS, expert=expert)
    yield from _module(f"{megatron}.linear_fc2", [f"{hf}.down_proj"], [down], split=COLUMNS, expert=expert)


def _rotary_layer(shape: ModelShape) -> Iterator[Entry]:
    hidden, queries, keys = shape.hidden, shape.heads * shape.head_dim, shape.kv_heads * shape.head_dim
    yield from _module("input_layernorm", ["input_layernorm"], [(hidden,)])
    yield from _module(
        "self_attention.linear_qkv",
        [f"self_attn.{letter}_proj" for letter in "qkv"],
        [(queries, hidden), (keys, hidden), (keys, hidden)],
        bias=shape.qkv_bias,
        split=ROWS,
        groups=shape.kv_heads,
    )
    for letter in "qk" if shape.qk_norm else "":
        yield from _module(f"self_attention.{letter}_layernorm", [f"self_attn.{letter}_norm"], [(shape.head_dim,)])
    yield from _module("self_attention.linear_proj", ["self_attn.o_proj"], [(hidden, queries)], split=COLUMNS)
    yield from _module("pre_mlp_layernorm", ["post_attention_layernorm"], [(hidden,)])
    if not shape.experts:
        yield from _gated_mlp(shape, "mlp", "mlp")
        return
    yield from _module("mlp.router", ["mlp.gate"], [(shape.experts, hidden)])
    for expert in range(shape.experts):
        yield from _gated_mlp(shape, "mlp.experts.local_experts.{expert}", f"mlp.experts.{expert}", expert)


def name_table(shape: ModelShape) -> list[Entry]:
    """The whole model, whatever part of it a rank holds. A tied head has no entry of its own."""
    embedding, layers, final_norm = (
        ("transformer.wte", "transformer.h", "transformer.ln_f")
        if shape.is_gpt2
        else ("model.embed_tokens", "model.layers", "model.norm")
    )
    vocab = ((shape.vocab, shape.hidden),)
    table = [Entry(EMBEDDING, (f"{embedding}.weight",), vocab, ROWS, is_vocab=True)]
    if shape.is_gpt2:
        table += _module("embedding.position_embeddings", ["transformer.wpe"], [(shape.context, shape.hidden)])
    for layer in range(shape.layers):
        for entry in _gpt2_layer(shape) if shape.is_gpt2 else _rotary_layer(shape):
            table.append(replace(entry, layer=layer, hf=tuple(f"{layers}.{layer}.{name}" for name in entry.hf)))
    table += _module("decoder.final_layernorm", [final_norm], [(shape.hidden,)], bias=shape.is_gpt2)
    if not shape.tied:
        table.append(Entry(HEAD, ("lm_head.weight",), vocab, ROWS, is_vocab=True))
    return table


def hf_shapes(shape: ModelShape) -> dict[str, tuple[int, ...]]:
    return {name: size for entry in name_table(shape) for name, size in entry.hf_shapes().items()}
