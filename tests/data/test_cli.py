import json
import os
import subprocess
import sys

from openrlhf_dcrl.cli.main import main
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
