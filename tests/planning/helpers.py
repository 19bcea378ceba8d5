import pytest

from openrlhf_dcrl.config.recipes import read_recipe
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.planning.dry_run import dry_run
from tests.shared_data import ROOT

RECIPES = ROOT / "examples" / "recipes"
TINY = {
    "model_type": "qwen3",
    "num_hidden_layers": 2,
    "hidden_size": 32,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 8,
    "intermediate_size": 64,
    "vocab_size": 100,
    "max_position_embeddings": 64,
}


def as_flags(line: str) -> dict[str, str]:
    words = line.split()
    return {flag.removeprefix("--"): value for flag, value in zip(words[::2], words[1::2], strict=True)}


def plan(recipe: str, line: str = "") -> str:
    return dry_run(read_recipe(RECIPES / f"{recipe}.yaml"), as_flags(line))


def refusal(recipe: str, line: str) -> tuple[str, str]:
    """The message, and the flags that it suggests."""
    with pytest.raises(InputError) as caught:
        plan(recipe, line)
    return str(caught.value), str(caught.value).partition("; add: ")[2]
