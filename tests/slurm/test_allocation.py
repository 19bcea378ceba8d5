"""Start-up, signals and clean-up on real SLURM and real Ray, with a probe in the trainer's place."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.slurm.cluster import ADDRESSES, NODES, wait_until
from tests.slurm.conftest import MAIN_SCRIPT, SCRIPTS

pytestmark = pytest.mark.stack

PROBE = ["--device", "cpu", "--method", Path(__file__).with_name("probe_method.py")]
# The launcher less its check of the installed build, so that SLURM's GPUs can be counted with the CPU one.
AS_IF_ON_GPUS = """
import sys
from openrlhf_dcrl.cluster.slurm import __main__ as launcher
launcher.Command.check_installation = lambda self: None
sys.exit(launcher.main())
"""
BOTH = [ADDRESSES[node] for node in NODES]


def read_when_written(path, folder):
    wait_until(path.exists, 150, lambda: "".join(log.read_text() for log in folder.glob("*.out")))
    return json.loads(path.read_text())


def delay_on_node2(folder, seconds):
    prolog = folder / "prolog.sh"
    prolog.write_text(f'#!/bin/sh\n[ "$SLURMD_NODENAME" != node2 ] || sleep {seconds}\n')
    prolog.chmod(0o755)
    return prolog


def test_two_jobs_share_hosts_and_neither_is_requeued_once_cancelled(cluster, tmp_path):
    shared = {"cwd": tmp_path, "DCRL_NODES": 2, "DCRL_PREPARE": 0}
    late = cluster.output("bash", MAIN_SCRIPT, *PROBE, SLURM_TASK_PROLOG=delay_on_node2(tmp_path, 5), **shared)
    wide = cluster.output("bash", MAIN_SCRIPT, *PROBE, DCRL_GPUS_PER_NODE=8, DCRL_INTERFACE="eth0", **shared)
    runs = {job: tmp_path / "runs" / f"probe_method-qwen3_8b-{job}" for job in (late, wide)}
    seen = {job: read_when_written(run / "seen.json", tmp_path) for job, run in runs.items()}
    assert [(one["addresses"], one["gpus"]) for one in seen.values()] == [(BOTH, 8), (BOTH, 16)]
    assert {"--actor.num_gpus_per_node=8", "--vllm.num_engines=4"} <= set(seen[wide]["arguments"])

    environments = [psutil.Process(one["pid"]).environ() for one in seen.values()]
    assert [environment["RAY_AUTH_MODE"] for environment in environments] == ["token", "token"]
    tokens = {environment["RAY_AUTH_TOKEN"] for environment in environments}
    assert len(tokens) == 2
    command_lines = " ".join(
        " ".join(process.as_dict(["cmdline"])["cmdline"] or []) for process in cluster.job_processes()
    )
    files = b"".join(
        path.read_bytes() for top in (tmp_path, cluster.folder) for path in top.rglob("*") if path.is_file()
    )
    assert "raylet" in command_lines
    assert not any(token in command_lines or token.encode() in files for token in tokens)

    # One is told to stop while it saves for a requeue; the other is cancelled outright.
    cluster.output("scancel", "--batch", "--signal=USR1", late)
    cluster.output("scancel", "--batch", "--signal=TERM", late)
    cluster.output("scancel", wide)
    for job in (late, wide):
        assert read_when_written(runs[job] / "saved.json", tmp_path)["addresses"] == BOTH
    cluster.wait_until_idle(40)
    assert [cluster.job(job)["Restarts"] for job in (late, wide)] == ["0", "0"]
    assert cluster.job(late)["ExitCode"] == "75:0"
    assert cluster.job(wide)["JobState"] == "CANCELLED"
    assert not list(cluster.folder.glob("dcrl-*"))


def test_an_interactive_allocations_gpus_are_used_and_ctrl_c_reaches_the_driver_once(cluster, tmp_path):
    command = ["salloc", "--nodes=1", "--ntasks=4", "--gpus-per-task=1", sys.executable, "-c", AS_IF_ON_GPUS]
    command += ["train", *PROBE, "--device=cuda", "--run.dir=run", "--actor.model_name_or_path=m"]
    command += ["--data.prompt_dataset=d"]
    with (tmp_path / "salloc.out").open("w") as log:
        salloc = subprocess.Popen(
            cluster.on("login", command), env=cluster.environment, cwd=tmp_path, stdin=subprocess.DEVNULL, stderr=log
        )
    seen = read_when_written(tmp_path / "run" / "seen.json", tmp_path)
    assert (seen["addresses"], seen["gpus"]) == (["127.0.0.1"], 4)
    (launcher,) = psutil.Process(salloc.pid).children()
    launcher.send_signal(signal.SIGINT)
    assert salloc.wait(60) == 130
    assert json.loads((tmp_path / "run" / "saved.json").read_text())["signals"] == [signal.SIGINT]
    cluster.wait_until_idle()


@pytest.mark.parametrize(
    ("asked", "gpus"),
    [("--gpus-per-node=4", 8), ("--ntasks-per-node=3 --gpus-per-task=1", 6), ("--gpus=7", 6), ("--exclusive", 8)],
)
def test_gpus_are_found_however_they_were_asked_for(cluster, tmp_path, asked, gpus):
    command = ["salloc", "--nodes=2", *asked.split(), sys.executable, "-c", AS_IF_ON_GPUS, "doctor"]
    # The unknown interface ends the job before Ray starts.
    done = cluster.run(*command, cwd=tmp_path, DCRL_INTERFACE="ib7")
    assert f"Scaled to {gpus} GPUs on 2 node(s)" in done.stderr
    assert ("1 of 7 GPUs will be idle" in done.stderr) == (asked == "--gpus=7")


def finished_job(cluster, folder, *sbatch, **variables):
    job = cluster.output("sbatch", "--parsable", *sbatch, cwd=folder, **variables)
    wait_until(lambda: not cluster.queue(), 90, lambda: str(cluster.job(job)))
    cluster.wait_until_idle()
    return cluster.job(job)["ExitCode"], (folder / f"slurm-{job}.out").read_text()


def test_a_missing_node_is_named_under_plain_sbatch(cluster, tmp_path):
    variables = {"SLURM_TASK_PROLOG": delay_on_node2(tmp_path, 100), "DCRL_NODE_TIMEOUT": 8}
    sbatch = ["--nodes=2", "--gpus-per-node=4", MAIN_SCRIPT, "--device", "cpu", "--method", "ttrl"]
    code, output = finished_job(cluster, tmp_path, *sbatch, **variables)
    assert code == "1:0"
    assert "dcrl: node2 did not start within 8 s" in output


def test_an_unknown_interface_is_named(cluster, tmp_path):
    sbatch = ["--nodes=2", SCRIPTS / "launch.sh", "doctor", "--device", "cpu"]
    code, output = finished_job(cluster, tmp_path, *sbatch, DCRL_INTERFACE="ib7")
    assert code == "2:0"
    assert "On node1: DCRL_INTERFACE=ib7 has no IPv4 address. Choose from lo, eth0." in output
    assert "Traceback" not in output
