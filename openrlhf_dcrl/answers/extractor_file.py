"""A user's own extractor: `--answer.extract FILE.py`."""

import hashlib
import inspect
import traceback
from annotationlib import Format
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Self

from openrlhf_dcrl.errors import InputError, RunError
from openrlhf_dcrl.plugins import import_file

_SIGNATURE = "extract(response, prompt)"


class ExtractorFile(str):
    """`PATH@DIGEST`, so that whatever records a prompt's extractor also notices an edit to the file.

    Only an instance of this class is ever run. No text that is parsed from a request can be one.
    """

    @classmethod
    def load(cls, name: str) -> Self:
        """Imports the file, so that its faults show before any model loads."""
        path = Path(name).expanduser().resolve()
        file = cls(f"{path}@{_digest(path)}")
        _function(file)
        return file

    @property
    def path(self) -> Path:
        return Path(self.rpartition("@")[0])

    def answer(self, response: str, prompt: str) -> str | None:
        # An empty response stands for one that abstains or was never drawn.
        if not response:
            return None
        extract = _function(self)
        try:
            answer = extract(response, prompt)
        except (Exception, SystemExit) as error:
            lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == str(self.path)]
            place = f"{self.path}, line {lines[-1]}" if lines else self.path
            raise RunError(f"{place}: extract raised {type(error).__name__}: {error}") from error
        if not isinstance(answer, str | None):
            raise RunError(f"extract in {self.path} must return text or None, not {type(answer).__name__}.")
        return str(answer) if answer and answer.strip() else None


def _digest(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:12]
    except OSError as error:
        raise InputError(f"Cannot read {path}, which --answer.extract names: {error.strerror}.") from error


@cache
def _function(file: ExtractorFile) -> Callable[[str, str], object]:
    # A reward worker may start, or start again, long after the run was planned.
    if not file.endswith(_digest(file.path)):
        raise RunError(f"{file.path} has changed since the run began, and would give other answers. Restore it.")
    extract = getattr(import_file(file.path), "extract", None)
    if not callable(extract):
        raise InputError(f"{file.path} must define {_SIGNATURE}, which returns the answer as text, or None.")
    try:
        inspect.signature(extract, annotation_format=Format.STRING).bind("", "")
    except TypeError as error:
        raise InputError(f"extract in {file.path} must take two arguments: {_SIGNATURE}.") from error
    return extract
