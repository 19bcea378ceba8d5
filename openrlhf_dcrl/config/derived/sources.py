"""Telling what kind of source a model is, and making a plain folder of it.

There are two folders for a source: a cheap one with only its description, and one with the weights too.
"""

import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from openrlhf_dcrl.config.derived import adapters
from openrlhf_dcrl.config.derived.cache import cached, content_key, weights_key
from openrlhf_dcrl.config.description import copy_description, description_files
from openrlhf_dcrl.config.model_files import (
    ADAPTER_CONFIG,
    fetch_folder,
    model_label,
    read_config,
    read_json,
    weight_files,
)
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.files import write_json


def locate_model(name: str, *, weights: bool) -> Path:
    """A local folder with the model's config and tokenizer, and its weights if asked.

    For an adapter or MXFP4 weights it is a plain model in our cache, so no other code knows of those.
    """
    path = plain_model(name, weights=weights)
    if weights:
        weight_files(path)
    return path.resolve()


def plain_model(name: str, *, weights: bool, revision: str | None = None, above: tuple[Path, ...] = ()) -> Path:
    """`above` holds the adapters that have this model as their base, directly or through each other."""
    folder = fetch_folder(name, revision, weights=weights).resolve()
    if folder in above:
        raise InputError(f"The adapter {name} is its own base.")
    if adapters.is_adapter(folder):
        return _merged(folder, weights, above)
    if not (folder / "config.json").is_file():
        raise InputError(
            f"The model {name} has no config.json, nor an {ADAPTER_CONFIG}. Give a folder written by save_pretrained."
        )
    config = read_json(folder / "config.json")
    quantization = config.get("quantization_config")
    is_mxfp4 = isinstance(quantization, dict) and quantization.get("quant_method") == "mxfp4"
    # Other families use the name for other layouts.
    return _dequantised(folder, name, weights) if is_mxfp4 and config.get("model_type") == "gpt_oss" else folder


def _with_weights(description: Path, source: Path, doing: str, write: Callable[[Path], None]) -> Path:
    def fill(folder: Path) -> None:
        print(f"{doing}, once, into {description.parent}.", file=sys.stderr, flush=True)
        shutil.copytree(description, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
        write(folder)

    return cached(f"{description.name}-weights", weights_key(source), fill)


def _dequantised(source: Path, name: str, weights: bool) -> Path:
    files = description_files(source)

    def describe(folder: Path) -> None:
        copy_description(files, folder)
        config = read_json(folder / "config.json")
        del config["quantization_config"]
        write_json(folder / "config.json", config)

    def write(folder: Path) -> None:
        from openrlhf_dcrl.config.derived.mxfp4 import write_dequantised

        write_dequantised(source, folder)

    description = cached(model_label(name), content_key(files), describe)
    return _with_weights(description, source, "Dequantising the MXFP4 weights", write) if weights else description


def _merged(adapter: Path, weights: bool, above: tuple[Path, ...]) -> Path:
    base_name, revision = adapters.base_of(adapter)
    own_files = adapters.own_files(adapter)

    def locate_base(*, weights: bool) -> Path:
        try:
            base = plain_model(base_name, weights=weights, revision=revision, above=(*above, adapter))
            read_config(base)
        except InputError as error:
            raise InputError(f"{error} It is the base_model_name_or_path in {adapter / ADAPTER_CONFIG}.") from error
        return base

    base = locate_base(weights=False)
    files = adapters.description_over(adapter, base)

    def describe(folder: Path) -> None:
        from openrlhf_dcrl.config.derived.merging import Merge

        copy_description(files, folder)
        write_json(folder / "config.json", Merge(adapter, base).changed_config(read_json(folder / "config.json")))

    def write(folder: Path) -> None:
        from openrlhf_dcrl.config.derived.merging import Merge

        Merge(adapter, base).write(folder)

    description = cached(model_label(base_name), content_key(files | own_files), describe)
    if not weights:
        return description
    base = locate_base(weights=True)
    return _with_weights(description, base, "Merging the adapter with its base", write)
