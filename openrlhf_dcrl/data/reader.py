"""Reads a data set, with its rephrasings where a method needs them."""

import os
from dataclasses import replace

from openrlhf_dcrl.data.columns import find, find_questions, require
from openrlhf_dcrl.data.questions import Content, QuestionSet, question_text
from openrlhf_dcrl.data.rows import note_rows, read_contents, read_rows
from openrlhf_dcrl.data.sources import ReadOptions, open_source
from openrlhf_dcrl.data.table import Table
from openrlhf_dcrl.data.templates import is_only_instruction
from openrlhf_dcrl.errors import InputError

# Left in Co-rewarding's published data where the rewriting model echoed its own instructions.
PLACEHOLDER = "<rewritten question>"


def read_questions(
    source: str,
    *,
    input_key: str | None = None,
    label_key: str | None = None,
    split: str | None = None,
    encoding: str | None = None,
    max_samples: int | None = None,
    seed: int = 0,
    rephrased_key: str | None = None,
    rephrased_source: str | None = None,
) -> QuestionSet:
    """The questions of a file, folder, hub id or named data set, in their own order.

    `max_samples` keeps the first ones, as in OpenRLHF. `seed` only orders options that list the right one first.
    `rephrased_key` is a column of `rephrased_source` if that is given, else of `source`.
    """
    if max_samples is not None and max_samples < 1:
        raise InputError(f"--data.max_samples is {max_samples}. Give 1 or more, or leave it out to read every row.")
    options = ReadOptions(split, encoding, input_key, label_key)
    name, table = open_source(source, options)
    paired = bool(rephrased_key or rephrased_source)
    rephrasings = _read_rephrasings(table, options, rephrased_key, rephrased_source) if paired else [None] * table.size
    rows, multiple_choice = read_rows(table, input_key, label_key, seed, rephrasings)

    note_rows(table, [row is None for row in rows], "Rows skipped because they have no question")
    if paired:
        unpaired = [row is not None and row.rephrasing is None for row in rows]
        note_rows(table, unpaired, f"Rows skipped because their rephrasing is empty or {PLACEHOLDER}")
    questions = [row for row in rows if row and (row.rephrasing or not paired)]
    if not questions:
        needed = "both a question and a rephrasing" if paired else "a question"
        raise InputError(f"No row of {table.name} has {needed}. Check the file and the chosen columns.")
    if max_samples is not None and max_samples < len(questions):
        table.notes.append(f"Keeping the first {max_samples:,} of {len(questions):,} questions.")
    return QuestionSet(name, questions[:max_samples], multiple_choice, table.notes)


def _read_rephrasings(table: Table, options: ReadOptions, key: str | None, source: str | None) -> list[Content | None]:
    other = table
    if source:
        split = None if os.path.isfile(source) else options.split
        _, other = open_source(source, replace(options, split=split, input_key=key or options.input_key))
        if other.size != table.size:
            raise InputError(
                f"{other.name} has {other.size:,} rows and {table.name} has {table.size:,}. Rephrasings are matched "
                f"by row: give one for each question, with {PLACEHOLDER} where there is none."
            )
    if key:
        column = require(other, key, "--data.rephrased_key")
    else:
        column = find(other, filter(None, [options.input_key])) or find_questions(other, None, "--data.rephrased_key")
    contents = read_contents(other, column)
    if other is not table:
        table.notes += other.notes
    table.notes.append(f"{other.name}: rephrasings from {column.name!r}.")
    return [None if content is None or _is_placeholder(content) else content for content in contents]


def _is_placeholder(content: Content) -> bool:
    before, found, after = question_text(content).partition(PLACEHOLDER)
    rest = (before + after).strip()
    return bool(found) and (not rest or is_only_instruction(rest))
