"""Requests to an engine, and the samples that come back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from openrlhf_dcrl.backends.messages import TokenSequence
from openrlhf_dcrl.data import Prompt


@dataclass(frozen=True)
class Sampling:
    temperature: float
    top_p: float
    max_new_tokens: int
    end_tokens: tuple[int, ...]


@dataclass(frozen=True)
class Request:
    """One prompt's samples. The i-th is seeded with `seed + i`, so a group may be drawn in parts."""

    prompt: Prompt
    count: int
    seed: int
    logprobs: bool = False


@dataclass(frozen=True, eq=False)
class Sample:
    """One response. `tokens` includes the end token, if it reached one; `text` does not."""

    prompt: Prompt
    tokens: np.ndarray
    text: str
    truncated: bool
    logprobs: np.ndarray | None = None  # as the engine reported them, if they were asked for

    def sequence(self) -> TokenSequence:
        prompt = np.array(self.prompt.token_ids, dtype=np.int32)
        return TokenSequence(np.concatenate([prompt, self.tokens]), len(prompt))


Sampler = Callable[[Sequence[Request], Sampling], list[list[Sample]]]
# Called inside an engine, with groups that are finished while others are still being sampled.
Listener = Callable[[list[list[Sample]]], None]
