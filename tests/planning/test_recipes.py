import re

import pytest

from openrlhf_dcrl.config.recipes import build_settings, read_recipe, values_of
from openrlhf_dcrl.config.settings import Settings
from tests.planning.helpers import RECIPES, plan

ALL = sorted(str(path.relative_to(RECIPES).with_suffix("")) for path in RECIPES.rglob("*.yaml"))
MODELS = [name for name in ALL if "/" not in name]


@pytest.mark.parametrize("recipe", ALL)
def test_every_recipe_passes_for_80_gb_and_repeats_no_default(recipe):
    text = plan(recipe)
    assert "cuda, bf16" in text and "of 80 GiB" in text
    defaults, values = values_of(Settings()), read_recipe(RECIPES / f"{recipe}.yaml")
    assert [key for key, value in values.items() if value == defaults[key]] == []


@pytest.mark.parametrize("recipe", MODELS)
def test_a_recipe_takes_the_nodes_that_its_comment_says(recipe):
    stated = re.search(r"(\d+|one) nodes?", (RECIPES / f"{recipe}.yaml").read_text().lower())[1]
    nodes = 1 if stated == "one" else int(stated)
    assert f"Placement: {8 * nodes} GPUs on {nodes} node" in plan(recipe)


@pytest.mark.parametrize("recipe", MODELS)
def test_one_flag_switches_the_backend(recipe):
    assert "ZeRO-" in plan(recipe, "--backend deepspeed")


@pytest.mark.parametrize("recipe", ["qwen3_8b", "baselines/ttrl", "baselines/co_rewarding_1", "ablations/gate_open"])
@pytest.mark.parametrize("method", ["dcrl", "grpo", "ttrl", "rent", "co_rewarding_2"])
def test_one_flag_switches_the_method(recipe, method):
    text = plan(recipe, f"--method {method}")
    assert f"Run: {method} " in text and " on 1 node" in text


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("ttrl", (32, 1.0, 5e-7, 0.001)),
        ("rent", (5, 1.0, 1e-6, 0.001)),
        ("co_rewarding_1", (8, 1.0, 3e-6, 0.005)),
        ("co_rewarding_2", (8, 1.0, 3e-6, 0.001)),
    ],
)
def test_baselines_have_their_authors_settings(name, published):
    settings = build_settings(read_recipe(RECIPES / "baselines" / f"{name}.yaml"))
    rollout = settings.rollout
    assert settings.method == name
    assert (
        rollout.n_samples_per_prompt,
        rollout.temperature,
        settings.actor.adam.lr,
        settings.algo.kl.init_coef,
    ) == published
