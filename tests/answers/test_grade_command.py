import io
import json
from pathlib import Path

import pytest

from openrlhf_dcrl.cli.jsonl import read_records
from openrlhf_dcrl.cli.main import main

GOOD = r'{"response": "\\boxed{½}", "answer": "0.5"}'


def write(folder: Path, text: str, encoding: str = "utf-8") -> str:
    path = folder / "input.jsonl"
    path.write_bytes(text.encode(encoding))
    return str(path)


def test_each_line_gets_a_result(tmp_path: Path, capsys: pytest.CaptureFixture[str]) -> None:
    lines = [
        GOOD,
        r'{"response": "\\boxed{0.1}", "answer": 0.10000000000000000001}',
        r'{"response": "\\boxed{10^{400}}", "answer": 1e400}',
        r'{"response": "\\boxed{2, 1}", "answer": ["$1$", 2]}',
        '{"response": "", "answer": 0}',
    ]
    assert main(["grade", write(tmp_path, "\n".join(lines))]) == 0
    output = capsys.readouterr()
    assert [json.loads(line) for line in output.out.splitlines()] == [
        {"extracted": "½", "correct": True},
        {"extracted": "0.1", "correct": False},
        {"extracted": "10^{400}", "correct": True},
        {"extracted": "2, 1", "correct": True},
        {"extracted": None, "correct": False},
    ]
    assert output.err == "3 of 5 correct, 1 with no answer, 0 timed out\n"


def test_standard_input_and_another_mode(monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str]) -> None:
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b'{"response": "Answer: B", "answer": "(B)"}')))
    assert main(["grade", "-", "--answer.extract", "choice"]) == 0
    assert json.loads(capsys.readouterr().out) == {"extracted": "B", "correct": True}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_records_keep_their_line_numbers_however_the_file_was_saved(tmp_path: Path, encoding: str) -> None:
    path = write(tmp_path, '{"a": "é\u2028"}\r\n\r\n  \r\n{"a": 2}\r\n', encoding)
    assert list(read_records(path)) == [(1, {"a": "é\u2028"}), (4, {"a": 2})]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"response": ', "not valid JSON"),
        pytest.param("[" * 100_000, "not valid JSON", id="deep"),
        ("[1]", "not a JSON object"),
        ('{"answer": "1"}', 'no "response"'),
        ('{"response": ["a"], "answer": "1"}', '"response" must be text'),
        ('{"response": "a", "answer": null}', '"answer" must be text or a number'),
        ('{"response": "a", "answer": " "}', "not empty"),
    ],
)
def test_a_broken_line_is_named(tmp_path: Path, capsys: pytest.CaptureFixture[str], line: str, cause: str) -> None:
    assert main(["grade", write(tmp_path, f"{GOOD}\n{line}\n")]) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert "line 2" in output.err and cause in output.err


def test_a_missing_or_empty_file_is_refused(tmp_path: Path, capsys: pytest.CaptureFixture[str]) -> None:
    assert main(["grade", str(tmp_path / "absent.jsonl")]) == 2
    assert "absent.jsonl" in capsys.readouterr().err
    assert main(["grade", write(tmp_path, "\n")]) == 2
    assert "no records" in capsys.readouterr().err


def test_a_lost_backslash_is_pointed_out(tmp_path: Path, capsys: pytest.CaptureFixture[str]) -> None:
    assert main(["grade", write(tmp_path, r'{"response": "\boxed{1}", "answer": "1"}')]) == 0
    assert "line 1: a LaTeX command has lost its backslash" in capsys.readouterr().err
