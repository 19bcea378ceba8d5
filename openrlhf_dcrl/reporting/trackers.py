"""Sending a run's figures to the trackers that were asked for. One that fails or hangs is dropped with a warning."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.reporting.tables import Row, election_rows, evaluation_metrics

# Longer than W&B's own time limits, whose messages say more than ours can.
CALL_SECONDS = 180.0


class Tracker(Protocol):
    """A service that metrics are sent to."""

    def open(self) -> None: ...

    def log_step(self, step: int, metrics: Mapping[str, float], elections: Sequence[Row]) -> None: ...

    def log_evaluation(self, step: int, metrics: Mapping[str, float]) -> None: ...

    def close(self, failed: bool) -> None:
        """Also called when `open` has failed."""


def _failure_of(call: Callable[[], None]) -> str | None:
    """In a thread, so that it has a deadline, and so that a stop signal is never taken for a tracker's failure."""
    failures: list[str] = []

    def attempt() -> None:
        try:
            call()
        except (Exception, SystemExit) as error:  # W&B exits when its service has crashed.
            failures.append(f"{type(error).__name__}: {error}")

    thread = threading.Thread(target=attempt, name="tracker", daemon=True)
    thread.start()
    thread.join(CALL_SECONDS)
    if thread.is_alive():
        return f"no answer within {CALL_SECONDS:g} seconds"
    return failures[0] if failures else None


class Trackers:
    """The trackers of one run. One that fails is dropped with a warning."""

    def __init__(self, settings: Settings, run_dir: Path, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._active: dict[str, Tracker] = {}
        # These modules import their clients only in `open`, where a broken installation is one more failure.
        if settings.logger.tensorboard_dir:
            from openrlhf_dcrl.reporting.tensorboard_tracker import TensorBoardTracker

            folder = Path(settings.logger.tensorboard_dir).expanduser() / run_dir.name
            self._active["TensorBoard"] = TensorBoardTracker(folder)
        if settings.logger.wandb.project:
            from openrlhf_dcrl.reporting.wandb_tracker import WandbTracker

            self._active["W&B"] = WandbTracker(settings.logger.wandb, run_dir, warn)

    def __enter__(self) -> Trackers:
        try:
            self._for_each(lambda tracker: tracker.open())
        except BaseException as stop:
            self.__exit__(type(stop))
            raise
        return self

    def __exit__(self, error_type: object = None, *details: object) -> None:
        while self._active:
            name, tracker = self._active.popitem()
            if failure := _failure_of(partial(tracker.close, error_type is not None)):
                self._warn(f"{name} may lack the last steps ({failure}). The run folder has them all.")

    def log(self, step: int, metrics: Mapping[str, float], elections: Sequence[Mapping[str, Any]]) -> None:
        self._for_each(lambda tracker: tracker.log_step(step, metrics, election_rows(elections)))

    def log_evaluation(self, step: int, results: Mapping[str, Mapping[str, Any]]) -> None:
        self._for_each(lambda tracker: tracker.log_evaluation(step, evaluation_metrics(results)))

    def _for_each(self, call: Callable[[Tracker], None]) -> None:
        for name, tracker in list(self._active.items()):
            if failure := _failure_of(partial(call, tracker)):
                del self._active[name]
                self._warn(f"{name} failed ({failure}). The run goes on without it; metrics.jsonl has every metric.")
                _failure_of(partial(tracker.close, True))
