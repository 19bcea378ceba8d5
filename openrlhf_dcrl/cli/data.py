"""`dcrl data`: the questions and answers that training would read, as JSON Lines."""

import argparse
import io
import json
import sys

from openrlhf_dcrl.data import read_questions
from openrlhf_dcrl.data.catalog import NAMED_DATASETS
from openrlhf_dcrl.data.questions import as_json

# Legal inside a JSON string, but many line readers split at them.
_LINE_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="FILE_OR_NAME",
        help="a JSON Lines, JSON, Parquet, CSV, TSV or text file, a data set's folder, a hub id, or one of: "
        + ", ".join(NAMED_DATASETS),
    )
    for flag, metavar, summary in (
        ("input_key", "KEY", "the questions' column; dots reach inside it (default: found by its name)"),
        ("label_key", "KEY", "the answers' column, such as reward_model.ground_truth (default: found by its name)"),
        ("prompt_split", "SPLIT", "the split (default: a named data set's own, else train, else the only one)"),
        ("encoding", "NAME", "a text file's encoding, such as cp1252 (default: UTF-8, or what the file marks)"),
        ("rephrased_key", "KEY", "the column of rephrased questions, for co_rewarding_1"),
        ("rephrased_dataset", "FILE", "rephrased questions in a second file, aligned by row"),
    ):
        parser.add_argument(f"--data.{flag}", dest=flag, metavar=metavar, help=summary)
    parser.add_argument("--data.max_samples", dest="max_samples", type=int, metavar="N", help="keep the first N")


def run(args: argparse.Namespace) -> None:
    found = read_questions(
        args.source,
        input_key=args.input_key,
        label_key=args.label_key,
        split=args.prompt_split,
        encoding=args.encoding,
        max_samples=args.max_samples,
        rephrased_key=args.rephrased_key,
        rephrased_source=args.rephrased_dataset,
    )
    for note in found.notes:
        print(note, file=sys.stderr)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # JSON Lines is UTF-8 in any locale.
    for question in found.questions:
        row = {"question": as_json(question.content), "answer": question.answer}
        if question.rephrasing:
            row["rephrasing"] = as_json(question.rephrasing)
        print(json.dumps(row, ensure_ascii=False).translate(_LINE_BREAKS))
    total = len(found.questions)
    answered = sum(question.answer is not None for question in found.questions)
    repeated = total - len({question.content for question in found.questions})
    print(f"Questions: {total:,}; with an answer: {answered:,}; duplicates: {repeated:,}.", file=sys.stderr)
