"""A real stack of one Megatron rank and one engine, on a Qwen3-0.6B-shaped model with random weights."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from benchmarks.speed.figures import Options
from openrlhf_dcrl.config import resolve
from openrlhf_dcrl.config.model_files import read_config
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.files import whole_folder
from openrlhf_dcrl.runtime.ray_cluster import ray_runtime

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.processes import Processes


LAYERS = 28
SHAPE = {
    "vocab_size": 151_936,
    "hidden_size": 1024,
    "intermediate_size": 3072,
    "num_attention_heads": 16,
    "num_key_value_heads": 8,
    "head_dim": 128,
    "tie_word_embeddings": True,
}
CONTEXT = 64
TIMEOUT_SECONDS = 600


def random_model(work: Path, layers: int) -> Path:
    folder = work / f"qwen3-0.6b-shape-{layers}-layers"
    if folder.exists():
        return folder
    import torch
    from safetensors.torch import save_file
    from transformers import Qwen3Config

    from openrlhf_dcrl.backends.megatron.name_table import hf_shapes
    from openrlhf_dcrl.config.model_shape import read_shape
    from openrlhf_dcrl.demo.task import make_tokenizer

    generator = torch.Generator().manual_seed(0)

    def weight(size: tuple[int, ...]) -> torch.Tensor:
        mean, deviation = (1.0, 0.1) if len(size) == 1 else (0.0, 0.02)
        return torch.empty(size).normal_(mean, deviation, generator=generator).bfloat16()

    with whole_folder(folder) as draft:
        kind = {"architectures": ["Qwen3ForCausalLM"], "dtype": "bfloat16", "max_position_embeddings": CONTEXT}
        Qwen3Config(num_hidden_layers=layers, **SHAPE, **kind).save_pretrained(draft)
        make_tokenizer().save_pretrained(draft)
        sizes = hf_shapes(read_shape(read_config(draft)))
        save_file({name: weight(size) for name, size in sizes.items()}, draft / "model.safetensors")
    return folder


@contextmanager
def running_stack(options: Options, name: str, model_dir: Path, gpus: int) -> Iterator[tuple[Processes, Settings]]:
    """`gpus` counts the caller's own processes too. What the processes print goes to a log."""
    from openrlhf_dcrl.methods.registry import find_method
    from openrlhf_dcrl.planning.choices import fit_to_model

    os.environ.pop("RAY_ADDRESS", None)
    deadlines = {"run.timeout": TIMEOUT_SECONDS, "run.startup_timeout": TIMEOUT_SECONDS}
    # A random model gives every token less than the default clamp, and would have nothing to unlearn.
    explorer = {"shadow.share_engines": True, "dcrl.unlearn_eps": 1e-7}
    plain = {"backend": "megatron", "device": options.device, "dtype": "bf16", "vllm.check_weights": False}
    settings = build_settings(plain | explorer | deadlines)
    resolve.resolve_device(settings)
    layout, _ = fit_to_model(settings, method := find_method("dcrl"), read_config(model_dir))
    logs = options.work / name
    logs.mkdir(parents=True, exist_ok=True)
    with (logs / "output.log").open("w") as log, redirect_stdout(log), ray_runtime(settings, gpus, logs):
        import ray

        from openrlhf_dcrl.runtime.processes import Processes

        if ray.cluster_resources().get("GPU", 0) < gpus:
            raise RuntimeError(f"The {name} benchmark needs {gpus} GPUs.")
        processes = Processes(settings, layout, model_dir)
        try:
            processes.start(settings, model_dir, ())
            processes.trainer.unlearn_as(method.unlearning(settings))
            yield processes, settings
        finally:
            processes.close()


def rank_of(processes: Processes) -> Any:
    return processes.trainer._group._actor_handlers[0]


def inside[Result](handle: Any, function: Callable[..., Result], *args: Any) -> Result:
    """Runs `function` on the object inside one of the product's Ray actors."""
    from openrlhf_dcrl.process.waiting import wait_for

    call = handle.__ray_call__.remote(lambda host: function(host._guest, *args))
    return wait_for({"the actor": call}, "benchmarking", TIMEOUT_SECONDS)["the actor"]
