"""`dcrl data`: the questions, answers and prompts that training would read, as JSON Lines."""

import argparse
import io
import sys
from typing import Any

from openrlhf_dcrl.cli.train import recipe_and_flags
from openrlhf_dcrl.config.flags import add_setting_flags, under
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.settings import Settings, not_none
from openrlhf_dcrl.data import Prompt, Question, QuestionSet
from openrlhf_dcrl.data.catalog import NAMED_DATASETS
from openrlhf_dcrl.data.escapes import json_line, say
from openrlhf_dcrl.data.questions import as_json
from openrlhf_dcrl.data.reader import read_training_questions
from openrlhf_dcrl.errors import InputError

Shown = list[tuple[Question, Prompt | None]]

READING_FLAGS = (
    *("data.prompt_split", "data.input_key", "data.label_key", "data.encoding", "data.max_samples"),
    *("data.rephrased_key", "data.rephrased_dataset", "data.prompt_probs", "data.answer_aliases", "train.seed"),
    "data.gold_dataset",
)
PROMPT_FLAGS = (
    *("actor.model_name_or_path", "data.input_template", "data.system_prompt", "data.apply_chat_template"),
    *("data.chat_template_kwargs", "data.chat_template_date"),
    *("data.max_len", "rollout.max_new_tokens", "answer.extract"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE_OR_NAME [--prompts --actor.model_name_or_path MODEL] [--config RECIPE.yaml] [flags]"
    parser.add_argument(
        "sources",
        nargs="*",
        metavar="FILE_OR_NAME",
        help="JSON Lines, JSON, Parquet, CSV, TSV, Excel or text files, a data set's folder, a hub id, or one of: "
        f"{', '.join(NAMED_DATASETS)}. Default: the recipe's data.prompt_dataset",
    )
    parser.add_argument(
        "--prompts",
        action="store_true",
        help="add `prompt`, the exact text that the model will see, and `extract`, how its answers are found",
    )
    add_setting_flags(parser, READING_FLAGS + PROMPT_FLAGS)


def run(args: argparse.Namespace) -> None:
    settings = _settings(args)
    found = read_training_questions(settings)
    say(found.notes)
    shown: Shown = _with_prompts(settings, found) if args.prompts else [(one, None) for one in found.questions]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # JSON Lines is UTF-8 in any locale.
    for question, prompt in shown:
        print(json_line(_row(question, prompt)))
    answered = sum(question.answer is not None for question, _ in shown)
    repeated = len(shown) - len({question.content for question, _ in shown})
    say([f"Questions: {len(shown):,}; with an answer: {answered:,}; duplicates: {repeated:,}."])


def _settings(args: argparse.Namespace) -> Settings:
    recipe, flags = recipe_and_flags(args)
    if not args.prompts and (idle := [key for key in flags if under(key, PROMPT_FLAGS)]):
        raise InputError(f"--{idle[0]} has no effect without --prompts. Add that, or remove the flag.")
    source = {"data.prompt_dataset": ",".join(args.sources)} if args.sources else {}
    settings = build_settings(recipe, flags, source)
    if settings.data.prompt_dataset is None:
        raise InputError("FILE_OR_NAME is missing. Give the questions' file, or a --config recipe that names it.")
    if args.prompts and not settings.actor.model_name_or_path:
        raise InputError("--prompts needs --actor.model_name_or_path, since the model's tokenizer writes the prompt.")
    return settings


def _with_prompts(settings: Settings, found: QuestionSet) -> Shown:
    """Loads the tokenizer, but no weights. As in a run, a question whose prompt is too long is left out."""
    from openrlhf_dcrl.config.derived.sources import locate_model
    from openrlhf_dcrl.config.families import describe_model
    from openrlhf_dcrl.config.model_files import context_length
    from openrlhf_dcrl.config.resolve import resolve_lengths
    from openrlhf_dcrl.planning.plan import load_tokenizer, prompt_renderer

    model_dir = locate_model(not_none(settings.actor.model_name_or_path), weights=False)
    resolve_lengths(settings, context_length(describe_model(model_dir)))
    rendered = prompt_renderer(settings, load_tokenizer(model_dir), vocabulary=None)(found)
    say(rendered.notes)
    return [(found.questions[prompt.index], prompt) for prompt in rendered.prompts]


def _row(question: Question, prompt: Prompt | None) -> dict[str, Any]:
    row: dict[str, Any] = {"question": as_json(question.content), "answer": question.answer}
    if question.rephrasing:
        row["rephrasing"] = as_json(question.rephrasing)
    if prompt:
        row |= {"prompt": prompt.text, "extract": prompt.extract}
    if prompt and prompt.rephrased:
        row["rephrased_prompt"] = prompt.rephrased.text
    return row
