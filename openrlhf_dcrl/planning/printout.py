"""The plan, as text."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

from openrlhf_dcrl.config.settings import known
from openrlhf_dcrl.planning.activations import micro_batch_tokens
from openrlhf_dcrl.planning.estimate import Estimate
from openrlhf_dcrl.planning.inputs import Inputs
from openrlhf_dcrl.planning.memory import GIB, host_bytes, kv_bytes_a_token, weight_width
from openrlhf_dcrl.planning.parameters import GUESSED, parameter_count

KINDS = ("weights", "gradients", "optimizer", "shadow", "activations", "KV cache", "overhead")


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
    yield f"  data: {settings.data.prompt_dataset}, {_count(inputs.prompts, 'prompt')}"
    yield f"  steps: {inputs.steps:,}, each of {rollout.batch_size} prompts × {rollout.n_samples_per_prompt} samples"
    response = known(rollout.max_new_tokens)
    yield f"  tokens: up to {known(settings.data.max_len) - response:,} a prompt and {response:,} a response"


def _nodes(estimate: Estimate) -> list[str]:
    """What each node runs."""
    placement = known(estimate.placement)
    roles = {"trainer rank": placement.ranks} | {f"{pool} engine": nodes for pool, nodes in placement.engines.items()}
    counts = {role: Counter(nodes) for role, nodes in roles.items()}
    used = sorted(set(itertools.chain(*roles.values())), key=int)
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
        yield f"  {pool.name} pool: {_count(pool.engines, 'engine')}, TP {pool.tensor_parallel}"
    for content, alike in itertools.groupby(enumerate(nodes), key=lambda node: node[1]):
        first, *others = (index for index, _ in alike)
        yield f"  nodes {first}-{others[-1]}, each: {content}" if others else f"  node {first}: {content}"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *cells in rows:
        yield "  ".join(["", label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])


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
        yield f"Memory a GPU, in {name}, of {settings.cluster.gpu_memory_gb:g} GiB (estimates, never measured on a GPU)"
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
            tokens = estimate.engines[pool.name]["KV cache"] // kv_bytes_a_token(shape, pool.tensor_parallel, settings)
            yield f"  Each {pool.name} engine caches {tokens:,} tokens."
    if on_gpus and layout.colocated:
        yield "  One engine at a time is awake on a GPU, in place of the trainer's activations."
    if host := host_bytes(max(stage["weights"] for stage in estimate.stages), settings, estimate.copies):
        yield f"  In host memory, a rank: {', '.join(f'{copy} {_size(size)}' for copy, size in host.items())}."


def _sync(estimate: Estimate) -> Iterator[str]:
    if estimate.shape is None:
        return
    model, pools = parameter_count(estimate.shape) * weight_width(estimate.settings), estimate.layout.pools
    receivers = {"policy": pools[0]} | ({"shadow": pools[-1]} if "shadow" in estimate.copies else {})
    yield f"Synced a step: {_size(model * len(receivers))}"
    for weights, pool in receivers.items():
        yield f"  {weights}: {_size(model)}, to {_count(pool.engines, f'{pool.name} engine')}"


def _listed(title: str, lines: Sequence[str]) -> list[str]:
    return [title, *(f"  {line}" for line in lines)] if lines else []


def describe(estimate: Estimate, inputs: Inputs) -> str:
    sections = [_run(estimate, inputs), _placement(estimate), _memory(estimate), _sync(estimate)]
    lists = [_listed("Notes", inputs.notes), _listed("Not checked", inputs.unchecked)]
    return "\n\n".join(filter(None, map("\n".join, [*sections, *lists])))
