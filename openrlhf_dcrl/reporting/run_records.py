"""Internal: the two small records from which `dcrl status` tells how a run stands.

The training process writes attempt.json, and the launcher job.json. Each describes only the latest attempt or job.
"""

import contextlib
import json
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import psutil
from pydantic import BaseModel, ValidationError

from openrlhf_dcrl.errors import DcrlError, InputError, Stopped
from openrlhf_dcrl.files import write_json

FORMAT_VERSION = 1
ATTEMPT_FILE, JOB_FILE = "attempt.json", "job.json"


def _process_table() -> str:
    """Identifies the set of process ids in use: it differs by machine, boot and container, unlike a host name."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


class Attempt(BaseModel):
    """One start of the training process. A process that is killed leaves `running` behind."""

    format: int = FORMAT_VERSION
    state: Literal["running", "finished", "stopped", "failed"] = "running"
    host: str
    pid: int
    process_table: str = ""
    job: str | None = None
    total_steps: int
    started: float
    ended: float | None = None
    cause: str | None = None

    def is_gone(self) -> bool:
        """Whether the process has certainly ended. On another machine that cannot be known, and this is False."""
        if not self.process_table or self.process_table != _process_table():
            return False
        try:
            return psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE
        except psutil.Error:
            return not psutil.pid_exists(self.pid)  # It may only be hidden, as another user's.


class Job(BaseModel):
    """The SLURM job that was last given the folder. `cause` is a failure that the launcher saw."""

    format: int = FORMAT_VERSION
    id: str
    recorded: float
    output: str | None = None
    cause: str | None = None


def read_record[Record: (Attempt, Job)](path: Path, kind: type[Record]) -> Record | None:
    """None where it is missing, as in folders of older releases, or damaged."""
    try:
        content: Any = json.loads(path.read_bytes())
    except FileNotFoundError, ValueError:
        return None
    if isinstance(content, dict) and isinstance(written := content.get("format"), int) and written > FORMAT_VERSION:
        raise InputError(f"{path} has format {written}, from a newer openrlhf-dcrl. Upgrade to read it.")
    try:
        return kind.model_validate(content)
    except ValidationError:
        return None


def _write(path: Path, record: BaseModel) -> None:
    # On a full disk this must not hide how the run ended, nor a job's number once it is submitted.
    with contextlib.suppress(OSError):
        write_json(path, record.model_dump())


@contextlib.contextmanager
def recorded_attempt(folder: Path, total_steps: int) -> Iterator[None]:
    """Records the start of the block, and its end with the cause. The caller holds the folder's lock."""
    attempt = Attempt(
        host=socket.gethostname(),
        pid=os.getpid(),
        process_table=_process_table(),
        job=os.environ.get("SLURM_JOB_ID"),
        total_steps=total_steps,
        started=time.time(),
    )
    _write(folder / ATTEMPT_FILE, attempt)
    try:
        yield
        attempt.state = "finished"
    except BaseException as error:
        attempt.state = "stopped" if isinstance(error, Stopped | KeyboardInterrupt) else "failed"
        attempt.cause = str(error) if isinstance(error, DcrlError) else f"{type(error).__name__}: {error}".rstrip(": ")
        raise
    finally:
        attempt.ended = time.time()
        _write(folder / ATTEMPT_FILE, attempt)


def record_job(folder: Path, job: str, output: str | None = None) -> None:
    """At submission, and at each start of the job. `output` is SLURM's output file; a known one is kept."""
    earlier = read_record(folder / JOB_FILE, Job)
    output = output or (earlier.output if earlier and earlier.id == job else None)
    _write(folder / JOB_FILE, Job(id=job, recorded=time.time(), output=output))


def record_job_failure(folder: Path, cause: str) -> None:
    """For what the training process cannot record: a node that is refused or lost, or Ray not starting."""
    if job := read_record(folder / JOB_FILE, Job):
        _write(folder / JOB_FILE, job.model_copy(update={"cause": cause}))
