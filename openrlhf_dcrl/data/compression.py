"""A file's bytes, unpacked where they are compressed. The content tells the format, not the name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from compression import zstd
from pathlib import Path
from typing import Any, BinaryIO

from openrlhf_dcrl.data import limits
from openrlhf_dcrl.errors import InputError

ZIP = b"PK\x03\x04"
# What the decompressors raise. A ZIP archive may use any of them.
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError)
_SUFFIX = re.compile(r"\.(gz|bz2|xz|zstd?|zip)\Z", re.IGNORECASE)


def _open_zip(file: io.BytesIO) -> Any:
    """The archive's only file. A workbook is an archive too, and is left whole."""
    archive = zipfile.ZipFile(file)
    members = [one for one in archive.infolist() if not one.is_dir() and not one.filename.startswith("__MACOSX/")]
    limits.check_bytes(sum(one.file_size for one in members), "The archive")
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return io.BytesIO(file.getvalue())
    if len(members) != 1:
        raise zipfile.BadZipFile(f"it holds {len(members)} files, not one")
    return archive.open(members[0])


_FORMATS: tuple[tuple[str, bytes, Callable[[io.BytesIO], Any]], ...] = (
    ("gzip", rb"\x1f\x8b", gzip.open),
    ("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    ("xz", rb"\xfd7zXZ", lzma.open),
    ("Zstandard", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd.open),
    ("ZIP", ZIP, _open_zip),
)


def unpacked_name(path: Path) -> Path:
    return Path(_SUFFIX.sub("", path.name))


def read_bytes(path: Path) -> bytes:
    """The content of a file or a pipe."""
    try:
        limits.check_bytes(path.stat().st_size, str(path))
        with path.open("rb") as file:
            return read_stream(file, str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from None


def read_stream(file: BinaryIO, name: str) -> bytes:
    raw = _read_within_limit(file, name)
    for kind, signature, open_packed in _FORMATS:
        if re.match(signature, raw):
            try:
                return _read_within_limit(open_packed(io.BytesIO(raw)), name)
            except (zipfile.BadZipFile, RuntimeError) as error:  # The latter is a password or an unknown method.
                raise InputError(
                    f"{name} is a ZIP archive or an Excel workbook that cannot be read ({error}). "
                    "Unpack it, or save it again."
                ) from None
            except DAMAGE as error:
                raise InputError(f"{name} is a damaged {kind} file ({error}). Copy or download it again.") from None
    return raw


def _read_within_limit(file: Any, name: str) -> bytes:
    # Pipes and compressed files do not say how large they are.
    content = io.BytesIO()
    while chunk := file.read(2**20):
        content.write(chunk)
        limits.check_bytes(content.tell(), name)
    return content.getvalue()
