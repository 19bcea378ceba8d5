def boxed(*answers: object) -> list[str]:
    return ["I give up." if answer is None else f"So \\boxed{{{answer}}}." for answer in answers]


# The anchor's majority is 7, with 3 votes of 6. Harmonic scores: 7 gets 2·3·1/4/6 = 1/4, a half 2·2·3/5/6 = 2/5.
WORKED = {
    "anchor": boxed(7, "0.5", 7, "\\frac12", 7, None),
    "explorer": boxed("1/2", "0.5", "0.5", 7, 9, 9),
}
WORKED_RESULT = {
    "label": "0.5",
    "anchor_majority": "7",
    "anchor_rewards": [0.5, 1, 0.5, 1, 0.5, 0],
    "explorer_rewards": [1, 1, 1, 0.5, 0, 0],
}
