"""Reading a run's folder or an evaluation's. It may be queued, live or crashed: damage is skipped and noted."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from openrlhf_dcrl.config.recipes import FORMAT_VERSION
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.reporting.run_records import ATTEMPT_FILE, JOB_FILE, Attempt, read_record
from openrlhf_dcrl.storage import scores

MOST_EVALUATIONS, MOST_WARNINGS, LONGEST_MESSAGE = 60, 50, 600
# What a record of the wrong shape raises when it is used.
MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError)
RUN_FILES, CONDITIONS = ("config.yaml", "metrics.jsonl", ATTEMPT_FILE), "conditions.json"


def thinned[T](items: Sequence[T], most: int) -> list[T]:
    """Evenly spaced, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[round(position * (len(items) - 1) / (most - 1))] for position in range(most)]


def _number(value: Any) -> float | None:
    if not isinstance(value, int | float) or not math.isfinite(value):
        return None
    return int(value) if value == int(value) and abs(value) < 1e15 else float(f"{value:.5g}")


def flattened(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, default=str)


def holds(folder: Path, *names: str) -> bool:
    return any((folder / name).is_file() for name in names)


def _refuse_newer(path: Path, written: Any, known: int) -> None:
    if isinstance(written, int) and written > known:
        raise InputError(f"{path} has format {written}, from a newer openrlhf-dcrl. Upgrade to read it.")


@dataclass
class RunReader:
    """Reads a run folder for the report, the comparison and the status, noting what it has to skip."""

    path: Path
    notes: list[str] = field(default_factory=list)
    damaged: set[Path] = field(default_factory=set)

    def __post_init__(self) -> None:
        if not self.path.is_dir():
            problem = "is not a folder" if self.path.exists() else "does not exist"
            raise InputError(f"{self.path} {problem}. Give a run's folder, its --run.dir.")
        if not holds(self.path, *RUN_FILES, JOB_FILE):
            inner = next(self.path.glob("*/metrics.jsonl"), None)
            advice = f"Give the runs in it, such as {inner.parent}." if inner else "Give a run's --run.dir."
            raise InputError(f"{self.path} is not a run folder: it has no config.yaml or metrics.jsonl. {advice}")

    def records(self, path: Path, last_bytes: int | None = None) -> Iterator[dict[str, Any]]:
        try:
            with path.open("rb") as file:
                if last_bytes and (start := path.stat().st_size - last_bytes) > 0:
                    file.seek(start)
                    file.readline()
                for line in file:
                    try:
                        yield dict(json.loads(line))
                    except MALFORMED:
                        # A last line without its end is still being written.
                        if line.endswith(b"\n") and line.strip():
                            self.damaged.add(path)
        except FileNotFoundError:
            return

    def by_step(self, folder: str, pattern: str) -> list[tuple[int, Path]]:
        parent = self.path / folder
        named = ((re.match(r"step-(\d+)", path.relative_to(parent).parts[0]), path) for path in parent.glob(pattern))
        return sorted((int(name[1]), path) for name, path in named if name)

    def summary(self, most_points: int) -> dict[str, Any]:
        """All but the elections."""
        rows = self.metric_rows()
        steps = thinned([row["step"] for row in rows], most_points)
        if len(steps) < len(rows):
            self.notes.append(f"Curves show {len(steps):,} of {len(rows):,} steps, evenly spaced.")
        names = sorted({name for row in rows for name in row} - {"step"})
        # Each by itself: a metric of every twentieth step could fall between the steps that are kept for the others.
        curves = {name: thinned([row for row in rows if name in row], most_points) for name in names}
        own_steps = {name: [row["step"] for row in shown] for name, shown in curves.items()}
        summed = [name for name in names if name.startswith(("timing/", "tokens/"))]
        return {
            "settings": self.settings(),
            "finished": self.has_finished(rows[-1]["step"] if rows else 0),
            "stepCount": len(rows),
            "steps": steps,
            "ownSteps": {name: own for name, own in own_steps.items() if own != steps},
            "metrics": {name: [_number(row[name]) for row in shown] for name, shown in curves.items()},
            "totals": {name: _number(sum(_number(row.get(name)) or 0 for row in rows)) for name in summed},
            "evaluations": self._evaluations(),
            "warnings": self._first_warnings(),
        }

    def all_notes(self) -> list[str]:
        names = sorted(str(path.relative_to(self.path)) for path in self.damaged)
        listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more files" if len(names) > 5 else "")
        return [*self.notes, *([f"Damaged content was skipped in {listed}."] if names else [])]

    def settings(self) -> dict[str, str]:
        path = self.path / "config.yaml"
        try:
            config = dict(yaml.safe_load(path.read_bytes()))
        except FileNotFoundError:
            return {}
        except (yaml.YAMLError, *MALFORMED):
            self.damaged.add(path)
            return {}
        _refuse_newer(path, config.pop("format", None), FORMAT_VERSION)
        return dict(flattened(config))

    def _stepped_records(self, path: Path, last_bytes: int | None = None) -> Iterator[dict[str, Any]]:
        for record in self.records(path, last_bytes):
            if isinstance(record.get("step"), int):
                yield record
            else:
                self.damaged.add(path)

    def metric_rows(self, last_bytes: int | None = None) -> list[dict[str, Any]]:
        rows = {row["step"]: row for row in self._stepped_records(self.path / "metrics.jsonl", last_bytes)}
        return [rows[step] for step in sorted(rows)]

    def has_finished(self, last_step: int) -> bool:
        """Whether every step was taken. The model may have been moved or deleted since."""
        if (self.path / "model").is_dir():
            return True
        if attempt := read_record(self.path / ATTEMPT_FILE, Attempt):
            return last_step >= attempt.total_steps
        return self.settings().get("train.max_steps") == str(last_step)

    def score_files(self) -> list[tuple[int, Path]]:
        return self.by_step("eval", f"step-*/{scores.SCORES}")

    def results(self, path: Path) -> dict[str, dict[str, Any]]:
        """A scores.json by benchmark, each with the conditions that the file records for it."""
        try:
            content = json.loads(path.read_bytes())
            _refuse_newer(path, content.get("format"), scores.FORMAT_VERSION)
            return {
                benchmark: {
                    "conditions": dict(result.get("conditions") or content.get("conditions") or {}),
                    "questions": result.get("questions"),
                    "samples": result.get("samples"),
                    "scores": {
                        name: [score["mean"], score["low"], score["high"]]
                        for name, score in result["scores"].items()
                        if math.isfinite(score["mean"] + score["low"] + score["high"])
                    },
                }
                for benchmark, result in content["benchmarks"].items()
            }
        except (FileNotFoundError, *MALFORMED):
            self.damaged.add(path)
            return {}

    def _evaluations(self) -> list[dict[str, Any]]:
        """Scores are not rounded here: rounded twice, they could end in another digit than the terminal's."""
        files = self.score_files()
        if len(files) > MOST_EVALUATIONS:
            self.notes.append(f"{MOST_EVALUATIONS} of {len(files):,} evaluations are shown, evenly spaced.")
        return [
            {"step": step, "benchmarks": {name: result["scores"] for name, result in results.items()}}
            for step, path in thinned(files, MOST_EVALUATIONS)
            if (results := self.results(path))
        ]

    def warnings(self) -> list[dict[str, Any]]:
        """A warning that repeats is listed once."""
        steps: dict[tuple[str, str], list[int]] = {}
        for record in self._stepped_records(self.path / "warnings.jsonl"):
            key = str(record.get("kind", "")), str(record.get("message", ""))[:LONGEST_MESSAGE]
            steps.setdefault(key, []).append(record["step"])
        return [
            {"kind": kind, "message": message, "first": seen[0], "last": seen[-1], "count": len(seen)}
            for (kind, message), seen in steps.items()
        ]

    def _first_warnings(self) -> list[dict[str, Any]]:
        found = self.warnings()
        if len(found) > MOST_WARNINGS:
            self.notes.append(f"The first {MOST_WARNINGS} of {len(found):,} warnings are shown; see warnings.jsonl.")
        return found[:MOST_WARNINGS]


class UnstartedReader(RunReader):
    """A run that a sweep has planned."""

    def __post_init__(self) -> None:
        """It has no files yet."""


class EvaluationReader(RunReader):
    """Reads a folder of `dcrl eval`, or a run's eval/step-N, as a run of no steps."""

    def __post_init__(self) -> None:
        """It has none of a run's files."""

    def settings(self) -> dict[str, str]:
        if self.path.absolute().parent.name == "eval" and holds(run := self.path.absolute().parents[1], *RUN_FILES):
            return RunReader(run).settings() | {"evaluation": self.path.name}
        try:
            stored = dict(json.loads((self.path / CONDITIONS).read_bytes()))
        except FileNotFoundError:
            return {}
        except MALFORMED:
            self.damaged.add(self.path / CONDITIONS)
            return {}
        flags = {"model": "actor.model_name_or_path", "seed": "train.seed", "sampling": "rollout"}
        flags |= {"abstain_truncated": "answer.abstain_truncated", "engine_args": "vllm.engine_args"}
        return dict(flattened({flags.get(key, key): value for key, value in stored.items() if key != "format"}))

    def metric_rows(self, last_bytes: int | None = None) -> list[dict[str, Any]]:
        return []

    def has_finished(self, last_step: int) -> bool:
        return holds(self.path, scores.SCORES)

    def score_files(self) -> list[tuple[int, Path]]:
        return [(0, self.path / scores.SCORES)] if holds(self.path, scores.SCORES) else []
