"""What the recipes cost on H100s, by the dry run's simulation: python -m benchmarks.simulated [--recipes FOLDER]"""

import argparse
from pathlib import Path

from benchmarks.rehearsal import ON_GPUS, RECIPES
from openrlhf_dcrl.config.recipes import read_recipe
from openrlhf_dcrl.planning.forecast import forecast
from openrlhf_dcrl.planning.printout import as_data
from openrlhf_dcrl.planning.search import CHOICES

LEAST_BUSY, MOST_OVER_TTRL = 0.75, 1.25


def step_seconds(overlay: str, *, free_layout: bool) -> float:
    """The low end at 8B on eight GPUs, in the recipe's layout or in the planner's own choice."""
    recipe = ON_GPUS | read_recipe(RECIPES / "qwen3_8b.yaml", RECIPES / overlay)
    kept = {key: value for key, value in recipe.items() if not (free_layout and key in CHOICES)}
    return forecast(kept, {"cluster.gpus": 8}).step_seconds[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipes", type=Path, default=RECIPES)
    folder = parser.parse_args().recipes
    print(f"| Recipe | GPU time at work, at least {LEAST_BUSY:.0%} | GPU-hours of training, low end |\n|---|---|---|")
    for path in sorted(folder.rglob("*.yaml")):
        if "actor.model_name_or_path" in (recipe := read_recipe(path)):
            plan = as_data(forecast(ON_GPUS | recipe, {"eval.final_dataset": "none"}))
            print(f"| {path.relative_to(folder)} | {plan['gpu_busy']:.1%} | {plan['gpu_hours']['low']:.1f} |")
    fast, ttrl = (
        min(step_seconds(overlay, free_layout=free) for free in (False, True))
        for overlay in ("fast.yaml", "baselines/ttrl_2g.yaml")
    )
    print(f"\nfast over TTRL 2G, at most {MOST_OVER_TTRL}: {fast / ttrl:.3f} ({fast:.1f} s and {ttrl:.1f} s)")


if __name__ == "__main__":
    main()
