import pytest

from benchmarks.study.intervals import Estimate, estimate, gap_closed, paired_difference, t_quantile


@pytest.mark.parametrize(("degrees", "tabulated"), [(1, 12.706), (2, 4.303), (9, 2.262), (100, 1.984)])
def test_t_quantiles_match_the_tables(degrees, tabulated):
    assert t_quantile(degrees) == pytest.approx(tabulated, abs=1e-3)


def test_an_interval_worked_by_hand():
    # The standard deviation is 2, and 4.303 · 2 / √3 = 4.968.
    assert estimate([1, 3, 5]) == Estimate(3, pytest.approx(4.968, abs=1e-3))


def test_one_value_has_no_interval_and_none_has_no_mean():
    assert estimate([4]) == Estimate(4, None)
    assert estimate([]) is None


def test_pairing_cancels_what_a_seed_adds_to_both_and_drops_unmatched_seeds():
    assert paired_difference({0: 12, 1: 52, 2: 99}, {1: 50, 0: 10, 3: 0}) == Estimate(2, 0)


def test_each_seeds_share_is_of_its_own_gap():
    # Shares of 1/2 and 1: their standard error is 1/4.
    share = gap_closed({0: 60, 1: 80}, start={0: 50, 1: 40, 2: 0}, supervised={0: 70, 1: 80, 2: 100})
    assert share == Estimate(0.75, pytest.approx(12.706 / 4, abs=1e-3))


def test_there_is_no_share_of_a_gap_that_labels_did_not_open():
    assert gap_closed({0: 60}, start={0: 50}, supervised={0: 50}) is None
