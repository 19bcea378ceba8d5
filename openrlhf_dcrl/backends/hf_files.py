"""Writing a Hugging Face model folder from a stream of tensors, one file's worth in memory at a time."""

import json
from collections.abc import Iterable
from pathlib import Path

import torch
from safetensors.torch import save_file

from openrlhf_dcrl.config.model_files import end_token_ids, read_config, read_json
from openrlhf_dcrl.devices import TORCH_DTYPES

FILE_BYTES = 2**31


def write_weights(tensors: Iterable[tuple[str, torch.Tensor]], folder: Path, file_bytes: int = FILE_BYTES) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    files: list[list[str]] = []
    pending: dict[str, torch.Tensor] = {}
    held = total = 0

    def flush() -> None:
        save_file(pending, folder / f"part-{len(files)}", metadata={"format": "pt"})
        files.append(list(pending))
        pending.clear()

    for name, tensor in tensors:
        if pending and held + tensor.nbytes > file_bytes:
            flush()
            held = 0
        pending[name] = tensor.to("cpu", copy=True).contiguous()
        held, total = held + tensor.nbytes, total + tensor.nbytes
    flush()

    weight_map: dict[str, str] = {}
    for number, names in enumerate(files):
        file = f"model-{number + 1:05}-of-{len(files):05}.safetensors" if len(files) > 1 else "model.safetensors"
        (folder / f"part-{number}").rename(folder / file)
        weight_map |= dict.fromkeys(names, file)
    if len(files) > 1:
        index = {"metadata": {"total_size": total}, "weight_map": weight_map}
        (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=2))


def write_description(source: Path, folder: Path, dtype: str) -> None:
    """The config and tokenizer of `source`, set to stop at every end token that training stopped at."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(source)
    tokenizer.save_pretrained(folder)
    config = read_config(source)
    config.pop("torch_dtype", None)
    config["dtype"] = TORCH_DTYPES[dtype]
    (folder / "config.json").write_text(json.dumps(config, indent=2))
    generation = source / "generation_config.json"
    settings = read_json(generation) if generation.is_file() else {}
    if ends := end_token_ids(source, tokenizer.eos_token_id):
        settings.pop("_from_model_config", None)
        settings["eos_token_id"] = list(ends) if len(ends) > 1 else ends[0]
    (folder / generation.name).write_text(json.dumps(settings, indent=2))
