import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from openrlhf_dcrl.answers import EXTRACT_MODES, ExtractMode, extract_answer
from openrlhf_dcrl.errors import InputError


@pytest.mark.parametrize(
    ("response", "answer"),
    [
        (r"So $\boxed{\frac{1}{2^{3}}}$.", r"\frac{1}{2^{3}}"),
        (r"First \boxed{1}, but really \boxed{ 2 }", "2"),
        (r"\boxed{1} \fbox{3}", "3"),
        (r"\boxed {4}", "4"),
        (r"$\boxed 45$", "45"),
        (r"\boxed{\boxed{5}}", "5"),
        (r"\boxed{\left\{ 1 \right.}", r"\left\{ 1 \right."),
        ("\\boxed{\\begin{matrix}1\\\\\n2\\\\\\end{matrix}}", "\\begin{matrix}1\\\\\n2\\\\\\end{matrix}"),
        (r"\boxed{0}", "0"),
        (r"\boxed{6}. Put your final answer within \boxed{}.", "6"),
        (r"\boxed{7}, that is \boxed{\frac{14}{2", "7"),
        (r"The answer is \boxed{12", None),
        (r"\boxed{}", None),
        (r"\boxed{\text{ }\,}", None),
        (r"\boxed", None),
        ("The answer is 3.", None),
        ("", None),
    ],
)
def test_boxed(response: str, answer: str | None) -> None:
    assert extract_answer(response) == answer


@pytest.mark.parametrize(
    ("response", "answer"),
    [
        ("The answer is (E).", "E"),
        ("The answer is (A). No, the answer is (C).", "C"),
        ("**Final Answer:** B", "B"),
        ("The correct option is **D**", "D"),
        ("the answer is (c)", "C"),
        ("The answer is I.", "I"),
        ("Answer: A because it is heavier", "A"),
        ("So (F) is correct.", "F"),
        (r"The answer is (A)... \boxed{\text{(J)}}", "J"),
        (r"\boxed{\textbf{(B) } 12}", "B"),
        (r"\boxed{12}, so the answer is option C", "C"),
        ("Reasoning.\n\nB", "B"),
        ("Reasoning.\nC. Paris", "C"),
        ("The options:\nA. Rome\nB. Paris", None),
        ("The answer is A or B.", None),
        ("The answer is (A) or (B).", None),
        ("Answer: I think so", None),
        ("The answer is a number", None),
        ("The answer is Berlin", None),
        ("", None),
    ],
)
def test_choice(response: str, answer: str | None) -> None:
    assert extract_answer(response, "choice") == answer


@pytest.mark.parametrize(
    ("response", "answer"),
    [
        ("3 + 4 = 7.", "7"),
        ("It costs $1,234.50 in all", "1,234.50"),
        ("#### -12", "-12"),
        ("a loss of -$5", "-5"),
        ("10-3", "3"),
        ("1,2,3", "3"),
        ("about .5", ".5"),
        ("so 3/4 of it", "3/4"),
        (r"\boxed{-\frac{3}{4}}", r"-\frac{3}{4}"),
        ("6.02e23 atoms", "6.02e23"),
        (r"3 \times 10^{8} m/s", r"3 \times 10^{8}"),
        ("25 cm^2", "25"),
        ("no digits", None),
    ],
)
def test_last_number(response: str, answer: str | None) -> None:
    assert extract_answer(response, "last_number") == answer


def test_an_unknown_mode_is_refused() -> None:
    with pytest.raises(InputError, match="boxed, choice, last_number"):
        extract_answer("1", "first")  # type: ignore[arg-type]


BALANCED = st.recursive(
    st.text("12x+", min_size=1), lambda inner: st.builds("{}{{{}}}".format, inner, inner), max_leaves=6
)


@settings(derandomize=True, database=None, deadline=None)
@given(before=st.text(r"\boxed{} 1"), answer=BALANCED, after=st.text("{} 1."))
def test_the_last_box_comes_back_whatever_surrounds_it(before: str, answer: str, after: str) -> None:
    assert extract_answer(rf"{before} \boxed{{{answer}}}{after}") == answer


@pytest.mark.timeout(60)
@pytest.mark.parametrize("mode", EXTRACT_MODES)
@pytest.mark.parametrize("piece", [r"\boxed{", r"\boxed{}", r"\boxed ", "{", "\\", " ", "\n", "answer is ", "-"])
def test_repetition_does_not_stall_extraction(mode: ExtractMode, piece: str) -> None:
    """A scan that is quadratic in these 400,000 characters would take far longer than the time-out."""
    assert extract_answer(piece * (400_000 // len(piece)), mode) is None
