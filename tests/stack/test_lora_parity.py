"""LoRA in every layout and on both backends against PEFT in plain torch, on fixed rollouts."""

import shutil

import numpy as np
import pytest
import torch
from peft import PeftModel, get_peft_model_state_dict
from safetensors.torch import load_file

from openrlhf_dcrl.checksums import named_sum
from openrlhf_dcrl.errors import RunError
from openrlhf_dcrl.messages import Readout
from tests import reference
from tests.stack.test_parity import (
    ADAM_EPS,
    DECAY,
    MAX_NORM,
    RECOMPUTE,
    TEMPERATURE,
    TOLERANCE,
    assert_scores_match,
    related_rollouts,
    rollouts,
    start,
    start_reference,
    totals,
)
from tests.tiny_models import save_tiny_model

pytestmark = pytest.mark.stack

RATE, LORA = 2e-2, {"ds.lora.rank": 4, "ds.lora.alpha": 6}
SOME = {"ds.lora.target_modules": ["q_proj", "v_proj", "up_proj"]}
ATTENTION = {"ds.lora.target_modules": ["q_proj", "k_proj", "v_proj", "o_proj"]}
CASES = [
    ("qwen3", "tp2", {}),
    ("qwen2", "tp2-plain-optimizer", SOME | RECOMPUTE),
    ("qwen3", "tp2-sp", {}),
    ("qwen3_tied", "pp2", RECOMPUTE),
    ("llama", "dp2", {}),
    ("qwen3", "tp2-offload", {}),
    ("qwen3_moe", "ep2", ATTENTION),
    ("qwen3_tied", "zero2", RECOMPUTE),
    ("phi3", "zero2-offload", {}),
    ("wide", "zero3", {}),
]


def saved_factors(trainer, folder, weights="policy"):
    trainer.save_adapter(folder, weights)
    return load_file(folder / "adapter_model.safetensors")


def difference(first, second):
    assert first.keys() == second.keys()
    return max(float((first[name] - second[name]).abs().max()) for name in first)


def peft_reference(base, adapter):
    plain = start_reference(base)
    plain.model = PeftModel.from_pretrained(plain.model, adapter, is_trainable=True).eval()
    trained = [one for one in plain.model.parameters() if one.requires_grad]
    plain.optimizer = torch.optim.AdamW(trained, betas=(0.9, 0.95), eps=ADAM_EPS, weight_decay=DECAY)
    return plain


@pytest.mark.parametrize(("family", "layout", "flags"), CASES, ids=[f"{one[0]}-{one[1]}" for one in CASES])
def test_explorer_update_and_merge_match_peft(load_trainer, tiny, tmp_path, family, layout, flags):
    # ZeRO-3 frees only large weights between their uses, and recomputation must cope with that for frozen ones.
    base = save_tiny_model(tmp_path / "base", "qwen3", intermediate_size=3200) if family == "wide" else tiny(family)
    adapter = tmp_path / "adapter"
    trainer = start(load_trainer, base, layout, LORA | flags, copies=("shadow", "reference"))
    first = saved_factors(trainer, adapter)
    plain = peft_reference(base, adapter)

    # In the second round B is not 0, so A has a gradient too.
    for batch in (rollouts(1), related_rollouts(2)):
        expected = plain.explorer(batch, "adam", RATE)
        trainer.unlearn(batch, RATE, seed=0)
        assert difference(saved_factors(trainer, adapter, "shadow"), get_peft_model_state_dict(expected)) < TOLERANCE
        assert_scores_match(trainer, "shadow", peft_reference(base, adapter).model, batch)

        norm = plain.update(batch, RATE)
        assert norm > MAX_NORM
        assert trainer.update(batch, totals(batch), RATE).gradient_norm == pytest.approx(norm, rel=1e-4)
        last = saved_factors(trainer, adapter)
        assert difference(last, get_peft_model_state_dict(plain.model)) < TOLERANCE
    # More than decay alone would do.
    assert all((last[name] - first[name] * (1 - RATE * DECAY) ** 2).abs().max() > 10 * TOLERANCE for name in first)

    assert_scores_match(trainer, "reference", reference.load(base), batch)
    named = ((name.removeprefix("base_model.model."), one) for name, one in last.items())
    assert trainer.checksum("policy") == named_sum(named, torch.float32)
    assert trainer.sync_bytes == sum(one.nbytes for one in last.values())
    trainer.save_weights(tmp_path / "merged")
    shutil.copy(base / "config.json", tmp_path / "merged")
    merged = peft_reference(base, adapter).model.merge_and_unload()
    assert reference.largest_difference(reference.load(tmp_path / "merged"), merged) < 1e-6


@pytest.mark.parametrize("layout", ["tp2", "zero3"])
def test_in_bf16_the_gradient_and_the_moved_adapter_stay_near_peft(load_trainer, tiny, tmp_path, layout):
    """GPUs take LoRA only in bf16."""
    base, batch = tiny("qwen3"), rollouts(1)
    trainer = start(load_trainer, base, layout, LORA | {"dtype": "bf16"}, copies=("shadow", "reference"))
    for _ in range(3):
        assert trainer.update(batch, totals(batch), RATE).applied
    assert trainer.unlearn(batch, RATE, seed=0).kl > 1e-3
    saved_factors(trainer, tmp_path)
    plain = peft_reference(base, tmp_path)
    with torch.no_grad():
        expected = torch.cat([reference.logprobs(plain.model, one, TEMPERATURE) for one in batch]).numpy()
    apart = {
        weights: np.abs(np.concatenate(trainer.score(batch, weights, Readout(TEMPERATURE))) - expected).mean()
        for weights in ("policy", "reference")
    }
    assert apart["policy"] < 0.1 * apart["reference"]
    assert trainer.update(batch, totals(batch), RATE).gradient_norm == pytest.approx(
        plain.update(batch, RATE), rel=0.05
    )


def test_every_layout_starts_from_the_same_adapter(load_trainer, tiny, tmp_path):
    first, *others = (
        saved_factors(start(load_trainer, tiny("qwen3"), layout, LORA), tmp_path) for layout in ("tp2", "pp2", "zero3")
    )
    assert all(difference(first, other) == 0 for other in others)
    reseeded = saved_factors(start(load_trainer, tiny("qwen3"), "tp2", LORA | {"train.seed": 1}), tmp_path)
    assert difference(first, reseeded) > 0.1


@pytest.mark.parametrize(("saving", "loading"), [("tp2", "pp2"), ("zero3", "zero2")])
def test_a_checkpoint_holds_the_adapter_and_its_teacher_for_any_layout(load_trainer, tiny, tmp_path, saving, loading):
    base, copies, batch = tiny("qwen3"), ("shadow", "average"), rollouts(1)

    def step(trainer):
        trainer.update(batch, totals(batch), RATE)
        trainer.average_into_shadow(0.25)
        return [saved_factors(trainer, tmp_path / "adapter", weights) for weights in ("policy", "shadow")]

    trainer = start(load_trainer, base, saving, LORA, copies)
    policy, teacher = step(trainer)
    assert all(torch.allclose(teacher[name], 0.25 * one) for name, one in policy.items() if "lora_B" in name)
    trainer.save_checkpoint(tmp_path / "saved")
    expected = step(trainer)
    stored = sum(path.stat().st_size for path in (tmp_path / "saved").rglob("*.f32"))
    assert stored == 4 * sum(one.nbytes for one in policy.values())

    trainer = start(load_trainer, base, loading, LORA, copies)
    trainer.load_checkpoint(tmp_path / "saved", 1)
    assert max(map(difference, step(trainer), expected, strict=True)) < TOLERANCE


def test_a_checkpoint_is_refused_where_its_factors_would_mean_something_else(load_trainer, tiny, tmp_path):
    base, other = tiny("qwen3"), save_tiny_model(tmp_path / "other", "qwen3", vocab_size=103)
    start(load_trainer, base, "tp2", LORA).save_checkpoint(tmp_path / "saved")
    for folder, flags, cause in [
        (base, LORA | {"ds.lora.alpha": 7}, r"--ds\.lora\.alpha was 6, and is now 7"),
        (base, LORA | SOME, r"--ds\.lora\.target_modules was"),
        (base, {}, "trained with LoRA"),
        (other, LORA, "trained on other weights"),
    ]:
        with pytest.raises(RunError, match=cause):
            start(load_trainer, folder, "tp2", flags).load_checkpoint(tmp_path / "saved", 0)
