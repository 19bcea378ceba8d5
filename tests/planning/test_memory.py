from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from openrlhf_dcrl.config.layout import Layout
from openrlhf_dcrl.config.model_shape import read_shape
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.data.catalog import NAMED_DATASETS
from openrlhf_dcrl.planning.activations import activation_bytes
from openrlhf_dcrl.planning.built_in import DATASET_ROWS, MODEL_CONFIGS
from openrlhf_dcrl.planning.memory import engine_weight_bytes, host_bytes, kv_bytes_a_token, state_bytes
from openrlhf_dcrl.planning.parameters import parameter_count, stage_parameters
from tests.data.helpers import quick
from tests.planning.helpers import TINY

PUBLISHED_PARAMETERS = {
    "Qwen/Qwen2.5-Math-1.5B": 1_543_714_304,
    "meta-llama/Llama-3.2-3B-Instruct": 3_212_749_824,
    "Qwen/Qwen3-4B-Base": 4_022_468_096,
    "Qwen/Qwen3-8B-Base": 8_190_735_360,
    "Qwen/Qwen3-32B": 32_762_123_264,
    "Qwen/Qwen3-30B-A3B-Base": 30_532_122_624,
    "meta-llama/Llama-3.1-70B-Instruct": 70_553_706_496,
    "meta-llama/Llama-3.3-70B-Instruct": 70_553_706_496,
    "Qwen/Qwen3-235B-A22B": 235_093_634_560,
}
DENSE = read_shape(TINY)
MIXTURE = replace(DENSE, family="qwen3_moe", experts=4, experts_per_token=2)
# One rank of DENSE at TP 2. Its 100 vocabulary rows are padded to 128.
VOCABULARY, ATTENTION, NORMS, FEED_FORWARD = 64 * 32, (64 + 32) * 32 // 2, 2 * 32 + 2 * 8, 3 * 64 * 32 // 2
LAYER = ATTENTION + NORMS + FEED_FORWARD


def layout(tensor=1, pipeline=1, data=1, expert=1, context=1):
    return Layout(1, tensor * pipeline * data * context, tensor, pipeline, context, expert, (), False)


def settings(changes=None):
    lengths = {"data.max_len": 7168, "rollout.max_new_tokens": 3072}
    return build_settings({"backend": "megatron", "dtype": "bf16", "ref.offload": True}, lengths, changes or {})


def test_built_in_shapes_have_the_published_parameter_counts():
    assert {name: parameter_count(read_shape(one)) for name, one in MODEL_CONFIGS.items()} == PUBLISHED_PARAMETERS


def test_every_named_data_set_has_a_row_count():
    assert DATASET_ROWS.keys() == NAMED_DATASETS.keys()


@pytest.mark.parametrize(
    ("changes", "bytes_a_parameter"),
    [
        ({}, (2, 4, 6, 2)),
        ({"dtype": "fp32"}, (4, 4, 4, 4)),
        ({"megatron.distributed_optimizer": False}, (2, 4, 12, 2)),
        ({"shadow.offload": True}, (2, 4, 6, 0)),
    ],
)
def test_megatron_state_at_tp_2_and_dp_2(changes, bytes_a_parameter):
    held = 2 * VOCABULARY + 2 * LAYER + 32
    kinds = zip(("weights", "gradients", "optimizer", "shadow"), bytes_a_parameter, strict=True)
    state = state_bytes(DENSE, layout(tensor=2, data=2), settings(changes), ["shadow", "reference"])
    assert state == {0: {kind: held * size for kind, size in kinds}}


def test_both_ends_of_a_pipeline_hold_a_tied_embedding():
    stages = stage_parameters(replace(DENSE, tied=True, layers=4), layout(tensor=2, pipeline=3))
    assert [held.total for held in stages] == [VOCABULARY + LAYER, 2 * LAYER, LAYER + 32 + VOCABULARY]


def test_experts_are_split_by_tp_and_ep_and_optimised_by_their_own_replicas():
    dense, experts = 2 * VOCABULARY + 2 * (ATTENTION + NORMS + 4 * 32) + 32, 2 * 2 * FEED_FORWARD
    state = state_bytes(MIXTURE, layout(tensor=2, data=2, context=2, expert=2), settings(), [])[0]
    assert (state["weights"], state["shadow"]) == (2 * (dense + experts), 0)
    assert state["optimizer"] == 12 * (dense // 4 + experts // 2)


@pytest.mark.parametrize(("stage", "weights"), [(2, 8), (3, 2)])
def test_deepspeed_state_on_4_ranks(stage, weights):
    share = parameter_count(DENSE) // 4
    state = state_bytes(DENSE, layout(data=4), settings({"backend": "deepspeed", "ds.zero_stage": stage}), ["shadow"])[
        0
    ]
    assert state == {
        "weights": weights * share,
        "gradients": 4 * share,
        "optimizer": 12 * share,
        "shadow": weights * share,
    }


def test_host_copies():
    assert host_bytes(10, settings(), ["shadow", "average"]) == {"average": 20}
    assert host_bytes(10, settings({"shadow.offload": True}), ["shadow", "reference"]) == {
        "shadow": 10,
        "reference": 10,
    }


@quick
@given(st.sampled_from(sorted(MODEL_CONFIGS)), st.sampled_from([1, 2]), st.integers(1, 9), st.sampled_from([1, 2, 4]))
def test_the_ranks_hold_the_whole_model_and_little_more(name, tensor, pipeline, data):
    shape = read_shape(MODEL_CONFIGS[name])
    split = layout(tensor, pipeline, data, expert=data if shape.experts else 1)
    held = sum(stage.dense + stage.expert * split.expert for stage in stage_parameters(shape, split)) * tensor
    expected = parameter_count(shape) + shape.vocab * shape.hidden * (shape.tied and pipeline > 1)
    assert expected <= held < 1.001 * expected
    optimizer = sum(state["optimizer"] for state in state_bytes(shape, split, settings(), []).values())
    assert optimizer * tensor * data == pytest.approx(12 * held)


def test_engines_repeat_key_value_heads_beyond_their_number():
    shape, bf16 = read_shape(MODEL_CONFIGS["Qwen/Qwen3-235B-A22B"]), settings()
    a_head = 2 * 94 * 128 * 2
    assert [kv_bytes_a_token(shape, tensor, bf16) / a_head for tensor in (1, 4, 8)] == [4, 1, 1]
    assert 4 * engine_weight_bytes(shape, 4, bf16) == 2 * parameter_count(shape)
    assert 8 * engine_weight_bytes(shape, 8, bf16) == 2 * parameter_count(shape) + 4 * a_head * 4096


@pytest.mark.parametrize(
    "saving",
    [
        {"actor.gradient_checkpointing_enable": True},
        {"megatron.sequence_parallel": True},
        {"train.micro_batch_size": 4},
        {"train.dynamic_batch_enable": True},
    ],
)
def test_each_saving_lowers_activations(saving):
    shape, split = read_shape(MODEL_CONFIGS["Qwen/Qwen3-8B-Base"]), layout(tensor=2)
    assert activation_bytes(shape, split, settings(saving), 0) < activation_bytes(shape, split, settings(), 0)
