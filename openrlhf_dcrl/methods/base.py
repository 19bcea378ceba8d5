"""What a method is, and what it may ask of the trainer."""

# With lazy annotations, `inspect.signature` would fail on the names that only the type checker imports.
from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol

from openrlhf_dcrl.config.method_options import Configurable, built_in_options, make_options, schema_of
from openrlhf_dcrl.config.sections.base import MAY_CHANGE
from openrlhf_dcrl.config.settings import Settings
from openrlhf_dcrl.config.unlearning import Unlearning
from openrlhf_dcrl.consensus.election import Election, Rule

# `--help` imports every built-in method for its options, and should not wait for numpy and the data readers.
if TYPE_CHECKING:
    from openrlhf_dcrl.data import Prompt
    from openrlhf_dcrl.rollout.samples import Sample

Samples = Sequence[Sequence["Sample"]]  # one list a prompt
# Some prompts' samples so far, by their position in `Step.prompts`; and a function that says how many more each needs.
Drawn = Mapping[int, Sequence["Sample"]]
Wanted = Callable[[Drawn], Sequence[int]]


@dataclass(frozen=True)
class Group:
    """Samples whose advantages are normalised together. Groups with different `loss` names form separate
    means, which are added. `weight` multiplies the advantages, which a scale on the rewards would not.

    `advantages`, if given, take the place of those that the estimator would make of the rewards."""

    samples: Sequence[Sample]
    rewards: Sequence[float]
    loss: str = "policy"
    weight: float = 1.0
    advantages: Sequence[float] | None = None

    @property
    def teaches(self) -> bool:
        """Whether any sample has an advantage, length penalties aside."""
        return bool(self.weight) and (len(set(self.rewards)) > 1 if self.advantages is None else any(self.advantages))


@dataclass(frozen=True)
class Workload:
    """What a step asks for each prompt. Only the plan's estimates of time read it."""

    samples: int  # from the policy; the first G are trained on
    second_round: int = 0  # more of them, for a prompt whose vote is close
    shadow_samples: int = 0
    shadow_in_halves: bool = False  # the second half is drawn only for a prompt whose vote is close
    trains_on_shadow: bool = False  # on all of its samples, beside the policy's
    wordings: int = 1  # each is sampled and trained on like a prompt
    unlearn_share: float = 1.0  # of the policy's samples, where there is an explorer
    scores_samples: bool = False  # the trainer scores each before it is rewarded, so no group's rewards are equal
    streamed: bool = False  # groups go through `Step.start_training`


class Step(Protocol):
    """One training step, as a method sees it. Its prompts carry no gold answers."""

    number: int  # from 1
    total_steps: int
    round: int  # 0 for the step's own prompts; from 1 for those that replace filtered ones
    prompts: Sequence[Prompt]
    metrics: dict[str, float]  # added to this step's line in metrics.jsonl

    def sync(self, model: Literal["policy", "shadow"]) -> None:
        """Send the model's weights to its engines. Sampling does so by itself where they are behind."""

    def sample(self, count: int, prompts: Sequence[Prompt] | None = None, *, to_unlearn: int = 0) -> list[list[Sample]]:
        """`count` responses a prompt from the policy. If `unlearn` will get the first `to_unlearn` of each prompt's,
        those are drawn first, and the trainer starts on its gradient as each of them ends."""

    def sample_shadow(self, counts: int | Sequence[int]) -> list[list[Sample]]:
        """The next responses to each prompt from the shadow model."""

    def sample_both(self, count: int) -> tuple[list[list[Sample]], list[list[Sample]]]:
        """`sample` and `sample_shadow`, at the same time where the two pools have devices of their own."""

    def stream(self, count: int) -> Iterator[list[list[Sample]]]:
        """As `sample`, a few prompts at a time, in the order in which they finish."""

    def stream_both(self, count: int) -> Iterator[tuple[list[list[Sample]], list[list[Sample]]]]:
        """As `sample_both`, a few prompts at a time."""

    def stream_shadow(self, wanted: Wanted) -> Iterator[dict[int, list[Sample]]]:
        """Samples each prompt from the shadow model until `wanted` asks for no more. Yields the prompts that have
        reached that point, by their position in `prompts`."""

    def stream_rounds(self, wanted: Wanted) -> Iterator[dict[int, list[Sample]]]:
        """As `stream_shadow`, from the policy."""

    def start_training(self, groups: Iterable[Group]) -> list[Group]:
        """The trainer starts on each group's gradient as it comes. Returns the groups in the prompts' order, for
        `Method.step` to return. If it returns others, the gradient is computed again."""

    def unlearn(self, samples: Samples, rate: float, target_kl: float | None = None) -> float:
        """Make the shadow model the policy after one step of unlearning `samples`. Returns the rate used,
        which differs from `rate` only to reach `target_kl`."""

    def average_into_shadow(self, alpha: float) -> None:
        """shadow ← (1 − alpha) · shadow + alpha · policy, in fp32."""

    def answers(self, anchor: Samples, explorer: Samples | None = None) -> list[Election]:
        """Each sample's answer class and the anchor majority, with no hook and no record in the metrics."""

    def elect(
        self,
        anchor: Samples,
        explorer: Samples | None = None,
        *,
        rule: Rule = "anchor_majority",
        reserve_reward: float = 0.0,
    ) -> list[Election]:
        """Send each prompt's responses to the reward hook. A prompt that `has_gold` gets that as its label."""

    def has_gold(self, prompt: Prompt) -> bool:
        """Whether `elect` and `appoint` will use its gold answer, whatever the votes. Needs --reward.use_gold."""

    def appoint(self, labels: Sequence[str | None], anchor: Samples, explorer: Samples | None = None) -> list[Election]:
        """In place of `elect`: reward and record labels that the method chose from `answers(anchor, explorer)`."""

    def entropy(self, samples: Samples) -> list[list[float]]:
        """Each response's mean token entropy under the policy, in nats."""

    def certainty(self, samples: Samples) -> list[list[float]]:
        """Each response's mean, over its tokens, of logsumexp(logits) − mean(logits) under the policy."""

    def reword(self, prompt: Prompt, question: str) -> Prompt | None:
        """`prompt` with `question` in place of its own, for `sample`. None if that would be over the length limit."""

    def gold_rewards(self, samples: Samples) -> list[list[float]]:
        """1 for the gold answer, else 0; or the user's OpenRLHF reward hook. Only for `supervised` methods."""


def unlearning_by(options: Any) -> Unlearning:
    clamp = options.unlearn_eps, 1 - options.unlearn_eps
    return Unlearning(options.unlearn_rule, options.rounding, clamp, kl_samples=options.kl_samples)


class Method(Configurable, ABC):
    """A way to turn a step's prompts into rewarded samples. The class attributes say what it needs.

    A nested dataclass `Options` declares its settings. In mine.py, the field `lead` is the flag `--mine.lead`, and
    `self.options.lead`.
    """

    shadow: ClassVar[Literal["explorer", "teacher"] | None] = None  # also names the second pool
    supervised: ClassVar[bool] = False
    elects: ClassVar[bool] = True  # whether it calls `Step.elect` or `Step.appoint`
    needs_correction: ClassVar[bool] = False  # whether the importance correction is part of it
    needs_rephrasings: ClassVar[bool] = False
    uses_reward_hook: ClassVar[bool] = True
    # Whether a short explorer list stands for one as long as the anchor's, whose other samples count but cast no vote.
    skips_explorer_samples: ClassVar[bool] = False
    streams: ClassVar[bool] = False  # for the default `workload`: whether training starts while it still samples
    follows_total_steps: ClassVar[bool] = False  # whether a longer run would change the earlier steps

    def __init__(self, settings: Settings) -> None:
        """Raise ValueError for settings that cannot work; no model has been loaded yet."""
        self.settings = settings
        self.group_size = settings.rollout.n_samples_per_prompt
        # Saved in checkpoints as JSON. Anything that shapes a later step belongs here.
        self.state: dict[str, Any] = {}

    @classmethod
    def options_of(cls, settings: Settings) -> Any:
        """An instance of `Options`, or None without that class."""
        if (section := cls.section()) is None:
            return None
        return make_options(section, cls.Options, dict(settings.method_options.get(section, ())))

    @cached_property
    def options(self) -> Any:
        return self.options_of(self.settings)

    @classmethod
    def free_options(cls, settings: Settings) -> list[str]:
        """The flags of `Options` that a resumed run may change: those marked `Free`."""
        fields = schema_of(cls.Options).model_fields if cls.Options else {}
        return [f"{cls.section()}.{name}" for name, field in fields.items() if MAY_CHANGE in field.metadata]

    @classmethod
    def workload(cls, settings: Settings) -> Workload:
        size = settings.rollout.n_samples_per_prompt
        wordings = 1 + cls.needs_rephrasings
        return Workload(size, shadow_samples=size if cls.shadow else 0, wordings=wordings, streamed=cls.streams)

    @classmethod
    def unlearning(cls, settings: Settings) -> Unlearning:
        """How `Step.unlearn` makes the explorer. Unless a method says otherwise, as the --dcrl.* flags do."""
        dcrl = built_in_options()["dcrl"]
        if cls.Options and issubclass(cls.Options, dcrl):
            return unlearning_by(cls.options_of(settings))
        # A user's dcrl.py has taken over those flags, and need not have them all.
        return unlearning_by(SimpleNamespace(vars(dcrl()) | dict(settings.method_options["dcrl"])))

    @abstractmethod
    def step(self, step: Step) -> list[Group]:
        """Sample and reward. The trainer updates the policy on the groups returned.

        With dynamic filtering it is called again in the same step, on the prompts that replace filtered ones.
        """
