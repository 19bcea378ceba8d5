"""`dcrl train`."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from openrlhf_dcrl.config.flags import add_setting_flags, given_flags
from openrlhf_dcrl.config.recipes import read_recipe, replaced_models
from openrlhf_dcrl.config.upstream.translation import translate

if TYPE_CHECKING:
    from openrlhf_dcrl.storage.run_folder import RunFolder


def recipe_and_flags(args: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any]]:
    for note in replaced_models(args.config):
        print(note, file=sys.stderr)
    return translate(read_recipe(*args.config), given_flags(args))


class _ImpliesDryRun(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, True)
        namespace.dry_run = True


_DRY_SWITCH: dict[str, Any] = {"action": _ImpliesDryRun, "nargs": 0, "default": False}


def add_dry_run_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="Check everything and print the plan; needs no GPU")
    parser.add_argument("--json", help="The dry run, with the plan as one JSON object", **_DRY_SWITCH)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--config RECIPE.yaml] [--dry-run | --rehearse] [--json] [flags]"
    add_dry_run_flags(parser)
    parser.add_argument("--rehearse", help="The dry run, then the trainer's GPU code on fake tensors", **_DRY_SWITCH)
    add_setting_flags(parser)


def show_plan(args: argparse.Namespace, recipe: dict[str, Any], flags: dict[str, Any]) -> None:
    from openrlhf_dcrl.planning.dry_run import dry_run, print_rehearsed

    if args.rehearse:
        print_rehearsed(recipe, flags, as_json=args.json)
    else:
        print(dry_run(recipe, flags, as_json=args.json))


def train(recipe: dict[str, Any], flags: dict[str, Any]) -> RunFolder:
    from openrlhf_dcrl.jobs.train import run_job
    from openrlhf_dcrl.planning.checks import check_stated_memory
    from openrlhf_dcrl.planning.plan import make_plan

    check_stated_memory(recipe, flags)
    return run_job(make_plan(recipe, flags))


def summary(folder: RunFolder) -> str:
    """A finished run's last lines."""
    from openrlhf_dcrl.evaluation.scores import format_table

    table = f"scores of the final model\n{format_table(scores)}\n\n" if (scores := folder.last_scores()) else ""
    return f"{table}model: {folder.output or folder.model}\nreport: {folder.report}\n{folder.advice()}"


def run(args: argparse.Namespace) -> None:
    recipe, flags = recipe_and_flags(args)
    if args.dry_run:
        show_plan(args, recipe, flags)
        return
    print(summary(train(recipe, flags)))
