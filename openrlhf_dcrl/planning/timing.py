"""An estimate of a step's time on GPUs: a run's made-up step, simulated at the rates of its layout."""

from dataclasses import dataclass, replace
from statistics import fmean

from openrlhf_dcrl.config.layout import Layout, PoolLayout
from openrlhf_dcrl.config.model_shape import ModelShape
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.devices import profile_of
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.methods.base import Method
from openrlhf_dcrl.planning.gpu_memory import cached_tokens
from openrlhf_dcrl.planning.gpus import GPUS, Gpu, find_gpu
from openrlhf_dcrl.planning.rates import FAST, SLOW, USUAL, Pace, engine_rates, trainer_rates
from openrlhf_dcrl.planning.schedule import StepTime, simulate
from openrlhf_dcrl.planning.traffic import explorers_written
from openrlhf_dcrl.planning.workload import mean_response_tokens, prompt_tokens, rollouts_of, schedule_of
from openrlhf_dcrl.rollout.dealing import TYPICAL_SHARE, WAVES, most_responses


@dataclass(frozen=True)
class Timing:
    """A step's seconds at three paces, and the shares of the usual step in which GPUs have work."""

    low: float
    usual: float
    high: float
    trainer_busy: float
    engines_busy: float
    gpu_busy: float


def planned_gpu(settings: Settings) -> Gpu:
    if (gpu := find_gpu(settings.cluster.gpu_name)) is None:
        raise InputError(f"--cluster.gpu_name {settings.cluster.gpu_name} is unknown. Use one of {', '.join(GPUS)}.")
    return gpu


def cached_responses(shape: ModelShape, pool: PoolLayout, settings: Resolved) -> int:
    """How many running responses an engine's KV cache holds."""
    running = prompt_tokens(settings) + TYPICAL_SHARE * settings.rollout.max_new_tokens
    return max(int(cached_tokens(shape, pool, settings) / running), 1)


class Simulator:
    """Times one run's step under any layout."""

    def __init__(self, settings: Resolved, method: type[Method], shape: ModelShape) -> None:
        self._settings, self._method, self._shape, self._gpu = settings, method, shape, planned_gpu(settings)
        self._wide_batch = profile_of(settings).wide_batch

    def _concurrency(self, layout: Layout, pool: PoolLayout, responses: int) -> int:
        """As the pool chooses it, for a batch that starts with this many responses."""
        settings = self._settings
        at_once = cached_responses(self._shape, pool, settings)
        if settings.train.savings and not layout.colocated:
            at_once = min(at_once, max(responses // (pool.engines * WAVES), self._wide_batch // 2))
        return settings.vllm.max_num_seqs or min(at_once, most_responses(settings))

    def trainer_seconds(self, layout: Layout) -> float:
        """For one pass over a step's samples. It needs no simulation, so it can sift many trainers."""
        settings, length = self._settings, prompt_tokens(self._settings) + mean_response_tokens(self._settings)
        rates = trainer_rates(self._shape, layout, settings, self._gpu, USUAL, length, self._method)
        tokens = settings.rollout.batch_size * settings.rollout.n_samples_per_prompt * length
        return tokens * (rates.per_token + rates.per_chunk / rates.chunk_tokens) + rates.optimizer

    def step(self, layout: Layout, pace: Pace = USUAL) -> StepTime:
        settings, shape, gpu = self._settings, self._shape, self._gpu
        samples = settings.rollout.batch_size * settings.rollout.n_samples_per_prompt
        rollouts = rollouts_of(settings, self._method, one_round=samples / layout.pools[-1].engines <= self._wide_batch)
        lengths = [rollout.prompt + length for rollout in rollouts for length in rollout.anchor]
        # Attention's cost follows the length of the sample that the average token is in.
        sample_length = fmean(lengths, weights=lengths)
        trainer = trainer_rates(shape, layout, settings, gpu, pace, sample_length, self._method)
        first_round = sum(len(rollout.shadow_rounds[0]) for rollout in rollouts)
        anchor, shadow = (
            engine_rates(shape, pool, settings, gpu, pace, self._concurrency(layout, pool, responses))
            for pool, responses in ((layout.pools[0], len(lengths)), (layout.pools[-1], first_round))
        )
        schedule = schedule_of(settings, self._method, layout)
        writes, may_wait = explorers_written(settings), self._method.unlearning(settings).kl_may_wait
        # A KL that steers the rate cannot wait.
        beside = schedule.stream_unlearn and may_wait and writes == 1
        schedule = replace(schedule, kl_passes=1 + writes, kl_beside_sampling=beside)
        if settings.actor.aux_loss_coef and shape.experts and layout.pipeline > 1:
            # A pipeline counts the experts' load in a forward pass of its own, before each pass of the update.
            schedule = replace(schedule, scoring_passes=schedule.scoring_passes + schedule.update_passes)
        return simulate(rollouts, schedule, trainer, anchor, shadow)

    def timing(self, layout: Layout) -> Timing:
        step = self.step(layout)
        sampling = step.anchor * layout.pools[0].gpus + step.shadow * layout.pools[-1].gpus
        training, whole = step.trainer * layout.ranks, layout.gpus * step.seconds
        sampling_gpus = layout.gpus if layout.colocated else layout.gpus - layout.ranks
        # A colocated GPU must not count its syncs twice, once for each side.
        twice = step.syncs * layout.gpus * layout.colocated
        return Timing(
            low=self.step(layout, FAST).seconds,
            usual=step.seconds,
            high=self.step(layout, SLOW).seconds,
            trainer_busy=step.trainer / step.seconds,
            engines_busy=sampling / (sampling_gpus * step.seconds),
            gpu_busy=min((sampling + training - twice) / whole, 1.0),
        )
