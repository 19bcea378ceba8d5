"""The agent that srun starts on each node. It runs Ray there, and on the first node the `dcrl` command too."""

import contextlib
import os
import queue
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

from openrlhf_dcrl.cli.main import print_any_text
from openrlhf_dcrl.config.machine import check_gpu_machine, gpu_memory_gib, visible_gpus
from openrlhf_dcrl.errors import DcrlError, InputError, RunError
from openrlhf_dcrl.launch.messages import CLOSED, Message, receive, say, send
from openrlhf_dcrl.process.descendants import adopt_orphans, kill_descendants
from openrlhf_dcrl.process.environment import (
    LOOPBACK,
    LOOPBACK_ONLY,
    NO_TELEMETRY,
    RAY_DEFAULTS,
    compile_caches,
    direct_loopback,
    make_scratch,
    private_home,
)
from openrlhf_dcrl.process.signals import EXIT_CODES
from openrlhf_dcrl.runtime.ray_cluster import HEAD_STOP_SECONDS

POLL_SECONDS = 0.2
# Ray's fixed wait for its own agents. A start that fails sooner did not fail for being slow.
RAY_PATIENCE_SECONDS = 15
# SLURM sets these beside CUDA_VISIBLE_DEVICES, and Ray refuses to start with the first.
OTHER_VENDORS = ("ROCR_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL")


def own_address(peer: str | None, interface: str | None) -> str:
    """Not taken from the host name, which many machines map to loopback."""
    if peer is None:
        return LOOPBACK
    if interface:
        interfaces = psutil.net_if_addrs()
        for entry in interfaces.get(interface, ()):
            if entry.family == socket.AF_INET:
                return entry.address
        raise InputError(f"DCRL_INTERFACE={interface} has no IPv4 address. Choose from {', '.join(interfaces)}.")
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((peer, 9))  # This only picks a route; nothing is sent.
            return probe.getsockname()[0]
    except OSError as error:
        raise InputError(f"There is no IPv4 route to {peer} ({error.strerror}). Set DCRL_INTERFACE.") from error


class Agent:
    """One node's part of a job: it starts Ray or the `dcrl` command when the launcher says so, and reports back."""

    def __init__(self) -> None:
        self.name = os.environ["SLURMD_NODENAME"]
        # Each node is given its address. LOOPBACK_ONLY only stops Ray from also guessing one through a public host.
        self.environment = RAY_DEFAULTS | dict(os.environ) | NO_TELEMETRY | LOOPBACK_ONLY | direct_loopback()
        self.ray: subprocess.Popen[bytes] | None = None
        self.driver: subprocess.Popen[bytes] | None = None
        self.scratch: Path | None = None
        self.address_pipe: int | None = None
        self.logs = ""
        self.starting: Message | None = None  # the order to start Ray, until Ray has joined
        self.attempt_began = 0.0

    def tell(self, kind: str, **fields: object) -> None:
        send(sys.stdout.fileno(), kind, node=self.name, **fields)

    def prepare(self, order: Message) -> None:
        if order["device"] == "cuda":
            check_gpu_machine()
        for name in (*OTHER_VENDORS, *(["CUDA_VISIBLE_DEVICES"] if order["device"] == "cpu" else [])):
            self.environment.pop(name, None)
        defaults = {"RAY_worker_register_timeout_seconds": str(max(order["seconds"], 60))}
        defaults |= {"NCCL_SOCKET_IFNAME": order["interface"]} if order["interface"] else {}
        self.environment = defaults | self.environment | order["environment"]
        self.logs = f"{order['logs']}/{self.name}"

    def start_ray(self, order: Message) -> None:
        address = own_address(order["peer"], order["interface"])
        self.scratch, self.starting, self.attempt_began = make_scratch(), order, time.monotonic()
        self.address_pipe, write_end = os.pipe()
        command = [sys.executable, "-P", "-m", "openrlhf_dcrl.launch.ray_node", f"--address={address}"]
        command += [f"--gpus={order['gpus']}", f"--scratch={self.scratch}", f"--logs={self.logs}"]
        command += [f"--address-fd={write_end}", *([f"--head={order['head']}"] if order["head"] else [])]
        # Engines that span nodes have workers of vLLM's own, which would guess their address through a public one.
        defaults = compile_caches(self.scratch) | {"VLLM_HOST_IP": address}
        self.ray = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=sys.stderr,
            pass_fds=[write_end],
            env=defaults | self.environment | private_home(self.scratch / "home"),
            start_new_session=True,
        )
        os.close(write_end)

    def start_driver(self, order: Message) -> None:
        self.driver = subprocess.Popen(
            [sys.executable, "-P", "-m", "openrlhf_dcrl", *order["arguments"], f"--ray.address={order['head']}"],
            stdin=subprocess.DEVNULL,
            env=self.environment,
            start_new_session=True,
        )

    def report_changes(self) -> None:
        if self.address_pipe is not None and select.select([self.address_pipe], [], [], 0)[0]:
            if head := os.read(self.address_pipe, 256).decode():
                self.starting = None
                self.tell("joined", head=head)
            os.close(self.address_pipe)
            self.address_pipe = None
        if self.driver and (code := self.driver.poll()) is not None:
            self.tell("finished", code=code)
            self.driver = None
        if self.ray and self.address_pipe is None and self.ray.poll() is not None:
            self.ray = None
            if not self.starting or time.monotonic() - self.attempt_began < RAY_PATIENCE_SECONDS:
                raise RunError(f"Ray has stopped. Its error logs, if it left any, are in {self.logs}.")
            # The launcher's deadline ends the attempts.
            say(f"Ray did not start on {self.name}; trying again. Its error logs are in {self.logs}.")
            self.start_ray(self.starting)

    def obey(self, order: Message) -> None:
        if order["kind"] == "start":
            self.prepare(order)
            self.start_ray(order)
        elif order["kind"] == "run":
            self.start_driver(order)
        elif order["kind"] == "signal" and self.driver:
            self.driver.send_signal(order["number"])

    def serve(self, inbox: queue.SimpleQueue[Message]) -> None:
        unassigned = visible_gpus(slurm_assigns=False)
        self.tell("arrived", gpus=visible_gpus(), unassigned_gpus=unassigned, gpu_memory=gpu_memory_gib())
        while True:
            try:
                self.report_changes()
                order = inbox.get(timeout=POLL_SECONDS)
                if order["kind"] == CLOSED:
                    return
                if order["node"] == self.name:
                    self.obey(order)
            except queue.Empty:
                continue
            except (DcrlError, OSError) as error:
                self.tell("failed", cause=str(error), code=getattr(error, "exit_code", 1))

    def close(self) -> None:
        if self.ray:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.ray.communicate(timeout=HEAD_STOP_SECONDS)
        kill_descendants()
        if self.scratch:
            shutil.rmtree(self.scratch, ignore_errors=True)


def main() -> None:
    print_any_text()
    adopt_orphans()
    agent = Agent()
    inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
    # A signal sent to the job step goes round by the launcher, which alone decides about a requeue.
    for number in EXIT_CODES:
        signal.signal(number, lambda received, _: agent.tell("signal", number=received))
    receive(open(sys.stdin.fileno(), "rb", closefd=False), inbox)  # noqa: SIM115
    try:
        agent.serve(inbox)
    finally:
        agent.close()


if __name__ == "__main__":
    main()
