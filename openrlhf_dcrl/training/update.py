"""The GRPO update on a step's rewarded groups."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from openrlhf_dcrl.backends.messages import Reading, TokenSequence, Weights
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.errors import RunError
from openrlhf_dcrl.methods.base import Group
from openrlhf_dcrl.seeds import derive_seed
from openrlhf_dcrl.training.actor import Actor, totals_of
from openrlhf_dcrl.training.advantages import group_advantages
from openrlhf_dcrl.training.schedules import learning_rate


def rewarded_sequences(groups: Sequence[Group], settings: Settings) -> list[TokenSequence]:
    """With several named losses, each is its own mean: its samples weigh more by the share that it lacks."""
    by_token = settings.actor.loss_agg_mode == "token-mean"
    sizes: Counter[str] = Counter()
    for group in groups:
        if len(group.samples) != len(group.rewards) or not all(map(math.isfinite, group.rewards)):
            raise RunError(f"The method must give one finite reward a sample; it gave {list(group.rewards)}.")
        if not 0 <= group.weight < math.inf:
            raise RunError(f"A group's weight must be finite and at least 0; the method gave {group.weight}.")
        sizes[group.loss] += sum(len(sample.tokens) if by_token else 1 for sample in group.samples)
    corrected = settings.algo.advantage.is_correction_level != "off"
    advantages = group_advantages([group.rewards for group in groups], settings.algo.advantage.estimator)
    return [
        replace(
            sample.sequence(),
            advantage=advantage * group.weight,
            weight=sizes.total() / sizes[group.loss],
            rollout_logprobs=sample.logprobs if corrected else None,
        )
        for group, own in zip(groups, advantages, strict=True)
        for sample, advantage in zip(group.samples, own, strict=True)
    ]


def _mini_batches(samples: int, settings: Settings, step: int) -> list[np.ndarray]:
    train = settings.train
    if not train.batch_size or train.batch_size >= samples:
        return [np.arange(samples)] * train.max_epochs
    random = np.random.default_rng(derive_seed(train.seed, step, "mini-batches"))
    count = math.ceil(samples / train.batch_size)
    return [part for _ in range(train.max_epochs) for part in np.array_split(random.permutation(samples), count)]


def update_policy(
    actor: Actor, groups: Sequence[Group], settings: Settings, reference: Weights, step: int, total_steps: int
) -> dict[str, float]:
    if not (batch := rewarded_sequences(groups, settings)):
        raise RunError("The method returned no samples to train on.")
    with_kl = settings.algo.kl.init_coef > 0
    # Without an advantage or a KL term, a sample adds to the loss's denominator and nothing else.
    needed = [index for index, one in enumerate(batch) if one.advantage or with_kl or not settings.train.savings]
    mini_batches = _mini_batches(len(batch), settings, step)
    reading = Reading(settings.rollout.temperature)
    scored: list[tuple[str, Weights]] = [("old_logprobs", "policy")] if len(mini_batches) > 1 else []
    for field, weights in scored + ([("reference_logprobs", reference)] if with_kl else []):
        for index, values in zip(needed, actor.score([batch[i] for i in needed], weights, reading), strict=True):
            batch[index] = replace(batch[index], **{field: values})  # type: ignore[arg-type]

    reports = []
    for offset, indices in enumerate(mini_batches):
        updates = len(mini_batches)
        rate = learning_rate(settings.actor, (step - 1) * updates + offset, total_steps * updates)
        trained = [batch[index] for index in np.intersect1d(indices, needed)]
        reports.append(actor.update(trained, totals_of([batch[index] for index in indices]), rate))
    metrics = {
        "policy/learning_rate": rate,
        "policy/skipped_updates": sum(not report.applied for report in reports),
        "tokens/trained": totals_of([batch[index] for index in needed]).tokens,
    }
    if applied := [report for report in reports if report.applied]:
        metrics["policy/loss"] = float(np.mean([report.loss for report in applied]))
        metrics["policy/gradient_norm"] = float(np.mean([report.gradient_norm for report in applied]))
    return metrics
