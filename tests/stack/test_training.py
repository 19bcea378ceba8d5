"""Whole runs on one real stack: Megatron at TP 2 and two vLLM pools."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import torch

from openrlhf_dcrl.cli.main import main
from openrlhf_dcrl.demo.recipe import demo_recipe
from openrlhf_dcrl.demo.task import TOKENS
from openrlhf_dcrl.errors import InputError, RunError, Stopped
from openrlhf_dcrl.jobs import train as job
from openrlhf_dcrl.messages import Totals
from openrlhf_dcrl.planning.plan import make_plan
from openrlhf_dcrl.reward.schema import Ballot
from openrlhf_dcrl.rollout.samples import Request, Sample, Sampling
from tests import reference
from tests.reward.serving import running_server
from tests.runs import accuracy_of, labels_of, metrics_of, records, weight_difference, without_timings
from tests.shared_data import ROOT
from tests.stack.conftest import CPU, inside, ranks_of, started_processes
from tests.stack.replay import record_samples, replay
from tests.stack.serving_checks import assert_pools_serve_their_own_models
from tests.stack.streaming import assert_same_training, early_parts, signal_in_mid_stream

pytestmark = pytest.mark.stack

SMALL = {
    "rollout.batch_size": 8,
    "rollout.n_samples_per_prompt": 8,
    "train.max_steps": 3,
    # Several parts a batch, so that the trainer starts while the engines sample.
    "train.micro_batch_size": 16,
    "actor.adam.lr": 1e-4,
    # Adam divides by the gradient's size, so at 1e-8 the rounding in a gradient near 0 becomes 1% of a step.
    "actor.adam.eps": 1e-6,
    "data.max_samples": 200,
    "dcrl.gate_window": 2,
    "dcrl.gate_threshold": 0.2,
    "dcrl.kl_samples": 16,
    "eval.dataset": None,
    "ckpt.save_steps": -1,
    "canary.enable": False,
    # Several buckets a sync, and one weight that is larger than a bucket.
    "vllm.sync_bucket_mb": 0.05,
}
REQUIRED_METRICS = {
    *("step", "reward/mean", "consensus/rate", "consensus/gate_open", "explorer/kl", "explorer/changed_weights"),
    *("sync/anchor_logprob_gap", "sync/explorer_logprob_gap", "tokens/generated", "timing/step_total"),
    *("busy/trainer", "busy/engines", "speed/tokens_per_second"),
    *("policy/entropy", "explorer/entropy_change", "explorer/loss_change"),
}
GOLD_METRICS = {"label/accuracy", "label/majority_accuracy", "reward/accuracy"}


def plan_for(task, run_dir, changes=None):
    return make_plan(demo_recipe(task) | CPU | SMALL | {"run.dir": str(run_dir)} | (changes or {}), {})


@pytest.fixture(scope="module")
def processes(ray_cluster, task, tmp_path_factory):
    plan = plan_for(task, tmp_path_factory.mktemp("unused"))
    yield from started_processes(plan)


@pytest.fixture
def train(processes, task, tmp_path):
    return lambda name, changes=None: job.run_job(plan_for(task, tmp_path / name, changes), processes).path


@pytest.fixture(scope="module")
def baseline(processes, task, tmp_path_factory):
    return job.run_job(plan_for(task, tmp_path_factory.mktemp("baseline")), processes).path


def after_steps(run, steps, action):
    """Calls `action` from another thread once the run has recorded that many steps."""

    def wait():
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            if (run / "metrics.jsonl").exists() and (run / "metrics.jsonl").read_text().count("\n") >= steps:
                return action()
            time.sleep(0.02)

    threading.Thread(target=wait, daemon=True).start()


def test_a_dcrl_run_fills_its_folder(baseline, task):
    lines = metrics_of(baseline)
    assert [line["step"] for line in lines] == [1, 2, 3]
    assert [line["consensus/gate_open"] for line in lines] == [0, 1, 1]
    for line in lines:
        assert line.keys() >= REQUIRED_METRICS
        assert not line.keys() & GOLD_METRICS
        assert max(line["sync/anchor_logprob_gap"], line["sync/explorer_logprob_gap"]) < 1e-4
        assert line["explorer/kl"] > 0
    assert weight_difference(baseline / "model", task / "model") > 1e-4
    assert (baseline / "report.html").is_file()


def test_a_recorded_run_replays_in_plain_torch(processes, task, tmp_path, monkeypatch):
    changes = {"dcrl.target_kl": None, "dcrl.unlearn_lr": 2e-4, "rollout.temperature": 1.2, "rollout.batch_size": 32}
    plan, steps = plan_for(task, tmp_path, changes | {"actor.adam.eps": 1e-4}), record_samples(monkeypatch)
    run = job.run_job(plan, processes).path
    elections = [records(path) for path in sorted((run / "rollouts").iterdir())]
    expected, trained = replay(steps, plan, run, elections), reference.load(run / "model")
    assert {line["consensus/gate_open"] for line in metrics_of(run)} == {0, 1}
    assert any(vote["label"] != vote["anchor_majority"] for step in elections for vote in step)
    assert reference.largest_difference(trained, expected) < 2e-6
    assert reference.largest_difference(trained, reference.load(plan.model_dir)) > 1e-4


@pytest.mark.parametrize("loss", ["ppo", "gspo"])
def test_the_correction_leaves_an_on_policy_update_alone_under_top_p_and_top_k(train, loss):
    changes = {"method": "ttrl", "train.max_steps": 1, "actor.policy_loss_type": loss, "actor.eps_clip": 3e-4}
    changes |= {"rollout.temperature": 1.3, "rollout.top_p": 0.9, "rollout.top_k": 4}
    plain, corrected = (
        train(level, changes | {"algo.advantage.is_correction_level": level}) for level in ("off", "token")
    )
    assert labels_of(corrected) == labels_of(plain)
    norms = [metrics_of(run)[0]["policy/gradient_norm"] for run in (plain, corrected)]
    assert norms[1] == pytest.approx(norms[0], rel=1e-3) and norms[0] > 0
    assert metrics_of(corrected)[0]["sync/anchor_logprob_gap"] < 1e-4


def test_stop_strings_and_top_k_shape_training_and_evaluation(train, task):
    changes = {"train.max_steps": 1, "eval.dataset": str(task / "held_out.jsonl"), "eval.max_samples": 4}
    run = train("stop", changes | {"rollout.stop": [",\\box", "never"], "train.savings": False})
    sampled = records(run / "rollouts/step-000001.jsonl")[0]["anchor"]["responses"]
    scored = [text for one in records(run / "eval/step-000000/held_out.jsonl") for text in one["responses"]]
    assert not any("box" in text for text in sampled + scored)
    assert np.mean([bool(re.fullmatch(r"\d\d,\d\d", text)) for text in sampled + scored]) > 0.9
    # The tokens that spell the stop string are trained on, and the response counts as finished.
    assert metrics_of(run)[0]["response/length"] == pytest.approx(7, abs=0.2)
    assert metrics_of(run)[0]["response/truncated"] < 0.05
    run = train("greedy", changes | {"rollout.top_k": 1, "rollout.stop": "}"})
    for one in (
        records(run / "eval/step-000000/held_out.jsonl")[0],
        records(run / "rollouts/step-000001.jsonl")[0]["anchor"],
    ):
        assert len(set(one["responses"])) == 1 and one["responses"][0].endswith("}") and one["answers"][0]


TEACHER_ALONE = """
from openrlhf_dcrl.methods import Group, Method
class Mine(Method):
    shadow = "teacher"
    def step(self, step):
        if step.number % 2 == 0:
            step.average_into_shadow(0.9)
        drawn = step.sample_shadow(self.group_size)
        return [Group(one, vote.anchor_rewards) for one, vote in zip(drawn, step.elect(drawn))]
"""


def test_a_method_that_samples_only_a_teacher_which_it_seldom_moves_trains_and_resumes(train, task, tmp_path):
    (tmp_path / "mine.py").write_text(TEACHER_ALONE)
    changes = {"method": str(tmp_path / "mine.py"), "ckpt.save_steps": 2, "actor.adam.lr": 5e-4}
    run = train("run", changes)
    assert all(line["samples/anchor"] == 0 < line["response/length"] for line in metrics_of(run))
    assert weight_difference(run / "model", task / "model") > 1e-4
    resumed = shutil.copytree(run, tmp_path / "resumed")
    for path in ("model", "checkpoints/step-000003"):
        shutil.rmtree(resumed / path)
    assert without_timings(train("resumed", changes)) == without_timings(run)


@pytest.mark.parametrize(("method", "label"), [("co_rewarding_2", "1"), ("dcrl", "2")])
def test_a_short_explorer_list_is_padded_only_where_samples_were_skipped(processes, task, tmp_path, method, label):
    from openrlhf_dcrl.training.step import TrainingStep

    plan = plan_for(task, tmp_path, {"method": method})
    step = TrainingStep(plan, processes, 1, plan.prompts[:1])
    anchor, explorer = (
        [[Sample(plan.prompts[0], np.ones(1), f"\\boxed{{{one}}}", False) for one in votes]]
        for votes in ("1" * 13 + "222", "1222")
    )
    assert step.elect(anchor, explorer, rule="harmonic")[0].label == label


def test_a_signal_in_a_step_that_filtering_emptied_saves_the_gate_with_its_step(
    train, processes, tmp_path, monkeypatch
):
    from openrlhf_dcrl.training import loop

    changes = {"algo.dynamic_filtering_enable": True, "algo.dynamic_filtering_range": [5, 6], "ckpt.save_steps": 9}
    changes |= {"algo.dynamic_filtering_rounds": 1, "dcrl.gate_window": 5}
    observe = loop.observe

    def signal_then_observe(step, *others):
        if step.number == 2:
            os.kill(os.getpid(), signal.SIGTERM)
            processes.interrupt()  # as any wait for a worker does
        return observe(step, *others)

    monkeypatch.setattr(loop, "observe", signal_then_observe)
    with pytest.raises(Stopped):
        train("run", changes)
    (saved,) = (tmp_path / "run/checkpoints").iterdir()
    state = json.loads((saved / "state.json").read_text())
    assert (state["adam_steps"], state["step"], len(state["method"]["rates"])) == (0, 2, 2)


def test_a_guard_that_stops_saves_even_without_checkpoints(train, tmp_path):
    changes = {"guard.action": "stop", "guard.patience": 1, "rollout.max_new_tokens": 3}
    with pytest.raises(RunError, match="A guard stopped the run"):
        train("run", changes)
    assert [path.name for path in (tmp_path / "run/checkpoints").iterdir()] == ["step-000001"]


def test_gold_answers_change_no_weight(train, baseline, task):
    run = train("gold", {"data.prompt_dataset": str(task / "questions_with_answers.jsonl")})
    assert weight_difference(run / "model", baseline / "model") == 0
    elections = records(run / "rollouts/step-000001.jsonl")
    right = [one["label"] == str(sum(map(int, one["prompt"].rstrip("=").split("+")))) for one in elections]
    assert metrics_of(run)[0].keys() >= GOLD_METRICS
    assert metrics_of(run)[0]["label/accuracy"] == np.mean(right) > 0


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"megatron.pipeline_parallel_size": 2, "train.micro_batch_size": 2},
        {"actor.num_gpus_per_node": 2, "train.micro_batch_size": 8},
    ],
    ids=["tp2", "pp2", "dp2"],
)
def test_streaming_and_other_savings_change_no_label_and_no_weight(train, processes, changes):
    changes = changes | ({"megatron.tensor_parallel_size": 1} if changes else {})
    with early_parts(processes) as parts:
        streamed = train("streamed", changes)
    assert min(parts["unlearn"], parts["update"]) > 0
    with early_parts(processes) as parts:
        plain = train("plain", changes | {"train.savings": False})
    assert not parts
    assert_same_training(streamed, plain)
    assert sum(line["samples/shadow"] for line in metrics_of(streamed)) < 3 * 64


def test_the_hand_over_waits_neither_for_a_shares_gradient_nor_for_a_logged_kl(train, processes, monkeypatch):
    trainer, calls, unfinished = processes.trainer, [], []

    def send(method, *args, real=trainer.calls._send):
        calls.append(method)
        if method == "add_to_unlearn":
            unfinished.append(sum(one is None for own in processes.pools[0].batch._places for one in own))
        return real(method, *args)

    monkeypatch.setattr(trainer.calls, "_send", send)
    changes = {"dcrl.unlearn_share": 0.25, "dcrl.target_kl": None, "dcrl.unlearn_lr": 1e-4, "train.max_steps": 2}
    streamed = train("streamed", changes)
    # The first step shows that this rate gives a finite explorer before any pool gets one.
    order = [method for method in calls if method in ("unlearn", "send", "measure_explorer", "update")]
    assert order[-8:] == ["unlearn", "send", "update", "send", "unlearn", "send", "measure_explorer", "update"]
    assert unfinished
    assert all(unfinished)
    monkeypatch.undo()
    assert_same_training(streamed, train("plain", changes | {"train.savings": False}))


def test_a_reference_is_fetched_once_a_step_from_the_host_and_never_moved_beside_the_policy(train, processes):
    def count_exchanges(rank):
        from openrlhf_dcrl.backends.copies import WeightCopies

        rank.exchanged, rank.exchange = [], WeightCopies._exchange
        WeightCopies._exchange = lambda copies, name: (rank.exchanged.append(name), rank.exchange(copies, name))

    def stop_counting(rank):
        type(rank.copies)._exchange = rank.exchange
        return rank.exchanged.count("reference")

    changes, runs, exchanges = {"algo.kl.init_coef": 0.1, "train.micro_batch_size": 2, "train.max_steps": 2}, [], []
    for offload in (True, False):
        inside(ranks_of(processes.trainer), count_exchanges)
        runs.append(train(f"offload-{offload}", changes | {"ref.offload": offload}))
        exchanges.append(inside(ranks_of(processes.trainer), stop_counting)[0])
    assert exchanges == [2 * 2, 0]
    assert_same_training(*runs)


def test_a_method_written_without_streaming_trains_as_the_built_in_one(train, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from openrlhf_dcrl.methods import Group, Method\n"
        "class Mine(Method):\n"
        "    def step(self, step):\n"
        "        drawn = step.sample(self.group_size)\n"
        "        return [Group(one, vote.anchor_rewards) for one, vote in zip(drawn, step.elect(drawn))]\n"
    )
    changes = {"algo.kl.init_coef": 0.1, "train.micro_batch_size": 4}
    own, built_in = (
        train(name, changes | {"method": method}) for name, method in (("a", str(tmp_path / "mine.py")), ("b", "ttrl"))
    )
    assert labels_of(own) == labels_of(built_in)
    assert weight_difference(own / "model", built_in / "model") < 1e-6


def test_the_timeline_shows_each_role_within_the_step(baseline):
    for line, metrics in zip(records(baseline / "timeline.jsonl"), metrics_of(baseline), strict=True):
        work = {(span["role"], span["work"]) for span in line["spans"]}
        assert work >= {("anchor", "sample"), ("explorer", "sample"), ("trainer", "unlearn"), ("trainer", "update")}
        assert all(0 <= span["start"] < span["end"] <= line["seconds"] + 1e-3 for span in line["spans"])
        assert 0 < metrics["busy/trainer"] < 1
        assert 0 < metrics["busy/engines"] < 0.5  # two pools with devices of their own, which take turns


def test_pools_on_the_same_devices_take_turns_and_change_nothing(train, processes, baseline, monkeypatch):
    monkeypatch.setattr(processes, "layout", replace(processes.layout, pools_colocated=True))
    awake, start_sampling = [], processes.start_sampling

    def note_who_is_awake(*args, **options):
        batch = start_sampling(*args, **options)
        awake.append([pool.name for pool in processes.pools if not pool.asleep])
        return batch

    monkeypatch.setattr(processes, "start_sampling", note_who_is_awake)
    assert weight_difference(train("run") / "model", baseline / "model") == 0
    assert awake == [["anchor"], ["explorer"]] * 3


def test_asynchronous_anchors_are_one_update_old_and_the_run_resumes(train, processes, tmp_path, monkeypatch):
    changes = {"train.async_enable": True, "algo.advantage.is_correction_level": "token", "train.max_steps": 4}
    updates, start_sampling = [], processes.start_sampling

    def note_updates(weights, *args, **options):
        updates.extend([processes.trainer.adam_steps] * (weights == "policy"))
        return start_sampling(weights, *args, **options)

    monkeypatch.setattr(processes, "start_sampling", note_updates)
    gaps = [line["sync/anchor_logprob_gap"] for line in metrics_of(train("unbroken", changes))]
    assert updates == [0, 0, 1, 2]
    assert gaps[0] < 1e-4 < max(gaps[1:])
    with signal_in_mid_stream(processes, "unlearn", step=3), pytest.raises(Stopped, match="Step 2 is saved"):
        train("stopped", changes)
    updates.clear()
    assert [line["step"] for line in metrics_of(train("stopped", changes))] == [1, 2, 3, 4]
    assert updates == [2, 2]


@pytest.mark.parametrize("objective", ["unlearn", "update"])
def test_a_signal_in_mid_stream_leaves_no_part_of_a_gradient(train, processes, baseline, objective):
    with signal_in_mid_stream(processes, objective, step=2), pytest.raises(Stopped, match="Step 1 is saved"):
        train("run")
    assert weight_difference(train("run") / "model", baseline / "model") == 0


def test_pools_that_sample_together_draw_what_they_would_in_turn(train):
    changes = {"method": "co_rewarding_2", "co_rewarding_2.alpha_start": 0.5}
    together, in_turn = train("together", changes), train("in-turn", changes | {"train.savings": False})
    assert records(together / "rollouts/step-000003.jsonl") == records(in_turn / "rollouts/step-000003.jsonl")
    assert weight_difference(together / "model", in_turn / "model") < 1e-6


def test_a_second_round_starts_before_the_first_has_ended(processes, task, tmp_path, monkeypatch):
    monkeypatch.setattr(processes.pools[0].settings.vllm, "max_num_seqs", 8)
    plan = plan_for(task, tmp_path)
    processes.start(plan.settings, plan.model_dir, plan.copies)
    requests, sampling = [Request(prompt, 8, seed=0) for prompt in plan.prompts[:16]], Sampling(1.0, 1.0, 14, (0,))

    def finishing_order(pause):
        batch, order = processes.start_sampling("policy", requests, sampling, open_ended=True), []
        while wave := batch.next_wave(60):
            order.append(list(wave.requests))
            if 0 in wave.requests:
                time.sleep(pause)
                batch.add([replace(requests[0], count=4, seed=4)])
        return order, batch.result(60)

    order, samples = finishing_order(pause=0)
    numbers = [number for wave in order for number in wave]
    assert numbers.index(16) < numbers.index(12)
    assert [one.text for one in samples[16]] == [one.text for one in samples[0][4:]]
    assert finishing_order(pause=0.5)[0] == order


def test_a_run_through_the_server_gets_the_same_rewards(train, baseline):
    with running_server() as url:
        run = train("served", {"reward.remote_url": url})
    assert without_timings(run) == without_timings(baseline)
    assert weight_difference(run / "model", baseline / "model") == 0


def test_symbolic_answers_grade_alike_in_a_ray_actor(processes):
    ballot = Ballot(anchor=[r"\boxed{\sqrt{8}}", r"\boxed{2\sqrt2}", r"\boxed{3}"], explorer=[])
    assert processes.rewards.elect([ballot])[0].anchor_rewards == [1, 1, 0]


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("grpo", {}),
        ("ttrl", {"ttrl.votes": 16}),
        ("rent", {"algo.kl.init_coef": 0.001}),
        ("intuitor", {"actor.policy_loss_type": "gspo", "actor.entropy_coef": 0.01}),
        ("scrl", {"algo.advantage.estimator": "reinforce_baseline", "reward.overlong_buffer_len": 4}),
        ("self_harmony", {"self_harmony.instruction": ",{}"}),
        ("co_rewarding_1", {"data.rephrased_key": "rephrased"}),
        ("co_rewarding_2", {"algo.kl.init_coef": 0.001}),
        ("routes_teacher", {"routes_teacher.alpha": 0.5}),
        ("dcrl", {"train.batch_size": 32, "dcrl.election": "pooled_majority", "dcrl.train_on_all": True}),
        ("empo", {"actor.policy_loss_type": "gspo", "train.batch_size": 32}),
        (str(ROOT / "examples/methods/margin_vote.py"), {"margin_vote.lead": 1}),
    ],
)
def test_every_method_trains(train, task, tmp_path, method, changes):
    changes = changes | {"method": method, "train.max_steps": 2}
    if method == "grpo":
        changes["data.prompt_dataset"] = str(task / "questions_with_answers.jsonl")
    pools = [pool.name for pool in plan_for(task, tmp_path, changes).layout.pools]
    second = {"dcrl": ["explorer"], "co_rewarding_2": ["teacher"], "routes_teacher": ["teacher"]}
    assert pools == ["anchor", *second.get(method, [])]
    run = train("run", changes)
    assert weight_difference(run / "model", task / "model") > 5e-5
    assert all(line[f"sync/{pool}_logprob_gap"] < 1e-4 for line in metrics_of(run) for pool in pools)


@pytest.mark.parametrize("method", ["margin", "restrain", "eepo"])
def test_the_newer_methods_stream_and_resume_exactly(train, processes, task, tmp_path, method):
    # The third step meets the first one's prompts again.
    changes = {"method": method, "data.max_samples": 16, "train.micro_batch_size": 4, "ckpt.save_steps": 2}
    changes |= {"data.prompt_dataset": str(task / "questions_with_answers.jsonl"), "eepo.entropy_threshold": 9}
    with early_parts(processes) as parts:
        run = train("run", changes)
    assert parts["update"] > 0 and (parts["unlearn"] > 0) == (method == "eepo")
    assert weight_difference(run / "model", task / "model") > 1e-4
    plain = train("plain", changes | {"train.savings": False, "ckpt.save_steps": -1})
    assert weight_difference(run / "model", plain / "model") < 1e-6
    lines = metrics_of(run)
    for key in lines[0].keys() & {"policy/gradient_norm", "explorer/unlearn_loss", "explorer/kl"}:
        assert [line[key] for line in lines] == pytest.approx([line[key] for line in metrics_of(plain)], rel=1e-3)
    shadow = {"margin": [0, 0, 0], "restrain": [64, 64, 0], "eepo": [32, 32, 32]}[method]
    assert [line["samples/shadow"] for line in lines] == shadow
    assert method != "margin" or 64 < lines[0]["samples/anchor"] < 128
    resumed = shutil.copytree(run, tmp_path / "resumed")
    for path in ("model", "checkpoints/step-000003"):
        shutil.rmtree(resumed / path)
    assert without_timings(train("resumed", changes)) == without_timings(run)
    assert weight_difference(resumed / "model", run / "model") == 0


def test_eepos_explorer_is_one_plain_step_down_the_mean_of_the_responses_losses(processes, task, tmp_path):
    from openrlhf_dcrl.training.step import TrainingStep

    data = {"data.prompt_dataset": str(task / "questions_with_answers.jsonl")}
    plan = plan_for(task, tmp_path, data | {"method": "eepo"})
    processes.start(plan.settings, plan.model_dir, plan.copies)
    step = TrainingStep(plan, processes, 1, plan.prompts[:2])
    # Of unequal lengths, and with tokens far below DCRL's lower clamp.
    drawn = [
        [replace(own[0], tokens=own[0].tokens[:2]), own[1], replace(own[2], tokens=own[2].tokens[::-1].copy())]
        for own in step.sample(3)
    ]
    step.unlearn(drawn, 0.05)
    processes.trainer.save_weights(
        shutil.copytree(plan.model_dir, tmp_path / "explorer", ignore=shutil.ignore_patterns("*.safetensors")), "shadow"
    )

    model, losses = reference.load(plan.model_dir), []
    for sequence in (sample.sequence() for own in drawn for sample in own):
        tokens = torch.tensor(sequence.tokens, dtype=torch.int64)
        chances = model(tokens[None]).logits[0, :-1].softmax(-1).gather(1, tokens[1:, None])
        losses.append(-(1 - chances[sequence.prompt_length - 1 :].clamp(max=0.99)).log().mean())
    (loss := torch.stack(losses).mean()).backward()
    assert step.metrics["explorer/unlearn_loss"] == pytest.approx(loss.item(), rel=1e-4)
    torch.optim.SGD(model.parameters(), lr=0.05).step()
    assert reference.largest_difference(reference.load(tmp_path / "explorer"), model) < 1e-5
    assert reference.largest_difference(reference.load(plan.model_dir), model) > 1e-3


def test_with_every_gold_answer_voting_is_grpo_and_so_is_eepo_at_high_entropy(train, task):
    changes = {"data.prompt_dataset": str(task / "questions_with_answers.jsonl"), "train.max_steps": 1}
    grpo = train("grpo", changes | {"method": "grpo"})
    for method in ("dcrl", "eepo"):
        run = train(method, changes | {"method": method, "reward.use_gold": True, "eepo.entropy_threshold": 0})
        assert weight_difference(run / "model", grpo / "model") < 1e-6
        assert metrics_of(run)[0]["policy/gradient_norm"] == pytest.approx(
            metrics_of(grpo)[0]["policy/gradient_norm"], rel=1e-3
        )
        assert metrics_of(run)[0]["consensus/rate"] == metrics_of(grpo)[0]["consensus/rate"]


def test_a_few_gold_answers_label_their_prompts_and_count_as_no_elections(train, task, tmp_path):
    rows = records(task / "questions_with_answers.jsonl")[:8]
    few = [row if at < 2 else {"question": row["question"]} for at, row in enumerate(rows)]
    few[0]["answer"] = "9999"
    (tmp_path / "few.jsonl").write_text("".join(json.dumps(row) + "\n" for row in few))
    changes = {"data.prompt_dataset": str(tmp_path / "few.jsonl"), "reward.use_gold": True, "train.max_steps": 1}
    run = train("run", changes)
    (line,), votes = metrics_of(run), {one["index"]: one for one in records(run / "rollouts/step-000001.jsonl")}
    assert [votes[at]["from_gold"] for at in range(8)] == [True] * 2 + [False] * 6
    assert (votes[0]["label"], set(votes[0]["anchor"]["rewards"]), votes[1]["label"]) == (
        "9999",
        {0},
        str(few[1]["answer"]),
    )
    assert line["label/from_gold"] == 0.25 and line.keys() & GOLD_METRICS == {"label/majority_accuracy"}
    assert line["label/overruled"] == np.mean(
        [votes[at]["label"] != votes[at]["anchor_majority"] for at in range(2, 8)]
    )

    (tmp_path / "mine.py").write_text(TEACHER_ALONE.replace("step.elect", "step.answers"))
    with pytest.raises(RunError, match="use_gold has no effect"):
        train("idle", changes | {"method": str(tmp_path / "mine.py")})


def test_canaries_change_no_weight_and_survive_a_resume(train, baseline, tmp_path):
    changes = {"canary.enable": True, "canary.prompts": 24, "ckpt.save_steps": 1, "ckpt.max_num": 3}
    run = train("run", changes)
    assert weight_difference(run / "model", baseline / "model") == 0
    assert all(line["canary/agreement"] > line["canary/floor"] for line in metrics_of(run))
    assert (run / "best/model.safetensors").samefile(run / "model/model.safetensors")
    assert not (run / "model/best.json").exists()
    # A checkpoint with canaries keeps them, and one without gets them from the starting model.
    for name, first in (("with", run), ("without", train("first", {"ckpt.save_steps": 1, "ckpt.max_num": 3}))):
        resumed = shutil.copytree(first, tmp_path / name)
        for path in ("model", "logs", "checkpoints/step-000002", "checkpoints/step-000003"):
            shutil.rmtree(resumed / path)
        train(name, changes)
        assert without_timings(resumed)[1:] == without_timings(run)[1:]
        assert ("Canaries:" in (resumed / "logs/run.log").read_text()) == (name == "without")


def test_the_canary_guard_sees_a_collapse_without_gold_answers(processes, task, tmp_path):
    """RENT makes this model sure of wrong answers. They stay well formed and varied, so no other guard fires."""
    changes = {"method": "rent", "actor.adam.lr": 4e-4, "train.max_steps": 12, "canary.enable": True}
    plan = plan_for(task, tmp_path / "run", changes | {"canary.prompts": 48, "canary.steps": 2})
    assert not plan.benchmarks and all(prompt.answer is None for prompt in plan.prompts)
    folder = job.run_job(plan, processes)
    assert records(folder.warnings)[0]["kind"] == "canary"
    assert f"use: {folder.best}\n" in folder.advice() and "before the canaries" in folder.advice()

    held_out = records(task / "held_out.jsonl")
    start, best, final = (accuracy_of(model, held_out) for model in (task / "model", folder.best, folder.model))
    assert final < start - 0.1 and best > start - 0.05


def test_labelled_scores_choose_the_best_model(train, task):
    changes = {"eval.dataset": str(task / "held_out.jsonl"), "eval.max_samples": 16, "actor.adam.lr": 5e-3}
    run = train("run", changes | {"method": "ttrl", "train.max_steps": 2})
    assert json.loads((run / "best/best.json").read_text())["criterion"] == "pass@1 on held_out"
    assert weight_difference(run / "best", task / "model") == 0 < weight_difference(run / "model", task / "model")


@pytest.mark.parametrize("method", ["dcrl", "co_rewarding_2"])
def test_filtered_groups_are_replaced_and_a_resume_is_exact(train, baseline, tmp_path, method):
    changes = {"method": method, "algo.dynamic_filtering_enable": True, "algo.dynamic_filtering_range": [0, 0.6]}
    changes |= {"algo.dynamic_filtering_rounds": 2, "train.max_steps": 2, "ckpt.save_steps": 1}
    run = train("run", changes)
    first, elections = metrics_of(run)[0], records(run / "rollouts/step-000001.jsonl")
    trained = [[one for side in ("anchor", "explorer") for one in vote[side]["rewards"]] for vote in elections]
    means = [np.mean([one for one in rewards if one is not None]) for rewards in trained]
    assert 8 < len(elections) == len({vote["index"] for vote in elections}) <= 24
    assert first["filter/kept_groups"] == sum(0 < mean < 0.6 for mean in means) <= 8
    if method == "dcrl":
        # The gate and the explorer's figures come from the step's own prompts.
        assert first["explorer/kl"] == metrics_of(baseline)[0]["explorer/kl"]
        assert len(json.loads((run / "checkpoints/step-000001/state.json").read_text())["method"]["rates"]) == 1
    resumed = shutil.copytree(run, tmp_path / "resumed")
    for path in ("model", "checkpoints/step-000002"):
        shutil.rmtree(resumed / path)
    assert weight_difference(train("resumed", changes) / "model", run / "model") == 0


def test_labels_that_a_method_appoints_are_rewarded_and_recorded(train, task):
    data = {"data.prompt_dataset": str(task / "questions_with_answers.jsonl")}
    run = train("run", data | {"method": "routes_teacher", "train.max_steps": 1})
    for one in records(run / "rollouts/step-000001.jsonl"):
        assert one["anchor"]["rewards"] == [answer == one["label"] for answer in one["anchor"]["answers"]]
        assert len(one["explorer"]["answers"]) == 8
    assert metrics_of(run)[0]["label/accuracy"] > 0.5


def test_an_openrlhf_reward_file_drives_grpo_and_its_error_ends_the_run(train, tmp_path):
    (tmp_path / "ones.py").write_text(
        "def reward_func(queries, prompts, labels):\n"
        "    return {'rewards': [float(queries[0].startswith(prompts[0]) and queries[0].endswith('<end>'))]}\n"
    )
    run = train("ones", {"method": "grpo", "reward.remote_url": str(tmp_path / "ones.py"), "train.max_steps": 1})
    assert metrics_of(run)[0]["reward/mean"] == 1 - metrics_of(run)[0]["response/truncated"] > 0.9
    (tmp_path / "broken.py").write_text("def reward_func(*args):\n    raise KeyError('no such rubric')\n")
    with pytest.raises(RunError, match="no such rubric"):
        train("broken", {"method": "grpo", "reward.remote_url": str(tmp_path / "broken.py")})


def test_an_explorer_that_does_not_move_is_reported(train):
    run = train("still", {"dcrl.target_kl": None, "dcrl.unlearn_lr": 1e-30, "train.max_steps": 1})
    assert "does not differ" in records(run / "warnings.jsonl")[0]["message"]


def test_a_target_kl_that_cannot_be_met_is_reported(train):
    run = train("run", {"dcrl.target_kl": 1e4, "train.max_steps": 1})
    assert "No unlearn rate met --dcrl.target_kl 10000" in records(run / "warnings.jsonl")[0]["message"]


@pytest.mark.parametrize("rate", [5e-7, 5e-3])
def test_target_kl_holds_from_a_rate_100_times_off(train, rate):
    sizes = {"train.max_steps": 12}
    kl = [line["explorer/kl"] for line in metrics_of(train("run", sizes | {"dcrl.unlearn_lr": rate}))]
    print(f"explorer KL over its target: {[round(value / 1e-3, 2) for value in kl]}")
    assert all(0.5e-3 < value < 2e-3 for value in kl[1:])


def test_every_declared_end_token_stops_sampling(train, task, tmp_path):
    model = shutil.copytree(task / "model", tmp_path / "model")
    (model / "generation_config.json").write_text(json.dumps({"eos_token_id": [TOKENS.index(",")]}))
    run = train("run", {"actor.model_name_or_path": str(model), "train.max_steps": 1, "train.savings": False})
    # Two digits and the comma, which is trained on but is not part of the text.
    assert metrics_of(run)[0]["response/length"] == pytest.approx(3, abs=0.1)
    assert metrics_of(run)[0]["tokens/trained"] == metrics_of(run)[0]["response/length"] * 64
    assert "," not in "".join(records(run / "rollouts/step-000001.jsonl")[0]["anchor"]["responses"])
    assert json.loads((run / "model/generation_config.json").read_text())["eos_token_id"] == [0, TOKENS.index(",")]


def test_each_pool_serves_its_own_untied_model(processes, task, tmp_path):
    assert_pools_serve_their_own_models(processes, plan_for(task, tmp_path), tmp_path)


def test_a_pool_that_slept_is_synced_before_it_serves(processes, task, tmp_path):
    plan, pool = plan_for(task, tmp_path), processes.pools[0]
    processes.start(plan.settings, plan.model_dir, plan.copies)
    processes.interrupt = lambda: None
    requests, sampling = [Request(plan.prompts[0], 4, seed=0)], Sampling(1.0, 1.0, 12, (0,))
    before = [one.text for one in processes.sample("policy", requests, sampling)[0]]
    pool.sleep()

    def discard(engine):
        # On a CPU, sleep leaves the weights in place.
        engine.llm.apply_model(lambda model: [one.data.zero_() for one in model.parameters()] and None)

    inside(pool.engines, discard)
    with pytest.raises(RunError, match="holds weights 'none'"):
        pool.submit(requests, sampling, processes.trainer.version("policy")).result(60)
    assert [one.text for one in processes.sample("policy", requests, sampling)[0]] == before


def test_a_prompt_at_the_length_limit_is_served(processes, task, tmp_path):
    plan = plan_for(task, tmp_path)
    processes.start(plan.settings, plan.model_dir, plan.copies)
    longest = replace(plan.prompts[0], token_ids=(5,) * (64 - 2))
    (samples,) = processes.sample("policy", [Request(longest, 8, seed=0)], Sampling(1.0, 1.0, 2, ()))
    assert max(len(one.tokens) for one in samples) == 2


@pytest.mark.parametrize(("method", "blended"), [("dcrl", False), ("co_rewarding_2", False), ("ttrl", True)])
def test_three_and_three_steps_equal_six(train, task, tmp_path, method, blended):
    # 24 prompts: the resume falls on an epoch's end.
    changes = {"method": method, "data.max_samples": 24, "train.max_steps": None, "ckpt.save_steps": 3}
    changes |= {"actor.lr_scheduler": "cosine", "algo.kl.init_coef": 0.01, "co_rewarding_2.alpha_start": 0.5}
    if blended:
        sources = f"{task / 'questions.jsonl'},{task / 'questions_with_answers.jsonl'}"
        changes |= {"data.prompt_dataset": sources, "data.prompt_probs": "0.7,0.3"}
    unbroken = train("unbroken", changes)
    resumed = shutil.copytree(unbroken, tmp_path / "resumed")
    shutil.rmtree(resumed / "model")
    (resumed / "checkpoints/step-000006/state.json").write_text("{}")
    train("resumed", changes)
    assert "step-000006 is damaged" in (resumed / "logs/run.log").read_text()
    assert "Resuming after step 3" in (resumed / "logs/run.log").read_text()
    assert weight_difference(resumed / "model", unbroken / "model") < 1e-6
    assert without_timings(resumed) == without_timings(unbroken)
    assert json.loads((resumed / "checkpoints/step-000006/state.json").read_text())["adam_steps"] == 6


def test_a_signal_saves_and_the_run_continues_at_pp2(train, baseline, tmp_path):
    run = tmp_path / "run"
    after_steps(run, 1, lambda: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(Stopped, match="is saved") as stopped:
        train("run")
    assert stopped.value.exit_code == 143
    assert [path.name for path in (run / "checkpoints").iterdir()] == [f"step-{len(metrics_of(run)):06}"]
    with pytest.raises(InputError, match=r"--actor\.adam\.lr was 0\.0001, is 0\.5"):
        train("run", {"actor.adam.lr": 0.5})
    train("run", {"megatron.tensor_parallel_size": 1, "megatron.pipeline_parallel_size": 2, "ckpt.save_steps": 9})
    assert weight_difference(run / "model", baseline / "model") < 1e-5

    train("run")
    assert "nothing to do" in (run / "logs/run.log").read_text()
    command = [sys.executable, "-m", "openrlhf_dcrl", "export", run, "--output", tmp_path / "exported"]
    assert subprocess.run(command, capture_output=True, text=True, timeout=200, check=True).stdout.count("\n") == 1
    assert weight_difference(tmp_path / "exported", run / "model") == 0


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small disk needs root")
def test_a_full_disk_is_named_and_spares_the_last_checkpoint(train, tmp_path):
    from openrlhf_dcrl.storage.checkpoints import latest_checkpoint

    checkpoints = tmp_path / "run/checkpoints"
    checkpoints.mkdir(parents=True)
    (tmp_path / "run/config.yaml").write_text("format: 1\n")
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", checkpoints], check=False).returncode:
        pytest.skip("mounting is not permitted here")
    try:
        with pytest.raises(RunError, match="is full"):
            train("run", {"ckpt.save_steps": 1, "ckpt.max_num": 1, "cluster.check_disk": False})
        assert latest_checkpoint(checkpoints, pytest.fail).state["step"] == 1
    finally:
        subprocess.run(["umount", "--lazy", checkpoints], check=True)


def test_a_guard_stops_a_collapsing_run_and_keeps_the_checkpoint_before(train, tmp_path):
    changes = {"method": "ttrl", "actor.adam.lr": 5e-3, "train.max_steps": 40, "rollout.batch_size": 16}
    with pytest.raises(RunError, match="A guard stopped the run"):
        train("run", changes | {"guard.action": "stop", "ckpt.save_steps": 1, "ckpt.max_num": 1})
    warning = records(tmp_path / "run/warnings.jsonl")[0]
    kept = sorted(path.name for path in (tmp_path / "run/checkpoints").iterdir())
    assert kept == [f"step-{warning['step'] - 3:06}", f"step-{warning['step']:06}"]


def test_adapt_prints_scores_before_and_after(processes, task, tmp_path, monkeypatch, capfd):
    run_job = job.run_job
    monkeypatch.setattr(job, "run_job", lambda plan: run_job(plan, processes))
    flags = demo_recipe(task) | SMALL | {"data.max_samples": 16, "run.dir": tmp_path, "eval.steps": 2}
    flags |= {"logger.tensorboard_dir": tmp_path / "board", "logger.wandb.project": "tests"}
    given = [f"--{key}={value}" for key, value in flags.items() if not key.endswith("dataset")]
    assert main(["adapt", str(task / "held_out.jsonl"), *given]) == 0
    output, errors = capfd.readouterr()
    assert output.count("held_out   16") == 2
    assert "W&B" not in errors and "TensorBoard" not in errors
    assert output.splitlines()[-2] == f"use: {tmp_path / 'best'}"
    assert sorted(path.name for path in (tmp_path / "eval").iterdir()) == [f"step-00000{step}" for step in (0, 2, 3)]
    assert list((tmp_path / "board").rglob("events.*"))


def test_a_stopped_evaluation_continues_where_it_was(processes, task, tmp_path):
    from openrlhf_dcrl.evaluation.runner import evaluate

    plan = plan_for(task, tmp_path, {"eval.dataset": str(task / "held_out.jsonl"), "eval.max_samples": 40})
    processes.start(plan.settings, plan.model_dir, plan.copies)
    asked = []

    def sample(requests, sampling):
        asked.extend(request.prompt.index for request in requests)
        return processes.sample("policy", requests, sampling)

    def run():
        return evaluate(plan.benchmarks, plan.settings, plan.end_tokens, sample, processes.rewards, tmp_path, print)

    whole, responses = run(), tmp_path / "held_out.jsonl"
    lines = responses.read_text().splitlines(keepends=True)
    responses.write_text("".join(lines[:32]) + lines[32][:20])
    asked.clear()
    assert run() == whole
    assert asked == list(range(32, 40))


def test_a_stopped_final_evaluation_keeps_the_model_and_what_it_had_sampled(
    train, baseline, task, tmp_path, monkeypatch
):
    from openrlhf_dcrl.evaluation import runner

    def stop_after_a_batch(path, graded):
        append_records(path, graded)
        os.kill(os.getpid(), signal.SIGUSR1)

    append_records, run, last = runner.append_records, tmp_path / "run", "eval/step-000003"
    final = {"eval.final_dataset": str(task / "held_out.jsonl"), "eval.max_samples": 40, "eval.temperature": 0.6}
    with monkeypatch.context() as patch, pytest.raises(Stopped, match="model is saved") as stopped:
        patch.setattr(runner, "append_records", stop_after_a_batch)
        train("run", final | {"ckpt.output_dir": str(tmp_path / "output")})
    assert stopped.value.exit_code == 75
    assert weight_difference(tmp_path / "output", baseline / "model") == 0
    assert [path.name for path in (run / "eval").rglob("*.json*")] == ["held_out.jsonl"]
    first = records(run / last / "held_out.jsonl")
    (run / last / "held_out.jsonl").write_text("".join(json.dumps(one | {"kept": True}) + "\n" for one in first))

    steps = (run / "metrics.jsonl").read_text()
    train("run", final)
    resumed = records(run / last / "held_out.jsonl")
    assert [one.pop("kept", False) for one in resumed] == [True] * 32 + [False] * 8
    assert (run / "metrics.jsonl").read_text() == steps and not (run / "best").exists()
    conditions = json.loads((run / last / "scores.json").read_text())["conditions"]
    assert conditions.items() >= {"temperature": 0.6, "top_p": 1, "max_new_tokens": 14, "samples": 8}.items()
    # The responses are those of the trained policy, as an evaluation within the loop draws them.
    within = final | {"eval.dataset": final["eval.final_dataset"], "eval.at_start": False}
    assert [path.name for path in (train("within", within) / "eval").iterdir()] == ["step-000003"]
    assert records(tmp_path / "within" / last / "held_out.jsonl") == resumed


def test_a_branch_goes_on_with_adams_state_and_outlives_its_parent(train, baseline, task, tmp_path):
    parent = train("parent", {"train.max_steps": 1, "ckpt.save_steps": 1})
    branch = {"run.branch_from": str(parent / "checkpoints/step-000001"), "ckpt.save_steps": 1}
    teacher = branch | {"method": "co_rewarding_2", "train.max_steps": 2, "eval.dataset": str(task / "held_out.jsonl")}
    other = train("other", teacher | {"eval.max_samples": 4})
    (line,) = metrics_of(other)
    assert line["step"] == 2 and line["sync/teacher_logprob_gap"] < 1e-4
    assert sorted(path.name for path in (other / "eval").iterdir()) == ["step-000001", "step-000002"]

    train("same", branch | {"train.max_steps": 2})
    shutil.rmtree(parent)
    same = train("same", branch)
    assert without_timings(same) == without_timings(baseline)[1:]
    assert weight_difference(same / "model", baseline / "model") == 0


def test_a_run_whose_responses_are_all_cut_off_says_that_it_learns_nothing(processes, task, tmp_path):
    changes = {"rollout.max_new_tokens": 3, "train.max_steps": 2, "canary.enable": True}
    folder = job.run_job(plan_for(task, tmp_path / "run", changes), processes)
    warnings = {one["kind"]: one for one in records(folder.warnings)}
    assert warnings["nothing_learned"]["step"] == 1
    for said in (warnings["nothing_learned"]["message"], warnings["no_canaries"]["message"], folder.advice()):
        assert "cut off" in said and "--rollout.max_new_tokens" in said
    assert "nothing was learned" in folder.advice() and weight_difference(folder.model, task / "model") == 0


def test_a_killed_engine_and_reward_worker_are_replaced(train, processes, baseline, tmp_path):
    import ray

    (engine,) = inside(processes.pools[0].engines, lambda _: os.getpid())
    worker = ray.get(processes.rewards._workers[0].__ray_call__.remote(lambda _: os.getpid()))
    # Stopped first, so that the kill finds it with a request in hand.
    sample = processes.pools[0].submit

    def submit_then_kill(*args, **options):
        processes.pools[0].submit = sample
        os.kill(engine, signal.SIGSTOP)
        batch = sample(*args, **options)
        for pid in (engine, worker):
            os.kill(pid, signal.SIGKILL)
        return batch

    processes.pools[0].submit = submit_then_kill
    run = train("run")
    assert "Restarting anchor engine 0" in records(run / "warnings.jsonl")[0]["message"]
    assert weight_difference(run / "model", baseline / "model") == 0


def test_a_pool_that_ignores_its_syncs_stops_the_run_before_any_update(train, processes):
    engines = processes.pools[0].engines
    inside(engines, lambda engine: engine.llm.apply_model(lambda one: setattr(one, "load_weights", lambda _: None)))
    try:
        with pytest.raises(RunError, match="anchor engine 0 does not serve the trainer's model"):
            train("run")
    finally:
        inside(engines, lambda engine: engine.llm.apply_model(lambda one: delattr(one, "load_weights")))
    assert processes.trainer.adam_steps == 0


@pytest.mark.parametrize(("scale", "outcome"), [(1.02, "warns"), (2.0, "stops")])
def test_an_engine_that_computes_otherwise_shows_in_its_log_probabilities(train, processes, scale, outcome):
    def set_scale(value):
        inside(
            processes.pools[0].engines,
            lambda engine: engine.llm.apply_model(lambda model: setattr(model.logits_processor, "scale", value)),
        )

    set_scale(scale)
    try:
        if outcome == "stops":
            with pytest.raises(RunError, match=r"anchor pool does not serve .* rounding explains less than 0\.02"):
                train("run")
            assert processes.trainer.adam_steps == 0
        else:
            (doubt,) = [one for one in records(train("run") / "warnings.jsonl") if one["kind"] == "logprob_gap"]
            assert "anchor pool's log-probabilities" in doubt["message"]
    finally:
        set_scale(1.0)


def test_a_sync_goes_bucket_by_bucket_and_warns_only_of_real_failures(processes, task, tmp_path):
    plan, pool = plan_for(task, tmp_path), processes.pools[0]
    processes.start(plan.settings, plan.model_dir, plan.copies)

    def listen(model):
        from vllm.model_executor.model_loader.reload import layerwise

        load, model.buckets, model.warned = model.load_weights, [], []
        layerwise.logger.warning = lambda text, *names: model.warned.append(text % names)

        def load_all_but_a_norm(tensors):
            model.buckets.append(sum(one.nbytes for _, one in tensors))
            return load([(name, one) for name, one in tensors if name != "model.norm.weight"])

        model.load_weights = load_all_but_a_norm

    def report(model):
        del model.load_weights
        return model.buckets, model.warned

    inside(pool.engines, lambda engine: engine.llm.apply_model(listen))
    pool.version = None
    try:
        with pytest.raises(RunError, match=r"model\.norm\.weight do not hold the weights that it received"):
            # The starting norm is still in place, so the weights must move for the loss to matter.
            batch = [replace(Sample(plan.prompts[0], np.arange(3, 9), "", False).sequence(), advantage=1.0)]
            processes.trainer.update(batch, Totals(6, 1), 1e-3)
            processes.sync("policy")
    finally:
        (((buckets, warned),),) = inside(pool.engines, lambda engine: engine.llm.apply_model(report))
    assert len(buckets) > 3 and min(buckets[:-1]) > SMALL["vllm.sync_bucket_mb"] * 2**20
    assert [text for text in warned if "Failed" in text] == ["RMSNorm: Failed to load weights"]


def test_an_engines_error_in_mid_sync_ends_the_run_with_that_error(train, processes):
    """Last, because it leaves rank 0 inside a broadcast."""

    def break_loading(engine):
        engine.llm.apply_model(lambda model: setattr(model, "load_weights", lambda _: torch.ones(2) @ torch.ones(3)))

    inside(processes.pools[1].engines, break_loading)
    with pytest.raises(RunError, match=r"explorer engine 0 failed while receiving weights: .*inconsistent tensor size"):
        train("run")
