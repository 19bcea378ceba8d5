"""Which of a sweep's tasks are left to start, whether each can run, and what they cost together."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.installation import check_installation
from openrlhf_dcrl.config.layout import sampling_layout
from openrlhf_dcrl.config.recipes import build_settings, read_recipe
from openrlhf_dcrl.data import BENCHMARKS
from openrlhf_dcrl.data.reader import read_training_questions
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.evaluation.benchmarks import listed_benchmarks
from openrlhf_dcrl.evaluation.final import read_final_sets
from openrlhf_dcrl.files import bytes_in, check_writable
from openrlhf_dcrl.jobs.evaluate import prepare_evaluation
from openrlhf_dcrl.jobs.sweep.file import Recipe
from openrlhf_dcrl.jobs.sweep.tasks import MODEL, Task, deciding
from openrlhf_dcrl.planning.built_in import built_in_config
from openrlhf_dcrl.planning.disk import check_disk
from openrlhf_dcrl.planning.forecast import forecast
from openrlhf_dcrl.planning.memory import GIB
from openrlhf_dcrl.planning.plan import load_tokenizer, make_plan, prompt_renderer
from openrlhf_dcrl.planning.printout import as_data
from openrlhf_dcrl.planning.resuming import check_folder
from openrlhf_dcrl.planning.scored_model import dry_run_of_evaluation, fit_to_scored_model
from openrlhf_dcrl.reporting.run_records import ATTEMPT_FILE, Attempt, read_record
from openrlhf_dcrl.reporting.status import Status
from openrlhf_dcrl.reporting.sweep_status import LIVE, task_status
from openrlhf_dcrl.runtime.standalone import sampling_draft, sampling_settings
from openrlhf_dcrl.storage.checkpoints import step_name
from openrlhf_dcrl.storage.scores import read_scores


@dataclass(frozen=True)
class Cost:
    """What is left of one task. GPU-hours are low, then high, and None where they are not estimated."""

    gpus: int = 0
    gpu_hours: tuple[float, float] | None = None
    disk_gib: float = 0
    notes: Sequence[str] = ()
    finished: bool = False


@dataclass(frozen=True)
class Pending:
    """A task to start. An arm's new runs differ only in their seeds, so the check of one, `checked`, serves all."""

    task: Task
    checked: Task
    cost: Cost


@dataclass
class SweepPlan:
    """A sweep's tasks by what this command does about them."""

    folder: Path
    notes: list[str]
    pending: list[Pending] = field(default_factory=list)
    live: list[Task] = field(default_factory=list)
    finished: list[Task] = field(default_factory=list)

    @property
    def checked(self) -> list[Task]:
        return [one.task for one in self.pending if one.checked is one.task]


def _as_cost(plan: Mapping[str, Any], steps_done: int = 0, held_gib: float = 0) -> Cost:
    """`plan` is a dry run's JSON."""
    hours, step = plan["gpu_hours"], plan.get("step_seconds") or {"low": 0, "high": 0}
    low, high = (max(hours[end] - steps_done * step[end] * plan["gpus"] / 3600, 0) if hours else 0 for end in step)
    return Cost(
        plan["gpus"], (low, high) if hours else None, max((plan.get("disk_gib") or 0) - held_gib, 0), plan["notes"]
    )


def cost_of(task: Task, status: Status, flags: Mapping[str, Any], gpus: Sequence[int] | None = None) -> Cost:
    """Checks what a dry run does. `flags` and `gpus` are those with which a launcher has fitted the task."""
    recipe = task.checkable_recipe
    if task.kind == "train":
        if status.state == "finished" and check_folder(make_plan(recipe, flags), lambda _: None).finished:
            return Cost(finished=True)
        steps_done = status.step if (task.folder / "model").is_dir() else status.checkpoint or 0
        return _as_cost(as_data(forecast(recipe, flags, gpus)), steps_done, bytes_in(task.folder) / GIB)
    if built_in_config(recipe[MODEL]):
        recipe = {"device": "cuda"} | recipe  # As in a run's plan: these models are too large for a CPU.
    draft = sampling_draft(recipe, flags, task.reads)
    if task.kind == "eval":
        return _as_cost(json.loads(dry_run_of_evaluation(draft, as_json=True)))
    return Cost(sampling_layout(draft).gpus if draft.device == "cuda" else 0)


def fetch(task: Task, say: Callable[[str], None]) -> None:
    """What a dry run leaves unchecked: this installation, the weights and the data."""
    if task.kind == "train":
        check_installation((plan := make_plan(task.checkable_recipe, {})).settings)
        check_folder(plan, say)
    elif task.kind == "eval":
        check_installation(draft := sampling_draft(task.recipe, {}, task.reads))
        prepare_evaluation(draft, say)
    else:
        settings, _ = sampling_settings(task.recipe, {}, task.reads)
        read_training_questions(settings)
        locate_model(settings.actor.model_name_or_path, weights=True)


def _can_be_had(task: Task, benchmarks: Sequence[str]) -> bool:
    asked = {"eval.dataset": None, "eval.final_dataset": ",".join(benchmarks)}
    settings, model_dir = fit_to_scored_model(sampling_draft(task.recipe, asked, task.reads))
    render = prompt_renderer(settings, load_tokenizer(model_dir), None)
    return bool(read_final_sets(settings, [], None, render).benchmarks)


def _adds_benchmarks(task: Task, stored: Recipe) -> bool:
    """Refuses any other change to a task that only samples and has results."""
    before, now = deciding(stored), deciding(task.recipe)
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    had, has = (set(listed_benchmarks(one.get("eval.final_dataset"))) for one in (before, now))
    if refused := [f"--{key}" for key in changed if key != "eval.final_dataset" or not had <= has]:
        raise InputError(f"{task.folder} holds results under other {', '.join(refused)}. Remove it to make them anew.")
    return had < has


@dataclass
class _Planner:
    """Remembers what need not be worked out again for the next seed."""

    cost: Callable[[Task, Status], Cost]
    new_runs: dict[str, Pending | InputError] = field(default_factory=dict)
    can_be_had: dict[tuple[str, ...], bool] = field(default_factory=dict)

    def _can_score_more(self, task: Task, status: Status) -> bool:
        """Whether a benchmark that was left out, as a gated one is, has since come within reach."""
        folder = task.folder / "eval" / step_name(status.step) if task.kind == "train" else task.folder
        listed, scored = listed_benchmarks(build_settings(task.recipe).eval.final_dataset), read_scores(folder)
        missing = [name for name in listed if name in BENCHMARKS and name not in scored]
        if missing and (key := (task.recipe[MODEL], *missing)) not in self.can_be_had:
            self.can_be_had[key] = _can_be_had(task, missing)
        return bool(missing) and self.can_be_had[key]

    def _is_done(self, task: Task, status: Status) -> bool:
        """Without a run's plan, which takes a while. A run whose settings have changed must get one."""
        stored = read_recipe(task.recipe_file) if task.recipe_file.is_file() else None
        if task.kind == "train":
            attempt = read_record(task.folder / ATTEMPT_FILE, Attempt)
            if stored != task.recipe or not attempt or attempt.state != "finished":
                return False
        elif stored and any(task.folder.glob("*.jsonl")) and _adds_benchmarks(task, stored):
            return False
        return status.state == "finished" and not self._can_score_more(task, status)

    def pending(self, task: Task, status: Status) -> Pending | None:
        """None for a task that has finished."""
        if task.folder.exists():
            cost = Cost(finished=True) if self._is_done(task, status) else self.cost(task, status)
            return None if cost.finished else Pending(task, task, cost)
        if task.arm not in self.new_runs:
            try:
                self.new_runs[task.arm] = Pending(task, task, self.cost(task, status))
            except InputError as error:
                self.new_runs[task.arm] = error
        if isinstance(first := self.new_runs[task.arm], InputError):
            raise first
        return replace(first, task=task)


def plan_sweep(
    folder: Path,
    tasks: Sequence[Task],
    notes: list[str],
    cost: Callable[[Task, Status], Cost],
    has_job_for: Callable[[Path], bool],
) -> SweepPlan:
    """Checks every task, and only then refuses, with all that is wrong."""
    check_writable(folder, "--run.dir")
    plan, planner, refused = SweepPlan(folder, notes), _Planner(cost), dict[str, list[str]]()
    for task in tasks:
        try:
            if has_job_for(task.folder) or (status := task_status(task.folder, task.kind)).state in LIVE:
                plan.live.append(task)
            elif pending := planner.pending(task, status):
                plan.pending.append(pending)
            else:
                plan.finished.append(task)
        except InputError as error:
            refused.setdefault(str(error), []).append(task.arm)
    if refused:
        lines = [f"{', '.join(dict.fromkeys(arms))}: {why}" for why, arms in refused.items()]
        raise InputError("\n".join(["Nothing was started. Mend this, or choose other arms with --arms.", *lines]))
    return plan


def check_total_disk(plan: SweepPlan) -> None:
    if not (runs := [one for one in plan.pending if one.task.kind == "train"]):
        return
    settings = build_settings(runs[0].task.recipe, {"run.dir": str(plan.folder)})
    try:
        check_disk(settings, round(sum(one.cost.disk_gib for one in runs) * GIB), trial=False)
    except InputError as error:
        raise InputError(str(error).replace("The run needs", f"The sweep's {len(runs)} runs need", 1)) from error
