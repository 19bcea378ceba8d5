"""Advantages within a group, by OpenRLHF's own estimators."""

from collections import defaultdict
from collections.abc import Sequence
from types import SimpleNamespace

import torch
from openrlhf.trainer.ppo_utils.experience import Experience
from openrlhf.trainer.ppo_utils.experience_maker import RemoteExperienceMaker
from openrlhf.utils.config import hierarchize


def group_advantages(groups: Sequence[Sequence[float]], estimator: str) -> list[list[float]]:
    """OpenRLHF takes groups of one size a call."""
    advantages = [[0.0] * len(rewards) for rewards in groups]
    by_size = defaultdict(list)
    for index, rewards in enumerate(groups):
        if len(set(rewards)) > 1:
            by_size[len(rewards)].append(index)
    for size, indices in by_size.items():
        values = _advantages([reward for index in indices for reward in groups[index]], size, estimator)
        for index, row in zip(indices, values.view(-1, size).tolist(), strict=True):
            advantages[index] = row
    return advantages


def _advantages(rewards: Sequence[float], group_size: int, estimator: str) -> torch.Tensor:
    flags = {
        "algo.advantage.estimator": estimator,
        "algo.advantage.gamma": 1.0,
        "rollout.n_samples_per_prompt": group_size,
        "reward.clip_range": None,
        "reward.overlong_buffer_len": None,
        "reward.stop_properly_penalty_coef": None,
    }
    strategy = SimpleNamespace(args=hierarchize(SimpleNamespace(**flags)))
    maker = RemoteExperienceMaker(None, None, None, None, SimpleNamespace(value=0.0), strategy, None)
    # With no KL in the reward, every token of a response has the same advantage: one column stands for all.
    column = torch.zeros(len(rewards), 1, dtype=torch.float64)
    experience = Experience(
        index=list(range(len(rewards))),
        rewards=torch.tensor(rewards, dtype=torch.float64),
        action_mask=torch.ones_like(column, dtype=torch.bool),
        kl=column,
    )
    return maker.compute_advantages_and_returns([experience])[0].advantages[:, 0]
