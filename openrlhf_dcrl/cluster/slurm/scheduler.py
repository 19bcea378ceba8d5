"""Asking SLURM's own programs about the cluster."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

from openrlhf_dcrl.errors import RunError

ANSWER_SECONDS = 120
UNCONFIGURED = "Could not establish a configuration source"


@dataclass(frozen=True)
class NodeKind:
    gpus: int
    cpus: int
    megabytes: int


def ask(*command: str, script: str = "") -> str:
    # These would filter or reshape the answer.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SINFO_", "SQUEUE_"))}
    try:
        done = subprocess.run(
            command, input=os.fsencode(script), capture_output=True, timeout=ANSWER_SECONDS, env=environment
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"{command[0]} did not answer within {ANSWER_SECONDS} s. Check that SLURM is up.") from None
    except OSError as error:
        raise RunError(f"Cannot run {command[0]}: {error.strerror}. Put SLURM's programs on PATH.") from error
    if done.returncode:
        raise RunError(f"{command[0]} failed: {' '.join(os.fsdecode(done.stderr or done.stdout).split())}")
    return os.fsdecode(done.stdout)


def slurm_is_set_up() -> bool:
    """A controller that is down still counts, so that a login node is never taken for a workstation."""
    if not shutil.which("sbatch"):
        return False
    try:
        ask("sinfo", "--version")
    except RunError as error:
        return UNCONFIGURED not in str(error)
    return True


def gpus_in(gres: str) -> int:
    """`gpu:a100:4(S:0-1),gpu:v100:2,nic:1` has 6."""
    entries = re.sub(r"\(.*?\)", "", gres).split(",")
    return sum(int(match[1]) for entry in entries if (match := re.fullmatch(r"gpu:(?:.*:)?(\d+)", entry)))


def node_kinds(partitions: str | None) -> list[NodeKind]:
    """The kinds of node in these partitions, or in the default one. Empty where a site hides them."""
    kinds = []
    for line in ask("sinfo", "--noheader", "--exact", "--all", "--format=%P|%c|%m|%G").splitlines():
        name, cpus, megabytes, gres = line.strip().split("|")
        if name.rstrip("*") in partitions.split(",") if partitions else name.endswith("*"):
            kinds.append(NodeKind(gpus_in(gres), int(cpus.rstrip("+")), int(megabytes.rstrip("+"))))
    return kinds


def host_names(node_list: str) -> list[str]:
    return ask("scontrol", "show", "hostnames", node_list).split()


def node_addresses(names: Sequence[str]) -> dict[str, str]:
    """The host name or address at which SLURM itself reaches each node."""
    listing = ask("sinfo", "--noheader", "--all", "--Node", f"--nodes={','.join(names)}", "--format=%N %o")
    known = dict(line.split() for line in listing.splitlines())
    return {name: known.get(name, name) for name in names}


def gpus_a_step_must_ask_for(job: str) -> list[int]:
    """The job's GPUs on each node. Empty if they were asked for by node, for then every step inherits them."""
    details = ask("scontrol", "--details", "show", "job", job)
    if re.search(r"\bTresPerNode=\S*gpu", details):
        return []
    groups = re.findall(r"\bNodes=(\S+) CPU_IDs=.* GRES=(\S*)", details)
    return [gpus_in(gres) for nodes, gres in groups for _ in host_names(nodes)]


def is_batch_job(job: str) -> bool:
    return not re.search(r"\bBatchFlag=0\b", ask("scontrol", "show", "job", job))
