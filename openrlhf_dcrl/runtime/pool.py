"""A named pool of vLLM engines, seen from the driver."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from openrlhf_dcrl.config.layout import PoolLayout
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.devices import profile_of
from openrlhf_dcrl.process.waiting import ProcessDied, wait_for
from openrlhf_dcrl.rollout.dealing import fitting_responses, most_responses, staggered_responses
from openrlhf_dcrl.rollout.samples import Request, Sampling
from openrlhf_dcrl.runtime.batch import Batch, Supervision
from openrlhf_dcrl.runtime.hosting import host

# Engines that load the model from its files, with no trainer, hold this version.
STORED_WEIGHTS = "stored"


class Pool:
    """The engines that serve one model: starts them, replaces dead ones, and gives them batches to sample.

    `version` names the weights that they hold, and is None until they have been synced.
    """

    def __init__(
        self,
        layout: PoolLayout,
        settings: Resolved,
        model_dir: Path,
        actor_options: Callable[[int], dict[str, Any]],
        *,
        stored_weights: bool = False,
        reads_files: bool = False,
    ) -> None:
        """With `reads_files`, the first engine records what the model's files hold, for `EngineCheck`."""
        self.reads_files = reads_files
        self.layout, self.name = layout, layout.name
        self.version: str | None = STORED_WEIGHTS if stored_weights else None
        self.asleep = False
        self.batch: Batch | None = None  # the one that the engines hold
        self.work: list[tuple[float, float]] = []  # when an engine began a tick, and for how many seconds
        self.settings, self._actor_options = settings, actor_options
        self._arguments = (model_dir, layout.tensor_parallel, self.version)
        self._kind = host(f"{layout.name.capitalize()}Engine")
        self.engines: list[Any] = [None] * layout.engines

    def label(self, index: int) -> str:
        return f"{self.name} engine {index}"

    def launch(self, indices: Sequence[int] | None = None) -> dict[str, Any]:
        """Start engines, or replace dead ones. Returns the calls to wait for."""
        calls = {}
        for index in range(len(self.engines)) if indices is None else indices:
            engine = self.engines[index] = self._kind.options(**self._actor_options(index)).remote()
            arguments = (self.settings, *self._arguments, self.reads_files and index == 0 and indices is None)
            calls[self.label(index)] = engine.create.remote("openrlhf_dcrl.rollout.engine:Engine", *arguments)
        return calls

    def _call_all(self, doing: str, method: str, *args: Any, only: Sequence[int] | None = None) -> list[Any]:
        indices = range(len(self.engines)) if only is None else only
        calls = {self.label(index): self.engines[index].call.remote(method, *args) for index in indices}
        return list(wait_for(calls, doing, self.settings.run.timeout).values())

    def ask_workers(self, method: str, *args: Any) -> dict[str, list[Any]]:
        """A method of every vLLM worker's `WorkerExtension`; by engine, then by worker."""
        answers = self._call_all("checking the weights", "ask_workers", method, *args)
        return {self.label(index): workers for index, workers in enumerate(answers)}

    def finish_batch(self) -> None:
        """Call before anything that would make the engines drop their responses."""
        if self.batch:
            self.batch.result(self.settings.run.timeout)
        self.batch = None

    def replace(self, dead: Sequence[int], watch: Callable[[], None]) -> None:
        self.version = None
        wait_for(self.launch(dead), "restarting", self.settings.run.startup_timeout, watch)
        if self.asleep:
            self._call_all("going to sleep", "sleep", only=dead)

    def dead_engines(self) -> list[int]:
        dead = []
        for index, ping in enumerate([engine.ping.remote() for engine in self.engines]):
            try:
                wait_for({self.label(index): ping}, "checking the engines", self.settings.run.timeout)
            except ProcessDied:
                dead.append(index)
        return dead

    def sleep(self) -> None:
        if not self.asleep:
            self.version, self.asleep = None, True
            self._call_all("going to sleep", "sleep")

    def wake(self, part: str) -> None:
        self._call_all("waking", "wake_up", [part])

    def gpus(self) -> list[str]:
        """Those that Ray gave each engine."""
        calls = {self.label(index): engine.ping.remote() for index, engine in enumerate(self.engines)}
        return list(wait_for(calls, "checking the engines", self.settings.run.timeout).values())

    def free_memory_shares(self) -> list[float]:
        return self._call_all("checking the engines", "free_memory_share")

    @functools.cached_property
    def _cache_tokens(self) -> int:
        return min(self._call_all("checking the engines", "cache_tokens"))

    def submit(
        self,
        requests: Sequence[Request],
        sampling: Sampling,
        version: str,
        supervision: Supervision | None = None,
        *,
        staggered: bool = False,
        open_ended: bool = False,
    ) -> Batch:
        fitting = min(fitting_responses(requests, sampling, self._cache_tokens), most_responses(self.settings))
        at_once = self.settings.vllm.max_num_seqs or fitting
        if staggered and not self.settings.vllm.max_num_seqs:
            wide_batch = profile_of(self.settings).wide_batch
            at_once = min(at_once, staggered_responses(requests, len(self.engines), wide_batch))
        return Batch(self, requests, sampling, version, at_once, supervision or Supervision(), open_ended)
