"""The rivals' reward: our own judge, so that grading costs every contender the same."""

from collections.abc import Sequence

from openrlhf_dcrl.answers import ExtractMode, Judge, extract_answer

_judge = Judge()


def rewards(responses: Sequence[str], golds: Sequence[str], extract: ExtractMode) -> list[float]:
    answers = [extract_answer(response, extract) for response in responses]
    return [float(one is not None and _judge.equal(one, gold)) for one, gold in zip(answers, golds, strict=True)]
