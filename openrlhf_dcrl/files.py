"""Internal: writing files so that a crash or a full disk never leaves half of one."""

import errno
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from openrlhf_dcrl.errors import InputError

PARTIAL = ".partial"
FULL_DISK_BYTES = 2**20


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + PARTIAL)
    partial.write_text(text, encoding="utf-8")
    flush_to_disk(partial)
    partial.replace(path)


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def as_lines(records: Iterable[Any]) -> str:
    return "".join(json.dumps(record, allow_nan=False) + "\n" for record in records)


def append_records(path: Path, records: Iterable[Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(as_lines(records))
        file.flush()
        os.fsync(file.fileno())


def whole_records(path: Path) -> list[dict[str, Any]]:
    """The records of a JSON Lines file that we wrote, less a last line that was cut short."""
    lines = path.read_bytes().split(b"\n")[:-1] if path.is_file() else []
    records = []
    for number, line in enumerate(lines, 1):
        try:
            records.append(json.loads(line))
        except ValueError as error:
            raise InputError(f"{path}, line {number} is damaged. Remove that line.") from error
    return records


def remove_folder(path: Path) -> None:
    """It disappears at once, however long the deletion takes."""
    if path.exists():
        doomed = path.with_name(f"{path.name}.old{PARTIAL}")
        shutil.rmtree(doomed, ignore_errors=True)
        shutil.rmtree(path.rename(doomed))


@contextmanager
def whole_folder(path: Path) -> Iterator[Path]:
    """Yields a folder to fill, which becomes `path` only if the block succeeds."""
    partial = path.with_name(path.name + PARTIAL)
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    try:
        yield partial
        for written in partial.rglob("*"):
            flush_to_disk(written)
        remove_folder(path)
        partial.rename(path)
        flush_to_disk(path.parent)
    except Exception as error:
        # Writers in other processes garble this cause, and the clean-up below removes the evidence.
        if shutil.disk_usage(path.parent).free < FULL_DISK_BYTES:
            raise OSError(errno.ENOSPC, "No space left on device", str(path)) from error
        raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)


@contextmanager
def sole_user(folder: Path) -> Iterator[None]:
    """The lock is the kernel's, so it goes with a process that is killed."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another live run is using {folder}. Stop it, or choose another --run.dir.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another --run.dir.") from error
    try:
        yield
    finally:
        lock.release()
