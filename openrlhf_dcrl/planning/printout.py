"""The plan, as text and as data."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from openrlhf_dcrl.config.settings import not_none
from openrlhf_dcrl.planning.activations import micro_batch_tokens
from openrlhf_dcrl.planning.chosen import chosen_flags, describe_choices
from openrlhf_dcrl.planning.disk import checkpoints_at_once
from openrlhf_dcrl.planning.estimate import Estimate
from openrlhf_dcrl.planning.forecast import Forecast
from openrlhf_dcrl.planning.gpu_memory import cached_tokens
from openrlhf_dcrl.planning.inputs import Inputs
from openrlhf_dcrl.planning.memory import GIB, synced_bytes
from openrlhf_dcrl.planning.parameters import GUESSED, parameter_count, trained_count
from openrlhf_dcrl.planning.workload import mean_response_tokens

FORMAT_VERSION = 1
KINDS = ("weights", "gradients", "optimizer", "shadow", "reference", "activations", "KV cache", "overhead")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _unit(largest: int) -> tuple[str, int]:
    return next(
        unit for unit in (("GiB", GIB), ("MiB", 2**20), ("KiB", 2**10)) if largest >= unit[1] or unit[0] == "KiB"
    )


def _size(size: int) -> str:
    name, unit = _unit(size)
    return f"{size / unit:,.1f} {name}"


def _run(estimate: Estimate, inputs: Inputs) -> Iterator[str]:
    settings, rollout = estimate.settings, estimate.settings.rollout
    parameters = f", {parameter_count(estimate.shape):,} parameters" if estimate.shape else ""
    yield f"Run: {settings.method} on {settings.backend}, {settings.device}, {settings.dtype}"
    yield f"  model: {settings.actor.model_name_or_path}{parameters}"
    if estimate.shape and (lora := settings.ds.lora).rank:
        yield f"  trained: a LoRA adapter of rank {lora.rank}, {trained_count(estimate.shape, lora):,} parameters"
    prompts = _count(inputs.prompts, "prompt") if inputs.prompts else "not read"
    yield f"  data: {settings.data.prompt_dataset}, {prompts}"
    if inputs.prompts:
        batch = f"{rollout.batch_size} prompts × {rollout.n_samples_per_prompt} samples"
        yield f"  steps: {inputs.steps:,}, each of {batch}"
    response = rollout.max_new_tokens
    yield f"  tokens: up to {settings.data.max_len - response:,} a prompt and {response:,} a response"


def _nodes(estimate: Estimate) -> list[str]:
    """What each node runs."""
    placement = not_none(estimate.placement)
    roles = {"trainer rank": placement.ranks}
    for pool, engines in placement.engine_gpus.items():
        spans = len(set(engines[0])) > 1
        roles[f"{pool} GPU" if spans else f"{pool} engine"] = (
            placement.gpus_of(pool) if spans else placement.engines[pool]
        )
    counts = {role: Counter(nodes) for role, nodes in roles.items()}
    used = sorted(placement.nodes, key=int)
    return [", ".join(_count(found[node], role) for role, found in counts.items() if found[node]) for node in used]


def _placement(estimate: Estimate) -> Iterator[str]:
    settings, layout = estimate.settings, estimate.layout
    nodes = _nodes(estimate) if estimate.placement else []
    where = f"{_count(layout.gpus, 'GPU')} on {_count(len(nodes), 'node')}" if nodes else "processes on CPU"
    yield f"Placement: {where}{', shared by trainer and engines' if layout.colocated else ''}"
    split = f"ZeRO-{settings.ds.zero_stage}"
    if settings.backend == "megatron":
        split = f"TP {layout.tensor} × PP {layout.pipeline} × CP {layout.context} × DP {layout.data}"
        split += f", EP {layout.expert}" if layout.expert > 1 else ""
    yield f"  trainer: {_count(layout.ranks, 'rank')}, {split}"
    for pool in layout.pools:
        spanned = len(set(estimate.placement.engine_gpus[pool.name][0])) if estimate.placement else 1
        where = f", each across {spanned} nodes, which needs a fast network" if spanned > 1 else ""
        if layout.pools_colocated and pool.name != "anchor":
            where = ", taking turns with the anchor pool on its GPUs"
        yield f"  {pool.name} pool: {_count(pool.engines, 'engine')}, TP {pool.tensor_parallel}{where}"
    for content, alike in itertools.groupby(enumerate(nodes), key=lambda node: node[1]):
        first, *others = (index for index, _ in alike)
        yield f"  nodes {first}-{others[-1]}, each: {content}" if others else f"  node {first}: {content}"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *cells in rows:
        yield "  ".join(["", label.ljust(widths[0]), *map(str.rjust, cells, widths[1:], strict=True)])


def _memory(estimate: Estimate) -> Iterator[str]:
    settings, layout, shape = estimate.settings, estimate.layout, estimate.shape
    if shape is None:
        yield "Memory: not estimated, as the model's config.json does not give its dimensions under the usual names."
        return
    rows = {
        f"trainer stage {stage}" if layout.pipeline > 1 else "trainer": kinds
        for stage, kinds in enumerate(estimate.stages)
    } | {f"{pool} engine": kinds for pool, kinds in estimate.engines.items()}
    name, unit = _unit(max(sum(kinds.values()) for kinds in rows.values()))
    on_gpus = settings.device == "cuda"
    if on_gpus:
        capacity = settings.cluster.gpu_memory_gb
        yield f"Memory per GPU, in {name}, of {capacity:g} GiB (estimates, never measured on a GPU)"
    else:
        yield f"Memory a process, in {name}, without activations and KV cache"
    columns = [kind for kind in KINDS if any(kind in kinds for kinds in rows.values())]
    table = [["", *columns, "total"]]
    for label, kinds in rows.items():
        sizes = [*map(kinds.get, columns), sum(kinds.values())]
        table.append([label, *(f"{size / unit:,.1f}" if size else "-" for size in sizes)])
    yield from _aligned(table)
    if shape.family == GUESSED:
        yield "  This architecture is sized as a Llama of the same dimensions, so all its figures are rough."
    if on_gpus:
        yield f"  Activations are for micro-batches of {micro_batch_tokens(layout, settings):,} tokens."
        for pool in layout.pools:
            yield f"  Each {pool.name} engine caches {cached_tokens(shape, pool, settings):,} tokens."
    if on_gpus and layout.colocated:
        yield "  One engine at a time is awake on a GPU, beside the trainer's weights and their copies only."


def _host(estimate: Estimate) -> Iterator[str]:
    if estimate.host_bytes:
        yield f"Host memory: {_size(estimate.host_bytes)} on the fullest node (an estimate)"
    if host := estimate.rank_host_bytes:
        yield f"  In host memory, per rank: {', '.join(f'{copy} {_size(size)}' for copy, size in host.items())}."
    if moved := estimate.host_traffic:
        copied = ", ".join(f"{kind} {_size(size)}" for kind, size in moved.items())
        yield f"  Copied between host and GPU, per rank and step: {copied}."


def _disk(forecast: Forecast) -> Iterator[str]:
    if not forecast.disk_bytes:
        return
    settings = forecast.estimate.settings
    yield f"Disk: {_size(forecast.disk_bytes)} in the run folder"
    if kept := checkpoints_at_once(settings, forecast.steps):
        checkpoints = f"{_count(kept, 'checkpoint')} of {_size(forecast.estimate.checkpoint_bytes)}"
        models = "the best and final models" if settings.ckpt.keeps_best else "the final model"
        yield f"  {checkpoints} at once, and {models}. A guard that fires keeps one more."


def _span(low: float, high: float) -> str:
    """To two figures, as the estimate has no more."""
    return " to ".join(f"{float(f'{value:.2g}'):,.10g}" for value in (low, high))


def _time(forecast: Forecast) -> Iterator[str]:
    if (timing := forecast.timing) is None:
        return
    settings, gpus = forecast.estimate.settings, forecast.estimate.layout.gpus
    yield f"Time on {settings.cluster.gpu_name} GPUs (an estimate from a simulation, never measured on a GPU)"
    tokens = mean_response_tokens(settings)
    yield f"  per step: {_span(timing.low, timing.high)} s, if responses average {tokens:,} tokens"
    if forecast.run_seconds:
        low, high = (seconds / 3600 for seconds in forecast.run_seconds)
        yield f"  the run: {_span(low, high)} hours, {_span(low * gpus, high * gpus)} GPU-hours"
        if forecast.evaluation.responses and (seconds := forecast.evaluation.seconds):
            yield f"  of which evaluation: {_span(seconds[0] / 3600, seconds[1] / 3600)} hours"
    by_role = f"trainer {timing.trainer_busy:.0%}, engines {timing.engines_busy:.0%}"
    yield f"  GPU time at work: {timing.gpu_busy:.0%} ({by_role})"
    if read := forecast.estimate.checked_file_bytes:
        yield f"  not counted: start-up, in which the first engine reads the model's {_size(read)} for the weight check"


def _sync(estimate: Estimate) -> Iterator[str]:
    if estimate.shape is None:
        return
    model, pools = synced_bytes(estimate.shape, estimate.settings), estimate.layout.pools
    receivers = {"policy": pools[0]} | ({"shadow": pools[-1]} if "shadow" in estimate.copies else {})
    yield f"Synced per step: {_size(model * len(receivers))}"
    for weights, pool in receivers.items():
        yield f"  {weights}: {_size(model)}, to {_count(pool.engines, f'{pool.name} engine')}"


def _listed(title: str, lines: Sequence[str]) -> list[str]:
    return [title, *(f"  {line}" for line in lines)] if lines else []


def describe(forecast: Forecast) -> str:
    estimate, inputs = forecast.estimate, forecast.inputs
    sizes = [_memory(estimate), _host(estimate), _disk(forecast), _sync(estimate)]
    sizes += [forecast.evaluation.describe(), _time(forecast)]
    lists = [_listed("Notes", inputs.notes), _listed("Not checked", inputs.unchecked)]
    start = [_run(estimate, inputs), _listed("Choices", describe_choices(estimate)), _placement(estimate)]
    return "\n\n".join(filter(None, map("\n".join, [*start, *sizes, *lists])))


def _gib(size: int) -> float | None:
    return size / GIB or None


def _range(bounds: tuple[float, float] | None, factor: float = 1.0) -> dict[str, float] | None:
    return {"low": bounds[0] * factor, "high": bounds[1] * factor} if bounds else None


def as_data(forecast: Forecast) -> dict[str, Any]:
    """For JSON. A figure that is not estimated is None."""
    estimate, timing = forecast.estimate, forecast.timing
    settings, layout = estimate.settings, estimate.layout
    fullest = max(estimate.stages, key=lambda kinds: sum(kinds.values()), default={})
    gpus = layout.gpus if settings.device == "cuda" else 0
    return {
        "format": FORMAT_VERSION,
        "method": settings.method,
        "backend": settings.backend,
        "device": settings.device,
        "model": settings.actor.model_name_or_path,
        "prompts": forecast.inputs.prompts,
        "steps": forecast.steps,
        "gpus": gpus,
        "nodes": estimate.nodes,
        "placement": "colocated" if layout.colocated else "shared_pools" if layout.pools_colocated else "separate",
        "chosen": chosen_flags(estimate),
        "trainer_ranks": layout.ranks,
        "pools": {
            pool.name: {"engines": pool.engines, "tensor_parallel": pool.tensor_parallel} for pool in layout.pools
        },
        "trainer_gib": _gib(sum(fullest.values())),
        "trainer_gib_by_kind": {kind: size / GIB for kind, size in fullest.items()},
        "engine_gib": {pool: _gib(sum(kinds.values())) for pool, kinds in estimate.engines.items()},
        "host_gib": _gib(estimate.host_bytes),
        "host_traffic_gib": sum(estimate.host_traffic.values()) / GIB,
        "checkpoint_gib": _gib(estimate.checkpoint_bytes),
        "disk_gib": _gib(forecast.disk_bytes),
        "step_seconds": _range(forecast.step_seconds),
        "gpu_hours": _range(forecast.run_seconds, gpus / 3600),
        "evaluation": forecast.evaluation.as_data(),
        "gpu_busy": timing.gpu_busy if timing else None,
        "notes": forecast.inputs.notes,
        "unchecked": forecast.inputs.unchecked,
    }
