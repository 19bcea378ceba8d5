"""Runs symbolic work in a separate process, where it can be held to a deadline and a memory cap."""

import logging
import os
import subprocess
import sys
import tempfile
import time
import weakref
from multiprocessing.connection import Connection, Pipe

from openrlhf_dcrl.answers.formulas import Formula, Match
from openrlhf_dcrl.answers.values import FormulaValues
from openrlhf_dcrl.errors import RunError

logger = logging.getLogger(__name__)

_START_SECONDS = 300

# The reply to a Formula is its values, and to a Match whether the two are equal. None: SymPy gave no result.
Job = Formula | Match
Reply = FormulaValues | bool | None


class LimitExceeded(Exception):
    """A formula needed more time or memory than it is allowed."""


class WorkerDied(Exception):
    """The worker ended without a reply. That says nothing certain about the formula."""


class Sandbox:
    """The handle on the worker process. It starts one when needed, and again if that was stopped. Not thread-safe."""

    def __init__(self, deadline_seconds: float, memory_mb: int) -> None:
        self._deadline_seconds = deadline_seconds
        self._memory_mb = memory_mb
        self._worker: _Worker | None = None
        self.start_up_seconds = 0.0  # of all its workers so far

    def run(self, job: Job) -> Reply:
        """A worker may be killed at any moment, even as it starts, so a second one gets the same job."""
        try:
            return self._attempt(job)
        except (WorkerDied, RunError) as error:
            logger.warning("%s Trying once more.", error)
            return self._attempt(job)

    def _attempt(self, job: Job) -> Reply:
        # A worker that died while idle says nothing about this formula. One inherited by a fork is the parent's.
        if self._worker is None or not self._worker.is_usable():
            self.close()
            started = time.monotonic()
            self._worker = _Worker(self._deadline_seconds, self._memory_mb)
            self.start_up_seconds += time.monotonic() - started
        try:
            reply = self._worker.ask(job, self._deadline_seconds)
        except BaseException:
            # After an interrupt too: a late reply would be taken for the next formula's.
            self.close()
            raise
        if isinstance(reply, OverflowError):
            raise LimitExceeded
        if isinstance(reply, Exception):
            logger.warning("Comparing %s as text, because SymPy failed on it. %s", job, reply)
            return None
        return reply

    def close(self) -> None:
        if self._worker is not None:
            self._worker.stop()
            self._worker = None


class _Worker:
    def __init__(self, deadline_seconds: float, memory_mb: int) -> None:
        self._owner = os.getpid()
        self._connection, theirs = Pipe()
        arguments = (theirs.fileno(), self._owner, deadline_seconds, memory_mb)
        with theirs, tempfile.TemporaryFile() as log:
            try:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "openrlhf_dcrl.answers.worker", *map(str, arguments)],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    pass_fds=[theirs.fileno()],
                    env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                    # Ctrl-C is for the parent, which then stops the worker.
                    process_group=0,
                )
            except OSError as error:
                raise RunError(f"The process that compares formulas could not start: {error}.") from error
            self.stop = weakref.finalize(self, _stop, self._process, self._connection, self._owner)
            theirs.close()
            try:
                self._receive(_START_SECONDS)
            except TimeoutError, EOFError, ConnectionError:
                self.stop()
                log.seek(0)
                cause = log.read().decode(errors="replace").strip().rpartition("\n")[2] or "it gave no reply"
                raise RunError(
                    f"The process that compares formulas could not start: {cause}. "
                    f"It needs math-verify installed, and must fit in its memory cap of {memory_mb} MB."
                ) from None

    def is_usable(self) -> bool:
        return self._owner == os.getpid() and self._process.poll() is None

    def ask(self, job: Job, seconds: float) -> Reply | Exception:
        try:
            self._connection.send(job)
            return self._receive(seconds)
        except TimeoutError:
            raise LimitExceeded from None
        except EOFError, OSError:
            raise WorkerDied(f"The process that compares formulas died on {job}.") from None

    def _receive(self, seconds: float) -> Reply | Exception:
        if not self._connection.poll(seconds):
            raise TimeoutError
        return self._connection.recv()


def _stop(process: subprocess.Popen[bytes], connection: Connection, owner: int) -> None:
    connection.close()
    if owner == os.getpid():
        process.kill()
        process.wait()
