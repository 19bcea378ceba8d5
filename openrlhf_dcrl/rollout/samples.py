"""Requests to an engine, and the samples that come back."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openrlhf_dcrl.answers.thinking import THINKING_TAGS
from openrlhf_dcrl.config.families import text_config
from openrlhf_dcrl.config.resolved import ResolvedRollout
from openrlhf_dcrl.data import Prompt
from openrlhf_dcrl.messages import TokenSequence


@dataclass(frozen=True)
class Sampling:
    """How responses are drawn, and the token ids that end one."""

    temperature: float
    top_p: float
    max_new_tokens: int
    end_tokens: tuple[int, ...]
    # Log-probabilities are over the whole vocabulary, whatever is sampled from. This has them at the temperature.
    tempered_logprobs: bool = False
    top_k: int | None = None
    stop: tuple[str, ...] = ()

    @classmethod
    def of(cls, rollout: ResolvedRollout, end_tokens: tuple[int, ...]) -> Sampling:
        stop = tuple(rollout.stop or ())
        return cls(rollout.temperature, rollout.top_p, rollout.max_new_tokens, end_tokens, False, rollout.top_k, stop)


@dataclass(frozen=True)
class Request:
    """An order for `count` responses to a prompt. The i-th is seeded with `seed + i`, so a group may come in parts."""

    prompt: Prompt
    count: int
    seed: int
    logprobs: bool = False
    expected_length: float | None = None  # of a response, in tokens, judged from earlier ones to this prompt
    urgent: int = 0  # so many of its first responses start before any request's others


@dataclass(frozen=True, eq=False)
class Sample:
    """One response. `tokens` is [response length] and includes the end token, if it reached one; `text` does not."""

    prompt: Prompt
    tokens: np.ndarray
    text: str
    truncated: bool
    logprobs: np.ndarray | None = None  # [response length], as the engine reported them, if they were asked for

    def sequence(self) -> TokenSequence:
        prompt = np.array(self.prompt.token_ids, dtype=np.int32)
        return TokenSequence(np.concatenate([prompt, self.tokens]), len(prompt))


@dataclass(frozen=True)
class Tick:
    """An order to an engine: queue these requests, then generate this many more tokens of each running response."""

    batch: str  # an engine drops what is left of any other batch
    version: str  # of the weights
    sampling: Sampling
    concurrency: int  # responses that may run at once
    iterations: int
    requests: Sequence[tuple[int, Request]]  # with their numbers in the batch


@dataclass(frozen=True)
class Progress:
    """An engine's answer to a tick."""

    finished: list[tuple[int, int, Sample]]  # a request's number, the sample's place in it, the sample
    started: float  # by the engine's wall clock
    seconds: float


def hidden_tokens(tokenizer: Any) -> set[int]:
    """Special tokens are no part of a response's text, except those that mark where its reasoning ends and starts."""
    special = {
        *tokenizer.all_special_ids,
        *(at for at, token in tokenizer.added_tokens_decoder.items() if token.special),
    }
    return {token for token in special if tokenizer.convert_ids_to_tokens(token) not in THINKING_TAGS}


def up_to_stop(text: str, stop: str) -> str:
    """A stop string that closes a tag or a box is part of the answer, and stays. Any other begins what follows."""
    before, found, _ = text.partition(stop)
    return before + found if re.search(r"(</\w+>|\})\s*$", stop) else before


def placeholder_tokens(config: Mapping[str, Any]) -> list[int]:
    """Those that stand for an image, a video or a sound. Without one, vLLM and transformers embed them differently."""
    keys = [f"{kind}_token_{suffix}" for kind in ("image", "video", "audio") for suffix in ("id", "index")]
    vocabulary = text_config(config).get("vocab_size", math.inf)
    return sorted({config[key] for key in keys if isinstance(config.get(key), int) and 0 <= config[key] < vocabulary})


Sampler = Callable[[Sequence[Request], Sampling], list[list[Sample]]]
