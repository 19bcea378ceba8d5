"""Prompts that hold today's date, and prompts that hold a token which the model lacks."""

import contextlib
import json
import os
import shutil
import time
from datetime import date, datetime
from pathlib import Path

import numpy as np
import pytest
import yaml
from safetensors.numpy import save_file

from openrlhf_dcrl.cli.main import main
from openrlhf_dcrl.data.prompts import with_question
from openrlhf_dcrl.errors import InputError, RunError
from openrlhf_dcrl.files import whole_records
from openrlhf_dcrl.jobs import audit, evaluate, rephrase, train
from openrlhf_dcrl.launch.command import as_arguments
from openrlhf_dcrl.rollout.samples import Sample
from tests.planning.helpers import planned, resumed, set_config, store_run

TURNS = "{% for message in messages %}{{ message.content }}{% endfor %}"
TEMPLATES = {
    "with a variable": "{% set day = day or strftime_now('%d %m %Y') %}{{ day }} " + TURNS,
    "without": '{{ strftime_now("%d %m %Y") }} ' + TURNS,
}
# 26 hours apart, so that it is never the same day in both.
FIRST_DAY, LATER_DAY = "WEST+12", "EAST-14"
EVAL = ["eval", "--actor.model_name_or_path=model", "--eval.dataset=sums.jsonl", "--data.input_template={}"]


@pytest.fixture
def go_to():
    """Changes the day for every clock in this process, and returns it as the templates write it."""
    with pytest.MonkeyPatch.context() as patch:

        def go(zone):
            patch.setenv("TZ", zone)
            time.tzset()
            return date.today().strftime("%d %m %Y")

        yield go
    time.tzset()


@pytest.fixture(params=TEMPLATES)
def dated(command, request):
    Path("model/chat_template.jinja").write_text(TEMPLATES[request.param])
    return command | {"data.apply_chat_template": True, "eval.dataset": "sums.jsonl", "canary.prompts": 2}


@pytest.fixture
def started(monkeypatch):
    """Nothing starts. An evaluation stops after its first question, and its prompts are collected here."""
    prompts = []

    def stop(benchmarks, settings, ends, sample, rewards, folder, progress, claimed):
        prompts.append(benchmarks[0].prompts[0].text)
        (folder / "sums.jsonl").write_text(json.dumps({"prompt": prompts[-1]}) + "\n")
        raise RunError("stopped")

    monkeypatch.setattr(evaluate, "evaluate", stop)
    monkeypatch.setattr(evaluate, "standalone_engines", lambda *_: contextlib.nullcontext())
    monkeypatch.setattr("openrlhf_dcrl.runtime.reward_workers.RewardWorkers", lambda *_: None)
    monkeypatch.setattr(rephrase, "standalone_engines", lambda *_: pytest.fail("an engine was started"))
    monkeypatch.setattr(train, "ray_runtime", lambda *_: pytest.fail("Ray was started"))
    return prompts


def days_in(plan):
    reworded = with_question(plan.prompts[0], "3+3=", plan.tokenizer)
    kinds = [plan.prompts, plan.benchmarks[0].prompts, plan.canary_candidates, [reworded]]
    assert all(kinds)
    return {prompt.text[:10] for prompts in kinds for prompt in prompts}


def forget_the_date():
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    del config["data"]["chat_template_date"], config["vllm"]["engine_args"]
    Path("run/config.yaml").write_text(yaml.safe_dump(config))


def test_a_run_resumes_after_midnight_with_its_first_days_prompts(dated, go_to):
    first = go_to(FIRST_DAY)
    assert days_in(store_run(dated)) == {first}
    shutil.rmtree("run/rollouts")
    later = go_to(LATER_DAY)
    assert days_in(resumed(dated)) == {first}
    assert days_in(planned(dated | {"run.dir": "new"})) == {later} != {first}
    with pytest.raises(InputError, match="the prompts differ"):
        resumed(dated | {"data.chat_template_date": "2025-03-01"})


@pytest.mark.parametrize("evidence", ["rollouts", "the file's time", "the flag"])
def test_so_does_a_run_that_stored_no_date(dated, evidence):
    day = {"data.chat_template_date": "2025-03-01"}
    store_run(dated | day)
    forget_the_date()
    if evidence != "rollouts":
        shutil.rmtree("run/rollouts")
    if evidence == "the file's time":
        os.utime("run/config.yaml", (0, datetime(2025, 3, 1, 12).timestamp()))
    assert days_in(resumed(dated | (day if evidence == "the flag" else {}))) == {"01 03 2025"}


def test_a_template_without_a_date_stores_none(command):
    Path("model/chat_template.jinja").write_text(TURNS)
    assert planned(command | {"data.apply_chat_template": True}).settings.data.chat_template_date is None
    with pytest.raises(InputError, match="should be a date"):
        planned(command | {"data.chat_template_date": "yesterday"})


@pytest.mark.parametrize("stored_date", [True, False])
@pytest.mark.parametrize("folder", [[], ["--run.dir=runs/mine"]])
def test_an_evaluation_continues_after_midnight(dated, go_to, started, folder, stored_date):
    save_file({"weight": np.zeros(1)}, "model/model.safetensors")
    words, first = [*EVAL, "--data.apply_chat_template"], go_to(FIRST_DAY)
    assert main([*words, *folder]) == 1
    (path,) = Path("runs").glob("*/conditions.json")
    if stored_date:
        (path.parent / "sums.jsonl").write_text("{}\n")
    else:
        conditions = json.loads(path.read_text())
        del conditions["chat_template_date"]
        path.write_text(json.dumps(conditions))
    later = go_to(LATER_DAY)
    assert main([*words, *folder]) == 1
    assert list(Path("runs").iterdir()) == [path.parent]
    # Other prompts, or other engines, make another evaluation.
    assert main([*words, "--eval.max_samples=1"]) == main([*words, '--vllm.engine_args={"block_size": 64}']) == 1
    assert started == [f"{day} 1+1=" for day in (first, first, later, later)]


def test_an_evaluation_does_not_inherit_a_date_that_another_asked_for(dated, go_to, started):
    save_file({"weight": np.zeros(1)}, "model/model.safetensors")
    words, today = [*EVAL, "--data.apply_chat_template"], go_to(FIRST_DAY)
    assert main([*words, "--data.chat_template_date=2025-03-01"]) == main(words) == 1
    assert started == ["01 03 2025 1+1=", f"{today} 1+1="]


@pytest.fixture
def audited(dated, monkeypatch):
    """Runs an audit on a stand-in engine, and returns the days in the prompts that were sent to it."""
    save_file({"weight": np.zeros(1)}, "model/model.safetensors")
    words = ["audit", "sums.jsonl", EVAL[1], "--data.input_template={}", "--data.apply_chat_template"]

    def run(*flags, code=0):
        days = []

        def sample(requests, sampling):
            days.extend(one.prompt.text[:10] for one in requests)
            return [[Sample(one.prompt, np.ones(1), r"\boxed{2}", False)] * one.count for one in requests]

        monkeypatch.setattr(audit, "standalone_engines", lambda *_: contextlib.nullcontext(sample))
        assert main([*words, *flags]) == code
        return days

    return run


def test_an_audit_reuses_no_responses_from_another_date(audited, go_to):
    today, flag = go_to(FIRST_DAY), "--data.chat_template_date"
    assert audited(f"{flag}=2025-03-01") == ["01 03 2025"] * 2
    assert audited(f"{flag}=2025-03-01") == []
    assert audited(f"{flag}=2025-03-02") == ["02 03 2025"] * 2
    assert audited() == [today] * 2
    audited("--run.dir=mine", f"{flag}=2025-03-01")
    assert audited("--run.dir=mine", code=2) == audited("--run.dir=mine", f"{flag}=2025-03-02", code=2) == []


@pytest.mark.parametrize("stored_date", [True, False])
def test_an_audit_continues_after_midnight_with_its_first_days_prompts(audited, go_to, stored_date):
    first = go_to(FIRST_DAY)
    assert audited("--questions=1") == [first]
    (path,) = Path("runs").glob("*/conditions.json")
    if not stored_date:
        path.write_text(json.dumps(json.loads(path.read_text()) | {"chat_template_date": None}))
    go_to(LATER_DAY)
    assert audited("--questions=2") == [first]
    assert len(whole_records(path.with_name("responses.jsonl"))) == 2


def test_an_audit_reuses_no_responses_to_another_template(audited, capsys):
    audited()
    Path("model/chat_template.jinja").write_text("7 " + TURNS)
    assert audited(code=2) == []
    assert "holds an audit with other prompts" in capsys.readouterr().err


def test_a_token_beyond_the_vocabulary_is_refused(command, started, capsys):
    largest = max(token for prompt in planned(command).prompts for token in prompt.token_ids)
    set_config(vocab_size=largest + 1)
    planned(command)
    set_config(vocab_size=largest)
    rephrasing = ["rephrase", "sums.jsonl", "--actor.model_name_or_path=model", "--output=new.jsonl"]
    for words in (["train", *as_arguments(command)], EVAL):
        assert main(words) == 2
        error = capsys.readouterr().err
        assert f"has token {largest} " in error and f"only {largest} tokens" in error
    set_config(vocab_size=largest, max_position_embeddings=1024)
    assert main(rephrasing) == 2
    assert f"only {largest} tokens" in capsys.readouterr().err
