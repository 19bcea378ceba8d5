"""The demo's settings. Flags override them."""

from pathlib import Path
from typing import Any


def demo_recipe(task: Path) -> dict[str, Any]:
    return {
        "actor.model_name_or_path": str(task / "model"),
        "actor.adam.lr": 1e-4,
        "actor.lr_scheduler": "constant",
        "data.prompt_dataset": str(task / "questions.jsonl"),
        "data.input_template": "{}",
        "dtype": "fp32",
        "megatron.tensor_parallel_size": 2,
        "rollout.batch_size": 32,
        "rollout.max_new_tokens": 14,
        "rollout.temperature": 1.0,
        "rollout.top_p": 1.0,
        "train.seed": 0,
        "train.max_steps": 20,
        "train.micro_batch_size": 256,
        "dcrl.unlearn_lr": 5e-5,
        "dcrl.target_kl": 1e-3,
        "dcrl.kl_samples": 128,
        "eval.dataset": str(task / "held_out.jsonl"),
        "eval.n_samples_per_prompt": 8,
    }
