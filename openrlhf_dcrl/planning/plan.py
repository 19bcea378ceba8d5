"""Everything that can be known and checked before Ray starts or any weight is loaded."""

import functools
import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from openrlhf_dcrl.answers import ExtractMode
from openrlhf_dcrl.backends.megatron.stored_weights import open_weights
from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.families import has_experts, vocabulary_size
from openrlhf_dcrl.config.layout import Layout
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.config.settings import Settings, not_none
from openrlhf_dcrl.data import Prompt, PromptSet, QuestionSet, build_prompts, read_questions
from openrlhf_dcrl.data.chat import stop_tokens
from openrlhf_dcrl.data.order import epoch_order
from openrlhf_dcrl.data.prompts import check_wording, show_prompt
from openrlhf_dcrl.data.reader import read_training_questions
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.evaluation.benchmarks import Benchmark, build_benchmarks, read_benchmarks
from openrlhf_dcrl.evaluation.canaries import candidate_count
from openrlhf_dcrl.evaluation.criterion import Criterion, criterion_of
from openrlhf_dcrl.evaluation.final import FinalSets, read_final_sets
from openrlhf_dcrl.methods.base import Method
from openrlhf_dcrl.planning.choices import copies_of, fit_to_data, fit_to_model
from openrlhf_dcrl.planning.chosen import describe_choices
from openrlhf_dcrl.planning.dates import first_day, with_date
from openrlhf_dcrl.planning.fitting import Misfit, fit
from openrlhf_dcrl.planning.job import Job, read_job
from openrlhf_dcrl.reward.client import TOKEN_VARIABLE
from openrlhf_dcrl.reward.worker import Hook, parse_hook


@dataclass(frozen=True)
class Plan:
    """A checked run. Each prompt has its own extractor; `extract` is the commonest."""

    settings: Resolved
    method: type[Method]
    layout: Layout
    model_dir: Path
    tokenizer: Any
    end_tokens: tuple[int, ...]
    prompts: list[Prompt]
    extract: ExtractMode
    benchmarks: list[Benchmark]
    hook: Hook | None
    total_steps: int
    notes: list[str]
    canary_candidates: list[Prompt]
    criterion: Criterion | None  # by which evaluations choose best/
    final: FinalSets

    @property
    def copies(self) -> list[str]:
        return copies_of(self.settings, self.method)

    @functools.cached_property
    def prompts_digest(self) -> str:
        digest = hashlib.sha256()
        for prompt in self.prompts:
            for side in filter(None, (prompt, prompt.rephrased)):
                digest.update(np.array([len(side.token_ids), *side.token_ids], dtype="<i4").tobytes())
            # Only a user's file, by its content, or an extractor that the prompt's own words chose counts, so other
            # runs keep the digest they stored.
            if prompt.extract not in (self.settings.answer.extract, "boxed", "choice"):
                digest.update(prompt.extract.encode())
            if self.method.supervised or self.settings.reward.use_gold:
                digest.update(repr(prompt.answer).encode())
        return digest.hexdigest()


def load_tokenizer(model_dir: Path) -> Any:
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    from transformers import AutoTokenizer

    try:
        tokenizer = AutoTokenizer.from_pretrained(model_dir, trust_remote_code=False)
    except Exception as error:  # transformers raises many kinds for a missing or broken file.
        raise InputError(f"Cannot load the tokenizer in {model_dir}: {str(error).strip().splitlines()[0]}") from error
    # Without its files, transformers builds a tokenizer that knows only special tokens.
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise InputError(f"{model_dir} holds no tokenizer. Save the model's tokenizer there too.")
    return tokenizer


def _check_vocabulary(rendered: PromptSet, source: str, tokenizer: Any, vocabulary: int) -> None:
    """A tokenizer may well have more tokens than its model. That matters only once a prompt uses one."""
    for prompt in rendered.prompts:
        token = max(max(side.token_ids, default=0) for side in (prompt, prompt.rephrased) if side)
        if token >= vocabulary:
            raise InputError(
                f"The prompt for question {prompt.index + 1} of {source} has token {token} "
                f"({tokenizer.decode([token])!r}), but the model's vocabulary has only {vocabulary} tokens. "
                "Use the model's own tokenizer, or resize its embeddings to this one."
            )


def prompt_renderer(settings: Settings, tokenizer: Any, vocabulary: int | None) -> Callable[..., PromptSet]:
    """`build_prompts` with everything but the questions given. It refuses a token beyond the model's `vocabulary`."""
    build = functools.partial(
        build_prompts,
        tokenizer=with_date(tokenizer, settings.data.chat_template_date),
        input_template=settings.data.input_template,
        system_prompt=settings.data.system_prompt,
        apply_chat_template=settings.data.apply_chat_template,
        chat_template_kwargs=settings.data.chat_template_kwargs,
        model_name=not_none(settings.actor.model_name_or_path),
        max_prompt_tokens=not_none(settings.data.max_len) - not_none(settings.rollout.max_new_tokens),
        extract=settings.answer.extract,
    )

    def render(questions: QuestionSet, **changes: Any) -> PromptSet:
        rendered = build(questions, **changes)
        if vocabulary:
            _check_vocabulary(rendered, questions.name, tokenizer, vocabulary)
        return rendered

    return render


def check_prompts(settings: Settings, questions: QuestionSet) -> list[str]:
    """What can be refused or said about the prompts without a tokenizer."""
    data, extract = settings.data, settings.answer.extract
    return check_wording(
        questions, input_template=data.input_template, system_prompt=data.system_prompt, extract=extract
    )


def reward_hook(settings: Settings, method: type[Method], questions: QuestionSet) -> Hook | None:
    reward = settings.reward
    if reward.use_gold and all(question.answer is None for question in questions.questions):
        raise InputError(
            "--reward.use_gold needs gold answers, and no question has one. Name their column with --data.label_key."
        )
    if reward.remote_url:
        token = os.environ.get(TOKEN_VARIABLE)
        hook = parse_hook(
            reward.remote_url, per_sample=method.supervised, retry_seconds=reward.retry_seconds, token=token
        )
        if hook.urls and not method.supervised and (settings.answer.extract or "").endswith(".py"):
            raise InputError(
                "A reward server never loads the file that --answer.extract names. "
                "Remove --reward.remote_url, and the run's own reward workers hold the elections."
            )
        return hook
    if method.supervised and (missing := sum(question.answer is None for question in questions.questions)):
        raise InputError(
            f"--method {settings.method} needs gold answers, and {missing} questions have none. "
            "Name their column with --data.label_key, or give --reward.remote_url."
        )
    return None


def watches_canaries(settings: Settings, method: type[Method]) -> bool:
    """Gold answers rightly overturn a model's confident mistakes, which canaries would take for a collapse."""
    options = settings.canary
    asked = bool(options.dataset or options.prompts or options.steps)
    return (asked or not method.supervised) if options.enable is None else options.enable


def _canary_candidates(
    settings: Resolved, total_steps: int, training: list[Prompt], own: list[Prompt] | None
) -> list[Prompt]:
    """Of the training prompts, those that the first epoch reaches last: training on a canary props up its answer."""
    # A gold label rightly overturns a confident mistake.
    prompts = own or [one for one in training if one.answer is None or not settings.reward.use_gold]
    distinct = {prompts[at].text: prompts[at] for at in epoch_order(len(prompts), settings.train.seed, 0)[::-1]}
    chosen = list(distinct.values())[: candidate_count(settings, total_steps)]
    return [replace(prompt, answer=None, rephrased=None) for prompt in chosen]


def _with_choices(job: Job) -> tuple[Job, list[str]]:
    """The job with its layout chosen, and what to tell the user of that."""
    try:
        fitted = fit(job)
    except Misfit:
        if job.written.cluster.gpus and job.written.device == "cuda":
            raise
        # The machine was only guessed. `fit_to_model` refuses what no machine would mend, and the run checks its own.
        return job, []
    return job.with_flags(fitted.scaled), describe_choices(fitted)


def make_plan(recipe: Mapping[str, Any], flags: Mapping[str, Any], *, weights: bool = True) -> Plan:
    """Cheap checks come first; the weights are fetched last."""
    job, choices = _with_choices(read_job(recipe, flags, built_in=False))
    draft, method, model_dir, notes = job.draft(), job.method, not_none(job.model_dir), [*job.notes, *choices]
    layout, shape = fit_to_model(draft, method, job.config)
    if draft.actor.aux_loss_coef and not has_experts(job.config):
        notes.append("--actor.aux_loss_coef does nothing here: the model is not a mixture of experts.")
        draft.actor.aux_loss_coef = 0.0
    questions = read_training_questions(draft)
    hook = reward_hook(draft, method, questions)
    benchmark_questions = read_benchmarks(draft, questions)
    criterion = criterion_of(draft, list(benchmark_questions))
    canary_questions = read_questions(draft.canary.dataset) if draft.canary.dataset else None

    tokenizer = load_tokenizer(model_dir)
    draft.data.chat_template_date = draft.data.chat_template_date or first_day(draft, tokenizer)
    render = prompt_renderer(draft, tokenizer, vocabulary_size(job.config))
    rendered = render(questions)
    benchmarks, benchmark_notes = build_benchmarks(draft, benchmark_questions, render)
    notes += [*questions.notes, *rendered.notes, show_prompt(rendered.prompts[0]), *benchmark_notes]
    final = read_final_sets(draft, benchmarks, questions, render, fetch=weights)
    notes += final.notes
    settings, total_steps = fit_to_data(draft, method, len(rendered.prompts))
    if total_steps == 1 and settings.actor.lr_warmup_ratio and settings.actor.lr_scheduler != "constant":
        notes.append("Warm-up starts at a rate of 0, so one update changes no weight: set --actor.lr_warmup_ratio 0.")

    candidates = []
    if watches_canaries(settings, method):
        own = render(canary_questions).prompts if canary_questions else None
        candidates = _canary_candidates(settings, total_steps, rendered.prompts, own)

    if weights:
        model_dir = locate_model(settings.actor.model_name_or_path, weights=True)
        if shape:
            open_weights(model_dir, shape, "numpy")
    return Plan(
        settings=settings,
        method=method,
        layout=layout,
        model_dir=model_dir,
        tokenizer=tokenizer,
        end_tokens=stop_tokens(tokenizer, settings),
        prompts=rendered.prompts,
        extract=rendered.extract,
        benchmarks=benchmarks,
        hook=hook,
        total_steps=total_steps,
        notes=notes,
        canary_candidates=candidates,
        criterion=criterion,
        final=final,
    )
