"""Run folders that earlier releases wrote. Never write one again: add an archive for each new format.

run-format-1 is from commit 90a047d: two DCRL steps of a random one-layer Qwen3 at TP 2, without logs or report.
"""

import json
import shutil
import tarfile
from pathlib import Path

import pytest
from safetensors.torch import load_file, save_file

from openrlhf_dcrl.config.recipes import read_recipe
from openrlhf_dcrl.training.job import run_job
from openrlhf_dcrl.training.plan import make_plan
from tests.runs import metrics_of, weight_difference
from tests.stack.conftest import CPU

pytestmark = pytest.mark.stack


def test_a_format_1_run_goes_on(ray_cluster, tmp_path, monkeypatch):
    from openrlhf_dcrl.training.stack import Stack

    with tarfile.open(Path(__file__).parent / "stored/run-format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    run = tmp_path / "run"
    stored_metrics, stored_model = metrics_of(run), shutil.copytree(run / "model", tmp_path / "stored")
    # A starting model of zeros, so that any weight in the result came from the checkpoint.
    weights = shutil.copytree(run / "model", tmp_path / "start") / "model.safetensors"
    save_file({name: 0 * weight for name, weight in load_file(weights).items()}, weights, {"format": "pt"})

    plan = make_plan(read_recipe(run / "config.yaml") | CPU | {"train.max_steps": 3}, {})
    stack = Stack(plan.settings, plan.layout, plan.model_dir)
    try:
        run_job(plan, stack)
    finally:
        stack.close()

    *kept, third = metrics_of(run)
    assert kept == stored_metrics
    assert third["consensus/gate_open"] == 1  # needs the two stored rates to fill its window
    assert json.loads((run / "checkpoints/step-000003/state.json").read_text())["adam_steps"] == 3
    assert 1e-4 < weight_difference(run / "model", stored_model) < 1.1 * plan.settings.actor.adam.lr
    assert (run / "report.html").is_file()
