"""A command with its model described and its backend chosen: where every plan and every estimate starts."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.families import check_trainable, describe_model
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.settings import Settings, not_none
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.methods.base import Method
from openrlhf_dcrl.planning.backend import choose_backend
from openrlhf_dcrl.planning.built_in import built_in_config
from openrlhf_dcrl.planning.choices import choose_settings, draft_settings, fit_to_backend
from openrlhf_dcrl.storage.checkpoints import is_checkpoint


@dataclass(frozen=True)
class Job:
    """A command's recipe and flags, with its method and its model's config. The flags name the backend."""

    recipe: Mapping[str, Any]
    flags: Mapping[str, Any]
    method: type[Method]
    config: Mapping[str, Any]
    model_dir: Path | None  # None for a built-in model
    notes: list[str]

    def with_flags(self, flags: Mapping[str, Any]) -> Job:
        return replace(self, flags={**self.flags, **flags})

    @functools.cached_property
    def written(self) -> Settings:
        """The draft before anything is filled in. Only to be read."""
        return draft_settings(self.recipe, self.flags, self.method)[0]

    def draft(self) -> Settings:
        """A new one each time, for `fit_to_model` and `fit_to_data` to fill in."""
        return self.written.model_copy(deep=True)


def read_job(recipe: Mapping[str, Any], flags: Mapping[str, Any], *, built_in: bool = True) -> Job:
    """Reads no data, and of the model only its small files, or with `built_in` nothing if its shape is known.

    Refuses what no layout would mend.
    """
    given, model_dir = build_settings(recipe, flags), None
    config = built_in_config(given.actor.model_name_or_path) if built_in else None
    if (config or given.cluster.gpus) and given.device is None:
        # Built-in models are too large for a CPU, and plans for GPUs are often made away from the cluster.
        flags = {**flags, "device": "cuda"}
    settings, method, notes = choose_settings(recipe, flags)  # Bad flags are met before anything is fetched.
    if config is None:
        if is_checkpoint(Path(model := not_none(settings.actor.model_name_or_path)).expanduser()):
            raise InputError(
                f"{model} is a checkpoint. To go on from it with Adam's state, give it as --run.branch_from, and "
                "its run's model as --actor.model_name_or_path. `dcrl export` makes a plain model of it."
            )
        model_dir = locate_model(model, weights=False)
        config = describe_model(model_dir)
    untried = check_trainable(config)
    backend, why = choose_backend(given, config)
    flags = {**flags, "backend": backend}
    if backend != settings.backend:
        try:
            settings, notes = draft_settings(recipe, flags, method)
        except InputError as error:
            raise InputError(" ".join([*why, str(error)])) from error
    fit_to_backend(settings, config)
    return Job(recipe, flags, method, config, model_dir, [*notes, *why, *untried])
