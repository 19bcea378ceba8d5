"""vLLM's bucketed NCCL weight transfer with gloo as the wire, for CPUs. Everything else is inherited."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from openrlhf.trainer.ray.vllm_worker_wrap import repack_tied_head
from openrlhf.utils.distributed_util import GlooCommunicator
from vllm.distributed.weight_transfer.factory import WeightTransferEngineFactory
from vllm.distributed.weight_transfer.nccl_engine import NCCLTrainerWeightTransferEngine, NCCLWeightTransferEngine
from vllm.distributed.weight_transfer.packed_tensor import pack_tensors, unpack_tensor
from vllm.model_executor.model_loader.mtp_validation import disable_mtp_completeness_check

from openrlhf_dcrl.cluster.environment import meeting_point

# Only a backstop: the sender applies the run's own deadlines.
GROUP_SECONDS = 24 * 3600


def _join(init_info: Any, rank: int) -> GlooCommunicator:
    store = meeting_point(init_info.master_address, init_info.master_port, rank, init_info.world_size, GROUP_SECONDS)
    return GlooCommunicator(store, rank, init_info.world_size)


def _buckets(sizes: list[int], bucket_bytes: int) -> Iterator[slice]:
    """Where `pack_tensors` cuts the stream: after the tensor that overfills a bucket."""
    start = held = 0
    for stop, size in enumerate(sizes, 1):
        held += size
        if held > bucket_bytes or stop == len(sizes):
            yield slice(start, stop)
            start, held = stop, 0


class GlooReceiver(NCCLWeightTransferEngine):
    def init_transfer_engine(self, init_info: Any) -> None:
        self.packed_buffer_size_bytes = init_info.packed_buffer_size_bytes
        rank = init_info.rank_offset + self.parallel_config.rank
        self.model_update_group = _join(init_info, rank)

    def receive_weights(self, update_info: Any) -> None:
        dtypes = [getattr(torch, name) for name in update_info.dtype_names]
        sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in zip(update_info.shapes, dtypes, strict=True)]
        for part in _buckets(sizes, self.packed_buffer_size_bytes):
            bucket = torch.empty(sum(sizes[part]), dtype=torch.uint8)
            self.model_update_group.broadcast(bucket, src=0)
            tensors = unpack_tensor(
                bucket, update_info.names[part], update_info.shapes[part], dtypes[part], sizes[part]
            )
            with disable_mtp_completeness_check():
                self.model.load_weights(tensors)

    def finish_weight_update(self) -> None:
        super().finish_weight_update()
        repack_tied_head(self.model, self.model_config)


class GlooSender(NCCLTrainerWeightTransferEngine):
    @classmethod
    def trainer_init(cls, init_info: Any, *, client: Any, source: Any = None) -> "GlooSender":
        sender = cls(client=client, source=source, packed_buffer_size_bytes=init_info.packed_buffer_size_bytes)
        keys = ("master_address", "master_port", "world_size", "packed", "packed_buffer_size_bytes")
        with ThreadPoolExecutor(max_workers=1) as executor:
            worker_info = {key: getattr(init_info, key) for key in keys} | {"rank_offset": 1}
            joined = executor.submit(client.init_weight_transfer_engine, worker_info)
            sender.model_update_group = _join(init_info, 0)
            joined.result()
        return sender

    def _broadcast(self, source: Any, meta: Any) -> None:
        tensors = self._checked_iter(source, meta)
        while bucket := pack_tensors(tensors, lambda item: item[1], self.packed_buffer_size_bytes):
            self.model_update_group.broadcast(bucket.packed_tensor, src=0)


class Registration:
    """Named as vLLM's worker extension, so that each worker process imports this module."""


WeightTransferEngineFactory.register_engine("gloo", GlooReceiver)
