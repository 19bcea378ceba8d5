import os
from pathlib import Path

import pytest
from hypothesis import settings

from openrlhf_dcrl.process.environment import NO_TELEMETRY

os.environ.update(NO_TELEMETRY, WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", DS_ACCELERATOR="cpu")
os.environ.pop("RAY_ADDRESS", None)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
SLOWEST_FOLDERS = ["stack", "slurm", "commands", "backends"]


def pytest_addoption(parser):
    parser.addoption("--all-families", action="store_true", help="train every model family, not only those of CI")
    parser.addoption("--full-sweep", action="store_true", help="sweep two arms at two seeds, on SLURM and locally")
    parser.addoption("--thorough", action="store_true", help="also run the slow tests that CI has no time for")
    parser.addoption("--kills", type=int, default=1, help="repeats the kills of test_restarts.py and test_kills.py")


def pytest_terminal_summary(terminalreporter):
    for report in terminalreporter.stats.get("passed", ()):
        for name, value in report.user_properties:
            terminalreporter.write_line(f"{name}: {value}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Each folder is one unit of work for pytest-xdist, and the slowest start first."""
    ranks = {name: rank for rank, name in enumerate(SLOWEST_FOLDERS)}
    items.sort(key=lambda item: ranks.get(item.path.parent.name, len(ranks)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.parent.name))
        if item.get_closest_marker("thorough") and not config.getoption("--thorough"):
            item.add_marker(pytest.mark.skip("slow; tests/run.sh --thorough runs it"))


@pytest.fixture(scope="session")
def task(tmp_path_factory):
    """The demo's model and questions."""
    from openrlhf_dcrl.demo.task import make_task

    folder = tmp_path_factory.mktemp("demo") / "task"
    make_task(folder, seed=7, say=print)
    return folder


@pytest.fixture(scope="session")
def distilgpt2():
    from huggingface_hub import snapshot_download

    return Path(snapshot_download("distilbert/distilgpt2", allow_patterns=["*.json", "*.txt", "*.safetensors"]))
