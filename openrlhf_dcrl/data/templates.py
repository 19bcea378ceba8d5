"""The words around a question: the paper's instruction, or the user's template."""

import re
import string
from dataclasses import dataclass

from openrlhf_dcrl.data.questions import Content, question_text, with_question_text
from openrlhf_dcrl.errors import InputError

INSTRUCTION = r"Please reason step by step, and put your final answer within \boxed{}."
LETTER_INSTRUCTION = "Write only the letter of the correct option in the box."

# A filled box is a worked example (Minerva has many), and an empty one on its own is a blank to fill in.
_EMPTY_BOX = r"\\boxed(?:\s*\{[\s{}.…]*\}|\s*\{[^{}\d\n]{0,20}(?:answer|letter)[^{}\d\n]{0,20}\}|(?=[.,]|\s*$))"
_ASKS_FOR_BOX = re.compile(
    rf"(?:answer|result|letter|答案)[^\n]{{0,80}}{_EMPTY_BOX}|{_EMPTY_BOX}[^\n.?]{{0,40}}answer", re.IGNORECASE
)
_DAMAGED_BOX = re.compile(r"\x08oxed|(?<!\\)boxed\{")
_SLOT = re.compile(r"(?<!\{)\{0?\}(?!\})")
_ENDS_IN_BOX = re.compile(r"\\(?:boxed|fbox) ?\Z")
# Two letters or more: a lone \n is a new line that the shell did not expand.
_ENDS_IN_COMMAND = re.compile(r"\\[A-Za-z]{2,}\Z")


@dataclass(frozen=True)
class Template:
    before: str
    after: str

    def fill(self, question: str) -> str:
        repeated = asks_for_box(self.after) and question.endswith(self.after.strip())
        return self.before + question + ("" if repeated else self.after)


def parse_template(template: str) -> Template:
    """Splits a template at the question's slot. Nothing is ever formatted, so a question's braces stay text."""
    if _DAMAGED_BOX.search(template):
        raise InputError(
            rf"--data.input_template has lost the backslash of \boxed: {template!r}. "
            r"Put it in single quotes in a shell or in YAML; inside $'...' or YAML's double quotes write \\boxed."
        )
    if parsed := _as_format_string(template):
        return parsed
    slots = [slot for slot in _SLOT.finditer(template) if not _ENDS_IN_BOX.search(template, 0, slot.start())]
    if len(slots) > 1:
        slots = [slot for slot in slots if not _ENDS_IN_COMMAND.search(template, 0, slot.start())] or slots
    if len(slots) != 1:
        raise InputError(
            f"--data.input_template has {len(slots)} places for the question: {template!r}. "
            r"Mark exactly one with {}; the braces of \boxed{} do not count."
        )
    return Template(template[: slots[0].start()], template[slots[0].end() :])


def instruct(content: Content, template: Template | None, multiple_choice: bool) -> Content:
    question = question_text(content)
    if template:
        return with_question_text(content, template.fill(question))
    sentences = [] if carries_instruction(content) else [INSTRUCTION]
    if multiple_choice and LETTER_INSTRUCTION not in question:
        sentences.append(LETTER_INSTRUCTION)
    return with_question_text(content, f"{question}\n{' '.join(sentences)}") if sentences else content


def carries_instruction(content: Content) -> bool:
    if isinstance(content, str):
        return asks_for_box(content)
    return any(asks_for_box(message.content) for message in content if message.role != "assistant")


def asks_for_box(text: str) -> bool:
    return "\\boxed" in text and bool(_ASKS_FOR_BOX.search(text))


def is_only_instruction(text: str) -> bool:
    return asks_for_box(text) and len(text) < 1.5 * len(INSTRUCTION)


def _as_format_string(template: str) -> Template | None:
    """A template written for OpenRLHF, which calls str.format and so needs literal braces doubled."""
    if "{{" not in template:
        return None
    try:
        pieces = list(string.Formatter().parse(template))
    except ValueError:
        return None
    sides = [""]
    for literal, field, spec, conversion in pieces:
        sides[-1] += literal
        if field is not None:
            if field not in ("", "0") or spec or conversion or _ENDS_IN_BOX.search(sides[-1]):
                return None
            sides.append("")
    return Template(*sides) if len(sides) == 2 else None
