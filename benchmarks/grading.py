"""Measures the judge beside Math-Verify on public responses: python benchmarks/grading.py [--data DIR] [--show]"""

import argparse
import json
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import math_verify

from openrlhf_dcrl.answers import Judge, extract_answer

BOXED_FILES = ("math_8_samples", "qwen25_math_minerva", "qwen25_math_olympiad")
Grader = Callable[[str, str], bool]


class Case(NamedTuple):
    gold: str
    response: str
    expected: bool


def read_rows(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n") if line]


def box(answer: str) -> str:
    return rf"\boxed{{{answer}}}"


def boxed_cases(path: Path) -> Iterator[Case]:
    for row in read_rows(path):
        if "responses" in row:
            yield from (Case(row["answer"], *pair) for pair in zip(row["responses"], row["graded"], strict=True))
        else:
            yield Case(row["answer"], row["response"], row["graded"])


def read_suites(folder: Path) -> dict[str, list[Case]]:
    pairs = read_rows(folder / "hard_pairs.jsonl")
    scoring = json.loads((folder / "olympiadbench_scoring.json").read_text(encoding="utf-8"))
    return {
        "hard pairs: right answers accepted": [Case(row["answer"], box(row["right"]), True) for row in pairs],
        "hard pairs: wrong answers refused": [Case(row["answer"], box(row["wrong"]), False) for row in pairs],
        "OlympiadBench's scoring examples": [
            Case(row["GT"], box(case["answer"]), case["equal"])
            for row in scoring
            for case in row["Ans"]
            if "precision" not in case
        ],
        **{f"{name}: agrees with `graded`": list(boxed_cases(folder / f"{name}.jsonl")) for name in BOXED_FILES},
    }


def grade_with_math_verify(gold: str, response: str) -> bool:
    return math_verify.verify(math_verify.parse(gold if "$" in gold else f"${gold}$"), math_verify.parse(response))


def measure(grade: Grader, suites: dict[str, list[Case]], show: bool) -> dict[str, str]:
    started = time.perf_counter()
    misses = {name: [case for case in cases if grade(*case[:2]) != case.expected] for name, cases in suites.items()}
    seconds = time.perf_counter() - started
    if show:
        for name, cases in misses.items():
            for case in cases:
                print(f"{name} | expected {case.expected} | {case.gold} | {extract_answer(case.response)}")
    counts = {name: (len(misses[name]), len(cases)) for name, cases in suites.items()}
    boxed = [count for name, count in counts.items() if name.startswith(BOXED_FILES)]
    counts["all boxed responses"] = sum(missed for missed, _ in boxed), sum(total for _, total in boxed)
    cells = {
        name: f"{total - missed} of {total} ({1 - missed / total:.1%})" for name, (missed, total) in counts.items()
    }
    return cells | {"seconds for all of the above, from cold": f"{seconds:.1f}"}


def time_voting(folder: Path) -> float:
    """Seconds a new judge takes to extract and class every group of samples."""
    groups = [row["responses"] for row in read_rows(folder / "math_8_samples.jsonl")]
    started = time.perf_counter()
    with Judge() as judge:
        for responses in groups:
            judge.classes(filter(None, map(extract_answer, responses)))
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--show", action="store_true", help="print each row on which the judge disagrees")
    parser.add_argument("--judge-only", action="store_true", help="leave Math-Verify out")
    args = parser.parse_args()
    folder = args.data / "responses"
    if not folder.is_dir():
        parser.error(f"{folder} does not exist; give --data the folder that holds responses/")
    suites = read_suites(folder)

    with Judge() as judge:

        def grade(gold: str, response: str) -> bool:
            answer = extract_answer(response)
            return answer is not None and judge.equal(answer, gold)

        columns = {"dcrl": measure(grade, suites, args.show)}
    if not args.judge_only:
        logging.getLogger("math_verify").setLevel(logging.CRITICAL)
        columns["Math-Verify"] = measure(grade_with_math_verify, suites, show=False)

    print(f"| | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for name in columns["dcrl"]:
        print(f"| {name} | {' | '.join(column[name] for column in columns.values())} |")
    choices = read_rows(folder / "llama_mmlu_pro.jsonl")
    letters = [(extract_answer(row["response"], "choice"), row["extracted"]) for row in choices]
    found = [ours == theirs for ours, theirs in letters if ours]
    print(f"\nMultiple choice: a letter in {len(found)} of {len(letters)} responses; {sum(found)} are the source's.")
    print(f"Voting on the groups of math_8_samples, from cold: {time_voting(folder):.2f} s.")
    print(f"Time-outs: {judge.timeouts}.")


if __name__ == "__main__":
    main()
