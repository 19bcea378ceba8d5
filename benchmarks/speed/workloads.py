"""The workloads whose steps are timed. A workload's file holds one batch, so every step has the same prompts."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from benchmarks.speed.figures import Options
from openrlhf_dcrl.answers import ExtractMode
from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.files import as_lines, whole_records, write_text

# Every update is made in full, yet all trainers go on sampling from the same model.
STILL_RATE = 1e-12
# SmolLM2 is so seldom right that gold answers would leave GRPO nothing to train on. This label rewards half of the
# responses whatever their prompt, so about seven groups of four in eight have an advantage.
EVEN = "any response of even length"


@dataclass(frozen=True)
class Workload:
    name: str
    device: str
    model: str
    questions: str
    prompts: int
    group: int
    max_new_tokens: int
    max_len: int
    micro_batch: int
    extract: ExtractMode

    @property
    def samples(self) -> int:
        return self.prompts * self.group

    @property
    def dtype(self) -> str:
        return "bf16" if self.device == "cuda" else "fp32"

    def rows(self) -> list[dict[str, str]]:
        return whole_records(Path(self.questions))

    def as_json(self) -> str:
        return json.dumps(asdict(self))

    def recipe(self) -> dict[str, Any]:
        return {
            "method": "grpo",
            "device": self.device,
            "dtype": self.dtype,
            "actor.model_name_or_path": self.model,
            "actor.adam.lr": STILL_RATE,
            "actor.lr_scheduler": "constant",
            "answer.extract": self.extract,
            "data.prompt_dataset": self.questions,
            "data.input_template": "{}",
            "data.apply_chat_template": False,
            "data.max_len": self.max_len,
            "rollout.batch_size": self.prompts,
            "rollout.n_samples_per_prompt": self.group,
            "rollout.max_new_tokens": self.max_new_tokens,
            "rollout.temperature": 1.0,
            "rollout.top_p": 1.0,
            "train.max_steps": 1000,
            "train.micro_batch_size": self.micro_batch,
        }


def demo_task(options: Options) -> Path:
    folder = options.work / "task"
    if not folder.is_dir():
        from openrlhf_dcrl.demo.task import make_task

        make_task(folder, 0, print)
    return folder


def _one_batch(options: Options, name: str, rows: list[dict[str, str]]) -> str:
    write_text(path := options.work / f"{name}.jsonl", as_lines(rows))
    return str(path)


def chat(options: Options) -> Workload:
    """Its prompts are stored with their chat markup, so that every contender sends the same tokens."""
    from transformers import AutoTokenizer

    model, prompts = str(locate_model(options.model, weights=True)), 8
    tokenizer, rows = AutoTokenizer.from_pretrained(model), []
    for row in whole_records(options.data / "benchmarks" / "gsm8k_test.jsonl")[:prompts]:
        turn = {"role": "user", "content": f"{row['question']}\nAnswer in a few sentences."}
        question = tokenizer.apply_chat_template([turn], tokenize=False, add_generation_prompt=True)
        rows.append({"question": question, "answer": EVEN})
    sizes = {"prompts": prompts, "group": 4, "max_new_tokens": 128, "max_len": 384, "micro_batch": 4}
    return Workload("chat", options.device, model, _one_batch(options, "chat", rows), extract="last_number", **sizes)
