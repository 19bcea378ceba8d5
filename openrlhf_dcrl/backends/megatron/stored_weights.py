"""A model's safetensors files, read by slices and checked against the name table. Imports no torch."""

from pathlib import Path
from typing import Any

from safetensors import safe_open

from openrlhf_dcrl.backends.megatron.name_table import hf_shapes
from openrlhf_dcrl.config.model_files import weight_files
from openrlhf_dcrl.config.model_shape import ModelShape
from openrlhf_dcrl.errors import InputError

# Buffers that older releases of transformers saved, and a tied head's second copy.
IGNORED_SUFFIXES = (".attn.bias", ".attn.masked_bias", ".rotary_emb.inv_freq", "lm_head.weight")


def open_weights(folder: Path, shape: ModelShape, framework: str) -> dict[str, Any]:
    """Sliceable handles by Hugging Face name."""
    stored = {}
    for path in weight_files(folder):
        file = safe_open(path, framework)
        for name in file.keys():  # noqa: SIM118 - not a dict
            # The original GPT-2 files lack the prefix.
            bare = shape.is_gpt2 and not name.startswith(("transformer.", "lm_head."))
            stored[f"transformer.{name}" if bare else name] = file.get_slice(name)
    expected = hf_shapes(shape)
    for name, size in expected.items():
        if name not in stored:
            raise InputError(f"The weights in {folder} lack {name}, which its config.json calls for.")
        if (found := tuple(stored[name].get_shape())) != size:
            raise InputError(f"{name} in {folder} has shape {found}, but its config.json calls for {size}.")
    for name in stored.keys() - expected.keys():
        if not name.endswith(IGNORED_SUFFIXES):
            raise InputError(f"The weights in {folder} hold {name}, which its config.json has no place for.")
    return stored
