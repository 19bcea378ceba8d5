"""A GRPO step against OpenRLHF's trainer, TRL's, and the floor."""

import functools
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean

from benchmarks.speed import ours, workloads
from benchmarks.speed.figures import Figure, Options, interleaved
from benchmarks.speed.turnstile import rival
from openrlhf_dcrl.cluster.environment import LOOPBACK, NO_TELEMETRY
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.devices import profile_of
from openrlhf_dcrl.files import whole_folder

TRL = "trl==1.16.0"
RIVALS = {"OpenRLHF": "openrlhf_trainer", "TRL": "trl_trainer", "floor": "floor"}
# Ours takes the first two GPUs. Only one contender runs at a time, so rivals may share theirs.
RIVAL_GPUS = {"OpenRLHF": slice(2, 4), "TRL": slice(2, 3), "floor": slice(2, 3)}


def _install_trl(options: Options) -> Path:
    """Beside the environment, not into it: the product already has all that TRL needs."""
    if not (target := options.work / "trl").is_dir():
        with whole_folder(target) as partial:
            command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(partial), TRL]
            subprocess.run(command, check=True, timeout=600)
    return target


def _environment(name: str, workload: workloads.Workload, options: Options) -> dict[str, str]:
    defaults = profile_of(build_settings(workload.recipe())).environment
    environment = {key: os.environ.get(key, value) for key, value in defaults.items()} | NO_TELEMETRY
    environment |= {"VLLM_HOST_IP": LOOPBACK, "GLOO_SOCKET_IFNAME": "lo", "HF_HUB_OFFLINE": "1"}
    if name == "TRL":
        environment["PYTHONPATH"] = str(_install_trl(options))
    if options.device == "cuda":
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0,1,2,3").split(",")
        environment["CUDA_VISIBLE_DEVICES"] = ",".join(visible[RIVAL_GPUS[name]])
    return environment


def _compare(workload: workloads.Workload, options: Options, rounds: int) -> list[Figure]:
    folder, recipe = options.work / f"grpo-{workload.name}", workload.recipe()
    recipes = {"ours": recipe, "savings off": recipe | {"train.savings": False}}
    with ExitStack() as context:
        rivals = {
            name: context.enter_context(rival(module, workload, folder / module, _environment(name, workload, options)))
            for name, module in RIVALS.items()
        }
        trainers = context.enter_context(ours.trainers(folder / "ours", recipes))
        steps = {name: functools.partial(ours.timed_step, trainer) for name, trainer in trainers.items()}
        seconds = interleaved(steps | {name: one.timed_step for name, one in rivals.items()}, rounds)
        tokens = {name: fmean(one.generated_tokens[-rounds:]) for name, one in rivals.items()}
        lines = {name: ours.last_steps(trainer, rounds) for name, trainer in trainers.items()}

    figures = []
    for name, label in (("ours", ""), ("savings off", ", savings off")):
        own = {
            "ours s": seconds[name],
            "ours generated tokens": fmean(line["tokens/generated"] for line in lines[name]),
            "ours trained tokens": fmean(line["tokens/trained"] for line in lines[name]),
        }
        for other, speed_up in (("OpenRLHF", 1.5), ("TRL", 1.2), ("floor", None)):
            details = own | {f"{other} s": seconds[other], f"{other} generated tokens": tokens[other]}
            step, ratio = f"GRPO step, {workload.name}{label}", seconds[other] / seconds[name]
            if speed_up:
                figures.append(Figure(f"{step}: speed over {other}'s", ratio, at_least=speed_up, details=details))
            else:
                figures.append(Figure(f"{step}: time over the floor's", 1 / ratio, at_most=1.15, details=details))
    return figures


def measure(options: Options) -> list[Figure]:
    return [
        *_compare(workloads.addition(options), options, options.short_rounds),
        *_compare(workloads.gsm8k(options), options, options.rounds),
    ]
