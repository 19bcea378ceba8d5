"""A run's checkpoints. One is whole or invisible, and older ones go only after a newer one is whole."""

import re
import zlib
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.model_files import read_json
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.files import remove_folder, whole_folder, write_json

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
STEP_FOLDER = re.compile(r"step-(\d+)")
READ_BYTES = 2**24


class Damaged(InputError):
    pass


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    state: dict[str, Any]


def step_name(step: int) -> str:
    return f"step-{step:06}"


def step_folders(parent: Path) -> dict[int, Path]:
    """By step, oldest first."""
    matches = [(STEP_FOLDER.fullmatch(path.name), path) for path in parent.glob("step-*")]
    return dict(sorted((int(match[1]), path) for match, path in matches if match))


def _fingerprint(path: Path) -> list[int] | None:
    if not path.is_file():
        return None
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(READ_BYTES):
            checksum = zlib.crc32(block, checksum)
    return [path.stat().st_size, checksum]


def _fingerprints(folder: Path, names: list[str]) -> dict[str, list[int] | None]:
    with ThreadPoolExecutor(max_workers=16) as executor:
        return dict(zip(names, executor.map(_fingerprint, [folder / name for name in names]), strict=True))


@contextmanager
def writing(parent: Path, state: dict[str, Any]) -> Iterator[Path]:
    with whole_folder(parent / step_name(state["step"])) as folder:
        yield folder
        write_json(folder / "state.json", state)
        names = sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())
        write_json(folder / MANIFEST, {"format": FORMAT_VERSION, "files": _fingerprints(folder, names)})


def open_checkpoint(folder: Path) -> Checkpoint:
    try:
        manifest = read_json(folder / MANIFEST)
        version, files = manifest["format"], dict(manifest["files"])
    except (InputError, KeyError, TypeError, ValueError) as error:
        raise Damaged(f"The checkpoint {folder} is damaged: its {MANIFEST} cannot be read.") from error
    if version != FORMAT_VERSION:
        raise InputError(f"{folder} has format {version}; this release reads format {FORMAT_VERSION}. Upgrade dcrl.")
    for name, found in _fingerprints(folder, list(files)).items():
        if found != files[name]:
            raise Damaged(f"The checkpoint {folder} is damaged: {name} {'has changed' if found else 'is missing'}.")
    return Checkpoint(folder, read_json(folder / "state.json"))


def latest_checkpoint(parent: Path, warn: Callable[[str], None]) -> Checkpoint | None:
    folders = step_folders(parent)
    for folder in reversed(folders.values()):
        try:
            return open_checkpoint(folder)
        except Damaged as error:
            warn(str(error))
    if folders:
        raise InputError(f"Every checkpoint in {parent} is damaged. Move that folder away to start the run again.")
    return None


def last_before(parent: Path, step: int) -> int | None:
    return max((saved for saved in step_folders(parent) if saved < step), default=None)


def prune(parent: Path, keep_latest: int, protected: Collection[int | None]) -> None:
    for step, folder in list(step_folders(parent).items())[:-keep_latest]:
        if step not in protected:
            remove_folder(folder)
