"""The real script trains on two nodes, is warned of its time limit, requeues itself and finishes."""

import ast
import re

import pytest

from openrlhf_dcrl.files import whole_records
from tests.slurm.cluster import ADDRESSES, wait_until
from tests.slurm.conftest import MAIN_SCRIPT

pytestmark = pytest.mark.stack

STEPS = 8
BEFORE, AFTER = '"$HOME"  `id` ', "\t\\boxed{} \\n it's *\n"
SMALL_SIZES = [
    *("--device", "cpu", "--actor.num_gpus_per_node", "2", "--vllm.num_engines", "1"),
    *("--rollout.batch_size", "4", "--rollout.n_samples_per_prompt", "4", "--rollout.max_new_tokens", "8"),
    *("--train.max_steps", STEPS),
]


def test_two_node_job_requeues_and_finishes(cluster, small, task, tmp_path):
    work = tmp_path / "it's a folder"
    work.mkdir()
    flags = [*SMALL_SIZES, "--data.input_template", BEFORE + "{}" + AFTER]
    job = cluster.output("bash", MAIN_SCRIPT, *flags, cwd=work, DCRL_NODES=2, **small)
    run, log = work / "runs" / f"dcrl-qwen3_8b-{job}", work / f"slurm-{job}.out"

    def output():
        return log.read_text() if log.exists() else ""

    def steps():
        return [record["step"] for record in whole_records(run / "metrics.jsonl")]

    wait_until(lambda: steps() or not cluster.queue(), 400, output)
    assert steps(), output()
    cluster.output("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: not cluster.queue(), 400, output)

    state = cluster.job(job)
    assert (state["JobState"], state["ExitCode"], state["Restarts"]) == ("COMPLETED", "0:0", "1"), output()
    saved = int(re.search(r"Stopped by SIGUSR1\. Step (\d+) is saved", output())[1])
    assert 1 <= saved < STEPS
    assert f"Resuming after step {saved}." in output()
    assert steps() == list(range(1, STEPS + 1))
    assert list((run / "model").glob("*.safetensors"))

    placements = re.findall(r"^Placement: (.*)$", (run / "logs" / "run.log").read_text(), re.MULTILINE)
    first, second = ADDRESSES["node1"], ADDRESSES["node2"]
    expected = {"trainer": [first, first], "anchor": [second], "explorer": [second]}
    assert [ast.literal_eval(placement) for placement in placements] == [expected, expected]
    for record in whole_records(run / "metrics.jsonl"):
        assert record["sync/anchor_logprob_gap"] < 1e-3
        assert record["sync/explorer_logprob_gap"] < 1e-3

    questions = whole_records(task / "questions.jsonl")
    rollouts = [record for path in (run / "rollouts").glob("step-*.jsonl") for record in whole_records(path)]
    assert len(rollouts) == 4 * STEPS
    for record in rollouts:
        assert record["prompt"] == BEFORE + questions[record["index"]]["question"] + AFTER

    for text in [output(), *(path.read_text() for path in (run / "logs").rglob("*.err"))]:
        assert "via external connectivity" not in text, "Ray looked for its address through a public host"

    cluster.wait_until_idle(5)
    assert not list(cluster.folder.glob("dcrl-*"))
