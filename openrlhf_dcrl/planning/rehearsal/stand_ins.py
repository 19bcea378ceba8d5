"""Everything that a rehearsal puts in place of a GPU, other ranks and files. A real run never imports this module.

To Python a fake tensor says that it is on `cuda:0`, so the trainer and Megatron take their GPU branches. Inside torch
it is on the `meta` device, where autograd works without a CUDA context, on any build.
"""

import contextlib
import functools
import importlib
import math
import sys
from collections import deque
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode, redispatch_function

from openrlhf_dcrl import devices
from openrlhf_dcrl.backends import host_memory
from openrlhf_dcrl.backends.megatron.name_table import hf_shapes
from openrlhf_dcrl.planning.rehearsal.meter import Meter, Mismatch, tensors_in

GPU, META, HOST = torch.device("cuda", 0), torch.device("meta"), torch.device("cpu")
# Larger host tensors are copies of weights. They are never written, so they take no real memory.
LARGEST_REAL_TENSOR = 2**16
_outputs: dict[Any, Any] = {}
_routed = SimpleNamespace(rows=0)  # (token, expert) pairs of the layer being run


def _signature(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.shape, value.stride(), value.dtype
    if isinstance(value, list | tuple):
        return tuple(map(_signature, value))
    return None if isinstance(value, torch._C.Generator) else (type(value), value)


def _shapes_only(func: Any, args: Any, kwargs: Any, tensors: list[torch.Tensor]) -> Any:
    """Meta kernels are slow Python, and every layer repeats the last one's calls, so their outputs are remembered."""
    key = func, _signature(args), _signature(tuple(kwargs.items()))
    if (repeat := _outputs.get(key)) is not None:
        return repeat(args)
    result = func(*args, **kwargs)
    if not isinstance(result, torch.Tensor):
        return result
    if func._schema.is_mutable:
        if result is args[0] and torch.Tag.inplace_view not in func.tags:
            _outputs[key] = lambda args: args[0]
    elif not any(torch._C._is_alias_of(result, one) for one in tensors):  # type: ignore[attr-defined]
        layout, dtype = (result.shape, result.stride()), result.dtype
        _outputs[key] = lambda args: torch.empty_strided(*layout, dtype=dtype, device=META)
    return result


def _kernel(func: Any, args: Any, kwargs: Any, tensors: list[torch.Tensor]) -> Any:
    name = func._opname
    if kwargs.get("device") != META and not any(one.is_meta for one in tensors):
        writes = name in ("copy_", "lerp_", "zero_")
        skipped = writes and (args[0].numel() > LARGEST_REAL_TENSOR or 0 in args[0].stride())
        return args[0] if skipped else func(*args, **kwargs)
    if name == "copy_":
        args[1].expand_as(args[0])  # raises if the shapes disagree
        return args[0]
    if name == "_to_copy" and kwargs.get("device") == HOST:
        make = torch.empty if args[0].numel() > LARGEST_REAL_TENSOR else torch.ones
        return make(args[0].shape, dtype=kwargs.get("dtype") or args[0].dtype)
    if name == "_local_scalar_dense":
        return 1.0 if args[0].is_floating_point() else 1
    if name == "masked_select":
        return args[0].new_empty(_routed.rows)
    return _shapes_only(func, args, kwargs, tensors)


class _FusedNorm(torch.autograd.Function):
    """An RMS norm that saves the tensors that CUDA's kernel saves. On other devices torch's saves more."""

    @staticmethod
    def forward(ctx: Any, hidden: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(hidden, weight, hidden.new_empty(hidden.shape[:-1], dtype=torch.float32))
        return hidden * weight

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(torch.empty_like(one) for one in ctx.saved_tensors[:2])


def _inside_torch(value: Any) -> Any:
    if isinstance(value, torch.device | str):
        return META if str(value).startswith("cuda") else value
    return META if type(value) is int else value


def _tensor(data: Any, *, device: Any = None, **options: Any) -> torch.Tensor:
    return torch.tensor(data, **options).to(device or HOST)


def _type(tensor: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
    return tensor.type(*args, **kwargs) if args or kwargs else tensor.type().replace("meta", "cuda")


def _efficient_attention(*heads: torch.Tensor, is_causal: bool) -> torch.Tensor:
    return torch.ops.aten._scaled_dot_product_efficient_attention(*heads, None, True, is_causal=is_causal)[0]


_tensor_class: Any = torch.Tensor
_AS_ON_CUDA: dict[Any, Callable[..., Any]] = {
    _tensor_class.device.__get__: lambda tensor: GPU if tensor.is_meta else HOST,
    _tensor_class.is_cuda.__get__: lambda tensor: tensor.is_meta,
    # The trainer tests a GPU tensor for truth only to ask whether something went wrong, so the answer is no.
    torch.Tensor.__bool__: lambda tensor: bool(tensor.item()) and not tensor.is_meta,
    torch.Tensor.cuda: lambda tensor, *args, **options: tensor.to(META, **options),
    torch.Tensor.to: lambda tensor, *args, **options: tensor.to(*map(_inside_torch, args), **options),
    torch.Tensor.tolist: lambda tensor: tensor.cpu().tolist(),
    torch.Tensor.type: _type,
    torch.tensor: _tensor,
    F.rms_norm: lambda hidden, shape, weight, eps: _FusedNorm.apply(hidden.contiguous(), weight),
    F.scaled_dot_product_attention: _efficient_attention,
}


class _FakeCuda(TorchFunctionMode):
    """A torch mode in which tensors on the `meta` device are made, and describe themselves, as CUDA tensors."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if "device" in kwargs:
            kwargs["device"] = _inside_torch(kwargs["device"])
        if func is torch.autograd.backward:
            with self:  # torch leaves a mode during a call, but this call runs more of the trainer
                return redispatch_function(func, types, args, kwargs)
        return _AS_ON_CUDA.get(func, func)(*args, **kwargs)


class _Generator(torch.Generator):
    """A random generator on the host, whichever device is asked for."""

    def __new__(cls, device: Any = None) -> Any:
        return torch._C.Generator()


def _replace(owner: Any, **replacements: Any) -> None:
    for name, replacement in replacements.items():
        getattr(owner, name)  # a name that a library has dropped must not pass unnoticed
        setattr(owner, name, replacement)


def _collective(name: str) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        tensors = list(tensors_in(args))
        with torch._C.DisableTorchFunction():
            if not all(one.is_meta and one.is_contiguous() and one.dtype == tensors[0].dtype for one in tensors):
                raise Mismatch(f"NCCL's {name}", "needs contiguous CUDA tensors of one dtype", tensors)
        return SimpleNamespace(wait=lambda: None)

    return call


def _replace_other_ranks() -> None:
    names = ("all_reduce", "broadcast", "barrier", "all_to_all_single", "all_gather", "reduce_scatter")
    _replace(dist, **{name: _collective(name) for name in (*names, "all_gather_into_tensor", "reduce_scatter_tensor")})
    _replace(
        dist,
        batch_isend_irecv=lambda transfers: [_collective("send")(one.tensor) for one in transfers],
        all_gather_object=lambda into, mine, group=None: into.__setitem__(slice(None), [mine] * len(into)),
        _coalescing_manager=lambda *args, **kwargs: contextlib.nullcontext(),
    )


def _replace_cuda(meter: Meter) -> None:
    from megatron.core.tensor_parallel import random

    event = SimpleNamespace(synchronize=meter.count_sync)
    stream = SimpleNamespace(synchronize=meter.count_sync, wait_stream=lambda other: None, record_event=lambda: event)
    _replace(
        torch.cuda,
        current_device=lambda: 0,
        is_current_stream_capturing=lambda: False,
        synchronize=lambda *args: meter.count_sync(),
        Stream=lambda *args, **kwargs: stream,
        current_stream=lambda *args: stream,
        stream=lambda stream: contextlib.nullcontext(),
        manual_seed=lambda seed: None,
        get_rng_state=lambda *args: torch.get_rng_state(),
    )
    _replace(
        random, _get_cuda_rng_state=lambda *args, **kwargs: torch.get_rng_state(), _set_cuda_rng_state=lambda *a, **k: 0
    )
    resize = torch.UntypedStorage.resize_

    def resize_counted(storage: torch.UntypedStorage, size: int) -> torch.UntypedStorage:
        resize(storage, size)
        if storage.device == META:
            meter.count_storage(storage)
        return storage

    _replace(torch.UntypedStorage, resize_=resize_counted)
    _replace(torch, Generator=_Generator)


def _route_evenly() -> None:
    """The dispatcher copies its token counts to the host, where they set the sizes of what follows."""
    from megatron.core.transformer.moe.token_dispatcher import MoEAlltoAllTokenDispatcher

    preprocess = MoEAlltoAllTokenDispatcher.preprocess

    def count_tokens(self: Any, routing_map: torch.Tensor) -> torch.Tensor:
        preprocess(self, routing_map)
        _routed.rows, senders = self.num_out_tokens, self.tp_size * self.ep_size
        sent = (_routed.rows + np.arange(self.num_experts)[::-1]) // self.num_experts
        mine = sent[self.local_expert_indices]
        self.num_global_tokens_per_local_expert = torch.from_numpy(np.tile(mine, (senders, 1)))
        if senders > 1:
            self.input_splits = sent.reshape(self.ep_size, -1).sum(axis=1)
            self.output_splits = np.full(self.ep_size, mine.sum())
            self.output_splits_tp = np.full(self.tp_size, mine.sum() * self.ep_size)
        return torch.from_numpy(mine * senders)

    _replace(MoEAlltoAllTokenDispatcher, preprocess=count_tokens)


def _replace_other_stages() -> None:
    """Stages tell each other the shapes of what they send. Here the receiver works them out."""
    from megatron.core.pipeline_parallel.p2p_communication import P2PCommunicator

    from openrlhf_dcrl.backends.megatron.model import HiddenStateGPT

    awaiting_gradient: deque[torch.Size] = deque()
    exchange, forward = P2PCommunicator._communicate_shapes, HiddenStateGPT.forward

    def shapes(self: Any, output: torch.Tensor | None, gradient: Any, gets_input: bool, gets_gradient: bool) -> Any:
        exchange(self, output, gradient, gets_input, gets_gradient)
        if output is not None and torch.is_grad_enabled():
            awaiting_gradient.append(output.shape)
        return [0], awaiting_gradient.popleft() if gets_gradient else [0]

    def forward_with_input(self: Any, tokens: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        config, received = self.config, self.decoder.input_tensor
        if received is not None:
            rows = tokens.numel() // (config.tensor_model_parallel_size if config.sequence_parallel else 1)
            received.data = received.new_empty(rows, 1, config.hidden_size)
        return forward(self, tokens, *args, **kwargs)

    _replace(P2PCommunicator, _communicate_shapes=shapes)
    _replace(HiddenStateGPT, forward=forward_with_input)


class _StoredWeights:
    """Stands in for a model's weight files: fake tensors of the right shapes, by name."""

    def __init__(self, folder: Any, shape: Any, framework: str) -> None:
        self._shapes = hf_shapes(shape)

    def __getitem__(self, name: str) -> torch.Tensor:
        # Already on the GPU, because joining slices on the host would take real time and memory.
        return torch.empty((), dtype=torch.bfloat16, device=GPU).expand(self._shapes[name])


class Sender:
    """Stands in for the weight sender: it allocates what vLLM's packed transfer does, and sends nothing."""

    def __init__(self, rank: Any) -> None:
        self._rank = rank

    def send(self, version: str) -> None:
        rank, waiting = self._rank, []
        bucket, held = rank.settings.vllm.sync_bucket_mb * 2**20, 0
        by_ipc = devices.profile_of(rank.settings).weight_transfer == "ipc"
        largest = max(map(math.prod, rank._hf_shapes().values())) * rank.dtype.itemsize
        # IPC copies into one buffer. NCCL joins each bucket anew, while the last one is still alive.
        buffers = deque([torch.empty(int(max(bucket, largest)) * by_ipc, dtype=torch.uint8, device=GPU)], maxlen=1)
        for name, tensor in rank._hf_tensors():
            if not tensor.is_cuda or tensor.dtype != rank.dtype:
                raise Mismatch("The weight sync", f"cannot send {name}", [tensor])
            if not by_ipc and dist.get_rank() == 0:
                waiting.append(tensor)
                if (held := held + tensor.nbytes) > bucket:
                    buffers.append(torch.empty(held, dtype=torch.uint8, device=GPU))
                    waiting, held = [], 0
        buffers.append(torch.empty(held, dtype=torch.uint8, device=GPU))


@functools.cache
def _install() -> Meter:
    # These libraries' kernels need a real GPU.
    sys.modules.update(dict.fromkeys(("transformer_engine", "apex", "amp_C", "flash_attn")))  # type: ignore[arg-type]
    _replace(devices, installed_version=lambda name: None)
    # Before Megatron is imported, as it keeps its own references to some.
    _replace_other_ranks()
    meter = Meter(_kernel)
    _replace(importlib.import_module("openrlhf_dcrl.backends.megatron.rank"), open_weights=_StoredWeights)
    # One value stands for all that a rank keeps on the host, which may be larger than this machine's memory.
    _replace(host_memory, _zeros=lambda shape, dtype: torch.zeros((), dtype=dtype).expand(shape))
    _replace(host_memory, _pin=lambda *_: None)
    _replace_cuda(meter)
    _route_evenly()
    _replace_other_stages()
    return meter


@contextlib.contextmanager
def fake_gpu(rank: int, ranks: int) -> Iterator[Meter]:
    """Makes this process one rank of many, with a GPU. It alters torch and Megatron for good."""
    from torch.testing._internal.distributed.fake_pg import FakeStore

    meter = _install()
    meter.start_over()
    dist.init_process_group("fake", store=FakeStore(), rank=rank, world_size=ranks)
    try:
        with _FakeCuda(), meter:
            yield meter
    finally:
        dist.destroy_process_group()
