"""The floor: vLLM's sampling, then transformers' forward and backward pass. No reward, optimizer, sync or Ray."""

import os

import torch
import vllm
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM

from benchmarks.speed.turnstile import Turnstile, rival_arguments
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.devices import TORCH_DTYPES, profile_of


def backward(model: torch.nn.Module, pairs: list[tuple[list[int], list[int]]], device: str) -> None:
    """Padded on the left, so that logits are computed for the last positions alone."""
    rows = [torch.tensor(prompt + response, device=device) for prompt, response in pairs]
    tokens = pad_sequence(rows, batch_first=True, padding_side="left")
    real = pad_sequence([torch.ones_like(row) for row in rows], batch_first=True, padding_side="left")
    width = max(len(response) for _, response in pairs)
    positions = (real.cumsum(1) - 1).clamp(min=0)
    inputs = {"input_ids": tokens[:, :-1], "attention_mask": real[:, :-1], "position_ids": positions[:, :-1]}
    logits = model(**inputs, logits_to_keep=width, use_cache=False).logits
    torch.nn.functional.cross_entropy(logits.flatten(0, 1).float(), tokens[:, -width:].flatten()).backward()


def main() -> None:
    workload, address, _ = rival_arguments()
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
    options = profile_of(build_settings(workload.recipe())).engine_options
    if workload.device == "cuda":
        options["gpu_memory_utilization"] = 0.3
    dtype = TORCH_DTYPES[workload.dtype]
    engine = vllm.LLM(workload.model, dtype=dtype, max_model_len=workload.max_len, generation_config="vllm", **options)
    model = AutoModelForCausalLM.from_pretrained(workload.model, dtype=dtype).to(workload.device).eval()
    prompts = [{"prompt_token_ids": engine.get_tokenizer().encode(row["question"])} for row in workload.rows()]
    sampling = vllm.SamplingParams(n=workload.group, max_tokens=workload.max_new_tokens, detokenize=False)
    turnstile, tokens = Turnstile(address), 0
    while turnstile.arrive(tokens):
        engine.reset_prefix_cache()
        outputs = engine.generate(prompts, sampling, use_tqdm=False)
        pairs = [(list(one.prompt_token_ids), list(each.token_ids)) for one in outputs for each in one.outputs]
        tokens = sum(len(response) for _, response in pairs)
        pairs.sort(key=lambda pair: len(pair[0]) + len(pair[1]))
        model.zero_grad()
        for start in range(0, len(pairs), workload.micro_batch):
            backward(model, pairs[start : start + workload.micro_batch], workload.device)
        if workload.device == "cuda":
            torch.cuda.synchronize()


if __name__ == "__main__":
    main()
