"""The run that the doctor examines: the user's own, with a small model, made-up questions and two short steps."""

import math
import shutil
import traceback
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.families import check_trainable, describe_model
from openrlhf_dcrl.config.flags import leaf_fields, under
from openrlhf_dcrl.config.layout import Layout, check_layout, layout_of
from openrlhf_dcrl.config.lora import TARGET_KL
from openrlhf_dcrl.config.model_shape import read_shape
from openrlhf_dcrl.config.recipes import build_settings, overridden
from openrlhf_dcrl.config.resolve import resolve_counts
from openrlhf_dcrl.config.resolved import PAPER_PROMPTS_A_STEP
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.files import as_lines
from openrlhf_dcrl.jobs.doctor.shrinking import Split, shrink, write_model
from openrlhf_dcrl.methods.registry import find_method
from openrlhf_dcrl.planning.backend import backend_for
from openrlhf_dcrl.planning.built_in import MODEL_CONFIGS, built_in_config
from openrlhf_dcrl.planning.choices import choose_settings
from openrlhf_dcrl.planning.chosen import chosen_for
from openrlhf_dcrl.planning.plan import Plan, make_plan
from openrlhf_dcrl.runtime.parts import ROUNDS_A_STAGE

# Of a training command, the doctor takes who runs where and which code they run. It reads no data and reports nowhere.
TAKEN = (
    *("device", "dtype", "ray", "run.startup_timeout", "run.timeout", "megatron", "ds", "vllm", "shadow", "dcrl"),
    *("actor.num_nodes", "actor.num_gpus_per_node", "actor.gradient_checkpointing_enable", "actor.adam.weight_decay"),
    *("actor.max_norm", "actor.policy_loss_type", "actor.loss_agg_mode", "actor.entropy_coef", "actor.aux_loss_coef"),
    *("train.colocate_all", "train.async_enable", "train.savings", "train.dynamic_batch_enable", "train.max_epochs"),
    *("ref", "algo.kl", "algo.advantage", "rollout.top_p", "ckpt.background", "ckpt.save_hf", "ckpt.max_num"),
)
# By the kind of shadow model. These need no gold answers, rephrasings or reward server.
METHODS = {"explorer": "dcrl", "teacher": "co_rewarding_2", None: "ttrl"}
GROUP, BUCKETS = 4, 8
SHORT_RUN = {
    "data.input_template": "{}",
    "data.max_len": 96,
    "answer.extract": "last_number",
    "rollout.n_samples_per_prompt": GROUP,
    "rollout.max_new_tokens": 24,
    "rollout.temperature": 1.0,
    "train.max_steps": 2,
    "actor.adam.lr": 1e-4,
    "actor.lr_scheduler": "constant",
    "ckpt.save_steps": 1,
    "canary.enable": False,
    "reward.num_workers": 1,
    "vllm.check_weights": True,
}
# No token of a random model is as likely as the usual clamp, below which there is no gradient.
UNLEARNING = {"dcrl.unlearn_lr": 3e-4, "dcrl.unlearn_eps": 1e-5}


def _users_config(name: str, notes: list[str]) -> dict[str, Any] | None:
    try:
        config = describe_model(locate_model(name, weights=False))
        check_trainable(config)
        return config
    except InputError as error:
        known = built_in_config(name)
        notes.append(f"{error} The doctor takes {'its known sizes' if known else 'a Qwen3'} instead.")
        return known


def _write_small_model(name: str | None, settings: Settings, layout: Layout, folder: Path) -> tuple[int, list[str]]:
    """Returns its number of weights, and notes."""
    tensor = math.lcm(layout.tensor, *(pool.tensor_parallel for pool in layout.pools))
    split = Split(tensor, layout.pipeline, layout.expert, windows=settings.backend != "megatron")
    notes = [] if name else ["No model is named, so the doctor takes a Qwen3."]
    if name and (config := _users_config(name, notes)):
        if settings.backend == "megatron":
            check_layout(layout, read_shape(config))  # so that a refusal names the real sizes
        try:
            return write_model(shrink(config, split), folder), notes
        except Exception as error:  # A family's own checks of its sizes raise many kinds.
            traceback.print_exc()
            shutil.rmtree(folder, ignore_errors=True)
            notes.append(f"{name} could not be shrunk ({type(error).__name__}: {error}), so the doctor takes a Qwen3.")
    qwen = MODEL_CONFIGS["Qwen/Qwen3-30B-A3B-Base" if layout.expert > 1 else "Qwen/Qwen3-4B-Base"]
    divisible = {"num_attention_heads": 4 * tensor, "num_key_value_heads": 2 * tensor, "num_experts": 8 * layout.expert}
    sizes = {key: one for key, one in divisible.items() if key in qwen}
    return write_model(shrink(qwen | sizes, split), folder), notes


def _batches(given: Settings, layout: Layout) -> dict[str, Any]:
    """Every engine gets a prompt, and a streamed gradient has several parts on every rank."""
    rounds = ROUNDS_A_STAGE * layout.pipeline if layout.pipeline > 1 else 1
    prompts = max(8, 2 * rounds * layout.data * layout.context, *(pool.engines for pool in layout.pools))
    train, rollout = given.train, given.rollout
    samples = (rollout.batch_size or PAPER_PROMPTS_A_STEP) * rollout.n_samples_per_prompt
    by_tokens = {"train.max_tokens_per_gpu": 256}
    return {
        "rollout.batch_size": prompts,
        "train.batch_size": prompts * GROUP // 2 if (train.batch_size or samples) < samples else None,
        **(by_tokens if train.dynamic_batch_enable else {"train.micro_batch_size": min(train.micro_batch_size, GROUP)}),
    }


def _write_questions(path: Path, count: int) -> None:
    """Of uneven lengths, and longer than a block of the prefix cache."""
    path.write_text(as_lines({"question": f"{n}+{7**60 * (n + 1)}"[: 36 + n % 13] + "="} for n in range(count)))


def plan_subject(recipe: Mapping[str, Any], flags: Mapping[str, Any], folder: Path) -> Plan:
    """Writes the model and the questions into `folder`. The plan's notes say where it does not follow the user's."""
    shadow = find_method(build_settings(recipe, flags).method).shadow
    chosen, choices = chosen_for(recipe, flags)
    flags = {**flags, **chosen}
    asked = overridden(recipe, flags, has_shadow=shadow is not None) | dict(flags)
    given, (backend, why) = build_settings(asked), backend_for(recipe, flags)
    model, questions = folder / "model", folder / "questions.jsonl"
    taken = {key for key, _ in leaf_fields() if under(key, TAKEN)}  # not the options of a user's own dcrl.py
    values: dict[str, Any] = {key: value for key, value in asked.items() if key in taken} | SHORT_RUN
    values |= {"actor.model_name_or_path": str(model), "data.prompt_dataset": str(questions)}
    values |= {"backend": backend, "method": METHODS[shadow], "run.dir": str(folder / "run")} | UNLEARNING
    if given.ds.lora.rank and shadow == "explorer":
        values.setdefault("dcrl.target_kl", TARGET_KL)
    settings = choose_settings(values, {})[0]
    resolve_counts(settings, None)
    layout = layout_of(settings, shadow)
    check_layout(layout, None)

    weights, notes = _write_small_model(given.actor.model_name_or_path, settings, layout, model)
    values |= _batches(given, layout)
    values["vllm.sync_bucket_mb"] = min(given.vllm.sync_bucket_mb, 2 * weights / BUCKETS / 2**20)
    _write_questions(questions, 2 * values["rollout.batch_size"])
    plan = make_plan(values, {})
    # The checks unlearn under every method, also those that have no use for these settings.
    plan.settings.method_options["dcrl"].unlearn_eps = UNLEARNING["dcrl.unlearn_eps"]
    return replace(plan, notes=[*why, *choices, *notes])
