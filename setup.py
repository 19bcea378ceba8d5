"""Build the fork: fetch the pinned OpenRLHF wheel, apply patches/, and package it beside openrlhf_dcrl.

Set OPENRLHF_WHEEL to a local copy of the wheel to build without a network.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import patch_ng
from setuptools import find_packages, setup

UPSTREAM_VERSION = "0.11.2"
UPSTREAM_SHA256 = "c969d70db03a70724c3d8a5a01186c6e0728bce624fb3dff95e39b5396acefa6"
# Upstream tags its pure-Python wheel by interpreter. One file is pinned, whichever Python builds.
UPSTREAM_TAGS = ["--python-version=3.11", "--implementation=cp", "--abi=cp311", "--platform=manylinux1_x86_64"]

ROOT = Path(__file__).resolve().parent
FORK = ROOT / "openrlhf"
NOTICE_NAME = "DCRL_CHANGES"


def fetch_wheel(folder: Path) -> Path:
    if local := os.environ.get("OPENRLHF_WHEEL"):
        if not Path(local).is_file():
            sys.exit(f"OPENRLHF_WHEEL names {local}, which is not a file.")
        return Path(local)
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--only-binary=:all:"]
    command = [*download, *UPSTREAM_TAGS, f"--dest={folder}", f"openrlhf=={UPSTREAM_VERSION}"]
    if subprocess.run(command, timeout=900, check=False).returncode:
        sys.exit(f"Could not download OpenRLHF {UPSTREAM_VERSION}. Without a network, set OPENRLHF_WHEEL to its wheel.")
    return next(folder.glob("openrlhf-*.whl"))


def notice_of_changes(patches: list[Path]) -> str:
    lines = [f"This is OpenRLHF {UPSTREAM_VERSION} (wheel SHA-256 {UPSTREAM_SHA256}), changed by openrlhf-dcrl.", ""]
    for patch in patches:
        text = patch.read_text().splitlines()
        lines.append(f"{patch.name} ({hashlib.sha256(patch.read_bytes()).hexdigest()[:12]}): {text[0]}")
        lines += [f"    {line.removeprefix('+++ b/')}" for line in text if line.startswith("+++ b/")]
    return "\n".join(lines) + "\n"


def build_fork() -> None:
    patches = sorted((ROOT / "patches").glob("*.patch"))
    notice = notice_of_changes(patches)
    if (FORK / NOTICE_NAME).is_file() and (FORK / NOTICE_NAME).read_text() == notice:
        return
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        wheel = fetch_wheel(scratch)
        digest = hashlib.sha256(wheel.read_bytes()).hexdigest()
        if digest != UPSTREAM_SHA256:
            sys.exit(f"{wheel.name} has SHA-256 {digest}; the pinned OpenRLHF wheel has {UPSTREAM_SHA256}.")
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(scratch)
        tree = scratch / f"openrlhf-{UPSTREAM_VERSION}.data" / "purelib"
        for patch in patches:
            parsed = patch_ng.fromfile(str(patch))
            if not parsed or not parsed.apply(strip=0 if parsed.type == patch_ng.GIT else 1, root=str(tree)):
                sys.exit(f"{patch.name} does not apply to OpenRLHF {UPSTREAM_VERSION}.")
        shutil.rmtree(FORK, ignore_errors=True)
        shutil.copytree(tree / "openrlhf", FORK)
        shutil.copy(scratch / f"openrlhf-{UPSTREAM_VERSION}.dist-info" / "LICENSE", FORK)
    # Written last: it also marks the tree as complete.
    (FORK / NOTICE_NAME).write_text(notice)


build_fork()
setup(
    packages=find_packages(include=["openrlhf", "openrlhf.*", "openrlhf_dcrl", "openrlhf_dcrl.*"]),
    package_data={"openrlhf": ["LICENSE", NOTICE_NAME], "openrlhf_dcrl": ["**/*.json", "**/*.css", "**/*.js"]},
)
