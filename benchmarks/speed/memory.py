"""Peak memory of a block of code, above the level at its start."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

RESET_HIGH_WATER_MARK = "5"  # see clear_refs in proc(5)


@dataclass
class Peak:
    bytes: int = 0  # set when the block ends
    level: int = 0  # bytes in use at its start


def _status_bytes(field: str) -> int:
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields[field].split()[0]) * 1024


def _reset_peak(device: torch.device) -> int:
    """Brings the peak down to the present level, and returns that level."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        torch.cuda.reset_peak_memory_stats(device)
        return torch.cuda.memory_allocated(device)
    ctypes.CDLL("libc.so.6").malloc_trim(0)  # or the block could reuse freed, still resident pages unseen
    Path("/proc/self/clear_refs").write_text(RESET_HIGH_WATER_MARK)
    return _status_bytes("VmRSS")


def _read_peak(device: torch.device) -> int:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        return torch.cuda.max_memory_allocated(device)
    return _status_bytes("VmHWM")


@contextmanager
def peak_bytes(device: str | torch.device) -> Iterator[Peak]:
    """CPU: the whole process's resident pages. CUDA: torch's tensors. There is one mark, so blocks cannot nest."""
    device = torch.device(device)
    peak = Peak(level=_reset_peak(device))
    try:
        yield peak
    finally:
        peak.bytes = max(_read_peak(device) - peak.level, 0)


def start_watching(holder: Any, device: str) -> None:
    """`peak_bytes` across calls to a Ray actor, on which the state is kept."""
    holder.watching = ExitStack()
    holder.peak = holder.watching.enter_context(peak_bytes(device))


def stop_watching(holder: Any) -> int:
    holder.watching.close()
    return holder.peak.bytes
