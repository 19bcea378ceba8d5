"""The disk that a run needs, and whether its folder has that much."""

import ctypes
import errno
import math
import os
import shutil
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from openrlhf_dcrl.config.model_shape import ModelShape
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.config.settings import Settings, not_none
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.files import bytes_in
from openrlhf_dcrl.planning.gpu_memory import gib
from openrlhf_dcrl.planning.memory import FP32, GIB, weight_width
from openrlhf_dcrl.planning.parameters import parameter_count, trained_count

# A striped file system keeps a file on few of its disks, so the trial is spread over many files.
MOST_TRIAL_FILES = 256
TRIAL_WRITE_SECONDS = 20
BLOCK_BYTES = 2**24


def checkpoint_bytes(shape: ModelShape, settings: Settings, copies: Sequence[str]) -> int:
    """The master weights, Adam's two moments and a teacher's average, all in fp32."""
    return trained_count(shape, settings.ds.lora) * FP32 * (3 + ("average" in copies))


def checkpoints_at_once(settings: Settings, steps: int) -> int:
    """An old one is deleted only when the new one is whole. `steps` is 0 if it is not known."""
    ckpt = settings.ckpt
    if ckpt.save_steps < 1:
        return 0
    return min(math.ceil(steps / ckpt.save_steps), ckpt.max_num + 1) if steps else ckpt.max_num + 1


def disk_bytes(shape: ModelShape, settings: Resolved, copies: Sequence[str], steps: int) -> int:
    ckpt = settings.ckpt
    exported = math.ceil(steps / ckpt.save_steps) if ckpt.save_hf and ckpt.save_steps > 0 else 0
    # best/ lies beside the final model, or beside its own successor while that is written.
    models = (1 + ckpt.keeps_best + exported) * parameter_count(shape) * weight_width(settings)
    models += trained_count(shape, settings.ds.lora) * FP32 * bool(settings.ds.lora.rank)  # adapter/
    return checkpoints_at_once(settings, steps) * checkpoint_bytes(shape, settings, copies) + models


def _held_bytes(folder: Path, settings: Settings) -> int:
    """Of what `disk_bytes` counts, the part that an earlier start has already written."""
    kept = sorted(folder.glob("checkpoints/step-*[0-9]"))[-settings.ckpt.max_num :]
    written = [*(kept if settings.ckpt.save_steps > 0 else ()), folder / "model", folder / "best"]
    written += folder.glob("global_step*_hf")
    return sum(map(bytes_in, written))


def _allocate(descriptor: int, size: int) -> bool:
    """False where the file system cannot. os.posix_fallocate would then write every block, for as long as it takes."""
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    if fallocate is None:
        return False
    if fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)) == 0:
        return True
    if (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise OSError(code, os.strerror(code))
    return False


def _write(descriptor: int, size: int, deadline: float) -> int:
    block, written = os.urandom(min(size, BLOCK_BYTES)), 0  # zeros would be compressed away
    while written < size and time.monotonic() < deadline:
        written += os.write(descriptor, block[: size - written])
        os.fsync(descriptor)  # NFS reports a quota only now
    return written


def _try_taking(folder: Path, size: int) -> int:
    """Only taking the space shows a quota. Returns how much there was time to take.

    The files have no names, so they go with this process even if it is killed.
    """
    piece, taken = max(GIB, math.ceil(size / MOST_TRIAL_FILES)), 0
    deadline = time.monotonic() + TRIAL_WRITE_SECONDS
    with ExitStack() as files:
        while taken < size and time.monotonic() < deadline:
            descriptor = files.enter_context(tempfile.TemporaryFile(dir=folder)).fileno()
            wanted = min(piece, size - taken)
            taken += wanted if _allocate(descriptor, wanted) else _write(descriptor, wanted, deadline)
    return taken


def check_disk(settings: Settings, needed_bytes: int, *, trial: bool = True) -> list[str]:
    """Refuses a run folder, which need not exist yet, that cannot hold the run. Returns notes.

    Without the `trial` nothing is written, and a quota goes unseen.
    """
    if not settings.cluster.check_disk:
        return []
    folder = Path(not_none(settings.run.dir)).expanduser().resolve()
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))

    def refuse(reason: str) -> InputError:
        return InputError(
            f"The run needs {gib(missing)} more in {folder} for checkpoints and the final model, and {reason}. Put "
            "--run.dir on a larger file system, or lower --ckpt.max_num. (--cluster.check_disk false runs it anyway.)"
        )

    missing = max(needed_bytes - _held_bytes(folder, settings), 0)
    usage = shutil.disk_usage(existing)
    # Some network file systems report no size at all.
    if usage.total and usage.free < missing:
        raise refuse(f"only {gib(usage.free)} is free there")
    try:
        taken = _try_taking(existing, missing) if trial else missing
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise refuse(f"taking that much failed: {error.strerror}") from error
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another --run.dir.") from error
    if taken < missing:
        return [f"The run needs {gib(missing)} more in {folder}, and only {gib(taken)} was tried. Check your quota."]
    return []
