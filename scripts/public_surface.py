"""Prints what programs may rely on, a line each: python scripts/public_surface.py > tests/released/COMMIT.txt

Run it at each release. A test then holds every later version to those lines.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from openrlhf_dcrl.answers import Judge
from openrlhf_dcrl.cli.main import COMMANDS, main
from openrlhf_dcrl.files import as_lines, write_json, write_text
from openrlhf_dcrl.jobs.doctor.findings import Finding, Record
from openrlhf_dcrl.planning.plan import make_plan
from openrlhf_dcrl.reward.server import build_app

MODULES = ("openrlhf_dcrl", "openrlhf_dcrl.methods", "openrlhf_dcrl.answers")
STORED_RUN = Path(__file__).resolve().parents[1] / "tests/stack/stored/run-f3217c7.tar.gz"
PLAN = "train --json --device cuda --actor.model_name_or_path run/model --data.prompt_dataset questions.jsonl"
PLAN += " --data.input_template {} --rollout.max_new_tokens 4 --run.dir new"
RECIPE = {"actor.model_name_or_path": "run/model", "data.prompt_dataset": "questions.jsonl"}
RECIPE |= {"data.input_template": "{}", "rollout.max_new_tokens": 4}
RECORDS = {
    "elect": {"anchor": [r"\boxed{1}"], "explorer": [r"\boxed{1}"]},
    "grade": {"response": r"\boxed{1}", "answer": "1"},
}


def flags() -> Iterator[str]:
    """OpenRLHF's own flags, and the choices of settings, are listed under `train` alone."""
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"openrlhf_dcrl.cli.{command}").add_arguments(parser)
        for action in parser._actions:
            for name in action.option_strings or [action.dest]:
                if action.help != argparse.SUPPRESS or command == "train":
                    yield f"{command} {name}"
                if command == "train" or "." not in name:
                    yield from (f"{command} {name} {choice}" for choice in action.choices or ())


def _signature(name: str, function: Any) -> Iterator[str]:
    parameters = [one for one in inspect.signature(function).parameters.values() if "VAR" not in one.kind.name]
    yield f"{name} requires {' '.join(one.name for one in parameters if one.default is one.empty)}".strip()
    for place, one in enumerate(parameters):
        default = f" = {one.default!r}" if isinstance(one.default, int | float | str | None) else ""
        yield f"{name} takes {one.name}{'' if one.kind is one.KEYWORD_ONLY else f' at {place}'}{default}"


def names() -> Iterator[str]:
    for module in map(importlib.import_module, MODULES):
        for name in getattr(module, "__all__", ()):
            value, full_name = getattr(module, name), f"{module.__name__}.{name}"
            yield full_name
            if inspect.isclass(value) and issubclass(value, Exception):
                continue
            if inspect.isfunction(value) or inspect.isclass(value):
                yield from _signature(full_name, value)
            members = [*dir(value), *getattr(value, "__annotations__", ())] if inspect.isclass(value) else []
            for member in filter(lambda one: not one.startswith("_"), members):
                yield f"{full_name}.{member}"
                if inspect.isroutine(method := getattr(value, member, None)) and callable(method):
                    yield from _signature(f"{full_name}.{member}", method)


def keys(value: Any, path: str) -> Iterator[str]:
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from keys(inner, f"{path} {key}")
    elif isinstance(value, list):
        for inner in value:
            yield from keys(inner, path)


def _printed(command: str) -> Any:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        if main(command.split()):
            raise RuntimeError(f"dcrl {command} failed.")
    return json.loads(output.getvalue())


def _sweep() -> Any:
    write_json(Path("sweep.yaml"), {"settings": RECIPE | {"device": "cuda"}, "arms": {"one": {}}, "seeds": [1]})
    plan = _printed("sweep sweep.yaml --run.dir sweep --json")
    # A task's settings are flags, which are pinned as such.
    return plan | {"tasks": [task | {"settings": None} for task in plan["tasks"]]}


def _compare() -> Any:
    for arm in ("base", "other"):
        records = [{"index": n, "prompt": f"{n}?", "gold": "1", "correct": [True, n % 2 == 0]} for n in range(4)]
        result = {"questions": 4, "samples": 2, "scores": {"pass@1": {"mean": 0.75, "low": 0.5, "high": 1.0}}}
        write_text(Path(arm, "sums.jsonl"), as_lines(records))
        write_json(Path(arm, "scores.json"), {"format": 1, "benchmarks": {"sums": result}})
    return [_printed("compare base other --baseline base --format json"), _printed("compare run base --format json")]


def _audit() -> Any:
    responses = [r"\boxed{1}", r"\boxed{1}", r"\boxed{2}"]
    rows = [{"question": f"{n}?", "responses": responses, "answer": "1"} for n in range(4)]
    write_text(Path("responses.jsonl"), as_lines(rows))
    return _printed("audit --responses responses.jsonl --json")


def _doctor() -> Any:
    """Its record of a made-up finding, since the checks need Ray."""
    plan = make_plan(RECIPE | {"run.dir": "new"}, {}, weights=False)
    record = json.loads(json.dumps(Record(plan, [Finding("check", True, "")], [("GPU", 2**30)]).as_json()))
    # The other versions are those of whatever is installed.
    return record | {"versions": {name: record["versions"][name] for name in ("python", "system")}}


def json_keys() -> Iterator[str]:
    api = build_app(Judge(), {}, None, 1).openapi()
    yield from (f"route {verb} {path}" for path, verbs in api["paths"].items() for verb in verbs)
    ballot = api["paths"]["/elect"]["post"]["requestBody"]["content"]["application/json"]["schema"]
    for name, schema in (api["components"]["schemas"] | {"Ballot": ballot}).items():
        yield from (f"json {name} {key}" for key in schema["properties"])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), tarfile.open(STORED_RUN) as archive:
        archive.extractall(filter="data")
        yield from keys(_printed(PLAN), "json plan")
        yield from keys(_printed("status run --json"), "json status")
        for command, record in RECORDS.items():
            Path("records.jsonl").write_text(json.dumps(record) + "\n")
            yield from keys(_printed(f"{command} records.jsonl"), f"json {command}")
        for command, output in {"sweep": _sweep, "compare": _compare, "audit": _audit, "doctor": _doctor}.items():
            yield from keys(output(), f"json {command}")


def surface() -> set[str]:
    return {*flags(), *names(), *json_keys()}


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
