"""The final answer of a response. Every scan here is linear in the response's length."""

import re
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import Literal

from openrlhf_dcrl.answers.boxes import boxed_answer, closing_boxes
from openrlhf_dcrl.answers.extractor_file import ExtractorFile
from openrlhf_dcrl.answers.markers import after_answer_label, after_hashes, inside_answer_tags
from openrlhf_dcrl.answers.notation import normalise
from openrlhf_dcrl.answers.thinking import after_thinking, opening_reasoning_end
from openrlhf_dcrl.errors import InputError

# A built-in mode, or a user's file: its name in the settings, and an `ExtractorFile` once it is loaded.
ExtractMode = Literal["boxed", "choice", "last_number", "answer_line", "hashes", "answer_tags"] | str

# A prompt that ends with one of these has begun the answer, and the response only closes it.
_PREFILLS = ("<answer>", r"\boxed{")

# A base model that has answered goes on to invent the next question, or the user's next turn.
_NEXT_QUESTION = re.compile(
    r"\n[#*\[ ]{0,6}+(?:(?P<turn>User|Human|USER|用户)|Q(?:uestion|UESTION)?|Problem|Exercise|问题|题目|Frage|Pregunta)"
    r"(?P<number> ?\d{1,4})?\*{0,2}[:：\]]"
)
_MAX_QUESTIONS = 16

_DECORATION = r"(?:[\s*_$:：（=\"'{\[(]|\\(?:text|textbf|mathrm|mathbf)\b|\\[(\[]){0,12}+"
# "A" and "I" also open sentences: "the answer is A function that...", "Answer: I think...".
# A letter past J more often starts a name, such as "T cells", so it must stand alone.
_LETTER = (
    r"(?![AI] (?!is\b|because\b|since\b|as\b|and\b|or\b)[a-z]|I['’][a-z])"
    r"([A-J](?![A-Za-z0-9À-ɏ])|[K-Z](?=[)）*}$,。]|\.(?!\w| [a-z])|[ \t]*+(?:\n|\Z)))"
)
_STATED_CHOICE = re.compile(
    r"(?i:(?:\b(?:answer|(?:correct|best|right) (?:option|choice))\b"
    r"|\b(?:antwort|antwoord|respuesta|r[ée]ponse|r[ei]sposta|ответ|odpowiedź|cevap|jawaban(?:nya)?|đáp án)"
    r"(?: (?:corre[ct]{1,2}[ae]|finale?))?\b"
    r"|(?:答案|正确选项|故选|应选)(?:应该?)?[是为选]?|(?:答え|正解|回答)は?|정답은?)[*_]{0,2}"
    r"(?: (?:is|would be|must be|should be|will be|ist|lautet|est?|é|è|—|to|adalah|là)(?!\w))?"
    r"(?:,? (?:therefore|thus|then|also|daher|donc),?)?)"
    rf"{_DECORATION}(?:la )?(?i:(?:(?:option|choice|letter|opción|opção|opzione|letra)\b|选项){_DECORATION})?"
    rf"(?:{_LETTER}|(?<=\()([a-j])\))|\(([A-Z])\) is (?:the )?(?:correct|best|right)\b"
)
_SECOND_CHOICE = re.compile(
    r"[)*]{0,3} ?(?:or|and|oder|und|ou?|[ye]|et|или|и|[/,、或和か]) ?\(?[A-Z](?:\)|[.,。]|\s*+$)"
)
_LEADING_CHOICE = re.compile(r"\(?([A-Za-j])\)?$|\(?([A-J]|[K-Z](?=\)|. [^a-z]))[).:](?!.*\([A-J]\))")
_CHOICE_LABEL = re.compile(r"^(?:(?:option|choice|letter|answer)\b|选项)[: ]*", re.IGNORECASE)

_THOUSANDS_MARK = r"(?:,\\!|,|\{,\}|\\[, ]|[\u00a0\u2009\u202f]| (?!\d{3}[-/]))"
_DIGITS = rf"(?:\d{{1,3}}+(?:{_THOUSANDS_MARK}\d{{3}}(?!\d))++(?:\.\d++)?|\d++(?:\.\d++)?|(?<![\w.])\.\d++)"
_POWER = r"\^(?:\{-?\d++\}|-?\d++)"
_ROOT_OR_PI = r"(?:\\sqrt(?:\[\d\])?(?:\{\d++\}| ?\d)|√\d++|\\pi\b|π)"
_TERM = rf"(?:{_DIGITS}(?:{_POWER})?(?: ?{_ROOT_OR_PI})?|{_ROOT_OR_PI})"
_FRACTION = rf"(?:\\[dt]?frac ?(?:\{{-?{_TERM}\}}|\d) ?(?:\{{{_TERM}\}}|\d)|[¼-¾⅐-⅞])"
_NUMBER = re.compile(
    # The look-ahead only saves time.
    r"(?=[-−\d.\\√π¼-¾⅐-⅞])(?:(?<![\w)}\]])[-−]\\?\$?)?(?<![\d^])(?<!\^\{)(?<![a-zA-Z]_)(?<!_\{)"
    rf"(?:(?:\d++ ?)?{_FRACTION}(?:{_ROOT_OR_PI})?|\d++ \d++/\d++|\d\d?:[0-5]\d(?![\d:])"
    rf"|{_TERM}(?:[eE][-+]?\d++|/{_TERM}| ?(?:\\times|\\cdot|×) ?10{_POWER}| (?:thousand|[mb]illion|trillion)\b)?)"
)


def extract_answer(response: str, mode: ExtractMode = "boxed", prompt: str = "") -> str | None:
    """The answer as the response writes it after any reasoning block, or None where it gives none.

    `prompt` is the text that the model saw. Its end may have opened the reasoning block, a box or an answer tag.
    """
    if isinstance(mode, ExtractorFile):
        return mode.answer(response, prompt)
    if mode not in _EXTRACTORS:
        raise InputError(f"Unknown way to extract answers: {mode!r}. Choose from {', '.join(EXTRACT_MODES)}.")
    prefill = next(filter(prompt.rstrip().endswith, _PREFILLS), "")
    response, extract = prefill + response, _EXTRACTORS[mode]
    for heading in islice(_NEXT_QUESTION.finditer(f"\n{response}"), _MAX_QUESTIONS):
        if heading["number"] and int(heading["number"]) == 1:  # The response numbers the parts of its own question.
            break
        if heading.start() >= opening_reasoning_end(response):
            # Before any answer, a heading may only restate the question.
            earlier = after_thinking(response[: heading.start()], prompt)
            if (answer := extract(earlier)) or (heading["turn"] and earlier.strip()):
                return answer
    return extract(after_thinking(response, prompt))


def load_extractor(name: str) -> ExtractMode:
    """What `--answer.extract` names: a built-in mode, or a user's file."""
    if name.endswith(".py"):
        return ExtractorFile.load(name)
    if name not in _EXTRACTORS:
        raise InputError(f"--answer.extract cannot be {name!r}. Give a .py file or one of {', '.join(EXTRACT_MODES)}.")
    return name


def _last_match(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    matches = deque(pattern.finditer(text), maxlen=1)
    return matches[0] if matches else None


def _choice(response: str) -> str | None:
    if letters := {letter for box in closing_boxes(response) if (letter := _leading_letter(box.content))}:
        return letters.pop() if len(letters) == 1 else None
    tagged = inside_answer_tags(response)
    return (tagged and _unboxed_choice(tagged)) or _unboxed_choice(response)


def _unboxed_choice(response: str) -> str | None:
    if stated := _last_match(_STATED_CHOICE, response):
        hedged = _SECOND_CHOICE.match(response, stated.end())
        return None if hedged else (stated[1] or stated[2] or stated[3]).upper()
    lines = response.strip().splitlines()
    # The last of several lettered lines is the end of a list of options, not a choice among them.
    if not lines or sum(_LEADING_CHOICE.match(line.strip("*- ")) is not None for line in lines) > 1:
        return None
    return _leading_letter(lines[-1].replace("**", ""))


def _leading_letter(text: str) -> str | None:
    letter = _LEADING_CHOICE.match(_CHOICE_LABEL.sub("", normalise(text, mark_words=False)))
    return (letter[1] or letter[2]).upper() if letter else None


def _last_number(response: str) -> str | None:
    number = _last_match(_NUMBER, response)
    return re.sub(r"\\?\$", "", number[0]).replace("−", "-") if number else None


_EXTRACTORS: dict[str, Callable[[str], str | None]] = {
    "boxed": boxed_answer,
    "choice": _choice,
    "last_number": _last_number,
    "answer_line": after_answer_label,
    "hashes": after_hashes,
    "answer_tags": inside_answer_tags,
}
EXTRACT_MODES = tuple(_EXTRACTORS)
