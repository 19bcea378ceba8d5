"""A made-up step of a run: long-tailed response lengths, and what its method samples and trains on."""

import functools
import math
import random
from statistics import NormalDist, fmean

from openrlhf_dcrl.config.layout import Layout
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.methods.base import Method
from openrlhf_dcrl.planning.schedule import Rollout, Schedule

PROMPT_TOKENS = 150
# Lengths are lognormal, and cut off at the limit. With these two, a tenth reach it and the median is 22% of it,
# about as for a 7B base model on MATH-500.
MEAN_SHARE, SIGMA = 0.35, 1.2
UNDECIDED_SHARE = 0.5  # of prompts, after a first round of votes
ADVANTAGE_SHARE = 0.75  # of groups, where rewards come from votes or gold answers
QUANTILES = 512


def prompt_tokens(settings: Resolved) -> int:
    return min(PROMPT_TOKENS, settings.data.max_len - settings.rollout.max_new_tokens)


def mean_response_tokens(settings: Resolved) -> int:
    limit = settings.rollout.max_new_tokens
    return min(settings.cluster.response_tokens or max(round(MEAN_SHARE * limit), 1), limit)


@functools.cache
def _length_quantiles(mean: int, limit: int) -> list[int]:
    spread = [math.exp(SIGMA * NormalDist().inv_cdf((rank + 0.5) / QUANTILES)) for rank in range(QUANTILES)]
    low, high = 0.0, limit / spread[0]
    for _ in range(40):
        median = (low + high) / 2
        lengths = [max(min(round(median * factor), limit), 1) for factor in spread]
        low, high = (median, high) if fmean(lengths) < mean else (low, median)
    return lengths


def _among(index: int, share: float) -> bool:
    """True for `share` of all indices, evenly spread."""
    return int((index + 1) * share) > int(index * share)


def _lengths(settings: Resolved, count: int, seed: int) -> list[int]:
    """Evenly spaced quantiles, shuffled: even a small batch then has the stated mean."""
    quantiles = _length_quantiles(mean_response_tokens(settings), settings.rollout.max_new_tokens)
    lengths = [quantiles[int((rank + 0.5) / count * QUANTILES)] for rank in range(count)]
    random.Random(seed).shuffle(lengths)
    return lengths


def rollouts_of(settings: Resolved, method: type[Method], *, one_round: bool = False) -> list[Rollout]:
    """The same settings always give the same lengths, so that a job plans as its submission did."""
    size, work = settings.rollout.n_samples_per_prompt, method.workload(settings)
    prompts, half = settings.rollout.batch_size * work.wordings, work.shadow_samples // 2
    anchors, shadows, further = (
        _lengths(settings, prompts * count, seed)
        for seed, count in enumerate((work.samples, work.shadow_samples, work.second_round))
    )
    every_group = settings.trains_on_every_sample or work.scores_samples
    rollouts = []
    for index in range(prompts):
        close, shadow = _among(index, UNDECIDED_SHARE), shadows[index::prompts]
        anchor = anchors[index::prompts] + (further[index::prompts] if close else [])
        trained = anchor[:size] + (shadow if work.trains_on_shadow else [])
        rounds = [shadow]
        if work.shadow_in_halves and not one_round:
            rounds = [shadow[:half], shadow[half:] if close else []]
        has_advantage = every_group or _among(index, ADVANTAGE_SHARE)
        rollouts.append(Rollout(prompt_tokens(settings), anchor, rounds, trained if has_advantage else []))
    return rollouts


def schedule_of(settings: Resolved, method: type[Method], layout: Layout) -> Schedule:
    train, has_kl = settings.train, settings.algo.kl.init_coef > 0
    work = method.workload(settings)
    kl_samples = method.unlearning(settings).kl_samples if method.shadow == "explorer" else None
    overlapped = train.savings and not layout.colocated and work.streamed
    samples = settings.rollout.batch_size * settings.rollout.n_samples_per_prompt
    mini_batches = train.max_epochs > 1 or (train.batch_size or samples) < samples
    return Schedule(
        shadow=method.shadow,
        pools_in_turn=len(layout.pools) == 1 or layout.engines_sleep or not train.savings,
        stream_unlearn=overlapped,
        stream_update=overlapped and settings.update_can_start_early(samples, method.shadow),
        asynchronous=train.async_enable,
        unlearn_share=work.unlearn_share,
        # The KL is measured on some of the samples that were unlearned.
        kl_share=min(kl_samples / samples, work.unlearn_share)
        if kl_samples
        else Schedule.kl_share * work.unlearn_share,
        # The old policy's log-probabilities, the reference's, and the method's own.
        scoring_passes=mini_batches + has_kl + work.scores_samples,
        update_passes=train.max_epochs,
    )
