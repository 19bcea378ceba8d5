"""Sampling and grading benchmarks into a folder. A stopped evaluation continues from what the folder holds."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.config.sections.records import Eval
from openrlhf_dcrl.config.settings import Settings, not_none
from openrlhf_dcrl.consensus.election import Election
from openrlhf_dcrl.devices import profile_of
from openrlhf_dcrl.evaluation.benchmarks import Benchmark
from openrlhf_dcrl.evaluation.scores import score_records
from openrlhf_dcrl.files import append_records, as_lines, whole_records, write_text
from openrlhf_dcrl.reward.schema import Ballot
from openrlhf_dcrl.rollout.samples import Request, Sample, Sampler, Sampling
from openrlhf_dcrl.seeds import derive_seed
from openrlhf_dcrl.storage.scores import add_scores

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.reward_workers import RewardWorkers


def read_answers(groups: Sequence[Sequence[Sample]], rewards: RewardWorkers, abstain_truncated: bool) -> list[Election]:
    """Each prompt's answers and their majority, by the built-in election."""
    ballots = [
        Ballot(
            anchor=["" if one.truncated and abstain_truncated else one.text for one in group],
            explorer=[],
            extract=group[0].prompt.extract,
            prompt=group[0].prompt.text,
        )
        for group in groups
    ]
    return rewards.elect(ballots)


def _sample_and_grade(
    requests: list[Request], sampling: Sampling, sample: Sampler, rewards: RewardWorkers, abstain_truncated: bool
) -> list[dict[str, Any]]:
    groups = sample(requests, sampling)
    answers = [election.anchor_answers for election in read_answers(groups, rewards, abstain_truncated)]
    correct = rewards.grade(
        [(found, not_none(ask.prompt.answer), ask.prompt) for found, ask in zip(answers, requests, strict=True)]
    )
    return [
        {
            "index": request.prompt.index,
            "prompt": request.prompt.text,
            "gold": request.prompt.answer,
            "responses": [one.text for one in group],
            "answers": found,
            "correct": right,
            "truncated": [one.truncated for one in group],
        }
        for request, group, found, right in zip(requests, groups, answers, correct, strict=True)
    ]


def conditions_of(settings: Settings) -> dict[str, Any]:
    """How an evaluation samples. Scores can be compared only where these are the same."""
    options, rollout = settings.eval, settings.rollout
    return {
        "temperature": rollout.temperature if options.temperature is None else options.temperature,
        "top_p": options.top_p or rollout.top_p,
        "top_k": rollout.top_k,
        "max_new_tokens": rollout.max_new_tokens,
        "samples": options.n_samples_per_prompt,
        "stop": list(rollout.stop or ()),
        "abstain_truncated": settings.answer.abstain_truncated,
    }


def is_due(options: Eval, step: int, first_step: int, total_steps: int) -> bool:
    """Whether a run scores `--eval.dataset` after this step. A branch's first step is its checkpoint's."""
    if step == first_step:
        return options.at_start
    return step == total_steps or bool(options.steps and step % options.steps == 0)


def questions_at_once(settings: Resolved) -> int:
    responses = profile_of(settings).samples_a_write * settings.vllm.num_engines
    return max(responses // settings.eval.n_samples_per_prompt, 1)


def _digest(benchmark: Benchmark, settings: Resolved, end_tokens: tuple[int, ...]) -> str:
    """Of all but the weights that decides a benchmark's records."""
    prompts = [(prompt.token_ids, prompt.answer, prompt.extract) for prompt in benchmark.prompts]
    engines = [settings.dtype, settings.vllm.engine_args, settings.train.seed, end_tokens]
    return hashlib.sha256(json.dumps([conditions_of(settings), engines, prompts]).encode()).hexdigest()[:12]


def evaluate(
    benchmarks: Sequence[Benchmark],
    settings: Resolved,
    end_tokens: tuple[int, ...],
    sample: Sampler,
    rewards: RewardWorkers,
    folder: Path,
    progress: Callable[[str], None],
    *,
    claimed: bool = False,
) -> dict[str, dict[str, Any]]:
    """Adds these benchmarks' scores to those in `folder`, which must be of the same weights, and returns them.

    Stored responses are kept if their digest is today's. Earlier releases wrote none: those are kept only in a folder
    that the caller has `claimed` for these conditions.
    """
    conditions, chunk = conditions_of(settings), questions_at_once(settings)
    sampling = Sampling.of(settings.rollout, end_tokens)
    sampling = replace(sampling, temperature=conditions["temperature"], top_p=conditions["top_p"])
    results = {}
    for benchmark in benchmarks:
        path, timeouts = folder / f"{benchmark.name}.jsonl", rewards.timeouts
        digest = _digest(benchmark, settings, end_tokens)
        records = [record for record in whole_records(path) if claimed or record.get("digest") == digest]
        write_text(path, as_lines(records))
        while prompts := benchmark.prompts[len(records) : len(records) + chunk]:
            progress(f"evaluating {benchmark.name} {len(records)}/{len(benchmark.prompts)}")
            seeds = [derive_seed(settings.train.seed, "eval", benchmark.name, prompt.index) for prompt in prompts]
            requests = [Request(one, conditions["samples"], seed) for one, seed in zip(prompts, seeds, strict=True)]
            graded = _sample_and_grade(requests, sampling, sample, rewards, settings.answer.abstain_truncated)
            graded = [record | {"digest": digest} for record in graded]
            append_records(path, graded)
            records += graded
        counts = {"overlong": benchmark.overlong, "timeouts": rewards.timeouts - timeouts}
        results[benchmark.name] = score_records(records) | counts | {"conditions": conditions}
    add_scores(folder, results)
    return results
