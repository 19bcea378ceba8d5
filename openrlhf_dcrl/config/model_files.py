"""Fetching a Hugging Face model and reading its small files."""

import functools
import json
import re
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

from openrlhf_dcrl.config.hub import from_hub
from openrlhf_dcrl.errors import InputError

SMALL_FILES = ["*.json", "*.txt", "*.model", "*.model.v*", "*.jinja", "*.tiktoken"]
ADAPTER_CONFIG = "adapter_config.json"
ADAPTER_WEIGHTS = ["adapter_model.safetensors", "adapter_model.bin"]
HUB_ID = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")


def fetch_folder(name: str, revision: str | None, *, weights: bool) -> Path:
    """The folder as it was published. An adapter's tensors always come, as they can change the model's shape."""
    path = Path(name).expanduser()
    if path.is_file():
        raise InputError(f"The model {name} is a file. Give the folder that holds config.json, or a hub id.")
    if path.is_dir():
        return path
    if not HUB_ID.fullmatch(name):
        raise InputError(f"The model folder {name} does not exist.")
    return _download(name, SMALL_FILES + ADAPTER_WEIGHTS + (["*.safetensors"] if weights else []), revision)


def _download(name: str, patterns: list[str], revision: str | None) -> Path:
    from huggingface_hub import snapshot_download

    # Of subfolders only a tokenizer's named templates count.
    unused = [f"*/{pattern}" for pattern in patterns if pattern != "*.jinja"]
    # Mistral's repositories hold the weights twice, once in a format of their own.
    unused.append("consolidated*.safetensors")
    download = functools.partial(snapshot_download, revision=revision, allow_patterns=patterns, ignore_patterns=unused)
    try:
        return Path(from_hub("model", name, lambda: download(name)))
    except InputError:
        raise
    except Exception as error:  # The hub client raises its own, httpx's and the file system's errors.
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"The model {name} is not a folder here, and the hub did not supply it ({reason}). "
            "Check the name; a gated model needs `hf auth login`."
        ) from error


def model_label(name: str) -> str:
    """Parent folders say nothing about the model, except in the hub's cache: models--owner--name/snapshots/hash."""
    parts = PurePath(name).parts or ("",)
    return next((part.split("--")[-1] for part in parts if part.startswith("models--")), parts[-1])


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object.")
    return content


def read_config(folder: Path) -> dict[str, Any]:
    config = read_json(folder / "config.json")
    if config.get("quantization_config"):
        raise InputError(f"The model in {folder} has a quantization_config. Use its unquantised weights.")
    return config


def weight_files(folder: Path) -> list[Path]:
    from safetensors import SafetensorError, safe_open

    index = folder / "model.safetensors.index.json"
    whole = (folder / "model.safetensors").is_file() or not index.is_file()
    names = ["model.safetensors"] if whole else sorted(set(read_json(index).get("weight_map", {}).values()))
    for name in names:
        if not (folder / name).is_file():
            raise InputError(f"The model in {folder} lacks {name}. Weights must be in safetensors format.")
        try:
            safe_open(folder / name, "numpy")
        except SafetensorError as error:
            raise InputError(f"{folder / name} is damaged ({error}). Download or save it again.") from error
    return [folder / name for name in names]


def context_length(config: Mapping[str, Any]) -> int | None:
    text = config.get("text_config") or config
    keys = ("max_position_embeddings", "n_positions", "max_seq_len", "seq_length")
    return next((text[key] for key in keys if text.get(key)), None)


def listed_end_tokens(settings: Mapping[str, Any]) -> set[int]:
    value = settings.get("eos_token_id")
    return {token for token in (value if isinstance(value, list) else [value]) if token is not None}


def end_token_ids(folder: Path, tokenizer_end: int | None) -> tuple[int, ...]:
    """Every end token that any file declares: base models' files often disagree."""
    declared = set() if tokenizer_end is None else {tokenizer_end}
    for name in ("config.json", "generation_config.json"):
        if (folder / name).is_file():
            settings = read_json(folder / name)
            declared |= listed_end_tokens(settings) | listed_end_tokens(settings.get("text_config") or {})
    return tuple(sorted(declared))
