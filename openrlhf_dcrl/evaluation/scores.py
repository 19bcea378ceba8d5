"""pass@k and majority@k of sampled answers, with bootstrap intervals over questions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from openrlhf_dcrl.consensus.election import Answers, tally
from openrlhf_dcrl.reporting.tables import aligned

RESAMPLES = 2000


def pass_at_k(samples: int, correct: int, k: int) -> float:
    """The chance that k of the samples, drawn without replacement, hold a right one: unbiased for pass@k."""
    return 1 - math.comb(samples - correct, k) / math.comb(samples, k)


def majority_credit(answers: Answers, correct: Sequence[bool]) -> float:
    """Whether the most frequent answer is right. A tie gets the credit that a random pick would."""
    votes = tally(answers)
    leaders = [answer for answer, count in votes.items() if count == max(votes.values())]
    right = {answer for answer, is_right in zip(answers, correct, strict=True) if is_right}
    return sum(leader in right for leader in leaders) / len(leaders) if leaders else 0.0


def with_interval(values: Sequence[float]) -> dict[str, float]:
    """The mean and its 95% percentile-bootstrap interval."""
    array, random = np.asarray(values), np.random.default_rng(0)
    means = [random.choice(array, len(array)).mean() for _ in range(RESAMPLES)]
    low, high = np.quantile(means, [0.025, 0.975])
    return {"mean": float(array.mean()), "low": float(low), "high": float(high)}


def pass_sizes(samples: int) -> list[int]:
    """The values of k for which pass@k is reported."""
    return sorted({2**power for power in range(samples.bit_length())} | {samples})


def score_records(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    samples = len(records[0]["correct"])
    sizes = pass_sizes(samples)
    scores = {f"pass@{k}": [pass_at_k(samples, sum(record["correct"]), k) for record in records] for k in sizes}
    scores[f"majority@{samples}"] = [majority_credit(record["answers"], record["correct"]) for record in records]
    return {
        "questions": len(records),
        "samples": samples,
        "no_answer": float(np.mean([answer is None for record in records for answer in record["answers"]])),
        "truncated": float(np.mean([record["truncated"] for record in records])),
        "scores": {name: with_interval(values) for name, values in scores.items()},
    }


def format_table(results: dict[str, dict[str, Any]]) -> str:
    """Percentages, with 95% intervals."""
    samples = next(iter(results.values()))["samples"]
    columns = list(dict.fromkeys(["pass@1", f"pass@{samples}", f"majority@{samples}"]))
    if any(result["samples"] != samples for result in results.values()):
        columns = ["pass@1"]
    rows = [["benchmark", "questions", *columns]]
    for name, result in results.items():
        cells = [result["scores"][column] for column in columns]
        shown = [f"{100 * cell['mean']:.1f} ({100 * cell['low']:.1f}–{100 * cell['high']:.1f})" for cell in cells]
        rows.append([name, str(result["questions"]), *shown])
    if len(results) > 1:
        means = [np.mean([result["scores"][column]["mean"] for result in results.values()]) for column in columns]
        rows.append(["average", "", *(f"{100 * mean:.1f}" for mean in means)])
    lines = [aligned(rows)]
    conditions = [result.get("conditions") for result in results.values()]
    if any(other != conditions[0] for other in conditions):
        lines.append("Warning: these were not all sampled alike. scores.json has each one's conditions.")
    return "\n".join(lines)
