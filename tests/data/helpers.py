from typing import Any

from hypothesis import HealthCheck, settings

from openrlhf_dcrl.data import read_questions

quick = settings(
    derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def pairs(source: str, **options: Any) -> list[tuple[Any, str | None]]:
    return [(question.content, question.answer) for question in read_questions(source, **options).questions]


def notes(source: str, **options: Any) -> str:
    return "\n".join(read_questions(source, **options).notes)


def verl_row(question: str, answer: str) -> dict[str, Any]:
    return {
        "data_source": "made-up",
        "prompt": [{"role": "system", "content": "Be brief."}, {"role": "user", "content": question}],
        "ability": "math",
        "reward_model": {"style": "rule", "ground_truth": answer},
        "extra_info": {"index": 7, "raw": f"raw {question}"},
    }
