"""gpt-oss as it is published, against transformers' own dequantised load."""

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, GptOssConfig, Mxfp4Config

from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.model_files import read_config
from openrlhf_dcrl.errors import InputError
from tests.folders.helpers import edit, load
from tests.folders.test_adapters import EXPERTS, assert_merges_to, save_adapter
from tests.tiny_models import ROTARY, VOCAB


@pytest.fixture
def published(tmp_path):
    torch.manual_seed(0)
    sizes = ROTARY | {"intermediate_size": 64, "head_dim": 16, "num_local_experts": 4, "num_experts_per_tok": 2}
    model = AutoModelForCausalLM.from_config(GptOssConfig(vocab_size=VOCAB, **sizes), dtype=torch.bfloat16)
    model.save_pretrained(folder := tmp_path / "published")
    weights = load_file(folder / "model.safetensors")
    for name in [name for name in weights if name.endswith(tuple(EXPERTS))]:
        experts, inputs, outputs = weights.pop(name).shape
        weights[f"{name}_blocks"] = torch.randint(256, (experts, outputs, inputs // 32, 16), dtype=torch.uint8)
        weights[f"{name}_scales"] = torch.randint(119, 124, (experts, outputs, inputs // 32), dtype=torch.uint8)
    # A weight's blocks and scales may be in different files.
    (folder / "model.safetensors").unlink()
    files = {name: f"model-{int(name.endswith('_scales'))}.safetensors" for name in weights}
    for file in set(files.values()):
        save_file({name: weights[name] for name in weights if files[name] == file}, folder / file, {"format": "pt"})
    edit(folder / "model.safetensors.index.json", metadata={}, weight_map=files)
    edit(folder / "config.json", quantization_config={"quant_method": "mxfp4", "modules_to_not_convert": ["lm_head"]})
    return folder


def test_the_weights_are_those_that_transformers_dequantises(published, cache):
    assert read_config(locate_model(str(published), weights=False))["model_type"] == "gpt_oss"
    assert not list(cache.rglob("*.safetensors"))
    plain = load(AutoModelForCausalLM, locate_model(str(published), weights=True), torch.bfloat16)
    expected = AutoModelForCausalLM.from_pretrained(published, quantization_config=Mxfp4Config(dequantize=True))
    torch.testing.assert_close(plain.state_dict(), expected.state_dict(), atol=0, rtol=0)


def test_it_can_be_an_adapters_base(published, tmp_path):
    expected = save_adapter(locate_model(str(published), weights=True), tmp_path / "adapter", target_parameters=EXPERTS)
    edit(tmp_path / "adapter/adapter_config.json", base_model_name_or_path=str(published))
    assert_merges_to(expected, tmp_path / "adapter")


def test_blocks_without_scales_are_refused(published):
    edit(published / "model.safetensors.index.json", weight_map={"any": "model-0.safetensors"})
    with pytest.raises(InputError, match="do not pair up"):
        locate_model(str(published), weights=True)


@pytest.mark.parametrize("change", [{"quantization_config": {"quant_method": "fp8"}}, {"model_type": "llama"}])
def test_other_quantisations_stay_refused(published, change):
    edit(published / "config.json", **change)
    with pytest.raises(InputError, match="Use its unquantised weights"):
        read_config(locate_model(str(published), weights=False))
