"""A GRPO step of a real chat model against OpenRLHF's trainer and TRL's."""

import functools
import os
import subprocess
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.speed import ours, workloads
from benchmarks.speed.figures import Figure, Options, interleaved
from benchmarks.speed.turnstile import rival
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.devices import profile_of
from openrlhf_dcrl.files import whole_folder
from openrlhf_dcrl.process.environment import LOOPBACK, NO_TELEMETRY

TRL = "trl==1.21.1"
RIVALS = {"OpenRLHF": "openrlhf_trainer", "TRL": "trl_trainer"}
LEADS = {"OpenRLHF": 2.2, "TRL": 2.7}
# Ours takes the first two GPUs. Only one contender runs at a time, so rivals may share theirs.
RIVAL_GPUS = {"OpenRLHF": slice(2, 4), "TRL": slice(2, 3)}


def _install_trl(options: Options) -> Path:
    """Beside the environment, not into it: the product already has all that TRL needs."""
    if not (target := options.work / "trl").is_dir():
        with whole_folder(target) as partial:
            command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(partial), TRL]
            subprocess.run(command, check=True, timeout=600)
    return target


def _rival_environment(name: str, workload: workloads.Workload, options: Options) -> dict[str, str]:
    defaults = profile_of(build_settings(workload.recipe())).environment
    environment = {key: os.environ.get(key, value) for key, value in defaults.items()} | NO_TELEMETRY
    environment |= {"VLLM_HOST_IP": LOOPBACK, "GLOO_SOCKET_IFNAME": "lo", "HF_HUB_OFFLINE": "1"}
    environment["OMP_NUM_THREADS"] = str(len(os.sched_getaffinity(0)))
    if name == "TRL":
        environment["PYTHONPATH"] = str(_install_trl(options))
    if options.device == "cuda":
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0,1,2,3").split(",")
        environment["CUDA_VISIBLE_DEVICES"] = ",".join(visible[RIVAL_GPUS[name]])
    return environment


def _against(name: str, loop: Any, workload: workloads.Workload, options: Options) -> Figure:
    folder, environment = options.work / "chat-grpo" / name, _rival_environment(name, workload, options)
    with rival(RIVALS[name], workload, folder, environment) as other:
        steps = {"ours": functools.partial(ours.timed_step, loop), name: other.timed_step}
        seconds = interleaved(steps, options.rounds, warm_up=0)
    lines = ours.last_steps(loop, options.rounds)
    details = seconds["ours"].details("ours s") | seconds[name].details(f"{name} s")
    details[f"{name} generated tokens"] = fmean(other.generated_tokens)
    for key in ("tokens/generated", "tokens/trained", "reward/no_advantage"):
        details[f"ours {key}"] = fmean(line[key] for line in lines)
    return Figure(f"GRPO step: speed over {name}'s", seconds[name] / seconds["ours"], LEADS[name], details=details)


def measure(options: Options) -> list[Figure]:
    workload = workloads.chat(options)
    recipe = workload.recipe() | {"reward.remote_url": str(Path(__file__).parent / "rivals" / "chat_hook.py")}
    with ours.loops(options.work / "chat-grpo" / "ours", {"ours": recipe}) as loops:
        # One rival at a time: on a CPU, three trainers take more than 24 GiB.
        return [_against(name, loops["ours"], workload, options) for name in RIVALS]
