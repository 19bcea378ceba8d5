"""Setting up transformers' model so that it computes what the engines sample from, whatever its family."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from transformers import AutoConfig

from openrlhf_dcrl.backends.file_names import FileNames
from openrlhf_dcrl.config.model_files import weight_files
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.devices import profile_of

WIDEST_FLASH_HEAD = 256


def load_config(model_dir: Path, settings: Resolved) -> Any:
    config = AutoConfig.from_pretrained(model_dir, trust_remote_code=False)
    rope = getattr(config.get_text_config(), "rope_parameters", None) or {}
    # transformers chooses LongRoPE's factors by each micro-batch's length; vLLM once, by the longest that it allows.
    if "long_factor" in rope and settings.data.max_len > rope["original_max_position_embeddings"]:
        rope["short_factor"] = rope["long_factor"]
    return config


def attention_for(model: Any, settings: Resolved) -> str:
    """The fastest kernel that computes all of this model's attention."""
    text = model.config.get_text_config().to_dict()
    kernels = model._compatible_flash_implementations or ["flash_attention_2"]
    widest = max((size or 0 for key, size in text.items() if key.endswith("head_dim")), default=0)
    takes_flash = model._supports_flash_attn and "flash_attention_2" in kernels and widest <= WIDEST_FLASH_HEAD
    if takes_flash and profile_of(settings).flash_attention:
        return "flash_attention_2"
    # SDPA would leave out a cap on the attention scores without a word.
    return "sdpa" if model._supports_sdpa and not text.get("attn_logit_softcapping") else "eager"


def remove_dropout(model: torch.nn.Module) -> None:
    """The trainer must score the same function that the engines sample from, in training mode too."""
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
        for name, value in vars(module).items():
            if ("drop" in name or "jitter" in name) and isinstance(value, float):
                setattr(module, name, 0.0)


def text_modules(model: Any) -> list[torch.nn.Module]:
    """All that text passes through. The rest of a vision or audio model is frozen."""
    wrapped = model.config.get_text_config() is not model.config
    return [model.get_decoder(), model.get_output_embeddings()] if wrapped else [model]


def _from_files(model_dir: Path, wanted: Callable[[str], bool]) -> Iterator[tuple[str, torch.Tensor]]:
    for path in weight_files(model_dir):
        with safe_open(path, "pt") as file:
            for name in filter(wanted, sorted(file.keys())):
                yield name, file.get_tensor(name)


def skipped_tensors(model: Any, model_dir: Path, served: Iterable[str]) -> Iterator[tuple[str, torch.Tensor]]:
    """Those in the files that transformers leaves out of a layer which it builds. vLLM may still ask for them."""
    patterns = {
        one for part in model.modules() for one in getattr(part, "_keys_to_ignore_on_load_unexpected", ()) or ()
    }
    served = set(served)
    layers = {name.rsplit(".", 2)[0] for name in served}

    def is_skipped(name: str) -> bool:
        in_built_layer = name not in served and name.rsplit(".", 2)[0] in layers
        return in_built_layer and any(re.search(pattern, name) for pattern in patterns)

    return _from_files(model_dir, is_skipped)


def _computed_buffers(model: Any, dtype: torch.dtype) -> dict[str, torch.Tensor]:
    """Those that no file holds, such as RoPE's frequencies, as transformers computes them outside ZeRO-3."""
    with torch.device("meta"):
        twin = type(model)._from_config(copy.deepcopy(model.config), dtype=dtype, attn_implementation="eager")
    buffers = {name: torch.zeros_like(one, device="cpu") for name, one in twin.named_non_persistent_buffers()}
    for name, buffer in buffers.items():
        owner, _, own_name = name.rpartition(".")
        twin.get_submodule(owner)._buffers[own_name] = buffer
    twin.initialize_weights()
    return dict(twin.named_non_persistent_buffers())


def restore_buffers(model: Any, model_dir: Path, names: FileNames, dtype: torch.dtype) -> None:
    """transformers keeps some buffers in fp32, such as a router's bias, but loading under ZeRO-3 rounds them all."""
    if not any(hasattr(one, "ds_id") for one in model.parameters()):
        return
    for name, computed in _computed_buffers(model, dtype).items():
        model.get_buffer(name).data = computed.to(model.get_buffer(name).device)
    kept = model._keep_in_fp32_modules_strict or ()
    buffers = {
        stored: buffer
        for name, buffer in model.named_buffers()
        if any(part in name for part in kept)
        for stored, _ in names.convert([(name, buffer)])
    }
    for name, tensor in _from_files(model_dir, buffers.__contains__):
        buffers[name].data = tensor.to(buffers[name].device, torch.float32, copy=True)


def rotary_frequencies(model: Any) -> list[list[float]]:
    buffers = (pair for module in text_modules(model) for pair in module.named_buffers())
    return [buffer.tolist() for name, buffer in buffers if name.endswith("inv_freq") and "original" not in name]


def is_decayed(name: str, parameter: Any) -> bool:
    """Matrices only. The biases of all of a layer's experts are one tensor of two dimensions."""
    return len(getattr(parameter, "ds_shape", parameter.shape)) > 1 and not name.endswith("bias")
