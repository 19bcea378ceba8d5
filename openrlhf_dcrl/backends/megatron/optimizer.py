"""megatron-core's DDP and optimizer, and a view of which part of each weight this rank optimises."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from megatron.core.distributed import DistributedDataParallel, DistributedDataParallelConfig, finalize_model_grads
from megatron.core.optimizer import OptimizerConfig, get_megatron_optimizer, get_standard_config_overrides
from megatron.core.optimizer.distrib_optimizer import DistributedOptimizer
from megatron.core.tensor_parallel import param_is_not_tensor_parallel_duplicate
from megatron.core.transformer.module import param_is_not_shared

from openrlhf_dcrl.backends.host_adam import HostAdam
from openrlhf_dcrl.config.resolved import Resolved


@dataclass(frozen=True)
class Ownership:
    """The range of one flattened weight that this rank optimises, and where its optimizer state is."""

    owned: range
    master: torch.Tensor | None  # fp32, over the owned range
    adam: torch.optim.Optimizer | HostAdam | None
    co_owners: dist.ProcessGroup | None  # the ranks that optimise the rest of the weight

    def moment(self, name: str) -> torch.Tensor | None:
        """Flat, over the owned range. None until Adam has made it."""
        # Indexing would add an entry: torch's `state` is a defaultdict.
        moment = self.adam.state.get(self.master, {}).get(name) if self.adam and self.master is not None else None
        return None if moment is None else moment.view(-1)


def weight_decay_of(parameter: torch.Tensor, settings: Resolved) -> float:
    """As in Megatron's standard groups: none for biases and norms."""
    return settings.actor.adam.weight_decay if parameter.dim() > 1 else 0.0


class RankOptimizer(ABC):
    """A rank's gradient buffers, which are Megatron's DDP's, and the Adam that steps on them."""

    _ownership: dict[torch.Tensor, Ownership]

    def __init__(self, model: torch.nn.Module, settings: Resolved) -> None:
        self._distributed = settings.megatron.distributed_optimizer
        config: Any = model.config
        ddp_config = DistributedDataParallelConfig(
            grad_reduce_in_fp32=True, use_distributed_optimizer=self._distributed
        )
        self.ddp = DistributedDataParallel(config, ddp_config, model)
        self._buffers = [*self.ddp.buffers, *self.ddp.expert_parallel_buffers]
        config.finalize_model_grads_func = finalize_model_grads

    def ownership(self, parameter: torch.Tensor) -> Ownership:
        return self._ownership[parameter]

    def gradient(self, parameter: Any) -> torch.Tensor:
        """Flat, over the owned range."""
        owned = self._ownership[parameter].owned
        return parameter.main_grad.view(-1)[owned.start : owned.stop]

    def idle_state(self) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
        """What only training needs on the GPU: the masters with Adam's moments, and the gradient buffers."""
        return self._state_on_device(), [buffer.grad_data for buffer in self._buffers]

    def clear_gradients(self) -> None:
        self.ddp.zero_grad_buffer()

    @abstractmethod
    def _state_on_device(self) -> list[torch.Tensor]: ...

    @abstractmethod
    def gradient_norm(self) -> float:
        """Of the finished gradient, over all ranks. It must be taken before `step`."""

    @abstractmethod
    def step(self, learning_rate: float, clip: float, steps_taken: int) -> None:
        """One step of Adam on `clip` times the gradient."""

    @abstractmethod
    def prime(self, steps: int) -> None:
        """Give Adam the state that `steps` updates would have created, for a checkpoint to fill."""


class ShardedOptimizer(RankOptimizer):
    """Megatron's own optimizer, with its state on the GPU."""

    def __init__(self, model: torch.nn.Module, settings: Resolved, dtype: torch.dtype) -> None:
        super().__init__(model, settings)
        adam = settings.actor.adam
        options = OptimizerConfig(
            lr=adam.lr,
            adam_beta1=adam.betas[0],
            adam_beta2=adam.betas[1],
            adam_eps=adam.eps,
            weight_decay=adam.weight_decay,
            bf16=dtype == torch.bfloat16,
            params_dtype=dtype,
            use_distributed_optimizer=self._distributed,
        )
        overrides = get_standard_config_overrides(options)
        self._optimizer = get_megatron_optimizer(options, [self.ddp], overrides, use_gloo_process_groups=False)
        for group in self._optimizer.param_groups:
            # Megatron's own scheduler would apply this factor; the driver sets the rate instead.
            group["weight_decay"] = adam.weight_decay * group["wd_mult"]
            if "fused" in group:
                # torch's default on CUDA makes one more fp32 copy of all that this rank optimises.
                group["fused"] = True
        self._ownership = dict(self._find_ownership())
        self.clear_gradients()

    def _find_ownership(self) -> Any:
        for part in self._optimizer.chained_optimizers:
            if not self._distributed:
                optimised = {id(master) for master in part.get_parameters()}
                for parameter in self.ddp.parameters():
                    master = getattr(parameter, "main_param", parameter)
                    if id(master) in optimised:
                        yield parameter, Ownership(range(parameter.numel()), master, part.optimizer, None)
                continue
            group = part.data_parallel_group if part.data_parallel_group.size() > 1 else None
            for parameter in (parameter for buffer in part.buffers for parameter in buffer.params):
                if parameter not in part.model_param_gbuf_map:
                    yield parameter, Ownership(range(0), None, None, group)
                    continue
                owned = part._get_model_param_range_map(parameter)["param"]
                group_index, order = part.model_param_group_index_map[parameter]
                master = part.optimizer.param_groups[group_index]["params"][order]
                yield parameter, Ownership(range(owned.start, owned.end), master, part.optimizer, group)

    def _state_on_device(self) -> list[torch.Tensor]:
        state = []
        for parameter, ownership in self._ownership.items():
            # In fp32 the weights are their own masters.
            master = ownership.master if parameter.dtype != torch.float32 else None
            state += [master, ownership.moment("exp_avg"), ownership.moment("exp_avg_sq")]
        return [tensor for tensor in state if tensor is not None]

    @torch.no_grad()
    def gradient_norm(self) -> float:
        # Megatron's own method reads each weight's norm back from the device, one by one.
        self._optimizer.prepare_grads()
        squares = []
        for part in self._optimizer.chained_optimizers:
            norm = torch.nn.utils.get_total_norm(part.get_grads_for_grad_norm())
            squares.append(norm.to(torch.cuda.current_device()).square())
            dist.all_reduce(squares[-1], group=part.get_grad_stats_parallel_group())
        return math.sqrt(torch.stack(squares).sum())

    @torch.no_grad()
    def step(self, learning_rate: float, clip: float, steps_taken: int) -> None:
        groups = self._optimizer.param_groups
        gradients = [master.grad for group in groups for master in group["params"] if master.grad is not None]
        if gradients and clip < 1:
            torch._foreach_mul_(gradients, clip)
        for group in groups:
            group["lr"] = learning_rate
        self._optimizer.step_with_ready_grads()

    def clear_gradients(self) -> None:
        super().clear_gradients()
        self._optimizer.zero_grad()

    def prime(self, steps: int) -> None:
        for ownership in self._ownership.values():
            adam, master = ownership.adam, ownership.master
            if not isinstance(adam, torch.optim.Optimizer) or master is None:
                continue
            adam.state[master] = {"exp_avg": torch.zeros_like(master), "exp_avg_sq": torch.zeros_like(master)}
            if isinstance(adam, torch.optim.AdamW):
                # One tensor each: torch increments them in place.
                adam.state[master]["step"] = master.new_full((), steps)
            else:  # Transformer Engine's and Apex's count by group
                for group in adam.param_groups:
                    group["step"] = steps


class OffloadedOptimizer(RankOptimizer):
    """`HostAdam` in place of Megatron's optimizer, which makes its masters on the GPU. It owns the same ranges."""

    def __init__(self, model: torch.nn.Module, settings: Resolved, device: torch.device) -> None:
        super().__init__(model, settings)
        self._device = device
        places: dict[torch.Tensor, tuple[range, dist.ProcessGroup | None]] = {}
        for buffer in self._buffers:
            group, ranges = buffer.data_parallel_group, self._owned_ranges(buffer)
            co_owners = group if self._distributed and group.size() > 1 else None
            places |= {parameter: (ranges.get(parameter, range(0)), co_owners) for parameter in buffer.params}
        weights = [parameter.data.view(-1)[owned.start : owned.stop] for parameter, (owned, _) in places.items()]
        self._adam = HostAdam(weights, [weight_decay_of(parameter, settings) for parameter in places], settings, device)
        self._ownership = {
            parameter: Ownership(owned, master, self._adam, co_owners)
            for (parameter, (owned, co_owners)), master in zip(places.items(), self._adam.masters, strict=True)
        }
        self.clear_gradients()

    def _owned_ranges(self, buffer: Any) -> dict[torch.Tensor, range]:
        if not self._distributed:
            return {parameter: range(parameter.numel()) for parameter in buffer.params}
        (buckets,) = DistributedOptimizer._build_gbuf_range_map(buffer).values()
        return {
            parameter: range(place["param"].start, place["param"].end)
            for bucket in buckets
            for parameter, place in bucket["param_map"].items()
        }

    def _state_on_device(self) -> list[torch.Tensor]:
        return []

    @torch.no_grad()
    def gradient_norm(self) -> float:
        square = torch.zeros((), device=self._device)
        for buffer in self._buffers:
            # A tied head, and a weight that tensor parallelism does not split, count on one rank only.
            gradients = [
                self.gradient(one)
                for one in buffer.params
                if self._ownership[one].owned
                and param_is_not_shared(one)
                and param_is_not_tensor_parallel_duplicate(one)
            ]
            replicas = 1 if self._distributed else buffer.data_parallel_group.size()
            square += torch.nn.utils.get_total_norm(gradients).to(self._device).square() / replicas
        dist.all_reduce(square)
        return math.sqrt(square)

    def step(self, learning_rate: float, clip: float, steps_taken: int) -> None:
        self._adam.step([self.gradient(parameter) for parameter in self._ownership], learning_rate, clip, steps_taken)
        if self._distributed:
            self.ddp.start_param_sync()

    def prime(self, steps: int) -> None:
        self._adam.zero_moments()
