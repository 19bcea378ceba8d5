"""Inside an allocation: Ray on every node, the command on the first, and a requeue when time runs out."""

import os
import queue
import secrets
import signal
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from openrlhf_dcrl.cluster.slurm import scheduler, sizing
from openrlhf_dcrl.cluster.slurm.command import Command
from openrlhf_dcrl.cluster.slurm.containers import agent_command
from openrlhf_dcrl.cluster.slurm.messages import CLOSED, Message, receive, say, send
from openrlhf_dcrl.cluster.slurm.options import Options
from openrlhf_dcrl.errors import DcrlError, InputError, RunError, Stopped
from openrlhf_dcrl.training.signals import EXIT_CODES, REQUEUE_EXIT_CODE

STOP_SECONDS = 90
ABORT_SECONDS = 10
# The allocation may have been cut into tasks some other way; the one task on each node gets all of it.
TASK_VARIABLES = (
    *("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK", "SLURM_TRES_PER_TASK"),
    *("SLURM_GPUS_PER_TASK", "SLURM_CPU_BIND", "SLURM_GPU_BIND", "SLURM_TRES_BIND", "SLURM_DISTRIBUTION"),
)


class Agents:
    """One job step with an agent on each node. Signals and the agents' messages arrive in one queue."""

    def __init__(self, nodes: Sequence[str], seconds: int) -> None:
        self.nodes, self._seconds = nodes, seconds
        self.signals: list[signal.Signals] = []
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._all_arrived = False
        for number in EXIT_CODES:
            signal.signal(number, lambda received, _: self._note_signal(received))

    def _note_signal(self, number: int) -> None:
        self.signals.append(signal.Signals(number))
        self._inbox.put({"kind": "signal", "number": number})

    def start(self, agent: Sequence[str]) -> None:
        environment = {name: value for name, value in os.environ.items() if not name.startswith(TASK_VARIABLES)}
        # Made here and passed in the environment, the token reaches neither a command line nor a file.
        environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        count = len(self.nodes)
        command = ["srun", f"--nodes={count}", f"--ntasks={count}", "--ntasks-per-node=1", "--job-name=dcrl"]
        command += ["--overlap", "--cpu-bind=none", "--mpi=none", "--export=ALL", "--input=all"]
        command += ["--kill-on-bad-exit=1", "--wait=0", *agent]
        self._deadline = time.monotonic() + self._seconds
        try:
            # In its own session, srun does not see a Ctrl-C, which it would turn into a kill.
            self._srun = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True
            )
        except OSError as error:
            raise RunError(f"Cannot run srun: {error.strerror}. Put SLURM's programs on PATH.") from error
        assert self._srun.stdout
        receive(self._srun.stdout, self._inbox)

    def order(self, node: str, kind: str, **fields: Any) -> None:
        assert self._srun.stdin
        send(self._srun.stdin.fileno(), kind, node=node, **fields)

    def _next(self, timeout: float) -> Message:
        try:
            message = self._inbox.get(timeout=timeout)
        except queue.Empty:
            return {"kind": "nothing"}
        if message["kind"] == "signal" and "node" in message:
            self.signals.append(signal.Signals(message["number"]))
        if message["kind"] == "failed":
            raise Stopped(f"On {message['node']}: {message['cause']}", message["code"])
        if message["kind"] == CLOSED:
            if signal.SIGTERM in self.signals:
                raise Stopped("SLURM ended the job; the same command resumes it.", EXIT_CODES[signal.SIGTERM])
            raise RunError("The job step ended early; srun's messages above give the cause.")
        return message

    def gather(self, kind: str, nodes: Sequence[str]) -> dict[str, Message]:
        """One deadline covers the whole start-up."""
        found: dict[str, Message] = {}
        while missing := [node for node in nodes if node not in found]:
            if time.monotonic() > self._deadline:
                raise RunError(
                    f"{', '.join(missing)} did not {'start' if kind == 'arrived' else 'join Ray'} within "
                    f"{self._seconds} s. Raise DCRL_NODE_TIMEOUT, or leave bad nodes out with sbatch --exclude."
                )
            message = self._next(timeout=1)
            if message["kind"] == "signal":
                received = signal.Signals(message["number"])
                raise Stopped(f"Stopped by {received.name} during start-up.", EXIT_CODES[received])
            if message["kind"] == kind:
                found[message["node"]] = message
        self._all_arrived = True
        return {node: found[node] for node in nodes}

    def exit_code(self) -> int:
        """Waits for the command, whose own phases have deadlines, and hands signals on to it."""
        while (message := self._next(timeout=1))["kind"] != "finished":
            # A second SIGINT means "do not save", so one that reached every node must count once.
            if message["kind"] == "signal" and message.get("node", self.nodes[0]) == self.nodes[0]:
                self.order(self.nodes[0], "signal", number=message["number"])
        code = message["code"]
        return code if code >= 0 else EXIT_CODES.get(-code, 128 - code)

    def stop(self) -> None:
        assert self._srun.stdin
        self._srun.stdin.close()
        # On SIGTERM srun kills the tasks that have not left by themselves.
        for seconds, insist in (
            (STOP_SECONDS if self._all_arrived else 2, self._srun.terminate),
            (ABORT_SECONDS, self._srun.kill),
        ):
            try:
                self._srun.wait(seconds)
                return
            except subprocess.TimeoutExpired:
                insist()


def _gpu_request(job: str) -> list[str]:
    gpus = scheduler.gpus_a_step_must_ask_for(job)
    if not (each := min(gpus, default=0)):
        return []
    if idle := sum(gpus) - each * len(gpus):
        say(
            f"Warning: {idle} of {sum(gpus)} GPUs will be idle: a job step takes the same number on every node. "
            "Allocate with --gpus-per-node."
        )
    return [f"--gpus-per-node={each}"]


def _usable_gpus(command: Command, options: Options, seen: dict[str, int]) -> list[int]:
    if command.device == "cpu":
        slots = options.gpus_per_node or sizing.fewest_gpus_per_node(
            command.layout, len(seen), command.layout.gpus, command.given
        )
        return [slots] * len(seen)
    for node, count in seen.items():
        if count < (needed := options.gpus_per_node or 1):
            raise InputError(
                f"The allocation has {count} GPU(s) on {node}, and needs {needed} or more. "
                "Allocate with --gpus-per-node, or run the script on a login node and let it submit itself."
            )
    if options.gpus_per_node and (idle := sum(seen.values()) - options.gpus_per_node * len(seen)):
        say(f"Warning: DCRL_GPUS_PER_NODE leaves {idle} of the allocation's GPUs idle.")
    return [options.gpus_per_node or count for count in seen.values()]


def _run(agents: Agents, command: Command, options: Options, logs: Path) -> int:
    nodes = agents.nodes
    addresses = scheduler.node_addresses(nodes)
    arrivals = agents.gather("arrived", nodes)
    gpus = _usable_gpus(command, options, {node: arrival["gpus"] for node, arrival in arrivals.items()})
    command = command.fitted_to(gpus)

    def start_ray(index: int, head: str | None) -> None:
        peer = addresses[nodes[0 if index else 1]] if len(nodes) > 1 else None
        shared = {"interface": options.interface, "device": command.device, "logs": str(logs)}
        agents.order(nodes[index], "start", head=head, peer=peer, gpus=gpus[index], **shared)

    start_ray(0, None)
    head = agents.gather("joined", nodes[:1])[nodes[0]]["head"]
    for index in range(1, len(nodes)):
        start_ray(index, head)
    agents.gather("joined", nodes[1:])
    say(f"Ray is up at {head} on {', '.join(nodes)}.")
    agents.order(nodes[0], "run", arguments=command.arguments, head=head)
    return agents.exit_code()


def _requeue(job: str, options: Options) -> None:
    restarts = int(os.environ.get("SLURM_RESTART_COUNT", "0"))
    if not scheduler.is_batch_job(job):
        say("Only a batch job can be requeued.")
    elif restarts >= options.max_requeues:
        say(f"Not requeued: the job has restarted {restarts} time(s), and DCRL_MAX_REQUEUES allows no more.")
    else:
        say(f"Requeueing job {job}.")
        # SLURM answers by sending SIGTERM to this job, scontrol included.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        scheduler.ask("scontrol", "requeue", job)


def run_in_allocation(command: Command, options: Options) -> int:
    job = os.environ["SLURM_JOB_ID"]
    nodes = scheduler.host_names(os.environ["SLURM_JOB_NODELIST"])
    agents = Agents(nodes, options.node_timeout)
    if options.nodes and options.nodes != len(nodes):
        say(f"Warning: DCRL_NODES is {options.nodes}, but the allocation has {len(nodes)} node(s); all are used.")
    command = command.in_job(job)
    folder = Path(command.folder(job)).expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another run folder.") from error
    say(f"Job {job} has {len(nodes)} node(s). Run folder: {folder}")
    agents.start([*_gpu_request(job), *agent_command(options, [str(folder), *command.paths])])
    try:
        code = _run(agents, command, options, folder / "logs" / "ray")
    except DcrlError as error:
        say(f"dcrl: {error}")
        code = error.exit_code
    finally:
        agents.stop()
    # A job that was cancelled while it saved must stay cancelled.
    if code == REQUEUE_EXIT_CODE and set(agents.signals) <= {signal.SIGUSR1}:
        _requeue(job, options)
    return code
