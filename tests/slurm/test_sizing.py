"""Fitting recipes to allocations, and the other decisions that need no SLURM."""

import re
import shlex

import pytest

from openrlhf_dcrl.cluster.placement import place
from openrlhf_dcrl.cluster.slurm.command import read_command
from openrlhf_dcrl.cluster.slurm.containers import agent_command
from openrlhf_dcrl.cluster.slurm.options import VARIABLES, limit_seconds, read_options
from openrlhf_dcrl.cluster.slurm.scheduler import gpus_in
from openrlhf_dcrl.cluster.slurm.sizing import counts_of
from openrlhf_dcrl.cluster.slurm.submission import choose_size
from openrlhf_dcrl.config.resolve import installed_device
from openrlhf_dcrl.errors import InputError
from tests.slurm.conftest import ROOT, SCRIPTS

NO_OPTIONS = read_options({})


def command_of(recipe, *flags, **variables):
    arguments = ["train", "--config", str(ROOT / "examples" / "recipes" / f"{recipe}.yaml"), *flags]
    return read_command(arguments, read_options(variables))


@pytest.mark.parametrize(
    ("flags", "gpus", "counts"),
    [
        ([], [8], [1, 4, 2, 2]),
        ([], [4, 4], [1, 4, 2, 2]),
        ([], [2] * 4, [2, 2, 2, 2]),
        ([], [8, 8], [1, 8, 4, 4]),
        ([], [8] * 3, [2, 6, 6, 6]),
        ([], [8, 4], [1, 6, 3, 3]),
        (["--method", "ttrl"], [8] * 3, [2, 8, 8]),
        (["--actor.num_gpus_per_node", "4", "--actor.num_nodes", "1"], [8, 8], [1, 4, 6, 6]),
        (["--vllm.num_engines", "2"], [8, 8], [2, 6, 2, 2]),
    ],
)
def test_every_gpu_is_used_and_flags_are_kept(flags, gpus, counts, capsys):
    fitted = command_of("qwen3_8b", *flags).fitted_to(gpus)
    assert list(counts_of(fitted.layout).values()) == counts
    assert fitted.layout.gpus == sum(gpus)
    assert ("Scaled to" in capsys.readouterr().err) == (counts != [1, 4, 2, 2])


def test_colocated_pools_grow_with_the_trainer():
    layout = read_command(["doctor", "--train.colocate_all"], NO_OPTIONS).fitted_to([8, 8]).layout
    assert list(counts_of(layout).values()) == [2, 8, 16, 16]


@pytest.mark.parametrize("recipe", ["qwen3_8b", "qwen3_32b", "qwen3_30b_a3b", "qwen3_235b_a22b"])
@pytest.mark.parametrize("more", [0, 1, 2, 5, 16])
def test_the_trainer_reads_the_scaled_flags_as_the_same_layout(recipe, more):
    command = command_of(recipe)
    gpus = choose_size(command, NO_OPTIONS, []) + [8] * more
    fitted = command.fitted_to(gpus)
    layout = read_command(fitted.arguments, NO_OPTIONS).layout
    assert layout == fitted.layout
    assert layout.gpus == sum(gpus)
    assert layout.data % layout.expert == 0
    assert len(place(layout, {str(node): count for node, count in enumerate(gpus)}).ranks) >= command.layout.ranks


def test_idle_gpus_are_never_silent(capsys):
    flags = ["--actor.num_nodes", "1", "--actor.num_gpus_per_node", "4", "--vllm.num_engines", "2"]
    command_of("qwen3_8b", *flags).fitted_to([8, 8])
    assert "Warning: 8 of 16 GPUs will be idle" in capsys.readouterr().err


def test_nodes_too_small_for_a_tensor_parallel_group_are_refused():
    with pytest.raises(InputError, match="No number of nodes with 2 GPU"):
        choose_size(command_of("qwen3_32b"), read_options({"DCRL_GPUS_PER_NODE": "2"}), [])


@pytest.mark.parametrize(
    "script", sorted([*SCRIPTS.glob("train_*.sh"), *SCRIPTS.glob("tta_*.sh")]), ids=lambda p: p.name
)
def test_each_scripts_sbatch_header_is_its_recipes_size(script):
    text = script.read_text()
    name, *flags = shlex.split(text.splitlines()[-1].replace("$root", str(ROOT)))[3:-1]
    command = read_command([name, *flags, *(["aime24"] if name == "adapt" else [])], NO_OPTIONS)
    nodes, gpus = map(int, re.search(r"#SBATCH --nodes=(\d+) --gpus-per-node=(\d+)", text).groups())
    assert choose_size(command, NO_OPTIONS, []) == [gpus] * nodes
    assert script.stem.endswith(command.title.split("-")[1])


def test_flags_override_variables_which_override_the_recipe():
    command = command_of("qwen3_8b", "--run.dir", "mine", DCRL_RUN_DIR="theirs", DCRL_MODEL="a \\model")
    settings = read_command(command.in_job("7").arguments, NO_OPTIONS).settings
    assert (settings.run.dir, settings.actor.model_name_or_path) == ("mine", "a \\model")


@pytest.mark.skipif(installed_device() != "cpu", reason="needs the CPU build")
def test_a_cpu_environment_does_not_take_on_a_gpu_recipe():
    with pytest.raises(InputError, match="set DCRL_VENV to a new folder"):
        command_of("qwen3_8b").check_installation()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("DCRL_NODES", "0"),
        ("DCRL_GPUS_PER_NODE", "a100:8"),
        ("DCRL_TIME", "2h"),
        ("DCRL_TIME", "10"),
        ("DCRL_SAVE_SECONDS", "70000"),
        ("DCRL_SBATCH_ARGS", "--comment='open"),
        ("DCRL_LOCAL", "yes"),
    ],
)
def test_a_bad_variable_is_named(name, value):
    with pytest.raises(InputError, match=name):
        read_options({name: value})


def test_slurms_notations():
    limits = ["90", "90:30", "1:00:00", "2-3", "1-0:30", "0"]
    assert list(map(limit_seconds, limits)) == [5400, 5430, 3600, 183600, 88200, float("inf")]
    assert list(map(gpus_in, ["(null)", "gpu:8", "gpu:h100:4(S:0,1),gpu:a100:2,nic:1", "shard:16"])) == [0, 8, 6, 0]


def test_containers_see_the_jobs_files_under_their_own_names(tmp_path, monkeypatch):
    work, data = tmp_path / "work", tmp_path / "my data"
    for path in (work / "runs" / "config.yaml", data / "questions.jsonl", work / "dcrl.sif"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    monkeypatch.chdir(work)
    monkeypatch.delenv("HF_HOME", raising=False)
    paths = ["runs", str(data / "questions.jsonl"), "Qwen/Qwen3-8B-Base", None]
    mounts = f"{data}:{data},{work}:{work},/a:/b"

    def command(image):
        return agent_command(read_options({"DCRL_CONTAINER": image, "DCRL_CONTAINER_MOUNTS": "/a:/b"}), paths)

    assert command("dcrl.sqsh")[:2] == ["--container-image=dcrl.sqsh", f"--container-mounts={mounts}"]
    assert command("dcrl.sif")[1:5] == ["exec", "--nv", "--bind", mounts]
    with pytest.raises(InputError, match="does not exist"):
        command("absent.sif")


def test_the_guide_lists_every_variable():
    assert set(re.findall(r"DCRL_[A-Z_]+", (ROOT / "docs" / "cluster.md").read_text())) == set(VARIABLES)
