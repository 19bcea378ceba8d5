"""The `dcrl` command that a script stands for, read with that command's own parser."""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from openrlhf_dcrl.cli.main import Parser
from openrlhf_dcrl.cli.train import recipe_and_flags
from openrlhf_dcrl.cluster.slurm import sizing
from openrlhf_dcrl.cluster.slurm.messages import say
from openrlhf_dcrl.cluster.slurm.options import Options
from openrlhf_dcrl.config import installation, resolve
from openrlhf_dcrl.config.layout import Layout, check_layout, layout_of
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.training.plan import choose_settings, make_plan
from openrlhf_dcrl.training.run_folder import RunFolder

COMMANDS = ("train", "adapt", "doctor")


@dataclass(frozen=True)
class Command:
    arguments: list[str]
    recipe: dict[str, Any]
    flags: dict[str, Any]
    recipe_file: str | None
    dry_run: bool
    settings: Settings
    layout: Layout

    @property
    def name(self) -> str:
        return self.arguments[0]

    @property
    def device(self) -> str:
        return str(self.settings.device)

    @property
    def title(self) -> str:
        task = Path(self.settings.method).stem if self.name == "train" else self.name
        return f"{task}-{Path(self.recipe_file).stem}" if self.recipe_file else task

    @property
    def given(self) -> set[str]:
        """Flags that scaling must keep. A second pool that follows the anchor's size is kept with it."""
        anchor, shadow = sizing.POOL_FLAGS
        return {*self.flags, *([shadow] if anchor in self.flags and not self.recipe.get(shadow) else [])}

    @property
    def paths(self) -> list[str | None]:
        """Settings that may name files."""
        settings, data = self.settings, self.settings.data
        lists = f"{settings.eval.dataset or ''},{settings.reward.remote_url or ''}".split(",")
        model, tensorboard = settings.actor.model_name_or_path, settings.logger.tensorboard_dir
        return [
            self.recipe_file,
            settings.method,
            model,
            data.prompt_dataset,
            data.rephrased_dataset,
            tensorboard,
            *lists,
        ]

    def with_flags(self, flags: Mapping[str, Any]) -> "Command":
        added = [f"--{key}={value}" for key, value in flags.items()]
        return replace(self, arguments=[*self.arguments, *added], flags=self.flags | dict(flags))

    def folder(self, job: str) -> str:
        """A job keeps its number when it is requeued, and so finds its run again."""
        return str((self.recipe | self.flags).get("run.dir") or f"runs/{self.title}-{job}")

    def in_job(self, job: str) -> "Command":
        return self.with_flags({"run.dir": self.folder(job)})

    def fitted_to(self, gpus: Sequence[int]) -> "Command":
        """Also tells the user of any change, and of any GPU that stays idle."""
        layout = sizing.fit(self.layout, gpus, self.given)
        counts = sizing.counts_of(layout) if layout != self.layout else {}
        if counts:
            flags = " ".join(f"--{key} {count}" for key, count in counts.items())
            say(f"Scaled to {sum(gpus)} GPUs on {len(gpus)} node(s): {sizing.describe(layout)} ({flags}).")
        if idle := sum(gpus) - layout.gpus:
            say(
                f"Warning: {idle} of {sum(gpus)} GPUs will be idle: the counts given as flags and the parallel sizes "
                f"allow only {sizing.describe(layout)}. Ask for fewer GPUs, or leave the counts unset."
            )
        return replace(self.with_flags(counts), layout=layout)

    def check_installation(self) -> None:
        if self.device == "cuda" and resolve.installed_device() == "cpu":
            raise InputError(
                "This Python environment is the CPU one. For GPUs set DCRL_VENV to a new folder, and the script "
                "builds one there. To run on CPU add --device cpu."
            )
        installation.check_installation(self.settings)

    def prepare(self) -> None:
        """Meet bad input before the wait in the queue, and download while no GPU is paid for."""
        if self.name == "doctor":
            return
        say("Checking the model and the data, and fetching what is missing. DCRL_PREPARE=0 skips this.")
        plan = make_plan(self.recipe, self.flags)
        RunFolder(plan.settings).check_settings(plan)


def read_command(arguments: Sequence[str], options: Options) -> Command:
    if not arguments or (name := arguments[0]) not in COMMANDS:
        raise InputError(f"launch.sh takes {', '.join(COMMANDS[:-1])} or {COMMANDS[-1]}, then that command's flags.")
    parser = Parser(prog=f"dcrl {name}", allow_abbrev=False)
    importlib.import_module(f"openrlhf_dcrl.cli.{name}").add_arguments(parser)
    args = parser.parse_args(arguments[1:])
    recipe, flags = recipe_and_flags(args)
    defaults = {
        "actor.model_name_or_path": options.model,
        "data.prompt_dataset": options.data if name == "train" else None,
        "run.dir": options.run_dir,
        # The installed build must not decide: after the demo it is the CPU one, and an 8B model would crawl on it.
        "device": None if recipe.get("device") else "cuda",
    }
    added = {key: value for key, value in defaults.items() if value and key not in flags}
    if name == "adapt":
        recipe |= {"data.prompt_dataset": args.benchmark, "eval.dataset": args.benchmark}
    if name == "doctor":
        recipe |= {"actor.model_name_or_path": "the doctor's own", "data.prompt_dataset": "the doctor's own"}
    settings, method, _ = choose_settings(recipe, flags | added)
    # The model's shape changes no count, so nothing is downloaded yet.
    resolve.resolve_counts(settings, None)
    layout = layout_of(settings, method.shadow)
    check_layout(layout, None)
    dry_run = getattr(args, "dry_run", False)
    return Command(list(arguments), recipe, flags, args.config, dry_run, settings, layout).with_flags(added)
