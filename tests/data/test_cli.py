import io
import json
import os
import subprocess
import sys

import pytest

from openrlhf_dcrl.cli.main import main
from openrlhf_dcrl.data import limits
from tests.data.helpers import verl_row
from tests.shared_data import ROOT


def test_rows_go_to_stdout_and_notes_to_stderr(save, capsys):
    row = verl_row("a\u2028b", "025")
    assert main(["data", save([row, row])]) == 0
    out, err = capsys.readouterr()
    assert [json.loads(line) for line in out.splitlines()] == [{"question": row["prompt"], "answer": "025"}] * 2
    assert "'reward_model.ground_truth'" in err
    assert "duplicates: 1" in err


def test_flags(save, capsys):
    path = save("Frage;Lösung\nGröße?;1\nZwei?;2\n".encode("cp1252"), "q.csv")
    assert main(["data", path]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    flags = "--data.encoding cp1252 --data.input_key frage --data.label_key LÖSUNG --data.max_samples 1"
    assert main(["data", path, *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out) == {"question": "Größe?", "answer": "1"}


def test_a_pipe_in_an_ascii_locale_loads_no_heavy_library():
    script = (
        "import sys; from openrlhf_dcrl.cli.main import main; main(['data', '/dev/stdin']); "
        "assert not {'torch', 'ray', 'transformers', 'datasets', 'pyarrow', 'sympy'} & set(sys.modules)"
    )
    row = '{"question": "π?", "answer": null}\n'.encode()
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run([sys.executable, "-c", script], input=row, capture_output=True, cwd=ROOT, env=environment)
    assert (done.returncode, done.stdout) == (0, row), done.stderr


def test_what_a_terminal_would_obey_is_escaped(save, capsys):
    question = "é\x9b31m \u202eab\u2066\x7f\U000e0041?"
    assert main(["data", save([{"question": question}])]) == 0
    out = capsys.readouterr().out
    assert out.startswith('{"question": "é\\u009b31m \\u202eab\\u2066\\u007f\\udb40\\udc41?"')
    assert json.loads(out)["question"] == question


def test_standard_input_is_read_only_up_to_the_limit(monkeypatch, capsys):
    piped = io.BytesIO(b" " * 2**23)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    assert main(["grade", "-"]) == 2
    assert "standard input holds more than the limit" in capsys.readouterr().err
    assert piped.tell() <= 2**21


@pytest.mark.parametrize(
    ("recipe", "cause"),
    [
        ("data: " + "[" * 2000 + "]" * 2000, "nested too deeply"),
        ("data: &a {more: *a}", "holds itself"),
        ("data: {chat_template_kwargs: '" + '{"a":' * 20_000 + "'}", "Expecting value"),
        ("data: {chat_template_kwargs: '" + '{"a":' + "[" * 300_000 + "'}", "nested too deeply"),
        ("data: {chat_template_date: 2026-13-01}", "not valid YAML"),
    ],
    ids=["lists", "itself", "open json", "json", "date"],
)
def test_a_recipe_that_cannot_be_built_gets_one_line(save, capsys, recipe, cause):
    assert main(["data", "--config", save(recipe, "deep.yaml")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and len(line) < 500
