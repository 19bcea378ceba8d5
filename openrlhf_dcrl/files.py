"""Internal: writing files so that a crash or a full disk never leaves half of one, and locking a run's folder."""

import errno
import fcntl
import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, LeaseCompromise, SoftFileLease, Timeout

from openrlhf_dcrl.errors import InputError

PARTIAL = ".partial"
FULL_DISK_BYTES = 2**20
LOCK, LEASE = ".lock", ".lease"
# Part of the folder's format: every process that asks for the lease must name the same time.
LEASE_SECONDS = 30.0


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


def bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def remove_folder(path: Path) -> None:
    """Renames the folder first, so that a crash during the deletion leaves no half of it under its own name."""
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
        # Other processes report a full disk in many ways, so look now, before the clean-up frees the space.
        if shutil.disk_usage(path.parent).free < FULL_DISK_BYTES:
            raise OSError(errno.ENOSPC, "No space left on device", str(path)) from error
        raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def is_locked(folder: Path) -> bool:
    """Whether a process holds the kernel's lock on `folder`. Older releases took that lock and no lease."""
    try:
        with (folder / LOCK).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _take_kernel_lock(folder: Path, held: ExitStack) -> None:
    try:
        held.enter_context(FileLock(folder / LOCK, timeout=0, fallback_to_soft=False))
    except Timeout:
        raise
    except OSError:
        return  # Without flock the answer is ENOSYS, ENOLCK, 524 or the like. Any other cause also stops the lease.


def _heartbeat(folder: Path) -> float | None:
    try:
        # Opening the file makes NFS fetch its time afresh.
        with (folder / LEASE).open("rb") as file:
            return os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return None


def seconds_since_heartbeat(folder: Path) -> float:
    """Since `sole_user` last renewed its lease, on whichever machine."""
    return time.time() - (_heartbeat(folder) or 0)


def _end_if_replaced(loss: LeaseCompromise) -> None:
    """We stalled for so long that another run took the folder. Saving on the way out would damage that run."""
    if loss.reason == "owner-changed":
        try:
            os.write(2, os.fsencode(f"dcrl: Another run has taken over {Path(loss.lock_file).parent}.\n"))
        finally:
            os._exit(1)


def _take_lease(folder: Path) -> SoftFileLease:
    """A holder on another machine is watched until it renews the lease, or lets it expire."""
    lease = SoftFileLease(
        folder / LEASE,
        lease_duration=LEASE_SECONDS,
        heartbeat_interval=LEASE_SECONDS / 10,
        on_compromise=_end_if_replaced,
        thread_local=False,
    )
    first = _heartbeat(folder)
    lease.acquire(2 * LEASE_SECONDS, poll_interval=0.2, cancel_check=lambda: _heartbeat(folder) not in (first, None))
    return lease


def _in_use(folder: Path) -> InputError:
    return InputError(f"Another live run is using {folder}. Stop it, or choose another --run.dir.")


def check_unused(folder: Path) -> None:
    """Refuses a folder that `sole_user` would find in use, without writing to it."""
    if is_locked(folder):
        raise _in_use(folder)
    # A fresh lease is of a run on another machine, or of one that has just been killed. Only the first renews it.
    if seconds_since_heartbeat(folder) < LEASE_SECONDS:
        first = _heartbeat(folder)
        time.sleep(LEASE_SECONDS / 5)
        if _heartbeat(folder) not in (first, None):
            raise _in_use(folder)


def check_writable(folder: Path, flag: str) -> None:
    """Refuses a folder that can be neither written to nor made, without trying either."""
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    cannot = f"Cannot write to {folder}" if existing == folder else f"Cannot make {folder}"
    if not existing.is_dir():
        raise InputError(f"{cannot}: {existing} is a file. Give a folder as {flag}.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{cannot}: {existing} is read-only to you. Choose another {flag}.")


@contextmanager
def sole_user(folder: Path) -> Iterator[None]:
    """Keeps other runs out of `folder` for the length of the block.

    It takes two locks. The kernel's file lock refuses a second run at once, but some file systems lack it or honour it
    only within one node. A lease file, renewed in the background, covers those. A killed process loses both.
    """
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _take_kernel_lock(folder, held)
            held.callback(_take_lease(folder).release)
        except Timeout:
            raise _in_use(folder) from None
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another --run.dir.") from error
        yield
