"""`dcrl doctor`: try a run's set-up on a small model before training on it."""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from openrlhf_dcrl.cli.train import recipe_and_flags
from openrlhf_dcrl.config.flags import add_setting_flags
from openrlhf_dcrl.errors import InputError, Stopped

if TYPE_CHECKING:
    from openrlhf_dcrl.jobs.doctor.findings import Record
    from openrlhf_dcrl.reporting.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--config RECIPE.yaml] [--json] [flags of dcrl train]"
    parser.add_argument("--json", action="store_true", help="Print one JSON object, to attach to a bug report")
    add_setting_flags(parser)


def _examine(record: Record, folder: Path, console: Console) -> None:
    from openrlhf_dcrl.jobs.doctor.findings import failure, run_checks
    from openrlhf_dcrl.runtime.ray_cluster import ray_runtime

    plan = record.plan
    console.say(f"Starting {plan.layout.gpus} {plan.settings.device} processes. Log: {console.log}")
    try:
        with ray_runtime(plan.settings, plan.layout.gpus, folder):
            # These import Ray, which reads the environment that `ray_runtime` has just prepared.
            from openrlhf_dcrl.jobs.doctor.examination import Examination
            from openrlhf_dcrl.runtime.processes import Processes

            processes = Processes(plan.settings, plan.layout, plan.model_dir)
            try:
                record.gpus = processes.trainer_gpus
                for finding in run_checks(Examination(plan, processes).checks()):
                    record.findings.append(finding)
                    console.say(f"checked: {finding.check}")
            finally:
                processes.close()
    except Stopped:
        raise
    except Exception as error:
        record.findings.append(failure("Ray and the trainer's processes", error))


def run(args: argparse.Namespace) -> int:
    from openrlhf_dcrl.config.installation import check_installation
    from openrlhf_dcrl.config.recipes import build_settings
    from openrlhf_dcrl.config.resolve import resolve_device
    from openrlhf_dcrl.reporting.console import Console, explained_failures

    recipe, flags = recipe_and_flags(args)
    settings = build_settings(recipe, flags)
    resolve_device(settings)
    check_installation(settings)
    # Every node must see this folder, as it must a run's.
    parent = Path(settings.run.dir or "runs").expanduser().resolve()
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="doctor-", dir=parent))
    except OSError as error:
        raise InputError(f"Cannot write in {parent}: {error.strerror}. Choose another --run.dir.") from error
    with Console(folder / "doctor.log") as console, explained_failures(console.log, folder):
        from openrlhf_dcrl.jobs.doctor.findings import Record
        from openrlhf_dcrl.jobs.doctor.subject import plan_subject

        record = Record(plan_subject(recipe, flags, folder))
        for note in record.plan.notes:
            console.say(note)
        _examine(record, folder, console)
    print(json.dumps(record.as_json(), indent=2) if args.json else "\n".join(record.lines()))
    if not record.passed:
        print(f"Do not train on this set-up. The logs are in {folder}", file=sys.stderr if args.json else sys.stdout)
        return 1
    shutil.rmtree(folder)
    return 0
