"""The reward actors, seen from the driver."""

from collections.abc import Callable, Sequence
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from openrlhf_dcrl.cluster.waiting import wait_for
from openrlhf_dcrl.consensus.election import Election
from openrlhf_dcrl.reward.schema import Ballot
from openrlhf_dcrl.reward.worker import Hook, RewardWorker

RETRIES = 3


class RewardWorkers:
    def __init__(self, count: int, timeout: float, watch: Callable[[], None] | None = None) -> None:
        # On the driver's node, so that a hook file or a loopback server is where the user said it is.
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        kind = ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=RETRIES, scheduling_strategy=here)(RewardWorker)
        self._workers = [kind.remote() for _ in range(count)]
        self._timeout, self._watch = timeout, watch
        self.timeouts = 0

    def _map(self, method: str, items: Sequence[Any], *args: Any) -> list[Any]:
        count = min(len(self._workers), len(items))
        calls = {
            f"reward worker {index}": getattr(self._workers[index], method).remote(items[index::count], *args)
            for index in range(count)
        }
        results: list[Any] = [None] * len(items)
        for index, share in enumerate(wait_for(calls, "computing rewards", self._timeout, self._watch).values()):
            results[index::count] = share
        return results

    def elect(self, ballots: Sequence[Ballot], hook: Hook | None = None) -> list[Election]:
        verdicts = self._map("elect", ballots, hook)
        self.timeouts += sum(verdict.timeouts for verdict in verdicts)
        return [verdict.election() for verdict in verdicts]

    def grade(self, items: Sequence[tuple[Sequence[str | None], str]]) -> list[list[bool]]:
        results = self._map("grade", items)
        self.timeouts += sum(timeouts for _, timeouts in results)
        return [correct for correct, _ in results]

    def score(self, items: Sequence[tuple[str, str, str]], hook: Hook) -> list[float]:
        return self._map("score", items, hook)

    def close(self) -> None:
        for worker in self._workers:
            ray.kill(worker)
