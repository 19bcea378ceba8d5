"""From a table's columns to one question a row."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from openrlhf_dcrl.data import choices
from openrlhf_dcrl.data.cells import EATEN_BACKSLASH, CellError, to_content, to_text
from openrlhf_dcrl.data.columns import ANSWER_NAMES, Column, find, find_questions, fold, require
from openrlhf_dcrl.data.gold import gold_answer
from openrlhf_dcrl.data.questions import Content, Question, question_text, with_question_text
from openrlhf_dcrl.data.table import Table
from openrlhf_dcrl.errors import InputError

T = TypeVar("T")

_LOST_BACKSLASH = r"with a control character where LaTeX such as \frac lost its backslash, kept as written"
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_SPREADSHEET_DAMAGE = re.compile(rf"\d\d?-{_MONTH}|{_MONTH}-\d\d|#[A-Z/0]+[!?]|#N/A")
_DECIMAL_COMMA = re.compile(r"-?(?:0,\d+|\d{1,3}(?:\.\d{3})+,\d+)")


def read_contents(table: Table, column: Column) -> list[Content | None]:
    cells = _convert(table, column, to_content)
    contents = [content for content, _ in cells]
    note_rows(table, [cut for _, cut in cells], "Closing assistant replies left out of the prompt")
    damaged = [bool(content and EATEN_BACKSLASH.search(question_text(content))) for content in contents]
    note_rows(table, damaged, f"Questions {_LOST_BACKSLASH}")
    return contents


def read_rows(
    table: Table, input_key: str | None, label_key: str | None, seed: int, rephrasings: Sequence[Content | None]
) -> tuple[list[Question | None], bool]:
    """Each row's question (None where it is blank), and whether every one of them is multiple choice."""
    asked = find_questions(table, input_key)
    contents = read_contents(table, asked)
    used = [f"questions from {asked.name!r}"]
    if not input_key and fold(asked.name) == "instruction" and (inputs := find(table, ["input"])):
        contents = list(map(_with_input, contents, _convert(table, inputs, to_text)))
        used[0] += f" and {inputs.name!r}"
    if options := choices.find_options(table):
        used.append(f"options from {options.column.name!r}")
    shuffled = bool(options and options.correct_first)
    gold = require(table, label_key, "--data.label_key") if label_key else find(table, ANSWER_NAMES)
    if gold and gold.name == asked.name and not label_key:
        gold = None
    used.append(f"answers from {gold.name!r}" if gold else "no answers (--data.label_key names their column)")
    if shuffled:
        used.append(f"options shuffled with seed {seed}")
    table.notes.append(f"{table.name}: {', '.join(used)}.")

    answers = _read_answers(table, gold, verbatim=shuffled) if gold else [None] * table.size
    questions = [
        Question(content, answer, rephrasing) if content else None
        for content, answer, rephrasing in zip(contents, answers, rephrasings, strict=True)
    ]
    if not options:
        return questions, False
    return _add_options(table, questions, options, gold.name if gold else "", seed)


def note_rows(table: Table, flagged: Sequence[bool], what: str) -> None:
    if count := sum(flagged):
        table.notes.append(f"{what}: {count:,} (first at {table.place(flagged.index(True))}).")


def _convert(table: Table, column: Column, convert: Callable[[Any], T]) -> list[T]:
    converted: list[T] = []
    try:
        for value in column.values:
            converted.append(convert(value))
    except CellError as error:
        raise InputError(f"{table.place(len(converted))}: {column.name!r} {error}.") from None
    return converted


def _with_input(content: Content | None, text: str) -> Content | None:
    return with_question_text(content, f"{question_text(content)}\n\n{text}") if content and text else content


def _read_answers(table: Table, gold: Column, verbatim: bool) -> list[str | None]:
    answers = _convert(
        table, gold, lambda value: (to_text(value) or None) if verbatim else gold_answer(value, gold.name)
    )
    note_rows(table, [answer is None for answer in answers], f"Rows with no final answer in {gold.name!r}")
    damaged = [bool(answer and EATEN_BACKSLASH.search(answer)) for answer in answers]
    note_rows(table, damaged, f"Answers {_LOST_BACKSLASH}")
    for pattern, what in (
        (_SPREADSHEET_DAMAGE, "Answers that look like a spreadsheet's date or error, kept as written"),
        (_DECIMAL_COMMA, "Answers that seem to have a decimal comma, kept as written; grading needs a point"),
    ):
        note_rows(table, [bool(answer and pattern.fullmatch(answer)) for answer in answers], what)
    return answers


def _add_options(
    table: Table, questions: list[Question | None], source: choices.OptionColumn, gold_name: str, seed: int
) -> tuple[list[Question | None], bool]:
    options = _convert(table, source.column, choices.to_options)
    answered = [(o, q.answer) for q, o in zip(questions, options, strict=True) if q and q.answer and any(o.values())]
    reading = choices.choose_reading(answered, gold_name)
    if reading is None:
        raise InputError(
            f"{table.name}: the numbers in {gold_name!r} could count options from 0 or from 1. "
            "Write letters instead, or call the column answer_index if they count from 0."
        )
    result, open_ended = list(questions), [False] * len(questions)
    for row, question in enumerate(questions):
        if question is None:
            continue
        if not any(options[row].values()):
            open_ended[row] = True
            continue
        correct = None
        if question.answer:
            correct = 0 if source.correct_first else reading(options[row], question.answer)
        if question.answer and correct is None:
            raise InputError(
                f"{table.place(row)}: the answer {question.answer[:40]!r} names none of the {len(options[row])} "
                "options. Give its letter, or choose another column with --data.label_key."
            )
        # Seeded by the question, so its order is the same in any subset or copy of the file.
        shuffle_seed = f"{seed}:{question_text(question.content)}" if source.correct_first else None
        texts, letter = choices.arrange(options[row], correct, shuffle_seed)
        rephrasing = choices.with_options(question.rephrasing, texts) if question.rephrasing else None
        result[row] = replace(
            question, content=choices.with_options(question.content, texts), answer=letter, rephrasing=rephrasing
        )
    note_rows(table, open_ended, "Rows without options, so the set does not count as multiple choice")
    return result, not any(open_ended)
