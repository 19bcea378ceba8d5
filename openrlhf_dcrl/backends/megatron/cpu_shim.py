"""Lets megatron-core run where there is no CUDA. Loaded only in CPU trainer processes, before Megatron."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

CPU = torch.device("cpu")
# Megatron's optimizers recognise parameters by these names.
CUDA_TYPE_NAMES = {torch.float32: "torch.cuda.FloatTensor", torch.bfloat16: "torch.cuda.BFloat16Tensor"}


class _IdleStream:
    """Stands in for streams and events: on a CPU, work is done when its call returns."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        return

    def wait_stream(self, stream: Any) -> None:
        return

    def synchronize(self) -> None:
        return

    def record_event(self) -> _IdleStream:
        return self


def _on_cpu(factory: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    @functools.wraps(factory)
    def create(*args: Any, **kwargs: Any) -> torch.Tensor:
        if kwargs.get("device") == "cuda":
            kwargs["device"] = CPU
        return factory(*args, **kwargs)

    return create


def _already_on_host(value: Any, as_numpy: bool = False, record_stream: bool = False) -> Any:
    """Megatron converts all-to-all split sizes only when it copies them off a GPU."""
    return value.numpy() if as_numpy and torch.is_tensor(value) else value


def _gather_of_any_sizes(outputs: list[torch.Tensor], mine: torch.Tensor, group: Any = None) -> None:
    """Expert layers under tensor parallelism gather and scatter parts of unequal size, which only NCCL allows."""
    group = group or dist.group.WORLD
    outputs[group.rank()].copy_(mine)
    for rank, part in enumerate(outputs):
        dist.broadcast(part, group=group, group_src=rank)


def _uneven_reduce_scatter(output: torch.Tensor, parts: list[torch.Tensor], group: Any) -> None:
    whole = torch.cat(parts)
    dist.all_reduce(whole, group=group)
    output.copy_(whole.split([len(part) for part in parts])[group.rank()])


def _replace(owner: Any, **replacements: Any) -> None:
    for name, replacement in replacements.items():
        setattr(owner, name, replacement)


@functools.cache
def install() -> None:
    # Megatron's modules compile and annotate with the real classes, so they are imported first.
    import megatron.core.models.gpt  # noqa: F401
    from megatron.core.models.common.embeddings import RotaryEmbedding
    from megatron.core.tensor_parallel import random
    from megatron.core.transformer.moe import token_dispatcher

    tensor_type = torch.Tensor.type

    def type_as_on_cuda(self: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs or self.dtype not in CUDA_TYPE_NAMES:
            return tensor_type(self, *args, **kwargs)
        return CUDA_TYPE_NAMES[self.dtype]

    _replace(torch, zeros=_on_cpu(torch.zeros), ones=_on_cpu(torch.ones), tensor=_on_cpu(torch.tensor))
    _replace(torch.Tensor, cuda=lambda self, *args, **kwargs: self, type=type_as_on_cuda)
    _replace(
        torch.cuda,
        current_device=lambda: CPU,
        synchronize=lambda *args: None,
        is_current_stream_capturing=lambda: False,
        Stream=_IdleStream,
        current_stream=_IdleStream,
        stream=lambda stream: contextlib.nullcontext(),
        manual_seed=torch.default_generator.manual_seed,
        get_rng_state=lambda *args: torch.get_rng_state(),
    )
    _replace(
        random,
        _get_cuda_rng_state=lambda *args, **kwargs: torch.get_rng_state(),
        _set_cuda_rng_state=lambda state, *args, **kwargs: torch.set_rng_state(state),
    )
    # Its cache is keyed by a CUDA device.
    _replace(RotaryEmbedding, forward=lambda self, length, **options: self.get_emb(length))
    _replace(dist, all_gather=_gather_of_any_sizes, reduce_scatter=_uneven_reduce_scatter)
    _replace(token_dispatcher, maybe_move_tensor_to_cpu=_already_on_host)
