"""The study's plots, as SVG."""

from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from statistics import fmean

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.study.arms import ARMS, START
from benchmarks.study.intervals import estimate
from benchmarks.study.results import Result, collapsed, of_arm

# Text stays text, and the same results give the same file.
SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "study"}


def _panels(tasks: Sequence[str], height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(2 + 4 * len(tasks), height), layout="constrained")
    panels = list(figure.subplots(1, len(tasks), sharey=True, squeeze=False)[0])
    for panel, task in zip(panels, tasks, strict=True):
        panel.set_title(task)
        panel.grid(color="0.92")
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def accuracy_plot(results: Sequence[Result], tasks: Sequence[str]) -> Figure:
    names = [name for name in ARMS if any(result.arm == name for result in results)]
    figure, panels = _panels(tasks, 1.4 + 0.28 * len(names))
    for panel, task in zip(panels, tasks, strict=True):
        for row, name in enumerate(names):
            runs = of_arm(results, task, name)
            scores = [100 * run.pass_1 for run in runs]
            if not (mean := estimate(scores)):
                continue
            colours = ["tab:red" if collapsed(run, results) else "tab:blue" for run in runs]
            panel.scatter(scores, [row] * len(runs), s=16, c=colours, alpha=0.5, linewidths=0)
            panel.errorbar(mean.mean, row, xerr=mean.half_width, fmt="|", color="black", linewidth=1, markersize=10)
            if name in (START, "grpo"):
                panel.axvline(mean.mean, color="0.5", linestyle=":", linewidth=1)
        low, high = panel.get_xlim()
        panel.set(xlim=(max(low, 0), min(high, 100)), xlabel="Held-out pass@1 (%)")
    panels[0].set_yticks(range(len(names)), [ARMS[name].title for name in names])
    panels[0].invert_yaxis()
    figure.supxlabel("Dots are seeds, red if collapsed. Bars are 95% intervals of the mean.", fontsize="small")
    return figure


def label_plot(results: Sequence[Result], tasks: Sequence[str]) -> Figure:
    figure, panels = _panels(tasks, 3.6)
    names = [name for name, arm in ARMS.items() if arm.main and name not in (START, "grpo")]
    for panel, task in zip(panels, tasks, strict=True):
        for index, name in enumerate(names):
            steps = zip_longest(*(run.label_curve for run in of_arm(results, task, name)))
            if means := [100 * fmean(value for value in step if value is not None) for step in steps]:
                panel.plot(range(1, len(means) + 1), means, color=f"C{index}", label=ARMS[name].title)
        panel.set_xlabel("Step")
        panel.locator_params(axis="x", integer=True)
    panels[0].set_ylabel("Label accuracy (%), mean over seeds")
    if lines := {line.get_label(): line for panel in panels for line in panel.get_lines()}:
        figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
    return figure


def write_plots(folder: Path, results: Sequence[Result], tasks: Sequence[str]) -> None:
    with matplotlib.rc_context(SVG_STYLE):
        for name, plot in (("accuracy", accuracy_plot), ("labels", label_plot)):
            plot(results, tasks).savefig(folder / f"{name}.svg", metadata={"Date": None})
