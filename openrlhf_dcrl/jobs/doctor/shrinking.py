"""A small random model of any family, from a large one's config. Keys are known by their names, not by the family.

Counts and widths shrink. All else stays: the size of a head, RoPE, the kinds of layer, tying, routing and the wrapper.
"""

import copy
import itertools
import math
import re
import string
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig

from openrlhf_dcrl.backends.file_names import FileNames, model_class
from openrlhf_dcrl.demo.task import TOKENS, make_tokenizer

# Not a round number, so that the trainer and the engines pad it. Placeholders for images take the last ids.
VOCABULARY = 250
# Each ends in 1 or 2, so that a random model's samples have answers, and disagree about them.
_PAIRS = itertools.islice(itertools.product(string.ascii_lowercase, repeat=2), 200)
WORDS = [f" {first}{second} {1 + number % 2} " for number, (first, second) in enumerate(_PAIRS)]
# Several, so that responses are of uneven lengths.
END_TOKENS = [0, *range(len(TOKENS), len(TOKENS) + 9)]
# Shorter than a sample, so that the mask matters.
WINDOW = 32
HIDDEN, WIDTH_A_RANK, EXPERTS = 256, 192, 8

LAYERS = "num_hidden_layers|n_layers?|num_layers|depth"
QUERY_HEADS = "num_attention_heads|n_heads?|num_heads"
HIDDEN_SIZE = "hidden_size|n_embd|d_model"
SHARING_LAYERS = ".*_shared_layers"


@dataclass(frozen=True)
class Split:
    """What a layout needs of a model's sizes."""

    tensor: int = 1  # a multiple of every tensor-parallel size
    stages: int = 1
    experts: int = 1
    windows: bool = True  # whether the backend computes a sliding window that is shorter than a sample


def _counts(config: Mapping[str, Any], pattern: str) -> dict[str, int]:
    return {key: one for key, one in config.items() if type(one) is int and one > 0 and re.fullmatch(pattern, key)}


def _count(config: Mapping[str, Any], pattern: str) -> int:
    return max(_counts(config, pattern).values(), default=0)


def _at_most(config: Mapping[str, Any], pattern: str, most: int) -> dict[str, int]:
    return {key: min(one, most) for key, one in _counts(config, pattern).items()}


def _fewer_layers(config: Mapping[str, Any], stages: int) -> dict[str, Any]:
    """The first layers, as far as the last new kind. A rule such as "every fourth" then still holds."""
    layers = _count(config, LAYERS)
    lists = {key: one for key, one in config.items() if isinstance(one, list) and key != "architectures"}
    by_layer = {key: one for key, one in lists.items() if len(one) == layers and re.search("layer|block", key)}
    kinds = [str(kind) for kind in zip(*by_layer.values(), strict=True)]
    period = max(
        1 + max(map(kinds.index, kinds), default=0),
        1 + _count(config, "first_k_dense.*|num_dense_layers"),
        _count(config, ".*(sparse|layer|attention|window)_(step|interval|freq|period|pattern)"),
    )
    # A layer that shares keys and values needs an earlier one of its kind.
    sharing = _at_most(config, SHARING_LAYERS, period)
    kept = min(layers, period * math.ceil(max(2, stages) / period) + period * bool(sharing))
    numbered = {key: one for key, one in lists.items() if re.search("_(layers|idxs?|indexes|indices)$", key)}
    return (
        _at_most(config, LAYERS, kept)
        | sharing
        | {key: [layer for layer in one if layer < kept] for key, one in numbered.items()}
        | {key: one[:kept] for key, one in by_layer.items()}
    )


def _fewer_heads(config: Mapping[str, Any], tensor: int) -> dict[str, int]:
    """Heads that were grouped stay grouped, and an engine that repeats key-value heads still has to."""
    fewer = {}
    for key, heads in _counts(config, f".*_heads|{QUERY_HEADS}").items():
        # More than one, or their order could not be wrong.
        step = math.gcd(heads, tensor)
        fewer[key] = next((count for count in range(max(step, 2), heads, step) if heads % count == 0), heads)
    for many, few in ((QUERY_HEADS, ".*(key_value|kv)_heads"), (".*num_value_heads", ".*num_key_heads")):
        groups = _counts(config, few)
        for key, heads in _counts(config, many).items():
            if groups and heads > min(groups.values()):
                fewer[key] = min(heads, math.lcm(math.gcd(heads, tensor), *(2 * fewer[one] for one in groups)))
    return fewer


def _smaller(config: Mapping[str, Any], split: Split) -> dict[str, Any]:
    """Of one stack of layers: the text model, or a tower beside it."""
    small = {**config, **_fewer_layers(config, split.stages), **_fewer_heads(config, split.tensor)}
    if heads := _count(small, QUERY_HEADS):
        step = math.lcm(HIDDEN // 2, heads)
        head = _count(config, HIDDEN_SIZE) / _count(config, QUERY_HEADS)
        # Where the heads fill the hidden size, a library may work out a head's size from that.
        filled = (config.get("head_dim") or head) == head
        small |= _at_most(config, HIDDEN_SIZE, round(head * heads) if filled else step * math.ceil(HIDDEN / step))
    small |= _at_most(config, ".*intermediate_size.*|n_inner|ffn_(dim|hidden_size)", WIDTH_A_RANK * split.tensor)
    small |= _at_most(config, "q_lora_rank|position_embedding_size", HIDDEN)
    small |= _at_most(config, "(num|n)_(local_|routed_)?experts", math.lcm(EXPERTS, split.experts, split.tensor))
    small |= _at_most(config, ".*experts_per_tok(en)?|top_k_experts|n_group", 2) | _at_most(config, "topk_group", 1)
    if exceptions := config.get("per_layer_config"):
        small["per_layer_config"] = {
            layer: {key: _smaller({**config, **own, "per_layer_config": None}, split)[key] for key in own}
            for layer, own in exceptions.items()
            if int(layer) < _count(small, LAYERS)
        }
    return small | (_at_most(config, "sliding_window", WINDOW) if split.windows else {})


def _for_our_tokenizer(config: Mapping[str, Any]) -> dict[str, Any]:
    ours = {"eos_token_id": END_TOKENS, "pad_token_id": 0, "bos_token_id": None}
    special = sorted(_counts(config, ".*_token_(id|index)").keys() - ours.keys())
    ids = {key: VOCABULARY - 1 - number for number, key in enumerate(special)}
    sizes = dict.fromkeys(_counts(config, "vocab_size.*"), VOCABULARY)
    return {**config, **ids, **sizes, **{key: one for key, one in ours.items() if key in config}}


def shrink(config: Mapping[str, Any], split: Split) -> Any:
    """From a config.json to transformers' config. What the file leaves to the family's defaults shrinks too."""
    whole = AutoConfig.for_model(**copy.deepcopy(config)).to_dict()
    whole.pop("auto_map", None)
    if not (text := whole.get("text_config")):
        return AutoConfig.for_model(**_for_our_tokenizer(_smaller(whole, split)))
    small = _for_our_tokenizer(_smaller(text, split))
    for key, tower in whole.items():
        if key.endswith("_config") and isinstance(tower, dict) and _count(tower, LAYERS):
            joined = _at_most(tower, "out_hidden_size", _count(small, HIDDEN_SIZE))
            whole[key] = _smaller(tower, Split(split.tensor, windows=False)) | joined
    return AutoConfig.for_model(**_for_our_tokenizer(whole) | {"text_config": small})


def _add_unused_tensors(config: Any, path: Path) -> None:
    """Published files hold keys and values even for layers that share another's, and vLLM asks for them."""
    if not (sharing := _counts(config.get_text_config().to_dict(), SHARING_LAYERS)):
        return
    unshared = AutoConfig.from_pretrained(path.parent)
    unshared.get_text_config().update(dict.fromkeys(sharing, 0))
    names, tensors = FileNames(unshared), load_file(path)
    shapes = names.shapes(name for name, _ in names.model.named_parameters())
    unused = {name: torch.randn(shape).bfloat16().float() for name, shape in shapes.items() if name not in tensors}
    save_file(tensors | unused, path, {"format": "pt"})


def _steady(model: Any) -> None:
    """Takes out what would let rounding alone move a random model's output further than a trained one's."""
    for name, experts in model.named_parameters():
        # Rounding often changes which expert a random router picks, so they are made alike.
        if "experts" in name and experts.dim() == 3:
            experts.copy_(experts[0].roll(1, 0) + 0.3 * experts)
    for module in model.modules():
        # Some families leave it to the queries' norm to scale attention's scores.
        if hasattr(getattr(module, "q_norm", None), "weight") and getattr(module, "scaling", None) == 1:
            module.q_norm.weight.div_(math.sqrt(len(module.q_norm.weight)))


@torch.no_grad()
def write_model(config: Any, folder: Path) -> int:
    """Norms, biases and buffers are random too, so that none is right by default. Returns the text model's size."""
    torch.manual_seed(0)
    model = model_class(config).from_config(config, dtype=torch.float32, attn_implementation="eager")
    spread = 0.35 / math.sqrt(config.get_text_config().hidden_size)
    for tensor in filter(torch.is_floating_point, model.state_dict().values()):
        tensor.add_(torch.randn_like(tensor), alpha=spread if tensor.dim() > 1 else 0.15)
    _steady(model)
    # Values that bf16 holds, so that a reference in fp32 has the very weights of a trainer in bf16.
    for tensor in filter(torch.is_floating_point, model.state_dict().values()):
        tensor.copy_(tensor.bfloat16())
    model.save_pretrained(folder)
    _add_unused_tensors(config, folder / "model.safetensors")
    make_tokenizer([*TOKENS, *WORDS]).save_pretrained(folder)
    return sum(one.numel() for one in model.get_decoder().parameters())
