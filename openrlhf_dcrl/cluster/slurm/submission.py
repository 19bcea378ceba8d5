"""On a login node: what to ask SLURM for, and asking."""

import os
import shlex
import sys
from collections.abc import Sequence

from openrlhf_dcrl.cluster.slurm import scheduler, sizing
from openrlhf_dcrl.cluster.slurm.command import Command
from openrlhf_dcrl.cluster.slurm.messages import say
from openrlhf_dcrl.cluster.slurm.options import Options
from openrlhf_dcrl.cluster.slurm.scheduler import NodeKind
from openrlhf_dcrl.errors import InputError, RunError

USUAL_NODE_GPUS = 8
# A node's listed cores and memory include what the site keeps for the system.
USABLE_SHARE = 0.9


def partition_kinds(options: Options) -> list[NodeKind]:
    return scheduler.node_kinds(options.partition or os.environ.get("SBATCH_PARTITION"))


def choose_size(command: Command, options: Options, kinds: Sequence[NodeKind]) -> list[int]:
    """GPUs on each node to ask for. Nodes that the user asked for are filled; else the recipe's needs decide."""
    layout, given = command.layout, command.given
    on_cpu = command.device == "cpu"
    largest = layout.gpus if on_cpu else max((kind.gpus for kind in kinds), default=0) or USUAL_NODE_GPUS
    nodes = options.nodes or sizing.fewest_nodes(layout, options.gpus_per_node or largest, given)
    if options.gpus_per_node or (options.nodes and not on_cpu):
        return [options.gpus_per_node or largest] * nodes
    return [sizing.fewest_gpus_per_node(layout, nodes, largest, given)] * nodes


def _resources(device: str, gpus: int, options: Options, kinds: Sequence[NodeKind]) -> list[str]:
    """SLURM's own default is often one core and its memory, which would starve the GPUs."""
    cpus, memory = options.cpus_per_node, options.memory
    request = [] if device == "cpu" else [f"--gpus-per-node={gpus}"]
    holding = [kind for kind in kinds if kind.gpus >= gpus]
    if device == "cpu":
        cpus = cpus or min([gpus, *(kind.cpus for kind in kinds)])
    elif any(kind.gpus > gpus for kind in holding):
        cpus = cpus or max(int(USABLE_SHARE * min(kind.cpus * gpus / kind.gpus for kind in holding)), 1)
        memory = memory or f"{int(USABLE_SHARE * min(kind.megabytes * gpus / kind.gpus for kind in holding))}M"
    elif holding or gpus >= USUAL_NODE_GPUS:
        request += [] if cpus else ["--exclusive"]
        memory = memory or "0"
    return request + ([f"--cpus-per-task={cpus}"] if cpus else []) + ([f"--mem={memory}"] if memory else [])


def sbatch_command(command: Command, options: Options, gpus: Sequence[int], kinds: Sequence[NodeKind]) -> list[str]:
    chosen = {"partition": options.partition, "account": options.account, "time": options.time}
    return [
        *("sbatch", "--parsable", f"--job-name={command.title}", f"--nodes={len(gpus)}", "--ntasks-per-node=1"),
        *_resources(command.device, gpus[0], options, kinds),
        *(f"--{name}={value}" for name, value in chosen.items() if value),
        *(f"--signal=B:USR1@{options.save_seconds}", "--requeue", "--open-mode=append", "--export=ALL"),
        *options.sbatch_arguments,
    ]


def submit(command: Command, options: Options, arguments: Sequence[str]) -> int:
    """The job runs this launcher with the same `arguments`, and fits them to the allocation that it is given."""
    kinds = partition_kinds(options)
    gpus = choose_size(command, options, kinds)
    fitted = command.fitted_to(gpus)
    sbatch = sbatch_command(command, options, gpus, kinds)
    script = f"#!/bin/sh\nexec {shlex.join([sys.executable, '-P', '-m', __package__, *arguments])}\n"
    try:
        scheduler.ask(*sbatch, "--test-only", script=script)
    except RunError as error:
        raise InputError(
            f"SLURM refuses `{shlex.join(sbatch)}`. {error}. "
            "Check DCRL_PARTITION, DCRL_ACCOUNT, DCRL_TIME, DCRL_NODES and DCRL_GPUS_PER_NODE."
        ) from error
    if options.prepare:
        fitted.prepare()
    job = scheduler.ask(*sbatch, script=script).strip().splitlines()[-1].split(";")[0]
    say(f"Submitted job {job}: {shlex.join(sbatch)}")
    say(f"Run folder: {command.folder(job)}. Output, unless redirected: slurm-{job}.out")
    print(job)
    return 0
