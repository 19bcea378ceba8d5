"""Sampling responses for `dcrl audit`, into a folder from which they are never sampled twice."""

import json
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.families import describe_model, vocabulary_size
from openrlhf_dcrl.config.model_files import read_json, weight_files
from openrlhf_dcrl.config.resolved import Resolved, varied
from openrlhf_dcrl.data import Prompt, Question
from openrlhf_dcrl.data.chat import stop_tokens
from openrlhf_dcrl.data.escapes import say
from openrlhf_dcrl.data.prompts import show_prompt
from openrlhf_dcrl.data.questions import as_json
from openrlhf_dcrl.data.reader import read_training_questions
from openrlhf_dcrl.data.responses import FORMAT_VERSION, Recorded
from openrlhf_dcrl.devices import profile_of
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.files import append_records, as_lines, sole_user, whole_records, write_json, write_text
from openrlhf_dcrl.planning.dates import recorded_day, today_for
from openrlhf_dcrl.planning.plan import load_tokenizer, prompt_renderer
from openrlhf_dcrl.reporting.console import Console, explained_failures
from openrlhf_dcrl.rollout.samples import Request, Sampling
from openrlhf_dcrl.runtime.standalone import standalone_engines
from openrlhf_dcrl.seeds import derive_seed

Asked = tuple[Question, Prompt]
PROMPT_SETTINGS = {"input_template", "system_prompt", "apply_chat_template", "chat_template_kwargs"}
CONDITIONS, DATE = "conditions.json", "chat_template_date"


def choose_questions(asked: Sequence[Asked], count: int, seed: int) -> list[Asked]:
    """A random `count` of the distinct questions. Gold answers are rare, so those with one may fill half of it."""
    distinct: dict[object, Asked] = {}
    for question, prompt in asked:
        if question.content not in distinct or distinct[question.content][0].answer is None:
            distinct[question.content] = question, prompt
    shuffled = random.Random(derive_seed(seed, "audit")).sample(list(distinct.values()), len(distinct))
    labelled = [at for at, (one, _) in enumerate(shuffled) if one.answer is not None and not one.picked]
    chosen = list(dict.fromkeys([*labelled[: count // 2], *range(len(shuffled))]))[:count]
    return [shuffled[at] for at in sorted(chosen)]


def _key(question: Question) -> str:
    return json.dumps(as_json(question.content))


def _conditions(settings: Resolved, questions: Sequence[Question], asked_date: str | None) -> dict[str, Any]:
    """All that decides the responses. Gold answers do not, so adding some costs no sampling."""
    files = weight_files(locate_model(settings.actor.model_name_or_path, weights=True))
    sampling = {"temperature", "top_p", "top_k", "stop", "max_new_tokens", "n_samples_per_prompt"}
    prompts = settings.data.model_dump(include=PROMPT_SETTINGS) | {"extract": settings.answer.extract}
    return {
        "audit": FORMAT_VERSION,
        "model": settings.actor.model_name_or_path,
        "weights": derive_seed(*(f"{file.stat().st_size} {file.stat().st_mtime_ns}" for file in files)),
        "dtype": settings.dtype,
        "engine_args": settings.vllm.engine_args,
        "seed": settings.train.seed,
        "sampling": settings.rollout.model_dump(mode="json", include=sampling),
        # Named only where it is given, so that other audits keep their folders.
        "prompts": prompts | ({DATE: asked_date} if asked_date else {}),
        "questions": derive_seed(*(_key(question) for question in questions)),
    }


def _stored_day(responses: Path, tokenizer: Any) -> str | None:
    """That on which the audit in this file began."""
    path = responses.with_name(CONDITIONS)
    if not (path.is_file() and whole_records(responses)):
        return None
    return read_json(path).get(DATE) or recorded_day([responses], tokenizer)


def _claim(responses: Path, conditions: dict[str, Any], day: str | None) -> None:
    folder, path = responses.parent, responses.with_name(CONDITIONS)
    stored = read_json(path) if path.is_file() else {}
    has_responses = responses.exists() and responses.stat().st_size > 0
    if (stored or has_responses) and "audit" not in stored:
        raise InputError(f"{folder} holds other results. Choose another --run.dir.")
    if has_responses and (changed := [key for key in conditions if stored.get(key) != conditions[key]]):
        raise InputError(f"{folder} holds an audit with other {', '.join(changed)}. Choose another --run.dir.")
    write_json(path, conditions | ({DATE: day} if day else {}))


def _sample(asked: Sequence[Asked], settings: Resolved, sampling: Sampling, path: Path) -> None:
    count, log = settings.rollout.n_samples_per_prompt, path.parent / "logs" / "run.log"
    chunk = max(profile_of(settings).samples_a_write * settings.vllm.num_engines // count, 1)
    write_text(path, as_lines(whole_records(path)))  # Drops a line that a kill cut short.
    with Console(log) as console, explained_failures(log, path.parent, "The same command continues the audit."):
        console.say(f"Starting {settings.vllm.num_engines} engine(s). Log: {log}")
        with standalone_engines(settings, log.parent) as sample:
            for start in range(0, len(asked), chunk):
                console.status(f"sampling {count} responses a question, {start}/{len(asked)} questions done")
                part = asked[start : start + chunk]
                requests = [
                    Request(one, count, derive_seed(settings.train.seed, "audit", one.index)) for _, one in part
                ]
                rows = []
                for (question, prompt), group in zip(part, sample(requests, sampling), strict=True):
                    texts, cut = [one.text for one in group], [one.truncated for one in group]
                    rows.append(Recorded(question, prompt.text, prompt.extract, texts, cut).as_row())
                append_records(path, rows)


def sample_responses(settings: Resolved, model_dir: Path, count: int) -> tuple[list[Recorded], Path]:
    """Responses to `count` questions, asked as training would ask them, and the file that keeps those."""
    found, tokenizer = read_training_questions(settings), load_tokenizer(model_dir)
    today, given = today_for(tokenizer), settings.data.chat_template_date
    conditions = _conditions(settings, found.questions, given if today else None)
    # Named after the conditions, so that the same command finds its responses again.
    folder = (
        Path(settings.run.dir or f"runs/audit-{derive_seed(json.dumps(conditions)) % 16**12:012x}")
        .expanduser()
        .resolve()
    )
    path = folder / "responses.jsonl"
    day = today and (given or _stored_day(path, tokenizer) or today)
    dated = varied(settings, {f"data.{DATE}": day})
    rendered = prompt_renderer(dated, tokenizer, vocabulary_size(describe_model(model_dir)))(found)
    asked = choose_questions(
        [(found.questions[one.index], one) for one in rendered.prompts], count, settings.train.seed
    )
    say([*found.notes, *rendered.notes, show_prompt(asked[0][1])])
    say([f"Auditing {len(asked):,} of {len(rendered.prompts):,} questions."])
    with sole_user(folder):
        _claim(path, conditions, day)
        stored = {json.dumps(row["question"]): row for row in whole_records(path)}
        # No setting shows an edit to the model's chat template, or another release's wording.
        if any(row["prompt"] != prompt.text for one, prompt in asked if (row := stored.get(_key(one)))):
            raise InputError(f"{folder} holds an audit with other prompts. Choose another --run.dir.")
        if missing := [one for one in asked if _key(one[0]) not in stored]:
            _sample(missing, settings, Sampling.of(settings.rollout, stop_tokens(tokenizer, settings)), path)
            stored = {json.dumps(row["question"]): row for row in whole_records(path)}
    rows = [stored[_key(question)] for question, _ in asked]
    return [
        Recorded(question, row["prompt"], prompt.extract, row["responses"], row["truncated"])
        for (question, prompt), row in zip(asked, rows, strict=True)
    ], path
