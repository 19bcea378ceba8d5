"""Whether a command may use its run folder, and from where it goes on. The dry run, the launcher and the run ask."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml

from openrlhf_dcrl.config.flags import free_to_change, under
from openrlhf_dcrl.config.installation import versions
from openrlhf_dcrl.config.model_files import read_json
from openrlhf_dcrl.config.recipes import FORMAT_VERSION, build_settings, read_recipe, values_of
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.data.order import batch_indices
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.evaluation.runner import conditions_of
from openrlhf_dcrl.files import check_writable, whole_records, write_json, write_text
from openrlhf_dcrl.methods.registry import unread_settings
from openrlhf_dcrl.planning.branching import check_branch, check_teacher
from openrlhf_dcrl.planning.plan import Plan
from openrlhf_dcrl.planning.stored_run import has_begun
from openrlhf_dcrl.reward.client import without_credentials
from openrlhf_dcrl.storage.branches import read_branch
from openrlhf_dcrl.storage.checkpoints import (
    Check,
    Checkpoint,
    Damaged,
    latest_checkpoint,
    open_checkpoint,
    step_folders,
    tensors_unread,
)
from openrlhf_dcrl.storage.output_dir import holds_model, holds_weights_of, output_dir
from openrlhf_dcrl.storage.run_folder import RunFolder
from openrlhf_dcrl.storage.saves import SAVES
from openrlhf_dcrl.storage.scores import read_scores

DIGEST_FORMAT = 1
RUN_LENGTH = ("train.max_steps", "train.num_episodes")
OTHER_PROMPTS = (
    "the prompts differ from those it was trained on, or their answers are extracted in another way (the data has "
    "changed, or this release reads it more correctly; `dcrl data --prompts` shows the prompts as they are now)"
)


@dataclass(frozen=True)
class Start:
    """What a command finds in its run folder. None is set where training starts from the first step."""

    checkpoint: Checkpoint | None = None
    branch: Checkpoint | None = None  # another run's, of which this one has no copy yet
    trained: bool = False  # The model is saved, and only its final evaluation is left.
    finished: bool = False


def stored_form(settings: Settings) -> Settings:
    stored = settings.model_copy(deep=True)
    stored.run.force_resume, stored.ray.address = False, None
    if source := settings.run.branch_from:
        stored.run.branch_from = str(Path(source).expanduser().resolve())
    if output := output_dir(settings):
        stored.ckpt.output_dir = str(output)
    if stored.reward.remote_url and "://" in stored.reward.remote_url:
        stored.reward.remote_url = ",".join(map(without_credentials, stored.reward.remote_url.split(",")))
    return stored


def write_config(path: Path, settings: Settings) -> None:
    content = {"format": FORMAT_VERSION, "versions": versions()} | stored_form(settings).model_dump(mode="json")
    write_text(path, yaml.safe_dump(content, sort_keys=False, allow_unicode=True))


def changed_settings(path: Path, settings: Settings, free: Sequence[str]) -> list[str]:
    before, now = values_of(build_settings(read_recipe(path))), values_of(stored_form(settings))
    return [
        f"--{key} was {before[key]!r}, is {now[key]!r}"
        for key in now
        # A user's method may have gained an option since, and edits to its file are the user's own affair.
        if key in before and before[key] != now[key] and not under(key, free)
    ]


def _refuse_changes(folder: RunFolder, plan: Plan, changes: list[str]) -> None:
    if changes and not plan.settings.run.force_resume:
        raise InputError(
            f"{folder.path} holds a run that this command would alter: {'; '.join(changes)}. "
            "Choose another --run.dir, or add --run.force_resume to go on with the changes."
        )


def check_paths(folder: RunFolder, model_dir: Path | None) -> None:
    """Refuses to write where that is impossible or would destroy something. All there is to check for a new run."""
    check_writable(folder.path, "--run.dir")
    if not folder.config.is_file():
        own = [folder.metrics, folder.warnings, folder.timeline, folder.branch, folder.path / SAVES]
        own += [folder.rollouts, folder.checkpoints, folder.model, folder.best, folder.evaluations]
        own += [folder.adapter] if folder.adapter else []
        own += folder.step_models().values()
        if clash := next((path for path in own if path.exists()), None):
            raise InputError(f"{clash} exists but belongs to no run, and would be lost. Choose another --run.dir.")
    if model_dir in [path.resolve() for path in (folder.model, folder.best, *folder.step_models().values())]:
        raise InputError(f"The run would overwrite its own starting model, {model_dir}. Choose another --run.dir.")
    _check_output_dir(folder, model_dir)


def _check_output_dir(folder: RunFolder, model_dir: Path | None) -> None:
    if (output := folder.output) is None or output == folder.model:
        return
    if output == model_dir:
        raise InputError(f"The run would overwrite its own starting model, {output}. Choose another --ckpt.output_dir.")
    if output.is_relative_to(folder.best):
        raise InputError(f"The run keeps its best model in {folder.best}. Choose another --ckpt.output_dir.")
    check_writable(output, "--ckpt.output_dir")
    named_before = folder.config.is_file() and read_recipe(folder.config).get("ckpt.output_dir") == str(output)
    if holds_model(output) and not named_before and not holds_weights_of(output, folder.model):
        raise InputError(f"{output} holds another run's model. Move it away, or choose another --ckpt.output_dir.")


def _check_same_branch(folder: RunFolder, settings: Settings) -> None:
    """Not even by force: the run would go on from its own checkpoint, and not from the one that was asked for."""
    source, began_at = stored_form(settings).run.branch_from, read_branch(folder.path)[0]
    if source and source != began_at:
        raise InputError(
            f"{folder.path} holds a run that began at {began_at or 'step 0'}, not at {source}. Choose another "
            "--run.dir for the branch, or remove --run.branch_from to resume that run."
        )


def _warn_of_unlike_scores(folder: RunFolder, plan: Plan, warn: Callable[[str], None]) -> None:
    scored = has_begun(folder) and any(map(read_scores, step_folders(folder.evaluations).values()))
    if not (scored and (plan.benchmarks or plan.final.names)):
        return
    before, now = conditions_of(build_settings(read_recipe(folder.config))), conditions_of(plan.settings)
    if changes := [f"{key} was {before[key]}, is {now[key]}" for key in now if before[key] != now[key]]:
        warn(
            f"This command evaluates otherwise than the run has so far: {'; '.join(changes)}. Stored scores stay as "
            "they are, so new ones cannot be compared with them, not even to choose best/."
        )


def check_settings(folder: RunFolder, plan: Plan) -> None:
    if has_begun(folder):
        _check_same_branch(folder, plan.settings)
        extendable = plan.settings.actor.lr_scheduler == "constant" and not plan.method.follows_total_steps
        free = (*free_to_change(), *(RUN_LENGTH if extendable else ()))
        free += (*plan.method.free_options(plan.settings), *unread_settings(plan.settings, plan.method))
        _refuse_changes(folder, plan, changed_settings(folder.config, plan.settings, free))
    check_paths(folder, plan.model_dir)


def _check_length(folder: RunFolder, plan: Plan, steps_taken: int) -> None:
    if steps_taken > plan.total_steps:
        raise InputError(
            f"{folder.path} holds a run that has taken {steps_taken} steps, and this command ends at step "
            f"{plan.total_steps}. Raise --train.max_steps or --train.num_episodes, or choose another --run.dir."
        )


def resume_point(
    folder: RunFolder, plan: Plan, warn: Callable[[str], None], check: Check = tensors_unread
) -> Checkpoint | None:
    checkpoint = latest_checkpoint(folder.checkpoints, warn, check)
    if checkpoint is None:
        if folder.model.exists():
            raise InputError(f"{folder.path} holds a finished run without checkpoints. Choose another --run.dir.")
        return None
    state, settings = checkpoint.state, plan.settings
    if state["prompts_digest"] != plan.prompts_digest:
        _refuse_changes(folder, plan, [OTHER_PROMPTS])
    if state["backend"] != settings.backend:
        raise InputError(f"{checkpoint.folder} can only be resumed with --backend {state['backend']}.")
    _check_length(folder, plan, state["step"])
    return checkpoint


def _elections_fit(folder: RunFolder, plan: Plan, steps: int) -> bool:
    """Whether the last epoch's recorded prompts are those that this plan gives the same steps."""
    settings, prompts, size = plan.settings, plan.prompts, plan.settings.rollout.batch_size
    for step in range(steps, max(steps - math.ceil(len(prompts) / size), 0), -1):
        batch = [prompts[at] for at in batch_indices(step, size, len(prompts), settings.train.seed)]
        # Dynamic filtering draws further prompts, from anywhere in the data.
        possible = prompts if settings.algo.dynamic_filtering_enable else batch
        texts = {side.text for prompt in possible for side in (prompt, prompt.rephrased) if side}
        if any(election["prompt"] not in texts for election in whole_records(folder.elections(step))):
            return False
    return True


def _finished_on_these_prompts(folder: RunFolder, plan: Plan, steps: int, warn: Callable[[str], None]) -> bool:
    """Earlier releases kept the digest only in checkpoints, and a finished run need not have any."""
    if folder.prompts_digest.is_file():
        return read_json(folder.prompts_digest).get("digest") == plan.prompts_digest
    if last := step_folders(folder.checkpoints).get(steps):
        try:
            return open_checkpoint(last, tensors_unread).state["prompts_digest"] == plan.prompts_digest
        except Damaged as error:
            warn(str(error))
    return _elections_fit(folder, plan, steps)


def check_folder(plan: Plan, warn: Callable[[str], None]) -> Start:
    """The one check of a run folder, be its run new, stopped or finished. It writes nothing and reads no tensor."""
    folder = RunFolder(plan.settings)
    check_settings(folder, plan)
    _warn_of_unlike_scores(folder, plan, warn)
    steps = folder.finished_steps()
    scored = folder.last_scores() if steps == plan.total_steps else {}
    for note in plan.final.omissions(scored):
        warn(note)
    if steps < plan.total_steps:
        checkpoint = resume_point(folder, plan, warn)
        if checkpoint or not plan.settings.run.branch_from:
            return Start(checkpoint)
        check_teacher(plan, source := check_branch(plan.settings, plan.total_steps))
        return Start(branch=source)
    if not _finished_on_these_prompts(folder, plan, steps, warn):
        _refuse_changes(folder, plan, [OTHER_PROMPTS])
        warn("The run finished on other prompts than these. To train on these, make it longer or start a new one.")
    _check_length(folder, plan, steps)
    return Start(finished=True) if scored.keys() >= set(plan.final.names) else Start(trained=True)


def begin_after(folder: RunFolder, plan: Plan, step: int) -> None:
    """Make the folder that of a run with these settings and prompts which has taken `step` steps."""
    write_config(folder.config, plan.settings)
    folder.rewind(step)
    # After the rewind, so that it never stands beside a model that was trained on other prompts.
    write_json(folder.prompts_digest, {"format": DIGEST_FORMAT, "digest": plan.prompts_digest})
