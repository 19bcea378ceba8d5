"""Users' data as it comes: `read_questions` makes questions of it, and `build_prompts` makes prompts of those."""

from openrlhf_dcrl.data.catalog import BENCHMARKS
from openrlhf_dcrl.data.prompts import Prompt, PromptSet, build_prompts
from openrlhf_dcrl.data.questions import Message, Question, QuestionSet
from openrlhf_dcrl.data.reader import read_questions

__all__ = ["BENCHMARKS", "Message", "Prompt", "PromptSet", "Question", "QuestionSet", "build_prompts", "read_questions"]
