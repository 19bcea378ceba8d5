"""Finding the LaTeX in model text and turning it into MathML.

A formula becomes a tree of plain lists, `[tag, attributes?, *children]`, with known tags and attributes only.
The page builds elements from it and never parses markup. What cannot be shown faithfully stays as it was written.
"""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element

Tree = list[Any]
LONGEST_FORMULA = 1500

_UP_TO_LONGEST = f"{{1,{LONGEST_FORMULA}}}?"
_FORMULA = re.compile(
    rf"""
      ```.*?``` | \\[\\$]                                   # code and escapes are passed over
    | \$\$ (?P<dollars> [^$]{_UP_TO_LONGEST} ) \$\$
    | \\\[ (?P<brackets> (?: \\[^\[] | [^\\] ){_UP_TO_LONGEST} ) \\\]
    | (?P<environment> \\begin\{{ (?P<name> (?:align|equation|gather)\*? ) \}}
        .{_UP_TO_LONGEST} \\end\{{ (?P=name) \}} )
    | \\\( (?P<parentheses> (?: \\[^(] | [^\\] ){_UP_TO_LONGEST} ) \\\)
    | \$ (?P<dollar> (?: \\. | [^\\$\n] ){_UP_TO_LONGEST} ) \$ (?!\d)
    | (?P<boxed> \\boxed\{{ )
    """,
    re.VERBOSE | re.DOTALL,
)
_BLOCKS = ("dollars", "brackets", "environment")
# A few nested macros can expand to millions of tokens.
_DEFINITION = re.compile(r"\\(def|let|(re)?new(command|environment))(?![a-zA-Z])")
_ALIGNED = re.compile(r"\\(begin|end)\{(?:aligned|align|split|gather\*?|gathered)\}")
_EQUATION = re.compile(r"\\(?:begin|end)\{equation\*?\}")
_CHARACTER_REFERENCE = re.compile(r"&#x([0-9A-Fa-f]{1,5});")

_TOKENS = {"mi", "mn", "mo", "mtext"}
_ROWS = {"mrow", "mstyle", "mpadded", "menclose", "msqrt", "mspace", "mtable", "mtr", "mtd"}
_ARITY = {"mfrac": 2, "mroot": 2, "msub": 2, "msup": 2, "munder": 2, "mover": 2, "msubsup": 3, "munderover": 3}
_ATTRIBUTES = {"accent", "columnalign", "displaystyle", "form", "mathvariant", "movablelimits", "stretchy"}
_LENGTHS = {"linethickness", "minsize", "maxsize", "width"}
_SMALL_LENGTH = re.compile(r"0|\d(\.\d+)?em")
_DEEPEST = 40


def _tree(element: Element, depth: int = 0) -> Tree:
    tag = element.tag
    if depth > _DEEPEST or not (tag in _TOKENS or tag in _ROWS or _ARITY.get(tag) == len(element)):
        raise ValueError(f"cannot show <{tag}>")
    attributes = {
        name: value
        for name, value in element.attrib.items()
        if (name in _ATTRIBUTES and value.isalpha()) or (name in _LENGTHS and _SMALL_LENGTH.fullmatch(value))
    }
    children: list[Any] = [_tree(child, depth + 1) for child in element]
    if tag in _TOKENS and element.text:
        if tag != "mtext" and re.match(r"\\[a-zA-Z]", element.text):
            raise ValueError(f"unknown command {element.text}")
        children.insert(0, _CHARACTER_REFERENCE.sub(lambda code: chr(int(code[1], 16)), element.text))
    if tag == "menclose":
        if element.get("notation") != "box":
            raise ValueError("only boxes are drawn")
        tag, attributes = "mrow", {"class": "boxed"}  # Chromium has no <menclose>.
    if tag == "mrow" and len(children) == 1 and not attributes:
        return children[0]
    return [tag, attributes, *children] if attributes else [tag, *children]


def mathml(latex: str) -> Tree | None:
    if not latex.strip() or len(latex) > LONGEST_FORMULA or _DEFINITION.search(latex):
        return None
    if latex.count("{") - latex.count(r"\{") != latex.count("}") - latex.count(r"\}"):
        return None
    latex = _ALIGNED.sub(r"\\\1{align*}", _EQUATION.sub("", latex))
    # A model's % means per cent; as a comment it would hide the rest of the line.
    latex = re.sub(r"(?<!\\)%", r"\\%", latex)
    try:
        (row,) = convert_to_element(latex)
        return _tree(row) if len(row) else None
    except Exception:  # The converter's errors share no base class.
        return None


def _closing_brace(text: str, start: int) -> int | None:
    depth = 1
    for brace in re.finditer(r"\\.|[{}]", text[start : start + LONGEST_FORMULA]):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if not depth:
            return start + brace.end()
    return None


def find_formulas(text: str) -> Iterator[tuple[int, int, str, bool]]:
    """Start and end with delimiters, the LaTeX between them, and whether it is set on a line of its own."""
    position = 0
    while match := _FORMULA.search(text, position):
        kind, position = match.lastgroup, match.end()
        if kind == "boxed":
            end = _closing_brace(text, position)
            # The empty box of the instruction is not a formula.
            if end and end > position + 1:
                yield match.start(), end, text[match.start() : end], False
                position = end
        elif kind == "dollar" and match[kind][0].isspace() != match[kind][-1].isspace():
            position -= 1  # A price; the second sign may still open a formula.
        elif kind:
            yield match.start(), position, match[kind], kind in _BLOCKS
