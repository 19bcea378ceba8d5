"""Ctrl-C, SIGTERM, a hang-up and SLURM's warning signal: save and stop. A second Ctrl-C stops at once."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from openrlhf_dcrl.errors import Stopped

# EX_TEMPFAIL: the launcher requeues a job that ends with it.
REQUEUE_EXIT_CODE = 75
EXIT_CODES = {signal.SIGINT: 130, signal.SIGTERM: 143, signal.SIGHUP: 129, signal.SIGUSR1: REQUEUE_EXIT_CODE}


def stop_signals() -> list[signal.Signals]:
    """Those to listen for. `nohup` ignores SIGHUP, so that the run goes on without its terminal."""
    return [number for number in EXIT_CODES if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN]


class StopRequest:
    """Remembers the first signal that asked the run to stop.

    While `deferred` is set, the training loop reads `received` and saves first. Otherwise the signal interrupts at
    once.
    """

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self.deferred = False  # while there is progress to save

    def error(self, outcome: str) -> Stopped:
        assert self.received is not None
        return Stopped(f"Stopped by {self.received.name}. {outcome}", EXIT_CODES[self.received])

    def _handle(self, number: int, frame: FrameType | None) -> None:
        repeated = self.received is not None
        self.received = self.received or signal.Signals(number)
        if (not self.deferred and not repeated) or (repeated and number == signal.SIGINT):
            # The one exception that Ray lets through its waits.
            raise KeyboardInterrupt

    def stop_deferring(self) -> None:
        """For when nothing is left to save. A signal that has been waiting interrupts now."""
        self.deferred = False
        if self.received:
            raise KeyboardInterrupt

    def listen(self) -> None:
        """Called again after Ray starts, because Ray installs a SIGTERM handler of its own."""
        for number in stop_signals():
            signal.signal(number, self._handle)

    @contextmanager
    def listening(self) -> Iterator[StopRequest]:
        previous = {number: signal.getsignal(number) for number in EXIT_CODES}
        self.listen()
        try:
            yield self
        except KeyboardInterrupt:
            raise self.error("The same command resumes from the last checkpoint.") from None
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)
