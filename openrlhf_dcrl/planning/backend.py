"""`--backend auto`: which backend trains a model, and why."""

from collections.abc import Mapping
from typing import Any

from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.families import describe_model
from openrlhf_dcrl.config.model_files import context_length
from openrlhf_dcrl.config.model_shape import NotForMegatron, check_window, read_shape
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.resolve import resolve_lengths
from openrlhf_dcrl.config.settings import Backend, Settings, not_none
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.planning.built_in import built_in_config
from openrlhf_dcrl.planning.stored_run import stored_values


def _megatrons_refusal(given: Settings, config: Mapping[str, Any]) -> str | None:
    sized = given.model_copy(deep=True)
    try:
        shape = read_shape(config)
        resolve_lengths(sized, context_length(config))
        check_window(shape, not_none(sized.data.max_len))
    except NotForMegatron as refusal:
        return refusal.reason
    return None


def choose_backend(given: Settings, config: Mapping[str, Any] | None) -> tuple[Backend, list[str]]:
    """The backend, and a note that says why if the user left it open. Without a `config`, Megatron is assumed to take
    the model."""
    if given.backend != "auto":
        return given.backend, []
    backend: Backend
    # A run stored under Megatron is refused only if its model or length has changed, which resuming then reports.
    if config is not None and (refusal := _megatrons_refusal(given, config)):
        backend, reason = "deepspeed", refusal
    elif stored := stored_values(given).get("backend"):
        backend, reason = stored, f"The run in {given.run.dir} began with it."
    else:
        backend, reason = "megatron", "No model was read." if config is None else "It takes this model."
    return backend, [f"--backend auto chose {backend}. {reason}"]


def backend_for(recipe: Mapping[str, Any], flags: Mapping[str, Any]) -> tuple[Backend, list[str]]:
    """As `dcrl train` would choose, for a command that may name no data, and no model or one that is not at hand."""
    given = build_settings(recipe, flags)
    if given.backend != "auto" or not (model := given.actor.model_name_or_path):
        return choose_backend(given, None)
    try:
        return choose_backend(given, built_in_config(model) or describe_model(locate_model(model, weights=False)))
    except InputError as error:
        backend, notes = choose_backend(given, None)
        return backend, [f"{note} {error}" for note in notes]
