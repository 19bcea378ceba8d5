"""Everything that can be known and checked before Ray starts or any weight is loaded."""

import functools
import hashlib
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from openrlhf_dcrl.answers import ExtractMode
from openrlhf_dcrl.backends.megatron.stored_weights import open_weights
from openrlhf_dcrl.config import resolve
from openrlhf_dcrl.config.layout import Layout, check_layout, layout_of
from openrlhf_dcrl.config.model_files import context_length, end_token_ids, locate_model, read_config
from openrlhf_dcrl.config.model_shape import ModelShape, read_shape
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.settings import Settings, known
from openrlhf_dcrl.data import Prompt, PromptSet, QuestionSet, build_prompts, read_questions
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.evaluation.benchmarks import Benchmark, build_benchmarks, extract_mode, read_benchmarks
from openrlhf_dcrl.methods.base import Method
from openrlhf_dcrl.methods.registry import find_method
from openrlhf_dcrl.reward.client import TOKEN_VARIABLE
from openrlhf_dcrl.reward.worker import Hook, parse_hook


@dataclass(frozen=True)
class Plan:
    settings: Settings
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

    @property
    def copies(self) -> list[str]:
        return copies_of(self.settings, self.method)

    @functools.cached_property
    def prompts_digest(self) -> str:
        digest = hashlib.sha256()
        for prompt in self.prompts:
            for side in filter(None, (prompt, prompt.rephrased)):
                digest.update(np.array([len(side.token_ids), *side.token_ids], dtype="<i4").tobytes())
            if self.method.supervised:
                digest.update(repr(prompt.answer).encode())
        return digest.hexdigest()


def copies_of(settings: Settings, method: type[Method]) -> list[str]:
    """The models that each rank keeps beside the policy. A teacher is also the KL reference."""
    names = {None: [], "explorer": ["shadow"], "teacher": ["shadow", "average"]}[method.shadow]
    return names + (["reference"] if settings.algo.kl.init_coef and "average" not in names else [])


def choose_settings(recipe: Mapping[str, Any], flags: Mapping[str, Any]) -> tuple[Settings, type[Method], list[str]]:
    settings = build_settings(recipe, flags)
    method = find_method(settings.method)
    settings, notes = resolve.drop_idle_settings(
        settings, flags, has_shadow=method.shadow is not None, reads_rephrasings=method.needs_rephrasings
    )
    resolve.resolve_device(settings)
    settings.run.dir = settings.run.dir or f"runs/{Path(settings.method).stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    required = {"actor.model_name_or_path": settings.actor.model_name_or_path}
    for flag, value in (required | {"data.prompt_dataset": settings.data.prompt_dataset}).items():
        if not value:
            raise InputError(f"--{flag} is missing. Give it as a flag or in the --config recipe.")
    if method.needs_rephrasings and not (settings.data.rephrased_key or settings.data.rephrased_dataset):
        raise InputError(
            f"--method {settings.method} needs rephrased questions: give --data.rephrased_key or "
            "--data.rephrased_dataset. `dcrl rephrase` makes them."
        )
    if settings.reward.remote_url and not method.uses_reward_hook:
        raise InputError(f"--method {settings.method} calls no reward hook. Remove --reward.remote_url.")
    return settings, method, notes


def fit_to_model(
    settings: Settings, method: type[Method], config: Mapping[str, Any]
) -> tuple[Layout, ModelShape | None]:
    shape = read_shape(config) if settings.backend == "megatron" else None
    resolve.resolve_counts(settings, shape)
    resolve.resolve_lengths(settings, context_length(config))
    layout = layout_of(settings, method.shadow)
    check_layout(layout, shape)
    return layout, shape


def fit_to_data(settings: Settings, method: type[Method], prompts: int) -> int:
    """Returns the number of steps."""
    total_steps = resolve.resolve_steps(settings, prompts)
    resolve.check_combinations(settings)
    try:
        method(settings)
    except ValueError as error:
        raise InputError(str(error)) from error
    return total_steps


def read_training_questions(settings: Settings) -> QuestionSet:
    data = settings.data
    return read_questions(
        known(data.prompt_dataset),
        input_key=data.input_key,
        label_key=data.label_key,
        split=data.prompt_split,
        encoding=data.encoding,
        max_samples=data.max_samples,
        rephrased_key=data.rephrased_key,
        rephrased_source=data.rephrased_dataset,
    )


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


def prompt_renderer(settings: Settings, tokenizer: Any) -> Callable[[QuestionSet], PromptSet]:
    return lambda questions: build_prompts(
        questions,
        tokenizer,
        input_template=settings.data.input_template,
        apply_chat_template=settings.data.apply_chat_template,
        model_name=known(settings.actor.model_name_or_path),
        max_prompt_tokens=known(settings.data.max_len) - known(settings.rollout.max_new_tokens),
    )


def reward_hook(settings: Settings, method: type[Method], questions: QuestionSet) -> Hook | None:
    reward = settings.reward
    if reward.remote_url:
        token = os.environ.get(TOKEN_VARIABLE)
        return parse_hook(
            reward.remote_url, per_sample=method.supervised, retry_seconds=reward.retry_seconds, token=token
        )
    if method.supervised and (missing := sum(question.answer is None for question in questions.questions)):
        raise InputError(
            f"--method {settings.method} needs gold answers, and {missing} questions have none. "
            "Name their column with --data.label_key, or give --reward.remote_url."
        )
    return None


def make_plan(recipe: Mapping[str, Any], flags: Mapping[str, Any], *, weights: bool = True) -> Plan:
    """Cheap checks come first; the weights are fetched last."""
    settings, method, notes = choose_settings(recipe, flags)
    model = known(settings.actor.model_name_or_path)
    model_dir = locate_model(model, weights=False)
    layout, shape = fit_to_model(settings, method, read_config(model_dir))
    questions = read_training_questions(settings)
    hook = reward_hook(settings, method, questions)
    benchmark_questions = read_benchmarks(settings)

    tokenizer = load_tokenizer(model_dir)
    render = prompt_renderer(settings, tokenizer)
    rendered = render(questions)
    benchmarks, benchmark_notes = build_benchmarks(settings, benchmark_questions, render)
    notes += [*questions.notes, *rendered.notes, *benchmark_notes]
    total_steps = fit_to_data(settings, method, len(rendered.prompts))
    if total_steps == 1 and settings.actor.lr_warmup_ratio and settings.actor.lr_scheduler != "constant":
        notes.append("Warm-up starts at a rate of 0, so one update changes no weight: set --actor.lr_warmup_ratio 0.")

    if weights:
        model_dir = locate_model(model, weights=True)
        if shape:
            open_weights(model_dir, shape, "numpy")
    return Plan(
        settings=settings,
        method=method,
        layout=layout,
        model_dir=model_dir,
        tokenizer=tokenizer,
        end_tokens=end_token_ids(model_dir, tokenizer.eos_token_id),
        prompts=rendered.prompts,
        extract=extract_mode(settings, questions),
        benchmarks=benchmarks,
        hook=hook,
        total_steps=total_steps,
        notes=notes,
    )
