"""The built-in group hook: from response texts to an election."""

from dataclasses import asdict

from openrlhf_dcrl.answers import Judge, extract_answer
from openrlhf_dcrl.consensus.election import elect
from openrlhf_dcrl.reward.schema import Ballot, Verdict


def hold_election(ballot: Ballot, judge: Judge) -> Verdict:
    timeouts_before = judge.timeouts
    extracted = [extract_answer(text, ballot.extract) for text in (*ballot.anchor, *ballot.explorer)]
    classes = judge.classes(answer for answer in extracted if answer is not None)
    answers = [None if answer is None else classes[answer] for answer in extracted]
    split = len(ballot.anchor)
    election = elect(answers[:split], answers[split:], ballot.rule, ballot.reserve_reward)
    return Verdict(**asdict(election), timeouts=judge.timeouts - timeouts_before)
