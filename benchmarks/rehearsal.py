"""The planner's figure for a trainer GPU, without its overhead allowance, against the rehearsed peak.

    python benchmarks/rehearsal.py recipes
    python benchmarks/rehearsal.py layouts [--count 20] [--seed 0] [--full-depth]

`recipes` takes every shipped recipe at full size. `layouts` draws layouts at random; every third is what the planner
chooses for some GPUs. They keep two layers a stage and one more, which leaves the activations a larger share.
Exits with 1 if a ratio is outside its limits or a recipe exceeds its GPU.
"""

import argparse
import os
import random
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.layout import Layout
from openrlhf_dcrl.config.model_shape import read_shape
from openrlhf_dcrl.config.recipes import read_recipe
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.methods.registry import find_method
from openrlhf_dcrl.planning.activations import activation_bytes, micro_batch_tokens
from openrlhf_dcrl.planning.built_in import MODEL_CONFIGS
from openrlhf_dcrl.planning.choices import choose_settings, copies_of, fit_to_model
from openrlhf_dcrl.planning.fitting import Misfit, fit_job
from openrlhf_dcrl.planning.memory import GIB, state_bytes
from openrlhf_dcrl.planning.rehearsal import ENVIRONMENT
from openrlhf_dcrl.planning.search import CHOICES
from openrlhf_dcrl.planning.traffic import host_traffic

RECIPES = Path(__file__).parents[1] / "examples" / "recipes"
LOWEST_RATIO, HIGHEST_RATIO = 0.98, 1.25
ON_GPUS = {"device": "cuda", "data.prompt_dataset": "dapo14k", "data.rephrased_key": "rephrased"}


@dataclass(frozen=True)
class Case:
    """The arguments of a rehearsal."""

    settings: Settings
    layout: Layout
    copies: list[str]
    config: dict[str, Any]

    @property
    def planned_gib(self) -> float:
        shape = read_shape(self.config)
        states = state_bytes(shape, self.layout, self.settings, self.copies).items()
        return (
            max(sum(state.values()) + activation_bytes(shape, self.layout, self.settings, n) for n, state in states)
            / GIB
        )

    @property
    def planned_traffic(self) -> int:
        method = find_method(self.settings.method)
        return sum(host_traffic(read_shape(self.config), self.layout, self.settings, method).values())

    @property
    def trainer(self) -> str:
        """All that bears on the trainer's memory."""
        settings, layout = self.settings, self.layout
        sizes = {"TP": layout.tensor, "PP": layout.pipeline, "DP": layout.data, "EP": layout.expert}
        marks = {
            "fp32": settings.dtype == "fp32",
            "SP": settings.megatron.sequence_parallel,
            "no recomputation": not settings.actor.gradient_checkpointing_enable,
            "unsharded Adam": not settings.megatron.distributed_optimizer,
            "Adam on the host": settings.ds.adam_offload,
            "load-balancing loss": settings.actor.aux_loss_coef,
            "LoRA": settings.ds.lora.rank,
            "reference on GPU": "reference" in self.copies and not settings.ref.offload,
            "colocated": layout.colocated,
            "no shadow on GPU": "shadow" not in self.copies or settings.shadow.offload,
            "teacher": "average" in self.copies,
            "IS correction": settings.algo.advantage.is_correction_level != "off",
        }
        return ", ".join(
            [
                str(settings.actor.model_name_or_path).partition("/")[2],
                f"{self.config['num_hidden_layers']} layers",
                *(f"{name} {size}" for name, size in sizes.items() if size > 1),
                f"{micro_batch_tokens(layout, settings)} tokens",
                *(mark for mark, present in marks.items() if present),
            ]
        )

    def shallow(self) -> Case:
        layers = min(2 * self.layout.pipeline + 1, self.config["num_hidden_layers"])
        return replace(self, config=self.config | {"num_hidden_layers": layers})


def case_of(recipe: dict[str, Any], flags: dict[str, Any]) -> Case:
    settings, method, _ = choose_settings(ON_GPUS | recipe, flags)
    config = MODEL_CONFIGS[str(settings.actor.model_name_or_path)]
    return Case(settings, fit_to_model(settings, method, config)[0], copies_of(settings, method), config)


def _random_recipe(draw: random.Random) -> dict[str, Any]:
    model = draw.choice(sorted(MODEL_CONFIGS))
    tensor, pipeline, data = draw.choice([1, 2, 4]), draw.choice([1, 1, 2, 4]), draw.choice([1, 2, 4, 8])
    tensor = min(tensor, MODEL_CONFIGS[model]["num_key_value_heads"])
    ranks, moe = tensor * pipeline * data, "num_experts" in MODEL_CONFIGS[model]
    return {
        "actor.model_name_or_path": model,
        "method": draw.choice(["dcrl", "dcrl", "ttrl"]),
        "dtype": draw.choice(["bf16"] * 5 + ["fp32"]),
        "actor.num_nodes": max(ranks // 8, 1),
        "actor.num_gpus_per_node": min(ranks, 8),
        "megatron.tensor_parallel_size": tensor,
        "megatron.pipeline_parallel_size": pipeline,
        "megatron.expert_parallel_size": draw.choice([data, max(data // 2, 1)]) if moe else 1,
        "megatron.sequence_parallel": tensor > 1 and (moe or draw.random() < 0.5),
        "megatron.distributed_optimizer": draw.random() < 0.8,
        "actor.gradient_checkpointing_enable": draw.random() < 0.7,
        "train.dynamic_batch_enable": draw.random() < 0.5,
        "train.max_tokens_per_gpu": draw.choice([4096, 8192, 16384, 32768]),
        "train.micro_batch_size": draw.choice([1, 2, 4, 8]),
        "rollout.max_new_tokens": draw.choice([512, 1024, 3072]),
        "train.colocate_all": draw.random() < 0.2,
        "algo.advantage.is_correction_level": draw.choice(["off", "off", "token"]),
    }


def fitted_case(recipe: dict[str, Any], flags: dict[str, Any]) -> Case:
    """With the layout that the planner chooses."""
    return case_of(recipe, flags | fit_job(ON_GPUS | recipe, flags).scaled)


def _chosen_case(draw: random.Random) -> Case:
    while True:
        recipe = {key: value for key, value in _random_recipe(draw).items() if key not in CHOICES}
        machine = {"cluster.gpus": draw.choice([1, 2, 4, 8, 32]), "cluster.gpu_memory_gb": draw.choice([24, 48, 80])}
        with suppress(Misfit):
            return fitted_case(recipe, machine)


def random_cases(count: int, seed: int) -> Iterator[tuple[str, Case]]:
    draw = random.Random(seed)
    for number in range(count):
        yield ("random", case_of(_random_recipe(draw), {})) if number % 3 < 2 else ("chosen", _chosen_case(draw))


def recipe_cases() -> Iterator[tuple[str, Case]]:
    """Recipes that give the trainer the same work share a row."""
    rows: dict[str, tuple[list[str], Case]] = {}
    for path in sorted(RECIPES.rglob("*.yaml"), key=lambda path: (len(path.parts), path)):
        if "actor.model_name_or_path" not in (recipe := read_recipe(path)):
            continue
        case = fitted_case(recipe, {})
        rows.setdefault(case.trainer, ([], case))[0].append(str(path.relative_to(RECIPES).with_suffix("")))
    return ((", ".join(names), case) for names, case in rows.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", choices=["recipes", "layouts"])
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--full-depth", action="store_true")
    args = parser.parse_args()
    os.environ.update(ENVIRONMENT)
    warnings.filterwarnings("ignore", module="megatron")
    from openrlhf_dcrl.planning.rehearsal.step import rehearse_here

    recipes, ratios, too_large = args.cases == "recipes", [], 0
    print("| Case | Trainer | Rehearsed GiB | Planned GiB | Ratio | Host syncs |\n|---|---|---|---|---|---|")
    for name, whole in recipe_cases() if recipes else random_cases(args.count, args.seed):
        case = whole if recipes or args.full_depth else whole.shallow()
        result = rehearse_here(case.settings, case.layout, case.copies, case.config)
        ratios.append(case.planned_gib / result.peak_gib)
        too_large += recipes and result.peak_gib > case.settings.cluster.gpu_memory_gb
        syncs = max(stage.host_syncs for stage in result.stages.values())
        figures = f"{result.peak_gib:.1f} | {case.planned_gib:.1f} | {ratios[-1]:.3f} | {syncs:.0f}"
        print(f"| {name} | {case.trainer} | {figures} |", flush=True)
    print(f"\nRatios from {min(ratios):.3f} to {max(ratios):.3f}; the limits are {LOWEST_RATIO} and {HIGHEST_RATIO}.")
    return int(bool(too_large) or min(ratios) < LOWEST_RATIO or max(ratios) > HIGHEST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
