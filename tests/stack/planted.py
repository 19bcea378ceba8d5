"""Faults to plant in running processes. Each changes one seam of the real trainer or of a real engine."""

import time
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import pytest
import torch.distributed as dist

from openrlhf_dcrl.errors import RunError
from tests.stack.conftest import inside, ranks_of


def _first(rank, part):
    return next(name for name in rank._hf_shapes() if part in name)


def tensor_not_sent(rank):
    shapes, tensors, lost = rank._hf_shapes, rank._hf_tensors, _first(rank, "k_proj.weight")
    rank._hf_shapes = lambda: {name: shape for name, shape in shapes().items() if name != lost}
    rank._hf_tensors = lambda: ((name, one) for name, one in tensors() if name != lost)


def two_swapped(rank):
    tensors, gate = rank._hf_tensors, _first(rank, "gate_proj")
    up = gate.replace("gate_proj", "up_proj")

    def swapped():
        whole = dict(tensors())
        return iter((whole | {gate: whole[up], up: whole[gate]}).items())

    rank._hf_tensors = swapped


def buffer_not_sent(rank):
    assert rank.untrained.buffers
    rank.untrained = replace(rank.untrained, buffers={})


def weights_a_step_old(rank):
    send, tensors, last = rank.send, rank._hf_tensors, {}

    def send_the_last(pool, weights, version):
        now = [(name, one.clone()) for name, one in tensors()]
        old, last[pool] = last.get(pool, now), now
        rank._hf_tensors = (lambda: iter(old)) if weights == "policy" else tensors
        send(pool, weights, version)
        rank._hf_tensors = tensors

    rank.send = send_the_last


def anchor_in_the_explorers_pool(rank):
    send = rank.send
    rank.send = lambda pool, weights, version: send(pool, "policy", version)


def _reloading_first_values(model, part):
    load, first = model.load_weights, {}
    model.load_weights = lambda tensors: load(
        (name, first.setdefault(name, one.clone()) if part in name else one) for name, one in tensors
    )


def stale_experts(model):
    _reloading_first_values(model, ".experts.")


def stale_attention(model):
    _reloading_first_values(model, "layers.1.self_attn.v_proj.weight")


def wrong_rope_base(model):
    (rotary,) = {module for module in model.modules() if hasattr(module, "cos_sin_cache")}
    rotary.base *= 2
    model.healthy_table = [rotary, rotary.cos_sin_cache.clone()]
    rotary.cos_sin_cache.copy_(rotary._compute_cos_sin_cache())


def other_version(rank):
    describe = rank.describe
    rank.describe = lambda: (facts := describe()) | {"versions": facts["versions"] | {"torch": "1.0"}}


def wrong_all_reduce(rank):
    describe = rank.describe

    def with_one_added():
        with mock.patch.object(dist, "all_reduce", lambda total: total.add_(1)):
            return describe()

    rank.describe = with_one_added


def gradient_too_large(rank):
    scale = rank._scale_gradients
    rank._scale_gradients = lambda factor: scale(1.1 * factor)


def gradient_not_finite(rank):
    rank._gradient_norm = lambda: float("nan")


def scores_at_another_temperature(rank):
    score = rank.score
    rank.score = lambda batch, weights, readout: score(batch, weights, replace(readout, temperature=0.5))


def slow_wire(rank):
    group = rank._senders["explorer"]._transfer.model_update_group
    broadcast = group.broadcast

    def at_most_100_mb_a_second(tensor, *arguments, **options):
        time.sleep(tensor.nbytes / 1e8)
        broadcast(tensor, *arguments, **options)

    group.broadcast = at_most_100_mb_a_second


def shadow_saved_as_the_model(rank):
    save = rank.save_weights
    rank.save_weights = lambda folder, weights: save(folder, "shadow")


def moments_not_loaded(rank):
    rank.load_checkpoint = lambda folder, adam_steps: (
        type(rank).load_checkpoint(rank, folder, adam_steps),
        rank.checkpointer._prepare_load(adam_steps),
    )


def weights_not_loaded(rank):
    rank.load_checkpoint = lambda folder, adam_steps: None


def prefix_cache_kept(engine):
    engine.llm.reset_prefix_cache = lambda: True


def does_not_wake(engine):
    def wake_up(tags):
        raise MemoryError("no room to wake")

    engine.llm.wake_up = wake_up


def _heal_rank(rank):
    """Takes away whatever hides a method."""
    for one in (rank, *(sender._transfer.model_update_group for sender in rank._senders.values())):
        for name in [name for name in vars(one) if callable(getattr(type(one), name, None))]:
            delattr(one, name)


def _heal_engine(engine):
    for name in ("reset_prefix_cache", "wake_up"):
        vars(engine.llm).pop(name, None)
    engine.llm.apply_model(_heal_model)


def _heal_model(model):
    vars(model).pop("load_weights", None)
    if healthy := vars(model).pop("healthy_table", None):
        healthy[0].base /= 2
        healthy[0].cos_sin_cache.copy_(healthy[1])


IN_MODELS = (stale_experts, stale_attention, wrong_rope_base)
IN_ENGINES = (prefix_cache_kept, does_not_wake)


@contextmanager
def planted(processes, *faults):
    """The faults are planted each time the trainer has loaded a model. Those not listed above are the trainer's."""
    trainer, load = processes.trainer, processes.trainer.load
    engines = [engine for pool in processes.pools for engine in pool.engines]

    def heal():
        inside(ranks_of(trainer), _heal_rank)
        inside(engines, _heal_engine)

    def load_and_plant(*arguments):
        load(*arguments)
        heal()
        for fault in faults:
            if fault in IN_MODELS:
                inside(engines, lambda engine, fault=fault: engine.llm.apply_model(fault))
            else:
                inside(engines if fault in IN_ENGINES else ranks_of(trainer), fault)

    trainer.load = load_and_plant
    try:
        yield
    finally:
        del trainer.load
        heal()


def check_that_it_ends_the_run(train, processes, fault, updates, evidence):
    with planted(processes, fault), pytest.raises(RunError, match=evidence):
        train("run")
    assert processes.trainer.adam_steps == updates, f"after {processes.trainer.adam_steps} updates"
