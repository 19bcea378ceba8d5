"""From the names and shapes that a transformers model has in memory to those in its files, which vLLM reads too."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import PrefixChange, revert_weight_conversion

Named = Iterable[tuple[str, torch.Tensor]]


def model_class(config: Any) -> Any:
    return AutoModelForImageTextToText if hasattr(config, "vision_config") else AutoModelForCausalLM


class FileNames:
    """Converts as `save_pretrained` does, but a tensor at a time. `model` is a twin that holds no memory."""

    def __init__(self, config: Any) -> None:
        with torch.device("meta"):
            self.model = model_class(config).from_config(config, trust_remote_code=False, attn_implementation="eager")
        rules = get_model_conversion_mapping(self.model, add_legacy=False)
        self.model._weight_conversions = [rule for rule in rules if not isinstance(rule, PrefixChange)]

    def convert(self, tensors: Named) -> Iterator[tuple[str, torch.Tensor]]:
        for name, tensor in tensors:
            for stored, part in revert_weight_conversion(self.model, {name: tensor}).items():
                yield stored, part.contiguous()

    def shapes(self, names: Iterable[str]) -> dict[str, tuple[int, ...]]:
        converted = self.convert((name, self.model.get_parameter(name).data) for name in names)
        return {name: tuple(tensor.shape) for name, tensor in converted}
