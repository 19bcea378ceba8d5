"""Engines without a trainer, for the commands that only sample."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config import resolve
from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.families import describe_model, needs_remote_code
from openrlhf_dcrl.config.flags import under
from openrlhf_dcrl.config.installation import check_installation
from openrlhf_dcrl.config.layout import check_pool, sampling_layout
from openrlhf_dcrl.config.model_files import context_length
from openrlhf_dcrl.config.model_shape import read_shape
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.resolved import Resolved, freeze
from openrlhf_dcrl.config.settings import Settings, not_none
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.rollout.samples import Sampler
from openrlhf_dcrl.runtime.ray_cluster import ray_runtime


def sampling_draft(recipe: Mapping[str, Any], flags: Mapping[str, Any], used: Sequence[str]) -> Settings:
    """All that can be chosen before the model is read. Of a training recipe, only the `used` keys are read."""
    build_settings(recipe)
    settings = build_settings({key: value for key, value in recipe.items() if under(key, used)}, flags)
    if not settings.actor.model_name_or_path:
        raise InputError("--actor.model_name_or_path is missing. Give it as a flag or in the --config recipe.")
    resolve.resolve_device(settings)
    resolve.resolve_counts(settings, None)
    return settings


def sampling_settings(
    recipe: Mapping[str, Any], flags: Mapping[str, Any], used: Sequence[str]
) -> tuple[Resolved, Path]:
    """Resolved settings and the model's folder, for engines that start in this installation."""
    settings = sampling_draft(recipe, flags, used)
    check_installation(settings)
    return fit_to_sampled_model(settings)


def fit_to_sampled_model(settings: Settings) -> tuple[Resolved, Path]:
    model_dir = locate_model(not_none(settings.actor.model_name_or_path), weights=False)
    config = describe_model(model_dir)
    if needs_remote_code(config) and not settings.vllm.engine_args.get("trust_remote_code"):
        raise InputError(
            f"The model's type, {config.get('model_type')!r}, needs remote code (`auto_map`). If you trust that code, "
            """add --vllm.engine_args '{"trust_remote_code": true}'."""
        )
    resolve.resolve_lengths(settings, context_length(config))
    settings.backend = "megatron"  # Either would do: nothing is trained.
    resolved = freeze(settings)
    try:
        shape = read_shape(config)
    except InputError:
        return resolved, model_dir  # vLLM runs more architectures than Megatron's table, and checks those itself.
    check_pool(sampling_layout(resolved).pools[0], shape)
    return resolved, model_dir


@contextmanager
def standalone_engines(settings: Resolved, logs: Path) -> Iterator[Sampler]:
    model_dir, layout = locate_model(settings.actor.model_name_or_path, weights=True), sampling_layout(settings)
    (engines,) = layout.pools
    with ray_runtime(settings, layout.gpus, logs):
        from openrlhf_dcrl.process.waiting import wait_for
        from openrlhf_dcrl.runtime.pool import STORED_WEIGHTS, Pool
        from openrlhf_dcrl.runtime.reservation import Reservation

        reservation = Reservation(layout, settings)

        def options(index: int) -> dict[str, Any]:
            return reservation.engine_options(engines.name, index, engines.tensor_parallel, [])

        try:
            pool = Pool(engines, settings, model_dir, options, stored_weights=True)
            wait_for(pool.launch(), "starting", settings.run.startup_timeout)
            yield lambda requests, sampling: pool.submit(requests, sampling, STORED_WEIGHTS).result(
                settings.run.timeout
            )
        finally:
            reservation.release()
