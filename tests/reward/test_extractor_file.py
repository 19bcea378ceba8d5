"""`--answer.extract FILE.py`."""

import json
import pickle
import runpy

import numpy as np
import pytest
import requests
from safetensors.numpy import save_file
from transformers import Qwen3Config

from openrlhf_dcrl.answers import extractor_file
from openrlhf_dcrl.answers.extraction import load_extractor
from openrlhf_dcrl.cli.main import main
from openrlhf_dcrl.errors import InputError, RunError
from openrlhf_dcrl.files import as_lines
from openrlhf_dcrl.jobs.evaluate import _conditions
from openrlhf_dcrl.planning.plan import make_plan
from openrlhf_dcrl.planning.resuming import changed_settings, write_config
from openrlhf_dcrl.reward.schema import Ballot
from tests.data.prompting import THINKER
from tests.shared_data import ROOT

LAST_WORD = "def extract(response, prompt):\n    return prompt[:1] + response.split()[-1]\n"


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "mine.py").write_text(LAST_WORD)
    return path


@pytest.fixture
def command(file, tmp_path, capsys):
    def run(name, *rows):
        (path := tmp_path / "rows.jsonl").write_text(as_lines(rows))
        code = main([name, str(path), "--answer.extract", str(file)])
        out, err = capsys.readouterr()
        return code, [json.loads(line) for line in out.splitlines()], err

    return run


@pytest.fixture
def plan(file, tmp_path):
    Qwen3Config(num_hidden_layers=1, max_position_embeddings=1024).save_pretrained(model := tmp_path / "model")
    THINKER.save_pretrained(model)
    save_file({"weight": np.zeros(1)}, model / "model.safetensors")
    (data := tmp_path / "rows.jsonl").write_text(as_lines([{"question": "Name a city.", "answer": "Rome"}]))
    recipe = {"actor.model_name_or_path": model, "data.prompt_dataset": data, "eval.dataset": data}
    recipe = {key: str(path) for key, path in (recipe | {"answer.extract": file, "run.dir": tmp_path / "run"}).items()}
    return lambda flags=None: make_plan(recipe, flags or {}, weights=False)


def test_grade_compares_exact_text(command):
    rows = [{"response": "so 0.5", "answer": gold} for gold in ("0.5", "1/2")]
    _, results, _ = command("grade", *rows, {"response": "so 1", "answer": "Q1", "prompt": "Q"})
    assert [(one["extracted"], one["correct"]) for one in results] == [("0.5", True), ("0.5", False), ("Q1", True)]


def test_elect_compares_exact_text_and_a_blank_casts_no_vote(command):
    _, (result,), _ = command("elect", {"anchor": ["0.5", "1/2", ".5", "x", "x", "", "", ""], "explorer": []})
    assert (result["label"], result["anchor_rewards"]) == ("x", [0, 0, 0, 1, 1, 0, 0, 0])


@pytest.mark.parametrize(
    ("source", "code", "message"),
    [
        ("def extract(a, b):\n    raise ValueError('no table')", 1, "line 2: extract raised ValueError: no table"),
        ("def extract(a, b):\n    raise SystemExit(0)", 1, "raised SystemExit"),
        ("def extract(a, b):\n    return 5", 1, "must return text or None, not int"),
        ("def extract(a):\n    return a", 2, "must take two arguments"),
        ("extract = 1", 2, "must define extract(response, prompt)"),
        ("import not_installed", 2, "No module named"),
        ("def extract(", 2, "line 1"),
        (None, 2, "No such file"),
    ],
)
def test_a_faulty_file_ends_the_command_with_one_message(command, file, source, code, message):
    file.write_text(source) if source else file.unlink()
    result = command("grade", {"response": "1", "answer": "1"})
    assert result[:2] == (code, []) and message in result[2] and "Traceback" not in result[2]


def test_annotations_may_name_what_only_a_type_checker_imports(command, file):
    file.write_text("def extract(response: Unimported, prompt: str) -> str:\n    return response\n")
    assert command("grade", {"response": "1", "answer": "1"})[0] == 0


def test_a_run_and_its_benchmark_read_with_the_file_and_add_no_instruction(plan, worker):
    planned = plan()
    for prompt in (planned.prompts[0], planned.benchmarks[0].prompts[0]):
        assert "boxed" not in prompt.text
        ballot = Ballot(anchor=["in Rome", "in rome"], explorer=[], extract=prompt.extract)
        (verdict,) = worker.elect([pickle.loads(pickle.dumps(ballot))], None)
        assert verdict.anchor_answers == ["Rome", "rome"]
        assert worker.grade([(verdict.anchor_answers, "Rome", prompt.extract, "")]) == [([True, False], 0)]


def test_a_resume_and_a_stored_evaluation_notice_an_edit(plan, file, tmp_path):
    def identity():
        planned = plan()
        return planned.prompts_digest, _conditions(planned.settings, planned.benchmarks)

    write_config(tmp_path / "config.yaml", plan().settings)
    assert changed_settings(tmp_path / "config.yaml", plan().settings, ()) == []
    before = identity()
    assert identity() == before
    file.write_text(LAST_WORD.replace("-1", "+0"))
    assert all(now != then for now, then in zip(identity(), before, strict=True))


def test_a_worker_that_starts_after_an_edit_refuses_the_file(file, worker):
    ballot = Ballot(anchor=["1"], explorer=[], extract=load_extractor(str(file)))
    file.write_text(LAST_WORD.replace("-1", "+0"))
    extractor_file._function.cache_clear()
    with pytest.raises(RunError, match="has changed since the run began"):
        worker.elect([ballot], None)


def test_a_run_with_a_file_refuses_a_reward_server(plan, url):
    with pytest.raises(InputError, match="never loads the file"):
        plan({"reward.remote_url": url})


def test_the_server_loads_no_file_that_a_ballot_names(file, url, tmp_path):
    file.write_text(f"open({str(marker := tmp_path / 'loaded')!r}, 'w').close()\n{LAST_WORD}")
    names = [str(file), str(load_extractor(str(file)))]
    marker.unlink()
    for name in names:
        reply = requests.post(f"{url}/elect", json={"anchor": ["1"], "explorer": [], "extract": name}, timeout=60)
        assert reply.status_code == 422 and "give one of boxed" in reply.text
    assert not marker.exists()


@pytest.mark.parametrize(
    ("name", "response", "answer"),
    [
        ("short_text", "It is tall.\nAnswer: **The Eiffel Tower**.", "eiffel tower"),
        ("short_text", "Answer: São Paulo, Brazil", "sao paulo brazil"),
        ("short_text", "Answer: C++ or -1.5", "c++ or -1.5"),
        ("short_text", "<think>Answer: Rome", None),
        (
            "sql",
            "```sql\nSELECT a,b -- both\nFROM T WHERE c!='It''s  X';\n```",
            "select a , b from t where c <> 'It''s  X'",
        ),
        ("sql", "<think>```sql\nSELECT 1\n```", None),
    ],
)
def test_the_examples(name, response, answer):
    assert runpy.run_path(str(ROOT / "examples" / "extractors" / f"{name}.py"))["extract"](response, "") == answer
