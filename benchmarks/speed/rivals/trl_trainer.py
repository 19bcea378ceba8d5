"""TRL's GRPOTrainer. It samples with transformers on CPU, where its vLLM mode cannot reload weights."""

from typing import Any

import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from benchmarks.speed.rivals.reward import rewards
from benchmarks.speed.turnstile import Turnstile, rival_arguments
from benchmarks.speed.workloads import STILL_RATE
from openrlhf_dcrl.devices import TORCH_DTYPES


class Paced(TrainerCallback):
    def __init__(self, turnstile: Turnstile) -> None:
        self.turnstile, self.tokens = turnstile, 0

    def on_train_begin(self, *args: Any, **unused: Any) -> None:
        self.turnstile.arrive()

    def on_step_end(self, args: Any, state: Any, control: Any, **unused: Any) -> None:
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        control.should_training_stop = not self.turnstile.arrive(self.tokens)


def main() -> None:
    workload, address, folder = rival_arguments()
    on_gpu, paced = workload.device == "cuda", Paced(Turnstile(address))

    def reward(completions: list[str], completion_ids: list[list[int]], answer: list[str], **unused: Any) -> Any:
        paced.tokens = sum(map(len, completion_ids))
        return rewards(completions, answer, workload.extract)

    config = GRPOConfig(
        output_dir=str(folder),
        use_cpu=not on_gpu,
        use_vllm=on_gpu,
        bf16=on_gpu,
        gradient_checkpointing=False,
        disable_dropout=True,
        learning_rate=STILL_RATE,
        per_device_train_batch_size=workload.micro_batch,
        gradient_accumulation_steps=workload.samples // workload.micro_batch,
        num_generations=workload.group,
        max_completion_length=workload.max_new_tokens,
        max_steps=1000,
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    tokenizer = AutoTokenizer.from_pretrained(workload.model, padding_side="left")
    tokenizer.pad_token = tokenizer.eos_token
    GRPOTrainer(
        model=AutoModelForCausalLM.from_pretrained(workload.model, dtype=TORCH_DTYPES[workload.dtype]),
        processing_class=tokenizer,
        reward_funcs=reward,
        args=config,
        train_dataset=Dataset.from_list(
            [{"prompt": row["question"], "answer": row["answer"]} for row in workload.rows()]
        ),
        callbacks=[paced],
    ).train()


if __name__ == "__main__":
    main()
