"""Who worked when during a step, and the metrics that follow from it."""

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from openrlhf_dcrl.config.model_shape import ModelShape
from openrlhf_dcrl.planning.flops import training_flops
from openrlhf_dcrl.planning.gpus import peak_flops

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.processes import Processes

FORMAT_VERSION = 1
# The trainer's methods, by the work that they stand for.
TRAINER_WORK = {
    **dict.fromkeys(("add_to_unlearn", "unlearn", "measure_explorer"), "unlearn"),
    **dict.fromkeys(("add_to_update", "update", "average_into_shadow"), "update"),
    **dict.fromkeys(("send", "park", "unpark"), "sync"),
    "score": "score",
}
# A pause shorter than this share of the step is not drawn.
SHORTEST_PAUSE = 0.002

Span = tuple[str, str, float, float]  # role, work, and its start and end in seconds from the step's start


def _merged(spans: Iterable[Span], seconds: float) -> list[dict[str, Any]]:
    merged: list[dict[str, Any]] = []
    for role, work, start, end in sorted(spans, key=lambda span: (span[0], span[2])):
        start, end = (round(min(max(moment, 0), seconds), 3) for moment in (start, end))
        last = merged[-1] if merged else None
        if last and (last["role"], last["work"]) == (role, work) and start - last["end"] < SHORTEST_PAUSE * seconds:
            last["end"] = max(last["end"], end)
        elif end > start:
            merged.append({"role": role, "work": work, "start": start, "end": end})
    return merged


class Timeline:
    """Made at a step's start."""

    def __init__(self, processes: Processes, shadow_role: str | None, shape: ModelShape | None) -> None:
        self._shape = shape
        self._processes, self._roles = processes, ["anchor", shadow_role or "shadow"]
        self._started, self._wall_clock = time.perf_counter(), time.time()
        for pool in processes.pools:
            pool.work.clear()
        processes.trainer.trained_lengths.clear()

    def _utilisation(self, seconds: float) -> dict[str, float]:
        peaks = [peak_flops(name) for name, _ in self._processes.trainer_gpus]
        if self._shape is None or not peaks or None in peaks:
            return {}
        flops = sum(training_flops(self._shape, length, length) for length in self._processes.trainer.trained_lengths)
        return {"speed/mfu": flops / seconds / sum(filter(None, peaks))}

    def close(self, step: int) -> tuple[dict[str, float], dict[str, Any]]:
        """The step's metrics, and its line of timeline.jsonl."""
        processes = self._processes
        calls, seconds = processes.trainer.take_calls(), time.perf_counter() - self._started
        spans = [
            ("trainer", TRAINER_WORK[method], seconds + start, seconds + end)
            for method, start, end in calls
            if method in TRAINER_WORK and seconds + start >= 0
        ]
        training, sampling = sum(end - start for _, _, start, end in spans), 0.0
        for role, pool in zip(self._roles, processes.pools, strict=False):
            # Only the drawing relies on the nodes' clocks agreeing.
            spans += [(role, "sample", at - self._wall_clock, at + took - self._wall_clock) for at, took in pool.work]
            sampling += pool.layout.tensor_parallel * sum(took for _, took in pool.work)
        sampling_gpus = sum(pool.gpus for pool in processes.layout.pools_with_own_gpus) or processes.layout.ranks
        metrics = {
            "timing/step_total": seconds,
            "sync/bytes": processes.trainer.sync_bytes,
            "busy/trainer": min(training / seconds, 1.0),
            "busy/engines": min(sampling / sampling_gpus / seconds, 1.0),
        } | self._utilisation(seconds)
        return metrics, {"format": FORMAT_VERSION, "step": step, "seconds": seconds, "spans": _merged(spans, seconds)}
