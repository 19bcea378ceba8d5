"""The election of `--method routes_teacher`."""

from dataclasses import replace

import numpy as np

from benchmarks.replay.step import RecordedStep
from tests.scripted_steps import local_rewards, make, samples_of


def routed(responses, index):
    """Each response's tokens are its characters: a route, and then the answer."""
    texts = responses.split()
    pairs = zip(samples_of(texts, index), texts, strict=True)
    return [replace(sample, tokens=np.array(list(text.encode()))) for sample, text in pairs]


def rewards(policy, teacher):
    """The case comes twice, around a prompt on which all agree."""
    size = len(policy.split())
    method = make("routes_teacher", {"rollout.n_samples_per_prompt": size})
    sides = [[routed(side, 0), routed("d " * size, 1), routed(side, 2)] for side in (policy, teacher)]
    first, agreed, last = method.step(RecordedStep(method, local_rewards(), *sides, {}))
    assert (last.rewards, agreed.rewards) == (first.rewards, [1] * size)
    return first.rewards


def test_the_teacher_vetoes_an_answer_that_it_never_gives():
    assert rewards("Xa Ya Xb", "Xb Xb Xc") == [0, 0, 1]


def test_two_routes_overrule_a_shortcut_that_the_teacher_shares():
    assert rewards("a a a Xb Yb", "a a a Xb Yb") == [0, 0, 0, 1, 1]
