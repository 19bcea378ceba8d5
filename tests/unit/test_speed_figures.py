from benchmarks.speed.figures import Figure, interleaved


def test_contenders_rotate_and_the_warm_up_is_left_out():
    order = []

    def contender(name, times):
        remaining = iter(times)
        return lambda: order.append(name) or next(remaining)

    medians = interleaved({"a": contender("a", [99, 1, 2, 9]), "b": contender("b", [0, 7, 5, 6])}, rounds=3)
    assert medians == {"a": 2, "b": 6}
    assert "".join(order) == "abbaabba"


def test_a_figure_is_held_to_its_bound():
    assert [Figure("", ratio, at_least=1.5).met for ratio in (1.4, 1.5)] == [False, True]
    assert [Figure("", ratio, at_most=1.1).met for ratio in (1.1, 1.2)] == [True, False]
