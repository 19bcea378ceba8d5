"""Telling the user what the plan chose for them, and what that costs."""

from collections.abc import Mapping
from typing import Any

from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.resolve import installed_device
from openrlhf_dcrl.config.resolved import varied
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.planning.estimate import Estimate
from openrlhf_dcrl.planning.fitting import as_command_line, fit_job
from openrlhf_dcrl.planning.gpu_memory import gib
from openrlhf_dcrl.planning.timing import Simulator

# These save GPU memory, and take time.
SAVINGS = ("actor.gradient_checkpointing_enable", "ds.adam_offload", "shadow.offload", "ref.offload")


def chosen_flags(fitted: Estimate) -> dict[str, Any]:
    """Without those that only describe the machine."""
    return {key: value for key, value in fitted.scaled.items() if not key.startswith("cluster.")}


def chosen_for(recipe: Mapping[str, Any], flags: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """As `dcrl train` would choose, and notes, for a command that may name no data, or no model that is at hand."""
    given = build_settings(recipe, flags)
    if not given.actor.model_name_or_path or (given.device or installed_device()) == "cpu":
        return {}, []
    try:
        fitted = fit_job({"data.prompt_dataset": "unread", **recipe}, flags)
    except InputError as error:
        return {}, [f"No layout was chosen. {error}"]
    return chosen_flags(fitted), describe_choices(fitted)[:1]


def describe_choices(fitted: Estimate) -> list[str]:
    if not (flags := chosen_flags(fitted)):
        return []
    settings, layout, shape = fitted.settings, fitted.layout, fitted.shape
    lines = [f"Chosen for you; give any of these flags to overrule it: {as_command_line(flags)}"]
    if shape is None or settings.device != "cuda":
        return lines
    timing, cluster = Simulator(settings, fitted.method, shape).timing(layout), settings.cluster
    lines.append(
        f"On {layout.gpus} × {cluster.gpu_name} of {cluster.gpu_memory_gb:g} GiB, that takes an estimated "
        f"{timing.low:,.0f} to {timing.high:,.0f} s a step, and {gib(fitted.host_bytes)} of host memory on a node."
    )
    for key in filter(flags.get, SAVINGS):
        without = Simulator(varied(settings, {key: False}), fitted.method, shape).step(layout).seconds
        share = 1 - without / timing.usual
        lines.append(
            f"--{key} saves GPU memory, and takes {f'{share:.0%}' if share >= 0.01 else 'under 1%'} of the step."
        )
    return lines
