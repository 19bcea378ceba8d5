"""Finding the final answer in a response, and deciding which answers are the same."""

from openrlhf_dcrl.answers.extraction import EXTRACT_MODES, ExtractMode, extract_answer
from openrlhf_dcrl.answers.judge import Judge

__all__ = ["EXTRACT_MODES", "ExtractMode", "Judge", "extract_answer"]
