"""The public interface for writing a method: subclass `Method`, and pass the file as `--method FILE.py`."""

from openrlhf_dcrl.consensus.election import Election
from openrlhf_dcrl.methods.base import Group, Method, Step
from openrlhf_dcrl.rollout.samples import Sample

__all__ = ["Election", "Group", "Method", "Sample", "Step"]
