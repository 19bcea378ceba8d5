"""In a vLLM worker: what its model holds, against the model's files and against what a sync delivered.

vLLM shards, fuses and repacks weights by rules of each family's own. None of them is written here: the ledger watches
the copies that vLLM's loader makes in the first sync, and from then on knows which rows every received tensor fills.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import torch

from openrlhf_dcrl.checksums import Sums, added, row_sums, row_width, sums_of, whole_sum
from openrlhf_dcrl.messages import Holdings, Match


class Place(NamedTuple):
    """Where a view lies in a contiguous tensor."""

    size: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, view: torch.Tensor, start: int = 0) -> Place:
        return cls(tuple(view.shape), view.stride(), int(view.storage_offset()) - start)

    def view(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.as_strided(self.size, self.stride, int(tensor.storage_offset()) + self.offset)

    def rows(self, width: int) -> Place | None:
        """The same place among the tensor's row sums, if it is made of whole rows."""
        if width == 1:
            return self
        steps = [step for size, step in zip(self.size[:-1], self.stride, strict=False) if size > 1]
        if self.size[-1:] != (width,) or self.stride[-1] != 1 or any(one % width for one in (self.offset, *steps)):
            return None
        return Place(self.size[:-1], tuple(step // width for step in self.stride[:-1]), self.offset // width)


def held_tensors(model: torch.nn.Module) -> dict[str, torch.Tensor | Sums]:
    """Every floating-point tensor that a module keeps. A weight that a CPU kernel has packed shows as its checksums."""
    found: dict[str, torch.Tensor | Sums] = {}
    for prefix, module in model.named_modules():
        for name, value in (module._parameters | module._buffers | vars(module)).items():
            if isinstance(value, torch.Tensor) and value.is_floating_point() and not value.is_meta:
                found[f"{prefix}.{name}"] = value
        if packed := getattr(getattr(module, "cpu_linear", None), "sums", None):
            found[f"{prefix}.weight (packed)" if module.weight.numel() else f"{prefix}.weight"] = packed
    return found


class Ledger:
    """One worker's account of its model. Weights are compared at the precision of `dtype`, which is the run's."""

    def __init__(self, model: torch.nn.Module, dtype: torch.dtype) -> None:
        self._model, self._dtype = model, dtype
        self.from_files: dict[str, str] = {}  # digests of what a load from the model's files wrote, if there was one
        self._loaded: set[str] = set()  # tensors that loading is known to write
        # By received tensor, the place in it that goes to each place in a held tensor.
        self._routes: dict[str, dict[tuple[str, Place], Place]] = defaultdict(dict)
        self._forms: dict[str, tuple[int, int]] = {}  # a held tensor's rows and width before any repacking
        self._matches: dict[str, Match] = {}
        self._expected: dict[str, torch.Tensor] = {}
        self._received: list[torch.Tensor] = []

    def digests(self, names: Iterable[str] | None = None) -> dict[str, str]:
        held = held_tensors(self._model)
        wanted = held if names is None else {name: held[name] for name in names if name in held}
        return {
            name: (one if isinstance(one, Sums) else sums_of(one, self._dtype)).digest() for name, one in wanted.items()
        }

    def note_load(self, before: dict[str, str], from_files: set[str] | None) -> None:
        """Loading wrote the tensors named `from_files`, and whatever differs from `before`, such as derived ones."""
        named = from_files or ()
        written = {name: one for name, one in self.digests().items() if name in named or before.get(name) != one}
        self._loaded |= written.keys()
        self.from_files = {} if from_files is None else written

    def begin_sync(self) -> None:
        """Spoils each tensor that cannot be compared with what arrives, so that one which is not rewritten shows."""
        self._expected, self._received = {}, []
        held = held_tensors(self._model)
        for name in self._loaded & held.keys():
            if self._matches.get(name, Match.STALE) <= Match.REWRITTEN:
                one = held[name]
                one.columns.resize_(0) if isinstance(one, Sums) else one.data.fill_(math.nan)

    def learn(self, name: str, tensor: torch.Tensor, source: Place, target: str, shape: torch.Size, at: Place) -> None:
        """vLLM has copied `source` of the received `tensor` to `at` in the held tensor `target`."""
        if (target, at) not in self._routes[name]:
            self._loaded.add(target)
            self._routes[name][target, at] = source
            self._forms[target] = shape.numel() // row_width(shape), row_width(shape)
            self._expect(source.view(tensor), target, at)

    def _expect(self, values: torch.Tensor, target: str, at: Place) -> None:
        rows, width = self._forms[target]
        if target not in self._expected:
            self._expected[target] = torch.zeros(rows, dtype=torch.int32, device=values.device)
        if place := at.rows(width):
            place.view(self._expected[target]).add_(row_sums(values, self._dtype, width).view(place.size))
        else:
            self._expected[target][0] += whole_sum(values, self._dtype)

    def count(self, tensors: Iterable[tuple[str, torch.Tensor]]) -> None:
        """Before vLLM loads them, since it may change them."""
        for name, tensor in tensors:
            self._received.append(whole_sum(tensor, self._dtype))
            for (target, at), source in self._routes[name].items():
                self._expect(source.view(tensor), target, at)

    def _match(self, held: torch.Tensor | Sums | None, expected: torch.Tensor | None) -> Match:
        if held is None or (isinstance(held, Sums) and not len(held.columns)):
            return Match.STALE
        if expected is not None:
            rows = (held.rows if isinstance(held, Sums) else row_sums(held, self._dtype)).to(expected.device)
            if torch.equal(rows, expected):
                return Match.ROWS
            if added([rows.sum()]) == added([expected.sum()]):
                return Match.VALUES
        return Match.STALE if isinstance(held, torch.Tensor) and held.isnan().any() else Match.REWRITTEN

    def holdings(self) -> Holdings:
        """Call after each sync."""
        held = held_tensors(self._model)
        self._matches = {name: self._match(held.get(name), self._expected.get(name)) for name in self._loaded}
        self._expected = {}
        return Holdings(added([torch.stack(self._received).sum()] if self._received else []), self._matches)
