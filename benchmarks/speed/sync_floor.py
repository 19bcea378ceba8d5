"""The floor of a sync: one broadcast between resident buffers, then vLLM's own load from the one that it filled."""

from typing import Any

import torch

from benchmarks.speed.sync_stack import finish, inside, submit
from benchmarks.speed.sync_wire import FlatWeights, Shapes, join_pair


def _worker(engine: Any) -> Any:
    return engine.llm.llm_engine.model_executor.driver_worker.worker


def _join_as_engine(engine: Any, port: int, shapes: Shapes) -> None:
    device = _worker(engine).device
    engine.flat_weights, engine.floor_group = FlatWeights(shapes, device), join_pair(port, 1, device)


def _join_as_rank(rank: Any, port: int) -> None:
    rank.floor_group = join_pair(port, 0, rank.device)


def _broadcast(end: Any) -> None:
    from openrlhf.utils.distributed_util import current_stream, synchronize

    end.floor_group.broadcast(end.flat_weights.flat, src=0, stream=current_stream())
    synchronize()


@torch.no_grad()
def _load(engine: Any) -> None:
    from openrlhf.trainer.ray.vllm_worker_wrap import repack_tied_head
    from openrlhf.utils.distributed_util import synchronize
    from vllm.config import set_current_vllm_config
    from vllm.model_executor.model_loader.reload import finalize_layerwise_reload, initialize_layerwise_reload

    worker = _worker(engine)
    model = worker.get_model()
    with set_current_vllm_config(worker.vllm_config):
        initialize_layerwise_reload(model)
        model.load_weights(engine.flat_weights.named.items())
        finalize_layerwise_reload(model, worker.model_config)
        if worker.device.type == "cpu":
            repack_tied_head(model, worker.model_config)
    synchronize()


class Floor:
    """Runs in the product's own rank and engine."""

    def __init__(self, rank: Any, engine: Any, shapes: Shapes, port: int) -> None:
        self._rank, self._engine = rank, engine
        finish(submit(rank, _join_as_rank, port), submit(engine, _join_as_engine, port, shapes))

    def broadcast(self) -> None:
        finish(submit(self._rank, _broadcast), submit(self._engine, _broadcast))

    def load(self) -> None:
        inside(self._engine, _load)

    def send(self) -> None:
        self.broadcast()
        self.load()
