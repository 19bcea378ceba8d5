"""Every setting, with its one default and its help text. A field's path is its flag: `--actor.adam.lr`.

`None` means that the value follows from the rest; `resolve` fills it in.
"""

from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _not_a_switch(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


T = TypeVar("T")
Count = Annotated[int, BeforeValidator(_not_a_switch), Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
PositiveShare = Annotated[float, Field(gt=0, le=1)]
Beta = Annotated[float, Field(ge=0, lt=1)]
UnlearnRule = Literal["adam", "sgd", "sign"]
Rounding = Literal["stochastic", "nearest"]
Action = Literal["off", "warn", "stop"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        allow_inf_nan=False,
        protected_namespaces=(),
        coerce_numbers_to_str=True,
        defer_build=True,
    )


class Run(Section):
    dir: str | None = Field(None, description="Run folder; an existing run in it is resumed. Default: runs/METHOD-TIME")
    force_resume: bool = Field(False, description="Resume even though settings that alter the run have changed")
    startup_timeout: Positive = Field(1800, description="Seconds to wait for devices, models and process groups")
    timeout: Positive = Field(7200, description="Seconds to wait for any one phase of a step")


class Ray(Section):
    address: str | None = Field(
        None, description="Ray cluster to join. Default: $RAY_ADDRESS, else a private local one"
    )


class Cluster(Section):
    gpu_memory_gb: Positive = Field(80, description="Memory of one GPU, in GiB, for --dry-run to plan with")
    gpus_per_node: Count = Field(8, description="GPUs of one node, for --dry-run to plan with")


class Adam(Section):
    lr: NonNegative = Field(1e-6, description="Peak learning rate")
    betas: tuple[Beta, Beta] = Field((0.9, 0.95), description="Decay of the two moments")
    eps: Positive = Field(1e-8, description="Added to the denominator")
    weight_decay: NonNegative = Field(0.0, description="Decoupled decay, on matrices only")


class Actor(Section):
    model_name_or_path: str | None = Field(None, description="Hugging Face model: a folder or a hub id")
    num_nodes: Count = Field(1, description="Nodes that the trainer spans")
    num_gpus_per_node: Count | None = Field(None, description="Trainer ranks a node. Default: one model replica")
    adam: Adam = Field(default_factory=Adam)
    lr_scheduler: Literal["cosine", "cosine_with_min_lr", "linear", "constant", "constant_with_warmup"] = Field(
        "cosine", description="Learning-rate schedule, as in transformers"
    )
    lr_warmup_ratio: Share = Field(0.1, description="Share of the updates spent warming up")
    min_lr_ratio: Share = Field(0.1, description="Floor of cosine_with_min_lr, as a share of the peak")
    max_norm: NonNegative = Field(1.0, description="Gradient clipping; 0 turns it off")
    eps_clip: Positive = Field(0.2, description="Clip range of the probability ratio")
    eps_clip_low_high: tuple[Positive, Positive] | None = Field(None, description="Separate lower and upper ranges")
    dual_clip: Annotated[float, Field(gt=1)] | None = Field(None, description="Dual-clip bound")
    loss_agg_mode: Literal["token-mean", "seq-mean-token-mean"] = Field("token-mean", description="Loss average")
    gradient_checkpointing_enable: bool = Field(False, description="Recompute each layer's activations")


class Data(Section):
    prompt_dataset: str | None = Field(None, description="Questions: a file, a folder, a hub id or a built-in name")
    prompt_split: str | None = Field(None, description="Split of a folder or hub data set")
    input_key: str | None = Field(None, description="Question column. Default: found by name")
    label_key: str | None = Field(None, description="Gold answer column. Default: found by name, if any")
    encoding: str | None = Field(None, description="Encoding of a text file. Default: detected")
    max_samples: Count | None = Field(None, description="Read at most this many questions")
    input_template: str | None = Field(None, description="Prompt with {} for the question; replaces the paper's suffix")
    apply_chat_template: bool | None = Field(None, description="Use the chat template. Default: for instruct models")
    max_len: Count | None = Field(None, description="Prompt plus response tokens. Default: 4096 + response, if it fits")
    rephrased_key: str | None = Field(None, description="Column of rephrased questions")
    rephrased_dataset: str | None = Field(None, description="File of rephrased questions, aligned by row")


class Rollout(Section):
    batch_size: Count | None = Field(None, description="Prompts a step. Default: 128, or all if there are fewer")
    n_samples_per_prompt: Annotated[int, Field(ge=2)] = Field(16, description="G, the responses a prompt and pool")
    max_new_tokens: Count | None = Field(None, description="Response tokens. Default: 3072, or half a short context")
    temperature: Annotated[float, Field(ge=0.01, le=2)] = Field(0.6, description="Sampling temperature")
    top_p: PositiveShare = Field(0.95, description="Nucleus sampling")


class Train(Section):
    seed: Annotated[int, Field(ge=0, lt=2**31)] = Field(42, description="Seeds data order, sampling and rounding")
    num_episodes: Count | None = Field(None, description="Passes over the data. Default: 2, or as max_steps needs")
    max_steps: Count | None = Field(None, description="Stop after this many steps")
    batch_size: Count | None = Field(None, description="Samples an optimizer update. Default: all of a step's")
    max_epochs: Count = Field(1, description="Passes over each step's samples")
    micro_batch_size: Count = Field(8, description="Samples a forward pass")
    dynamic_batch_enable: bool = Field(False, description="Size micro-batches by tokens instead of samples")
    max_tokens_per_gpu: Count = Field(16192, description="Token budget of a dynamic micro-batch")
    colocate_all: bool = Field(False, description="Engines share the trainer's GPUs and sleep while it works")
    savings: bool = Field(True, description="Skip, share and overlap work where the update stays the same")


class Advantage(Section):
    estimator: Literal["group_norm", "dr_grpo", "rloo"] = Field("group_norm", description="Advantage within a group")
    is_correction_level: Literal["off", "token", "seq"] = Field(
        "off", description="Importance-sampling correction against the pool that drew each sample"
    )
    is_correction_mode: Literal["mask", "clip"] = Field("mask", description="What happens outside the thresholds")
    is_correction_gating: Literal["ratio", "binary_kl", "tv"] = Field("ratio", description="Statistic to threshold")
    is_correction_threshold: Annotated[list[NonNegative], Field(min_length=1, max_length=2)] = Field(
        [0.5, 5.0], description="LOW HIGH, or HIGH alone"
    )


class Kl(Section):
    init_coef: NonNegative = Field(0.0, description="Weight of the KL to the reference model")
    use_loss: bool = Field(True, description="Add the KL to the loss, as GRPO does; KL in the reward is refused")
    estimator: Literal["k1", "k2", "k3"] = Field("k3", description="KL estimator")
    unbiased_gradient: bool = Field(False, description="Back-propagate the true reverse-KL gradient")


class Algo(Section):
    advantage: Advantage = Field(default_factory=Advantage)
    kl: Kl = Field(default_factory=Kl)


class Vllm(Section):
    num_engines: Count | None = Field(None, description="Anchor engines. Default: 1, or all GPUs when colocated")
    tensor_parallel_size: Count = Field(1, description="GPUs an anchor engine")
    gpu_memory_utilization: PositiveShare | None = Field(
        None, description="Share of a GPU for an engine. Default: 0.9, or 0.4 when colocated"
    )
    enforce_eager: bool = Field(False, description="No CUDA graphs; always so on CPU")
    enable_prefix_caching: bool = Field(True, description="Share a prompt's KV cache between its samples")
    enable_sleep: bool | None = Field(None, description="Engines sleep between turns. Follows colocate_all")
    sync_bucket_mb: Positive = Field(512, description="Size of one weight broadcast")


class Shadow(Section):
    num_engines: Count | None = Field(None, description="Engines of the second pool. Default: as the anchor pool")
    tensor_parallel_size: Count | None = Field(None, description="GPUs an engine there. Default: as the anchor pool")
    share_engines: bool = Field(False, description="Start no second pool: the anchor engines serve both in turn")
    offload: bool = Field(False, description="Keep the shadow copy in host memory")


class Megatron(Section):
    tensor_parallel_size: Count = Field(1, description="Tensor-parallel ranks")
    pipeline_parallel_size: Count = Field(1, description="Pipeline stages")
    context_parallel_size: Count = Field(1, description="Context-parallel ranks; needs GPUs and Transformer Engine")
    expert_parallel_size: Count = Field(1, description="Expert-parallel ranks; must divide the data-parallel size")
    sequence_parallel: bool | None = Field(None, description="Split norms by token. Default: on for MoE with TP")
    distributed_optimizer: bool = Field(True, description="Shard Adam's state over the data-parallel ranks")


class Ds(Section):
    zero_stage: Annotated[int, Field(ge=2, le=3)] = Field(2, description="ZeRO stage, 2 or 3")
    attn_implementation: str | None = Field(None, description="Default: flash_attention_2 where it can run, else sdpa")
    packing_samples: bool = Field(False, description="Pack samples; needs flash-attn. Megatron always packs")


class Dcrl(Section):
    unlearn_lr: Positive = Field(3e-7, description="Size of the unlearn step")
    unlearn_rule: UnlearnRule = Field("adam", description="How the unlearn gradient becomes a step")
    unlearn_eps: Annotated[float, Field(gt=0, lt=0.5)] = Field(0.01, description="Probability clamp of the loss")
    rounding: Rounding = Field("stochastic", description="How the explorer is rounded to bf16")
    target_kl: Positive | None = Field(None, description="Steer unlearn_lr to hold the explorer's KL a token here")
    kl_samples: Count = Field(256, description="Anchor samples along which the explorer's KL is measured")
    election: Literal["harmonic", "anchor_majority", "pooled_majority"] = Field("harmonic", description="Label rule")
    reserve_reward: Share = Field(0.5, description="Reward of the anchor majority when it is not the label")
    gate: Literal["adaptive", "closed", "open"] = Field("adaptive", description="When explorer samples are trained on")
    gate_window: Count = Field(5, description="Steps over which the consensus rate is averaged")
    gate_threshold: Share = Field(0.5, description="The gate opens above this mean consensus rate")
    train_on_all: bool = Field(False, description="With the gate open, train on all 2G samples instead of G")


class Ttrl(Section):
    votes: Count | None = Field(None, description="Samples that vote. Default: G")


class CoRewarding2(Section):
    alpha_start: Share = Field(0.01, description="The policy's weight in the teacher's first update")
    alpha_end: Share = Field(1e-5, description="Its weight in the last update")


class RoutesTeacher(Section):
    alpha: Share = Field(0.02, description="The policy's weight in each of the teacher's updates")


class Answer(Section):
    extract: Literal["boxed", "choice", "last_number"] | None = Field(
        None, description="Where a response's answer is. Default: boxed, or choice for multiple-choice data"
    )


class Reward(Section):
    remote_url: str | None = Field(None, description="A .py hook, a `dcrl serve` address, or OpenRLHF reward URLs")
    num_workers: Count | None = Field(None, description="Reward actors. Default: 8, or 1 on CPU")
    retry_seconds: NonNegative = Field(120, description="How long a failing reward server is tried again")


class Eval(Section):
    dataset: str | None = Field(
        None, description="Benchmarks or files, separated by commas; `all` is the paper's eight"
    )
    split: str | None = Field(None, description="Split of a folder or hub data set")
    max_samples: Count | None = Field(None, description="At most this many questions of each")
    steps: Count | None = Field(None, description="Also evaluate every this many steps, besides before and after")
    n_samples_per_prompt: Count = Field(16, description="Responses a question")
    temperature: Annotated[float, Field(ge=0, le=2)] | None = Field(None, description="Default: as in rollouts")
    top_p: PositiveShare | None = Field(None, description="Default: as in rollouts")


class Ckpt(Section):
    save_steps: Annotated[int, Field(ge=-1)] = Field(10, description="Steps between checkpoints; -1 for none")
    max_num: Count = Field(2, description="Checkpoints to keep, besides the last from before a guard fired")


class Guard(Section):
    action: Action = Field("warn", description="What a guard does when it fires")
    patience: Count = Field(3, description="Steps in a row that a symptom must last")
    same_answer: PositiveShare = Field(0.3, description="Share of prompts, beyond chance, that one answer may win")
    no_answer: PositiveShare = Field(0.5, description="Share of responses that may lack an answer")
    truncated: PositiveShare = Field(0.5, description="Share of responses that may be cut off")
    no_advantage: PositiveShare = Field(0.98, description="Share of groups that may have no advantage")
    logprob_gap: Positive = Field(0.1, description="Nats a token that an engine may differ from the trainer")


class Wandb(Section):
    project: str | None = Field(None, description="Log to this W&B project, with the existing login")
    org: str | None = Field(None, description="W&B entity")
    group: str | None = Field(None, description="W&B group")
    run_name: str | None = Field(None, description="W&B run name. Default: the run folder's")


class Logger(Section):
    wandb: Wandb = Field(default_factory=Wandb)
    tensorboard_dir: str | None = Field(None, description="Log to TensorBoard in this folder")
    sampled_prompts: Annotated[int, Field(ge=0)] = Field(4, description="Prompts a step whose responses are stored")


class Settings(Section):
    method: str = Field(
        "dcrl", description="dcrl, grpo, ttrl, rent, co_rewarding_1, co_rewarding_2, routes_teacher, or a .py file"
    )
    backend: Literal["megatron", "deepspeed"] = Field("megatron", description="What trains the policy")
    device: Literal["cpu", "cuda"] | None = Field(None, description="Default: that of the installed vLLM build")
    dtype: Literal["bf16", "fp32"] | None = Field(None, description="Default: bf16 on GPUs, fp32 on CPU")
    run: Run = Field(default_factory=Run)
    ray: Ray = Field(default_factory=Ray)
    cluster: Cluster = Field(default_factory=Cluster)
    actor: Actor = Field(default_factory=Actor)
    data: Data = Field(default_factory=Data)
    rollout: Rollout = Field(default_factory=Rollout)
    train: Train = Field(default_factory=Train)
    algo: Algo = Field(default_factory=Algo)
    vllm: Vllm = Field(default_factory=Vllm)
    shadow: Shadow = Field(default_factory=Shadow)
    megatron: Megatron = Field(default_factory=Megatron)
    ds: Ds = Field(default_factory=Ds)
    dcrl: Dcrl = Field(default_factory=Dcrl)
    ttrl: Ttrl = Field(default_factory=Ttrl)
    co_rewarding_2: CoRewarding2 = Field(default_factory=CoRewarding2)
    routes_teacher: RoutesTeacher = Field(default_factory=RoutesTeacher)
    answer: Answer = Field(default_factory=Answer)
    reward: Reward = Field(default_factory=Reward)
    eval: Eval = Field(default_factory=Eval)
    ckpt: Ckpt = Field(default_factory=Ckpt)
    guard: Guard = Field(default_factory=Guard)
    logger: Logger = Field(default_factory=Logger)


def known(value: T | None) -> T:
    """Narrow a setting that `resolve` has filled in."""
    assert value is not None, "the settings have not been resolved"
    return value
