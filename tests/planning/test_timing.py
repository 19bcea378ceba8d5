import json
from statistics import fmean, median

import pytest

from openrlhf_dcrl.config.model_shape import read_shape
from openrlhf_dcrl.planning.built_in import MODEL_CONFIGS
from openrlhf_dcrl.planning.flops import active_parameters, training_flops
from openrlhf_dcrl.planning.forecast import forecast
from openrlhf_dcrl.planning.gpus import memory_gib, peak_flops
from openrlhf_dcrl.planning.workload import rollouts_of, schedule_of
from tests.planning.helpers import TINY, as_flags, forecast_of

LLAMA_8B = MODEL_CONFIGS["meta-llama/Llama-3.2-3B-Instruct"] | {
    "num_hidden_layers": 32,
    "hidden_size": 4096,
    "num_attention_heads": 32,
    "intermediate_size": 14_336,
    "tie_word_embeddings": False,
}
GRPO = "--method grpo --device cuda --data.prompt_dataset dapo14k --cluster.check_memory false"
# These frameworks colocate, train on every sample, and score each under a reference model first.
COLOCATED = "--train.colocate_all true --train.savings false --algo.kl.init_coef 0.01"
SMALL = f"{COLOCATED} --actor.num_gpus_per_node 8 --megatron.tensor_parallel_size 2"
LARGE = f"{COLOCATED} --actor.num_nodes 8 --actor.num_gpus_per_node 8 --vllm.tensor_parallel_size 4"
DENSE = f"{LARGE} --megatron.tensor_parallel_size 4 --megatron.pipeline_parallel_size 4"
MIXTURE = f"{LARGE} --megatron.tensor_parallel_size 2 --megatron.expert_parallel_size 8"


# The sources give the model, the GPUs, the samples and their mean length. Length limits and parallel sizes are assumed.
@pytest.mark.parametrize(
    ("model", "line", "seconds"),
    [
        # NeMo-RL's blog post on its release 0.3.
        (LLAMA_8B, f"{SMALL} --cluster.response_tokens 795", 112),
        (MODEL_CONFIGS["Qwen/Qwen3-32B"], f"{DENSE} --cluster.response_tokens 3283", 213),
        (MODEL_CONFIGS["Qwen/Qwen3-30B-A3B-Base"], f"{MIXTURE} --cluster.response_tokens 3251", 167),
        # RL-Align/RL-Kernel.
        (
            MODEL_CONFIGS["Qwen/Qwen3-8B-Base"],
            f"{SMALL} --rollout.batch_size 8 --rollout.max_new_tokens 8192 --cluster.response_tokens 6000",
            252,
        ),
        # NeMo-RL's performance summary, on policy and one step off it. Lengths are taken to be as in its blog post.
        (LLAMA_8B, f"{SMALL} --actor.num_nodes 2 --cluster.response_tokens 795", 92.8),
        (
            LLAMA_8B,
            "--train.async_enable true --algo.kl.init_coef 0.01 --actor.num_gpus_per_node 8 --vllm.num_engines 8 "
            "--cluster.response_tokens 795",
            64.8,
        ),
    ],
    ids=lambda value: value if isinstance(value, int | float) else "",
)
def test_the_range_covers_published_steps(model, line, seconds, tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(model))
    flags = as_flags(f"{GRPO} --actor.model_name_or_path {tmp_path} --rollout.max_new_tokens 4096 {line}")
    low, high = forecast({}, flags, read_inputs=False).step_seconds
    assert low <= seconds <= high < 3.5 * low


def test_lengths_have_the_long_tail_of_a_real_model():
    """A 7B base model on MATH-500, cut off at 3,072 tokens: mean 1,132, median 667, a tenth at the limit."""
    fitted = forecast_of("qwen3_8b").estimate
    lengths = [length for rollout in rollouts_of(fitted.settings, fitted.method) for length in rollout.anchor]
    assert (fmean(lengths), median(lengths)) == pytest.approx((1132, 667), rel=0.1)
    assert lengths.count(3072) / len(lengths) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("line", "slower"),
    [
        ("--shadow.colocate false", True),
        ("--train.savings false", True),
        ("--train.max_epochs 2", True),
        ("--cluster.gpu_name a100", True),
        ("--vllm.max_num_seqs 16", True),
        ("--cluster.response_tokens 500", False),
        ("--method grpo", False),
        ("--train.async_enable true", False),
    ],
)
def test_the_time_follows_the_flags(line, slower):
    ratio = forecast_of("qwen3_8b", line).timing.usual / forecast_of("qwen3_8b").timing.usual
    assert ratio > 1.02 if slower else ratio < 0.98


def test_unlearning_on_half_of_the_samples_spares_the_trainer():
    whole, half = (forecast_of("qwen3_8b", f"--dcrl.unlearn_share {share}").timing for share in (1, 0.5))
    assert half.trainer_busy * half.usual < 0.8 * whole.trainer_busy * whole.usual


@pytest.mark.parametrize(
    "recipe", ["qwen25_math_1.5b", "llama32_3b", "qwen3_4b", "qwen3_8b", "qwen3_32b", "qwen3_30b_a3b"]
)
def test_a_recipe_keeps_its_gpus_at_work(recipe):
    assert forecast_of(recipe).timing.gpu_busy >= 0.75


def test_flops_worked_by_hand():
    layer = 32 * (32 + 16 + 16) + 32 * 32 + 3 * 32 * 64 + 2 * 32 + 2 * 8
    multiplied, attention = 2 * layer + 32 + 100 * 32, 2 * 2 * 32 * 50
    assert training_flops(read_shape(TINY), 10, sample_length=50) == 3 * 10 * (2 * multiplied + attention)
    mixture = read_shape(MODEL_CONFIGS["Qwen/Qwen3-235B-A22B"])
    assert active_parameters(mixture) == pytest.approx(22e9, rel=0.03)


@pytest.mark.parametrize(
    ("name", "teraflops", "gib"),
    [
        ("NVIDIA H100 80GB HBM3", 989, 80),
        ("NVIDIA H100 PCIe", 756, 80),
        ("h100", 989, 80),
        ("NVIDIA H200", 989, 140),
        ("NVIDIA GH200 480GB", 989, None),
        ("NVIDIA A100-SXM4-40GB", 312, 40),
        ("a100_80g", 312, 80),
        ("a100", 312, None),
        ("NVIDIA A10", 125, 22),
        ("nvidia_a100_3g.20gb", None, 20),
        ("Tesla V100-SXM2-32GB", None, 32),
        ("gpu", None, None),
    ],
)
def test_gpus_are_known_by_device_name_or_slurm_type(name, teraflops, gib):
    assert (peak_flops(name), memory_gib(name)) == (teraflops and teraflops * 1e12, gib)


@pytest.mark.parametrize(
    ("line", "measured"),
    [
        ("", 64),
        ("--dcrl.unlearn_share 0.25", 16),
        ("--dcrl.unlearn_share 0.25 --dcrl.kl_samples 256", 256),
        ("--dcrl.unlearn_share 0.25 --dcrl.kl_samples 1024", 512),
    ],
)
def test_the_explorers_kl_is_measured_on_unlearned_samples_only(line, measured):
    fitted = forecast_of("qwen3_8b", line).estimate
    assert schedule_of(fitted.settings, fitted.method, fitted.layout).kl_share == measured / (128 * 16)
