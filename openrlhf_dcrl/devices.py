"""Internal: everything that differs between CPU and GPU is chosen here. The rest of the code is shared."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from openrlhf_dcrl.config.families import has_experts, text_config
from openrlhf_dcrl.config.resolve import installed_version
from openrlhf_dcrl.config.settings import Settings

TORCH_DTYPES = {"bf16": "bfloat16", "fp32": "float32"}
AttentionKernel = Literal["transformer_engine", "flash_attn", "varlen", "sdpa"]
ALLOCATOR_VARIABLES = ("PYTORCH_CUDA_ALLOC_CONF", "PYTORCH_ALLOC_CONF")
# Of one engine. vLLM captures CUDA graphs for batches up to this size.
MOST_RESPONSES = 512
# Logits that a rank holds at once, by the type of their device.
CHUNK_LOGITS = {"cpu": 2**22, "cuda": 2**26}
# Major compute capabilities.
AMPERE, HOPPER, BLACKWELL = 8, 9, 10


@dataclass(frozen=True)
class DeviceProfile:
    """The kernels, transports and environment that a run's processes use on its kind of device."""

    collectives: Literal["nccl", "gloo"]
    weight_transfer: Literal["nccl", "ipc", "gloo"]
    attention: AttentionKernel
    flash_attention: bool  # whether transformers' models may use flash-attn
    grouped_experts: bool
    environment: dict[str, str]  # defaults for every worker; the user's own values win
    trainer_environment: dict[str, str]  # the same, for trainer ranks alone
    spanning_environment: dict[str, str]  # the same, for engines that span nodes
    engine_options: dict[str, Any]
    # Up to this many responses at once, an engine's iteration takes little longer than with one.
    wide_batch: int
    # Responses an engine gets between two writes of results: enough to keep it full, few enough to lose.
    samples_a_write: int


def _cuda_attention(settings: Settings) -> AttentionKernel:
    # The kernels that need no padding take half precision only.
    if settings.dtype != "bf16":
        return "sdpa"
    # Asked by distribution: flash-attn-4 also makes a `flash_attn` folder.
    if installed_version("transformer-engine"):
        return "transformer_engine"
    return "flash_attn" if installed_version("flash-attn") else "varlen"


def profile_of(settings: Settings) -> DeviceProfile:
    if settings.device == "cpu":
        return DeviceProfile(
            collectives="gloo",
            weight_transfer="gloo",
            attention="sdpa",
            flash_attention=False,
            grouped_experts=True,
            environment={
                "DS_ACCELERATOR": "cpu",
                "OMP_NUM_THREADS": "1",
                "TORCHDYNAMO_DISABLE": "1",
                "VLLM_CPU_KVCACHE_SPACE": "1",
                "VLLM_CPU_OMP_THREADS_BIND": "nobind",
            },
            trainer_environment={},
            spanning_environment={},
            engine_options={"enforce_eager": True, "block_size": 32, "max_num_seqs": MOST_RESPONSES},
            wide_batch=0,
            samples_a_write=256,
        )
    megatron = settings.megatron
    overlaps = settings.backend == "megatron" and megatron.tensor_parallel_size * megatron.context_parallel_size > 1
    # Megatron overlaps a collective with a product only if kernels start in the order of their calls.
    trainer_environment = {"CUDA_DEVICE_MAX_CONNECTIONS": "1"} if overlaps else {}
    if not settings.train.colocate_all:
        # Ranks that share no memory with an engine get back what `worker_environment` takes out.
        trainer_environment |= {name: os.environ[name] for name in ALLOCATOR_VARIABLES if name in os.environ}
    return DeviceProfile(
        collectives="nccl",
        weight_transfer="ipc" if settings.train.colocate_all else "nccl",
        attention=_cuda_attention(settings),
        flash_attention=settings.dtype == "bf16" and bool(installed_version("flash-attn")),
        # In fp32 torch loops over the experts too, and waits for the device first.
        grouped_experts=settings.dtype == "bf16",
        environment={
            "NCCL_DEBUG": "WARN",
            "VLLM_WORKER_MULTIPROC_METHOD": "spawn",
            # Engines start together, and would read each other's half-written files in one cache folder.
            "VLLM_DISABLE_COMPILE_CACHE": "1",
            # Seeded requests never use this sampler, but vLLM's warm-up would build it, which needs nvcc.
            "VLLM_USE_FLASHINFER_SAMPLER": "0",
            # Both are built with nvcc on first use, and the first can hang across nodes.
            "VLLM_ALLREDUCE_USE_FLASHINFER": "0",
            "VLLM_USE_DEEP_GEMM": "0",
        },
        trainer_environment=trainer_environment,
        # vLLM would try to share memory between the nodes, which can block.
        spanning_environment={"VLLM_ALLREDUCE_USE_SYMM_MEM": "0"},
        engine_options={
            "enforce_eager": settings.vllm.enforce_eager,
            "gpu_memory_utilization": settings.vllm.gpu_memory_utilization,
            "enable_sleep_mode": settings.train.colocate_all or settings.shadow.colocate,
            "max_num_seqs": MOST_RESPONSES,
        },
        wide_batch=256,
        samples_a_write=2048,
    )


def worker_environment(profile: DeviceProfile) -> dict[str, str]:
    """The variables of every worker: the profile's, or the user's own values of them.

    Expandable segments are taken out. vLLM's all-reduce and the colocated sync hand memory to other processes by
    CUDA IPC, which fails for such memory.
    """
    variables = {name: os.environ.get(name, value) for name, value in profile.environment.items()}
    for name in filter(os.environ.__contains__, ALLOCATOR_VARIABLES):
        options = os.environ[name].split(",")
        variables[name] = ",".join(one for one in options if one.partition(":")[0].strip() != "expandable_segments")
    return variables


def _engine_attention(generation: int, config: Mapping[str, Any], kv_cache_dtype: str) -> str | None:
    """Triton's attention wherever vLLM would take FlashInfer's; None leaves the choice to vLLM."""
    text = text_config(config)
    if text.get("kv_lora_rank"):
        # Triton has no sparse latent attention.
        return "TRITON_MLA" if generation == BLACKWELL and not text.get("index_topk") else None
    sinks = text.get("model_type") == "gpt_oss" or any(value for key, value in text.items() if "sink" in key)
    # FlashInfer comes first on Blackwell. Elsewhere it takes what FlashAttention refuses.
    refused = kv_cache_dtype == "fp8_e5m2" or (generation != HOPPER and (sinks or kv_cache_dtype.startswith("fp8")))
    return "TRITON_ATTN" if generation == BLACKWELL or generation < AMPERE or refused else None


def cuda_engine_kernels(generation: int, config: Mapping[str, Any], engine_args: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments that keep vLLM from kernels which it would build with nvcc, on a GPU of this major capability."""
    options = {
        "compilation_config": {"pass_config": {"fuse_allreduce_rms": False}},
        "enable_flashinfer_autotune": False,
        "gdn_prefill_backend": "triton",  # linear attention
        "attention_backend": _engine_attention(generation, config, str(engine_args.get("kv_cache_dtype"))),
        # Triton's experts do not read every quantised format.
        "moe_backend": "triton" if has_experts(config) and not engine_args.get("quantization") else None,
    }
    if generation == BLACKWELL and text_config(config).get("v_head_dim") == 256:
        # For these latent heads alone, vLLM prefers FlashInfer's prefill.
        options["attention_config"] = {"mla_prefill_backend": "FLASH_ATTN"}
    return {name: value for name, value in options.items() if value is not None}


def prepare_for_collectives(profile: DeviceProfile) -> None:
    """Call before forming a process group, whose threads inherit what this sets.

    A gloo thread that wakes can preempt the one holding its lock, and then spins for a whole time slice. Under
    Linux's batch policy a waking thread waits its turn, and the process's share of the CPU stays the same.
    """
    if profile.collectives == "gloo":
        with suppress(OSError):  # some sandboxes refuse, which costs only time
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
