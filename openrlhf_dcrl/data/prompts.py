"""Questions as the model sees them: rendered, tokenized once, and within the length limit."""

import itertools
import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from openrlhf_dcrl.answers import ExtractMode
from openrlhf_dcrl.data.chat import ChatTemplate, choose_chat, render_plain, template_failure
from openrlhf_dcrl.data.escapes import escaped
from openrlhf_dcrl.data.markup import find_frame
from openrlhf_dcrl.data.questions import Content, Question, QuestionSet, as_messages, question_text
from openrlhf_dcrl.data.templates import Template, parse_template, refuse_lost_backslash
from openrlhf_dcrl.data.wording import Worded, Wording, wording_notes
from openrlhf_dcrl.errors import InputError

Pair = tuple[Worded, Worded | None]

# The tokenizer keeps offsets and masks for a whole batch, which outweigh the ids many times.
_BATCH = 512


@dataclass(frozen=True, slots=True)
class Prompt:
    """`index` is the position in `QuestionSet.questions`. Send `token_ids`: tokenizing `text` again may add a BOS.

    `question` is the user's own turn, for display. `extract` is where responses to this prompt give their answer.
    """

    index: int
    text: str
    token_ids: tuple[int, ...]
    answer: str | None
    rephrased: Prompt | None = None
    question: str = ""
    extract: ExtractMode = "boxed"


@dataclass(frozen=True)
class PromptSet:
    """The prompts that fit, and what the user should know about them."""

    prompts: list[Prompt]
    overlong: int = 0
    duplicates: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def extract(self) -> ExtractMode:
        """The extractor that most of the prompts have."""
        return Counter(prompt.extract for prompt in self.prompts).most_common(1)[0][0]


def show_prompt(prompt: Prompt) -> str:
    """A note with the prompt's exact text. Only control characters, which a terminal would obey, are escaped."""
    return f"First prompt ({len(prompt.token_ids):,} tokens):\n>>>>>>>>\n{escaped(prompt.text)}\n<<<<<<<<"


def with_question(prompt: Prompt, question: str, tokenizer: Any) -> Prompt | None:
    """The same prompt around another question. None if a template has changed the question beyond finding."""
    before, found, after = prompt.text.rpartition(prompt.question.strip() or "\0")
    if not found:
        return None
    text = before + question + after
    old, new = tokenizer([prompt.text, text], add_special_tokens=False, verbose=False)["input_ids"]
    opening = prompt.token_ids[: len(prompt.token_ids) - len(old)]
    return replace(prompt, text=text, token_ids=(*opening, *new), rephrased=None)


def check_wording(
    questions: QuestionSet, *, input_template: str | None, system_prompt: str | None, extract: ExtractMode | None
) -> list[str]:
    """The refusals and notes of `build_prompts` that need no tokenizer. With no questions, those for a bare one."""
    template, notes = _read_flags(input_template, system_prompt)
    wording = Wording(template, system_prompt, questions.multiple_choice, extract)
    return notes + wording_notes(_word(questions.questions or [Question("?", None)], wording))


def build_prompts(
    questions: QuestionSet,
    tokenizer: Any,
    *,
    input_template: str | None = None,
    system_prompt: str | None = None,
    apply_chat_template: bool | None = None,
    chat_template_kwargs: str | None = None,
    model_name: str = "",
    max_prompt_tokens: int,
    extract: ExtractMode | None = None,
    overrule: bool = True,
    expects_answers: bool = True,
) -> PromptSet:
    """Prompts of at most `max_prompt_tokens`. A longer one is dropped, never cut, and takes its pair with it.

    `chat_template_kwargs` is a JSON object. `Wording` explains `extract` and `overrule`. Without
    `expects_answers`, nothing is said about answer formats.
    """
    template, flag_notes = _read_flags(input_template, system_prompt)
    use_chat, reason = choose_chat(tokenizer, apply_chat_template, model_name, input_template)
    if chat_template_kwargs and not use_chat:
        raise InputError(
            f"--data.chat_template_kwargs has no effect, as the chat template is not applied ({reason}). "
            "Remove it, or pass --data.apply_chat_template true."
        )
    chat = ChatTemplate(tokenizer, json.loads(chat_template_kwargs or "{}")) if use_chat else None
    ending = chat.ending if chat else None
    wording = Wording(template, system_prompt, questions.multiple_choice, extract, overrule, ending)
    pairs = _word(questions.questions, wording)
    opening = _opening_ids(tokenizer)

    def render(worded: Worded, index: int) -> tuple[str, tuple[int, ...]]:
        if not chat or worded.has_markup:
            return render_plain(worded.content), opening
        try:
            return chat.render(worded.content), ()  # A chat template writes its own opening tokens.
        except Exception as error:
            raise template_failure(f"question {index + 1} of {questions.name}", error) from None

    encoded = _encode(pairs, render, tokenizer)
    prompts: list[Prompt] = []
    dropped: list[tuple[int, int]] = []
    for index, (question, (own, other)) in enumerate(zip(questions.questions, pairs, strict=True)):
        rephrased = None
        if other:
            rephrased = Prompt(index, *encoded[other.content], question.answer, None, other.question, own.extract)
        prompt = Prompt(index, *encoded[own.content], question.answer, rephrased, own.question, own.extract)
        length = max(len(side.token_ids) for side in (prompt, rephrased) if side)
        if length <= max_prompt_tokens:
            prompts.append(prompt)
        else:
            dropped.append((index, length))
    if not prompts:
        shortest = f" The shortest has {min(length for _, length in dropped):,}." if dropped else ""
        raise InputError(
            f"No prompt of {questions.name} fits in {max_prompt_tokens:,} tokens.{shortest} "
            "Raise --data.max_len, or leave less of it for the response."
        )

    duplicates = len(prompts) - len({prompt.text for prompt in prompts})
    override = " (--data.apply_chat_template overrides)" if apply_chat_template is None else ""
    notes = _chat_notes([own for own, _ in pairs], chat, reason + override)
    if chat_template_kwargs and any(own.has_markup for own, _ in pairs):
        notes.append("Warning: --data.chat_template_kwargs has no effect on prompts that hold chat markup.")
    notes += flag_notes + (wording_notes(pairs) if expects_answers else [])
    if dropped:
        notes.append(
            f"Prompts dropped for being over {max_prompt_tokens:,} tokens: {len(dropped):,} of "
            f"{len(questions.questions):,} (first is question {dropped[0][0] + 1}; "
            f"the longest has {max(length for _, length in dropped):,})."
        )
    if duplicates:
        notes.append(f"Prompts that repeat an earlier one, all kept: {duplicates:,} of {len(prompts):,}.")
    return PromptSet(prompts, len(dropped), duplicates, notes)


def _read_flags(input_template: str | None, system_prompt: str | None) -> tuple[Template | None, list[str]]:
    refuse_lost_backslash(system_prompt or "", "--data.system_prompt")
    notes = [
        rf"--data.{flag} has a backslash and an n, kept as written. For a new line in Bash use $'\n'."
        for flag, text in (("input_template", input_template), ("system_prompt", system_prompt))
        if text and "\\n" in text and "\n" not in text
    ]
    return None if input_template is None else parse_template(input_template), notes


def _word(questions: Sequence[Question], wording: Wording) -> list[Pair]:
    """Each distinct question is worded once: some published sets repeat every prompt a hundred times."""
    distinct = {(question.content, question.rephrasing): question for question in questions}
    worded = {key: wording.pair(question) for key, question in distinct.items()}
    return [worded[question.content, question.rephrasing] for question in questions]


def _encode(
    pairs: Sequence[Pair], render: Callable[[Worded, int], tuple[str, tuple[int, ...]]], tokenizer: Any
) -> dict[Content, tuple[str, tuple[int, ...]]]:
    """Text and ids of each distinct prompt. `render` gives the text, and the ids that it must start with."""
    first: dict[Content, tuple[Worded, int]] = {}
    for index, pair in enumerate(pairs):
        for worded in filter(None, pair):
            first.setdefault(worded.content, (worded, index))
    contents = list(first)
    encoded = {}
    # One int object per vocabulary entry: 8 bytes a token instead of 40.
    shared: dict[int, int] = {}
    for batch in itertools.batched(contents, _BATCH, strict=False):
        texts, openings = zip(*(render(*first[content]) for content in batch), strict=True)
        rows = tokenizer(list(texts), add_special_tokens=False, truncation=False, verbose=False)["input_ids"]
        for content, text, opening, row in zip(batch, texts, openings, rows, strict=True):
            ids = tuple(map(shared.setdefault, row, row, strict=True))
            encoded[content] = text, ids if ids[: len(opening)] == opening else opening + ids
    return encoded


def _opening_ids(tokenizer: Any) -> tuple[int, ...]:
    """What the tokenizer puts before a text. What it puts after one would end the prompt, so is never added."""
    bare = tokenizer("a", add_special_tokens=False)["input_ids"]
    full = tokenizer("a", add_special_tokens=True)["input_ids"]
    return next((tuple(full[:start]) for start in range(len(full)) if full[start : start + len(bare)] == bare), ())


def _chat_notes(worded: Sequence[Worded], chat: ChatTemplate | None, reason: str) -> list[str]:
    marked = [one for one in worded if one.has_markup]
    if len(marked) == len(worded):
        notes = ["Chat template not applied: the prompts hold chat markup already."]
    else:
        notes = [f"Chat template {'applied' if chat else 'not applied'}: {reason}."]
        if chat and marked:
            notes.append(f"Prompts that hold chat markup already, and are not templated again: {len(marked):,}.")
    frame = find_frame(question_text(marked[0].content)) if marked else None
    if chat and frame and frame.markup and (opener := frame.markup.assistant.strip()) not in chat.ending:
        notes.append(f"Warning: the prompts' chat markup ({opener}) is not what this model's template writes.")
    if chat and not chat.takes_system and any(as_messages(one.content)[0].role == "system" for one in worded):
        notes.append("The chat template takes no system message, so its text opens the user's turn.")
    return notes
