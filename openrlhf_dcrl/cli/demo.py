"""`dcrl demo`."""

import argparse
import time
from dataclasses import replace
from pathlib import Path

from openrlhf_dcrl.cli.train import recipe_and_flags
from openrlhf_dcrl.config.flags import add_setting_flags
from openrlhf_dcrl.config.method_options import schema_of
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.demo.recipe import demo_recipe
from openrlhf_dcrl.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--run.dir DIR] [--train.seed N] [flags of dcrl train]"
    add_setting_flags(parser)


def run(args: argparse.Namespace) -> None:
    from openrlhf_dcrl.config.installation import check_installation
    from openrlhf_dcrl.data.wording import NO_FORMAT
    from openrlhf_dcrl.files import sole_user, write_json
    from openrlhf_dcrl.jobs.train import run_job
    from openrlhf_dcrl.methods.registry import find_method
    from openrlhf_dcrl.planning.choices import draft_settings
    from openrlhf_dcrl.planning.plan import make_plan
    from openrlhf_dcrl.reporting.console import Console

    recipe, flags = recipe_and_flags(args)
    run_dir = Path((recipe | flags).get("run.dir") or f"runs/demo-{time.strftime('%Y%m%d-%H%M%S')}").expanduser()
    task = run_dir.resolve() / "task"
    method, presets = find_method((recipe | flags).get("method", "dcrl")), demo_recipe(task)
    if method.section() == "dcrl":  # A user's dcrl.py need not have DCRL's options.
        own = {f"dcrl.{name}" for name in schema_of(method.Options).model_fields}
        presets = {key: value for key, value in presets.items() if key in own or not key.startswith("dcrl.")}
    recipe = presets | recipe | {"run.dir": str(run_dir)}
    if method.supervised or build_settings(recipe, flags).reward.use_gold:
        recipe["data.prompt_dataset"] = str(task / "questions_with_answers.jsonl")
    if method.needs_rephrasings:
        recipe["data.rephrased_key"] = "rephrased"
    settings, _ = draft_settings(recipe, flags, method)
    if not settings.eval.at_start:
        raise InputError("The demo prints the accuracy before training. Remove --eval.at_start.")
    check_installation(settings)
    with sole_user(run_dir), Console(run_dir / "logs" / "run.log") as console:
        if not task.is_dir():
            from openrlhf_dcrl.demo.task import make_task

            make_task(task, settings.train.seed, console.say)

    plan = make_plan(recipe, flags)
    # The demo's model was taught to box its answers without being asked.
    folder = run_job(replace(plan, notes=[note for note in plan.notes if NO_FORMAT not in note]))
    before, after = (
        next(iter(scores.values()))["scores"]["pass@1"]["mean"] for scores in folder.first_and_last_scores()
    )
    write_json(folder.path / "summary.json", {"format": 1, "accuracy_before": before, "accuracy_after": after})
    print(f"held-out accuracy before: {before:.1%}\nheld-out accuracy after:  {after:.1%}")
    print(f"report: {folder.report}\n{folder.advice()}")
