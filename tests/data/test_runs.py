"""What `dcrl data --prompts` shows is what a run and an evaluation get."""

import hashlib
import json

import numpy as np
import pytest
from transformers import Qwen3Config

from openrlhf_dcrl.cli.main import main
from openrlhf_dcrl.files import as_lines
from openrlhf_dcrl.planning.plan import make_plan
from openrlhf_dcrl.reporting.elections import _parse, _with_titles
from tests.data.prompting import SUFFIX, THINKER
from tests.reporting.folders import election

LINE = ' Finish with "Answer: N".'


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("thinker")
    Qwen3Config(num_hidden_layers=1, max_position_embeddings=1024).save_pretrained(folder)
    THINKER.save_pretrained(folder)
    return str(folder)


@pytest.fixture
def shown(model, capsys):
    def run(*arguments):
        assert main(["data", *map(str, arguments), "--prompts", "--actor.model_name_or_path", model]) == 0
        out, err = capsys.readouterr()
        return [json.loads(line) for line in out.splitlines()], err

    return run


def plan_for(model, path, **flags):
    return make_plan({"actor.model_name_or_path": model, "data.prompt_dataset": path}, flags, weights=False)


def turns(question, system=None):
    opening = f"<|im_start|>system\n{system}<|im_end|>\n" if system else ""
    return f"{opening}<|im_start|>user\n{question}<|im_end|>\n<|im_start|>assistant\n<think>\n"


def test_the_command_shows_a_runs_prompts_and_the_run_prints_its_first(model, save, shown):
    path = save([{"question": "a\x1b?"}, {"question": "x" * 600}, {"question": "b?" + LINE}])
    recipe = f"data:\n  prompt_dataset: {path}\n  system_prompt: S\n  chat_template_kwargs:\n    enable_thinking: no\n"
    rows, said = shown("--config", save(recipe, "recipe.yaml"))
    plan = plan_for(model, path, **{"data.system_prompt": "S", "data.chat_template_kwargs": "enable_thinking=false"})
    assert [(row["prompt"], row["extract"]) for row in rows] == [(one.text, one.extract) for one in plan.prompts]
    assert rows[1]["prompt"] == turns("b?" + LINE, "S") + "\n</think>\n\n"
    assert "dropped for being over 512 tokens: 1 of 3" in said
    assert any(rows[0]["prompt"].replace("\x1b", r"\x1b") in note for note in plan.notes)


@pytest.mark.parametrize(
    ("flags", "message"), [(["--prompts"], "needs --actor"), (["--data.system_prompt", "S"], "without --prompts")]
)
def test_prompt_flags_need_each_other(save, capsys, flags, message):
    assert main(["data", save([{"question": "a"}]), *flags]) == 2
    assert message in capsys.readouterr().err


def test_the_digest_changes_only_with_the_tokens_or_a_newly_detected_extractor(model, save):
    def of_tokens(plan):
        ids = plan.prompts[0].token_ids
        return hashlib.sha256(np.array([len(ids), *ids], dtype="<i4").tobytes()).hexdigest()

    path = save([{"question": "a?"}])
    boxed, line = plan_for(model, path), plan_for(model, path, **{"data.input_template": "{}" + LINE})
    assert boxed.prompts_digest == of_tokens(boxed)
    assert line.prompts_digest != of_tokens(line)


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        (None, ["boxed", "answer_line", "choice"]),
        ("hashes", ["hashes", "answer_line", "choice"]),
        ("choice", ["boxed", "answer_line", "choice"]),
        ("last_number", ["last_number", "last_number", "choice"]),
    ],
)
def test_each_benchmarks_extractor_matches_its_prompts(model, save, flag, expected):
    rows = {"bare": {}, "line": {"question": "a?" + LINE}, "exam": {"options": ["1", "2"]}}
    files = [save([{"question": "a?", "answer": "1", **cells}], f"{name}.jsonl") for name, cells in rows.items()]
    plan = plan_for(model, files[0], **{"eval.dataset": ",".join(files), "answer.extract": flag})
    assert [one.prompts[0].extract for one in plan.benchmarks] == expected
    assert ("####" in plan.benchmarks[0].prompts[0].text) == (flag == "hashes")


@pytest.mark.parametrize("stored_question", [True, False])
def test_the_reports_list_shows_what_differs_between_questions(stored_question):
    questions = [f"Solve what follows.\n\n{own}" for own in ("What is 1?", "What is 2?")]
    records = [election(0, ["1"], ["1"], prompt=turns(one, "You are helpful.")) for one in questions]
    for record, question in zip(records, questions, strict=True):
        record["question"] = question if stored_question else None
    assert [one.question for one in _with_titles([_parse(1, one) for one in records])] == ["What is 1?", "What is 2?"]


def said_by(role, content):
    return {"role": role, "content": content}


def in_verl_layout(question, gold):
    return {"prompt": [said_by("user", question)], "reward_model": {"style": "rule", "ground_truth": gold}}


def in_chatml(system, question):
    return f"<|im_start|>system\n{system}<|im_end|>\n<|im_start|>user\n{question}<|im_end|>\n<|im_start|>assistant"


ASKED, RULE = "How many minutes are in 3 hours?", "Count in base 12."
BY_LINE = f'Solve this. The last line of your reply should be Answer: $Answer.\n\n{ASKED}\n\nBegin it with "Answer:".'
BY_HASHES = f'{ASKED} Show your work, and write the final answer after "####".'
BY_TAGS = "Think within <think> </think> tags, and put the result within <answer> </answer> tags."
NO_BOX = [
    rf'{ASKED} Write your answer after "Answer:"; you need not use \boxed.',
    rf'{ASKED} End with "Answer: N", and do not put it in \boxed{{}}.',
]
BOXES = [
    rf"{ASKED} {wording}"
    for wording in (
        r"Enclose the number in \boxed{}.",
        r"Use \boxed{} for your result.",
        r"请把最终答案写在 \boxed{} 里。",
        r"Close with: 'So the final answer is $\boxed{ANSWER}$.'",
        r"State the answer as \boxed{N}.",
        "Give the answer in this form:\n\\boxed{}",
        r"Place the answer in \\boxed{}.",
        r"Place the answer in \boxed{{}}.",
    )
]
BOXED_CHATML = in_chatml(r"Give your final answer in \boxed{}.", ASKED)
DIALOGUE = "The user poses a problem and the assistant solves it.\nUser: {}\nAssistant: <think>"
PLAIN = turns(ASKED + SUFFIX)
# Made-up rows in the layouts of public data sets: the row, and then its prompt, extractor and gold answer.
LAYOUTS = {
    "asks for a line": (in_verl_layout(BY_LINE, "180"), turns(BY_LINE), "answer_line", "180"),
    "asks for hashes": (in_verl_layout(BY_HASHES, "180"), turns(BY_HASHES), "hashes", "180"),
    "asks for tags": (
        {"prompt": [said_by("system", BY_TAGS), said_by("user", ASKED)], "answer": "180"},
        *(turns(ASKED, BY_TAGS), "answer_tags", "180"),
    ),
    **{f"wants no box {n}": ({"question": one}, turns(one), "answer_line", None) for n, one in enumerate(NO_BOX)},
    **{f"wants a box {n}": ({"question": one}, turns(one), "boxed", None) for n, one in enumerate(BOXES)},
    "already templated": (
        {"input": in_chatml("Be brief.", ASKED) + "\n", "answer": "180"},
        *(in_chatml("Be brief.", ASKED + SUFFIX) + "\n", "boxed", "180"),
    ),
    "already templated, with a box": ({"input": BOXED_CHATML, "answer": "180"}, BOXED_CHATML, "boxed", "180"),
    "a dialogue that opens the reply": (
        {"prompt": [said_by("user", DIALOGUE.format(ASKED))], "answer": "180"},
        *(DIALOGUE.format(ASKED + SUFFIX), "boxed", "180"),
    ),
    "Alpaca with a system column": (
        {"system": RULE, "instruction": ASKED, "input": "", "output": "130"},
        *(turns(ASKED + SUFFIX, RULE), "boxed", None),
    ),
    "ShareGPT with a system column": (
        {"system": RULE, "conversations": [{"from": "human", "value": ASKED}, {"from": "gpt", "value": r"\boxed{1}"}]},
        *(turns(ASKED + SUFFIX, RULE), "boxed", None),
    ),
    "a prompt beside its messages": (
        {
            "prompt": ASKED,
            "messages": json.dumps([said_by("system", RULE), said_by("user", ASKED)]),
            "ground_truth": "5",
        },
        *(turns(ASKED + SUFFIX, RULE), "boxed", "5"),
    ),
    "a body and a question": (
        {"Body": "A bus has 31 riders and 6 get off.", "Question": "How many stay on?", "Answer": 25.0},
        *(turns(f"A bus has 31 riders and 6 get off.\n\nHow many stay on?{SUFFIX}"), "boxed", "25.0"),
    ),
    "gold as a JSON list": (in_verl_layout(ASKED, json.dumps([r"\frac{5}{8}"])), PLAIN, "boxed", r"\frac{5}{8}"),
    "a solution with two boxes": (
        {"problem": ASKED, "solution": r"Both $\boxed{7}$ and $\boxed{-7}$.", "messages": [said_by("user", ASKED)]},
        *(PLAIN, "boxed", "7, -7"),
    ),
    "a pair of turns": (
        [{"from": "human", "value": ASKED}, {"from": "assistant", "ground_truth": {"value": "180"}}],
        *(PLAIN, "boxed", "180"),
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_of_public_data_sets(shown, tmp_path, name):
    row, *expected = LAYOUTS[name]
    path = tmp_path / ("rows.json" if isinstance(row, list) else "rows.jsonl")
    path.write_text(json.dumps([row], indent=1) if isinstance(row, list) else as_lines([row]), encoding="utf-8")
    rows, said = shown(path)
    assert [[one["prompt"], one["extract"], one["answer"]] for one in rows] == [expected]
    assert "Warning" not in said and "not used" not in said


def test_words_that_stand_for_no_gold_answer(shown, tmp_path):
    kinds = {"proof": "proof", "notfound": "math-word-problem", "180": "math-word-problem"}
    rows = [
        {"problem": f"{n}. {ASKED}", "solution": "Omitted.", "answer": answer, "question_type": kind}
        for n, (answer, kind) in enumerate(kinds.items())
    ]
    (tmp_path / "rows.jsonl").write_text(as_lines(rows))
    assert [row["answer"] for row in shown(tmp_path / "rows.jsonl")[0]] == [None, None, "180"]


def test_a_question_with_several_right_options_is_skipped(shown, tmp_path):
    options = {"A": "9", "B": "10", "C": "16", "D": "20"}
    labels = {"Which are squares?": "AC", "What is 4 x 5?": "D"}
    rows = [{"question": question, "options": options, "label": label} for question, label in labels.items()]
    (tmp_path / "rows.jsonl").write_text(as_lines(rows))
    rows, said = shown(tmp_path / "rows.jsonl")
    assert [(row["answer"], row["extract"]) for row in rows] == [("D", "choice")]
    assert "several options are right" in said


def test_a_recipe_whose_template_lost_a_backslash_is_refused(model, tmp_path, capsys):
    (tmp_path / "rows.jsonl").write_text(as_lines([{"question": ASKED}]))
    (tmp_path / "recipe.yaml").write_text(r'data: {input_template: "{} Use \boxed{}."}')
    flags = [f"--actor.model_name_or_path={model}", f"--data.prompt_dataset={tmp_path / 'rows.jsonl'}"]
    assert main(["train", "--dry-run", f"--config={tmp_path / 'recipe.yaml'}", *flags]) == 2
    assert "lost the backslash" in capsys.readouterr().err
