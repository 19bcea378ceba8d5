"""`dcrl train`."""

import argparse
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.flags import add_setting_flags, given_flags
from openrlhf_dcrl.config.recipes import read_recipe


def recipe_and_flags(args: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any]]:
    return read_recipe(Path(args.config)) if args.config else {}, given_flags(args)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--config RECIPE.yaml] [--dry-run] [flags]"
    parser.add_argument("--dry-run", action="store_true", help="Check everything and print the plan; needs no GPU")
    add_setting_flags(parser)


def run(args: argparse.Namespace) -> None:
    from openrlhf_dcrl.training.job import run_job
    from openrlhf_dcrl.training.plan import make_plan

    recipe, flags = recipe_and_flags(args)
    if args.dry_run:
        from openrlhf_dcrl.planning.dry_run import dry_run

        print(dry_run(recipe, flags))
        return
    folder = run_job(make_plan(recipe, flags))
    print(f"model: {folder.model}\nreport: {folder.report}")
