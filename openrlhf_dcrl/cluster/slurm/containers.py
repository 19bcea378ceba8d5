"""Starting the node agent in a container image."""

import os
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

from openrlhf_dcrl.cluster.slurm.options import Options
from openrlhf_dcrl.errors import InputError

AGENT = ["-P", "-m", "openrlhf_dcrl.cluster.slurm.node"]


def _mounts(options: Options, paths: Iterable[str | None]) -> str:
    """Each folder appears inside under its own name, so the same flags work on both sides."""
    folders = set()
    for name in filter(None, [os.getcwd(), options.root, os.environ.get("HF_HOME"), *paths]):
        if (path := Path(os.path.abspath(os.path.expanduser(name)))).exists():
            folders |= {one if one.is_dir() else one.parent for one in (path, path.resolve())}
    outermost = sorted(str(folder) for folder in folders if folders.isdisjoint(folder.parents))
    for folder in outermost:
        if "," in folder or ":" in folder:
            raise InputError(f"A container cannot mount {folder}, whose name has a comma or a colon. Rename it.")
    return ",".join([*(f"{folder}:{folder}" for folder in outermost), *options.mounts])


def agent_command(options: Options, paths: Iterable[str | None]) -> list[str]:
    """The end of srun's command line. `paths` are the job's files and folders; other names among them are skipped."""
    if not (image := options.container):
        return [sys.executable, *AGENT]
    mounts = _mounts(options, paths)
    if not image.endswith(".sif"):
        pyxis = [f"--container-image={image}", f"--container-mounts={mounts}", f"--container-workdir={os.getcwd()}"]
        return [*pyxis, "--container-mount-home", "python3", *AGENT]
    if not Path(image).is_file():
        raise InputError(f"The image {image} does not exist. Correct DCRL_CONTAINER.")
    runtime = "singularity" if shutil.which("singularity") and not shutil.which("apptainer") else "apptainer"
    return [runtime, "exec", "--nv", "--bind", mounts, "--pwd", os.getcwd(), os.path.abspath(image), "python3", *AGENT]
