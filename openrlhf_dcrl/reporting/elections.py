"""Choosing the elections and responses that fit on the report's page.

One election is taken from each step in turn, and the steps are ordered so that stopping anywhere leaves them spread
over the whole run. Within a step, prompts with stored responses come first, then those whose label overruled the
anchor's majority. Within a prompt, the first responses are one for the label and one for the majority.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile, zip_longest
from typing import Any

from openrlhf_dcrl.data.markup import own_text
from openrlhf_dcrl.reporting.runs import MALFORMED, RunReader
from openrlhf_dcrl.reporting.texts import Texts, shortened, size_of

SIDES = ("anchor", "explorer")
# These bound the time and memory spent on rollouts, over all runs. A paper-sized run is within both.
MOST_BYTES_READ, MOST_ELECTIONS_READ = 400_000_000, 60_000
# Converting one takes up to a millisecond, and a run that was asked to stop is waiting for its report.
MOST_FORMULAS = 10_000
LONGEST_PROMPT, LONGEST_ANSWER, LONGEST_RESPONSE, RESPONSE_EXCERPT = 4000, 200, 20_000, 3000
LONGEST_TITLE = 160
VOTES_SHARE = 0.4  # of the budget, when the responses could fill the rest


@dataclass(frozen=True)
class Response:
    """One stored response. `side` is its voter, as an index into SIDES."""

    side: int
    answer: str | None
    reward: float | None
    text: str


@dataclass(frozen=True)
class StoredElection:
    """One prompt's election, as read from rollouts/. `right` holds the answers that equal the gold one, if known."""

    step: int
    index: int
    prompt: str
    question: str
    label: str | None
    majority: str | None
    gold: str | None
    right: frozenset[str] | None
    votes: list[Counter[str | None]]  # by side
    responses: list[Response]  # in the order in which they get a place on the page

    @property
    def overruled(self) -> bool:
        return self.label is not None and self.label != self.majority


def _text(value: Any) -> str | None:
    return None if value is None else str(value)


def _in_turns[T](queues: Sequence[Sequence[T]]) -> Iterator[T]:
    return (item for turn in zip_longest(*queues) for item in turn if item is not None)


def _spread[T](items: Sequence[T]) -> list[T]:
    """The items reordered so that every prefix is spread evenly: the last, the first, the middle, the quarters."""
    inner = sorted(range(1, len(items) - 1), key=lambda position: (-(position & -position), f"{position:b}"[::-1]))
    return [items[position] for position in dict.fromkeys([len(items) - 1, 0, *inner])] if items else []


def _parse(step: int, record: dict[str, Any]) -> StoredElection:
    label, majority, right = _text(record["label"]), _text(record["anchor_majority"]), record["right_answers"]
    votes = []
    by_answer: dict[str | None, list[Response]] = {answer: [] for answer in (label, majority) if answer is not None}
    for number, side in enumerate(record[name] for name in SIDES):
        answers = [_text(answer) for answer in side["answers"]]
        votes.append(Counter(answers))
        for answer, reward, text in zip(answers, side["rewards"], side["responses"] or [], strict=False):
            reward = None if reward is None else round(reward * 1000) / 1000
            by_answer.setdefault(answer, []).append(Response(number, answer, reward, str(text)))
    if label is not None:
        # Show the label in the second voter's words, to compare with the anchor's response for its majority.
        by_answer[label].sort(key=lambda response: -response.side)
    return StoredElection(
        step=step,
        index=int(record["index"]),
        prompt=shortened(str(record["prompt"]), LONGEST_PROMPT),
        # Older runs stored only the prompt.
        question=str(record.get("question") or own_text(str(record["prompt"])))[:LONGEST_PROMPT],
        label=label,
        majority=majority,
        gold=_text(record["gold"]),
        right=None if right is None else frozenset(right),
        votes=votes,
        responses=list(_in_turns(list(by_answer.values()))),
    )


def _read(run: RunReader, share: float) -> list[StoredElection]:
    """In the order in which they get a place."""
    files = run.by_step("rollouts", "step-*.jsonl")
    steps: list[list[StoredElection]] = []
    bytes_left, elections_left = share * MOST_BYTES_READ, share * MOST_ELECTIONS_READ
    for step, path in _spread(files):
        if bytes_left <= 0 or elections_left <= 0:
            run.notes.append(f"Elections were read from {len(steps):,} of {len(files):,} steps, spread over the run.")
            break
        elections = []
        for record in run.records(path):
            try:
                elections.append(_parse(step, record))
            except (OverflowError, *MALFORMED):
                run.damaged.add(path)
        steps.append(sorted(elections, key=lambda one: (not one.responses, not one.overruled)))
        bytes_left -= path.stat().st_size if path.exists() else 0
        elections_left -= len(elections)
    return _with_titles(list(_in_turns(steps)))


def _with_titles(elections: list[StoredElection]) -> list[StoredElection]:
    """Cuts each question to a line of the list, after any opening lines that they all share, such as an instruction."""
    questions = {one.question for one in elections} or {""}
    # A prefix of both the first and the last in sorted order is a prefix of all.
    pairs = zip(min(questions).split("\n")[:-1], max(questions).split("\n")[:-1], strict=False)
    shared = sum(len(line) + 1 for line, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)) * (len(questions) > 1)
    return [replace(one, question=one.question[shared:].lstrip()[:LONGEST_TITLE]) for one in elections]


def _entry(election: StoredElection, texts: Texts) -> dict[str, Any]:
    """A candidate is `[text, anchor votes, explorer votes, is right]`; label and majority are positions among them."""
    anchor, explorer = election.votes
    answers = _candidates(election)

    def text(answer: str | None) -> int | None:
        return None if answer is None else texts.add(answer[:LONGEST_ANSWER], is_answer=True)

    return {
        "step": election.step,
        "index": election.index,
        "prompt": texts.add(election.prompt),
        "question": texts.add(election.question),
        "candidates": [[text(one), anchor[one], explorer[one], int(one in (election.right or ()))] for one in answers],
        "label": None if election.label is None else answers.index(election.label),
        "majority": None if election.majority is None else answers.index(election.majority),
        "gold": text(election.gold),
        "stored": len(election.responses),
        "responses": [],
    }


def _candidates(election: StoredElection) -> list[str | None]:
    pooled = election.votes[0] + election.votes[1]
    leaders = [answer for answer in (election.label, election.majority) if answer is not None]
    return list(dict.fromkeys([*leaders, *sorted(pooled, key=lambda answer: (answer is None, -pooled[answer]))]))


class _Selection:
    """The budget is checked before each addition, so it is passed by one addition at most."""

    def __init__(self, stored: list[StoredElection], texts: Texts, budget: float, formulas: float) -> None:
        self.entries: list[dict[str, Any]] = []
        self.responses = self.excerpts = 0
        self._stored, self._texts, self._budget = stored, texts, budget
        self._size, self._formulas, self._earlier_conversions = -texts.size, formulas, texts.conversions
        response_characters = sum(len(response.text) for one in stored for response in one.responses)
        self._add_votes(VOTES_SHARE)
        self._add_responses(LONGEST_RESPONSE if response_characters < budget / 2 else RESPONSE_EXCERPT)
        self._add_votes(1.0)

    def _has_room(self, share: float) -> bool:
        conversions = self._texts.conversions - self._earlier_conversions
        return self._size + self._texts.size < share * self._budget and conversions < share * self._formulas

    def _add_votes(self, share: float) -> None:
        while len(self.entries) < len(self._stored) and self._has_room(share):
            self.entries.append(_entry(self._stored[len(self.entries)], self._texts))
            self._size += size_of(self.entries[-1])

    def _add_responses(self, longest: int) -> None:
        # Two at a time, so that a prompt shows both sides of an overruled vote or neither.
        pairs = [
            [(one, entry, pair) for pair in itertools.batched(one.responses, 2, strict=False)]
            for one, entry in zip(self._stored, self.entries, strict=False)
            if one.responses
        ]
        for election, entry, pair in _in_turns(pairs):
            if not self._has_room(1.0):
                return
            answers = _candidates(election)
            for response in pair:
                text = self._texts.add(shortened(response.text, longest))
                entry["responses"].append([response.side, answers.index(response.answer), response.reward, text])
                self._size += size_of(entry["responses"][-1])
                self.responses += 1
                self.excerpts += len(response.text) > longest


def choose_elections(run: RunReader, texts: Texts, budget: float, share_of_work: float) -> list[dict[str, Any]]:
    """About `budget` bytes, counting what `texts` gains. What is left out goes into the run's notes."""
    stored = _read(run, share_of_work)
    chosen = _Selection(stored, texts, budget, share_of_work * MOST_FORMULAS)
    if len(chosen.entries) < len(stored):
        overruled = [one.overruled for one in stored]
        run.notes.append(
            f"{len(chosen.entries):,} of {len(stored):,} elections fit on this page, with "
            f"{sum(overruled[: len(chosen.entries)]):,} of the {sum(overruled):,} overruled ones. Those with responses "
            "and overruled ones were taken first, so they are no random sample. rollouts/ has them all."
        )
    if chosen.responses < (responses := sum(len(one.responses) for one in stored)):
        run.notes.append(f"{chosen.responses:,} of {responses:,} stored responses fit on this page.")
    if chosen.excerpts:
        run.notes.append(f"{chosen.excerpts:,} long responses are shown without their middle.")
    return sorted(chosen.entries, key=lambda entry: (entry["step"], not entry["responses"]))
