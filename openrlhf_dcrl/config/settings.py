"""Every setting, with its one default and its help text. A field's path is its flag: `--actor.adam.lr`.

`None` means that the value follows from the rest; `resolve` fills it in, and `Resolved` is the result.
"""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from openrlhf_dcrl.config.method_options import BUILT_IN, OptionValues, built_in_options, checked_values
from openrlhf_dcrl.config.sections.answers import Answer, Reward
from openrlhf_dcrl.config.sections.base import Free, Section
from openrlhf_dcrl.config.sections.cluster import Cluster, Ray, Run
from openrlhf_dcrl.config.sections.data import Data
from openrlhf_dcrl.config.sections.engines import Ds, Megatron, Ref, Shadow, Vllm
from openrlhf_dcrl.config.sections.records import Canary, Ckpt, Eval, Guard, Logger
from openrlhf_dcrl.config.sections.training import ActorSettings, Algo, Rollout, Train

Backend = Literal["megatron", "deepspeed"]


class Settings(Section):
    """All of a run's settings. A method reads them as `self.settings`. Methods' options are further sections."""

    model_config = ConfigDict(extra="allow")

    method: str = Field("dcrl", description=f"{', '.join(BUILT_IN)}, or a .py file")
    backend: Literal["auto", Backend] = Field(
        "auto", description="What trains the policy. auto: Megatron where it takes the model, else DeepSpeed"
    )
    device: Free[Literal["cpu", "cuda"] | None] = Field(None, description="Default: that of the installed vLLM build")
    dtype: Literal["bf16", "fp32"] | None = Field(None, description="Default: bf16 on GPUs, fp32 on CPU")
    run: Free[Run] = Field(default_factory=Run)
    ray: Free[Ray] = Field(default_factory=Ray)
    cluster: Free[Cluster] = Field(default_factory=Cluster)
    actor: ActorSettings = Field(default_factory=ActorSettings)
    data: Data = Field(default_factory=Data)
    rollout: Rollout = Field(default_factory=Rollout)
    train: Train = Field(default_factory=Train)
    algo: Algo = Field(default_factory=Algo)
    vllm: Vllm = Field(default_factory=Vllm)
    shadow: Free[Shadow] = Field(default_factory=Shadow)
    ref: Free[Ref] = Field(default_factory=Ref)
    megatron: Free[Megatron] = Field(default_factory=Megatron)
    ds: Ds = Field(default_factory=Ds)
    answer: Answer = Field(default_factory=Answer)
    reward: Reward = Field(default_factory=Reward)
    eval: Free[Eval] = Field(default_factory=Eval)
    ckpt: Free[Ckpt] = Field(default_factory=Ckpt)
    canary: Free[Canary] = Field(default_factory=Canary)
    guard: Free[Guard] = Field(default_factory=Guard)
    logger: Free[Logger] = Field(default_factory=Logger)

    @model_validator(mode="after")
    def _read_method_options(self) -> Self:
        """A user's file is not run here, since a stored run must open without it. `fit_to_method` checks its part."""
        sections, own = self.method_options, section_of_file(self.method)
        given = {name: dict(sections.pop(name)) for name in list(sections)}
        for name, options in built_in_options().items():
            if name != own:
                sections[name] = checked_values(name, options, given.pop(name, {}))
        if own:
            sections[own] = OptionValues(**given.pop(own, {}))
        if given:
            raise ValueError(f"{next(iter(given))} is not a section of the settings")
        return self

    @property
    def method_options(self) -> dict[str, Any]:
        """By section. Each is an attribute too, like any other section."""
        return not_none(self.model_extra)

    @property
    def steerable_sections(self) -> list[str]:
        """Those with DCRL's `unlearn_lr` and `target_kl`: first a user's that extends or copies it, then its own."""
        names = dict.fromkeys(filter(None, (section_of_file(self.method), "dcrl")))
        return [name for name in names if {"unlearn_lr", "target_kl"} <= dict(self.method_options.get(name, ())).keys()]

    @property
    def trains_on_every_sample(self) -> bool:
        """Whether a sample without an advantage still gets a backward pass."""
        other_terms = self.algo.kl.init_coef or self.actor.entropy_coef or self.actor.aux_loss_coef
        return bool(other_terms) or not self.train.savings

    def keeps_on_host(self, weights: str) -> bool:
        """Whether the trainer's copy of that name is in host memory, from where each use of it takes time."""
        return {"shadow": self.shadow.offload, "reference": bool(self.ref.offload), "average": True}.get(weights, False)

    def update_can_start_early(self, samples_a_step: int, shadow: str | None) -> bool:
        """Whether a group's share of the gradient is known, but for one factor, before the step's other groups are."""
        one_update = self.train.max_epochs == 1 and self.train.batch_size in (None, samples_a_step)
        # The KL and the entropy are means over tokens.
        one_denominator = self.actor.averages_tokens or not (self.algo.kl.init_coef or self.actor.entropy_coef)
        # A round of replacements unlearns again, in the buffers that hold the gradient.
        undisturbed = not (self.algo.dynamic_filtering_enable and shadow == "explorer")
        # From the host, the KL's other model is fetched once, for the whole batch.
        far = self.algo.kl.init_coef and self.keeps_on_host("shadow" if shadow == "teacher" else "reference")
        by_group = self.algo.advantage.estimator != "reinforce_baseline"
        return one_update and one_denominator and undisturbed and by_group and not far


def section_of_file(method: object) -> str | None:
    """`mine` for `--method mine.py`. None for a built-in method, or a name that cannot begin a flag."""
    if not (isinstance(method, str) and method.endswith(".py")):
        return None
    stem = Path(method).stem
    return None if stem in (*Settings.model_fields, "format", "versions", "extends") or "." in stem else stem


def not_none[T](value: T | None) -> T:
    """Tells the type checker of a value that is there by now, such as a setting that `resolve` has filled in."""
    assert value is not None, "a value that should have been filled in is missing"
    return value
