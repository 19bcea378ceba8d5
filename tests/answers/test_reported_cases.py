"""Made-up responses of the kinds that other graders' bug reports show, through `dcrl grade` and `dcrl elect`."""

import json

import pytest

from openrlhf_dcrl.cli.main import main
from openrlhf_dcrl.files import as_lines

# By extractor: a response, a gold answer, and whether it is right.
GRADES = {
    "boxed": [
        # Several boxes are one answer.
        (r"The zeros are $\boxed{-6}$ and $\boxed{5}$.", "-6, 5", True),
        (r"The zeros are $\boxed{-6}$ and $\boxed{5}$.", "5", False),
        (r"Hence $t=\boxed{3}$ or $t=\boxed{10}$.", "3, 10", True),
        (r"The sides are \boxed{5}, \boxed{12}, and \boxed{13}.", "13", False),
        # A box in the reasoning is only a guess.
        ("<think>\nCould it be \\boxed{64}? That counts corners twice. Starting over, 8 +", "64", False),
        ("<think>\nFirst idea: \\boxed{21}. It fails.\n</think>\n\nThere are 28.", "21", False),
        ("Say \\boxed{6}. Not so.\n</think>\nWe get \\boxed{\\frac{7}{", "6", False),
        # A box that quotes the instruction is none.
        ("\\boxed{58}\nThe task said to use \\boxed{answer}.", "58", True),
        (r"\boxed{73}, written as \boxed{...} like you asked.", "73", True),
        ("The area is \\boxed{96}.\nTemplate: \\boxed{\\text{final answer}}", "96", True),
        # Formulas that agree on small or on fractional numbers.
        (r"\boxed{\lfloor k/500\rfloor}", r"\lfloor k/501\rfloor", False),
        (r"\boxed{\lfloor k/1999\rfloor}", "0", False),
        (r"\boxed{\min(k,3000)}", "k", False),
        (r"\boxed{|t-750|}", "750-t", False),
        (r"\boxed{\lceil t\rceil-1}", r"\lfloor t\rfloor", False),
        # Alternatives, pairs and intervals are different things.
        (r"\boxed{t=2 \text{ or } t=9}", "(2,9)", False),
        (r"\boxed{(a,b)=(4,7)}", r"\{x \mid 4<x<7\}", False),
        (r"\boxed{(a,b)=(9,2)}", "b=2,9", False),
        (r"\boxed{y=1, x=6}", "(1,6)", False),
        (r"\boxed{y=1, x=6}", "(6,1)", True),
        # Units and scales.
        (r"\boxed{\$75}", r"75\text{ cents}", False),
        (r"\boxed{9 \text{ tenths}}", "9", False),
        (r"\boxed{23}", "23 (marbles)", True),
        (r"\boxed{7.5}", "7.5 (dollars)", True),
        (r"\boxed{8!!}", "384", True),
        (r"\boxed{(2k)!!}", "2^k k!", True),
    ],
    "choice": [
        ("<think>Likely \\boxed{B}. Or not.</think>\nThe answer is (D).", "D", True),
        ("<think>Likely \\boxed{B}. Or not.</think>\nThe answer is (D).", "B", False),
        ("<think>so the answer is D? hardly</think>\n**A**", "A", True),
        (r"\boxed{\text{Option C}}", "C", True),
        (r"\boxed{\text{Choice A}}", "A", True),
        ("<answer>D</answer>", "D", True),
        ("所以答案是 B。", "B", True),
    ],
    "last_number": [
        ("The walk takes 2 1/2 hours.", "2.5", True),
        (r"The rope is $3\frac{1}{8}$ m long.", "3.125", True),
        (r"The chance is \frac34", "0.75", True),
        (r"They sold 45\,600", "45600", True),
    ],
}
# The anchor's responses, the explorer's, and the label. In each, a careless reading gives another answer more votes.
ELECTIONS = [
    (
        [*(rf"We find \boxed{{{n}}} and \boxed{{9}}." for n in (2, 4, 5)), r"\boxed{7, 9}", r"\boxed{7, 9}"],
        [r"We find \boxed{8} and \boxed{9}.", r"\boxed{9, 7}"],
        "7, 9",
    ),
    (
        [r"<think>\boxed{40}? Let me see", r"<think>Say \boxed{40}, but", r"<think>\boxed{40}?</think> \boxed{36}"],
        [r"<think>Not \boxed{40}, since", r"<think>Add.</think> \boxed{36}"],
        "36",
    ),
    (
        [r"\boxed{\lfloor k/900\rfloor}", r"\boxed{\lfloor k/1999\rfloor}", r"\boxed{0}", *[r"\boxed{2k}"] * 2],
        [r"\boxed{\lfloor k/3000\rfloor}", r"\boxed{2k}"],
        "2k",
    ),
]


@pytest.fixture
def results(tmp_path, capsys):
    def run(command, rows, *flags):
        (tmp_path / "rows.jsonl").write_text(as_lines(rows), encoding="utf-8")
        assert main([command, str(tmp_path / "rows.jsonl"), *flags]) == 0
        return list(map(json.loads, capsys.readouterr().out.splitlines()))

    return run


@pytest.mark.parametrize("mode", GRADES)
def test_grades(results, mode):
    rows = [{"response": response, "answer": gold} for response, gold, _ in GRADES[mode]]
    pairs = zip(GRADES[mode], results("grade", rows, "--answer.extract", mode), strict=True)
    assert [case for case, result in pairs if result["correct"] != case[-1]] == []


def test_elections(results, judge):
    rows = [{"anchor": anchor, "explorer": explorer} for anchor, explorer, _ in ELECTIONS]
    pairs = zip(ELECTIONS, results("elect", rows), strict=True)
    assert [case for case, result in pairs if not judge.equal(result["label"], case[-1])] == []
