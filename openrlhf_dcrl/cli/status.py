"""`dcrl status`: how a live, queued or ended run stands, or each run of a sweep."""

import argparse
import dataclasses
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from openrlhf_dcrl.errors import InputError

if TYPE_CHECKING:
    from openrlhf_dcrl.reporting.status import Status

LATEST_WARNINGS = 5
LABEL_WIDTH = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run's or a sweep's folder, its --run.dir")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead")


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{0 if seconds >= 10 else 1}f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    if hours >= 48:
        return f"{hours / 24:.1f} days"
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def _rows(status: Status) -> Iterator[tuple[str, str]]:
    places = [status.job and f"job {status.job}", status.host and f"on {status.host}"]
    place = " ".join(filter(None, places))
    yield "State", status.state + (f" ({place})" if place else "")
    if status.cause:
        yield "Cause", status.cause
    total = f" of {status.total_steps}" if status.total_steps else ""
    ago = "" if status.seconds_since_step is None else f", {_duration(status.seconds_since_step)} ago"
    yield "Step", f"{status.step}{total}{ago}"
    if status.step_seconds:
        tokens = f", {status.tokens_per_second:,.0f} tokens/s" if status.tokens_per_second else ""
        yield "Speed", f"{_duration(status.step_seconds)} per step{tokens}"
    if status.seconds_left and status.state != "finished":
        yield "Time left", f"about {_duration(status.seconds_left)} of training"
    if status.job_time_left:
        yield "Time limit", f"in {status.job_time_left}"
    yield "Checkpoint", "none" if status.checkpoint is None else f"step {status.checkpoint}"
    warnings = [
        f"step {one['last']}" + (f" ({one['count']} times)" if one["count"] > 1 else "") + f": {one['message']}"
        for one in status.warnings[-LATEST_WARNINGS:]
    ]
    if earlier := len(status.warnings) - len(warnings):
        warnings.insert(0, f"{earlier} earlier ones are in warnings.jsonl")
    yield "Warnings", "\n".join(warnings) or "none"
    if status.state == "finished":
        yield "Model", str(Path(status.run, "model"))
    if status.logs:
        yield "Log", "\n".join(status.logs)


def _plain(text: str) -> str:
    """A warning can quote the model, whose text must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def _print_run(status: Status) -> None:
    for label, text in _rows(status):
        print(label.ljust(LABEL_WIDTH) + _plain(text).replace("\n", "\n" + " " * LABEL_WIDTH))


def _print_sweep(tasks: Mapping[str, Status]) -> None:
    from openrlhf_dcrl.reporting.tables import aligned

    rows = [["", "State", "Job", "Step", "Time left", "Warnings", "Cause"]]
    for name, status in tasks.items():
        step = f"{status.step} of {status.total_steps}" if status.total_steps else ""
        left = _duration(status.seconds_left) if status.seconds_left and status.state != "finished" else ""
        cause = (status.cause or "").partition("\n")[0]
        rows.append([name, status.state, status.job or "", step, left, str(len(status.warnings) or ""), cause])
    counts = Counter(status.state for status in tasks.values())
    print(_plain(aligned(rows)), ", ".join(f"{count} {state}" for state, count in counts.items()), sep="\n\n")


def run(args: argparse.Namespace) -> None:
    from openrlhf_dcrl.reporting.status import FORMAT_VERSION, status_of
    from openrlhf_dcrl.reporting.sweep_status import is_sweep, sweep_status

    folder = args.run.expanduser()
    try:
        status = sweep_status(folder) if is_sweep(folder) else status_of(folder)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from error
    if args.json:
        content = (
            {"format": FORMAT_VERSION, "sweep": str(folder), "runs": status} if isinstance(status, dict) else status
        )
        print(json.dumps(content, default=dataclasses.asdict))
    elif isinstance(status, dict):
        _print_sweep(status)
    else:
        _print_run(status)
