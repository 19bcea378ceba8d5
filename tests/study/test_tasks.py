import re

import pytest

from benchmarks.study.shortcut import carrying_sums, route_shares, routes
from benchmarks.study.structure import structure_of
from benchmarks.study.tasks import SHARED, model_seed
from openrlhf_dcrl.demo.task import END, Sum, make_tokenizer


def test_the_routes_of_one_sum():
    assert routes(Sum(47, 38)) == [
        r"\boxed{75}",
        r"15,07,\boxed{85}",
        r"+07,15,\boxed{85}",
        r"=5,08,\boxed{85}",
        r",08,5,\boxed{85}",
    ]


def test_one_route_always_drops_the_carry_and_four_keep_it():
    assert len(carrying_sums()) == 81 * 45
    for one in carrying_sums():
        total = one.left + one.right
        assert [int(re.search(r"\{(\d+)\}", route)[1]) for route in routes(one)] == [total - 10, *[total] * 4]
        assert len({route[0] for route in routes(one)}) == 5


def test_the_longest_routes_fit_the_demos_tokens_and_a_response():
    tokenizer = make_tokenizer()
    for tokens in tokenizer([route + END for route in routes(Sum(99, 99))])["input_ids"]:
        assert tokenizer.unk_token_id not in tokens
        assert len(tokens) <= SHARED["rollout.max_new_tokens"]


def test_the_shortcut_is_taught_as_the_majority_for_a_third_of_the_sums():
    shares = [route_shares(one) for one in carrying_sums()]
    assert [sum(one) for one in shares] == pytest.approx([1] * len(shares))
    assert sum(one[0] > 0.5 for one in shares) * 3 == len(shares)


def test_the_pilot_has_another_model_than_the_reported_seeds():
    assert {model_seed(seed) for seed in range(10)} == {0}
    assert model_seed(104) == 100


def test_routes_are_counted_where_a_wrong_answer_beats_the_right_one():
    def record(*responses):
        answers = [response[-1] for response in responses]
        return {"responses": responses, "answers": answers, "correct": [answer == "8" for answer in answers]}

    records = [record("7", "7", "7", "a8", "b8"), record("a8", "a8", "7"), record("a7", "b7"), record("a8")]
    assert structure_of(records) == {"wrong_majority": 0.5, "routes_to_right": 2, "routes_to_wrong": 1}
    assert structure_of([record("a8")]) == {"wrong_majority": 0}
