"""The launcher's environment variables."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass

from openrlhf_dcrl.errors import InputError

VARIABLES = {
    "DCRL_MODEL": "--actor.model_name_or_path, unless that flag is given",
    "DCRL_DATA": "--data.prompt_dataset for `train`, unless that flag is given",
    "DCRL_RUN_DIR": "--run.dir, unless that flag is given. Default under SLURM: runs/NAME-JOBID",
    "DCRL_NODES": "nodes to ask for. Default: the fewest that hold the recipe",
    "DCRL_GPUS_PER_NODE": "GPUs to use on each node. Default: from the recipe and the partition",
    "DCRL_PARTITION": "sbatch --partition",
    "DCRL_ACCOUNT": "sbatch --account",
    "DCRL_TIME": "sbatch --time",
    "DCRL_CPUS_PER_NODE": "CPUs to ask for on each node. Default: the GPUs' share of the node",
    "DCRL_MEMORY": "sbatch --mem. Default: the GPUs' share of the node",
    "DCRL_SBATCH_ARGS": "more sbatch options, quoted as in a shell; they override the launcher's",
    "DCRL_CONTAINER": "image to run in: a .sif file for Apptainer, anything else for Pyxis",
    "DCRL_CONTAINER_MOUNTS": "more mounts, as SOURCE:TARGET separated by commas",
    "DCRL_INTERFACE": "network interface for Ray. Default: the one that leads to the other nodes",
    "DCRL_NODE_TIMEOUT": "seconds to wait for every node to join [900]",
    "DCRL_SAVE_SECONDS": "seconds before the time limit at which the job saves and requeues [600]",
    "DCRL_MAX_REQUEUES": "times that a job may requeue itself [20]",
    "DCRL_PREPARE": "0 submits without reading the model and the data first",
    "DCRL_LOCAL": "1 runs on this machine even where SLURM is present",
    "DCRL_VENV": "Python environment to use or build. Default: .venv in the checkout",
    "DCRL_ROOT": "the checkout, for a script that was copied out of it",
}
LONGEST_SIGNAL_LEAD = 65535  # sbatch --signal takes no more.


@dataclass(frozen=True)
class Options:
    model: str | None
    data: str | None
    run_dir: str | None
    nodes: int | None
    gpus_per_node: int | None
    partition: str | None
    account: str | None
    time: str | None
    cpus_per_node: int | None
    memory: str | None
    sbatch_arguments: list[str]
    container: str | None
    mounts: list[str]
    interface: str | None
    node_timeout: int
    save_seconds: int
    max_requeues: int
    prepare: bool
    local: bool
    root: str | None


def limit_seconds(time: str) -> float:
    """The length of a SLURM time limit."""
    if time.lower() in ("infinite", "unlimited"):
        return float("inf")
    if not (match := re.fullmatch(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})", time)):
        raise InputError(f"DCRL_TIME cannot be {time!r}. Give minutes, HH:MM:SS or DAYS-HH:MM:SS.")
    days, parts = match[1], [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    seconds = 86400 * int(days or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    return seconds or float("inf")


def read_options(environment: Mapping[str, str]) -> Options:
    def text(name: str) -> str | None:
        return environment.get(name) or None

    def number(name: str, least: int = 1) -> int | None:
        if (value := text(name)) is None:
            return None
        if not value.isdecimal() or int(value) < least:
            raise InputError(f"{name} cannot be {value!r}. Give a whole number, {least} or more.")
        return int(value)

    def switch(name: str, default: str) -> bool:
        if (value := text(name) or default) not in ("0", "1"):
            raise InputError(f"{name} cannot be {value!r}. Give 0 or 1.")
        return value == "1"

    try:
        sbatch_arguments = shlex.split(text("DCRL_SBATCH_ARGS") or "")
    except ValueError as error:
        raise InputError(f"Cannot read DCRL_SBATCH_ARGS: {error}. Quote it as in a shell.") from error
    time, save_seconds = text("DCRL_TIME"), number("DCRL_SAVE_SECONDS") or 600
    if save_seconds > LONGEST_SIGNAL_LEAD:
        raise InputError(f"DCRL_SAVE_SECONDS cannot exceed {LONGEST_SIGNAL_LEAD}, which is SLURM's limit. Lower it.")
    # SLURM may send the warning up to a minute early.
    if time and limit_seconds(time) <= save_seconds + 60:
        raise InputError(
            f"DCRL_TIME={time} leaves no time to train, as the job stops {save_seconds} s before its limit to save. "
            "Raise it, or lower DCRL_SAVE_SECONDS."
        )
    requeues = number("DCRL_MAX_REQUEUES", least=0)
    return Options(
        model=text("DCRL_MODEL"),
        data=text("DCRL_DATA"),
        run_dir=text("DCRL_RUN_DIR"),
        nodes=number("DCRL_NODES"),
        gpus_per_node=number("DCRL_GPUS_PER_NODE"),
        partition=text("DCRL_PARTITION"),
        account=text("DCRL_ACCOUNT"),
        time=time,
        cpus_per_node=number("DCRL_CPUS_PER_NODE"),
        memory=text("DCRL_MEMORY"),
        sbatch_arguments=sbatch_arguments,
        container=text("DCRL_CONTAINER"),
        mounts=[mount for mount in (text("DCRL_CONTAINER_MOUNTS") or "").split(",") if mount],
        interface=text("DCRL_INTERFACE"),
        node_timeout=number("DCRL_NODE_TIMEOUT") or 900,
        save_seconds=save_seconds,
        max_requeues=20 if requeues is None else requeues,
        prepare=switch("DCRL_PREPARE", "1"),
        local=switch("DCRL_LOCAL", "0"),
        root=text("DCRL_ROOT"),
    )
