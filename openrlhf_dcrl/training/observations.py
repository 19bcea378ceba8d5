"""A step's metrics and its record of elections. Without --reward.use_gold, gold answers reach only these."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import TYPE_CHECKING, Any

from openrlhf_dcrl.consensus.election import tally
from openrlhf_dcrl.consensus.gate import consensus_rate
from openrlhf_dcrl.methods.base import Group
from openrlhf_dcrl.rollout.samples import Sample
from openrlhf_dcrl.training.step import TrainingStep, Vote, flat

if TYPE_CHECKING:
    from openrlhf_dcrl.runtime.reward_workers import RewardWorkers


@dataclass(frozen=True)
class Observation:
    """What is recorded of a step."""

    metrics: dict[str, float]
    elections: list[dict[str, Any]]


def _answers_by_sample(vote: Vote) -> dict[Sample, str | None]:
    answers = (*vote.election.anchor_answers, *vote.election.explorer_answers)
    return dict(zip((*vote.anchor, *vote.explorer), answers, strict=True))


def _right_answers(votes: Sequence[Vote], gold: dict[int, str], rewards: RewardWorkers) -> list[set[str] | None]:
    """For each vote, its answers that equal the gold one; None where there is no gold answer."""
    candidates = {
        position: sorted(tally([vote.election.label, *_answers_by_sample(vote).values()]))
        for position, vote in enumerate(votes)
        if vote.anchor[0].prompt.index in gold
    }
    prompts = [vote.anchor[0].prompt for vote in votes]
    graded = rewards.grade([(answers, gold[prompts[at].index], prompts[at]) for at, answers in candidates.items()])
    right = {
        position: {answer for answer, correct in zip(answers, grades, strict=True) if correct}
        for (position, answers), grades in zip(candidates.items(), graded, strict=True)
    }
    return [right.get(position) for position in range(len(votes))]


def _accuracies(
    votes: Sequence[Vote], right: Sequence[set[str] | None], reward_of: dict[Sample, float], elected: bool
) -> dict[str, float]:
    graded = [(vote, answers) for vote, answers in zip(votes, right, strict=True) if answers is not None]
    if not graded:
        return {}
    correct = {
        sample: found in answers for vote, answers in graded for sample, found in _answers_by_sample(vote).items()
    }
    metrics = {
        "label/majority_accuracy": fmean(vote.election.anchor_majority in answers for vote, answers in graded),
        "response/accuracy": fmean(correct[sample] for vote, _ in graded for sample in vote.anchor),
    }
    # By the election, as a method may scale its rewards. A sample's vote as an anchor counts before any other.
    earned = {
        one: reward for vote in votes for one, reward in zip(vote.explorer, vote.election.explorer_rewards, strict=True)
    }
    earned |= {
        one: reward for vote in votes for one, reward in zip(vote.anchor, vote.election.anchor_rewards, strict=True)
    }
    agreements = [(earned[sample] >= 1) == correct[sample] for sample in reward_of if sample in correct]
    # A label that is the gold answer is right by construction, and says nothing of the vote.
    if elected and agreements and not any(vote.election.from_gold for vote in votes):
        metrics["label/accuracy"] = fmean(vote.election.label in answers for vote, answers in graded)
        metrics["reward/accuracy"] = fmean(agreements)
    return metrics


def _record(
    vote: Vote, gold: str | None, right: set[str] | None, reward_of: dict[Sample, float], with_responses: bool
) -> dict[str, Any]:
    election, prompt = vote.election, vote.anchor[0].prompt
    record = {
        "index": prompt.index,
        "prompt": prompt.text,
        "question": prompt.question,
        "label": election.label,
        "from_gold": election.from_gold,
        "anchor_majority": election.anchor_majority,
        "gold": gold,
        "right_answers": None if right is None else sorted(right),
    }
    sides = {"anchor": (vote.anchor, election.anchor_answers), "explorer": (vote.explorer, election.explorer_answers)}
    return record | {
        side: {
            "answers": answers,
            "rewards": [reward_of.get(sample) for sample in samples],
            "responses": [sample.text for sample in samples] if with_responses else None,
        }
        for side, (samples, answers) in sides.items()
    }


def observe(step: TrainingStep, groups: Sequence[Group], rewards: RewardWorkers, sampled_prompts: int) -> Observation:
    step.voting.finish_counting()
    elected, votes = bool(step.votes), step.votes
    if not elected:
        drawn = step.drawer.drawn("policy") or step.drawer.drawn("shadow")
        counted = zip(drawn, step.answers(drawn), strict=True)
        votes = [Vote(samples, [], replace(election, label=None)) for samples, election in counted]
    reward_of = {one: reward for group in groups for one, reward in zip(group.samples, group.rewards, strict=True)}
    right = _right_answers(votes, step.gold, rewards)
    anchor, shadow = flat(step.drawer.drawn("policy")), flat(step.drawer.drawn("shadow"))
    voted = [elected and not vote.election.from_gold for vote in votes]
    overruled = [
        own and vote.election.label != vote.election.anchor_majority for own, vote in zip(voted, votes, strict=True)
    ]
    metrics = {
        "reward/mean": fmean(reward_of.values()),
        "reward/no_advantage": fmean(not group.teaches for group in groups),
        "consensus/rate": float(consensus_rate([vote.election for vote in votes])),
        "response/length": fmean(len(sample.tokens) for sample in anchor or shadow),
        "response/truncated": fmean(sample.truncated for sample in anchor or shadow),
        "response/no_answer": fmean(answer is None for vote in votes for answer in vote.election.anchor_answers),
        "tokens/generated": sum(len(sample.tokens) for sample in (*anchor, *shadow)),
        "samples/anchor": len(anchor),
        "samples/shadow": len(shadow),
    }
    if any(voted):
        metrics["label/overruled"] = sum(overruled) / sum(voted)
    if elected:
        metrics["label/from_gold"] = 1 - fmean(voted)
    metrics |= _accuracies(votes, right, reward_of, elected)

    shown = sorted(range(len(votes)), key=lambda position: not overruled[position])[:sampled_prompts]
    records = [
        _record(vote, step.gold.get(vote.anchor[0].prompt.index), right[position], reward_of, position in shown)
        for position, vote in enumerate(votes)
    ]
    return Observation(metrics, records)
