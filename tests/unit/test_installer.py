"""The shell scripts that build and choose environments. pip and uv are stand-ins, since a real build takes minutes."""

import itertools
import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.programs import write_program
from tests.shared_data import ROOT

# It is copied to each environment's bin/ under several names, and records how it was called.
TOOL = r"""
here=$(dirname "$0"); call="$(basename "$0") $*"
case "$call" in
*" -c "* | *config.machine*) exec "$REAL_PYTHON" "$@" ;;
*" -m venv "*) mkdir -p "$3/bin" && for name in python pip; do cp "$0" "$3/bin/$name"; done; exit ;;
*"pip config list") echo "$PIP_SETTINGS"; exit ;;
*openrlhf_dcrl.launch*) exec "$REAL_PYTHON" "$here/../../launcher.py" "$here/.." "$@" ;;
dcrl*) echo "ran in $(cat "$here/../dcrl-device")"; exit ;;
esac
echo "$call" >>"$CALLS"
if [ -n "$FAILING" ] && echo "$call" | grep -qe "$FAILING"; then echo "ERROR: the index is down"; exit 1; fi
case "$call" in
*" uv") cp "$0" "$here/uv" ;;
*--editable*) cp "$0" "$here/dcrl"; mkdir -p openrlhf; touch openrlhf/DCRL_CHANGES ;;
esac
"""
# The real choice of an environment, in a Python that believes itself to be in the stand-in.
LAUNCHER = """
import pathlib, sys
from openrlhf_dcrl.config import installation

sys.prefix, arguments = sys.argv[1], sys.argv[2:]
built = pathlib.Path(sys.prefix, "dcrl-device").read_text().strip()
installation.installed_device = lambda: built.replace("gpu", "cuda")
installation.switch_environment("cpu" if "--device=cpu" in arguments else "cuda", arguments)
print("ran in", built)
"""
INSTALLER = "scripts/ensure_venv.sh"


class Checkout:
    """A copy of the project's scripts, on a machine with no GPU and no `dcrl`."""

    def __init__(self, folder):
        self.root, self.tools, self._calls = folder / "a checkout", folder / "tools", folder / "calls"
        for name in ("scripts", "examples/scripts", "constraints", "patches"):
            shutil.copytree(ROOT / name, self.root / name)
        for name in ("pyproject.toml", "setup.py", ".python-version", "tests/run.sh"):
            (self.root / name).parent.mkdir(exist_ok=True)
            shutil.copy(ROOT / name, self.root / name)
        (self.root / "openrlhf_dcrl").symlink_to(ROOT / "openrlhf_dcrl")
        (self.root / "launcher.py").write_text(LAUNCHER)
        write_program(self.tools / "python3", TOOL)
        write_program(self.tools / "nvidia-smi", "exit 9")
        for name in ("ruff", "lint-imports", "mypy", "shellcheck"):
            write_program(self.tools / name, "")
        write_program(self.tools / "pytest", 'echo "ran in $(cat "$DCRL_VENV/dcrl-device")"')

    def run(self, *arguments, **variables):
        self._calls.write_text("")
        fixed = {"PATH": f"{self.tools}:{os.defpath}", "REAL_PYTHON": sys.executable, "CALLS": str(self._calls)}
        fixed["LD_LIBRARY_PATH"] = os.environ.get("LD_LIBRARY_PATH", "")
        command, environment = ["bash", *arguments], fixed | variables
        return subprocess.run(command, cwd=self.root, env=environment, capture_output=True, text=True, timeout=120)

    @property
    def calls(self):
        return self._calls.read_text()


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


README_COMMANDS = {
    "demo": (["examples/scripts/demo.sh"], "cpu"),
    "tests": (["tests/run.sh", "--quick"], "cpu"),
    "train": (["examples/scripts/train_dcrl_qwen3_8b.sh"], "gpu"),
}


@pytest.mark.parametrize("order", list(itertools.permutations(README_COMMANDS)), ids="-".join)
def test_the_readmes_three_commands_work_in_any_order(checkout, order):
    for name in order:
        command, device = README_COMMANDS[name]
        done = checkout.run(*command)
        assert (done.returncode, done.stdout) == (0, f"ran in {device}\n"), done.stderr
    command, device = README_COMMANDS[order[0]]
    assert checkout.run(*command).stdout == f"ran in {device}\n"
    assert not checkout.calls, "installed a second time"
    assert len(list(checkout.root.glob(".venv*"))) == 2


def test_a_cpu_job_leaves_the_gpu_environment(checkout):
    checkout.run(INSTALLER, "gpu")
    assert checkout.run("examples/scripts/launch.sh", "train", "--device=cpu").stdout == "ran in cpu\n"


def test_an_environment_that_the_user_named_is_never_exchanged(checkout):
    assert checkout.run(INSTALLER, "cpu", DCRL_VENV="own").stdout == f"{checkout.root}/own\n"
    refused = checkout.run(INSTALLER, "gpu", DCRL_VENV="own")
    assert refused.returncode == 2 and "was not built for gpu" in refused.stderr
    assert checkout.run("examples/scripts/launch.sh", "train", DCRL_VENV="own").stdout == "ran in cpu\n"


@pytest.mark.parametrize(("device", "failing"), [("cpu", "torch=="), ("cpu", "--editable"), ("gpu", "install")])
def test_a_failed_install_gives_the_cause_and_the_log_and_is_tried_again(checkout, device, failing):
    done = checkout.run(INSTALLER, device, FAILING=failing)
    assert (done.returncode, done.stdout) == (1, "")
    assert "the index is down" in done.stderr
    assert done.stderr.endswith(f"The log is {checkout.root}/.venv/install.log\n")
    assert checkout.run(INSTALLER).returncode == 0
    assert f"constraints/{device}.txt --editable" in checkout.calls


@pytest.mark.parametrize(("failing", "build"), [("", "torch==2.13.0+cpu"), ("+cpu", "torch==2.13.0")])
def test_a_cpu_takes_torchs_cuda_build_only_where_its_own_cannot_be_had(checkout, failing, build):
    assert checkout.run(INSTALLER, "cpu", FAILING=failing).returncode == 0
    assert re.findall(r"torch==\S+", checkout.calls)[-1] == build


def test_the_supported_python_is_found_beside_a_newer_default(checkout):
    write_program(checkout.tools / "python3", "echo 3.15")
    write_program(named := checkout.tools / "python3.14", TOOL)
    refused = checkout.run(INSTALLER, "cpu", PYTHON="python3")
    assert refused.returncode == 2 and "Python 3.14 is needed" in refused.stderr
    assert checkout.run(INSTALLER, "cpu").returncode == 0
    assert (checkout.root / ".venv/bin/python").read_text() == named.read_text()


def test_an_environment_of_an_older_python_is_refused_and_kept(checkout):
    write_program(old := checkout.root / ".venv/bin/python", "echo 3.11")
    refused = checkout.run(INSTALLER, "cpu")
    assert refused.returncode == 2 and "was not built with Python 3.14. Remove it" in refused.stderr
    assert old.exists()


@pytest.mark.parametrize(
    ("variables", "installers"),
    [
        ({}, ["uv"]),
        ({"FAILING": "^uv"}, ["uv", "python"]),
        ({"DCRL_INSTALLER": "pip"}, ["python"]),
        ({"PIP_SETTINGS": "global.index-url='file:///mirror'"}, ["python"]),
    ],
)
def test_pip_takes_over_where_uv_cannot_serve(checkout, variables, installers):
    assert checkout.run(INSTALLER, "gpu", **variables).returncode == 0
    assert re.findall(r"^(\w+) .*--constraint constraints/gpu.txt --editable", checkout.calls, re.M) == installers


def test_new_pins_bring_an_environment_up_to_date(checkout):
    checkout.run(INSTALLER, "cpu", "test")
    assert checkout.run(INSTALLER, "cpu").returncode == 0 and not checkout.calls
    (checkout.root / "constraints/cpu.txt").write_text("numpy==1\n")
    assert checkout.run(INSTALLER, "cpu").returncode == 0 and "--editable" in checkout.calls


@pytest.mark.skipif(not shutil.which("gcc", path=os.defpath), reason="gcc is not installed")
def test_an_old_driver_is_refused_before_the_install_and_the_cuda_12_build_is_not(checkout):
    write_program(checkout.tools / "nvidia-smi", "echo 535.104.05")
    # So that a real GPU's libcuda is not found.
    (checkout.tools / "libcuda.so.1").touch()
    refused = checkout.run(INSTALLER, LD_LIBRARY_PATH=str(checkout.tools))
    assert refused.returncode == 2 and "535.104.05" in refused.stderr
    assert not list(checkout.root.glob(".venv*"))
    advice = re.search(r"`(export .*?)`, then `(.*?)`", refused.stderr)
    done = checkout.run("-c", "; ".join(advice.groups()))
    assert (done.returncode, done.stdout) == (0, f"{checkout.root}/.venv-cu12\n"), done.stderr
    assert "torch==2.13.0+cu129" in checkout.calls and "vllm-0.29.0+cu129" in checkout.calls
    assert "built for CUDA 12" in checkout.run(INSTALLER, DCRL_VENV=".venv-cu12", DCRL_CUDA="13").stderr


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_the_constraints_pin_every_requirement_by_name_and_version_only(device):
    lines = (ROOT / f"constraints/{device}.txt").read_text().splitlines()
    assert all(re.fullmatch(r"[a-z0-9-]+==[\w.]+", line) for line in lines)
    pins = {"torch": "2.13.0+cpu"} | dict(line.split("==") for line in lines)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for requirement in map(Requirement, [*project["dependencies"], *extras[device], *extras["test"]]):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier
    assert "flash-attn" not in pins
