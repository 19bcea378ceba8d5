"""Internal: what SLURM says of a run's job. Only it knows of a queue, a time limit or a lost node."""

import os
import subprocess
from dataclasses import dataclass

ANSWER_SECONDS = 5
WAITING = ("PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD", "SPECIAL_EXIT")
# Ends that say nothing against the run itself.
INTERRUPTIONS = {
    "TIMEOUT": "it reached its time limit",
    "DEADLINE": "it reached its deadline",
    "CANCELLED": "it was cancelled",
    "PREEMPTED": "another job took its nodes",
}
FAILURES = {
    "OUT_OF_MEMORY": "it ran out of host memory",
    "NODE_FAIL": "a node failed",
    "BOOT_FAIL": "a node did not boot",
    "FAILED": "it exited with an error",
}


@dataclass(frozen=True)
class Verdict:
    """A job's state in SLURM's words. The other fields are known only while it is in the queue."""

    state: str
    reason: str | None = None
    time_left: str | None = None
    start: str | None = None

    @property
    def waiting(self) -> bool:
        return self.state in WAITING

    @property
    def ended(self) -> bool:
        return self.state == "COMPLETED" or self.meaning is not None

    @property
    def meaning(self) -> str | None:
        return (INTERRUPTIONS | FAILURES).get(self.state)


def _ask(*command: str) -> list[str]:
    """The fields of the answer's last line; none if SLURM is absent, slow, or has forgotten the job."""
    # These would filter or reshape the answer.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SACCT_"))}
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=ANSWER_SECONDS, env=environment
        )
    except OSError, subprocess.TimeoutExpired:
        return []
    lines = done.stdout.strip().splitlines()
    return [field.strip() for field in lines[-1].split("|")] if lines and not done.returncode else []


def verdict_on(job: str) -> Verdict | None:
    """Asks squeue, which forgets a job minutes after its end, and then sacct, which only some sites have."""
    fields = _ask("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T|%r|%L|%S")
    fields = fields or _ask("sacct", "--noheader", "--parsable2", "--allocations", f"--jobs={job}", "--format=State")
    if not fields or not fields[0]:
        return None
    details = [None if field in ("None", "N/A", "UNLIMITED", "NOT_SET", "INVALID") else field for field in fields[1:4]]
    return Verdict(fields[0].split()[0], *details)  # sacct says "CANCELLED by 1000".
