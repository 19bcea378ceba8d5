"""The product's trainer, a step at a time, under several settings that share one stack and one policy."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from openrlhf_dcrl.files import remove_folder, whole_records
from openrlhf_dcrl.planning.plan import make_plan
from openrlhf_dcrl.planning.resuming import begin_after
from openrlhf_dcrl.process.signals import StopRequest
from openrlhf_dcrl.reporting.console import Console
from openrlhf_dcrl.runtime.ray_cluster import ray_runtime
from openrlhf_dcrl.storage.run_folder import RunFolder

if TYPE_CHECKING:
    from openrlhf_dcrl.training.loop import TrainingLoop


@contextmanager
def loops(folder: Path, recipes: Mapping[str, Mapping[str, Any]]) -> Iterator[dict[str, TrainingLoop]]:
    """The first recipe decides which processes start."""
    remove_folder(folder)
    plans = {name: make_plan({**recipe, "run.dir": str(folder / name)}, {}) for name, recipe in recipes.items()}
    first = next(iter(plans.values()))
    with ExitStack() as context:
        console = context.enter_context(Console(folder / "run.log"))
        context.enter_context(ray_runtime(first.settings, first.layout.gpus, folder))
        from openrlhf_dcrl.reporting.trackers import Trackers
        from openrlhf_dcrl.runtime.processes import Processes
        from openrlhf_dcrl.training.loop import TrainingLoop

        processes = Processes(first.settings, first.layout, first.model_dir)
        context.callback(processes.close)
        processes.start(first.settings, first.model_dir, first.copies)
        console.start_steps(0, first.total_steps)
        made = {}
        for name, plan in plans.items():
            run = RunFolder(plan.settings)
            begin_after(run, plan, 0)
            trackers = context.enter_context(Trackers(plan.settings, run.path, console.warn))
            made[name] = TrainingLoop(plan, processes, run, console, trackers, StopRequest())
        yield made


def timed_step(loop: TrainingLoop) -> float:
    """Includes the sync that precedes the sampling, and writing the step's records."""
    # The ranks are shared, and must follow this trainer's `savings`.
    loop.processes.trainer._call("taking settings", "__setattr__", "settings", loop.settings)
    started = time.perf_counter()
    loop.train_step()
    return time.perf_counter() - started


def last_steps(loop: TrainingLoop, count: int) -> list[dict[str, float]]:
    return whole_records(loop.folder.metrics)[-count:]
