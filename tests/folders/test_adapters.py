"""A PEFT adapter's folder as a model, against PEFT's own unmerged outputs."""

import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers
from huggingface_hub import close_session, constants
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText

from openrlhf_dcrl.config.derived.cache import cached
from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.data.chat import choose_chat
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.planning.plan import load_tokenizer, make_plan
from openrlhf_dcrl.storage.output_dir import holds_model
from tests.folders.helpers import describe, edit, load, logits, read, turns
from tests.slurm.conftest import HUB_PROGRAM
from tests.tiny_models import ROTARY, VOCAB, save_tiny_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WEIGHTS = "adapter_model.safetensors"
TABLES = ["embed_tokens", "lm_head"]
EXPERTS = ["mlp.experts.gate_up_proj", "mlp.experts.down_proj"]


def save_adapter(base, folder, kind=AutoModelForCausalLM, vocabulary=None, **options):
    """Returns the adapted model's logits."""
    torch.manual_seed(1)
    model = kind.from_pretrained(base, dtype=torch.float32)
    before = logits(model)
    if vocabulary:
        model.resize_token_embeddings(vocabulary)
    options = {"r": 4, "lora_alpha": 6, "target_modules": ["q_proj", "v_proj"], "task_type": "CAUSAL_LM"} | options
    model = get_peft_model(model, LoraConfig(**options))
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.data += 0.1 * torch.randn_like(parameter)
    model.save_pretrained(folder)
    after = logits(model)
    assert (after[..., :VOCAB] - before).abs().max() > 0.01
    return after


def assert_merges_to(expected, adapter, kind=AutoModelForCausalLM):
    described, merged = (locate_model(str(adapter), weights=weights) for weights in (False, True))
    assert not list(described.glob("*.safetensors"))
    assert read(described / "config.json") == read(merged / "config.json")
    torch.testing.assert_close(logits(load(kind, merged)), expected, atol=1e-4, rtol=0)
    return merged


def stored_names(folder):
    return {name for path in folder.glob("*.safetensors") for name in load_file(path)}


@pytest.fixture
def base(tmp_path):
    return save_tiny_model(tmp_path / "base", "qwen3")


@pytest.fixture
def adapter(base, tmp_path):
    save_adapter(base, tmp_path / "adapter")
    return tmp_path / "adapter"


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("qwen3", {"target_modules": "all-linear", "use_rslora": True}),
        ("qwen3", {"rank_pattern": {"layers.1.self_attn.q_proj": 2}, "alpha_pattern": {"v_proj": 20}}),
        ("qwen3", {"use_dora": True, "layers_to_transform": [1]}),
        ("qwen3", {"modules_to_save": [*TABLES, "input_layernorm", "mlp"]}),
        ("qwen3", {"modules_to_save": TABLES, "vocabulary": 110}),
        ("qwen3", {"target_modules": TABLES}),
        ("qwen2", {"bias": "all", "lora_bias": True}),
        ("gpt2", {"target_modules": ["c_attn", "c_proj"], "fan_in_fan_out": True}),
        ("qwen3_tied", {"modules_to_save": ["lm_head"]}),
        ("qwen3_tied", {"modules_to_save": ["embed_tokens"]}),
        ("qwen3_tied", {"modules_to_save": ["embed_tokens"], "ensure_weight_tying": True}),
        ("qwen3_tied", {"target_modules": ["embed_tokens"]}),
        ("qwen3_tied", {"target_modules": ["lm_head"]}),
        ("qwen3_tied", {"target_modules": TABLES, "ensure_weight_tying": True}),
        ("qwen3_tied", {"trainable_token_indices": [5, 9]}),
        ("qwen3_tied", {"trainable_token_indices": [5, 105], "vocabulary": 110}),
        ("qwen3_tied", {"vocabulary": 110}),
        ("qwen3_moe", {"target_parameters": EXPERTS}),
    ],
    ids=str,
)
def test_the_merged_model_is_the_adapted_one(tmp_path, family, options):
    base = save_tiny_model(tmp_path / "base", family)
    merged = assert_merges_to(save_adapter(base, tmp_path / "adapter", **options), tmp_path / "adapter")
    untied = read(base / "config.json")["tie_word_embeddings"] != read(merged / "config.json")["tie_word_embeddings"]
    assert stored_names(merged) == stored_names(base) | ({"lm_head.weight"} if untied else set())


@pytest.mark.parametrize("kind", [AutoModelForCausalLM, AutoModelForImageTextToText])
@pytest.mark.parametrize("family", ["gemma3", "qwen3_5"])
def test_a_text_model_inside_a_vision_wrapper(tmp_path, family, kind):
    text = ROTARY | {"vocab_size": VOCAB, "head_dim": 16, "layer_types": ["full_attention"] * 2}
    vision = {"hidden_size": 16, "intermediate_size": 16}
    if family == "gemma3":
        vision |= {"num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 28, "patch_size": 14}
    else:
        vision |= {"depth": 1, "num_heads": 2, "out_hidden_size": 32}
        text["layer_types"] = ["linear_attention", "full_attention"]
    config = transformers.AutoConfig.for_model(family, text_config=text, vision_config=vision)
    AutoModelForImageTextToText.from_config(config).save_pretrained(base := tmp_path / "base")
    expected = save_adapter(base, tmp_path / "adapter", kind, modules_to_save=["lm_head"])
    assert stored_names(assert_merges_to(expected, tmp_path / "adapter", AutoModelForImageTextToText)) >= stored_names(
        base
    )


def test_an_adapter_on_single_experts_as_transformers_4_had_them(tmp_path):
    base, adapter = save_tiny_model(tmp_path / "base", "qwen3_moe"), tmp_path / "adapter"
    targets = ["gate_proj", "up_proj", "down_proj"]
    LoraConfig(r=2, lora_alpha=6, target_modules=targets, base_model_name_or_path=str(base)).save_pretrained(adapter)
    weights, factors = load_file(base / "model.safetensors"), {}
    for name in [name for name in weights if ".experts." in name]:
        down, up = torch.randn(2, weights[name].shape[1]), torch.randn(weights[name].shape[0], 2)
        layer = f"base_model.model.{name.removesuffix('.weight')}"
        factors |= {f"{layer}.lora_A.weight": down, f"{layer}.lora_B.weight": up}
        weights[name] = weights[name] + 3 * up @ down
    save_file(factors, adapter / WEIGHTS)
    torch.testing.assert_close(load_file(locate_model(str(adapter), weights=True) / "model.safetensors"), weights)


def test_a_sharded_bf16_base_loses_nothing_of_the_adapter(base, tmp_path):
    load(AutoModelForCausalLM, base, torch.bfloat16).save_pretrained(tmp_path / "bf16", max_shard_size="20KB")
    assert_merges_to(save_adapter(tmp_path / "bf16", tmp_path / "adapter"), tmp_path / "adapter")


def test_a_relative_base_an_older_weight_format_and_a_quantised_config(base, tmp_path):
    expected = save_adapter(base, adapter := tmp_path / "adapter")
    edit(adapter / "adapter_config.json", base_model_name_or_path="../base")
    edit(adapter / "config.json", quantization_config={"load_in_4bit": True})
    torch.save(load_file(adapter / WEIGHTS), adapter / "adapter_model.bin")
    (adapter / WEIGHTS).unlink()
    assert_merges_to(expected, adapter)


def test_an_adapter_and_its_base_come_from_the_hub(tmp_path, monkeypatch):
    served = tmp_path / "hub/models/lab"
    expected = save_adapter(save_tiny_model(served / "base", "qwen3"), served / "lora")
    edit(served / "lora/adapter_config.json", base_model_name_or_path="lab/base", revision="older")
    with subprocess.Popen([sys.executable, HUB_PROGRAM, "127.0.0.1", tmp_path / "hub"], stdout=subprocess.PIPE) as hub:
        try:
            url = hub.stdout.readline().decode().strip()
            files = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, url)
            settings = {"ENDPOINT": url, "HUGGINGFACE_CO_URL_TEMPLATE": files, "HF_HUB_CACHE": str(tmp_path / "hf/hub")}
            for name, value in (settings | {"HF_HUB_OFFLINE": False, "HF_HUB_DISABLE_IMPLICIT_TOKEN": True}).items():
                monkeypatch.setattr(constants, name, value)
            monkeypatch.setenv("no_proxy", "127.0.0.1")
            close_session()
            locate_model("lab/lora", weights=False)
            requests = (tmp_path / "hub/requests.log").read_text()
            assert "lab/base/revision/older" in requests
            assert "/model.safetensors" not in requests
            assert_merges_to(expected, "lab/lora")
        finally:
            hub.kill()
            close_session()


def test_it_is_merged_once_and_again_when_either_part_changes(base, adapter, cache):
    locate_model(str(adapter), weights=False)
    assert not list(cache.rglob("*.safetensors"))
    first = locate_model(str(adapter), weights=True)
    written = (first / "model.safetensors").stat().st_mtime_ns
    moved = shutil.copytree(adapter, adapter.with_name("moved"))
    assert (locate_model(str(moved), weights=True) / "model.safetensors").stat().st_mtime_ns == written
    seen = {first}
    for path in (adapter / WEIGHTS, base / "model.safetensors"):
        save_file({name: 2 * tensor for name, tensor in load_file(path).items()}, path)
        seen.add(locate_model(str(adapter), weights=True))
    assert len(seen) == 3


def test_processes_that_ask_together_share_one_conversion():
    calls = []

    def fill(folder):
        calls.append(folder)
        time.sleep(0.3)
        (folder / "done").touch()

    with ThreadPoolExecutor(3) as threads:
        assert all(threads.map(lambda _: (cached("model", "key", fill) / "done").exists(), range(3)))
    assert len(calls) == 1


def test_a_cache_that_cannot_be_written_is_named(adapter, cache):
    cache.parent.touch()
    with pytest.raises(InputError, match="Set HF_HOME"):
        locate_model(str(adapter), weights=False)


def test_the_adapters_tokenizer_wins_whole(base, adapter):
    (base / "chat_template.jinja").write_text("the base's")
    assert load_tokenizer(locate_model(str(adapter), weights=False)).chat_template == "the base's"
    tokenizer = load_tokenizer(locate_model(str(describe(adapter, turns("<eot>"))), weights=False))
    assert (tokenizer.chat_template, tokenizer.encode("<eot>")) == (turns("<eot>"), [1])


def test_an_instruct_base_makes_a_chat_model(tmp_path):
    base = describe(save_tiny_model(tmp_path / "tiny-instruct", "qwen3"), turns("<eot>"))
    save_adapter(base, tmp_path / "lora")
    assert choose_chat(load_tokenizer(locate_model(str(tmp_path / "lora"), weights=False)), None, "lora", None)[0]


def test_a_run_is_planned_on_it_and_never_writes_into_it(adapter, tmp_path, cache):
    (tmp_path / "questions.txt").write_text("1+1=\n2+2=\n")
    flags = {"actor.model_name_or_path": str(adapter), "data.prompt_dataset": str(tmp_path / "questions.txt")}
    assert make_plan({}, flags | {"data.input_template": "{}"}).model_dir.parent == cache
    assert holds_model(adapter)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"peft_type": "PREFIX_TUNING"}, "peft_type is 'PREFIX_TUNING'"),
        ({"init_lora_weights": "pissa"}, "init_lora_weights is 'pissa'"),
        ({"alora_invocation_tokens": [3]}, "cannot be merged exactly"),
        ({"layer_replication": [[0, 2], [0, 2]]}, "cannot be merged exactly"),
        ({"use_a_later_method": True}, "use_a_later_method"),
        ({"r": 8}, "size mismatch"),
        ({"target_modules": ["q_proj"]}, "v_proj.lora_A.weight matches no weight"),
        ({"target_modules": ["q_proj", "k_proj", "v_proj"]}, "lacks .*k_proj.lora_A"),
        ({"target_modules": ["query"]}, "does not fit"),
        ({"modules_to_save": ["lm_head"]}, "lm_head"),
        ({"base_model_name_or_path": None}, "names no base"),
        ({"base_model_name_or_path": "/no/such/base"}, "/no/such/base does not exist.*base_model_name_or_path"),
        ({"base_model_name_or_path": "."}, "its own base"),
    ],
    ids=str,
)
def test_a_dry_run_refuses_what_cannot_be_merged(adapter, monkeypatch, change, cause):
    monkeypatch.chdir(adapter)
    edit(adapter / "adapter_config.json", **change)
    with pytest.raises(InputError, match=cause):
        locate_model(str(adapter), weights=False)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda base, adapter: (adapter / WEIGHTS).unlink(), f"lacks {WEIGHTS}"),
        (lambda base, adapter: (adapter / WEIGHTS).write_text("cut"), "Cannot read the adapter"),
        (lambda base, adapter: shutil.copytree(base, adapter, dirs_exist_ok=True), "both an adapter and"),
        (lambda base, adapter: edit(base / "config.json", quantization_config={"bits": 4}), "unquantised"),
        (lambda base, adapter: save_file({"other": torch.ones(1)}, base / "model.safetensors"), "weights lack"),
        (
            lambda base, adapter: save_file(
                {k: v / 0 for k, v in load_file(adapter / WEIGHTS).items()}, adapter / WEIGHTS
            ),
            "not finite",
        ),
    ],
)
def test_damaged_files_are_refused_and_leave_no_model(base, adapter, cache, damage, cause):
    damage(base, adapter)
    with pytest.raises(InputError, match=cause):
        locate_model(str(adapter), weights=True)
    assert not list(cache.glob("*weights*/"))
