import copy

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoConfig

from openrlhf_dcrl.backends.file_names import model_class
from openrlhf_dcrl.config.families import TRIED_FAMILIES
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.jobs.doctor.reference import Reference
from openrlhf_dcrl.jobs.doctor.shrinking import VOCABULARY, Split, shrink, write_model
from openrlhf_dcrl.messages import TokenSequence
from openrlhf_dcrl.rollout.samples import placeholder_tokens
from tests.doctor.published import PUBLISHED
from tests.families import FAMILIES

CONFIGS = PUBLISHED | {name: family.config | family.in_file | {"model_type": name} for name, family in FAMILIES.items()}


def built(config):
    with torch.device("meta"):
        return model_class(config).from_config(config, attn_implementation="eager")


def character(model):
    """What shrinking must keep."""
    text = model.config.get_text_config().to_dict()
    modules = list(model.get_decoder().modules())
    return {
        "class": type(model),
        "kinds of module": {type(one) for one in modules},
        "kinds of layer": set(text.get("layer_types") or ()),
        "head sizes": {one.head_dim for one in modules if hasattr(one, "head_dim")},
        "grouped heads": {one.num_key_value_groups > 1 for one in modules if hasattr(one, "num_key_value_groups")},
        "shared keys": {one.is_kv_shared_layer for one in modules if hasattr(one, "is_kv_shared_layer")},
        "layers with RoPE": set(text.get("no_rope_layers") or ()),
        "rope": (text.get("rope_parameters"), text.get("max_position_embeddings")),
        "tied": model.get_output_embeddings().weight is model.get_input_embeddings().weight,
    }


def test_every_tried_family_has_a_published_shape():
    assert {config["model_type"] for config in PUBLISHED.values()} == set(TRIED_FAMILIES)


@pytest.mark.parametrize("name", CONFIGS)
def test_a_shrunk_model_is_small_and_of_the_same_kind(name):
    config = copy.deepcopy(CONFIGS[name])
    small = built(shrink(config, Split()))
    assert config == CONFIGS[name]
    assert character(small) == character(built(AutoConfig.for_model(**config)))
    assert small.num_parameters() < 20e6
    assert small.get_input_embeddings().num_embeddings == VOCABULARY


@pytest.mark.parametrize(
    ("name", "split", "expected"),
    [
        ("Qwen/Qwen3-32B", Split(tensor=8, stages=4), (4, 16, 8, 1536)),
        # Each of its 4 key-value heads is on two of an engine's 8 GPUs.
        ("Qwen/Qwen3-235B-A22B", Split(tensor=8, stages=5, experts=16), (5, 8, 4, 1536)),
        ("SmolLM2-135M", Split(tensor=3), (2, 6, 3, 576)),
        ("Olmo-3-7B", Split(tensor=4, stages=5), (8, 4, 4, 768)),
    ],
)
def test_it_divides_under_the_layout(name, split, expected):
    small = shrink(PUBLISHED[name], split)
    width = getattr(small, "moe_intermediate_size", small.intermediate_size)
    assert (small.num_hidden_layers, small.num_attention_heads, small.num_key_value_heads, width) == expected
    assert getattr(small, "num_experts", 16) == 16


def test_a_window_is_shorter_than_a_sample_where_the_backend_computes_one():
    windows = [shrink(PUBLISHED["Mistral-7B"], Split(windows=windows)).sliding_window for windows in (True, False)]
    assert windows == [32, 4096]


def test_placeholders_stay_apart_and_within_the_vocabulary():
    assert len(placeholder_tokens(shrink(PUBLISHED["gemma-4-E2B"], Split()).to_dict())) == 3


@pytest.mark.parametrize("name", ["gemma4", "qwen3_5_moe", "DeepSeek-V3"])
def test_the_written_model_runs_and_no_tensor_is_right_by_default(name, tmp_path):
    write_model(shrink(CONFIGS[name], Split()), tmp_path)
    tensors, unused = load_file(tmp_path / "model.safetensors"), FAMILIES.get(name, FAMILIES["olmo3"]).unused
    assert tensors.keys() >= unused.keys()
    for key, tensor in tensors.items():
        assert torch.equal(tensor, tensor.bfloat16().float())
        assert tensor.numel() == 1 or tensor.std() > 0, key
    settings = Settings()
    settings.dcrl.unlearn_eps = 1e-5
    batch = [TokenSequence(np.arange(20), 15), TokenSequence(np.arange(9), 6)]
    reference = Reference(tmp_path, settings)
    alone = np.concatenate([reference.logprobs([one]) for one in batch])
    assert len(alone) == 8 and np.allclose(reference.logprobs(batch), alone, atol=1e-4)
    assert 0 < reference.unlearn_gradient_norm(batch) < 1
