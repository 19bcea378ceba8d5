"""`launch.sh adapt` plans the run that `dcrl adapt` then starts."""

from pathlib import Path

import pytest

from openrlhf_dcrl.cli import train
from openrlhf_dcrl.cli.main import main
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.launch.command import read_command
from openrlhf_dcrl.launch.options import read_options

WORDS = ["adapt", "sums.jsonl", "--actor.model_name_or_path=model", "--device=cpu"]


def test_both_read_a_training_recipe_alike(command, monkeypatch):
    Path("mine.yaml").write_text("data: {max_samples: 1}\neval: {final_dataset: absent.jsonl, max_samples: 2}\n")
    words, planned = [*WORDS, "--config=mine.yaml", "--dry-run"], []
    monkeypatch.setattr(train, "show_plan", lambda _, recipe, flags: planned.append((recipe, flags)))
    assert main(words) == 0
    launched = read_command(words, read_options({}))
    assert [(launched.recipe, launched.flags)] == planned
    assert (launched.settings.eval.final_dataset, launched.settings.eval.max_samples) == (None, 1)


@pytest.mark.parametrize("flag", ["--method=grpo", "--reward.use_gold", "--data.prompt_dataset=other.jsonl"])
def test_what_the_job_would_refuse_is_refused_before_the_queue(command, flag):
    with pytest.raises(InputError, match=r"benchmark's answers|BENCHMARK itself"):
        read_command([*WORDS, flag], read_options({}))
