"""Other models beside the policy, each sharded exactly like it and without an optimizer."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch

from openrlhf_dcrl.backends.host_memory import HostBlock
from openrlhf_dcrl.backends.unlearn import CHUNK_ELEMENTS


class WeightCopies:
    """A rank's shards of the other models, by name: the shadow, the KL reference and the teacher's average.

    `policy` gives this rank's weights, flattened, always in the same order.
    """

    def __init__(self, policy: Callable[[], list[torch.Tensor]]) -> None:
        self._policy = policy
        self.tensors: dict[str, list[torch.Tensor]] = {}
        self._blocks: dict[str, HostBlock] = {}

    def create(self, name: str, *, on_host: bool, dtype: torch.dtype | None = None) -> None:
        weights = self._policy()
        if on_host and weights:
            sizes, first = [len(weight) for weight in weights], weights[0]
            self._blocks[name] = HostBlock((sum(sizes),), dtype or first.dtype, first.device, f"Offloading the {name}")
            self.tensors[name] = list(self._blocks[name].tensor.split(sizes))
            self.reset(name)
        else:
            self.tensors[name] = [weight.to(dtype or weight.dtype, copy=True) for weight in weights]

    def reset(self, name: str) -> None:
        for weight, copy in zip(self._policy(), self.tensors[name], strict=True):
            copy.copy_(weight)

    def _exchange(self, name: str) -> None:
        for weight, copy in zip(self._policy(), self.tensors[name], strict=True):
            for mine, theirs in zip(weight.split(CHUNK_ELEMENTS), copy.split(CHUNK_ELEMENTS), strict=True):
                held = mine.clone()
                mine.copy_(theirs)
                theirs.copy_(held)

    @contextmanager
    def in_model(self, name: str) -> Iterator[None]:
        """Trade places with the policy, so that the one model runs or exports the copy at no cost in memory."""
        if name == "policy":
            yield
            return
        self._exchange(name)
        try:
            yield
        finally:
            self._exchange(name)

    @contextmanager
    def in_parameters(self, name: str, parameters: Sequence[torch.Tensor]) -> Iterator[None]:
        """As `in_model`, but nothing moves: for a copy on the policy's device, where each weight is one parameter."""
        policy = [parameter.data for parameter in parameters]
        try:
            for parameter, copy in zip(parameters, self.tensors[name], strict=True):
                parameter.data = copy.view(parameter.shape)
            yield
        finally:
            for parameter, own in zip(parameters, policy, strict=True):
                parameter.data = own

    def average_into_shadow(self, alpha: float) -> None:
        copies = zip(self._policy(), self.tensors["average"], self.tensors["shadow"], strict=True)
        for weight, average, shadow in copies:
            average.lerp_(weight.to(average), alpha)
            shadow.copy_(average)
