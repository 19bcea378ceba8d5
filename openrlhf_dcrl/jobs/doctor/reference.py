"""What plain transformers computes from a model's files, in fp32 on the driver's CPU."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from openrlhf_dcrl.backends.deepspeed.model import load_config
from openrlhf_dcrl.backends.file_names import model_class
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.errors import RunError
from openrlhf_dcrl.messages import TokenSequence


class Reference:
    """Refuses files that lack one of the model's tensors, or hold one that it has no place for."""

    def __init__(self, folder: Path, settings: Resolved, adapter: Path | None = None) -> None:
        config, self._eps = load_config(folder, settings), settings.method_options["dcrl"].unlearn_eps
        self._model, report = model_class(config).from_pretrained(
            folder, config=config, dtype=torch.float32, attn_implementation="eager", output_loading_info=True
        )
        if faults := {kind: sorted(names)[:3] for kind, names in report.items() if names}:
            raise RunError(f"transformers does not load {folder} whole: {faults}")
        if adapter:
            from peft import PeftModel

            self._model = PeftModel.from_pretrained(self._model, adapter, is_trainable=True, torch_device="cpu").eval()

    def _logprobs(self, batch: Sequence[TokenSequence]) -> torch.Tensor:
        """Of all response tokens, flat. Padding is on the right, where no token attends to it."""
        tokens = pad_sequence([torch.tensor(one.tokens, dtype=torch.int64) for one in batch], batch_first=True)
        logits = self._model(tokens[:, :-1], use_cache=False).logits
        rows = logits.log_softmax(-1).gather(2, tokens[:, 1:, None])[..., 0]
        pairs = zip(rows, batch, strict=True)
        return torch.cat([row[one.prompt_length - 1 : len(one.tokens) - 1] for row, one in pairs])

    @torch.no_grad()
    def logprobs(self, batch: Sequence[TokenSequence]) -> np.ndarray:
        return self._logprobs(batch).numpy()

    def unlearn_gradient_norm(self, batch: Sequence[TokenSequence]) -> float:
        loss = -torch.log1p(-self._logprobs(batch).exp().clamp(self._eps, 1 - self._eps)).mean()
        trained = [one for one in self._model.parameters() if one.requires_grad]
        gradients = torch.autograd.grad(loss, trained, allow_unused=True)
        return float(torch.nn.utils.get_total_norm([one for one in gradients if one is not None]))
