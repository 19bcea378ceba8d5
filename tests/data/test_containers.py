"""Workbooks, compressed files, and several files at once."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import zipfile

import openpyxl
import pyarrow
import pytest

from openrlhf_dcrl.cli.jsonl import read_records
from openrlhf_dcrl.data import limits
from openrlhf_dcrl.errors import InputError
from tests.data.helpers import notes, pairs

CSV = "question,answer\n" + "Café?,025\n" * 300


def zipped(raw):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows.csv", raw)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda raw: pyarrow.compress(raw, "zstd", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_files(save, monkeypatch, suffix):
    packed = PACKERS[suffix](CSV.encode())
    for name in (f"rows.csv.{suffix}", "misnamed.csv"):
        assert pairs(save(packed, name)) == [("Café?", "025")] * 300
    with pytest.raises(InputError, match=r"damaged|cannot be read"):
        pairs(save(packed[:-9], f"cut.csv.{suffix}"))
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="limit"):
        pairs(save(packed))


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA, zipfile.ZIP_ZSTANDARD])
@pytest.mark.parametrize("members", [["rows.csv"], ["content.xml", "mimetype"]])
def test_a_damaged_member_of_an_archive(save, method, members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for member in members:
            archive.writestr(member, CSV)
    start = 30 + len(members[0]) + 4 * (method == zipfile.ZIP_LZMA)  # after the headers
    raw = file.getvalue()
    with pytest.raises(InputError, match=r"damaged|not a readable"):
        pairs(save(raw[:start] + b"\xff" * 8 + raw[start + 8 :], "rows.zip"))


def test_a_workbooks_cells_read_as_they_show(save):
    cells = [12, 0.1 + 0.2, "025", True, None, datetime.date(2024, 3, 4)]
    rows = [["Week 3"], [], [None, "Question", "Answer"], *([None, "Two\nlines?", cell] for cell in cells)]
    path = save(workbook(About=[["Made for the spring term"]], Sums=rows), "a.xlsx")
    assert pairs(path) == [("Two\nlines?", one) for one in ("12", "0.3", "025", "true", None, "2024-03-04")]
    assert "sheet 'Sums'" in notes(path)
    assert f"date or error, kept as written: 1 (first at {path}, row 9)" in notes(path)


def test_one_of_several_sheets_is_chosen_never_guessed(save):
    path = save(workbook(easy=[["question"], ["a"]], hard=[["question"], ["b"]]), "a.xlsx")
    assert pairs(path, split="hard") == [("b", None)]
    with pytest.raises(InputError, match="prompt_split with one of: easy, hard"):
        pairs(path)
    for content, message in ((workbook(), "no rows"), (b"\xd0\xcf\x11\xe0" * 200, "not a readable Excel workbook")):
        with pytest.raises(InputError, match=message):
            pairs(save(content, "b.xlsx"))


def test_lists_and_globs_join_files_in_order_whatever_their_columns(save, tmp_path):
    second, first = (save([{"question": name, "answer": "1"}], f"part-{name}.jsonl") for name in "ba")
    other = save("Problem;Final Answer\nc;2\n", "other.csv")
    assert pairs(f"{tmp_path}/part-*.jsonl") == [("a", "1"), ("b", "1")]
    assert pairs(f"{second}, {other},{first}") == [("b", "1"), ("c", "2"), ("a", "1")]
    assert pairs(save([{"question": "d"}], "odd, [1].jsonl")) == [("d", None)]
    with pytest.raises(InputError, match=r"no file.*absent"):
        pairs(f"{first},{tmp_path}/absent.jsonl")


RECORDS = [{"response": "a,\nb", "answer": "025"}, {"response": "", "answer": "2"}]


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (json.dumps(RECORDS, indent=1), [2, 6]),
        ('id;Response;Answer\r\n1;"a,\r\nb";025\r\n2;;2\r\n', [2, 4]),
        (workbook(graded=[["response", "answer"], ["a,\nb", "025"], [None, 2]]), [2, 3]),
    ],
    ids=["array", "csv", "workbook"],
)
def test_records_come_from_arrays_and_tables_with_their_lines(save, content, lines):
    found = read_records(save(content, "records"), columns=("response", "answer"), optional=("prompt",))
    assert list(found) == list(zip(lines, RECORDS, strict=True))
