"""What a plan says of evaluations, and which benchmarks the final one gets."""

import json
import threading
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from openrlhf_dcrl.cli.main import main
from openrlhf_dcrl.data.table import Table
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.evaluation import final
from openrlhf_dcrl.evaluation.runner import evaluate
from openrlhf_dcrl.files import append_records
from openrlhf_dcrl.jobs import evaluate as job
from openrlhf_dcrl.planning.dry_run import dry_run
from openrlhf_dcrl.planning.plan import make_plan
from openrlhf_dcrl.planning.resuming import Start, begin_after, check_folder
from openrlhf_dcrl.storage.run_folder import RunFolder
from openrlhf_dcrl.storage.scores import add_scores
from tests.planning.helpers import as_flags, planned, store_run

PAPER = as_flags("--actor.model_name_or_path Qwen/Qwen3-8B-Base --actor.num_gpus_per_node 4 --vllm.num_engines 4")
PAPER |= as_flags("--data.prompt_dataset dapo14k --shadow.colocate true --megatron.tensor_parallel_size 2")
PAPER |= as_flags("--cluster.check_memory false")
ALL_QUESTIONS = 500 + 1319 + 30 + 83 + 272 + 674 + 12_032 + 198


def plan_data(line):
    return json.loads(dry_run({}, PAPER | as_flags(line), as_json=True))


@pytest.mark.parametrize(
    ("line", "questions"),
    [
        ("", 0),
        ("--eval.dataset all --eval.steps 20", 13 * ALL_QUESTIONS),  # steps 0, 20, ..., 220 and 221
        ("--eval.final_dataset all", ALL_QUESTIONS),
        ("--eval.final_dataset none", 0),
        ("--eval.final_dataset all --eval.max_samples 50", 7 * 50 + 30),
        ("--eval.final_dataset all --eval.dataset aime24 --eval.steps 100", ALL_QUESTIONS + 3 * 30),
        ("--eval.dataset aime24 --eval.steps 100 --eval.at_start false", 3 * 30),
    ],
)
def test_the_plan_counts_every_evaluation(line, questions):
    assert plan_data(line)["evaluation"]["responses"] == 16 * questions


def test_gpu_hours_include_evaluations_at_about_the_price_of_sampling():
    without, often = plan_data(""), plan_data("--eval.dataset all --eval.steps 20 --eval.temperature 0.3")
    assert (often["evaluation"]["temperature"], often["evaluation"]["top_p"]) == (0.3, 0.95)
    for end in ("low", "high"):
        added = often["gpu_hours"][end] - without["gpu_hours"][end]
        assert added == pytest.approx(often["evaluation"]["seconds"][end] * often["gpus"] / 3600)
        # 3.1 million responses against training's 0.9, which are also trained on.
        assert 1.5 < added / without["gpu_hours"][end] < 4
    assert any("gpqa_diamond is gated" in note for note in often["notes"])


def test_evals_dry_run_counts_each_benchmark_once_and_a_named_one_replaces_the_recipes(tmp_path, capsys):
    recipe = tmp_path / "recipe.yaml"
    recipe.write_text("actor.model_name_or_path: Qwen/Qwen3-8B-Base\nvllm.num_engines: 4\neval.final_dataset: all")
    for flags, questions in (([], ALL_QUESTIONS), (["--eval.dataset", "amc"], 83)):
        assert main(["eval", "--config", str(recipe), "--json", *flags]) == 0
        plan = json.loads(capsys.readouterr().out)
        assert (plan["evaluation"]["responses"], plan["gpus"]) == (16 * questions, 4)
        assert plan["gpu_hours"]["high"] == pytest.approx(plan["evaluation"]["seconds"]["high"] * 4 / 3600)


def test_evals_dry_run_reads_the_users_files_and_writes_nothing(command, capsys):
    flags = ["eval", "--dry-run", "--actor.model_name_or_path=model", "--data.input_template={}", "--eval.dataset"]
    assert main([*flags, "sums.jsonl"]) == 0
    assert "Evaluation: 32 responses" in capsys.readouterr().out
    assert main([*flags, "absent.jsonl"]) == 2 and not Path("runs").exists()


@pytest.fixture
def hub(monkeypatch):
    """What the hub has, by id: rows, or a function that stands for its failure. The rest is out of reach."""
    held = {}

    def read_hub(dataset):
        rows = held.get(dataset.id)
        if rows is None:
            raise InputError(f"The hub cannot be reached, and the cache has no {dataset.id}.")
        rows = rows() if callable(rows) else rows

        def values(column):
            return [row[("question", "answer").index(column)] for row in rows]

        return Table(dataset.id, ["question", "answer"], len(rows), values, values, str)

    monkeypatch.setattr("openrlhf_dcrl.data.arrow.read_hub", read_hub)
    monkeypatch.setattr("openrlhf_dcrl.planning.plan.open_weights", lambda *_: None)
    monkeypatch.setattr("openrlhf_dcrl.config.derived.sources.weight_files", lambda _: [])
    monkeypatch.setattr(final, "_stalled", set())
    return held


def test_sets_that_cannot_be_had_or_used_are_left_out_and_the_users_flags_spare_the_rest(command, hub):
    def gated():
        raise InputError("It is gated.")

    hub["HuggingFaceH4/MATH-500"] = [("1+1=", "2"), ("3+4=", "7")]  # The first is also trained on.
    hub["openai/gsm8k"] = [("1+" * 100, "2")]  # Too long for this model.
    hub["Idavidrein/gpqa"] = gated
    Path("own.jsonl").write_text('{"q": "1+1=", "a": "2"}\n{"q": "2+2=", "a": "4"}\n')
    flags = command | {"data.prompt_dataset": "own.jsonl", "data.input_key": "q", "data.label_key": "a"}
    plan = make_plan({"eval.final_dataset": "all"}, flags)
    assert plan.final.names == ["math500"] and plan.criterion is None
    assert any(note.startswith("math500: Warning: 1 of 2 questions are also") for note in plan.notes)
    said = []
    assert check_folder(plan, said.append) == Start()
    assert [note.split(". ")[0].removeprefix("The final evaluation leaves out ") for note in said] == [
        "aime24, amc, minerva, olympiadbench, mmlu_pro",
        "gpqa_diamond",
        "gsm8k",
    ]


def test_a_download_that_hangs_is_given_up_once(command, hub, monkeypatch):
    over, calls = threading.Event(), []
    hub["HuggingFaceH4/MATH-500"] = lambda: calls.append(1) or (over.wait(60) and [])
    hub["openai/gsm8k"] = [("3+4=", "7")]
    monkeypatch.setattr(final, "FETCH_SECONDS", 0.3)
    for _ in range(2):
        sets = make_plan({"eval.final_dataset": "math500,gsm8k"}, command).final
        assert sets.names == ["gsm8k"] and "in time" in sets.left_out["math500"]
    over.set()
    assert calls == [1]


def test_a_users_own_set_outranks_the_built_in_one_and_must_be_readable(command, hub):
    Path("amc.jsonl").write_text('{"question": "3+4=", "answer": "7"}\n')
    plan = make_plan({"eval.final_dataset": "amc"}, command | {"eval.dataset": "amc.jsonl"})
    assert plan.final.benchmarks == plan.benchmarks and not plan.final.left_out
    with pytest.raises(InputError, match="Did you mean math500"):
        make_plan({"eval.final_dataset": "math50"}, command)


def test_a_run_without_evaluation_resumes_with_one_and_is_finished_only_when_scored(command):
    flags = command | {"train.max_steps": 1}
    folder, recipe = RunFolder(store_run(flags).settings), {"eval.final_dataset": "all", "eval.temperature": 0.6}
    assert check_folder(planned(flags, recipe), pytest.fail).checkpoint.state["step"] == 1
    folder.model.mkdir()
    assert check_folder(planned(flags), pytest.fail) == Start(finished=True)
    plan = planned(flags, {"eval.final_dataset": "amc,sums.jsonl"})
    for name in ("sums", "amc"):
        assert check_folder(plan, pytest.fail) == Start(trained=True)
        add_scores(folder.evaluation(1), {name: {}})
    assert check_folder(plan, pytest.fail) == Start(finished=True)


def test_a_resume_that_would_score_otherwise_is_told(command):
    flags, said = command | {"eval.dataset": "sums.jsonl", "rollout.temperature": 1}, []
    add_scores(RunFolder(store_run(flags).settings).evaluation(0), {"sums": {}})
    check_folder(planned(flags), pytest.fail)
    check_folder(planned(flags | {"eval.temperature": 0.6}), said.append)
    assert "temperature was 1.0, is 0.6" in said[0]


@pytest.fixture
def asked(monkeypatch):
    """The temperature of each question that is sampled. Every response is right."""
    temperatures = []

    def graded(requests, sampling, *_):
        temperatures.extend([sampling.temperature] * len(requests))
        return [{"correct": [True], "answers": ["2"], "truncated": [False]} for _ in requests]

    monkeypatch.setattr("openrlhf_dcrl.evaluation.runner._sample_and_grade", graded)
    return temperatures


def test_responses_are_reused_only_under_their_own_conditions(command, asked):
    def score(temperature, name="sums"):
        plan = planned(command | {"eval.dataset": "sums.jsonl", "eval.temperature": temperature})
        benchmarks = [replace(plan.benchmarks[0], name=name)]
        evaluate(benchmarks, plan.settings, (0,), None, SimpleNamespace(timeouts=0), Path("eval"), print)
        return json.loads(Path("eval/scores.json").read_text())

    assert [score(one)["conditions"]["temperature"] for one in (1.0, 1.0, 0.6)] == [1.0, 1.0, 0.6]
    assert asked == [1.0, 1.0, 0.6, 0.6]
    mixed = score(0.2, "other")
    assert "conditions" not in mixed
    assert [one["conditions"]["temperature"] for one in mixed["benchmarks"].values()] == [0.6, 0.2]


def test_a_resume_keeps_the_unfinished_evaluation_of_its_own_step_alone(command):
    folder = RunFolder((plan := planned(command)).settings)
    for step in (1, 2, 3):
        append_records(folder.evaluation(step) / "sums.jsonl", [{}])
    begin_after(folder, plan, 2)
    assert list(folder.evaluations.iterdir()) == [folder.evaluation(2)]


def test_eval_adds_a_set_that_has_come_within_reach_and_keeps_one_that_has_left_it(command, hub, asked, monkeypatch):
    monkeypatch.setattr(job, "weight_files", lambda _: [])
    monkeypatch.setattr(job, "standalone_engines", lambda *_: threading.Lock())
    monkeypatch.setattr("openrlhf_dcrl.runtime.reward_workers.RewardWorkers", lambda *_: SimpleNamespace(timeouts=0))
    flags = ["eval", "--actor.model_name_or_path=model", "--data.input_template={}", "--run.dir=eval"]
    flags += ["--eval.final_dataset=math500,gsm8k"]
    assert main(flags) == 2
    for name in ("openai/gsm8k", "HuggingFaceH4/MATH-500"):
        hub.clear()
        hub[name] = [("3+4=", "7")]
        assert main(flags) == 0
    assert list(json.loads(Path("eval/scores.json").read_text())["benchmarks"]) == ["gsm8k", "math500"]
    assert len(asked) == 2
    hub[name] = [("3+5=", "8")]
    assert main(flags) == 2
