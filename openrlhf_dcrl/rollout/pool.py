"""A named pool of vLLM engines, seen from the driver."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from openrlhf_dcrl.cluster.hosting import host
from openrlhf_dcrl.cluster.waiting import ProcessDied, wait_for
from openrlhf_dcrl.config.layout import PoolLayout
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.rollout.samples import Listener, Request, Sample, Sampling

# Engines that load the model from its files, with no trainer, hold this version.
STORED_WEIGHTS = "stored"


class Pool:
    def __init__(
        self,
        layout: PoolLayout,
        settings: Settings,
        model_dir: Path,
        actor_options: Callable[[int], dict[str, Any]],
        *,
        stored_weights: bool = False,
    ) -> None:
        self.layout, self.name = layout, layout.name
        self.version: str | None = STORED_WEIGHTS if stored_weights else None
        self.asleep = False
        self._settings, self._actor_options = settings, actor_options
        self._arguments = (settings, model_dir, layout.tensor_parallel, self.version)
        self._kind = host(f"{layout.name.capitalize()}Engine")
        self.engines: list[Any] = [None] * layout.engines

    def _label(self, index: int) -> str:
        return f"{self.name} engine {index}"

    def launch(self, indices: Sequence[int] | None = None) -> dict[str, Any]:
        """Start engines, or replace dead ones. Returns the calls to wait for."""
        calls = {}
        for index in range(len(self.engines)) if indices is None else indices:
            engine = self.engines[index] = self._kind.options(**self._actor_options(index)).remote()
            calls[self._label(index)] = engine.create.remote("openrlhf_dcrl.rollout.engine:Engine", *self._arguments)
        return calls

    def _call_all(self, doing: str, method: str, *args: Any) -> None:
        calls = {self._label(index): engine.call.remote(method, *args) for index, engine in enumerate(self.engines)}
        wait_for(calls, doing, self._settings.run.timeout)

    def dead_engines(self) -> list[int]:
        dead = []
        for index, ping in enumerate([engine.ping.remote() for engine in self.engines]):
            try:
                wait_for({self._label(index): ping}, "checking the engines", self._settings.run.timeout)
            except ProcessDied:
                dead.append(index)
        return dead

    def sleep(self) -> None:
        if not self.asleep:
            self.version, self.asleep = None, True
            self._call_all("going to sleep", "sleep")

    def wake(self, part: str) -> None:
        self._call_all("waking", "wake_up", [part])

    def submit(
        self, requests: Sequence[Request], sampling: Sampling, version: str, listener: Listener | None = None
    ) -> "Batch":
        return Batch(self, requests, sampling, version, listener)


class Batch:
    """Requests dealt out over a pool's engines. One engine's share can be sent again."""

    def __init__(
        self, pool: Pool, requests: Sequence[Request], sampling: Sampling, version: str, listener: Listener | None
    ) -> None:
        self._pool, self._requests, self._arguments = pool, requests, (sampling, version, listener)
        engines = len(pool.engines)
        # Dealing the largest first, in turn, gives the engines about the same number of samples.
        largest_first = sorted(range(len(requests)), key=lambda index: -requests[index].count)
        self._shares = {engine: largest_first[engine::engines] for engine in range(min(engines, len(requests)))}
        self._calls: dict[str, Any] = {}
        self.send(list(self._shares))

    def send(self, engines: Sequence[int]) -> None:
        for engine in self._shares.keys() & engines:
            share = [self._requests[index] for index in self._shares[engine]]
            call = self._pool.engines[engine].call.remote("sample", share, *self._arguments)
            self._calls[self._pool._label(engine)] = call

    def result(self, timeout: float, watch: Callable[[], None] | None = None) -> list[list[Sample]]:
        results = wait_for(self._calls, "sampling", timeout, watch)
        groups: list[list[Sample]] = [[] for _ in self._requests]
        for engine, share in self._shares.items():
            for index, samples in zip(share, results[self._pool._label(engine)], strict=True):
                groups[index] = samples
        return groups
