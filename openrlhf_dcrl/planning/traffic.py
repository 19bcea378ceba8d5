"""The bytes that a trainer rank copies between its GPU and the host in a step. A rehearsal counts the same."""

from openrlhf_dcrl.config.layout import Layout
from openrlhf_dcrl.config.model_shape import ModelShape
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.methods.base import Method
from openrlhf_dcrl.planning.choices import copies_of
from openrlhf_dcrl.planning.memory import ADAM_MOMENTS, offloaded_bytes, state_bytes, trained_bytes

# To run a copy that is on the host, a rank exchanges it with the policy, and back.
EXCHANGES = 4
# Rates that --dcrl.target_kl tries in a step, as it starts from the last step's.
STEERING_TRIES = 2


def explorers_written(settings: Resolved) -> int:
    steered = any(settings.method_options[name].target_kl for name in settings.steerable_sections[:1])
    return STEERING_TRIES if steered else 1


def host_traffic(shape: ModelShape, layout: Layout, settings: Resolved, method: type[Method]) -> dict[str, int]:
    """Of the fullest rank, both ways together, by what is copied."""
    copies = copies_of(settings, method)
    weights, teacher = max(trained_bytes(shape, layout, settings)), "average" in copies
    writes = explorers_written(settings) * ("shadow" in copies and not teacher)
    traffic = {"reference": EXCHANGES * weights * ("reference" in copies and settings.ref.offload)}
    if settings.ds.adam_offload:
        # The update takes all three tensors there and back. An explorer reads the moments that its rule needs.
        moments = {"adam": ADAM_MOMENTS, "rms": 1}.get(method.unlearning(settings).rule, 0) * writes
        traffic["optimizer"] = offloaded_bytes(shape, layout, settings) * (6 + moments) // 3
    elif layout.colocated:
        # It leaves once, after the update, and comes back for the unlearn step and for the update.
        parked = max(state["optimizer"] for state in state_bytes(shape, layout, settings, copies).values())
        traffic["optimizer"] = parked * (2 + bool(writes))
    if teacher:
        traffic["average"] = weights * (1 if settings.shadow.offload else 2)
    if "shadow" in copies and settings.shadow.offload:
        # It runs for its sync, for each explorer's KL, and as the reference where a teacher is that.
        runs = 1 + writes + (teacher and settings.algo.kl.init_coef > 0)
        traffic["shadow"] = weights * (writes + EXCHANGES * runs)
    return {name: size for name, size in traffic.items() if size}
