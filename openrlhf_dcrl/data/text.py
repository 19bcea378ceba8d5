"""The one place where a user's bytes become text."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from openrlhf_dcrl.data import limits
from openrlhf_dcrl.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a ZIP archive or an Excel workbook. Unpack it, or save the sheet as CSV UTF-8",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file. Save it as CSV UTF-8",
    b"%PDF-": "a PDF. Save its content as JSON Lines",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it",
    b"\xfd7zXZ": "compressed with xz. Unpack it",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
}
_GZIP = b"\x1f\x8b"


def read_text(path: Path, encoding: str | None = None, *, flag: str | None = "--data.encoding") -> str:
    """The text of a file or a pipe, gzipped or not. See `decode`."""
    try:
        limits.check_bytes(path.stat().st_size, str(path))
        with path.open("rb") as file:
            raw = _read_within_limit(file, str(path))
        if raw.startswith(_GZIP):
            raw = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(raw)), str(path))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy or download it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from None
    return decode(raw, str(path), encoding, flag=flag)


def decode(raw: bytes, name: str, encoding: str | None = None, *, flag: str | None = "--data.encoding") -> str:
    """Text with `\\n` line ends and no byte-order marks.

    A mark outranks `encoding`. Code pages cannot be told apart, so none is guessed: the error names `flag`, the
    caller's option for choosing one, if it has any.
    """
    for signature, description in _NOT_TEXT.items():
        if raw.startswith(signature):
            raise InputError(f"{name} is {description}.")
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(raw) or "utf-8"
    try:
        text = raw.decode(codec)
    except UnicodeDecodeError as error:
        line = _unify_line_ends(raw[: error.start].decode(codec, "replace")).count("\n") + 1
        fix = "Save the file as UTF-8"
        if flag and not marked:
            fix += f", or name its encoding, such as `{flag} cp1252` for Western European Windows"
        raise InputError(f"{name}, line {line}: byte 0x{raw[error.start]:02x} is not valid {codec}. {fix}.") from None
    except (LookupError, ValueError):
        raise InputError(f"Unknown text encoding {codec!r}. Use a name such as utf-8, cp1252 or gbk.") from None
    # Joining files leaves marks at the start of later lines; old DOS tools end a file with Ctrl-Z.
    text = _unify_line_ends(text).lstrip("\ufeff").replace("\n\ufeff", "\n").removesuffix("\x1a")
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(f"{name}, line {line}: a zero byte, so this is not {codec} text. Save the file as UTF-8.")
    return text


def _read_within_limit(file: io.BufferedIOBase, name: str) -> bytes:
    # Pipes and compressed files do not say how large they are.
    content = io.BytesIO()
    while chunk := file.read(2**20):
        content.write(chunk)
        limits.check_bytes(content.tell(), name)
    return content.getvalue()


def _unmarked_utf16(raw: bytes) -> str | None:
    """In UTF-16 every ASCII character has a zero byte, always on the same side."""
    head = raw[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= max(len(head) // 16, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _unify_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
