"""The check that every engine holds exactly the trainer's model.

After each sync, what every worker received must have the checksum of the trainer's shards, and its tensors must hold
what it received. At the start, those tensors must also equal what vLLM loads from the model's files by itself. That
proves each name and each repacking, and shows how closely each tensor can be matched in later syncs.
"""

from collections.abc import Collection, Sequence
from pathlib import Path

from openrlhf_dcrl.errors import WrongEngine
from openrlhf_dcrl.messages import Holdings, Match, Weights
from openrlhf_dcrl.runtime.model_facts import disagreements
from openrlhf_dcrl.runtime.pool import Pool
from openrlhf_dcrl.runtime.trainer import Trainer

NAMES_SHOWN = 3


def _listed(names: Collection[str]) -> str:
    more = len(names) - NAMES_SHOWN
    return ", ".join(sorted(names)[:NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


class EngineCheck:
    """Engines of one tensor-parallel size hold the same tensors, so only the first of them reads the files."""

    def __init__(self, trainer: Trainer, pools: Sequence[Pool], model_dir: Path) -> None:
        self._trainer, self._pools, self._model_dir = trainer, pools, model_dir
        self._from_files: dict[str, list[dict[str, str]]] = {}  # kept here, since the engine that read them may die
        # By an engine's size and then by worker: how closely its tensors matched a sync that was proven right.
        self._proven: dict[int, list[dict[str, Match]]] = {}
        self._bases: dict[int, list[int]] = {}  # under LoRA, the same way: the checksums of the base as it was loaded

    def _compare_configurations(self, pool: Pool) -> None:
        ours = self._trainer.model_facts(self._model_dir)
        for engine, workers in pool.ask_workers("model_facts").items():
            if found := disagreements(ours, workers[0]):
                raise WrongEngine(engine, f"{'; '.join(found)}. Check --vllm.engine_args and the model's config.json")

    def _compare_with_files(self, pool: Pool) -> None:
        size = pool.layout.tensor_parallel
        reader = next(one for one in self._pools if one.reads_files and one.layout.tensor_parallel == size)
        if reader.name not in self._from_files:
            self._from_files[reader.name] = reader.ask_workers("digests_from_files")[reader.label(0)]
        stored = self._from_files[reader.name]
        for engine, workers in pool.ask_workers("digests", sorted(set().union(*stored))).items():
            pairs = zip(stored, workers, strict=True)
            if wrong := {name for wanted, held in pairs for name in wanted if held.get(name) != wanted[name]}:
                raise WrongEngine(engine, f"after a sync of the starting model, {_listed(wrong)} differ from its files")

    def check_base(self, pool: Pool) -> None:
        """Under LoRA no sync brings the base, so it must be the same after a sleep or a restart as it was at first."""
        for engine, workers in pool.ask_workers("base_checksum").items():
            if workers != self._bases.setdefault(pool.layout.tensor_parallel, workers):
                raise WrongEngine(engine, "the base under its adapter is not the one that was loaded at the start")

    def after_sync(self, pool: Pool, weights: Weights, *, starting: bool = False) -> None:
        """`starting` says that the trainer holds the model as it is in its files."""
        # A pool that fails must not pass for synced.
        version, pool.version = pool.version, None
        expected, size = self._trainer.checksum(weights), pool.layout.tensor_parallel
        holdings: dict[str, list[Holdings]] = pool.ask_workers("holdings")
        if starting:
            self._compare_configurations(pool)
        proven = [worker.matches for worker in holdings[pool.label(0)]]
        # An adapter has no files, and its account stands alone: it names whatever arrived and found no place.
        if not pool.settings.ds.lora.rank:
            if starting:
                self._compare_with_files(pool)
            proven = self._proven.get(size) or proven
        for engine, workers in holdings.items():
            if any(worker.received != expected for worker in workers):
                raise WrongEngine(engine, f"what it received does not have the checksum of the trainer's {weights}")
            if wrong := {
                name
                for wanted, worker in zip(proven, workers, strict=True)
                for name, match in wanted.items()
                if worker.matches.get(name, min(match, Match.REWRITTEN)) < max(match, Match.REWRITTEN)
            }:
                raise WrongEngine(engine, f"{_listed(wrong)} do not hold the weights that it received")
        self._proven[size], pool.version = proven, version
