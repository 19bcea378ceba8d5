"""The terminal during a job: a progress bar and one line a step. Everything else goes to a log file."""

import contextlib
import io
import os
import shutil
import sys
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from openrlhf_dcrl.errors import InputError, RunError, Stopped
from openrlhf_dcrl.process.terminal import BestEffortText

# Libraries report a failed write in their own words, and the half-written files are gone by then.
FULL_DISK_SIGNS = ("No space left", "Disk quota exceeded", "unexpected pos", "file write failed")
STEP_LINE = {
    "reward/mean": "reward {:.3f}",
    "consensus/rate": "consensus {:.2f}",
    "explorer/kl": "explorer KL {:.1e}",
    "canary/agreement": "canaries {:.0%}",
    "label/accuracy": "labels right {:.0%}",
    "response/length": "length {:.0f}",
    "timing/step_total": "{:.1f} s",
}


class Console:
    """Redirects the file descriptors too, since C libraries and child processes write to them directly."""

    def __init__(self, log: Path) -> None:
        self.log = log
        self._bar: Any = None
        self._exit = contextlib.ExitStack()

    def __enter__(self) -> Console:
        self.log.parent.mkdir(parents=True, exist_ok=True)
        # Never closed: logging handlers that libraries create during the job keep writing to it.
        self._file = BestEffortText(io.FileIO(self.log, "a"))
        self._terminal = self._exit.enter_context(BestEffortText(io.FileIO(os.dup(2), "w")))
        sys.stdout.flush()
        sys.stderr.flush()
        for descriptor in (1, 2):
            original = os.dup(descriptor)
            self._exit.callback(os.close, original)
            self._exit.callback(os.dup2, original, descriptor)
            os.dup2(self._file.fileno(), descriptor)
        self._exit.enter_context(contextlib.redirect_stdout(self._file))
        self._exit.enter_context(contextlib.redirect_stderr(self._file))
        return self

    def __exit__(self, *error: object) -> None:
        self._exit.close()

    def say(self, message: str) -> None:
        print(message, file=self._file)
        tqdm.write(message, file=self._terminal)

    def warn(self, message: str) -> None:
        self.say(f"Warning: {message}")

    def status(self, doing: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(doing)
        else:
            self.say(doing)

    def start_steps(self, done: int, total: int) -> None:
        # `disable=None` draws no bar where standard error is a file, as under SLURM.
        bar = tqdm(initial=done, total=total, unit="step", file=self._terminal, disable=None, dynamic_ncols=True)
        self._bar, self._total = self._exit.enter_context(bar), total

    def step_done(self, step: int, metrics: Mapping[str, float]) -> None:
        parts = [text.format(metrics[key]) for key, text in STEP_LINE.items() if key in metrics]
        if "consensus/gate_open" in metrics:
            parts.insert(2, "gate open" if metrics["consensus/gate_open"] else "gate closed")
        self._bar.update()
        self.say("  ".join([f"step {step}/{self._total}", *parts]))


@contextlib.contextmanager
def explained_failures(log: Path, output: Path, advice: str = "") -> Iterator[None]:
    """Inside a Console: any failure becomes one message, and its traceback goes to the log."""
    try:
        yield
    except InputError, Stopped:
        raise
    except Exception as error:
        details = traceback.format_exc()
        print(details)
        cause = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
        if any(sign in details for sign in FULL_DISK_SIGNS) or (output.exists() and not shutil.disk_usage(output).free):
            cause = f"The disk that holds {output} is full. Free some space; what was saved before is intact."
        raise RunError(f"{cause}\n{advice} The log is {log}".replace("\n ", "\n")) from error
