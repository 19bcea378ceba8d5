"""Each short cut gives what the long way gives."""

import random

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from latex2sympy2_extended.latex2sympy2 import latex2sympy

from openrlhf_dcrl.answers import notation
from openrlhf_dcrl.answers.arithmetic import parse_plain
from openrlhf_dcrl.answers.formulas import SLOT_LETTERS

FUNCTIONS = [f"\\{name}" for name in notation.FUNCTIONS if name != "sqrt"]
LEAVES = [*"aabbc", "e", r"\pi"]
# Nothing is bracketed for safety, so precedence decides how the parts combine.
FORMS = [
    *("# + #", "# - #", "# * #", "# / #", "# #", "# #", "- #", "( # )", "{ # }", "[ # ]", "# ^ { # }", "e ^ { # }"),
    *(r"\frac { # } { # }", r"\sqrt { # }", r"\sqrt [ # ] { # }", "F ( # )", "F #"),
]


def random_template(generator: random.Random, depth: int) -> str:
    if depth == 0 or generator.random() < 0.2:
        return generator.choice(LEAVES)
    tokens = generator.choice(FORMS).replace("F", generator.choice(FUNCTIONS)).split()
    return " ".join(random_template(generator, depth - 1) if token == "#" else token for token in tokens)


def assert_same_tree(template: str) -> None:
    # Without an order, the printer shows the arguments as they are stored.
    trees = parse_plain(template), latex2sympy(template, normalization_config=None)
    assert sympy.srepr(trees[0], order="none") == sympy.srepr(trees[1], order="none"), template


@pytest.mark.parametrize(
    "template",
    [
        " ".join(SLOT_LETTERS),
        r"\frac { a + \sqrt { b } } { c }",
        r"a / b c * g",
        r"- a ^ { b } - c e ^ { - g }",
        r"\sqrt [ a ] { b \pi }",
        r"( a ) - ( b \cos ( c ) + \ln a )",
        r"\sin ( a ) ^ { b } c",
    ],
)
def test_common_formulas_are_parsed_directly(template: str) -> None:
    assert_same_tree(template)


@pytest.mark.parametrize(
    "template",
    [
        *("", "a +", "( a", "a )", "( a ]", "a , b", "a = b", "a !", "| a |", "x_{20}", "{ a }", r"\frac { a }"),
        *(r"\sin a b", r"\sin ^ { a } b", r"\log _ { a } b", r"\pi ( a )", "a ^ { b } ( c )", "a ^ { b } ^ { c }"),
        pytest.param("( " * 20 + "a" + " )" * 20, id="deep"),
        pytest.param("a + " * 200 + "a", id="long"),
    ],
)
def test_anything_else_is_left_to_the_full_parser(template: str) -> None:
    assert parse_plain(template) is None


def test_random_templates_get_the_full_parsers_tree() -> None:
    generator = random.Random(0)
    templates = {random_template(generator, 3) for _ in range(200)}
    plain = sorted(template for template in templates if parse_plain(template) is not None)
    assert len(plain) >= 80
    for template in plain:
        assert_same_tree(template)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(answer=st.text("0123456789-. ,\n²٣", max_size=8) | st.integers().map(str), mark_words=st.booleans())
def test_a_plain_number_needs_no_respelling(answer: str, mark_words: bool) -> None:
    assert notation.normalise(answer, mark_words) == notation._respell(answer, mark_words)
