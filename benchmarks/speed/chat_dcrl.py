"""A DCRL step of a real chat model: against TTRL, its own lower bound and the simulation."""

import functools
from itertools import pairwise
from statistics import fmean
from typing import Any

from benchmarks.speed import ours, workloads
from benchmarks.speed.figures import Figure, Median, Options, interleaved
from benchmarks.speed.prediction import predicted_seconds
from openrlhf_dcrl.files import whole_records

FAST_SHARE = 0.25


def _keep_steps(loop: Any, overlaps: bool) -> list[Any]:
    """Without overlap, the same samples are drawn and trained on, but engines and trainer never work at once."""
    steps, new_step = [], loop._new_step

    def kept(number: int) -> Any:
        steps.append(new_step(number))
        steps[-1].drawer.overlaps = overlaps
        return steps[-1]

    loop._new_step = kept
    return steps


def hand_over(timeline: dict[str, Any]) -> float:
    """The seconds from a step's last anchor sample to the start of its first explorer sample."""
    sampling = sorted((one for one in timeline["spans"] if one["work"] == "sample"), key=lambda one: one["start"])
    return next(later["start"] - last["end"] for last, later in pairwise(sampling) if later["role"] == "explorer")


def measure(options: Options) -> list[Figure]:
    workload = workloads.chat(options)
    dcrl = workload.recipe() | {"method": "dcrl", "shadow.colocate": True}
    recipes = {
        "DCRL": dcrl,
        "fast": dcrl | {"dcrl.unlearn_share": FAST_SHARE},
        "in turn": dcrl,
        "TTRL 2G": dcrl | {"method": "ttrl", "ttrl.votes": 2 * workload.group},
    }
    with ours.loops(options.work / "chat-dcrl", recipes) as loops:
        streamed, in_turn = _keep_steps(loops["DCRL"], True), _keep_steps(loops["in turn"], False)
        steps = {name: functools.partial(ours.timed_step, loop) for name, loop in loops.items() if name != "in turn"}
        seconds = interleaved(steps, options.rounds, warm_up=0)
        # It draws the samples of DCRL's first step again.
        seconds["in turn"] = Median([ours.timed_step(loops["in turn"])])
        lines = {name: ours.last_steps(loop, options.rounds) for name, loop in loops.items()}
        waits = {name: Median(map(hand_over, whole_records(loops[name].folder.timeline))) for name in ("DCRL", "fast")}
        predictions = predicted_seconds(loops["in turn"], in_turn, streamed)

    def details(name: str, *keys: str) -> dict[str, float]:
        means = {f"{name} {key}": fmean(line[key] for line in lines[name]) for key in ("tokens/generated", *keys)}
        return seconds[name].details(f"{name} s") | means

    def bound(line: dict[str, float]) -> float:
        return max(line["busy/trainer"], line["busy/engines"]) * line["timing/step_total"]

    over_bound = Median(line["timing/step_total"] / bound(line) for line in lines["DCRL"])
    return [
        Figure(
            "DCRL step: time over its busier side's working time",
            float(over_bound),
            at_most=1.12,
            details=details("DCRL", "response/length", "response/truncated") | over_bound.details("ratio"),
        ),
        Figure(
            "First DCRL step: time over that side's working time when nothing runs beside it",
            seconds["DCRL"].values[0] / bound(lines["in turn"][0]),
            at_most=1.12,
            details={"first step s": seconds["DCRL"].values[0], "bound s": bound(lines["in turn"][0])},
        ),
        Figure(
            "DCRL step: time over TTRL's with 2G votes",
            seconds["DCRL"] / seconds["TTRL 2G"],
            details=details("TTRL 2G", "reward/no_advantage"),
        ),
        Figure(
            "Fast DCRL step: time over TTRL's with 2G votes",
            seconds["fast"] / seconds["TTRL 2G"],
            at_most=1.4,
            details=details("fast", "reward/no_advantage"),
        ),
        *(
            Figure(f"{name}: share of the step in the hand-over", wait / seconds[name], details=wait.details("wait s"))
            for name, wait in waits.items()
        ),
        *(
            Figure(
                f"{name}: simulated time over measured",
                predictions[name] / fmean(line["timing/step_total"] for line in lines[name]),
                at_least=0.8,
                at_most=1.2,
                details={"simulated s": predictions[name]} | details(name),
            )
            for name in ("DCRL", "in turn")
        ),
    ]
