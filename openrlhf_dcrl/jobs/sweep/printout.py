"""A sweep's plan, as text and for JSON."""

import math
from collections.abc import Sequence
from typing import Any

from openrlhf_dcrl.jobs.sweep.plan import Pending, SweepPlan
from openrlhf_dcrl.jobs.sweep.tasks import MODEL
from openrlhf_dcrl.reporting.tables import aligned

FORMAT_VERSION = 1


def _totals(pending: Sequence[Pending]) -> dict[str, Any]:
    estimated = [one.cost.gpu_hours for one in pending if one.cost.gpu_hours]
    hours = {"low": sum(low for low, _ in estimated), "high": sum(high for _, high in estimated)}
    return {
        "to_start": len(pending),
        "gpu_hours": hours if estimated else None,
        "disk_gib": sum(one.cost.disk_gib for one in pending),
    }


def _by_arm(plan: SweepPlan) -> dict[str, list[Pending]]:
    arms: dict[str, list[Pending]] = {}
    for one in plan.pending:
        arms.setdefault(one.task.arm, []).append(one)
    return arms


def _notes(plan: SweepPlan) -> list[str]:
    """Each once, under the arms that it is about unless that is all of them."""
    arms_by_note: dict[str, dict[str, None]] = {}
    for one in plan.pending:
        for note in one.cost.notes:
            arms_by_note.setdefault(note, {})[one.task.arm] = None
    trained = {one.task.arm for one in plan.pending if one.task.kind == "train"}
    own = [note if trained <= set(arms) else f"{', '.join(arms)}: {note}" for note, arms in arms_by_note.items()]
    return [*plan.notes, *own]


def as_data(plan: SweepPlan) -> dict[str, Any]:
    tasks = [
        {"name": one.task.name, "command": one.task.kind, "gpus": one.cost.gpus, "settings": one.task.recipe}
        | {key: value for key, value in _totals([one]).items() if key != "to_start"}
        for one in plan.pending
    ]
    others = {"live": [task.name for task in plan.live], "finished": [task.name for task in plan.finished]}
    return {"format": FORMAT_VERSION, **_totals(plan.pending), "tasks": tasks, **others, "notes": _notes(plan)}


def _figures(pending: Sequence[Pending]) -> list[str]:
    totals = _totals(pending)
    hours = "{low:,.0f} to {high:,.0f}".format(**totals["gpu_hours"]) if totals["gpu_hours"] else "not estimated"
    return [hours, f"{math.ceil(totals['disk_gib']):,} GiB" if totals["disk_gib"] else ""]


def describe(plan: SweepPlan) -> str:
    counts = f"{len(plan.pending)} to start, {len(plan.live)} queued or running, {len(plan.finished)} finished"
    lines = [f"Sweep in {plan.folder}: {counts}."]
    if plan.pending:
        rows = [["", "Model", "Jobs", "GPUs each", "GPU-hours", "Disk"]]
        for arm, pending in _by_arm(plan).items():
            model, gpus = pending[0].task.recipe[MODEL], pending[0].cost.gpus
            rows.append([arm, str(model), str(len(pending)), str(gpus or ""), *_figures(pending)])
        lines += ["", aligned([*rows, ["Total", "", str(len(plan.pending)), "", *_figures(plan.pending)]])]
    if notes := _notes(plan):
        lines += ["", *notes]
    return "\n".join(lines)
