"""`dcrl eval` from settings to a folder of scores and responses."""

import functools
import hashlib
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.families import describe_model, vocabulary_size
from openrlhf_dcrl.config.model_files import end_token_ids, read_json, weight_files
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.data.chat import stop_tokens
from openrlhf_dcrl.data.prompts import show_prompt
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.evaluation.benchmarks import Benchmark, build_benchmarks, read_benchmarks
from openrlhf_dcrl.evaluation.final import FinalSets, read_final_sets
from openrlhf_dcrl.evaluation.runner import evaluate
from openrlhf_dcrl.files import remove_folder, sole_user, whole_records, write_json
from openrlhf_dcrl.planning.dates import recorded_day, today_for
from openrlhf_dcrl.planning.plan import load_tokenizer, prompt_renderer
from openrlhf_dcrl.planning.scored_model import checkpoint_of, fit_to_scored_model, with_model
from openrlhf_dcrl.reporting.console import Console, explained_failures
from openrlhf_dcrl.runtime.standalone import standalone_engines
from openrlhf_dcrl.storage.checkpoints import MANIFEST, changed_weights, open_checkpoint
from openrlhf_dcrl.storage.scores import FORMAT_VERSION, Results, read_scores

FOLDER_PREFIX, CONDITIONS, DATE = "runs/eval-", "conditions.json", "chat_template_date"
EXPORTED = "exported-checkpoint"


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]


def _model_and_weights(settings: Resolved) -> tuple[str, str]:
    model = settings.actor.model_name_or_path
    if checkpoint := checkpoint_of(Path(model)):
        return str(checkpoint), _digest(read_json(checkpoint / MANIFEST)["files"])
    files = weight_files(locate_model(model, weights=True))
    return model, _digest([(file.stat().st_size, file.stat().st_mtime_ns) for file in files])


def _conditions(settings: Resolved, benchmarks: Sequence[Benchmark]) -> dict[str, Any]:
    """All that decides the responses. Stored ones are reused only under the same conditions."""
    model, weights = _model_and_weights(settings)
    # Named only where they are set, so that other evaluations keep their folders.
    options = {"abstain_truncated": settings.answer.abstain_truncated, "engine_args": settings.vllm.engine_args}
    return {
        "format": FORMAT_VERSION,
        "model": model,
        "weights": weights,
        "dtype": settings.dtype,
        "seed": settings.train.seed,
        "sampling": settings.rollout.model_dump(
            include={"temperature", "top_p", "max_new_tokens", "top_k", "stop"}, exclude_none=True
        ),
        "eval": settings.eval.model_dump(include={"temperature", "top_p", "n_samples_per_prompt"}),
        "benchmarks": {
            one.name: _digest([one.extract, [(prompt.token_ids, prompt.answer) for prompt in one.prompts]])
            for one in benchmarks
        },
    } | {name: value for name, value in options.items() if value}


def _differences(stored: dict[str, Any], conditions: dict[str, Any]) -> list[str]:
    """The date counts only through the prompts that it is written into."""
    return [key for key in stored | conditions if key != DATE and stored.get(key) != conditions.get(key)]


def _claim(folder: Path, conditions: dict[str, Any], optional: Sequence[str]) -> None:
    """The `optional` benchmarks may be had on one day and not on another."""
    path = folder / CONDITIONS
    if any(whole_records(responses) for responses in folder.glob("*.jsonl")):
        if not path.is_file():
            raise InputError(f"{folder} holds other results. Choose another --run.dir.")
        stored = read_json(path)
        before, now = stored.get("benchmarks", {}), conditions["benchmarks"]
        conditions = conditions | {"benchmarks": {name: before[name] for name in optional if name in before} | now}
        stored["benchmarks"] = {name: now[name] for name in optional if name in now} | before
        if changed := _differences(stored, conditions):
            raise InputError(f"{folder} holds an evaluation with other {', '.join(changed)}. Choose another --run.dir.")
    write_json(path, conditions)


def _stored_days(
    settings: Resolved, tokenizer: Any, conditions: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """The date and conditions of each stored evaluation that might be this one, begun on another day."""
    folders = [Path(settings.run.dir).expanduser()] if settings.run.dir else sorted(Path().glob(f"{FOLDER_PREFIX}*"))
    for folder in folders:
        try:
            stored = read_json(folder / CONDITIONS)
        except InputError:
            continue
        if _differences(stored, conditions) != ["benchmarks"]:
            continue
        if day := stored[DATE] if DATE in stored else recorded_day(sorted(folder.glob("*.jsonl")), tokenizer):
            yield day, stored


def _check_any_is_left(final: FinalSets, benchmarks: Sequence[Benchmark]) -> None:
    if not (benchmarks or final.benchmarks):
        raise InputError(" ".join(["There is no benchmark to score.", *final.omissions()]))


def prepare_evaluation(draft: Settings, say: Callable[[str], None]) -> None:
    """For the launcher: fetches what is missing, and meets bad input, before the queue."""
    settings, model_dir = fit_to_scored_model(draft)
    render = prompt_renderer(settings, load_tokenizer(model_dir), vocabulary_size(describe_model(model_dir)))
    benchmarks, _ = build_benchmarks(settings, read_benchmarks(settings), render)
    _check_any_is_left(final := read_final_sets(settings, benchmarks, None, render), benchmarks)
    for note in final.omissions():
        say(note)
    _model_and_weights(settings)


@contextmanager
def _with_weights(settings: Resolved, folder: Path, say: Callable[[str], None]) -> Iterator[Resolved]:
    """Engines cannot read a checkpoint, so it is exported into `folder` for as long as they run."""
    if not (checkpoint := checkpoint_of(Path(settings.actor.model_name_or_path))):
        yield settings
        return
    from openrlhf_dcrl.jobs.export import export_checkpoint

    say(f"Exporting {checkpoint}.")
    export_checkpoint(open_checkpoint(checkpoint, changed_weights), model := folder / EXPORTED, settings.dtype)
    try:
        yield with_model(settings, model)
    finally:
        remove_folder(model)


def run_evaluation(settings: Resolved, model_dir: Path) -> tuple[Results, Path]:
    questions = read_benchmarks(settings)
    tokenizer, vocabulary = load_tokenizer(model_dir), vocabulary_size(describe_model(model_dir))

    @functools.cache
    def build(day: str | None) -> tuple[list[Benchmark], list[str], FinalSets]:
        dated = settings.model_copy(update={"data": settings.data.model_copy(update={"chat_template_date": day})})
        render = prompt_renderer(dated, tokenizer, vocabulary)
        benchmarks, notes = build_benchmarks(settings, questions, render)
        _check_any_is_left(final := read_final_sets(settings, benchmarks, None, render), benchmarks)
        return [*benchmarks, *(one for one in final.benchmarks if one.name not in questions)], notes, final

    ends = stop_tokens(tokenizer, settings)
    # Only where the template adds one, so that other stored evaluations keep their conditions.
    added_ends = {} if ends == end_token_ids(model_dir, tokenizer.eos_token_id) else {"end_tokens": list(ends)}

    def conditions_on(day: str | None) -> dict[str, Any]:
        return _conditions(settings, build(day)[0]) | added_ends

    given = settings.data.chat_template_date
    if (day := given or today_for(tokenizer)) and not given:
        earlier = _stored_days(settings, tokenizer, conditions_on(day))
        day = next((one for one, own in earlier if not _differences(own, conditions_on(one))), day)
    benchmarks, notes, final = build(day)
    notes += final.notes
    notes += [f"{one.name}: {show_prompt(one.prompts[0])}" for one in benchmarks]
    conditions = conditions_on(day)
    # Named after the conditions, so that the same command continues a stopped evaluation.
    folder = Path(settings.run.dir or f"{FOLDER_PREFIX}{_digest(conditions)}").expanduser().resolve()
    optional = [name for name in (*final.names, *final.left_out) if name not in questions]
    with sole_user(folder):
        # A date that was asked for is not stored: a command without it must not take it for its own first day.
        _claim(folder, conditions | ({DATE: None if given else day} if day else {}), optional)
        scored = read_scores(folder)
        for note in final.omissions(scored):
            print(f"Warning: {note}", file=sys.stderr)
        if not (due := [benchmark for benchmark in benchmarks if benchmark.name not in scored]):
            return scored, folder
        log = folder / "logs" / "run.log"
        with Console(log) as console, explained_failures(log, folder, "The same command continues the evaluation."):
            for note in (*notes, f"Starting {settings.vllm.num_engines} engine(s). Log: {log}"):
                console.say(note)
            with (
                _with_weights(settings, folder, console.say) as served,
                standalone_engines(served, log.parent) as sample,
            ):
                from openrlhf_dcrl.runtime.reward_workers import RewardWorkers

                rewards = RewardWorkers(settings.reward.num_workers, settings.run.timeout)
                evaluate(due, settings, ends, sample, rewards, folder, console.status, claimed=True)
        return read_scores(folder), folder
