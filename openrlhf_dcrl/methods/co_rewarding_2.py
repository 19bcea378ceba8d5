"""Co-rewarding-II: the label is the majority of a teacher that trails the policy."""

import math
from dataclasses import dataclass

from openrlhf_dcrl.config.method_options import option
from openrlhf_dcrl.config.sections.base import Share
from openrlhf_dcrl.methods.base import Group, Method, Step


class CoRewarding2(Method):
    """arXiv 2508.00410. teacher ← (1 − α)·teacher + α·policy, with α on a half cosine; its majority earns 1."""

    shadow = "teacher"
    follows_total_steps = True
    streams = True

    @dataclass
    class Options:
        """The teacher's schedule."""

        alpha_start: Share = option(0.01, "The policy's weight in the teacher's first update")
        alpha_end: Share = option(1e-5, "The policy's weight in the teacher's last update")

    def step(self, step: Step) -> list[Group]:
        start, end = self.options.alpha_start, self.options.alpha_end
        progress = (step.number - 1) / max(step.total_steps - 1, 1)
        alpha = step.metrics["teacher/alpha"] = end + (start - end) * (1 + math.cos(math.pi * progress)) / 2

        step.average_into_shadow(alpha)
        return step.start_training(
            Group(samples, election.anchor_rewards)
            for groups, teacher in step.stream_both(self.group_size)
            for samples, election in zip(groups, step.elect(groups, teacher, rule="explorer_majority"), strict=True)
        )
