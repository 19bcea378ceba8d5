"""From a sweep's file and flags to the `dcrl` commands that it stands for."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import yaml

from openrlhf_dcrl.config.flags import NOTES, free_to_change, under
from openrlhf_dcrl.config.recipes import FORMAT_VERSION, build_settings, composed
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.config.upstream.translation import translate
from openrlhf_dcrl.data import BENCHMARKS
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.evaluation.benchmarks import listed_benchmarks
from openrlhf_dcrl.files import write_text
from openrlhf_dcrl.jobs.sweep.file import REPHRASED, UNTRAINED, Recipe, SweepFile
from openrlhf_dcrl.methods.registry import find_method
from openrlhf_dcrl.reporting.sweep_status import REPHRASINGS, Kind

MODEL, QUESTIONS, REPHRASED_QUESTIONS = "actor.model_name_or_path", "data.prompt_dataset", "data.rephrased_dataset"
COLUMNS = ("data.input_key", "data.label_key", "data.encoding")
# What another model takes over from the arm whose questions it rephrases.
SOURCE_AND_MACHINE = (QUESTIONS, *COLUMNS, "data.prompt_split", "data.max_samples", "device", "dtype", "run", "ray")


@dataclass(frozen=True)
class Task:
    """One command of a sweep. Its settings are written to its folder, so a queued job is deaf to later edits."""

    kind: Kind
    arm: str  # or, for what is no run, its own name
    folder: Path
    recipe: Recipe
    reads: Sequence[str]  # the settings by which it is scored, or rephrases
    needs: Task | None = None

    @property
    def name(self) -> str:
        return f"{self.arm}/{self.folder.name}" if self.kind == "train" else self.arm

    @property
    def recipe_file(self) -> Path:
        return self.folder / "recipe.yaml"

    @property
    def arguments(self) -> list[str]:
        if self.kind == "rephrase":
            own = [str(self.recipe[QUESTIONS]), f"--output={self.folder / REPHRASINGS}"]
        else:
            own = [f"--run.dir={self.folder}"]
        return [self.kind, *own, f"--config={self.recipe_file}"]

    @property
    def checkable_recipe(self) -> Recipe:
        """Until the rephrasings are made, the questions stand in for them."""
        if self.needs and not (self.needs.folder / REPHRASINGS).is_file():
            return self.recipe | {REPHRASED_QUESTIONS: self.recipe[QUESTIONS]}
        return self.recipe

    def write_recipe(self) -> None:
        try:
            write_text(self.recipe_file, yaml.safe_dump({"format": FORMAT_VERSION} | self.recipe, allow_unicode=True))
        except OSError as error:
            raise InputError(f"Cannot write to {self.folder}: {error.strerror}. Choose another --run.dir.") from error


@dataclass(frozen=True)
class Sweep:
    """A sweep as one command asks for it. `patterns` choose among the arms; without any, all run."""

    file: SweepFile
    folder: Path
    recipe: Recipe  # of --config
    flags: dict[str, Any]
    patterns: Sequence[str]
    reads: Mapping[str, Sequence[str]]  # for each command that only samples, the settings that it takes
    beneath: Recipe = field(default_factory=dict)


@contextmanager
def about(name: str) -> Iterator[None]:
    """Says which part of the sweep a refusal is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _only(recipe: Recipe, keys: Sequence[str]) -> Recipe:
    return {key: value for key, value in recipe.items() if under(key, keys)}


def deciding(recipe: Recipe) -> Recipe:
    """The settings of a command that only samples on which its result depends."""
    free = [key for key in free_to_change() if key not in ("eval", QUESTIONS)]
    return {key: str(value) for key, value in recipe.items() if not under(key, free)}


def _arm_recipe(sweep: Sweep, arm: Recipe, notes: list[str]) -> Recipe:
    """Flags become part of the recipe, so that one which only some methods read does not stop the others."""
    recipe, flags = translate(composed([sweep.beneath, sweep.file.settings, arm, sweep.recipe]), sweep.flags)
    notes += flags.pop(NOTES, ())
    recipe = composed([recipe, flags])
    recipe.pop("run.dir", None)
    build_settings(recipe)
    if missing := [key for key in (MODEL, QUESTIONS) if not recipe.get(key)]:
        raise InputError(f"--{missing[0]} is missing. Give it as a flag, in `settings` or in the arm.")
    return recipe


def _rephrasing(sweep: Sweep, recipe: Recipe) -> Task | None:
    """What makes the rephrasings of an arm that needs some and has none."""
    settings = build_settings(recipe)
    data, reads = settings.data, (*sweep.reads["rephrase"], QUESTIONS)
    if not find_method(settings.method).needs_rephrasings or data.rephrased_key or data.prompt_probs:
        return None
    inherited = _only(recipe, SOURCE_AND_MACHINE) if MODEL in sweep.file.rephrase else recipe
    own = _only(inherited | sweep.file.rephrase, reads)
    digest = hashlib.sha256(json.dumps(deciding(own), sort_keys=True).encode()).hexdigest()
    name = f"{REPHRASED}-{digest[:8]}"
    named = data.rephrased_dataset
    absent = not named or (re.fullmatch(r"[^,:]+\.jsonl", named) and not os.path.exists(os.path.expanduser(named)))
    # Runs that have begun on the sweep's own rephrasings keep them.
    made = (sweep.folder / name / REPHRASINGS).is_file()
    return Task("rephrase", name, sweep.folder / name, own, reads) if absent or made else None


def _run(sweep: Sweep, arm: str, recipe: Recipe, seed: int, needs: Task | None) -> Task:
    name = f"{arm}/seed-{seed}"
    own: Recipe = {"train.seed": seed, "run.dir": str(sweep.folder / name)}
    # Runs must not write over one another.
    for key in ("ckpt.output_dir", "logger.tensorboard_dir", "logger.wandb.run_name"):
        if recipe.get(key):
            own[key] = f"{recipe[key]}/{name}"
    defaults: Recipe = {"eval.at_start": False} if recipe.get("eval.dataset") else {}
    if recipe.get("logger.wandb.project"):
        defaults |= {"logger.wandb.run_name": name, "logger.wandb.group": arm}
    if needs:
        own[REPHRASED_QUESTIONS] = str(needs.folder / REPHRASINGS)
    return Task("train", arm, sweep.folder / name, defaults | recipe | own, sweep.reads["eval"], needs)


def _joined(lists: Iterable[str | None]) -> str | None:
    """One list of benchmarks that holds each of these lists' once."""
    return ",".join(dict.fromkeys(source for listed in lists for source in listed_benchmarks(listed))) or None


def _conditions(settings: Settings) -> str:
    scored, rollout = settings.eval, settings.rollout
    temperature = rollout.temperature if scored.temperature is None else scored.temperature
    length = f", {rollout.max_new_tokens} new tokens" if rollout.max_new_tokens else ""
    top_k = f", top-k {rollout.top_k}" if rollout.top_k else ""
    return f"temperature {temperature:g}, top-p {scored.top_p or rollout.top_p:g}{top_k}{length}"


def _untrained(sweep: Sweep, name: str, arms: Mapping[str, Recipe], notes: list[str]) -> list[Task]:
    """The evaluation of the model that these arms start from, on all their benchmarks, as the first is scored."""
    scored = {arm: build_settings(recipe) for arm, recipe in arms.items()}
    if unscored := [arm for arm, one in scored.items() if not (one.eval.dataset or one.eval.final_dataset)]:
        notes.append(f"Warning: nothing scores {', '.join(unscored)}. Name benchmarks in --eval.final_dataset.")
    if not (scored := {arm: one for arm, one in scored.items() if arm not in unscored}):
        return []
    first = next(iter(scored))
    notes += [
        f"Warning: {first} is scored at {_conditions(scored[first])}, and {arm} at {_conditions(one)}. "
        "For a fair table give --eval.temperature and --eval.top_p, and one --rollout.max_new_tokens."
        for arm, one in scored.items()
        if _conditions(one) != _conditions(scored[first])
    ]
    recipe = _only(arms[first], sweep.reads["eval"])
    # As final benchmarks, gated ones are left out and others can be added later. But those take no --eval.split.
    lists = [one.eval for one in scored.values()]
    recipe["eval.dataset"] = _joined(one.dataset for one in lists if one.split)
    final = _joined(listed for one in lists for listed in (None if one.split else one.dataset, one.final_dataset))
    recipe["eval.final_dataset"] = final
    own = {*listed_benchmarks(recipe["eval.dataset"]), *listed_benchmarks(final)} - set(BENCHMARKS)
    if own != {arms[first][QUESTIONS]}:  # They describe the training file.
        recipe = {key: value for key, value in recipe.items() if key not in COLUMNS}
    recipe = {key: value for key, value in recipe.items() if value is not None}
    return [Task("eval", name, sweep.folder / name, recipe, sweep.reads["eval"])]


def _untrained_names(models: Sequence[str]) -> dict[str, str]:
    if len(models) == 1:
        return {models[0]: UNTRAINED}
    short = [re.sub(r"[^\w.-]+", "_", Path(model).name) for model in models]
    return {
        model: f"{UNTRAINED}-{name}" + (f"-{position + 1}" if short.count(name) > 1 else "")
        for position, (model, name) in enumerate(zip(models, short, strict=True))
    }


def _chosen(sweep: Sweep) -> list[str]:
    arms = list(sweep.file.arms)
    matches = [[arm for arm in arms if arm == one or fnmatchcase(arm, one)] for one in sweep.patterns or ["*"]]
    if [] in matches:
        raise InputError(f"--arms {sweep.patterns[matches.index([])]} matches none of {', '.join(arms)}.")
    return [arm for arm in arms if any(arm in matched for matched in matches)]


def tasks_of(sweep: Sweep) -> tuple[list[Task], list[str]]:
    """The tasks in the order of their start, and notes. Every arm runs at one seed before any runs at the next."""
    chosen, notes, recipes = _chosen(sweep), list[str](), {}
    for arm, own in sweep.file.arms.items():
        with about(arm):
            recipes[arm] = _arm_recipe(sweep, own, notes)
    with about("rephrase"):
        build_settings(sweep.file.rephrase)

    evaluations = []
    for model, name in _untrained_names(list(dict.fromkeys(str(one[MODEL]) for one in recipes.values()))).items():
        arms = {arm: recipe for arm, recipe in recipes.items() if str(recipe[MODEL]) == model}
        evaluations += _untrained(sweep, name, arms, notes) if set(arms) & set(chosen) else []

    rephrasings: dict[str, Task] = {}
    runs_by_arm = []
    for arm in chosen:
        with about(arm):
            needs = _rephrasing(sweep, recipes[arm])
        if needs:
            needs = rephrasings.setdefault(needs.name, needs)
            named = recipes[arm].get(REPHRASED_QUESTIONS)
            instead = f", in place of {named}" if named else ""
            notes.append(f"The sweep's own rephrasings, by {needs.recipe[MODEL]}, are used{instead}.")
        seeds = sweep.file.seeds or [build_settings(recipes[arm]).train.seed]
        runs_by_arm.append([_run(sweep, arm, recipes[arm], seed, needs) for seed in seeds])
    runs = [run for at_one_seed in zip(*runs_by_arm, strict=True) for run in at_one_seed]
    return [*rephrasings.values(), *evaluations, *runs], list(dict.fromkeys(notes))
