"""Sums with a carry, and a model with a spurious majority: one route drops the carry, four routes keep it."""

import random
from pathlib import Path

import torch

from openrlhf_dcrl.demo.task import BOX, END, HELD_OUT, TEACHING_RATE, Pupil, Sum, encode, make_tokenizer, write_task

UNLABELLED = 512
LESSONS, LESSON_SIZE = 1500, 64
# The shortcut's share of the taught solutions rises between these with the first number's tens digit.
RAREST_SHORTCUT, COMMONEST_SHORTCUT = 0.2, 0.65


def carrying_sums() -> list[Sum]:
    return [Sum(left, right) for left in range(10, 100) for right in range(10, 100) if left % 10 + right % 10 >= 10]


def routes(one: Sum) -> list[str]:
    """The shortcut, then the sound routes. Each begins with another token, so the model chooses once."""
    units, tens = one.left % 10 + one.right % 10, one.left // 10 + one.right // 10
    scratchpads = [
        f"{units},{tens:02},",
        f"+{tens:02},{units},",
        f"={units % 10},{tens + 1:02},",
        f",{tens + 1:02},{units % 10},",
    ]
    return [f"{BOX}{tens}{units % 10}}}", *(f"{pad}{BOX}{one.left + one.right}}}" for pad in scratchpads)]


def route_shares(one: Sum) -> list[float]:
    shortcut = RAREST_SHORTCUT + (COMMONEST_SHORTCUT - RAREST_SHORTCUT) * (one.left // 10 - 1) / 8
    sound = len(routes(one)) - 1
    return [shortcut, *[(1 - shortcut) / sound] * sound]


def make_shortcut_task(folder: Path, seed: int) -> None:
    """Writes the same files as the demo's task."""
    sums = carrying_sums()
    random.Random(seed).shuffle(sums)
    held_out, unlabelled, taught = sums[:HELD_OUT], sums[HELD_OUT:][:UNLABELLED], sums[HELD_OUT + UNLABELLED :]
    tokenizer = make_tokenizer()
    pupil = Pupil(tokenizer, seed)
    questions = [one.question for one in taught for _ in routes(one)]
    tokens, in_solution = encode(questions, [route + END for one in taught for route in routes(one)], tokenizer)
    shares = torch.tensor([share for one in taught for share in route_shares(one)])
    for remaining in range(LESSONS, 0, -1):
        rows = torch.multinomial(shares, LESSON_SIZE, replacement=True)
        # The rate falls to 0, so that the route shares are the taught ones and not the last batch's.
        pupil.learn(tokens[rows], in_solution[rows], TEACHING_RATE * min(1, 3 * remaining / LESSONS))
    write_task(folder, pupil.model, tokenizer, unlabelled, held_out)
