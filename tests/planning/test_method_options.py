"""A method's options, from its file to flags, recipes, a run's config.yaml and a resume; and --reward.use_gold."""

import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from openrlhf_dcrl.cli.main import main
from openrlhf_dcrl.cli.train import recipe_and_flags
from openrlhf_dcrl.config.recipes import build_settings, read_recipe
from openrlhf_dcrl.config.unlearning import Unlearning
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.jobs.doctor.subject import plan_subject
from openrlhf_dcrl.launch.command import as_arguments, parse
from openrlhf_dcrl.methods.dcrl import Dcrl
from openrlhf_dcrl.planning.dry_run import dry_run
from openrlhf_dcrl.planning.traffic import explorers_written
from openrlhf_dcrl.planning.workload import rollouts_of
from tests.planning.helpers import planned, resumed, store_run

HEAD = """
from dataclasses import dataclass, field
from typing import Literal
from openrlhf_dcrl.methods import Free, Method, Workload, option
from openrlhf_dcrl.methods.dcrl import Dcrl
"""
MINE = """
class Mine(Method):
    @dataclass(frozen=True)
    class Options:
        lead: int = option(2, "Votes that the label must lead by")
        style: Literal["soft", "hard"] = "soft"
        cuts: tuple[float, float] = (0.1, 0.9)
        names: list[str] = field(default_factory=list)
        chatty: Free[bool] = False

        def __post_init__(self):
            if self.lead > 9:
                raise ValueError("lead is too high")

    @classmethod
    def workload(cls, settings):
        return Workload(20 + cls.options_of(settings).lead)

    def step(self, step):
        return []
"""


@pytest.fixture
def mine(command):
    Path("mine.py").write_text(HEAD + MINE)
    return command | {"method": "mine.py"}


def options_of(plan):
    return plan.method(plan.settings).options


def from_command_line(flags, *words):
    recipe, given = recipe_and_flags(parse(["train", *as_arguments(flags), *words]))
    return planned(given, recipe)


def test_options_are_flags_over_a_recipe(mine, command):
    Path("mine.yaml").write_text("method: mine.py\nmine:\n  lead: 5\n  style: hard\n")
    words = "--config mine.yaml --mine.lead 3 --mine.chatty --mine.cuts 0 1 --mine.names a --mine.names b"
    plan = from_command_line(command, *words.split())
    assert options_of(plan) == plan.method.Options(3, "hard", (0.0, 1.0), ["a", "b"], True)
    assert {len(one.anchor) for one in rollouts_of(plan.settings, plan.method)} == {23}
    assert vars(options_of(planned(mine))) == vars(plan.method.Options())
    # A worker reads the settings without the file.
    assert b"dcrl_user" not in pickle.dumps(plan.settings) and pickle.loads(pickle.dumps(plan.settings)).mine.lead == 3
    switched = from_command_line(command, "--config", "mine.yaml", "--method", "ttrl")
    assert "mine" not in switched.settings.method_options


def test_annotations_may_be_strings(mine):
    Path("mine.py").write_text("from __future__ import annotations" + HEAD + MINE)
    assert options_of(planned(mine | {"mine.lead": "3"})).lead == 3


def test_help_shows_a_files_options_and_the_built_in_ones(mine, capsys):
    with pytest.raises(SystemExit):
        main(["train", "--method", "mine.py", "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "--mine.lead N Votes that the label must lead by [2]" in text and "--mine.style soft|hard" in text
    assert "--restrain.kappa N" in text and "empo, grpo" in text


def test_the_built_in_options_are_read_without_numpy():
    script = "import sys, openrlhf_dcrl.config.flags as f; dict(f.leaf_fields()); sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_resume_compares_options_and_a_stored_run_opens_without_the_file(mine):
    store_run(mine | {"mine.lead": "3"})
    resumed(mine | {"mine.lead": 3, "mine.chatty": True})
    with pytest.raises(InputError, match=r"--mine\.lead was 3, is 2"):
        resumed(mine)
    assert options_of(planned({}, read_recipe("run/config.yaml"))).lead == 3
    Path("mine.py").unlink()
    assert build_settings(read_recipe("run/config.yaml")).mine.cuts == [0.1, 0.9]


def test_a_run_begun_before_its_method_had_options_resumes(mine):
    Path("mine.py").write_text(HEAD + "class Mine(Method):\n    def step(self, step): ...")
    store_run(mine)
    Path("mine.py").write_text(HEAD + MINE)
    assert options_of(resumed(mine)).lead == 2


def test_dcrls_kl_samples_may_change_on_a_resume_only_while_they_steer_nothing(command):
    store_run(command)
    resumed(command | {"dcrl.kl_samples": 5})
    steered = command | {"dcrl.target_kl": 0.1, "run.dir": "steered"}
    store_run(steered)
    with pytest.raises(InputError, match=r"--dcrl\.kl_samples was 256, is 5"):
        resumed(steered | {"dcrl.kl_samples": 5})


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"mine.lead": "many"}, "--mine.lead cannot be 'many'"),
        ({"mine.style": "firm"}, "--mine.style cannot be 'firm'"),
        ({"mine.led": 1}, "--mine.led is not a setting. The method's own are --mine.lead, "),
        ({"mine.lead": 10}, "cannot work: lead is too high"),
        ({"method": "ttrl", "mine.lead": 1}, "--mine.lead is not a setting"),
        ({"method": "ttrl", "margin.votes": 40}, "--margin.votes has no effect here: it needs --method margin"),
        ({"method": "restrain", "restrain.sigma": 0}, "--restrain.sigma cannot be 0"),
        ({"method": "rent", "reward.use_gold": True}, "--reward.use_gold has no effect here"),
    ],
)
def test_bad_values(mine, flags, cause):
    with pytest.raises(InputError) as caught:
        planned(mine | flags)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("mine", "class Options: lead: int = 1", "needs @dataclass"),
        ("mine", "@dataclass\n    class Options: lead: int", "lead needs a default"),
        ("mine", "@dataclass\n    class Options: lead: Method = None", "cannot become flags"),
        ("mine", "@dataclass\n    class Options: lead: Method.Count = 1", "cannot become flags: .* 'Count'"),
        ("mine", "@dataclass\n    class Options: by: dict = field(default_factory=dict)", "no mapping"),
        ("mine", "@dataclass\n    class Options:\n     n: int = 1\n     def __post_init__(s): s.n *= 2", "not change"),
        ("data", "@dataclass\n    class Options: lead: int = 1", "Rename the file"),
    ],
)
def test_options_that_cannot_be_flags(command, name, options, cause):
    Path(f"{name}.py").write_text(f"{HEAD}class Mine(Method):\n    {options}\n    def step(self, step): ...")
    with pytest.raises(InputError, match=cause):
        planned(command | {"method": f"{name}.py"})


def test_a_file_without_options_still_reads_the_built_in_flags(command):
    body = "class Mine(Method):\n    shadow = 'explorer'\n    def step(self, step): ..."
    for name in ("plain", "dcrl", "train"):
        Path(f"{name}.py").write_text(HEAD + body)
        plan = planned(command | {"method": f"{name}.py", "dcrl.unlearn_rule": "sign", "dcrl.unlearn_eps": "0.25"})
        assert plan.method.unlearning(plan.settings) == Unlearning("sign", clamp=(0.25, 0.75))
        assert plan.settings.dcrl.gate_window == 5
    with pytest.raises(InputError, match="defines no Options"):
        planned(command | {"method": "plain.py", "plain.lead": 1})


def test_a_subclass_inherits_flags_unless_it_extends_them(command):
    Path("heir.py").write_text(HEAD + "class Heir(Dcrl): ...")
    assert options_of(planned(command | {"method": "heir.py", "dcrl.gate": "open"})).gate == "open"
    Path("heir.py").write_text(HEAD + "class Heir(Dcrl):\n    @dataclass\n    class Options(Dcrl.Options): n: int = 1")
    plan = planned(command | {"method": "heir.py", "heir.unlearn_rule": "sgd"})
    assert plan.method.unlearning(plan.settings).rule == "sgd"
    with pytest.raises(InputError, match=r"--dcrl\.gate has no effect"):
        planned(command | {"method": "heir.py", "dcrl.gate": "open"})


def test_a_file_named_like_a_built_in_method_has_its_own_flags(command):
    Path("margin.py").write_text(HEAD + MINE.replace("lead", "votes"))
    assert options_of(from_command_line(command | {"method": "margin.py"}, "--margin.votes", "0")).votes == 0


def labelled(command, answers):
    rows = [{"question": f"{at}+1", "answer": answer} for at, answer in enumerate(answers)]
    Path("some.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return command | {"data.prompt_dataset": "some.jsonl"}


def test_eepo_turns_on_the_importance_correction(command):
    plan = planned(labelled(command, ["1", "2"]) | {"method": "eepo"})
    assert plan.settings.algo.advantage.is_correction_level == "token"


def test_use_gold_needs_some_gold_and_keeps_it_from_the_canaries(command):
    with pytest.raises(InputError, match="no question has one"):
        planned(labelled(command, ["", ""]) | {"reward.use_gold": True})
    plan = planned(labelled(command, ["1", "", None]) | {"reward.use_gold": True})
    assert [one.answer for one in plan.prompts] == ["1", None, None]
    assert {one.index for one in plan.canary_candidates} == {1, 2}


def test_other_gold_answers_are_other_prompts_only_with_use_gold(command):
    for use_gold in (False, True):
        first, second = (planned(labelled(command, ["1", last]) | {"reward.use_gold": use_gold}) for last in ("", "2"))
        assert (first.prompts_digest != second.prompts_digest) == use_gold


def test_adapt_never_trains_on_the_benchmarks_answers(command, capsys):
    flags = labelled(command, ["1", "2"])
    assert (
        main(["adapt", flags.pop("data.prompt_dataset"), *as_arguments(flags), "--reward.use_gold", "--dry-run"]) == 2
    )
    assert "would train on the benchmark's answers" in capsys.readouterr().err


EXPLORES = "class Mine(Method):\n    shadow = 'explorer'\n    def step(self, step): ...\n    @dataclass\n"
EXTENDS = "    class Options(Dcrl.Options):\n        lead: int = 1\n"
LIKE_DCRL = {
    "a subclass": HEAD + "class Mine(Dcrl):\n    @dataclass\n" + EXTENDS,
    "another method with its options": HEAD + EXPLORES + EXTENDS,
    "a copy of its file": Path(inspect.getfile(Dcrl)).read_text(encoding="utf-8"),
}
LORA = {"ds.lora.rank": 8, "method": "mine.py"}


@pytest.mark.parametrize("kind", LIKE_DCRL)
def test_lora_changes_the_rates_of_any_method_with_dcrls_options(command, kind):
    Path("mine.py").write_text(LIKE_DCRL[kind])
    plan = store_run(command | LORA)
    options = options_of(plan)
    assert (options.unlearn_lr, options.target_kl, options.kl_samples) == (1e-4, 1e-3, 256)
    assert any("--mine.unlearn_lr 0.0001 --mine.target_kl 0.001" in note for note in plan.notes)
    assert planned({}, read_recipe("run/config.yaml")).settings.mine == plan.settings.mine
    given = planned(command | LORA | {"mine.unlearn_lr": 3e-7, "mine.unlearn_rule": "sgd"})
    assert (options_of(given).unlearn_lr, given.method.unlearning(given.settings).rule) == (3e-7, "sgd")
    assert any("Add --mine.target_kl 0.001" in note for note in given.notes)


def test_lora_keeps_a_rate_that_the_methods_author_chose(command):
    Path("mine.py").write_text(LIKE_DCRL["a subclass"] + "        unlearn_lr: float = 2e-4")
    options = options_of(planned(command | LORA))
    assert (options.unlearn_lr, options.target_kl) == (2e-4, None)


def test_a_resume_does_not_compare_settings_that_the_method_never_reads(command):
    Path("mine.py").write_text(LIKE_DCRL["a subclass"])
    store_run(flags := command | LORA | {"mine.unlearn_lr": 3e-7})
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    config["dcrl"] |= {"unlearn_lr": 1e-4, "target_kl": 1e-3}
    Path("run/config.yaml").write_text(yaml.safe_dump(config))
    resumed(flags)


def test_a_plan_counts_the_tries_of_a_methods_own_target(command):
    Path("mine.py").write_text(LIKE_DCRL["a subclass"])
    assert explorers_written(planned(command | {"method": "mine.py", "mine.target_kl": 0.1}).settings) > 1


@pytest.mark.parametrize("shadow", [None, "explorer"])
@pytest.mark.parametrize("rank", [0, 8])
def test_a_file_named_dcrl_may_have_unrelated_options(command, shadow, rank):
    Path("dcrl.py").write_text(HEAD + MINE.replace("(Method):", f"(Method):\n    shadow = {shadow!r}"))
    flags = command | {"method": "dcrl.py", "dcrl.lead": 3, "ds.lora.rank": rank}
    assert json.loads(dry_run({}, flags | {"device": "cuda"}, as_json=True))
    plan = planned(flags)
    assert plan.method.unlearning(plan.settings) == Unlearning()


def test_the_doctor_and_the_demo_take_such_a_file(command, monkeypatch):
    Path("dcrl.py").write_text(HEAD + MINE)
    Path("doctor").mkdir()
    assert plan_subject({}, {"method": "dcrl.py", "dcrl.lead": 3}, Path("doctor")).settings.method == "ttrl"
    monkeypatch.setattr("openrlhf_dcrl.demo.task.make_task", lambda *_: sys.exit("the settings were accepted"))
    with pytest.raises(SystemExit, match="accepted"):
        main(["demo", "--method=dcrl.py"])
