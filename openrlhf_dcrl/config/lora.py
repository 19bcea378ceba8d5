"""Which matrices LoRA adapts, what it cannot do, and the rates that suit it. Imports no torch."""

from collections.abc import Mapping, Sequence
from typing import Any

from openrlhf_dcrl.config.families import has_experts, text_config
from openrlhf_dcrl.config.method_options import built_in_options
from openrlhf_dcrl.config.sections.training import ALL_LINEAR, Lora
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.errors import InputError

Matrices = dict[str, tuple[int, int]]  # by a module's name in transformers: (outputs, inputs)
# Those whose layers `_layer` describes, and for which vLLM serves adapters.
LORA_FAMILIES = (
    *("qwen3", "qwen3_moe", "qwen2", "llama", "mistral", "gemma3", "gemma3_text", "olmo3", "smollm3", "phi3"),
    *("qwen3_5", "gemma4", "mixtral", "gpt_oss", "glm4_moe"),
)
DEFAULT_HEAD_DIMS = {"qwen3": 128, "gemma3_text": 256, "gemma4_text": 256, "qwen3_5_text": 256}
LEARNING_RATE, UNLEARN_RATE, TARGET_KL = 1e-5, 1e-4, 1e-3
# A rate below this share of its default was most likely meant for all weights.
LOW_SHARE = 0.4
KEYLESS = "(keyless)"  # marks a layer whose keys and values get no adapter
WITHOUT_LORA = "Remove --ds.lora.rank to train all weights."


def _linear_attention(text: Mapping[str, Any]) -> Matrices:
    hidden, keys = text["hidden_size"], text["linear_num_key_heads"] * text["linear_key_head_dim"]
    values = text["linear_num_value_heads"] * text["linear_value_head_dim"]
    return {
        "linear_attn.in_proj_qkv": (2 * keys + values, hidden),
        "linear_attn.in_proj_z": (values, hidden),
        "linear_attn.out_proj": (hidden, values),
    }


def _attention(text: Mapping[str, Any]) -> Matrices:
    family, hidden, heads = text["model_type"], text["hidden_size"], text["num_attention_heads"]
    head_dim = text.get("head_dim") or DEFAULT_HEAD_DIMS.get(family, hidden // heads)
    queries, keys = heads * head_dim, (text.get("num_key_value_heads") or heads) * head_dim
    gates = queries if family == "qwen3_5_text" else 0
    rows = {"q_proj": queries + gates} | ({} if text.get(KEYLESS) else {"k_proj": keys, "v_proj": keys})
    rows = {"qkv_proj": sum(rows.values())} if family == "phi3" else rows
    return {f"self_attn.{name}": (size, hidden) for name, size in rows.items()} | {
        "self_attn.o_proj": (hidden, queries)
    }


def _gemma4_layer(text: Mapping[str, Any], index: int) -> Mapping[str, Any]:
    """Its layers differ in their sizes. Published configs say so in older keys than transformers writes."""
    own = {int(at): sizes for at, sizes in (text.get("per_layer_config") or {}).items()}.get(index, {})
    if "per_layer_config" not in text and text["layer_types"][index] == "full_attention":
        own = {"head_dim": text["global_head_dim"]}
    shares = index >= text["num_hidden_layers"] - (text.get("num_kv_shared_layers") or 0)
    width = 2 if shares and text.get("use_double_wide_mlp") else 1
    # Where keys serve as values, vLLM keeps the matrix twice, and would adapt only one of the two.
    keyless = shares or text.get("attention_k_eq_v")
    return {**text, **own, "intermediate_size": width * text["intermediate_size"], KEYLESS: keyless}


def _layer(text: Mapping[str, Any], index: int) -> Matrices:
    text = _gemma4_layer(text, index) if text["model_type"] == "gemma4_text" else text
    kinds = text.get("layer_types")
    matrices = _linear_attention(text) if kinds and kinds[index] == "linear_attention" else _attention(text)
    if has_experts(text):
        return matrices
    hidden, ffn = text["hidden_size"], text["intermediate_size"]
    rows = {"gate_up_proj": 2 * ffn} if text["model_type"] == "phi3" else {"gate_proj": ffn, "up_proj": ffn}
    return matrices | {f"mlp.{name}": (size, hidden) for name, size in rows.items()} | {"mlp.down_proj": (hidden, ffn)}


def short_name(module: str) -> str:
    """As --ds.lora.target_modules has it."""
    return module.rpartition(".")[2]


def target_names(matrices: Matrices) -> list[str]:
    return list(dict.fromkeys(map(short_name, matrices)))


def _adaptable(config: Mapping[str, Any]) -> Matrices:
    if (family := config.get("model_type")) not in LORA_FAMILIES:
        raise InputError(f"LoRA works on {', '.join(LORA_FAMILIES)}, not on {family!r}. {WITHOUT_LORA}")
    text, layers = text_config(config), "model.language_model.layers" if "text_config" in config else "model.layers"
    try:
        return {
            f"{layers}.{index}.{name}": shape
            for index in range(text["num_hidden_layers"])
            for name, shape in _layer(text, index).items()
        }
    except KeyError as error:
        raise InputError(f"The model's config.json lacks {error}, which LoRA needs. Add it.") from error


def adapted_matrices(config: Mapping[str, Any], lora: Lora) -> Matrices:
    """Empty if LoRA is off. Each gets the factors A, (rank, inputs), and B, (outputs, rank)."""
    if not lora.rank:
        return {}
    matrices = _adaptable(config)
    known = target_names(matrices)
    wanted = set(lora.target_modules or [ALL_LINEAR])
    unknown = sorted(wanted - {*known, ALL_LINEAR})
    if has_experts(config) and (unknown or ALL_LINEAR in wanted):
        raise InputError(
            "LoRA cannot adapt experts or their routers, so on a mixture of experts it takes only attention. "
            f"Give --ds.lora.target_modules {' '.join(known)}, or some of those."
        )
    if unknown:
        raise InputError(
            f"--ds.lora.target_modules has {unknown[0]!r}, which LoRA cannot adapt in this model. "
            f"Choose from {' '.join(known)}, or give {ALL_LINEAR} for all of those."
        )
    return {name: shape for name, shape in matrices.items() if wanted & {ALL_LINEAR, short_name(name)}}


def check_lora(settings: Settings, config: Mapping[str, Any]) -> None:
    if not adapted_matrices(config, settings.ds.lora):
        return
    if settings.device == "cuda" and settings.dtype != "bf16":
        raise InputError("vLLM's kernels for LoRA on GPUs do not take fp32. Use --dtype bf16.")
    if taken := [key for key in settings.vllm.engine_args if "lora" in key]:
        raise InputError(f"--vllm.engine_args has {taken[0]}, but --ds.lora.rank sets up vLLM's LoRA. Remove it.")


def resolve_lora_rates(
    settings: Settings, recipe: Mapping[str, Any], flags: Mapping[str, Any], *, unlearning: Sequence[str]
) -> list[str]:
    """B starts at 0, so an adapter needs far larger rates than all weights do. Returns notes.

    `unlearning` names the sections from which the method may take its unlearn rate. A rate that is given stays, except
    for the unlearn rate of a recipe that was written without LoRA.
    """
    if not settings.ds.lora.rank:
        return []
    adam, chosen, notes = settings.actor.adam, {}, []
    given = {*flags, *(recipe if recipe.get("ds.lora.rank") else ())}
    if "actor.adam.lr" not in {*recipe, *flags}:
        adam.lr = chosen["actor.adam.lr"] = LEARNING_RATE
    elif 0 < adam.lr < LOW_SHARE * LEARNING_RATE:
        notes.append(f"--actor.adam.lr {adam.lr:g} suits all weights. LoRA needs about {LEARNING_RATE:g} to learn.")
    for name in unlearning:
        options, rate, target = settings.method_options[name], f"{name}.unlearn_lr", f"{name}.target_kl"
        by_its_author = rate not in recipe and options.unlearn_lr != built_in_options()["dcrl"]().unlearn_lr
        if rate not in given and not by_its_author:
            options.unlearn_lr = chosen[rate] = UNLEARN_RATE
            if target not in given and not options.target_kl:
                options.target_kl = chosen[target] = TARGET_KL
        elif not options.target_kl and 0 < (options.unlearn_lr or 0) < LOW_SHARE * UNLEARN_RATE:
            notes.append(
                f"Under LoRA, --{rate} {options.unlearn_lr:g} leaves the explorer all but equal to the policy. "
                f"Add --{target} {TARGET_KL:g}, which finds the rate."
            )
    if chosen:
        notes.append(f"LoRA changes these defaults: {' '.join(f'--{key} {one:g}' for key, one in chosen.items())}.")
    return notes
