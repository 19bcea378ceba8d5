"""Counting this machine's GPUs without loading CUDA."""

import os
import subprocess

LISTING_SECONDS = 60


def visible_gpus() -> int:
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return sum(device.strip() not in ("", "-1", "NoDevFiles") for device in listed.split(","))
    # A node without device cgroups shows every GPU, also to a job that was given none.
    if "SLURM_JOB_ID" in os.environ:
        return int(os.environ.get("SLURM_GPUS_ON_NODE", "0"))
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=LISTING_SECONDS).stdout
    except (OSError, subprocess.TimeoutExpired):
        return 0
    return sum(line.startswith("GPU ") for line in listing.splitlines())
