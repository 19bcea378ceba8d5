"""A group hook: learn nothing from a prompt whose label has too few votes.

dcrl train --config examples/recipes/qwen3_8b.yaml --reward.remote_url examples/hooks/require_agreement.py
"""

from typing import Any

LEAST_SHARE = 0.25


def group_reward(group: dict[str, Any]) -> dict[str, Any]:
    """Gets one prompt's responses with the built-in election's result. Returns the fields to change."""
    answers = group["anchor_answers"] + group["explorer_answers"]
    if group["label"] is not None and answers.count(group["label"]) >= LEAST_SHARE * len(answers):
        return {}
    # Equal rewards give no advantage, so this prompt adds nothing to the policy gradient.
    return {
        "label": None,
        "anchor_rewards": [0.0] * len(group["anchor"]),
        "explorer_rewards": [0.0] * len(group["explorer"]),
    }
