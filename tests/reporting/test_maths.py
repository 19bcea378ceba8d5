"""Which parts of model text become formulas, and what a formula may hold."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from openrlhf_dcrl.reporting.maths import find_formulas, mathml
from openrlhf_dcrl.reporting.texts import Texts, embedded, shortened


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"so $x^2$ and \(y\)", [("x^2", False), ("y", False)]),
        ("$$a\n+b$$ then \\[c \\\\[2pt] d\\]", [("a\n+b", True), (r"c \\[2pt] d", True)]),
        ("where $ n $ is odd", [(" n ", False)]),
        (r"is \boxed{\frac{1}{2}}.", [(r"\boxed{\frac{1}{2}}", False)]),
        (r"\begin{align*}a&=b\end{align*}", [(r"\begin{align*}a&=b\end{align*}", True)]),
        ("costs $5 and $6, so $x$", [("x", False)]),
        (r"costs \$5 or \$ more", []),
        ("```sh\necho $a$b\n```", []),
        (r"put it within \boxed{}.", []),
        (r"cut off at \[ \boxed{1 + ", []),
    ],
)
def test_formulas_are_found(text, expected):
    assert [(latex, is_block) for _, _, latex, is_block in find_formulas(text)] == expected


def test_a_formula_becomes_a_tree():
    assert mathml(r"\frac{1}{x} < 50% n") == [
        *("mrow", ["mfrac", ["mn", "1"], ["mi", "x"]], ["mo", "<"], ["mn", "50"], ["mi", "%"], ["mi", "n"])
    ]
    assert mathml(r"\boxed{7}") == ["mrow", {"class": "boxed"}, ["mn", "7"]]
    assert mathml(r"\begin{aligned} a &= b \\ c &= d \end{aligned}")[0] == "mtable"


@pytest.mark.parametrize(
    "latex", [r"\unheardof{x}", r"\frac{1", r"\frac{1}", r"\def\a{bb}\a", r"\phantom{x}", "{" * 600 + "}" * 600, " "]
)
def test_what_cannot_be_shown_faithfully_stays_source(latex):
    assert mathml(latex) is None


@pytest.mark.parametrize(
    "latex",
    [r"\href{https://example.invalid}{x}", r"\style{position:fixed}{x}", r"\color{white}{x}", r"\hspace{999em}x"],
)
def test_links_styles_and_huge_lengths_are_dropped(latex):
    tree = json.dumps(mathml(latex))
    assert '["mi", "x"]' in tree and "{" not in tree


PIECES = ["$", "$$", r"\(", r"\)", r"\[", r"\]", r"\boxed{", "{", "}", r"\frac", "x", " ", "\n", "^", "\\", "```", "<"]


@settings(deadline=None)
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=25).map("".join))
def test_no_character_of_a_text_is_lost(text):
    texts = Texts()
    parts = texts.texts[texts.add(text)]
    assert "".join(part if isinstance(part, str) else texts.formulas[part][0] for part in parts) == text


def test_embedded_text_cannot_end_its_element_and_always_encodes():
    text = "</script><!-- \ud83d \x00 数学"
    assert "<" not in embedded(text)
    assert json.loads(embedded(text).encode()) == text


def test_a_shortened_text_keeps_both_ends_and_counts_the_rest():
    assert shortened("a" * 500 + "z" * 500, 10) == "aaaaa\n\n[… 990 characters left out …]\n\nzzzzz"
    assert shortened("short", 10) == "short"
