"""Carrying out runs through the product's trainer, on one Ray cluster whose processes they share."""

import functools
import itertools
import os
import random
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from benchmarks.study.arms import ARMS, LABELLED_SHARE, START, Run
from benchmarks.study.results import BENCHMARK, COLLAPSE_DROP, EVALUATION, RESULT, Result, read_result, record_result
from benchmarks.study.tasks import TASKS, prepare_task
from openrlhf_dcrl.errors import InputError, RunError
from openrlhf_dcrl.evaluation.lead import worth_labelling
from openrlhf_dcrl.evaluation.runner import evaluate
from openrlhf_dcrl.files import as_lines, remove_folder, whole_records, write_text
from openrlhf_dcrl.jobs.train import run_job
from openrlhf_dcrl.planning.plan import Plan, make_plan
from openrlhf_dcrl.reporting.console import Console
from openrlhf_dcrl.runtime.ray_cluster import ray_runtime
from openrlhf_dcrl.storage.best import read_best
from openrlhf_dcrl.storage.checkpoints import step_folders, step_name

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.processes import Processes

QUESTIONS, LABELS = "questions_with_answers", "labels.jsonl"
NOT_FINITE = "The loss or gradient was not finite"
# Slots are freed some time after their processes end, so the cluster has room for the next set too.
PROCESS_SETS = 2
# Another command may still be scoring the starting model.
START_SECONDS = 600


def plan_of(study: Path, run: Run, scored_on: str | None = None, labels: Path | None = None) -> Plan:
    """With `labels`, the run has no other gold answers."""
    task = prepare_task(study, run.task, run.seed)
    recipe = run.settings | {
        "actor.model_name_or_path": str(task / "model"),
        "data.prompt_dataset": str(task / f"{'questions' if labels else QUESTIONS}.jsonl"),
        "data.rephrased_dataset": str(task / "questions.jsonl"),
        "data.rephrased_key": "rephrased",
        "eval.dataset": str(task / f"{scored_on}.jsonl") if scored_on else None,
        "run.dir": str(run.folder(study)),
    }
    return make_plan(recipe | ({"data.gold_dataset": str(labels)} if labels else {}), {})


def is_finished(study: Path, run: Run) -> bool:
    path = run.folder(study) / RESULT
    if path.is_file() and read_result(path).settings != run.settings:
        raise InputError(f"{path.parent} was run with other settings. Remove it, or choose another --dir.")
    return path.is_file()


def _scores(plan: Plan, processes: Processes, folder: Path) -> dict[str, Any]:
    sample = functools.partial(processes.sample, "policy")
    (graded,) = evaluate(
        plan.benchmarks, plan.settings, plan.end_tokens, sample, processes.rewards, folder, print
    ).values()
    return graded["scores"]


def choose_labels(votes: Sequence[dict[str, Any]], run: Run) -> list[dict[str, str]]:
    """`votes` are the starting model's, on every training prompt. The choice does not look at the gold answers."""
    order = random.Random(run.seed).sample(range(len(votes)), len(votes))
    if ARMS[run.arm].labels == "audit":
        order = worth_labelling([one["answers"] for one in votes])
    chosen = order[: round(LABELLED_SHARE * len(votes))]
    return [{"question": votes[at]["prompt"], "answer": votes[at]["gold"]} for at in chosen]


def _write_labels(study: Path, run: Run, processes: Processes) -> Path:
    plan, folder = plan_of(study, run, QUESTIONS), run.folder(study)
    processes.start(plan.settings, plan.model_dir, [])
    _scores(plan, processes, folder / "audit")
    votes = whole_records(folder / "audit" / f"{QUESTIONS}.jsonl")
    assert [one["prompt"] for one in votes] == [prompt.text for prompt in plan.prompts]
    write_text(folder / LABELS, as_lines(choose_labels(votes, run)))
    return folder / LABELS


def _after_canaries(study: Path, run: Run, plan: Plan, processes: Processes, final: float) -> dict[str, Any]:
    """Scores best/, and finds when a collapsed run had lost half of what it would. The run saw none of these scores."""
    folder = run.folder(study)
    start_folder = Run(run.task, START, run.seed).folder(study)
    with FileLock(f"{start_folder}.lock", timeout=START_SECONDS):
        start = read_result(start_folder / RESULT).pass_1
    saved = step_folders(folder / "checkpoints")

    def pass_1_at(step: int) -> float:
        if step in (0, plan.total_steps):
            return final if step else start
        processes.trainer.load_checkpoint(saved[step], step)
        return _scores(plan, processes, folder / "eval" / step_name(step))["pass@1"]["mean"]

    found: dict[str, Any] = {}
    if final < start - COLLAPSE_DROP:
        found["half_loss_step"] = next((step for step in saved if pass_1_at(step) <= (start + final) / 2), None)
    if best := read_best(folder / "best"):
        found |= {"best_step": best.step, "best_pass_1": pass_1_at(best.step)}
    return found


def _carry_out(study: Path, run: Run, processes: Processes) -> Result:
    started, folder, not_finite = time.perf_counter(), run.folder(study), False
    remove_folder(folder)
    plan = plan_of(study, run, BENCHMARK)
    if run.arm == START:
        processes.start(plan.settings, plan.model_dir, [])
    else:
        labels = _write_labels(study, run, processes) if ARMS[run.arm].labels else None
        # Given a benchmark, the trainer would evaluate the same starting model for every arm.
        try:
            run_job(plan_of(study, run, labels=labels), processes)
        except RunError as error:
            if NOT_FINITE not in str(error):
                raise
            not_finite = True
        # These belonged to the trainer that has just ended.
        processes.warn, processes.interrupt = print, lambda: None
    scores, seconds = _scores(plan, processes, folder / EVALUATION), time.perf_counter() - started
    watched = _after_canaries(study, run, plan, processes, scores["pass@1"]["mean"]) if plan.canary_candidates else None
    remove_folder(folder / "checkpoints")
    return record_result(folder, run, scores, not_finite, seconds, watched)


def _run_unless_taken(study: Path, run: Run, processes: Processes, console: Console) -> None:
    folder = run.folder(study)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as context:
        try:
            context.enter_context(FileLock(f"{folder}.lock", timeout=0))
        except Timeout:
            console.say(f"{run}: left to the process that is running it")
            return
        if not is_finished(study, run):
            result = _carry_out(study, run, processes)
            console.say(f"{run}: pass@1 {result.pass_1:.1%}, {result.seconds:.0f} s")


def run_study(study: Path, runs: Sequence[Run]) -> None:
    if not (pending := [run for run in runs if not is_finished(study, run)]):
        print("All these runs have finished.")
        return
    logs = study / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"
    with Console(logs / "study.log") as console:
        console.say(f"{len(pending)} of {len(runs)} runs to go. Log: {console.log}")
        first = plan_of(study, pending[0])
        with ray_runtime(first.settings, PROCESS_SETS * first.layout.gpus, logs):
            # It imports Ray, which reads the environment that `ray_runtime` has just prepared.
            from openrlhf_dcrl.runtime.processes import Processes

            # An engine keeps the tokenizer that it started with.
            for _, alike in itertools.groupby(pending, lambda run: TASKS[run.task].vocabulary):
                group = list(alike)
                plan = plan_of(study, group[0])
                with closing(Processes(plan.settings, plan.layout, plan.model_dir)) as processes:
                    processes.start(plan.settings, plan.model_dir, plan.copies)
                    for run in group:
                        _run_unless_taken(study, run, processes, console)
