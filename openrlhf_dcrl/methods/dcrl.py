"""Dual Consensus: the policy and an explorer that has unlearned its answers elect the label together."""

from fractions import Fraction

from openrlhf_dcrl.consensus.election import is_decided
from openrlhf_dcrl.consensus.gate import consensus_rate, gate_is_open, trained_counts
from openrlhf_dcrl.methods.base import Group, Method, Samples, Step
from openrlhf_dcrl.rollout.samples import Sample


class Dcrl(Method):
    shadow = "explorer"

    def step(self, step: Step) -> list[Group]:
        options = self.settings.dcrl
        rate = self.state.get("unlearn_lr", options.unlearn_lr) if options.target_kl else options.unlearn_lr

        anchor = step.sample(self.group_size)
        self.state["unlearn_lr"] = step.unlearn(anchor, rate, options.target_kl)
        # The gate reads only anchor votes, and tells which explorer samples will be trained on.
        gate_open = self._gate(step, anchor)
        from_anchor, from_explorer = trained_counts(self.group_size, gate_open, options.train_on_all)
        # One sample is drawn in any case, so that every step checks the explorer's pool.
        explorer = self._explore(step, anchor, at_least=max(from_explorer, 1))
        elections = step.elect(anchor, explorer, rule=options.election, reserve_reward=options.reserve_reward)
        step.metrics["consensus/gate_open"] = gate_open
        return [
            Group(
                [*first[:from_anchor], *second[:from_explorer]],
                election.anchor_rewards[:from_anchor] + election.explorer_rewards[:from_explorer],
            )
            for first, second, election in zip(anchor, explorer, elections, strict=True)
        ]

    def _gate(self, step: Step, anchor: Samples) -> bool:
        options = self.settings.dcrl
        rates = [*map(Fraction, self.state.get("rates", [])), consensus_rate(step.answers(anchor))]
        self.state["rates"] = [str(rate) for rate in rates[-options.gate_window :]]
        if options.gate == "adaptive":
            return gate_is_open(rates, options.gate_window, options.gate_threshold)
        return options.gate == "open"

    def _explore(self, step: Step, anchor: Samples, at_least: int) -> list[list[Sample]]:
        """G samples a prompt, less those that can neither change its label nor be trained on."""
        size, rule = self.group_size, self.settings.dcrl.election
        own_hook = (self.settings.reward.remote_url or "").endswith(".py")
        if own_hook or not self.settings.train.savings:
            return step.sample_shadow(size)
        drawn: list[list[Sample]] = [[] for _ in anchor]
        # Two rounds at most: each waits for its longest response.
        for undecided_total in (max(at_least, size // 2), size):
            counts = []
            for votes, samples in zip(step.answers(anchor, drawn), drawn, strict=True):
                decided = is_decided(votes.anchor_answers, votes.explorer_answers, size - len(samples), rule)
                counts.append(max((at_least if decided else undecided_total) - len(samples), 0))
            drawn = [old + new for old, new in zip(drawn, step.sample_shadow(counts), strict=True)]
        return drawn
