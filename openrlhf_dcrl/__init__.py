"""Dual Consensus reinforcement learning on OpenRLHF.

The public interface is the `dcrl` command, its file formats and routes, and the names that
`openrlhf_dcrl.methods` and `openrlhf_dcrl.answers` export. Every other module is internal and may change in any
release.
"""

__version__ = "0.1.0"
