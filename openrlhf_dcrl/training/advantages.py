"""From rewards to advantages, by OpenRLHF's own length penalties and estimators."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean
from types import SimpleNamespace

import numpy as np
import torch
from openrlhf.trainer.ppo_utils.experience import Experience
from openrlhf.trainer.ppo_utils.experience_maker import RemoteExperienceMaker
from openrlhf.trainer.ppo_utils.length_penalty import apply_overlong_penalty, apply_stop_properly_penalty
from openrlhf.utils.config import hierarchize

from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.config.sections.training import Algo
from openrlhf_dcrl.errors import RunError
from openrlhf_dcrl.methods.base import Group

SMALLEST_VARIANCE = 1e-8


def is_kept(group: Group, options: Algo) -> bool:
    """By dynamic filtering, which judges the method's own rewards, before any length penalty."""
    if not options.dynamic_filtering_enable:
        return True
    low, high = options.dynamic_filtering_range or (float("-inf"), float("inf"))
    # A reward that is not a number is kept, so that the update names it.
    return group.teaches and not (fmean(group.rewards) <= low or fmean(group.rewards) >= high)


def penalised_rewards(group: Group, settings: Resolved) -> list[float]:
    """DAPO's overlong penalty (arXiv 2503.14476), −factor · (tokens into the buffer) / buffer; then ProRL's
    (arXiv 2505.24864), which scales or replaces the reward of a response that was cut off."""
    options = settings.reward
    experience = SimpleNamespace(
        rewards=list(group.rewards),
        response_length=np.array([len(sample.tokens) for sample in group.samples]),
        truncated=np.array([sample.truncated for sample in group.samples]),
    )
    if options.overlong_buffer_len:
        limit = settings.rollout.max_new_tokens
        apply_overlong_penalty([experience], limit, options.overlong_buffer_len, options.overlong_penalty_factor)
    if options.stop_properly_penalty_coef is not None:
        apply_stop_properly_penalty([experience], options.stop_properly_penalty_coef)
    # Some methods give negative rewards, which scaling towards 0 would raise.
    return list(map(min, experience.rewards, group.rewards, strict=True))


def group_advantages(groups: Sequence[Group], settings: Resolved) -> list[list[float]]:
    """Those that the method gave, or else the estimator's. Not yet multiplied by the groups' weights."""
    for group in groups:
        if (given := group.advantages) is None:
            continue
        if len(given) != len(group.samples) or not all(map(math.isfinite, given)):
            raise RunError(f"The method must give one finite advantage a sample; it gave {list(given)}.")
        if settings.reward.penalises_length:
            raise RunError("The method gives its own advantages, which no length penalty reaches. Remove the penalty.")
    estimated = iter(_estimated([group for group in groups if group.advantages is None], settings))
    return [next(estimated) if group.advantages is None else list(map(float, group.advantages)) for group in groups]


def _estimated(groups: Sequence[Group], settings: Resolved) -> list[list[float]]:
    """With r a reward: `group_norm` is (r − mean) / deviation within its group, `dr_grpo` is r − mean, and `rloo` is
    r − the others' mean. `reinforce_baseline` (arXiv 2501.03262) is r − mean, normalised over the batch's tokens."""
    options = settings.algo.advantage
    over_batch = options.estimator == "reinforce_baseline"
    rewards = [penalised_rewards(group, settings) for group in groups]
    advantages = [[0.0] * len(own) for own in rewards]
    # OpenRLHF takes groups of one size a call.
    by_size = defaultdict(list)
    for index, own in enumerate(rewards):
        if len(set(own)) > 1:
            by_size[len(own)].append(index)
    for indices in by_size.values():
        rows = [rewards[index] for index in indices]
        values = _within_groups(rows, "dr_grpo" if over_batch else options.estimator, settings.reward.clip_range)
        for index, row in zip(indices, values.tolist(), strict=True):
            advantages[index] = row
    if not (over_batch and by_size):
        return advantages
    every, tokens = np.concatenate(advantages), [len(sample.tokens) for group in groups for sample in group.samples]
    mean = np.average(every, weights=tokens)
    variance = 1.0 if options.no_std_norm else max(np.average((every - mean) ** 2, weights=tokens), SMALLEST_VARIANCE)
    return [[float((one - mean) / variance**0.5) for one in own] for own in advantages]


def _within_groups(rows: list[list[float]], estimator: str, clip_range: tuple[float, float] | None) -> torch.Tensor:
    """(groups, samples a group)"""
    rewards = torch.tensor(rows, dtype=torch.float64)
    flags = {
        "algo.advantage.estimator": estimator,
        "algo.advantage.gamma": 1.0,
        "rollout.n_samples_per_prompt": rewards.shape[1],
        "reward.clip_range": clip_range,
    }
    strategy = SimpleNamespace(args=hierarchize(SimpleNamespace(**flags)))
    maker = RemoteExperienceMaker(None, None, None, None, SimpleNamespace(value=0.0), strategy, None)
    # With no KL in the reward, every token of a response has the same advantage: one column stands for all.
    column = torch.zeros(rewards.numel(), 1, dtype=torch.float64)
    experience = Experience(
        index=list(range(rewards.numel())),
        rewards=rewards.flatten(),
        action_mask=torch.ones_like(column, dtype=torch.bool),
        kl=column,
    )
    return maker.compute_advantages_and_returns([experience])[0].advantages.view_as(rewards)
