"""`dcrl adapt`: test-time adaptation."""

import argparse
from typing import Any

from openrlhf_dcrl.cli import train
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("benchmark", metavar="BENCHMARK", help="A benchmark's name or file")
    train.add_arguments(parser)
    parser.usage = "%(prog)s BENCHMARK [--config RECIPE.yaml] [flags of dcrl train]"


def adapting_recipe(benchmark: str, recipe: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """The recipe that trains on `benchmark`, answers unseen. The launcher plans with it too."""
    from openrlhf_dcrl.methods.registry import find_method

    if "data.prompt_dataset" in flags:
        raise InputError("`dcrl adapt` trains on BENCHMARK itself. Remove --data.prompt_dataset, or use `dcrl train`.")
    given = recipe | flags
    # Unless told otherwise, the same questions are scored as are trained on.
    recipe = recipe | {
        "data.prompt_dataset": benchmark,
        "data.check_overlap": False,
        "eval.dataset": benchmark,
        "eval.final_dataset": None,
        "eval.split": given.get("data.prompt_split"),
        "eval.max_samples": given.get("data.max_samples"),
    }
    if find_method(build_settings(recipe, flags).method).supervised:
        raise InputError("This method would train on the benchmark's answers. Choose a --method that needs no labels.")
    if build_settings(recipe, flags).reward.use_gold:
        raise InputError("--reward.use_gold would train on the benchmark's answers. Remove it.")
    return recipe


def run(args: argparse.Namespace) -> None:
    from openrlhf_dcrl.evaluation.scores import format_table

    recipe, flags = train.recipe_and_flags(args)
    recipe = adapting_recipe(args.benchmark, recipe, flags)
    if args.dry_run:
        train.show_plan(args, recipe, flags)
        return
    folder = train.train(recipe, flags)
    for title, scores in zip(("before", "after"), folder.first_and_last_scores(), strict=True):
        if scores:
            print(f"{title}\n{format_table(scores)}\n")
    print(f"model: {folder.output or folder.model}\nreport: {folder.report}\n{folder.advice()}")
