"""Internal: the list of a sweep's tasks in its folder, and how each stands."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from openrlhf_dcrl.config.model_files import read_json
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.files import LEASE_SECONDS, is_locked, seconds_since_heartbeat, write_json
from openrlhf_dcrl.reporting.run_records import ATTEMPT_FILE, JOB_FILE, Job, read_record
from openrlhf_dcrl.reporting.status import Status, status_of
from openrlhf_dcrl.storage.scores import SCORES

FORMAT_VERSION = 1
TASKS_FILE, REPHRASINGS = "sweep.json", "questions.jsonl"
Kind = Literal["train", "eval", "rephrase"]
RESULTS = {"eval": SCORES, "rephrase": REPHRASINGS}
LIVE = ("queued", "starting", "running")


def is_sweep(folder: Path) -> bool:
    return (folder / TASKS_FILE).is_file()


def recorded_tasks(folder: Path) -> dict[str, Kind]:
    """The kind of each task, by the path of its folder within the sweep's."""
    if not is_sweep(folder):
        return {}
    content = read_json(path := folder / TASKS_FILE)
    if isinstance(written := content.get("format"), int) and written > FORMAT_VERSION:
        raise InputError(f"{path} has format {written}, from a newer openrlhf-dcrl. Upgrade to read it.")
    if not isinstance(tasks := content.get("tasks"), dict):
        raise InputError(f"{path} is damaged. Remove it, and `dcrl sweep` writes it again.")
    return tasks


def record_tasks(folder: Path, tasks: Mapping[str, Kind]) -> None:
    """Those of an earlier command stay listed if they were ever started."""
    earlier = {name: kind for name, kind in recorded_tasks(folder).items() if (folder / name).is_dir()}
    write_json(folder / TASKS_FILE, {"format": FORMAT_VERSION, "tasks": earlier | dict(tasks)})


def task_status(folder: Path, kind: Kind) -> Status:
    recorded = any((folder / name).is_file() for name in (ATTEMPT_FILE, JOB_FILE, "config.yaml"))
    status = status_of(folder) if recorded else Status(str(folder), state="not started")
    if kind == "train":
        return status
    # The commands that only sample record no attempt: their result, their lock and their job tell.
    leased = status.job_state is None and seconds_since_heartbeat(folder) < LEASE_SECONDS
    if status.state in LIVE:
        status.state = "queued" if status.state == "queued" else "running"
    elif leased or is_locked(folder):
        status.state = "running"
    elif (folder / RESULTS[kind]).is_file():
        status.state, status.cause = "finished", None
    elif (job := read_record(folder / JOB_FILE, Job)) and not job.cause and status.state != "stopped":
        status.state, status.cause = "failed", f"Job {job.id} left no {RESULTS[kind]}."
    elif not recorded and any(folder.glob("**/*.log")):
        status.state, status.cause = "stopped", f"It left no {RESULTS[kind]}."
    return status


def sweep_status(folder: Path) -> dict[str, Status]:
    return {name: task_status(folder / name, kind) for name, kind in sorted(recorded_tasks(folder).items())}
