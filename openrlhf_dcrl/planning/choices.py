"""From a recipe and flags to a draft of the settings, and from there to a layout and resolved settings.

Reads no data and no weights.
"""

import time
from collections.abc import Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config import resolve
from openrlhf_dcrl.config.families import has_recurrent_layers
from openrlhf_dcrl.config.flags import NOTES
from openrlhf_dcrl.config.layout import Layout, check_layout, layout_of
from openrlhf_dcrl.config.lora import check_lora, resolve_lora_rates
from openrlhf_dcrl.config.model_files import context_length
from openrlhf_dcrl.config.model_shape import ModelShape, check_window, read_shape
from openrlhf_dcrl.config.recipes import build_settings, overridden
from openrlhf_dcrl.config.resolved import Resolved, freeze
from openrlhf_dcrl.config.settings import Settings, not_none
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.methods.base import Method
from openrlhf_dcrl.methods.registry import find_method, fit_to_method, unread_settings
from openrlhf_dcrl.planning.gpu_memory import REFERENCE, SHARE, open_choices
from openrlhf_dcrl.planning.parameters import shape_for_estimate
from openrlhf_dcrl.plugins import top_level_names
from openrlhf_dcrl.reward.worker import GROUP_HOOK, SAMPLE_HOOK

SAMPLE_ROUTE = "/get_reward"  # of OpenRLHF's reward server


def copies_of(settings: Settings, method: type[Method]) -> list[str]:
    """The models that each rank keeps beside the policy. A teacher is also the KL reference."""
    names = {None: [], "explorer": ["shadow"], "teacher": ["shadow", "average"]}[method.shadow]
    return names + (["reference"] if settings.algo.kl.init_coef and "average" not in names else [])


def _drop_sample_hook(settings: Settings, method: type[Method]) -> list[str]:
    """An OpenRLHF script names a hook that grades by the gold answer, which a method without labels must not call."""
    hook = settings.reward.remote_url
    if method.supervised or not hook:
        return []
    if "://" in hook:
        per_sample = all(url.partition("?")[0].rstrip("/ ").endswith(SAMPLE_ROUTE) for url in hook.split(","))
    else:
        names = top_level_names(Path(hook).expanduser()) if hook.endswith(".py") else set()
        per_sample = SAMPLE_HOOK in names and GROUP_HOOK not in names
    if not per_sample:
        return []
    settings.reward.remote_url = None
    return [
        f"Nothing to do for --reward.remote_url: it is OpenRLHF's hook for single responses, and --method "
        f"{settings.method} makes its own rewards, without labels. --method grpo calls the hook."
    ]


def choose_settings(recipe: Mapping[str, Any], flags: Mapping[str, Any]) -> tuple[Settings, type[Method], list[str]]:
    """All that can be chosen before the model is read."""
    method = find_method(build_settings(recipe, flags).method)
    settings, notes = draft_settings(recipe, flags, method)
    return settings, method, notes


def draft_settings(
    recipe: Mapping[str, Any], flags: Mapping[str, Any], method: type[Method]
) -> tuple[Settings, list[str]]:
    settings = build_settings(overridden(recipe, flags, has_shadow=method.shadow is not None), flags)
    if settings.backend == "auto":
        # Only until the model is read. Megatron refuses no flag, and DeepSpeed can use any count of ranks that it can.
        settings.backend = "megatron"
    notes = [*flags.get(NOTES, ()), *resolve.resolve_async(settings), *_drop_sample_hook(settings, method)]
    notes += fit_to_method(settings, method)
    unread = unread_settings(settings, method)
    settings, dropped = resolve.drop_idle_settings(
        settings,
        flags,
        has_shadow=method.shadow is not None,
        reads_rephrasings=method.needs_rephrasings,
        unread=unread,
    )
    resolve.resolve_device(settings)
    read = [name for name in settings.steerable_sections if f"{name}.unlearn_lr" not in unread]
    notes += resolve_lora_rates(settings, recipe, flags, unlearning=read if method.shadow == "explorer" else [])
    notes += fit_to_method(settings, method)  # Again, since a user's options may follow from those rates.
    settings.run.dir = settings.run.dir or f"runs/{Path(settings.method).stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    required = {"actor.model_name_or_path": settings.actor.model_name_or_path}
    for flag, value in (required | {"data.prompt_dataset": settings.data.prompt_dataset}).items():
        if not value:
            raise InputError(f"--{flag} is missing. Give it as a flag or in the --config recipe.")
    if method.needs_rephrasings and not (settings.data.rephrased_key or settings.data.rephrased_dataset):
        raise InputError(
            f"--method {settings.method} needs rephrased questions: give --data.rephrased_key or "
            "--data.rephrased_dataset. `dcrl rephrase` makes them."
        )
    if settings.reward.remote_url and not method.uses_reward_hook:
        raise InputError(f"--method {settings.method} calls no reward hook. Remove --reward.remote_url.")
    return settings, [*notes, *dropped]


def fit_to_backend(settings: Settings, config: Mapping[str, Any]) -> ModelShape | None:
    """Fills in the lengths, and refuses what the backend cannot compute in any layout. The shape is Megatron's."""
    check_lora(settings, config)
    shape = read_shape(config) if settings.backend == "megatron" else None
    resolve.resolve_lengths(settings, context_length(config))
    if shape:
        check_window(shape, not_none(settings.data.max_len))
    if settings.ds.packing_samples and has_recurrent_layers(config):
        raise InputError(
            "--ds.packing_samples cannot be used with this model: its linear-attention or recurrent layers would "
            "carry state from one packed sample into the next. Remove it."
        )
    return shape


def fit_to_model(
    settings: Settings, method: type[Method], config: Mapping[str, Any]
) -> tuple[Layout, ModelShape | None]:
    """Fills in all of the draft that does not depend on the data."""
    shape = fit_to_backend(settings, config)
    unset = [key for key in (SHARE, REFERENCE) if attrgetter(key)(settings) is None]
    resolve.resolve_counts(settings, shape)
    layout = layout_of(settings, method.shadow)
    check_layout(layout, shape)
    if (layout.colocated or settings.device == "cuda") and (sized := shape_for_estimate(config)):
        values = open_choices(sized, layout, freeze(settings), copies_of(settings, method), unset)
        settings.vllm.gpu_memory_utilization = values.get(SHARE, settings.vllm.gpu_memory_utilization)
        settings.ref.offload = values.get(REFERENCE, settings.ref.offload)
    elif REFERENCE in unset and settings.device == "cuda":
        # Nothing shows that a model of unknown size leaves room.
        settings.ref.offload = "reference" in copies_of(settings, method)
    return layout, shape


def fit_to_data(draft: Settings, method: type[Method], prompts: int) -> tuple[Resolved, int]:
    """Makes the last choices. Returns the run's settings and its number of steps."""
    total_steps = resolve.resolve_steps(draft, prompts)
    settings = freeze(draft)
    resolve.check_combinations(settings)
    try:
        method(settings)
    except ValueError as error:
        raise InputError(str(error)) from error
    return settings, total_steps
