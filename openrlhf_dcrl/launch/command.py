"""The `dcrl` command that a script stands for, read with that command's own parser."""

import argparse
import functools
import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from openrlhf_dcrl.cli.adapt import adapting_recipe
from openrlhf_dcrl.cli.audit import AUDIT_FLAGS, check_arguments
from openrlhf_dcrl.cli.eval import ESTIMATE_FLAGS, EVAL_FLAGS, scored_recipe
from openrlhf_dcrl.cli.main import Parser
from openrlhf_dcrl.cli.rephrase import REPHRASE_FLAGS
from openrlhf_dcrl.cli.train import recipe_and_flags
from openrlhf_dcrl.config import installation, resolve
from openrlhf_dcrl.config.derived.sources import locate_model
from openrlhf_dcrl.config.flags import given_flags, under
from openrlhf_dcrl.config.layout import Layout, check_layout, layout_of, sampling_layout
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.data.reader import read_training_questions
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.jobs.evaluate import prepare_evaluation
from openrlhf_dcrl.launch import time_limit
from openrlhf_dcrl.launch.containers import existing_parent
from openrlhf_dcrl.launch.messages import say
from openrlhf_dcrl.launch.options import Options
from openrlhf_dcrl.planning import sizing
from openrlhf_dcrl.planning.choices import choose_settings
from openrlhf_dcrl.planning.chosen import chosen_flags, describe_choices
from openrlhf_dcrl.planning.estimate import Estimate
from openrlhf_dcrl.planning.fitting import Misfit, fit_job
from openrlhf_dcrl.planning.job import read_job
from openrlhf_dcrl.planning.plan import make_plan
from openrlhf_dcrl.planning.resuming import check_folder
from openrlhf_dcrl.planning.scored_model import require_benchmarks
from openrlhf_dcrl.runtime.standalone import fit_to_sampled_model, sampling_draft
from openrlhf_dcrl.storage.output_dir import make_output_dir

COMMANDS = ("train", "adapt", "sweep", "audit", "eval", "rephrase", "export", "doctor")
# The commands that only sample, with the settings that each reads.
SAMPLERS = {
    "eval": (*EVAL_FLAGS, *ESTIMATE_FLAGS, "run.dir"),
    "rephrase": REPHRASE_FLAGS,
    "audit": (*AUDIT_FLAGS, "run.dir"),
}


def as_arguments(flags: Mapping[str, Any]) -> list[str]:
    return [f"--{key}={value}" for key, value in flags.items()]


@dataclass(frozen=True)
class Command:
    """`gpus`, those of each node, are known once it has been fitted; `estimate` too, if there was a model to read."""

    arguments: list[str]
    recipe: dict[str, Any]
    flags: dict[str, Any]
    recipe_files: list[str]
    dry_run: bool
    gpus: list[int] = field(default_factory=list)
    estimate: Estimate | None = None
    outputs: tuple[Path, ...] = ()  # of `rephrase` and `audit`
    job_name: str | None = None

    @functools.cached_property
    def _resolved(self) -> tuple[Settings, Layout]:
        if self.name in SAMPLERS:
            settings = sampling_draft(self.recipe, self.flags, SAMPLERS[self.name])
            return settings, sampling_layout(settings)
        settings, method, _ = choose_settings(self.recipe, self.flags)
        # Nothing is downloaded yet: the model's shape changes no count, and these counts suit either backend.
        resolve.resolve_counts(settings, None)
        return settings, layout_of(settings, method.shadow)

    @property
    def settings(self) -> Settings:
        return self._resolved[0]

    @property
    def layout(self) -> Layout:
        return self._resolved[1]

    @property
    def trains(self) -> bool:
        return self.name in ("train", "adapt")

    @property
    def may_requeue(self) -> bool:
        """`rephrase` writes nothing until its end, so each start of its job would be the first again."""
        return self.name != "rephrase"

    @property
    def name(self) -> str:
        return self.arguments[0]

    @property
    def device(self) -> str:
        return str(self.settings.device)

    @property
    def title(self) -> str:
        task = Path(self.settings.method).stem if self.name == "train" else self.name
        return f"{task}-{Path(self.recipe_files[0]).stem}" if self.recipe_files else task

    @property
    def given(self) -> set[str]:
        """Flags that scaling must keep."""
        return sizing.given_counts(self.recipe, self.flags)

    @property
    def guessed_save_seconds(self) -> float:
        size = self.estimate.checkpoint_bytes if self.estimate else 0
        return time_limit.guessed_save_seconds(size, self.layout.nodes)

    @property
    def paths(self) -> list[str | None]:
        """Settings that may name files."""
        settings, data = self.settings, self.settings.data
        scored = (settings.eval.dataset, settings.eval.final_dataset)
        listed = (data.prompt_dataset, data.rephrased_dataset, *scored, settings.reward.remote_url)
        lists = [part.strip() for names in listed for part in (names or "").split(",")]
        model, tensorboard = settings.actor.model_name_or_path, settings.logger.tensorboard_dir
        return [
            *self.recipe_files,
            settings.method,
            settings.answer.extract,
            model,
            data.prompt_dataset,
            data.rephrased_dataset,
            tensorboard,
            settings.ckpt.output_dir,
            settings.run.branch_from,
            *map(existing_parent, self.outputs),
            *(data.gold_dataset or "").split(","),
            *lists,
        ]

    def sets(self, key: str) -> bool:
        return key in self.flags or key in self.recipe

    def arguments_for(self, flags: Mapping[str, Any]) -> list[str]:
        """Of those that this command takes. The others are for the launcher alone."""
        taken = SAMPLERS.get(self.name)
        return as_arguments({key: value for key, value in flags.items() if not taken or under(key, taken)})

    def with_flags(self, flags: Mapping[str, Any]) -> Command:
        return replace(self, arguments=[*self.arguments, *self.arguments_for(flags)], flags=self.flags | dict(flags))

    def on_hardware(self, node_size: int, gpu_flags: Mapping[str, Any]) -> Command:
        """What the user says of the GPUs outranks `gpu_flags`."""
        if self.device == "cpu":
            return self
        flags = {key: value for key, value in gpu_flags.items() if not self.sets(key)}
        if str(self.flags.get("cluster.gpus_per_node")) != str(node_size):
            flags["cluster.gpus_per_node"] = node_size
        return self.with_flags(flags)

    def folder(self, job: str) -> str:
        """A job keeps its number when it is requeued, and so finds its run again."""
        return str((self.recipe | self.flags).get("run.dir") or f"runs/{self.title}-{job}")

    def in_job(self, job: str) -> Command:
        # A container mounts only folders that exist, and what is written elsewhere is lost with it.
        make_output_dir(self.settings)
        return self.with_flags({"run.dir": self.folder(job)})

    def _estimate(self, gpus: Sequence[int], model_may_be_absent: bool) -> Estimate | None:
        try:
            return fit_job(self.recipe, self.flags, gpus) if self.trains else None
        except InputError as error:
            if isinstance(error, Misfit) or not model_may_be_absent:
                raise
            say(f"Planning without the model, so memory and disk are not checked yet. {error}")
            return None

    def fitted_to(self, gpus: Sequence[int], *, model_may_be_absent: bool = False) -> Command:
        """Refuses what does not fit. Tells the user of any change, and of any GPU that stays idle."""
        estimate = self._estimate(gpus, model_may_be_absent)
        layout = estimate.layout if estimate else sizing.fit(self.layout, gpus, self.given)
        counts = sizing.counts_of(layout)
        if changed := counts != sizing.counts_of(self.layout):
            flags = " ".join(f"--{key} {count}" for key, count in counts.items())
            say(f"Scaled to {sum(gpus)} GPUs on {len(gpus)} node(s): {sizing.describe(layout)} ({flags}).")
        if estimate and chosen_flags(estimate).keys() - counts.keys():
            say("\n".join(describe_choices(estimate)))
        if idle := sum(gpus) - layout.gpus:
            say(
                f"Warning: {idle} of {sum(gpus)} GPUs will be idle: the counts given as flags and the parallel sizes "
                f"allow only {sizing.describe(layout)}. Ask for fewer GPUs, or leave the counts unset."
            )
        scaled = estimate.scaled if estimate else counts if changed else {}
        return replace(self.with_flags(scaled), gpus=list(gpus), estimate=estimate)

    def check_installation(self) -> None:
        if self.device == "cuda" and resolve.installed_device() == "cpu":
            raise InputError(
                "This Python environment is the CPU one. For GPUs set DCRL_VENV to a new folder, and the script "
                "builds one there. To run on CPU add --device cpu."
            )
        installation.check_installation(self.settings)

    def prepare(self, say: Callable[[str], None] = say) -> None:
        """Meet bad input before the wait in the queue, and download while no GPU is paid for."""
        if self.name == "eval":
            prepare_evaluation(self.settings, say)
        elif self.name in SAMPLERS:
            settings, _ = fit_to_sampled_model(self.settings.model_copy(deep=True))
            read_training_questions(settings)
            locate_model(settings.actor.model_name_or_path, weights=True)
        else:
            for note in read_job(self.recipe, self.flags, built_in=False).notes:
                say(note)
            check_folder(make_plan(self.recipe, self.flags), say)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    if not arguments or (name := arguments[0]) not in COMMANDS:
        raise InputError(f"launch.sh takes {', '.join(COMMANDS[:-1])} or {COMMANDS[-1]}, then that command's flags.")
    parser = Parser(prog=f"dcrl {name}", allow_abbrev=False)
    importlib.import_module(f"openrlhf_dcrl.cli.{name}").add_arguments(parser)
    return parser.parse_all(arguments[1:])


def read_command(arguments: Sequence[str], options: Options, unwritten: dict[str, Any] | None = None) -> Command:
    """Any but `export` and `sweep`. `unwritten` stands for a --config file that does not exist yet."""
    args, name = parse(arguments), arguments[0]
    recipe, flags = recipe_and_flags(args) if unwritten is None else (dict(unwritten), given_flags(args))
    defaults = {
        "actor.model_name_or_path": options.model,
        "data.prompt_dataset": options.data if name == "train" else None,
        "run.dir": options.run_dir,
        # The installed build must not decide: after the demo it is the CPU one, and an 8B model would crawl on it.
        "device": None if recipe.get("device") else "cuda",
    }
    added = {key: value for key, value in defaults.items() if value and key not in flags}
    if name == "adapt":
        recipe = adapting_recipe(args.benchmark, recipe, flags)
    if name == "doctor":
        # It reads the model's config, so a container must see that folder.
        model = recipe.get("actor.model_name_or_path") or "the doctor's own"
        recipe |= {"actor.model_name_or_path": model, "data.prompt_dataset": "the doctor's own"}
    if name == "audit":
        if args.responses:
            raise InputError("--responses needs no GPU. Run `dcrl audit --responses FILE` here, without launch.sh.")
        check_arguments(args, recipe | flags)
        flags |= {"data.prompt_dataset": args.source} if args.source else {}
    if name in SAMPLERS:
        # A training recipe's run folder is not this command's.
        recipe = {key: value for key, value in recipe.items() if under(key, SAMPLERS[name]) and key != "run.dir"}
    if name == "eval":
        recipe = scored_recipe(recipe, flags)
        require_benchmarks(build_settings(recipe, flags))
    if name == "rephrase":
        flags |= {"data.prompt_dataset": args.source}
        if args.output.exists():
            raise InputError(f"{args.output} already exists. Give a new file as --output.")
    dry_run = getattr(args, "dry_run", False)
    outputs = tuple(path for key in ("output", "output_random") if (path := getattr(args, key, None)))
    command = Command(list(arguments), recipe, flags, args.config, dry_run, outputs=outputs).with_flags(added)
    if not command.trains:  # The planner checks the others, with advice.
        check_layout(command.layout, None)
    return command
