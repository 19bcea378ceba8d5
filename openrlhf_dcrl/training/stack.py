"""The running processes of a job: trainer ranks, engine pools and reward workers."""

import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from openrlhf_dcrl.backends.messages import Weights
from openrlhf_dcrl.cluster.reservation import Reservation
from openrlhf_dcrl.cluster.waiting import ProcessDied, wait_for
from openrlhf_dcrl.config.layout import Layout
from openrlhf_dcrl.config.settings import Settings, known
from openrlhf_dcrl.errors import RunError
from openrlhf_dcrl.reward.workers import RewardWorkers
from openrlhf_dcrl.rollout.pool import Pool
from openrlhf_dcrl.rollout.samples import Listener, Request, Sample, Sampling
from openrlhf_dcrl.training.actor import Actor

RESTARTS_A_CALL = 3


class Stack:
    """`start` may be called for run after run on one model's shape; processes that are up are kept."""

    def __init__(self, settings: Settings, layout: Layout, model_dir: Path) -> None:
        self._settings, self._layout = settings, layout
        self.warn: Callable[[str], None] = print
        self.interrupt: Callable[[], None] = lambda: None  # polled during long waits; may raise
        self.sync_seconds = 0.0
        self.reservation = Reservation(layout, settings)
        self.rewards = RewardWorkers(known(settings.reward.num_workers), settings.run.timeout, self._watch)
        self._rank_gpus: list[str] = []
        self.pools = [
            Pool(pool, settings, model_dir, functools.partial(self._engine_options, pool.name, pool.tensor_parallel))
            for pool in layout.pools
        ]
        # Separate engines load while the trainer does. Colocated ones size their caches by what it leaves.
        self._launching = {} if layout.colocated else {k: v for pool in self.pools for k, v in pool.launch().items()}
        self.actor = Actor(settings, layout, self.reservation.group)
        self._started = False

    def _engine_options(self, pool: str, tensor_parallel: int, index: int) -> dict[str, Any]:
        return self.reservation.engine_options(pool, index, tensor_parallel, self._rank_gpus)

    def start(self, settings: Settings, model_dir: Path, copies: Sequence[str]) -> None:
        if not self._started:
            self.actor.start()
        self.actor.load(settings, model_dir, copies)
        if self._started:
            return
        wait_for(self._launching, "starting", settings.run.startup_timeout)
        if self._layout.colocated:
            self._rank_gpus = self.actor.ping("starting")
            self.actor.make_room = self._sleep_all
        for pool in self.pools:
            if self._layout.colocated:
                wait_for(pool.launch(), "starting", settings.run.startup_timeout)
                pool.sleep()
            self.actor.connect(pool)
        self._started = True

    def _watch(self) -> None:
        self.interrupt()
        try:
            self.actor.ping("the engines or reward workers were busy")
        except ProcessDied as error:
            raise RunError(str(error)) from error

    def _sleep_all(self, but: Pool | None = None) -> None:
        for pool in self.pools:
            if pool is not but:
                pool.sleep()

    def pool_of(self, weights: Weights) -> Pool:
        return self.pools[0 if weights == "policy" else -1]

    def _replace_dead_engines(self, pool: Pool) -> list[int]:
        if not (dead := pool.dead_engines()):
            return []
        if self._layout.colocated:
            raise RunError(f"{pool.name} engine {dead[0]} died, and a colocated engine is not restarted.")
        self.warn(f"Restarting {', '.join(f'{pool.name} engine {index}' for index in dead)}, which died.")
        pool.version = None
        wait_for(pool.launch(dead), "restarting", self._settings.run.startup_timeout, self._watch)
        self.actor.connect(pool)
        return dead

    def _serve(self, pool: Pool, weights: Weights) -> list[int]:
        """Bring the pool to the current `weights`. Returns the engines that had to be replaced."""
        replaced = self._replace_dead_engines(pool)
        if pool.version == self.actor.version(weights):
            return replaced
        started = time.perf_counter()
        if pool.asleep:
            self._sleep_all(but=pool)
            self.actor.release_memory()
            pool.wake("weights")
        self.actor.send(pool, weights)
        if pool.asleep:
            self.actor.release_memory()
            pool.wake("kv_cache")
            pool.asleep = False
        self.sync_seconds += time.perf_counter() - started
        return replaced

    def start_sampling(
        self, weights: Weights, requests: Sequence[Request], sampling: Sampling, listener: Listener | None = None
    ) -> Callable[[], list[list[Sample]]]:
        """Syncs the pool and hands it the requests. The function returned waits for the samples."""
        pool = self.pool_of(weights)
        self._serve(pool, weights)
        batch = pool.submit(requests, sampling, self.actor.version(weights), listener)

        def result() -> list[list[Sample]]:
            for _ in range(RESTARTS_A_CALL):
                try:
                    return batch.result(self._settings.run.timeout, self._watch)
                except ProcessDied:
                    batch.send(self._serve(pool, weights))
            return batch.result(self._settings.run.timeout, self._watch)

        return result

    def sample(self, weights: Weights, requests: Sequence[Request], sampling: Sampling) -> list[list[Sample]]:
        return self.start_sampling(weights, requests, sampling)()

    @property
    def pools_work_together(self) -> bool:
        return len(self.pools) > 1 and not self._layout.colocated

    def close(self) -> None:
        self.rewards.close()
        self.reservation.release()
