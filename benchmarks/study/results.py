"""What is kept of a run. A run is finished once its result.json exists."""

import ast
import csv
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from benchmarks.study.arms import ARMS, START, Run
from benchmarks.study.structure import structure_of
from benchmarks.study.tasks import SHARED, TASKS
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.files import whole_records, write_json
from openrlhf_dcrl.reporting import intervals

RESULT, EVALUATION, BENCHMARK = "result.json", "final", "held_out"
COLLAPSE_DROP = 0.05


@dataclass(frozen=True)
class Result:
    task: str
    arm: str
    seed: int
    pass_1: float
    pass_16: float
    label_accuracy: float | None  # over all steps; None for a method that elects no label
    tokens: int  # generated in training, by both pools
    explorer_kl: float | None
    changed_weights: float | None
    not_finite: bool
    seconds: float
    wrong_majority: float
    routes_to_right: float | None
    routes_to_wrong: float | None
    entropy_change: float | None = None  # the explorer's minus the anchor's, over all steps
    flatter_steps: float | None = None  # the share of steps in which that is above 0
    overruled: float | None = None
    flagged_step: int | None = None  # at which the canary guard first fired
    best_step: int | None = None  # None without canaries
    best_pass_1: float | None = None
    half_loss_step: int | None = None  # the first check by which a collapsed run had lost half of what it would
    right_by_question: list[int] | None = None  # responses; the first published runs did not keep them
    settings: dict[str, Any] | None = None


COLUMNS = [field.name for field in fields(Result) if field.name != "settings"]


def record_result(
    folder: Path,
    run: Run,
    scores: Mapping[str, Any],
    not_finite: bool,
    seconds: float,
    watched: Mapping[str, Any] | None = None,
) -> Result:
    steps = whole_records(folder / "metrics.jsonl")

    def curve(metric: str) -> list[float]:
        return [step[metric] for step in steps if metric in step]

    def mean(metric: str) -> float | None:
        return fmean(values) if (values := curve(metric)) else None

    structure = structure_of(records := whole_records(folder / EVALUATION / f"{BENCHMARK}.jsonl"))
    changes, warnings = curve("explorer/entropy_change"), whole_records(folder / "warnings.jsonl")
    result = Result(
        task=run.task,
        arm=run.arm,
        seed=run.seed,
        pass_1=scores["pass@1"]["mean"],
        pass_16=scores["pass@16"]["mean"],
        # With a few gold answers it is measured only on those, where it is always right.
        label_accuracy=None if ARMS[run.arm].labels else mean("label/accuracy"),
        tokens=int(sum(curve("tokens/generated"))),
        explorer_kl=mean("explorer/kl"),
        changed_weights=mean("explorer/changed_weights"),
        not_finite=not_finite,
        seconds=seconds,
        wrong_majority=structure["wrong_majority"],
        routes_to_right=structure.get("routes_to_right"),
        routes_to_wrong=structure.get("routes_to_wrong"),
        right_by_question=[sum(record["correct"]) for record in records],
        settings=run.settings,
        entropy_change=mean("explorer/entropy_change"),
        flatter_steps=fmean(change > 0 for change in changes) if changes else None,
        overruled=mean("label/overruled"),
        flagged_step=next((one["step"] for one in warnings if one["kind"] == "canary"), None),
        **(watched or {}),
    )
    write_json(folder / RESULT, asdict(result))
    return result


def read_result(path: Path) -> Result:
    return Result(**{key: value for key, value in json.loads(path.read_text()).items() if key != "label_curve"})


def _value(cell: str) -> Any:
    return cell if cell in (*ARMS, *TASKS) else ast.literal_eval(cell or "None")


def read_results(study: Path, published: Path) -> list[Result]:
    """The runs in `study`, and those of a published runs.csv that it does not hold."""
    rows = csv.DictReader(published.read_text().splitlines() if published.is_file() else [])
    stored = [Result(**{key: _value(row[key]) for key in COLUMNS if key in row}) for row in rows]
    found = [read_result(path) for path in study.glob(f"*/*/*/{RESULT}")]
    for start in (one for one in found if one.arm == START):
        before = pass_1_by_seed(stored, start.task, START).get(start.seed, start.pass_1)
        # The model that a task teaches depends on the CPU's kernels, and runs.csv keeps four digits.
        if not math.isclose(start.pass_1, before, abs_tol=1e-4):
            raise InputError(
                f"The starting model of {start.task} scores {start.pass_1:.2%} at seed {start.seed}, and {before:.2%} "
                f"in {published}, so their runs cannot be compared. Give --output a new folder."
            )
    known = {(one.task, list(ARMS).index(one.arm), one.seed): one for one in [*stored, *found] if one.arm in ARMS}
    return [known[key] for key in sorted(known)]


def of_arm(results: Sequence[Result], task: str, arm: str) -> list[Result]:
    return [result for result in results if (result.task, result.arm) == (task, arm)]


def pass_1_by_seed(results: Sequence[Result], task: str, arm: str) -> dict[int, float]:
    return {result.seed: result.pass_1 for result in of_arm(results, task, arm)}


def counts_questions(runs: Sequence[Result]) -> bool:
    return all(run.right_by_question for run in runs)


def pass_1(runs: Sequence[Result], minus: Sequence[Result] = ()) -> intervals.Estimate:
    """As `dcrl compare` gives it, or over seeds alone where a run kept no more. `minus` has the same seeds."""
    if not counts_questions([*runs, *minus]):
        other = {run.seed: run.pass_1 for run in minus}
        return intervals.over_seeds([run.pass_1 - other.get(run.seed, 0) for run in runs])
    samples = SHARED["eval.n_samples_per_prompt"]
    own, other = ({run.seed: [np.divide(run.right_by_question, samples)] for run in side} for side in (runs, minus))
    return intervals.difference(own, other) if minus else intervals.score(own)


def collapsed(result: Result, results: Sequence[Result]) -> bool:
    return result.not_finite or result.pass_1 < pass_1_by_seed(results, result.task, START)[result.seed] - COLLAPSE_DROP


def write_csv(path: Path, results: Sequence[Result]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*COLUMNS, "collapsed"])
        for result in results:
            values = [*(getattr(result, column) for column in COLUMNS), collapsed(result, results)]
            writer.writerow(f"{value:.4g}" if isinstance(value, float) else value for value in values)
