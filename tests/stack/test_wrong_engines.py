"""Faults planted in runs and in the doctor, all on one set of processes.

The model has experts and buffers. It is in bf16, where no limit on log-probabilities tells a fault from rounding.
"""

import json
import re
import shutil
from functools import partial

import pytest

from openrlhf_dcrl.jobs.doctor import bandwidth
from openrlhf_dcrl.jobs.doctor.findings import run_checks
from openrlhf_dcrl.jobs.doctor.subject import plan_subject
from openrlhf_dcrl.jobs.train import run_job
from openrlhf_dcrl.planning.plan import make_plan
from tests.families import FAMILIES
from tests.runs import metrics_of
from tests.stack import planted as faults
from tests.stack.conftest import CPU, started_processes
from tests.stack.family_runs import recipe_for

pytestmark = pytest.mark.stack

RESTART, START = "restart of an engine", "engines hold the model's files"


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """The doctor's plan."""
    folder = tmp_path_factory.mktemp("wrong")
    (folder / "config.json").write_text(json.dumps(FAMILIES["glm4_moe"].config | {"model_type": "glm4_moe"}))
    return plan_subject(CPU, {"actor.model_name_or_path": str(folder), "dtype": "bf16"}, folder)


@pytest.fixture(scope="module")
def recipe(subject, tmp_path_factory):
    # Rates at which a step moves few weights, each by its last bit.
    rates = {"actor.adam.lr": 1e-6, "dcrl.unlearn_lr": 3e-7}
    return recipe_for(subject.model_dir, tmp_path_factory.mktemp("questions")) | rates | {"dtype": "bf16"}


@pytest.fixture(scope="module")
def processes(ray_cluster, subject):
    yield from started_processes(subject)


@pytest.fixture
def train(processes, recipe, tmp_path):
    return lambda name: run_job(make_plan(recipe | {"run.dir": str(tmp_path / name)}, {}), processes).path


@pytest.mark.parametrize(
    ("fault", "updates", "evidence"),
    [
        (faults.tensor_not_sent, 0, "layers.0.self_attn.qkv_proj.weight"),
        (faults.two_swapped, 0, "layers.0.mlp.gate_up_proj.weight"),
        (faults.buffer_not_sent, 0, "e_score_correction_bias"),
        (faults.weights_a_step_old, 1, "anchor engine 0 .* checksum of the trainer's policy"),
        (faults.anchor_in_the_explorers_pool, 0, "explorer engine 0 .* checksum of the trainer's shadow"),
        (faults.stale_experts, 0, r"experts\.w13_weight.* the weights that it received"),
        (faults.stale_attention, 0, r"layers\.1\.self_attn\.qkv_proj\.weight.* the weights that it received"),
        (faults.wrong_rope_base, 0, "RoPE"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_planted_fault_ends_the_run_before_it_trains_on_it(train, processes, fault, updates, evidence):
    faults.check_that_it_ends_the_run(train, processes, fault, updates, evidence)


def test_the_healed_processes_pass(train):
    lines = metrics_of(train("run"))
    assert len(lines) == 2
    assert all(0 < line["explorer/changed_weights"] < 0.05 for line in lines)
    assert max(line[f"sync/{pool}_logprob_gap"] for line in lines for pool in ("anchor", "explorer")) < 0.03


@pytest.fixture
def examination(subject, processes):
    from openrlhf_dcrl.jobs.doctor.examination import Examination

    shutil.rmtree(subject.settings.run.dir, ignore_errors=True)
    return Examination(subject, processes)


def failed(checks):
    findings = list(run_checks(checks))
    print(*findings, sep="\n")
    return {one.check: one.detail for one in findings if not one.passed}


def only(examination, *words):
    """The first check, and those whose names have one of these words."""
    return {name: check for name, check in examination.checks().items() if re.search("|".join([START, *words]), name)}


def all_but(examination, *words):
    return {name: check for name, check in examination.checks().items() if not re.search("|".join(words), name)}


@pytest.mark.parametrize(
    ("fault", "check", "evidence"),
    [
        (faults.tensor_not_sent, START, "layers.0.self_attn.qkv_proj.weight"),
        (faults.two_swapped, START, "layers.0.mlp.gate_up_proj.weight"),
        (faults.buffer_not_sent, START, "e_score_correction_bias"),
        (faults.weights_a_step_old, "training steps", "^anchor engine 0: .* checksum of the trainer's policy"),
        (faults.anchor_in_the_explorers_pool, "sync into the explorer pool", "checksum of the trainer's shadow"),
        (faults.stale_experts, "sync into the explorer pool", r"experts\.w13_weight"),
        (faults.wrong_rope_base, START, "RoPE"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_wrong_engine_fails_the_doctor(examination, processes, fault, check, evidence):
    with faults.planted(processes, fault):
        found = failed(all_but(examination, RESTART, "bandwidth"))
    assert list(found) == [check] and re.search(evidence, found[check])


def test_each_check_fails_on_its_own_fault_and_no_other_does(examination, processes, monkeypatch):
    monkeypatch.setattr(bandwidth, "least_rate", lambda device, nodes: 1.01e8)
    expected = {
        faults.other_version: ("versions on every rank", "ranks [0] differ"),
        faults.wrong_all_reduce: ("collectives", "1 ranks"),
        faults.gradient_too_large: ("gradient norm against transformers", "off by"),
        faults.slow_wire: ("bandwidth to the explorer pool", "fallen back to TCP"),
        faults.shadow_saved_as_the_model: ("saved model", "not those that were trained"),
        faults.moments_not_loaded: ("checkpoint round trip", "Adam's state was not restored"),
    }
    with faults.planted(processes, *expected):
        found = failed(all_but(examination, RESTART))
    assert list(found) == [check for check, _ in expected.values()]
    assert all(evidence in found[check] for check, evidence in expected.values())


def test_what_a_cache_keeps_and_what_a_load_leaves_out_fail_the_doctor(examination, processes):
    with faults.planted(processes, faults.prefix_cache_kept, faults.weights_not_loaded):
        found = failed(only(examination, "training", "after an update", "checkpoint"))
    assert list(found) == ["anchor pool after an update", "checkpoint round trip"]
    assert "loaded weights are not those" in found["checkpoint round trip"]


def test_a_trainer_that_computes_wrongly_fails_the_doctor(examination, processes):
    with faults.planted(processes, faults.scores_at_another_temperature):
        found = failed(only(examination, "sync into the anchor", "log-probabilities"))
    assert list(found) == ["sync into the anchor pool", "log-probabilities against transformers"]
    with faults.planted(processes, faults.gradient_not_finite):
        assert failed(only(examination, "training")) == {"training steps": "a loss or a gradient was not finite"}


def test_a_pool_that_does_not_wake_fails_the_doctor(examination, processes):
    with faults.planted(processes, faults.does_not_wake):
        found = failed(only(examination) | {"sleep": partial(examination.sleep_and_wake, "policy")})
    assert list(found) == ["sleep"] and "no room to wake" in found["sleep"]


def test_the_healed_processes_pass_the_doctor(examination, processes):
    checks, first = examination.checks(), processes.pools[0].engines[0]
    assert (len(checks), failed(checks)) == (14, {})
    assert processes.pools[0].engines[0] != first


def test_an_engine_that_cannot_start_again_fails_the_doctor(examination, processes, tmp_path, monkeypatch):
    """The last test: it leaves the anchor pool without an engine."""
    pool = processes.pools[0]
    monkeypatch.setattr(pool, "_arguments", (tmp_path / "gone", *pool._arguments[1:]))
    found = failed(only(examination, RESTART))
    assert list(found) == [RESTART] and "gone/config.json" in found[RESTART]
