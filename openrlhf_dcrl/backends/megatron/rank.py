"""A trainer rank on megatron-core."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from megatron.core import parallel_state, tensor_parallel
from megatron.core.distributed import finalize_model_grads
from megatron.core.pipeline_parallel import get_forward_backward_func

from openrlhf_dcrl.backends.logprobs import VocabShard, read_hidden
from openrlhf_dcrl.backends.megatron.attention import boundaries
from openrlhf_dcrl.backends.megatron.attention_check import attention_errors
from openrlhf_dcrl.backends.megatron.balance import ExpertLoad
from openrlhf_dcrl.backends.megatron.checkpoint import MegatronCheckpointer
from openrlhf_dcrl.backends.megatron.conversion import Converter
from openrlhf_dcrl.backends.megatron.lora import attach_adapter
from openrlhf_dcrl.backends.megatron.model import build_model
from openrlhf_dcrl.backends.megatron.name_table import hf_shapes
from openrlhf_dcrl.backends.megatron.optimizer import (
    OffloadedOptimizer,
    RankOptimizer,
    ShardedOptimizer,
    weight_decay_of,
)
from openrlhf_dcrl.backends.megatron.packing import Packed, pack
from openrlhf_dcrl.backends.megatron.prefix_tree import PrefixTree, prefix_tree
from openrlhf_dcrl.backends.megatron.stored_weights import open_weights
from openrlhf_dcrl.backends.micro_batch import MicroBatch, to_device
from openrlhf_dcrl.backends.rank import Consumer, Passes, TrainerRank
from openrlhf_dcrl.backends.unlearn import Shard
from openrlhf_dcrl.config.model_files import read_config
from openrlhf_dcrl.config.model_shape import read_shape
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.devices import profile_of
from openrlhf_dcrl.messages import Readout, Weights

# What Megatron's schedule takes from a forward step: the stage's output, and the last stage's function for its loss.
Forward = tuple[torch.Tensor, Callable[..., Any]]


def _destroy_subgroups() -> None:
    """Megatron only drops its references to its groups. Their threads and buffers stay until torch destroys them."""
    parallel_state.destroy_model_parallel()
    for group in list(dist.distributed_c10d._world.pg_map):
        if group is not dist.group.WORLD:
            dist.destroy_process_group(group)


def start_model_parallel(settings: Resolved) -> None:
    if settings.device == "cpu":
        from openrlhf_dcrl.backends.megatron import cpu_shim

        cpu_shim.install()
    megatron = settings.megatron
    _destroy_subgroups()
    parallel_state.initialize_model_parallel(
        tensor_model_parallel_size=megatron.tensor_parallel_size,
        pipeline_model_parallel_size=megatron.pipeline_parallel_size,
        context_parallel_size=megatron.context_parallel_size,
        expert_model_parallel_size=megatron.expert_parallel_size,
        distributed_timeout_minutes=max(round(settings.run.timeout / 60), 1),
        create_gloo_process_groups=False,
    )
    tensor_parallel.model_parallel_cuda_manual_seed(settings.train.seed)


class MegatronRank(TrainerRank):
    """A trainer rank that holds one tensor, pipeline, context and expert shard of megatron-core's GPT."""

    def _build(self, model_dir: Path) -> None:
        start_model_parallel(self.settings)
        self.shape = read_shape(read_config(model_dir))
        self.model = build_model(self.shape, self.settings, self.dtype)
        self.converter = Converter(self.model, self.shape)
        self.converter.load(open_weights(model_dir, self.shape, "pt"))
        if self.adapter:
            seed = self.settings.train.seed
            self.converter = attach_adapter(self.model, self.shape, self.converter, self.adapter, seed)
        self.padding_weights = sum(held.padding_rows for held in self.converter.held) * self.shape.hidden
        self.optimizer: RankOptimizer = (
            OffloadedOptimizer(self.model, self.settings, self.device)
            if self.settings.ds.adam_offload
            else ShardedOptimizer(self.model, self.settings, self.dtype)
        )
        self.checkpointer = MegatronCheckpointer(self.optimizer, self.converter, self.copies)
        self._attention = profile_of(self.settings).attention
        self.tensor_group = parallel_state.get_tensor_model_parallel_group()
        self.context_group = parallel_state.get_context_parallel_group()
        self._sequence_ranks = self.tensor_group.size() if self.settings.megatron.sequence_parallel else 1
        self.data_rank = parallel_state.get_data_parallel_rank()
        self.data_size = parallel_state.get_data_parallel_world_size()
        self.reports = self.model.post_process and self.tensor_group.rank() == self.context_group.rank() == 0

    @property
    def _shares_prefixes(self) -> bool:
        # Transformer Engine's attention, which context parallelism needs, cannot follow a tree's paths.
        return self.settings.train.savings and self._attention != "transformer_engine"

    def _prefers_alike_together(self) -> bool:
        if self.settings.actor.aux_loss_coef:
            # That loss depends on which samples share a micro-batch, so they are dealt as on the other backend.
            return False
        # Pipeline stages and experts wait for each other's micro-batches, so there even lengths matter more.
        megatron = self.settings.megatron
        return self._shares_prefixes and megatron.pipeline_parallel_size == megatron.expert_parallel_size == 1

    def _indices(self, array: np.ndarray) -> torch.Tensor:
        return to_device(array.astype(np.int64), self.device)

    def attention_errors(self) -> dict[str, float]:
        return attention_errors(self.model, self._attention, self._indices)

    def _read(
        self, batch: MicroBatch, packed: Packed, tree: PrefixTree | None, hidden: torch.Tensor, readout: Readout
    ) -> torch.Tensor:
        """From the last layer's (tokens, 1, hidden) to (samples, longest response, ...)."""
        # In the backward pass, either call sums the vocabulary shards' parts of the gradient.
        if self.settings.megatron.sequence_parallel:
            hidden = tensor_parallel.gather_from_sequence_parallel_region(hidden, tensor_parallel_output_grad=True)
        else:
            hidden = tensor_parallel.copy_to_tensor_model_parallel_region(hidden)
        head = self.model.shared_embedding_or_output_weight() if self.shape.tied else self.model.output_layer.weight
        first = self.tensor_group.rank() * len(head)
        shard = VocabShard(first, min(max(self.shape.vocab - first, 0), len(head)), self.tensor_group)
        hidden = hidden.squeeze(1).index_select(0, self._indices(packed.predictors))
        targets, entropy_in_loss = self._indices(packed.targets), bool(self.settings.actor.entropy_coef)
        values = read_hidden(hidden, head, targets, shard, readout, entropy_in_loss)
        if tree:
            values = values.index_select(0, self._indices(tree.predictions))
        matrix = values.new_zeros(batch.mask.numel(), *values.shape[1:]).index_copy(
            0, self._indices(packed.slots), values
        )
        if self.context_group.size() > 1:
            matrix = tensor_parallel.reduce_from_tensor_model_parallel_region(matrix, group=self.context_group)
        return matrix.view(*batch.mask.shape, *values.shape[1:])

    def _pack(self, batch: MicroBatch) -> tuple[Packed, PrefixTree | None]:
        # transformers' load-balancing loss counts the routing of a sample's last token too.
        feed_last = batch.balance_weight is not None
        arguments = batch.sequences, batch.width, self._sequence_ranks
        if self._shares_prefixes and (tree := prefix_tree(*arguments, feed_last=feed_last)):
            return tree.packed, tree
        return pack(*arguments, self.context_group.rank(), self.context_group.size(), feed_last=feed_last), None

    def _expert_load(self, batch: MicroBatch, packed: Packed) -> ExpertLoad:
        # Experts under tensor parallelism need sequence parallelism, so each rank routes its own part of the row.
        own = np.split(packed.repeats, self.tensor_group.size())[self.tensor_group.rank()]
        return ExpertLoad(batch, self._indices(own), self.shape)

    def _run(self, batches: list[MicroBatch], readout: Readout, consume: Consumer, passes: Passes) -> None:
        loads: dict[MicroBatch, ExpertLoad] = {}

        def forward(remaining: Iterator[MicroBatch], model: Any, only_count: bool = False) -> Forward:
            batch = next(remaining)
            packed, tree = self._pack(batch)
            if batch.balance_weight is not None and batch not in loads:
                loads[batch] = self._expert_load(batch, packed)
            load = loads.get(batch)

            def finish(hidden: torch.Tensor, non_loss_data: bool = False) -> tuple[torch.Tensor, None] | None:
                if only_count:
                    return None
                if load and not load.closed:
                    load.close()
                balance = load.weighted_loss() if load else 0.0
                share = consume(batch, self._read(batch, packed, tree, hidden, readout), balance)
                # Megatron averages over micro-batches and data-parallel ranks, where the shares must add up.
                return None if share is None else (share * (len(batches) * self.data_size), None)

            tokens, positions = self._indices(packed.tokens)[None], self._indices(packed.positions)[None]
            where = boundaries(self._attention, packed, tree, self._indices)
            vars(where)["expert_load"] = load
            return model(tokens, positions, None, packed_seq_params=where), finish

        if batches[0].balance_weight is not None and self.settings.megatron.pipeline_parallel_size > 1:
            # Stages cannot exchange counts in the middle of the pipeline's schedule, so a pass of its own takes them.
            self._run_schedule(partial(forward, only_count=True), batches, "forward")
            for batch in batches:
                loads[batch].close()
        self._run_schedule(forward, batches, passes)

    def _run_schedule(self, forward: Callable[..., Forward], batches: list[MicroBatch], passes: Passes) -> None:
        backward = passes != "forward"
        self.model.train(backward)
        self.model.config.finalize_model_grads_func = finalize_model_grads if passes == "last_backward" else None
        get_forward_backward_func()(
            forward_step_func=forward,
            data_iterator=iter(batches),
            model=[self.optimizer.ddp],
            num_microbatches=len(batches),
            # Stages tell each other their shapes, so these two are never used.
            seq_length=self._sequence_ranks * self.context_group.size(),
            micro_batch_size=1,
            forward_only=not backward,
            collect_non_loss_data=not backward,
        )

    def _weights(self) -> list[torch.Tensor]:
        return [held.parameter.data.view(-1) for held in self.converter.held]

    def _holding(self, weights: Weights) -> AbstractContextManager[None]:
        if weights == "policy" or self.settings.keeps_on_host(weights):
            return super()._holding(weights)
        return self.copies.in_parameters(weights, [held.parameter for held in self.converter.held])

    def _shards(self) -> Iterator[Shard]:
        for held in self.converter.held:
            parameter: Any = held.parameter
            ownership = self.optimizer.ownership(parameter)
            yield Shard(
                name=held.replica_name,
                weight=parameter.data.view(-1),
                owned=ownership.owned,
                gradient=self.optimizer.gradient(parameter),
                exp_avg=ownership.moment("exp_avg"),
                exp_avg_sq=ownership.moment("exp_avg_sq"),
                weight_decay=weight_decay_of(parameter, self.settings),
                co_owners=ownership.co_owners,
            )

    def _gradient_norm(self) -> float:
        return self.optimizer.gradient_norm()

    def _scale_gradients(self, factor: float) -> None:
        self.optimizer.ddp.scale_gradients(torch.full((), factor, device=self.device))

    def _idle_state(self) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
        return self.optimizer.idle_state()

    def _step_optimizer(self, learning_rate: float, clip: float) -> None:
        self.optimizer.step(learning_rate, clip, self.adam_steps)

    def _clear_gradients(self) -> None:
        self.optimizer.clear_gradients()

    def _rotary_frequencies(self) -> list[list[float]]:
        return [self.model.rotary_pos_emb.inv_freq.tolist()] if self.shape.rope_base else []

    def _hf_shapes(self) -> dict[str, tuple[int, ...]]:
        return self.adapter.shapes if self.adapter else hf_shapes(self.shape)

    def _hf_tensors(self) -> Iterator[tuple[str, torch.Tensor]]:
        return self.converter.export()
