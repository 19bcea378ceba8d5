"""The reward actors, seen from the driver."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from openrlhf_dcrl.answers import ExtractMode
from openrlhf_dcrl.cluster.waiting import wait_for
from openrlhf_dcrl.consensus.election import Election
from openrlhf_dcrl.reward.schema import Ballot
from openrlhf_dcrl.reward.worker import Hook, RewardWorker
from openrlhf_dcrl.rollout.samples import Listener, Sample

RETRIES = 3


def _send_ahead(workers: list[Any], homes: Mapping[int, int], extract: ExtractMode, groups: list[list[Sample]]) -> None:
    """Nobody waits for these calls. Whatever fails in one fails again, and is raised, in the election."""
    shares = defaultdict(list)
    for group in groups:
        shares[homes.get(group[0].prompt.index, 0)].append([sample.text for sample in group])
    for home, share in shares.items():
        workers[home].prejudge.remote(share, extract)


class RewardWorkers:
    def __init__(self, count: int, timeout: float, watch: Callable[[], None] | None = None) -> None:
        # On the driver's node, so that a hook file or a loopback server is where the user said it is.
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        kind = ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=RETRIES, scheduling_strategy=here)(RewardWorker)
        self._workers = [kind.remote() for _ in range(count)]
        self._timeout, self._watch = timeout, watch
        self.timeouts = 0

    def _start(self, method: str, items: Sequence[Any], *args: Any) -> Callable[[], list[Any]]:
        count = min(len(self._workers), len(items))
        calls = {
            f"reward worker {index}": getattr(self._workers[index], method).remote(items[index::count], *args)
            for index in range(count)
        }

        def result() -> list[Any]:
            results: list[Any] = [None] * len(items)
            for index, share in enumerate(wait_for(calls, "computing rewards", self._timeout, self._watch).values()):
                results[index::count] = share
            return results

        return result

    def prejudge(self, prompts: Sequence[int], extract: ExtractMode) -> Listener:
        """Sends finished groups to the worker that will get their ballot, if ballots come in the order of `prompts`."""
        homes = {prompt: position % len(self._workers) for position, prompt in enumerate(prompts)}
        return functools.partial(_send_ahead, self._workers, homes, extract)

    def start_election(self, ballots: Sequence[Ballot], hook: Hook | None = None) -> Callable[[], list[Election]]:
        """The function returned waits for the elections."""
        pending = self._start("elect", ballots, hook)

        def result() -> list[Election]:
            verdicts = pending()
            self.timeouts += sum(verdict.timeouts for verdict in verdicts)
            return [verdict.election() for verdict in verdicts]

        return result

    def elect(self, ballots: Sequence[Ballot], hook: Hook | None = None) -> list[Election]:
        return self.start_election(ballots, hook)()

    def grade(self, items: Sequence[tuple[Sequence[str | None], str]]) -> list[list[bool]]:
        results = self._start("grade", items)()
        self.timeouts += sum(timeouts for _, timeouts in results)
        return [correct for correct, _ in results]

    def score(self, items: Sequence[tuple[str, str, str]], hook: Hook) -> list[float]:
        return self._start("score", items, hook)()

    def close(self) -> None:
        for worker in self._workers:
            ray.kill(worker)
