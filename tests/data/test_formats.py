import csv
import gzip
import io
import json

import datasets
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from openrlhf_dcrl.data import limits
from openrlhf_dcrl.errors import InputError
from tests.data.helpers import notes, pairs, quick

EXPECTED = [("Café; 2, or {3}?", "025"), ("Two?", "1e3")]
ROWS = [{"question": question, "answer": answer} for question, answer in EXPECTED]
COLUMNS = {key: [row[key] for row in ROWS] for key in ROWS[0]}
JSONL = "".join(json.dumps(row) + "\n" for row in ROWS)
BODY = '"Café; 2, or {3}?",025\nTwo?,1e3\n'
TSV = "question\tanswer\nCafé; 2, or {3}?\t025\nTwo?\t1e3\n"

SAME_ROWS = {
    "plain.jsonl": JSONL,
    "no_suffix": JSONL,
    "lines.json": JSONL,
    "packed.jsonl.gz": gzip.compress(JSONL.encode()),
    "joined.jsonl": "\ufeff" + JSONL.replace("\n", "\r\n\r\n\ufeff"),
    "fenced.jsonl": f"```json\n# exported\n{JSONL}```\n",
    "number.jsonl": JSONL.replace('"1e3"', "1e3"),
    "cases.jsonl": JSONL.replace("question", "Question", 1),
    "indented.jsonl": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "array.json": json.dumps(ROWS, indent=2),
    "wrapped.json": json.dumps({"version": 1, "questions": ROWS}),
    "columns.json": json.dumps(COLUMNS),
    "pandas.json": json.dumps({key: dict(enumerate(values)) for key, values in COLUMNS.items()}),
    "by_id.json": json.dumps({"a": ROWS[0], "b": ROWS[1]}),
    "plain.csv": "question,answer\n" + BODY,
    "names.csv": " PROBLEM , Final Answer\n" + BODY,
    "title.csv": 'Questions\n"Sheet 1, from May\n,\nquestion,answer\n' + BODY + ",\n\n",
    "semicolons.csv": 'sep=;\r\nquestion;answer;\r\n"Café; 2, or {3}?";="025";\r\n;;\r\nTwo?;1e3;\r\n',
    "index.csv": ',question,answer,x,x\n0,"Café; 2, or {3}?",025\n,question,answer,x,x\n1,Two?,1e3\n',
    "plain.tsv": TSV,
    "excel_unicode.txt": TSV.encode("utf-16"),
}


@pytest.mark.parametrize("name", SAME_ROWS)
def test_files_as_people_save_them(save, name):
    assert pairs(save(SAME_ROWS[name], name)) == EXPECTED


CELLS = st.text("ab5 ,;\t|\"'\n{}\\é\u2028", max_size=12).map(lambda text: f"x{text}y")


@quick
@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=4), st.sampled_from(",;\t|"))
def test_any_cells_survive_a_delimited_file(save, rows, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("question", "answer"), *rows])
    assert pairs(save(text.getvalue(), "rows.csv")) == rows


def test_plain_text_keeps_whole_lines(save):
    path = save("Given the input, problem, or not?\n\n[1] a\x0cb\u2028c\n", "q.txt")
    assert pairs(path) == [("Given the input, problem, or not?", None), ("[1] a\x0cb\u2028c", None)]


@pytest.mark.parametrize("name", ["q.csv", "q.txt"])
def test_one_column_keeps_its_commas(save, name):
    assert pairs(save("Question\nIf x=1, find x.\nWhy?\n", name)) == [("If x=1, find x.", None), ("Why?", None)]


def test_unquoted_tsv_may_start_a_cell_with_a_quotation_mark(save):
    assert pairs(save('question\tanswer\n"Two" is?\t2\n', "q.tsv")) == [('"Two" is?', "2")]


def test_a_data_row_is_not_taken_for_the_header(save):
    path = save("Frage;Art\nEins?;text\nZwei?;Zahl\n", "q.csv")
    with pytest.raises(InputError, match=r"--data.input_key.*'Frage', 'Art'"):
        pairs(path)
    assert pairs(path, input_key="frage") == [("Eins?", None), ("Zwei?", None)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", JSONL + '\n{"question": "cut",\n' + JSONL, "line 4: not valid JSON"),
        ("a.jsonl", JSONL + '{"question": "cut\n' + JSONL, "line 3: not valid JSON"),
        ("a.jsonl", JSONL + r'{"question": "\sqrt2"}', "line 3.*backslash twice"),
        ("a.jsonl", JSONL + "{'question': 'a'}", "line 3.*double quotes"),
        ("a.jsonl", JSONL.replace("\n", ",\n"), "line 1.*comma after the row"),
        ("a.jsonl", JSONL + "5\n", "line 3: not a JSON object"),
        ("a.jsonl", JSONL + r'{"question": "\ud83d"}', "line 3.*surrogate"),
        ("a.jsonl", JSONL + '{"question": {"de": "a"}}', "line 3.*after a dot: de"),
        ("a.json", '[\n{"question": "a"},\n]', r"line 2.*Remove the comma before \]"),
        ("a.jsonl", '{"question": "a",}', "line 1.*Remove the comma before }"),
        ("a.json", '{\n "data": [\n  {"question": oops}\n ]\n}', "line 3: not valid JSON"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.json", "{}", "no rows"),
        ("a.csv", 'question,answer\n"a\nb",1\nIf a, b?,2\n', "line 4: 3 cells"),
        ("a.csv", 'question,answer\na,1\n"b,2\nc,3\n', "line 3: a quoted cell"),
        ("a.csv", "question,answer,Answer\na,1,2\n", "two columns are called"),
        ("a.csv", "What is 1+1?,2\nWhat is 1+2?,3\n", "Add a header row"),
        ("a.csv", "question,answer\n", "no rows"),
        ("a.csv", "", "no rows"),
        ("a.csv", b"PK\x03\x04....", "Excel workbook"),
        ("a.jsonl", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.yaml", "- question: a\n", "not read"),
        ("a.parquet", "PAR1 cut off", "not readable as Parquet"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_broken_files_name_the_cause(save, name, content, message):
    with pytest.raises(InputError, match=message):
        pairs(save(content, name))


def test_parquet_is_known_by_its_content_and_keeps_numbers_short(tmp_path):
    answers = pyarrow.array([0.1, None, float("nan")], pyarrow.float64())
    table = pyarrow.table({"question": list("abc"), "answer": answers, "small": pyarrow.array([0.1] * 3, "float32")})
    pyarrow.parquet.write_table(table, tmp_path / "rows")
    assert pairs(str(tmp_path / "rows")) == [("a", "0.1"), ("b", None), ("c", None)]
    assert pairs(str(tmp_path / "rows"), label_key="small")[0] == ("a", "0.1")


def test_saved_datasets_and_their_splits(tmp_path):
    rows = datasets.Dataset.from_list(ROWS)
    rows.save_to_disk(tmp_path / "one")
    datasets.DatasetDict(dev=rows, test=rows.select([1])).save_to_disk(tmp_path / "two")
    assert pairs(str(tmp_path / "one")) == EXPECTED
    assert pairs(str(tmp_path / "two"), split="test") == EXPECTED[1:]
    with pytest.raises(InputError, match="prompt_split with one of: dev, test"):
        pairs(str(tmp_path / "two"))
    next((tmp_path / "one").glob("*.arrow")).unlink()
    with pytest.raises(InputError, match="not a whole saved data set"):
        pairs(str(tmp_path / "one"))


def test_a_downloaded_repository_joins_shards_but_not_data_sets(save, tmp_path):
    save(ROWS[:1], "data/train-00000-of-00002.jsonl")
    save(ROWS[1:], "data/train-00001-of-00002.jsonl")
    save([{"question": "held out"}], "data/test.jsonl")
    assert pairs(str(tmp_path)) == EXPECTED
    assert pairs(str(tmp_path), split="test") == [("held out", None)]
    save(ROWS, "socratic/train.jsonl")
    with pytest.raises(InputError, match="several data sets"):
        pairs(str(tmp_path))


def test_a_split_is_chosen_or_refused_never_ignored(save):
    path = save(json.dumps({"train": ROWS[:1], "test": ROWS[1:]}), "a.json")
    assert (pairs(path), pairs(path, split="test")) == (EXPECTED[:1], EXPECTED[1:])
    assert "under 'train'" in notes(path)
    assert pairs(save(ROWS), split="train") == EXPECTED
    with pytest.raises(InputError, match="has no splits"):
        pairs(save(ROWS), split="test")


@pytest.mark.parametrize("name", ["plain.jsonl", "array.json", "plain.csv"])
def test_row_limit(save, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    assert len(pairs(save(SAME_ROWS[name], name))) == 2
    monkeypatch.setattr(limits, "MAX_ROWS", 1)
    with pytest.raises(InputError, match="limit of 1 rows"):
        pairs(save(SAME_ROWS[name], name))


def test_cell_limit(save):
    longest = "x" * limits.MAX_QUESTION_CHARACTERS
    assert pairs(save(f"question,answer\n{longest},1\n", "a.csv")) == [(longest, "1")]
    with pytest.raises(InputError, match=r"line 2.*over the limit"):
        pairs(save(f"question,answer\n{longest}x,1\n", "a.csv"))
