import gzip
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from openrlhf_dcrl.data import limits
from openrlhf_dcrl.data.text import decode, read_text
from openrlhf_dcrl.errors import InputError
from tests.data.helpers import quick

LINES = st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\n\x1a\ufeff")), min_size=1)


@quick
@given(LINES, st.sampled_from(["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"]), st.sampled_from(["\n", "\r\n", "\r"]))
def test_marked_text_reads_the_same_whatever_the_flag(lines, codec, line_end):
    assert decode(("\ufeffq" + line_end.join(lines)).encode(codec), "f", "cp1252") == "q" + "\n".join(lines)


@quick
@given(st.binary())
def test_any_bytes_give_clean_text_or_a_message(raw):
    try:
        assert not set(decode(raw, "f.csv")) & set("\0\r")
    except InputError as error:
        assert "f.csv" in str(error)


@pytest.mark.parametrize("codec", ["utf-16-le", "utf-16-be"])
def test_utf16_needs_no_mark(codec):
    assert decode("question\ncafé 一".encode(codec), "f") == "question\ncafé 一"


def test_a_code_page_is_never_guessed():
    raw = "a\r\nb\r\ncafé".encode("cp1252")
    with pytest.raises(InputError, match=r"f, line 3: byte 0xe9.*--data.encoding cp1252"):
        decode(raw, "f")
    with pytest.raises(InputError, match=r"Save the file as UTF-8\.$"):
        decode(raw, "f", flag=None)
    assert decode(raw, "f", "cp1252") == "a\nb\ncafé"


@pytest.mark.parametrize("encoding", ["klingon", "hex", "rot13"])
def test_unknown_encoding(encoding):
    with pytest.raises(InputError, match="Unknown text encoding"):
        decode(b"a", "f", encoding)


def test_gzip_is_unpacked_within_the_limit(save, monkeypatch):
    packed = gzip.compress(b"a" * 5000)
    assert read_text(Path(save(packed))) == "a" * 5000
    with pytest.raises(InputError, match="damaged gzip"):
        read_text(Path(save(packed[:-9])))
    monkeypatch.setattr(limits, "MAX_BYTES", 4999)
    with pytest.raises(InputError, match="limit"):
        read_text(Path(save(packed)))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1 GiB"):
        read_text(tmp_path / "big")
