"""Equality of answers, and the classes of equal answers that votes are counted over."""

from collections.abc import Iterable
from typing import Self

from openrlhf_dcrl.answers.literals import read_literal
from openrlhf_dcrl.answers.notation import MAX_ANSWER_CHARS, compact, normalise


class Judge:
    def __init__(self, deadline_seconds: float = 3.0, memory_mb: int = 1024) -> None:
        self.timeouts = 0

    def equal(self, a: str, b: str) -> bool:
        return _key(a) == _key(b)

    def classes(self, answers: Iterable[str]) -> dict[str, str]:
        labels: dict[object, str] = {}
        return {answer: labels.setdefault(_key(answer), answer) for answer in sorted(set(answers), key=_brevity)}

    def close(self) -> None:
        """Exact numbers and text need no worker process."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _brevity(answer: str) -> tuple[int, str]:
    return len(answer), answer


def _key(answer: str) -> object:
    text = compact(normalise(answer, mark_words=False))
    literal = read_literal(text) if len(text) <= MAX_ANSWER_CHARS else None
    return literal.value if literal else text
