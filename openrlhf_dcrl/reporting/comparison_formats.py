"""A comparison as text, Markdown, LaTeX, CSV or JSON. The names of arms and benchmarks stay text in each."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from openrlhf_dcrl.reporting.comparison import AVERAGE, Comparison, Place, Row
from openrlhf_dcrl.reporting.intervals import Estimate
from openrlhf_dcrl.reporting.outcomes import COSTS, SCORE
from openrlhf_dcrl.reporting.tables import aligned

FORMAT_VERSION = 1
NOTHING = "–"
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's \\ these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    "±": r"$\pm$",
    "−": "$-$",
    NOTHING: "--",
}


@dataclass(frozen=True)
class Table:
    """Plain text, with the header as the first row."""

    title: str
    rows: list[list[str]]


def visible(text: str) -> str:
    """Spells out what would steer a terminal, break a line or reverse the text."""
    return "".join(one if one.isprintable() else one.encode("unicode_escape").decode() for one in text)


def shown(estimate: Estimate | None, signed: bool = False) -> str:
    if estimate is None:
        return NOTHING
    mean = f"{100 * estimate.mean:{'+z' * signed}.1f}".replace("-", "−")
    return mean if estimate.margin is None else f"{mean} ± {100 * estimate.margin:.1f}"


def _duration(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 100 else (60, "min") if seconds < 6000 else (3600, "h")
    return f"{seconds / size:.1f} {unit}"


def tables_of(comparison: Comparison) -> tuple[list[Table], list[str]]:
    """The tables, and the numbered notes that their marks refer to."""
    numbers = {text: number for number, text in enumerate(comparison.notes, 1)}

    def marked(text: str, *places: Place) -> str:
        marks = ",".join(str(numbers[note]) for note in comparison.notes_at(*places))
        return f"{text} [{marks}]" if marks else text

    # The average of one benchmark would only repeat it.
    columns = [one for one in comparison.columns if one != AVERAGE or len(comparison.columns) > 2]
    header, tables = ["arm", "seeds", *(marked(column, (None, column)) for column in columns)], []

    def line(row: Row, cells: Iterable[str]) -> list[str]:
        return [marked(row.name, (row.name, None)), str(len(row.seeds)), *cells]

    if columns:
        rows = [
            line(row, (marked(shown(row.scores.get(one)), (row.name, one)) for one in columns))
            for row in comparison.rows
        ]
        tables.append(Table(f"{SCORE} after the last step, in percent, with 95% intervals", [header, *rows]))
    if base := comparison.baseline:
        rows = [
            line(row, (marked(shown(row.difference.get(it), True), (row.name, it), (base.name, it)) for it in columns))
            for row in comparison.rows
            if row is not base
        ]
        title = f"Paired difference from {marked(base.name, (base.name, None))}, in points, with 95% intervals"
        tables.append(Table(title, [header, *rows]))
    forms: dict[str, Callable[[float], str]] = dict.fromkeys(("steps", *COSTS), "{:,.0f}".format)
    forms["seconds"] = _duration
    rows = [
        [
            marked(row.name, (row.name, None)),
            *(form(cost[key]) if key in cost else NOTHING for key, form in forms.items()),
        ]
        for row in comparison.rows
        if (cost := row.cost)
    ]
    if rows:
        header = ["arm", "steps", "tokens generated", "tokens trained on", "time in steps"]
        tables.append(Table("Cost of one run, without its evaluations", [header, *rows]))
    tables = [Table(visible(one.title), [[*map(visible, row)] for row in one.rows]) for one in tables]
    return tables, [f"[{number}] {visible(text)}" for text, number in numbers.items()]


def as_text(comparison: Comparison) -> str:
    tables, notes = tables_of(comparison)
    texts = [f"{table.title}\n{aligned(table.rows)}" for table in tables]
    return "\n\n".join(filter(None, [*texts, "\n".join(notes)]))


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header. The cells are Markdown already."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def as_markdown(comparison: Comparison) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|~&$]", r"\\\g<0>", text)

    tables, notes = tables_of(comparison)
    parts = [f"{escaped(one.title)}:\n\n{markdown_table([[*map(escaped, row)] for row in one.rows])}" for one in tables]
    return "\n\n".join([*parts, *map(escaped, notes)])


def as_latex(comparison: Comparison) -> str:
    """It needs no package. The notes are printed, not comments, so that they reach the paper unless removed."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(one, one) for one in text.replace("--", "-\0-")).replace("\0", "{}")

    def tabular(table: Table) -> str:
        header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in table.rows)
        start = rf"\begin{{tabular}}{{l{'r' * (len(table.rows[0]) - 1)}}}"
        lines = [start, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
        return "\n".join([f"{escaped(table.title)}:", "", *lines])

    tables, notes = tables_of(comparison)
    return "\n\n".join([*map(tabular, tables), *map(escaped, notes)])


def _bounds(estimate: Estimate | None, lowest: float) -> dict[str, float | None]:
    if estimate is None or estimate.margin is None:
        return {"mean": estimate.mean if estimate else None, "low": None, "high": None}
    mean, margin = estimate.mean, estimate.margin
    return {"mean": mean, "low": max(mean - margin, lowest), "high": min(mean + margin, 1.0)}


def _covers(row: Row) -> list[str]:
    return ["questions", "seeds"][: bool(row.seeds) + row.covers_seeds]


def as_json(comparison: Comparison) -> str:
    def cells(row: Row, estimates: dict[str, Estimate], lowest: float, base: Row | None = None) -> dict[str, Any]:
        rows = [row, base] if base else [row]
        return {
            column: _bounds(estimate, lowest)
            | {"notes": list(dict.fromkeys(note for one in rows for note in comparison.notes_on(one, column)))}
            for column, estimate in estimates.items()
        }

    base = comparison.baseline
    arms = {
        row.name: {"seeds": len(row.seeds), "covers": _covers(row), "scores": cells(row, row.scores, 0.0)}
        | ({"difference": cells(row, row.difference, -1.0, base)} if base else {})
        | {"cost": row.cost, "folders": [str(row.arm.seeds[seed].path) for seed in row.seeds]}
        for row in comparison.rows
    }
    content = {"format": FORMAT_VERSION, "score": SCORE, "baseline": base.name if base else None, "arms": arms}
    return json.dumps(content | {"notes": list(comparison.notes)}, indent=2, allow_nan=False)


def as_csv(comparison: Comparison) -> str:
    """One line for each arm and benchmark."""

    def inert(text: str) -> str:
        """A spreadsheet runs a cell that begins as a formula does, quoted or not."""
        return "'" * visible(text).lstrip().startswith(tuple("=+-@＝＋－＠")) + visible(text)

    output, base, costs = io.StringIO(), comparison.baseline, ("steps", *COSTS)
    writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    header = ["arm", "benchmark", "seeds", "mean", "low", "high", "difference", "difference_low", "difference_high"]
    writer.writerow([*header, "baseline", *costs, "notes", "format"])
    for row in comparison.rows:
        for column, benchmarks in (comparison.columns or {AVERAGE: []}).items():
            notes = dict.fromkeys(note for one in (row, base) if one for note in comparison.notes_on(one, column))
            scores = [*_bounds(row.scores.get(column), 0).values(), *_bounds(row.difference.get(column), -1).values()]
            start = [inert(row.name), inert(column), len(row.sheets(benchmarks))]
            end = [inert(base.name if base else ""), *map(row.cost.get, costs), inert(" ".join(notes))]
            writer.writerow([*start, *scores, *end, FORMAT_VERSION])
    return output.getvalue().removesuffix("\n")


FORMATS = {"text": as_text, "markdown": as_markdown, "latex": as_latex, "csv": as_csv, "json": as_json}
