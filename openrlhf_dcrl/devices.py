"""Internal: everything that differs between CPU and GPU is chosen here. The rest of the code is shared."""

import importlib.util
from dataclasses import dataclass
from typing import Any, Literal

from openrlhf_dcrl.config.settings import Settings

TORCH_DTYPES = {"bf16": "bfloat16", "fp32": "float32"}


@dataclass(frozen=True)
class DeviceProfile:
    collectives: Literal["nccl", "gloo"]
    weight_transfer: Literal["nccl", "ipc", "gloo"]
    attention: Literal["transformer_engine", "flash_attn", "sdpa"]
    environment: dict[str, str]  # defaults for every worker; the user's own values win
    engine_options: dict[str, Any]


def profile_of(settings: Settings) -> DeviceProfile:
    if settings.device == "cpu":
        return DeviceProfile(
            collectives="gloo",
            weight_transfer="gloo",
            attention="sdpa",
            environment={
                "DS_ACCELERATOR": "cpu",
                "OMP_NUM_THREADS": "1",
                "TORCHDYNAMO_DISABLE": "1",
                "VLLM_CPU_KVCACHE_SPACE": "1",
                "VLLM_CPU_OMP_THREADS_BIND": "nobind",
            },
            engine_options={"enforce_eager": True, "block_size": 32, "max_num_seqs": 512},
        )
    attention: Literal["transformer_engine", "flash_attn", "sdpa"] = "sdpa"
    # Both kernels take half precision only.
    if settings.dtype == "bf16" and importlib.util.find_spec("transformer_engine"):
        attention = "transformer_engine"
    elif settings.dtype == "bf16" and importlib.util.find_spec("flash_attn"):
        attention = "flash_attn"
    return DeviceProfile(
        collectives="nccl",
        weight_transfer="ipc" if settings.train.colocate_all else "nccl",
        attention=attention,
        environment={"NCCL_DEBUG": "WARN", "VLLM_WORKER_MULTIPROC_METHOD": "spawn"},
        engine_options={
            "enforce_eager": settings.vllm.enforce_eager,
            "gpu_memory_utilization": settings.vllm.gpu_memory_utilization,
            "enable_sleep_mode": settings.train.colocate_all,
        },
    )
