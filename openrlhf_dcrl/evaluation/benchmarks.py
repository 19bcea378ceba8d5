"""Reading the benchmarks that `--eval.dataset` names."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from openrlhf_dcrl.answers import ExtractMode
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.data import BENCHMARKS, Prompt, PromptSet, QuestionSet, read_questions
from openrlhf_dcrl.errors import InputError


@dataclass(frozen=True)
class Benchmark:
    name: str
    prompts: list[Prompt]
    extract: ExtractMode
    overlong: int


def read_benchmarks(settings: Settings) -> dict[str, QuestionSet]:
    data, listed = settings.data, settings.eval.dataset or ""
    sources = [listed] if Path(listed).exists() and listed else [part.strip() for part in listed.split(",")]
    found: dict[str, QuestionSet] = {}
    for source in (name for part in sources if part for name in (BENCHMARKS if part == "all" else [part])):
        # Column flags describe the training file, so they carry over only to that file, or where there is none.
        described = data.prompt_dataset in (None, source)
        questions = read_questions(
            source,
            input_key=data.input_key if described else None,
            label_key=data.label_key if described else None,
            encoding=data.encoding if described else None,
            split=settings.eval.split,
            max_samples=settings.eval.max_samples,
        )
        if missing := sum(question.answer is None for question in questions.questions):
            raise InputError(f"Cannot evaluate on {source}: {missing} of its questions have no gold answer.")
        name = re.sub(r"[^\w.-]+", "_", Path(questions.name).stem if Path(source).is_file() else questions.name)
        if name in found:
            raise InputError(f"--eval.dataset holds two benchmarks called {name}. Rename or remove one.")
        found[name] = questions
    return found


def extract_mode(settings: Settings, questions: QuestionSet, *, flag_applies: bool = True) -> ExtractMode:
    if questions.multiple_choice and not flag_applies:
        return "choice"
    return settings.answer.extract or ("choice" if questions.multiple_choice else "boxed")


def build_benchmarks(
    settings: Settings, sets: dict[str, QuestionSet], render: Callable[[QuestionSet], PromptSet]
) -> tuple[list[Benchmark], list[str]]:
    benchmarks, notes = [], []
    for name, questions in sets.items():
        rendered = render(questions)
        mode = extract_mode(settings, questions, flag_applies=len(sets) == 1 and not settings.data.prompt_dataset)
        benchmarks.append(Benchmark(name, rendered.prompts, mode, rendered.overlong))
        notes += [f"{name}: {note}" for note in (*questions.notes, *rendered.notes)]
    return benchmarks, notes
