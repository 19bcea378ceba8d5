import json
from typing import Any

import pytest

from openrlhf_dcrl.answers import Judge, extract_answer
from openrlhf_dcrl.data import read_questions
from tests.shared_data import SHARED_DATA, needs_shared_data

pytestmark = needs_shared_data


def rows(name: str) -> list[dict[str, Any]]:
    with (SHARED_DATA / "responses" / f"{name}.jsonl").open(encoding="utf-8") as file:
        return [json.loads(line) for line in file]


def grade(judge: Judge, response: str, gold: str) -> bool:
    answer = extract_answer(response)
    return answer is not None and judge.equal(answer, gold)


def test_each_gold_answer_boxed_equals_itself(judge: Judge) -> None:
    paths = sorted((SHARED_DATA / "benchmarks").iterdir())
    assert len(paths) >= 8
    for path in paths:
        for gold in {question.answer for question in read_questions(str(path)).questions}:
            assert gold and grade(judge, rf"So it is $\boxed{{{gold}}}$.", gold), path.name
            # Identical text is equal without being read, so check another spelling too.
            assert judge.equal(rf"\displaystyle {gold}", gold), path.name


@pytest.mark.parametrize(("column", "fewest", "most"), [("right", 88, 125), ("wrong", 0, 1)])
def test_hard_pairs(judge: Judge, column: str, fewest: int, most: int) -> None:
    assert fewest <= sum(grade(judge, rf"\boxed{{{row[column]}}}", row["answer"]) for row in rows("hard_pairs")) <= most


def test_real_responses_mostly_get_their_source_grade(judge: Judge) -> None:
    cases = [(row["response"], row["answer"], row["graded"]) for row in rows("qwen25_math_minerva")]
    cases += [(row["response"], row["answer"], row["graded"]) for row in rows("qwen25_math_olympiad")]
    for row in rows("math_8_samples"):
        cases += [(text, row["answer"], graded) for text, graded in zip(row["responses"], row["graded"], strict=True)]
    # Every third case keeps this quick; benchmarks/grading.py measures them all.
    agreed = [grade(judge, response, gold) == graded for response, gold, graded in cases[::3]]
    assert sum(agreed) >= 0.96 * len(agreed)


def test_a_stated_choice_is_the_one_its_source_found() -> None:
    letters = [(extract_answer(row["response"], "choice"), row["extracted"]) for row in rows("llama_mmlu_pro")]
    found = [ours == theirs for ours, theirs in letters if ours]
    assert len(found) >= 0.9 * len(letters) and all(found)
