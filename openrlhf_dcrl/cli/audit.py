"""`dcrl audit`: whether voting will help on these questions, and which of them are worth labelling."""

import argparse
import json
import random
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from openrlhf_dcrl.cli.train import recipe_and_flags
from openrlhf_dcrl.config.flags import SAMPLING_FLAGS, add_setting_flags, under
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.consensus.election import tally
from openrlhf_dcrl.errors import InputError

if TYPE_CHECKING:
    from openrlhf_dcrl.data.responses import Recorded
    from openrlhf_dcrl.evaluation.audit import Vote

AUDIT_FLAGS = (*SAMPLING_FLAGS, "data", "answer", "rollout.n_samples_per_prompt")
# With --responses, a recipe's column names are not read: they describe the training file.
GRADING_FLAGS = ("answer", "data.answer_aliases", "data.gold_dataset", "train.seed")
COLUMN_FLAGS = ("data.input_key", "data.label_key", "data.encoding")
QUESTIONS, MOST_CANDIDATES = 300, 8

Responses = tuple[Settings, list["Recorded"]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s FILE_OR_NAME --actor.model_name_or_path MODEL [--config RECIPE.yaml] [flags]\n"
        "       %(prog)s --responses FILE [flags]"
    )
    add = parser.add_argument
    add("source", nargs="?", metavar="FILE_OR_NAME", help="The questions. Default: the recipe's data.prompt_dataset")
    add("--responses", metavar="FILE", help="Rows of `question`, `responses` and an optional `answer`; needs no model")
    add("--questions", metavar="N", type=int, help=f"How many questions to sample responses to [{QUESTIONS}]")
    add("--json", action="store_true", help="Print the report as one JSON object")
    add("--output", metavar="FILE", type=Path, help="A .csv or .jsonl file of questions to label, worst first")
    add("--output-random", metavar="FILE", type=Path, help="The same in random order, to label for a verdict")
    add_setting_flags(parser, [*AUDIT_FLAGS, "run.dir"])


def _sheets(args: argparse.Namespace) -> dict[str, Path]:
    return {flag: path for flag, path in (("--output", args.output), ("--output-random", args.output_random)) if path}


def check_arguments(args: argparse.Namespace, given: dict[str, Any]) -> None:
    """All that can be refused without reading the data. The launcher asks too, before it queues a job."""
    from openrlhf_dcrl.data.labels import check_new_sheet

    source = args.source or given.get("data.prompt_dataset")
    if args.responses and args.source:
        raise InputError("Give either questions to sample responses to, or --responses. Remove one of the two.")
    if not (args.responses or source):
        raise InputError("Give the questions' file and --actor.model_name_or_path, or --responses FILE.")
    if args.questions is not None and args.questions < 1:
        raise InputError(f"--questions is {args.questions}. Give 1 or more.")
    sheets = _sheets(args)
    if len({path.resolve() for path in sheets.values()}) < len(sheets):
        raise InputError("--output and --output-random are the same file. Give each its own.")
    for flag, path in sheets.items():
        if source and path.resolve() == Path(source).resolve():
            raise InputError(f"{path} holds the questions. Give a new file as {flag}.")
        check_new_sheet(path, flag)


def _read(args: argparse.Namespace, recipe: dict[str, Any], flags: dict[str, Any]) -> Responses:
    from openrlhf_dcrl.data.escapes import say
    from openrlhf_dcrl.data.responses import read_responses

    idle = [key for key in flags if not under(key, GRADING_FLAGS + COLUMN_FLAGS)] + ["questions"] * bool(args.questions)
    if idle:
        raise InputError(f"--{idle[0]} has no effect with --responses, where nothing is sampled. Remove it.")
    build_settings(recipe)
    settings = build_settings({key: value for key, value in recipe.items() if under(key, GRADING_FLAGS)}, flags)
    recorded, notes = read_responses(args.responses, settings)
    if settings.answer.abstain_truncated and any(one.truncated is None for one in recorded):
        notes.append("Warning: --answer.abstain_truncated does nothing in rows that have no `truncated`.")
    say(notes)
    return settings, recorded


def _sample(args: argparse.Namespace, recipe: dict[str, Any], flags: dict[str, Any]) -> Responses:
    from openrlhf_dcrl.data.escapes import say
    from openrlhf_dcrl.jobs.audit import sample_responses
    from openrlhf_dcrl.runtime.standalone import sampling_settings

    source = {"data.prompt_dataset": args.source} if args.source else {}
    settings, model_dir = sampling_settings(recipe, flags | source, AUDIT_FLAGS)
    recorded, path = sample_responses(settings, model_dir, args.questions or QUESTIONS)
    say([f"The responses are kept. To audit them without a model: dcrl audit --responses {shlex.quote(str(path))}"])
    return settings, recorded


def _write_sheets(args: argparse.Namespace, votes: Sequence[Vote], seed: int) -> None:
    from openrlhf_dcrl.data.escapes import say
    from openrlhf_dcrl.data.labels import check_new_sheet, write_sheet
    from openrlhf_dcrl.evaluation.lead import worth_labelling

    # A picked question stays in the random list, which without it would lack the closest votes.
    not_random = {vote.question.content: vote for vote in votes if vote.correct is None or vote.question.picked}
    unlabelled = [vote for vote in not_random.values() if vote.correct is None]
    for flag, path in _sheets(args).items():
        check_new_sheet(path, flag)  # Again, as somebody may have filled it in during the sampling.
        gold = f"--data.gold_dataset {shlex.quote(str(path))}"
        if not (unlabelled if flag == "--output" else not_random):
            say([f"{path} is not written: every audited question has a gold answer."])
        elif flag == "--output":
            ranked = [unlabelled[at] for at in worth_labelling([vote.answers for vote in unlabelled])]
            candidates = [[answer for answer, _ in tally(vote.answers).most_common(MOST_CANDIDATES)] for vote in ranked]
            write_sheet(path, [vote.question.content for vote in ranked], candidates)
            advice = (
                f"{path}: {len(ranked):,} questions, those most worth labelling first. Fill in as many answers as you "
                f"like, then train on all your questions with `{gold} --reward.use_gold`. Labels chosen so are no "
                "random sample: they cannot tell how often the majority is right."
            )
            say([advice])
        else:
            write_sheet(path, random.Random(seed).sample(list(not_random), len(not_random)))
            advice = (
                f"{path}: {len(not_random):,} questions in random order. Fill in about 50 answers from the top, "
                f"skipping none, then audit again with `{gold}`."
            )
            say([advice])


def run(args: argparse.Namespace) -> None:
    from openrlhf_dcrl.answers import Judge
    from openrlhf_dcrl.data.escapes import say
    from openrlhf_dcrl.evaluation.audit import count_votes, format_report, summarise

    recipe, flags = recipe_and_flags(args)
    check_arguments(args, recipe | flags)
    settings, recorded = (_read if args.responses else _sample)(args, recipe, flags)
    with Judge() as judge:
        votes = [count_votes(one, judge, settings.answer.abstain_truncated) for one in recorded]
    report = summarise(votes)
    _write_sheets(args, votes, settings.train.seed)
    if report["verdict"] == "cannot_know" and not args.output_random:
        say(["For a verdict, label about 50 random questions: --output-random FILE.csv lists them."])
    print(json.dumps(report) if args.json else format_report(report))
