"""From a plan to a finished run folder: the one path behind `dcrl train`, `dcrl demo` and `dcrl adapt`."""

import functools
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from openrlhf_dcrl.config.installation import check_installation
from openrlhf_dcrl.config.settings import not_none
from openrlhf_dcrl.files import sole_user
from openrlhf_dcrl.planning.branching import begin_branch
from openrlhf_dcrl.planning.checks import check_gpus, check_run_folder
from openrlhf_dcrl.planning.plan import Plan
from openrlhf_dcrl.planning.resuming import begin_after, check_folder, resume_point
from openrlhf_dcrl.process.signals import StopRequest
from openrlhf_dcrl.reporting.console import Console, explained_failures
from openrlhf_dcrl.reporting.run_records import recorded_attempt
from openrlhf_dcrl.runtime.ray_cluster import ray_runtime
from openrlhf_dcrl.storage.fingerprints import Fingerprints
from openrlhf_dcrl.storage.output_dir import deliver_model, make_output_dir
from openrlhf_dcrl.storage.run_folder import RunFolder

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.processes import Processes


def run_job(plan: Plan, processes: Processes | None = None) -> RunFolder:
    """`processes` that are already running are used, and left running."""
    settings, folder = plan.settings, RunFolder(plan.settings)
    check_installation(settings)
    with ExitStack() as context:
        context.enter_context(sole_user(folder.path))
        doubts: list[str] = []
        start = check_folder(plan, doubts.append)
        console = context.enter_context(Console(folder.logs / "run.log"))
        warn_once, checkpoint = functools.cache(console.warn), start.checkpoint
        for doubt in doubts:
            warn_once(doubt)
        if start.finished:
            deliver_model(folder.model, settings)
            console.say(f"The run in {folder.path} has finished; there is nothing to do.")
            return folder
        context.enter_context(recorded_attempt(folder.path, plan.total_steps))
        stop = context.enter_context(StopRequest().listening())
        make_output_dir(settings)
        for note in plan.notes:
            console.say(note)
        context.enter_context(explained_failures(console.log, folder.path, "The same command resumes the run."))
        folder.remove_unfinished_checkpoints()
        if not start.trained:
            for note in check_run_folder(plan):
                console.warn(note)
            if checkpoint is None:
                begin_after(folder, plan, 0)
        if start.branch:
            console.say(f"Branching from {start.branch.folder}, with its weights and Adam's state.")
            checkpoint = begin_branch(folder, plan, start.branch)
        context.callback(_write_report, folder, console)

        pools = " and ".join(f"{pool.engines} {pool.name}" for pool in plan.layout.pools)
        console.say(
            f"Starting {plan.layout.ranks} {settings.backend} rank(s) and {pools} engine(s). Log: {console.log}"
        )
        context.enter_context(ray_runtime(settings, plan.layout.gpus, folder.logs))
        stop.listen()
        # These import Ray, which reads the environment that `ray_runtime` has just prepared.
        from openrlhf_dcrl.reporting.trackers import Trackers
        from openrlhf_dcrl.runtime.processes import Processes
        from openrlhf_dcrl.training.final_evaluation import evaluate_final_model
        from openrlhf_dcrl.training.loop import TrainingLoop

        # A finished run need have no checkpoint, so its evaluation goes on from its model.
        model_dir = folder.model if start.trained else plan.model_dir
        if processes is None:
            processes = Processes(settings, plan.layout, model_dir)
            context.callback(processes.close)
        print(f"Placement: {processes.reservation.addresses}")
        plan, warnings = check_gpus(plan, processes.gpu_memory_gib())
        for note in warnings:
            console.warn(note)
        processes.start(plan.settings, model_dir, plan.copies)
        if checkpoint:
            checkpoint = not_none(resume_point(folder, plan, warn_once, functools.partial(_changed_files, processes)))
            console.say(f"Resuming after step {checkpoint.state['step']}.")
            begin_after(folder, plan, checkpoint.state["step"])
        trackers = context.enter_context(Trackers(plan.settings, folder.path, console.warn))
        if not start.trained:
            TrainingLoop(plan, processes, folder, console, trackers, stop).run(checkpoint)
        deliver_model(folder.model, settings)
        evaluate_final_model(plan, processes, folder, console, trackers, stop)
    return folder


def _changed_files(processes: Processes, checkpoint: Path, files: Fingerprints) -> list[str]:
    by_rank = processes.trainer.call_checkpointer("checking a checkpoint", "changed_files", checkpoint, files)
    return [name for names in by_rank for name in names]


def _write_report(folder: RunFolder, console: Console) -> None:
    try:
        from openrlhf_dcrl.reporting.report import write_report

        write_report([folder.path], folder.report)
    except Exception as error:  # It must not hide how the run itself ended.
        console.warn(f"Could not write {folder.report}: {error}")
