"""The model that `dcrl eval` scores, which may be a checkpoint, and that command's dry run."""

import json
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.families import describe_model, vocabulary_size
from openrlhf_dcrl.config.layout import check_pool, sampling_layout
from openrlhf_dcrl.config.model_files import context_length, weight_files
from openrlhf_dcrl.config.resolve import resolve_lengths
from openrlhf_dcrl.config.resolved import Resolved, freeze
from openrlhf_dcrl.config.settings import Settings, not_none
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.planning.built_in import built_in_config
from openrlhf_dcrl.planning.evaluations import evaluation_cost
from openrlhf_dcrl.planning.inputs import Inputs, check_benchmarks
from openrlhf_dcrl.planning.parameters import shape_for_estimate
from openrlhf_dcrl.planning.plan import load_tokenizer, prompt_renderer
from openrlhf_dcrl.planning.printout import FORMAT_VERSION, _listed, _span
from openrlhf_dcrl.runtime.standalone import fit_to_sampled_model
from openrlhf_dcrl.storage.checkpoints import is_checkpoint, open_checkpoint, tensors_unread

DESCRIPTION = "description"


def with_model(settings: Resolved, model: Path) -> Resolved:
    return settings.model_copy(update={"actor": settings.actor.model_copy(update={"model_name_or_path": str(model)})})


def checkpoint_of(model_dir: Path) -> Path | None:
    return model_dir.parent if model_dir.name == DESCRIPTION and is_checkpoint(model_dir.parent) else None


def require_benchmarks(settings: Settings) -> None:
    if not (settings.eval.dataset or settings.eval.final_dataset):
        raise InputError("--eval.dataset is missing. Give benchmark names or files, separated by commas, or `all`.")


def fit_to_scored_model(draft: Settings) -> tuple[Resolved, Path]:
    """A checkpoint stands as its description: a model's folder without the weights."""
    require_benchmarks(draft)
    draft = draft.model_copy(deep=True)
    if is_checkpoint(folder := Path(not_none(draft.actor.model_name_or_path)).expanduser()):
        draft.actor.model_name_or_path = str(open_checkpoint(folder.resolve(), tensors_unread).folder / DESCRIPTION)
    return fit_to_sampled_model(draft)


def dry_run_of_evaluation(draft: Settings, *, as_json: bool) -> str:
    """As for a run, no weights are fetched, and nothing at all of a built-in model or benchmark."""
    require_benchmarks(draft)
    model, inputs, render = draft.actor.model_name_or_path, Inputs(), None
    if config := built_in_config(model):
        resolve_lengths(draft, context_length(config))
        settings = freeze(draft.model_copy(update={"backend": "megatron"}))
        check_pool(sampling_layout(settings).pools[0], not_none(shape_for_estimate(config)))
        inputs.unchecked.append(f"The files of {model} and your access to them: its built-in shape was used.")
    else:
        settings, model_dir = fit_to_scored_model(draft)
        config = describe_model(model_dir)
        render = prompt_renderer(settings, load_tokenizer(model_dir), vocabulary_size(config))
        if any(model_dir.glob("*.safetensors")):
            weight_files(model_dir)
        else:
            inputs.unchecked.append(f"The weights of {model}.")
    check_benchmarks(settings, None, render, inputs)
    inputs.benchmarks, inputs.final_benchmarks = {}, inputs.benchmarks | inputs.final_benchmarks  # each once
    layout = sampling_layout(settings)
    cost = evaluation_cost(settings, shape_for_estimate(config), layout.pools[0], inputs)
    gpus = layout.gpus if settings.device == "cuda" else 0
    low, high = (seconds / 3600 for seconds in cost.seconds or (0, 0))
    if as_json:
        plan: dict[str, Any] = {"format": FORMAT_VERSION, "model": model, "device": settings.device, "gpus": gpus}
        plan |= {"evaluation": cost.as_data(), "gpu_hours": {"low": low * gpus, "high": high * gpus} if high else None}
        return json.dumps(plan | {"notes": inputs.notes, "unchecked": inputs.unchecked}, indent=2)
    lines = [f"Model: {model}, on {settings.vllm.num_engines} engine(s), {settings.device}", *cost.describe()]
    if high:
        lines.append(f"Time on {gpus} {settings.cluster.gpu_name} GPU(s) (an estimate, never measured on a GPU)")
        lines.append(f"  {_span(low, high)} hours, {_span(low * gpus, high * gpus)} GPU-hours")
    return "\n".join([*lines, *_listed("Notes", inputs.notes), *_listed("Not checked", inputs.unchecked)])
