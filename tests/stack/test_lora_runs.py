"""Whole runs under LoRA, with faults planted in them, and the doctor, all on one set of processes.

One engine serves both models. `--all-families` adds each family that LoRA takes.
"""

import json
import shutil
from contextlib import contextmanager

import pytest
from peft import PeftModel

from openrlhf_dcrl.config.families import has_experts
from openrlhf_dcrl.config.lora import LORA_FAMILIES
from openrlhf_dcrl.errors import InputError, RunError
from openrlhf_dcrl.jobs.doctor.findings import run_checks
from openrlhf_dcrl.jobs.doctor.subject import plan_subject
from openrlhf_dcrl.jobs.export import export_checkpoint
from openrlhf_dcrl.jobs.train import run_job
from openrlhf_dcrl.planning.plan import make_plan
from openrlhf_dcrl.storage.checkpoints import latest_checkpoint
from tests import families, reference
from tests.runs import metrics_of, records, weight_difference, without_timings
from tests.stack import planted as faults
from tests.stack.conftest import CPU, inside, started_processes
from tests.stack.family_runs import recipe_for

pytestmark = pytest.mark.stack

# The rank is below vLLM's smallest, and the scale is no power of two.
LORA = {"ds.lora.rank": 4, "ds.lora.alpha": 6}
LAYOUT = {"shadow.share_engines": True}
RUN = {"rollout.max_new_tokens": 12, "ckpt.save_steps": 1, "actor.adam.lr": 1e-2, "dcrl.target_kl": 1e-2}


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """The doctor's plan."""
    return plan_subject(CPU, LORA | LAYOUT, tmp_path_factory.mktemp("lora"))


@pytest.fixture(scope="module")
def processes(ray_cluster, subject):
    yield from started_processes(subject)


@pytest.fixture
def train(processes, subject, tmp_path):
    recipe = recipe_for(subject.model_dir, tmp_path) | LORA | LAYOUT | RUN
    return lambda name, flags=(): (
        run_job(make_plan(recipe, {"run.dir": str(tmp_path / name), **dict(flags)}), processes).path
    )


def assert_served_and_saved(run, base, limit=1e-3):
    lines = metrics_of(run)
    assert max(line[f"sync/{pool}_logprob_gap"] for line in lines for pool in ("anchor", "explorer")) < limit
    assert all(5e-3 < line["explorer/kl"] < 2e-2 and line["policy/gradient_norm"] > 0 for line in lines)
    merged = PeftModel.from_pretrained(families.load(base), run / "adapter").merge_and_unload()
    assert reference.largest_difference(families.load(run / "model"), merged) < limit / 3
    assert reference.largest_difference(families.load(base), merged) > 2e-3


def test_a_run_resumes_exactly_and_its_adapter_on_the_base_is_its_model(train, subject, tmp_path):
    run = train("run")
    assert_served_and_saved(run, subject.model_dir)
    adapter = (run / "adapter/adapter_model.safetensors").read_bytes()
    assert 0.9 * len(adapter) < metrics_of(run)[0]["sync/bytes"] < len(adapter)
    assert records(run / "saves.jsonl")[0]["bytes"] < (run / "model/model.safetensors").stat().st_size

    resumed = shutil.copytree(run, tmp_path / "resumed")
    for path in ("model", "adapter", "checkpoints/step-000002"):
        shutil.rmtree(resumed / path)
    train("resumed")
    assert (resumed / "adapter/adapter_model.safetensors").read_bytes() == adapter
    assert without_timings(resumed) == without_timings(run)

    checkpoint = latest_checkpoint(run / "checkpoints", pytest.fail)
    export_checkpoint(checkpoint, tmp_path / "exported", None)
    assert weight_difference(tmp_path / "exported", run / "model") == 0
    record = json.loads((checkpoint.folder / "lora.json").read_text())
    for change, cause in [
        ({"name": str(run / "model")}, "have changed since"),
        ({"name": "/gone/base/x"}, "needs the base"),
    ]:
        (checkpoint.folder / "lora.json").write_text(json.dumps(record | {"base": record["base"] | change}))
        with pytest.raises(InputError, match=cause):
            export_checkpoint(checkpoint, tmp_path / "refused", None)


def test_the_teacher_is_a_second_adapter(train):
    lines = metrics_of(train("run", {"method": "co_rewarding_2", "co_rewarding_2.alpha_end": 0.5}))
    assert max(line[f"sync/{pool}_logprob_gap"] for line in lines for pool in ("anchor", "teacher")) < 1e-3


def two_bs_swapped(rank):
    """Both are 0 at the start, so only a later sync can show it."""
    tensors, gate = rank._hf_tensors, next(name for name in rank._hf_shapes() if "gate_proj.lora_B" in name)
    up = gate.replace("gate_proj", "up_proj")

    def swapped():
        whole = dict(tensors())
        return iter((whole | {gate: whole[up], up: whole[gate]}).items())

    rank._hf_tensors = swapped


def misnamed(rank):
    """Everywhere in the trainer, so that the checksums agree."""
    shapes, tensors = rank._hf_shapes, rank._hf_tensors

    def wrong(name):
        return name.replace("layers.1.mlp.", "layers.1.ffn.")

    rank._hf_shapes = lambda: {wrong(name): shape for name, shape in shapes().items()}
    rank._hf_tensors = lambda: ((wrong(name), one) for name, one in tensors())
    rank.checkpointer.names = list(map(wrong, rank.checkpointer.names))


@pytest.mark.parametrize(
    ("fault", "updates", "evidence"),
    [
        (misnamed, 0, r"layers\.1\.ffn\.down_proj's adapter"),
        (two_bs_swapped, 0, "checksum of the trainer's shadow"),
        (faults.weights_a_step_old, 1, "checksum of the trainer's policy"),
        (faults.anchor_in_the_explorers_pool, 0, "checksum of the trainer's shadow"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_wrong_adapter_ends_the_run_before_it_trains_on_it(train, processes, fault, updates, evidence):
    faults.check_that_it_ends_the_run(train, processes, fault, updates, evidence)


@contextmanager
def in_models(processes, change, undo):
    engines = processes.pools[0].engines
    inside(engines, lambda engine: engine.llm.apply_model(change))
    try:
        yield
    finally:
        inside(engines, lambda engine: engine.llm.apply_model(undo))


def test_a_layer_that_keeps_its_old_adapter_ends_the_run(train, processes):
    def freeze(model):
        model.model.layers[1].self_attn.qkv_proj.set_lora = lambda *_: None

    def thaw(model):
        del model.model.layers[1].self_attn.qkv_proj.set_lora

    with in_models(processes, freeze, thaw), pytest.raises(RunError, match=r"layers\.1\.self_attn\.qkv_proj's adapter"):
        train("run")


def test_a_sleep_keeps_the_base_and_a_base_that_it_lost_is_caught(train, processes):
    train("run", {"train.max_steps": 1})
    pool = processes.pools[0]

    def note_levels(engine):
        sleep, engine.levels = engine.llm.sleep, []
        engine.llm.sleep = lambda level: (engine.levels.append(level), sleep(level=level))

    def negate(model):
        model.model.norm.weight.data.neg_()

    inside(pool.engines, note_levels)
    pool.sleep()
    with in_models(processes, negate, negate), pytest.raises(RunError, match="the base under its adapter"):
        processes.sync("policy")
    processes.sync("policy")
    # vLLM's level 2 discards the weights, which only a GPU would show.
    assert inside(pool.engines, lambda engine: engine.levels) == [[1]]


def test_engines_are_not_reused_for_another_adapter(train):
    with pytest.raises(RunError, match="another LoRA adapter"):
        train("run", {"ds.lora.alpha": 12})


def test_the_doctor_passes_and_restarts_an_engine(subject, processes):
    from openrlhf_dcrl.jobs.doctor.examination import Examination

    first, findings = processes.pools[0].engines[0], list(run_checks(Examination(subject, processes).checks()))
    print(*findings, sep="\n")
    assert [one for one in findings if not one.passed] == []
    assert "adapter of rank 4" in findings[0].detail and subject.settings.dcrl.target_kl == 1e-3
    assert processes.pools[0].engines[0] != first


@pytest.mark.parametrize("name", [name for name in LORA_FAMILIES if name in families.FAMILIES])
def test_a_family_trains_an_adapter(ray_cluster, request, tmp_path, name):
    from openrlhf_dcrl.runtime.processes import Processes

    if not request.config.getoption("--all-families"):
        pytest.skip("scripts/check_families.sh runs every family")
    base, dtype = families.save_family(tmp_path / "base", name), families.FAMILIES[name].dtype
    flags = {"backend": "deepspeed", "dtype": dtype, "shadow.share_engines": True, "train.colocate_all": True}
    flags |= {"ds.lora.target_modules": "q_proj,v_proj,o_proj"} if has_experts(families.FAMILIES[name].config) else {}
    flags |= {"vllm.tensor_parallel_size": 2, "actor.num_gpus_per_node": 2} if name == "phi3" else {}
    if name == "mistral":  # as on GPUs
        flags = {"backend": "megatron", "dtype": (dtype := "bf16"), "megatron.tensor_parallel_size": 2}
    plan = make_plan(recipe_for(base, tmp_path) | LORA | RUN | flags, {"run.dir": str(tmp_path / "run")})
    processes = Processes(plan.settings, plan.layout, plan.model_dir)
    try:
        run = run_job(plan, processes).path
    finally:
        processes.close()
    assert_served_and_saved(run, base, {"fp32": 1e-3, "bf16": 0.03}[dtype])
