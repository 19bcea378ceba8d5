import csv
import io
import json

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from openrlhf_dcrl.data import Message, read_questions
from openrlhf_dcrl.data.templates import INSTRUCTION
from openrlhf_dcrl.errors import InputError
from tests.data.helpers import notes, pairs, quick, verl_row


def chat(question):
    return Message("system", "Be brief."), Message("user", question)


def as_csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0])
    writer.writeheader()
    writer.writerows({k: v if isinstance(v, str) else json.dumps(v) for k, v in row.items()} for row in rows)
    return text.getvalue()


def test_verl_layout_in_parquet_json_and_csv(save, tmp_path):
    rows = [{"question": "not this", **verl_row("One?", "025")}]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "v.parquet")
    for path in (str(tmp_path / "v.parquet"), save(rows), save(as_csv(rows), "v.csv")):
        assert pairs(path) == [(chat("One?"), "025")]
        assert pairs(path, input_key="Extra_Info.RAW", label_key="extra_info.index") == [("raw One?", "7")]
        assert pairs(path, input_key="prompt.-1.content") == [("One?", "025")]


def test_a_wrong_key_lists_the_columns(save):
    with pytest.raises(InputError, match=r"'gold'.*--data.label_key.*'question', 'answer'"):
        pairs(save([{"question": "a", "answer": "1"}]), label_key="gold")


@pytest.mark.parametrize(
    "row",
    [
        {"messages": [{"role": "user", "content": "Q"}, {"role": "assistant", "content": "secret"}]},
        {"conversations": [{"from": "human", "value": "Q"}, {"from": "gpt", "value": "secret"}]},
        {"prompt": [{"role": "user", "content": [{"type": "text", "text": "Q"}]}]},
    ],
)
def test_conversations_end_with_the_question(save, row):
    assert pairs(save([row])) == [((Message("user", "Q"),), None)]


@pytest.mark.parametrize(
    ("prompt", "message"),
    [
        ([{"role": "system", "content": "a"}], "role 'user'"),
        ([{"role": "user", "content": [{"type": "image"}]}], "image"),
        ("[{'role': 'user', 'content': 'a'}]", "not valid JSON"),
        (["a", "b"], "not chat messages"),
    ],
)
def test_unusable_messages_are_named(save, prompt, message):
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        pairs(save([{"prompt": "fine"}, {"prompt": prompt}]))


def test_alpaca_input_is_part_of_the_question(save):
    rows = [{"instruction": "Add.", "input": "1, 2"}, {"instruction": "Two?", "input": ""}]
    assert pairs(save(rows)) == [("Add.\n\n1, 2", None), ("Two?", None)]


@pytest.mark.parametrize(
    ("cells", "answer"),
    [
        ({"answer": 0}, "0"),
        ({"answer": False}, "false"),
        ({"answer": "1,234"}, "1,234"),
        ({"answer": "$5"}, "$5"),
        ({"answer": "None"}, "None"),
        ({"answer": "Add them.\n#### -1,234,567"}, "-1234567"),
        ({"answer": "So\n#### 1,2"}, "1,2"),
        ({"solution": r"Not \boxed{1} but $\boxed{\frac{1}{2}}$."}, r"\frac{1}{2}"),
        ({"solution": "34"}, "34"),
        ({"solution": "We add 2 and 3, which makes five in all."}, None),
        ({"solution": r"\boxed{1}", "answer": "025"}, "025"),
        ({"final_answer": ["$1$,$200$"]}, "1, 200"),
        ({"final_answer": [r"$(0, 1) \cup\{2\}$."]}, r"(0, 1) \cup\{2\}"),
        ({"final_answer": '["$\\\\$5$"]'}, r"\$5"),
        ({"final_answer": "[1, 2]"}, "[1, 2]"),
    ],
)
def test_gold_answers(save, cells, answer):
    assert pairs(save([{"problem": "Q", **cells}])) == [("Q", answer)]


def test_doubtful_rows_are_counted_and_placed(save):
    path = save([{"question": "\frac12?", "answer": "2-Jan"}, {"answer": "1"}, {"question": "a\frac", "answer": "0,5"}])
    said = notes(path)
    for what, line in (("no question", 2), ("lost its backslash", 1), ("date", 1), ("decimal comma", 3)):
        assert any(what in note and f"line {line})" in note for note in said.split("\n")), (what, said)
    assert [answer for _, answer in pairs(path)] == ["2-Jan", "0,5"]


def test_an_answer_whose_backslash_json_ate_is_reported(save):
    assert "Answers with a control character" in notes(save(r'{"question": "Half?", "answer": "\frac{1}{2}"}'))


def test_max_samples_keeps_the_first(save):
    path = save("a\nb\nc\n", "q.txt")
    assert pairs(path, max_samples=2) == [("a", None), ("b", None)]
    with pytest.raises(InputError, match="max_samples"):
        pairs(path, max_samples=0)


@pytest.mark.parametrize(
    "cells",
    [
        {"options": ["x", "N/A", "y", "z", "w", "N/A"], "answer": "C", "answer_index": 2},
        {"options": ["x", "y", "z", "w"], "answer": "(b)"},
        {"options": ["x", "y", "z", "w"], "answer": "y"},
        {"options": ["x", "y", "z", "w"], "answer_index": 1},
        {"options": ["A) x", "B) y", "C) z", "D) w"], "answer": "B"},
        {"options": {"A": "x", "B": "y", "C": "z", "D": "w"}, "answer": "B"},
        {"choices": {"text": list("xyzw"), "label": list("1234")}, "answerKey": "2"},
        {"A": "x", "B": "y", "C": "z", "D": "w", "answer": "B"},
    ],
)
def test_multiple_choice_layouts(save, cells):
    rows = [{"question": "Q", **cells}]
    for path in (save(rows), save(as_csv(rows), "q.csv")):
        assert pairs(path) == [("Q\n\nA. x\nB. y\nC. z\nD. w", "B")]
        assert read_questions(path).multiple_choice


def test_the_whole_file_decides_where_numbers_start(save):
    def letters(*numbers):
        rows = [{"question": "Q", "choices": list("xyz"), "answer": number} for number in numbers]
        return "".join(answer for _, answer in pairs(save(rows)))

    assert (letters(1, 0), letters(1, 3)) == ("BA", "AC")
    with pytest.raises(InputError, match="from 0 or from 1"):
        letters(1, 2)
    with pytest.raises(InputError, match="line 2: the answer 'F' names none"):
        letters("A", "F")


def gpqa_rows(count):
    wrong = {f"Incorrect Answer {number}": f"wrong {number}" for number in (1, 2, 3)}
    return [
        {"Pre-Revision Question": "old", "Question": f"Made up {index}?\n", "Correct Answer": "B\n", **wrong}
        for index in range(count)
    ]


@quick
@given(st.integers(0, 10**6))
def test_gpqa_letter_follows_the_right_option(save, seed):
    for text, letter in pairs(save(as_csv(gpqa_rows(3)), "gpqa.csv"), seed=seed):
        assert f"{letter}. B" in text.split("\n")
        assert sorted(line[3:] for line in text.split("\n")[2:]) == ["B", "wrong 1", "wrong 2", "wrong 3"]


def test_gpqa_order_depends_on_the_seed_and_not_on_the_row(save):
    rows = gpqa_rows(40)
    first = pairs(save(rows))
    assert {letter for _, letter in first} == set("ABCD")
    assert pairs(save(rows[::-1]))[::-1] == first != pairs(save(rows), seed=1)


def test_rephrasings_from_a_second_file_stay_aligned(save):
    asked = save([verl_row(question, question) for question in "abcde"])
    again = ["A", "<rewritten question>", "", f"<rewritten question>\n{INSTRUCTION}", "E"]
    second = save([verl_row(text, "") for text in again], "again.jsonl")
    found = read_questions(asked, rephrased_source=second)
    assert [(q.content, q.rephrasing, q.answer) for q in found.questions] == [
        (chat("a"), chat("A"), "a"),
        (chat("e"), chat("E"), "e"),
    ]
    assert any("rephrasing is empty" in note and ": 3 " in note for note in found.notes)
    with pytest.raises(InputError, match=r"has 1 rows and .* has 5"):
        read_questions(asked, rephrased_source=save("A\n", "short.txt"))


def test_a_rephrased_column_gets_the_same_options(save):
    path = save([{**row, "again": "Reworded?"} for row in gpqa_rows(5)])
    for question in read_questions(path, rephrased_key="again").questions:
        assert question.rephrasing == "Reworded?\n\n" + question.content.split("\n\n")[1]
    with pytest.raises(InputError, match="both a question and a rephrasing"):
        read_questions(save([{"question": "a", "again": "<rewritten question>"}]), rephrased_key="again")
