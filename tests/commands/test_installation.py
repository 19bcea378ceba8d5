"""The package outside the checkout. Its dependencies are borrowed from this environment, to save gigabytes."""

import json
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.commands.processes import run_alone
from tests.reporting.browser import check_report
from tests.shared_data import ROOT

pytestmark = pytest.mark.stack


def call(*command, cwd=None):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=600, check=False)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-2000:]
    return result.stdout


def install(folder, source):
    """Returns the new environment's site-packages."""
    call(sys.executable, "-m", "venv", "--without-pip", folder)
    call(sys.executable, "-m", "pip", "--python", folder / "bin/python", "install", "--no-deps", source)
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib") + "\n")
    return packages


def sources(packages):
    files = (path for name in ("openrlhf", "openrlhf_dcrl") for path in (packages / name).rglob("*"))
    return {
        str(path.relative_to(packages)): path.read_bytes() for path in files if path.is_file() and path.suffix != ".pyc"
    }


def test_a_wheel_and_a_git_url_give_the_same_fork_and_the_demo_runs(task, tmp_path):
    repository = tmp_path / "repository"
    shutil.copytree(ROOT / "patches", repository / "patches")
    shutil.copytree(ROOT / "openrlhf_dcrl", repository / "openrlhf_dcrl", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE", "NOTICE"):
        shutil.copy(ROOT / name, repository)
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.invalid commit -m all"):
        call("git", *command.split(), cwd=repository)
    from_git = sources(install(tmp_path / "from-git", f"git+{repository.as_uri()}"))
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, repository)
    from_wheel = sources(install(tmp_path / "from-wheel", next(tmp_path.glob("*.whl"))))
    assert from_wheel == from_git == sources(ROOT)
    assert {"openrlhf/LICENSE", "openrlhf/DCRL_CHANGES"} <= from_wheel.keys()

    run = tmp_path / "run"
    shutil.copytree(task, run / "task")
    demo = [tmp_path / "from-wheel/bin/dcrl", "demo", "--run.dir", run, "--train.max_steps=6", "--ckpt.save_steps=-1"]
    result = run_alone(demo, cwd=tmp_path)
    summary = json.loads((run / "summary.json").read_text())
    assert summary["accuracy_after"] > summary["accuracy_before"]
    assert "Warning" not in result.stderr
    assert result.stdout.splitlines()[-1] == f"report: {run / 'report.html'}"
    check_report(run / "report.html")
