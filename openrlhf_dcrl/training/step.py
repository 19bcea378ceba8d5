"""The trainer's side of a step: it carries out what a method asks for, and records what happened."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Literal

from openrlhf_dcrl.config.families import vocabulary_size
from openrlhf_dcrl.config.model_files import read_config
from openrlhf_dcrl.config.unlearning import STEERING_KL_SAMPLES
from openrlhf_dcrl.consensus.election import Election, Rule
from openrlhf_dcrl.data import Prompt
from openrlhf_dcrl.data.prompts import with_question
from openrlhf_dcrl.errors import RunError
from openrlhf_dcrl.messages import PassReport, Readout, TokenSequence, Totals, Weights
from openrlhf_dcrl.methods.base import Group, Samples, Wanted
from openrlhf_dcrl.planning.plan import Plan
from openrlhf_dcrl.rollout.samples import Sample
from openrlhf_dcrl.runtime.trainer import totals_of
from openrlhf_dcrl.seeds import derive_seed
from openrlhf_dcrl.training.drawing import Draw, Drawer, Each
from openrlhf_dcrl.training.gradient import UNDIVIDED, EarlyGradient
from openrlhf_dcrl.training.update import Update
from openrlhf_dcrl.training.voting import Vote, Voting

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.processes import Processes

MISSED_KL = 2.0  # a factor either way
# The KL's two forward passes over one sample in 32 add 1% to the trainer's two passes forward and backward over all.
SAMPLES_A_KL_PROBE = 32


def flat(samples: Samples) -> list[Sample]:
    return [sample for group in samples for sample in group]


def _regroup(values: Sequence[float], like: Samples) -> list[list[float]]:
    remaining = iter(values)
    return [[next(remaining) for _ in group] for group in like]


def _without_gold(prompt: Prompt) -> Prompt:
    return replace(prompt, answer=None, rephrased=prompt.rephrased and _without_gold(prompt.rephrased))


class TrainingStep:
    """Implements `methods.Step`."""

    def __init__(self, plan: Plan, processes: Processes, number: int, prompts: Sequence[Prompt]) -> None:
        self._plan, self._processes, self._settings = plan, processes, plan.settings
        self.number, self.total_steps = number, plan.total_steps
        self.round = 0
        self.gold: dict[int, str] = {}
        self.prompts: Sequence[Prompt] = self._admit(prompts)
        self._own_prompts = self.prompts
        self.latest_prompts = self.prompts  # those of the last round of replacements, if there was one
        self.metrics: dict[str, float] = {}
        self.warnings: list[str] = []
        self.drawer = Drawer(plan, processes, number, self.metrics)
        self._early = EarlyGradient(processes.trainer, self._settings)
        self.update = Update(processes.trainer, self._settings, self._early, plan.method.shadow == "teacher")
        self.voting = Voting(processes.rewards, self._settings, self.gold)
        self.votes: list[Vote] = self.voting.votes
        if plan.method.shadow == "explorer":
            processes.trainer.unlearn_as(plan.method.unlearning(self._settings))
        self._ahead: tuple[Draw, int] | None = None  # begun during the step before, and its samples a prompt
        self._first_sampling: tuple[Sequence[Prompt], int] | None = None

    def _admit(self, prompts: Sequence[Prompt]) -> list[Prompt]:
        self.gold |= {prompt.index: prompt.answer for prompt in prompts if prompt.answer is not None}
        return [_without_gold(prompt) for prompt in prompts]

    @contextmanager
    def replacing(self, prompts: Sequence[Prompt]) -> Iterator[None]:
        """A round of dynamic filtering. The step's metrics, other than its timings, stay those of its own prompts."""
        metrics = {key: one for key, one in self.metrics.items() if not key.startswith("timing/")}
        self.prompts = self.latest_prompts = self._admit(prompts)
        self.round += 1
        yield
        self.prompts = self._own_prompts
        self.metrics.update(metrics)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        started, synced = time.perf_counter(), self._processes.sync_seconds
        yield
        sync = self._processes.sync_seconds - synced
        for key, seconds in ((f"timing/{phase}", time.perf_counter() - started - sync), ("timing/sync", sync)):
            self.metrics[key] = self.metrics.get(key, 0.0) + seconds

    def sync(self, model: Literal["policy", "shadow"]) -> None:
        if not (model == "policy" and self._ahead):
            with self.timed(f"sample_{self.drawer.role(model)}"):
                self._processes.sync(model)

    def _ask(self, draw: Draw, counts: Mapping[int, int]) -> Draw:
        with self.timed(f"sample_{self.drawer.role(draw.weights)}"):
            draw.ask(counts)
        return draw

    def _draw(self, weights: Weights, prompts: Sequence[Prompt], count: int, urgent: int = 0) -> Draw:
        if weights == "policy":
            self._first_sampling = self._first_sampling or (prompts, count)
            ahead, self._ahead = self._ahead, None
            if ahead and (list(ahead[0].prompts), ahead[1]) == (list(prompts), count):
                return ahead[0]
            if ahead:
                self.warnings.append("The samples drawn ahead were dropped: the method asked for others.")
                self.drawer.draws.remove(ahead[0])
        return self._ask(Draw(self.drawer, weights, prompts, urgent=urgent), dict.fromkeys(range(len(prompts)), count))

    def sample_ahead(self, previous: TrainingStep) -> None:
        """Start this step's first sampling now, taking it to be like the first of the step before."""
        if previous._first_sampling is None:
            return
        prompts, count = previous._first_sampling
        successors = [
            dict(zip((old, old.rephrased), (new, new.rephrased), strict=True))
            for old, new in zip(previous.prompts, self.prompts, strict=True)
        ]
        # In the order asked for, and a prompt that the batch held twice has two successors.
        following = [next((one.pop(prompt) for one in successors if prompt in one), None) for prompt in prompts]
        if all(following):
            draw = Draw(self.drawer, "policy", list(filter(None, following)))
            draw.ask(dict.fromkeys(range(len(prompts)), count))
            self._ahead = draw, count

    def _finished(self, draw: Draw, each: Each | None = None) -> Iterator[list[int]]:
        while True:
            with self.timed(f"sample_{self.drawer.role(draw.weights)}"):
                positions = draw.next_finished(each)
            if positions is None:
                return
            yield positions

    def _whole(self, draw: Draw, each: Each | None = None) -> list[list[Sample]]:
        for positions in self._finished(draw, each):
            if draw.weights == "policy" and self._settings.train.savings:
                # The reward workers are idle, and these votes will be asked for.
                self.voting.start_counting([draw.samples[position] for position in positions])
        return [group[:] for group in draw.samples]

    def _to_unlearn(self, samples: Iterable[Sample]) -> list[TokenSequence]:
        by_response = self._processes.trainer.unlearning.by_response
        return [replace(one.sequence(), weight=1 / len(one.tokens) if by_response else 1.0) for one in samples]

    def sample(self, count: int, prompts: Sequence[Prompt] | None = None, *, to_unlearn: int = 0) -> list[list[Sample]]:
        prompts = self.prompts if prompts is None else prompts
        if not (to_unlearn and self.drawer.overlaps):
            return self._whole(self._draw("policy", prompts, count))
        missing = min(to_unlearn, count) * len(prompts)

        def start_unlearning(samples: list[tuple[int, Sample]]) -> None:
            nonlocal missing
            wanted = self._to_unlearn(sample for place, sample in samples if place < to_unlearn)
            missing -= len(wanted)
            # Where only a share is unlearned, it is drawn first, and its gradient ends while the rest is sampled.
            self._early.add("unlearn", wanted, complete=not missing and to_unlearn < count)

        return self._whole(self._draw("policy", prompts, count, urgent=to_unlearn), start_unlearning)

    def sample_shadow(self, counts: int | Sequence[int]) -> list[list[Sample]]:
        counts = [counts] * len(self.prompts) if isinstance(counts, int) else counts
        return self._whole(self._ask(Draw(self.drawer, "shadow", self.prompts), dict(enumerate(counts))))

    def _draw_both(self, count: int) -> tuple[Draw, Draw]:
        policy = self._draw("policy", self.prompts, count)
        if not self.drawer.overlaps:
            with self.timed("sample_anchor"):
                policy.finish()
        return policy, self._draw("shadow", self.prompts, count)

    def sample_both(self, count: int) -> tuple[list[list[Sample]], list[list[Sample]]]:
        policy, shadow = self._draw_both(count)
        return self._whole(policy), self._whole(shadow)

    def stream(self, count: int) -> Iterator[list[list[Sample]]]:
        draw = self._draw("policy", self.prompts, count)
        for positions in self._finished(draw):
            yield [draw.samples[position][:] for position in positions]

    def stream_both(self, count: int) -> Iterator[tuple[list[list[Sample]], list[list[Sample]]]]:
        draws = self._draw_both(count)
        finished: set[int] = set()
        # The policy's samples are read only as far as the shadow's need them.
        own = self._finished(draws[0])
        for positions in self._finished(draws[1]):
            while not finished.issuperset(positions):
                finished.update(next(own))
            yield [draws[0].samples[at][:] for at in positions], [draws[1].samples[at][:] for at in positions]

    def stream_shadow(self, wanted: Wanted) -> Iterator[dict[int, list[Sample]]]:
        return self._rounds("shadow", wanted)

    def stream_rounds(self, wanted: Wanted) -> Iterator[dict[int, list[Sample]]]:
        return self._rounds("policy", wanted)

    def _rounds(self, weights: Weights, wanted: Wanted) -> Iterator[dict[int, list[Sample]]]:
        draw = Draw(self.drawer, weights, self.prompts, open_ended=True)
        for positions in chain([list(range(len(self.prompts)))], self._finished(draw)):
            drawn = {position: draw.samples[position][:] for position in positions}
            counts = dict(zip(positions, wanted(drawn), strict=True))
            self._ask(draw, counts)
            if complete := {position: drawn[position] for position in positions if not counts[position]}:
                yield complete

    def start_training(self, groups: Iterable[Group]) -> list[Group]:
        gathered, rollout = [], self._settings.rollout
        samples = rollout.batch_size * rollout.n_samples_per_prompt
        early = self.drawer.overlaps and self._settings.update_can_start_early(samples, self._plan.method.shadow)
        for group in groups:
            gathered.append(group)
            if early:
                with self.timed("update"):
                    self.update.start([group])
        everything = chain(self.drawer.drawn("policy"), self.drawer.drawn("shadow"))
        places = {sample: place for place, samples in enumerate(everything) for sample in samples}

        def place_of(samples: Sequence[Sample]) -> int:
            return min((places.get(sample, len(places)) for sample in samples), default=len(places))

        self.votes.sort(key=lambda vote: place_of(vote.anchor))
        return sorted(gathered, key=lambda group: place_of(group.samples))

    def unlearn(self, samples: Samples, rate: float, target_kl: float | None = None) -> float:
        if self._plan.method.shadow != "explorer":
            raise RunError('A method that unlearns must set shadow = "explorer".')
        seed = derive_seed(self._settings.train.seed, self.number, "rounding")
        batch, how = self._to_unlearn(flat(samples)), self._processes.trainer.unlearning
        terms = len(batch) if how.by_response else totals_of(batch).tokens  # of the loss's mean
        measured = how.kl_samples or (STEERING_KL_SAMPLES if target_kl else None)
        probe = batch[:: max(len(batch) // measured, 1) if measured else SAMPLES_A_KL_PROBE]

        def record_distance(report: PassReport) -> None:
            self.metrics["explorer/kl"] = report.kl
            self.metrics["explorer/response_kl"] = report.kl * totals_of(batch).tokens / len(batch)
            if report.applied:
                self.metrics["explorer/entropy_change"] = report.entropy_change
                self.metrics["explorer/loss_change"] = report.loss_change

        # Rounds of replacements would each record theirs.
        later = how.kl_may_wait and self.drawer.overlaps and not self._settings.algo.dynamic_filtering_enable
        with self.timed("unlearn"):
            rest = self._early.remainder("unlearn", batch)
            report = self._processes.trainer.unlearn(
                batch if rest is None else rest,
                rate,
                seed,
                target_kl,
                totals=Totals(terms, len(batch)) if rest is None else UNDIVIDED,
                scale=1.0 if rest is None else 1 / terms,
                probe=probe,
                measured=record_distance,
                may_measure_later=later,
            )
        self.metrics["explorer/changed_weights"] = report.changed_weights / report.weights
        self.metrics["explorer/unlearn_lr"] = report.rate
        if report.applied:
            self.metrics["policy/entropy"] = report.entropy_sum / report.tokens
            self.metrics["explorer/unlearn_loss"] = report.loss
        else:
            self.warnings.append("The unlearn step was not finite, so this step's explorer is the anchor.")
        if report.applied and target_kl and not 1 / MISSED_KL <= report.kl / target_kl <= MISSED_KL:
            section = self._plan.method.section()
            named = f"--{section}.target_kl" if hasattr(self._plan.method.Options, "target_kl") else "the target KL of"
            self.warnings.append(f"No unlearn rate met {named} {target_kl:g}: the KL is {report.kl:.2g}.")
        if report.applied and not report.changed_weights and not self._plan.method.elects:
            self.warnings.append("The unlearn step changed no weight, so the explorer is the policy. Raise its rate.")
        return report.rate

    def average_into_shadow(self, alpha: float) -> None:
        if self._plan.method.shadow != "teacher":
            raise RunError('A method that averages into the shadow model must set shadow = "teacher".')
        if self.prompts is not self._own_prompts:
            return  # The teacher has had this step's update.
        with self.timed("teacher"):
            self._early.discard()  # it may hold a KL to the teacher as it was
            self._processes.trainer.average_into_shadow(alpha)

    def answers(self, anchor: Samples, explorer: Samples | None = None) -> list[Election]:
        with self.timed("reward"):
            return self.voting.start_counting(anchor, explorer)()

    def elect(
        self,
        anchor: Samples,
        explorer: Samples | None = None,
        *,
        rule: Rule = "anchor_majority",
        reserve_reward: float = 0.0,
    ) -> list[Election]:
        hook = None if self._plan.method.supervised else self._plan.hook
        with self.timed("reward"):
            skipped = self._plan.method.skips_explorer_samples
            return self.voting.elect(anchor, explorer, rule, reserve_reward, hook, skipped)

    def appoint(self, labels: Sequence[str | None], anchor: Samples, explorer: Samples | None = None) -> list[Election]:
        with self.timed("reward"):
            return self.voting.appoint(labels, anchor, explorer)

    def has_gold(self, prompt: Prompt) -> bool:
        return self.voting.has_gold(prompt)

    def _mean_by_response(self, samples: Samples, readout: Readout) -> list[list[float]]:
        with self.timed("score"):
            values = self._processes.trainer.score([sample.sequence() for sample in flat(samples)], "policy", readout)
        return _regroup([float(own.mean()) for own in values], samples)

    def entropy(self, samples: Samples) -> list[list[float]]:
        return self._mean_by_response(samples, Readout(self._settings.rollout.temperature, quantity="entropy"))

    def certainty(self, samples: Samples) -> list[list[float]]:
        return self._mean_by_response(samples, Readout(self._settings.rollout.temperature, quantity="certainty"))

    def reword(self, prompt: Prompt, question: str) -> Prompt | None:
        limit = self._settings.data.max_len - self._settings.rollout.max_new_tokens
        reworded = with_question(prompt, question, self._plan.tokenizer)
        if not reworded or len(reworded.token_ids) > limit:
            return None
        vocabulary = vocabulary_size(read_config(self._plan.model_dir))
        return None if vocabulary and max(reworded.token_ids) >= vocabulary else reworded

    def gold_rewards(self, samples: Samples) -> list[list[float]]:
        if not self._plan.method.supervised:
            raise RunError("Only a method that sets supervised = True may use gold answers.")
        if self._plan.hook is None:
            with self.timed("reward"):
                return self.voting.gold_rewards(samples)
        decode = self._plan.tokenizer.decode
        with self.timed("reward"):
            items = [
                (decode(sample.sequence().tokens.tolist()), sample.prompt.text, self.gold.get(sample.prompt.index, ""))
                for sample in flat(samples)
            ]
            return _regroup(self._processes.rewards.score(items, self._plan.hook), samples)
