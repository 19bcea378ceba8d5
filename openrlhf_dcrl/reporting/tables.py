"""Evaluations and elections in the flat form that trackers take, and tables as text."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from openrlhf_dcrl.consensus.election import tally

Row = dict[str, str]


def evaluation_metrics(results: Mapping[str, Mapping[str, Any]]) -> dict[str, float]:
    metrics: dict[str, float] = {}
    for benchmark, result in results.items():
        metrics |= {f"eval/{benchmark}/{name}": score["mean"] for name, score in result["scores"].items()}
        metrics |= {f"eval/{benchmark}/{name}": result[name] for name in ("no_answer", "truncated")}
    if len(results) > 1:
        for name in set.intersection(*(set(result["scores"]) for result in results.values())):
            metrics[f"eval/average/{name}"] = fmean(result["scores"][name]["mean"] for result in results.values())
    return metrics


def _votes(side: Mapping[str, Any]) -> str:
    return "; ".join(f"{count} × {answer}" for answer, count in tally(side["answers"]).most_common())


def _winning_response(election: Mapping[str, Any]) -> str:
    """The first response that gave the label, or the very first if none did."""
    drawn = [
        (answer, response)
        for side in (election["anchor"], election["explorer"])
        for answer, response in zip(side["answers"], side["responses"] or [], strict=False)
    ]
    label = election["label"]
    return next((response for answer, response in drawn if label is not None and answer == label), drawn[0][1])


def election_rows(elections: Sequence[Mapping[str, Any]]) -> list[Row]:
    """One row for each prompt whose responses were stored. All cells are text, so columns keep one type."""
    return [
        {
            "prompt": election["prompt"],
            "label": election["label"] or "",
            "anchor_majority": election["anchor_majority"] or "",
            "gold": election["gold"] or "",
            "anchor_votes": _votes(election["anchor"]),
            "explorer_votes": _votes(election["explorer"]),
            "response": _winning_response(election),
        }
        for election in elections
        if election["anchor"]["responses"]
    ]


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths, strict=True)).rstrip() for row in rows)
