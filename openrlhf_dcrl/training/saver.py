"""The driver's part in saving and restoring a run."""

import copy
import shutil
import threading
import time
from collections.abc import Collection
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import ray

from openrlhf_dcrl.backends.hf_files import write_description
from openrlhf_dcrl.data.chat import is_chat_model
from openrlhf_dcrl.errors import RunError, Stopped
from openrlhf_dcrl.files import bytes_in, whole_folder
from openrlhf_dcrl.planning.plan import Plan
from openrlhf_dcrl.process.waiting import wait_for
from openrlhf_dcrl.reporting.console import Console
from openrlhf_dcrl.runtime.trainer import Trainer
from openrlhf_dcrl.storage import checkpoints
from openrlhf_dcrl.storage.best import RECORD, Best
from openrlhf_dcrl.storage.branches import origin_of
from openrlhf_dcrl.storage.output_dir import share_file
from openrlhf_dcrl.storage.parts import finished_ranks
from openrlhf_dcrl.storage.run_folder import RunFolder
from openrlhf_dcrl.storage.saves import record_save

WRITING = "writing a checkpoint"
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.02, 1.0


class Saver:
    """Saves a run's checkpoints and its model. When its `with` block ends, no checkpoint is still being written.

    The ranks write in the background. A thread here watches the folder for their parts and then makes the checkpoint
    visible, so that this happens even while a rank is busy or stuck in a long pass.
    """

    def __init__(self, plan: Plan, trainer: Trainer, folder: RunFolder, console: Console) -> None:
        self._plan, self._trainer, self._folder, self._console = plan, trainer, folder, console
        self._thread, self._abandoned = ThreadPoolExecutor(1, "checkpoint"), threading.Event()
        self._in_flight: Future[None] | None = None
        self._chat = is_chat_model(plan.tokenizer, plan.settings)
        self._best_version: str | None = None  # of the weights that this process has written to best/

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if not isinstance(error, KeyboardInterrupt):
                self._finish()
        except Exception as failure:
            if error is None or isinstance(error, Stopped):
                raise
            # It must not hide what ended the run.
            self._console.warn(f"The last checkpoint was not saved: {failure}")
        finally:
            self._abandoned.set()
            self._thread.shutdown()

    def _finish(self) -> None:
        in_flight, self._in_flight = self._in_flight, None
        if in_flight:
            if not in_flight.done():
                self._console.status(WRITING)
            in_flight.result()

    def poll(self) -> None:
        """Raises if a checkpoint could not be written."""
        if self._in_flight and self._in_flight.done():
            self._finish()

    def last_before(self, step: int) -> int | None:
        self._finish()
        return checkpoints.last_before(self._folder.checkpoints, step)

    def restore(self, checkpoint: checkpoints.Checkpoint) -> None:
        self._trainer.load_checkpoint(checkpoint.folder, checkpoint.state["adam_steps"])

    def save(self, state: dict[str, Any], protected: Collection[int | None]) -> None:
        """Returns once the ranks hold a copy of their state. An earlier save is waited for first."""
        plan, settings, parent = self._plan, self._plan.settings, self._folder.checkpoints
        called = time.monotonic()
        self._finish()
        if (step := state["step"]) == 0 or step in checkpoints.step_folders(parent):
            return
        # Before the checkpoint, so that no resume passes it by. Not at a stop between saves, which has little time.
        if settings.ckpt.save_hf and (step % settings.ckpt.save_steps == 0 or step == plan.total_steps):
            self._console.status("saving the model")
            with whole_folder(self._folder.step_model(step)) as folder:
                self._write_model(folder)
        started = time.monotonic()
        self._console.status(WRITING)
        state = copy.deepcopy(state) | {
            "adam_steps": self._trainer.adam_steps,
            "prompts_digest": plan.prompts_digest,
            "backend": settings.backend,
            "dtype": settings.dtype,
            "ranks": plan.layout.ranks,
            "origin": origin_of(settings),
        }
        with ExitStack() as unless_begun:
            folder = unless_begun.enter_context(checkpoints.writing(parent, state))
            self._trainer.call_checkpointer(WRITING, "begin_save", folder, settings.ckpt.background)
            writing, stall = unless_begun.pop_all(), time.monotonic() - called

        def complete() -> None:
            with writing:
                self._describe(folder / "description")
                self._wait_for_parts(folder)
                size = bytes_in(folder)
            seconds = time.monotonic() - started
            checkpoints.prune(parent, settings.ckpt.max_num, protected)
            record_save(self._folder.path, state["step"], size=size, stall_seconds=stall, seconds=seconds)

        self._in_flight = self._thread.submit(complete)
        if not settings.ckpt.background:
            self._finish()

    def _wait_for_parts(self, folder: Path) -> None:
        timeout, pause = self._plan.settings.run.timeout, FIRST_PAUSE_SECONDS
        deadline = time.monotonic() + timeout
        asked: dict[str, Any] = {}
        while missing := set(range(self._plan.layout.ranks)).difference(finished_ranks(folder)):
            if time.monotonic() > deadline:
                raise RunError(f"Trainer rank {min(missing)} did not write its part of {folder} within {timeout:g} s.")
            asked = asked or self._trainer.ask_if_written()
            if self._abandoned.wait(pause):
                raise CancelledError
            pause = min(1.5 * pause, LONGEST_PAUSE_SECONDS)
            # A busy rank answers later, and is not waited for. A dead one or a failed write raises.
            answered = set(ray.wait(list(asked.values()), num_returns=len(asked), timeout=0)[0])
            wait_for({rank: asked.pop(rank) for rank in list(asked) if asked[rank] in answered}, WRITING, timeout)

    def _describe(self, folder: Path) -> None:
        write_description(self._plan.model_dir, folder, self._plan.settings.dtype, self._chat)

    def _write_model(self, folder: Path) -> None:
        self._trainer.save_weights(folder)
        self._describe(folder)

    def save_best(self, best: Best) -> None:
        """Makes the policy as it is now the run's best/."""
        self._console.status("saving the best model")
        with whole_folder(self._folder.best) as folder:
            self._write_model(folder)
            best.write(folder)
        self._best_version = self._trainer.version("policy")

    def save_model(self) -> None:
        self._finish()
        self._console.status("saving the model")
        if self._folder.adapter:  # first, since model/ marks a run as finished
            with whole_folder(self._folder.adapter) as folder:
                self._trainer.save_adapter(folder)
        with whole_folder(self._folder.model) as folder:
            if self._best_version == self._trainer.version("policy"):
                ignore = shutil.ignore_patterns(RECORD)
                shutil.copytree(self._folder.best, folder, ignore=ignore, copy_function=share_file, dirs_exist_ok=True)
            else:
                self._write_model(folder)
