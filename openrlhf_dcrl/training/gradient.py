"""A gradient that the trainer starts on while its batch is still being sampled.

Both losses are sums over samples, divided by a count. So samples are added as they come, with a denominator of 1, and
the true one is applied at the end.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.messages import Objective, Readout, TokenSequence, Totals, Weights
from openrlhf_dcrl.runtime.parts import cut_full
from openrlhf_dcrl.runtime.trainer import Trainer

UNDIVIDED = Totals(1, 1)
# Under DeepSpeed, the KL reference is exchanged with the policy once a part.
ROUNDS_WITH_REFERENCE = 4


def _identity(sequence: TokenSequence) -> Hashable:
    return sequence.tokens.tobytes(), sequence.prompt_length, np.float32(sequence.advantage), sequence.weight


class EarlyGradient:
    """Only ever a head start: `remainder` checks it against the final batch, and discards it if the two disagree."""

    def __init__(self, trainer: Trainer, settings: Resolved) -> None:
        self._trainer, self._settings = trainer, settings
        self._objective: Objective | None = None
        self._waiting: list[TokenSequence] = []
        self._added: Counter[Hashable] = Counter()

    def add(
        self,
        objective: Objective,
        sequences: Sequence[TokenSequence],
        reference: Weights | None = None,
        *,
        complete: bool = False,
    ) -> None:
        """`reference` names the model whose log-probabilities the loss needs too. `complete` says that no more
        samples will come, so that none waits for a part to fill."""
        if objective != self._objective:
            self._start_over(objective)
        rounds = ROUNDS_WITH_REFERENCE if reference else 1
        parts, self._waiting = cut_full([*self._waiting, *sequences], self._settings, self._trainer.ranks, rounds)
        if complete and self._waiting:
            parts, self._waiting = [*parts, self._waiting], []
        for part in parts:
            self._added.update(map(_identity, part))
            self._send(objective, part, reference)

    def _send(self, objective: Objective, part: list[TokenSequence], reference: Weights | None) -> None:
        if reference is None:
            self._trainer.accumulate(objective, part, UNDIVIDED)
            return

        def accumulate(scores: list[np.ndarray]) -> None:
            scored = [replace(one, reference_logprobs=values) for one, values in zip(part, scores, strict=True)]
            self._trainer.accumulate(objective, scored, UNDIVIDED)

        self._trainer.score_later(part, reference, Readout(self._settings.rollout.temperature), accumulate)

    def _start_over(self, objective: Objective | None) -> None:
        if self._added:
            self._trainer.calls.settle()
            self._trainer.discard_gradient()
        self._objective, self._waiting, self._added = objective, [], Counter()

    def discard(self) -> None:
        self._start_over(None)

    def remainder(self, objective: Objective, batch: Sequence[TokenSequence]) -> list[TokenSequence] | None:
        """What the gradient still lacks of `batch`, to be added undivided; None if it holds nothing."""
        if objective != self._objective or not self._added or self._added - Counter(map(_identity, batch)):
            self.discard()
            return None
        added, self._added, self._waiting = self._added, Counter(), []
        rest = []
        for sequence in batch:
            if added[key := _identity(sequence)]:
                added[key] -= 1
            else:
                rest.append(sequence)
        return rest
