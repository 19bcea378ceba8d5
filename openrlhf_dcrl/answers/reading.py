"""Reads the structure of a normalised answer, from the loosest separator to the tightest. Nothing is evaluated."""

import re
from itertools import product

from openrlhf_dcrl.answers.formulas import VARIABLE, read_formula, variable_name
from openrlhf_dcrl.answers.lists import in_axis_order, read_list, read_point
from openrlhf_dcrl.answers.notation import MAX_ANSWER_CHARS, WORD, bare
from openrlhf_dcrl.answers.regions import ABOVE_ALL, BELOW_ALL, REALS, as_region, interval, union
from openrlhf_dcrl.answers.scalars import read_amount, read_scalar
from openrlhf_dcrl.answers.shapes import Named, Option, Ordered, Region, Relation, Scalar, Shape, Unordered
from openrlhf_dcrl.answers.splitting import split, unbracket

_MAX_DEPTH = 16
_MAX_FREE_SIGNS = 3

_LEAD_IN = re.compile(
    rf"^(?:(?:{WORD}?(?:the|final|answer|is|only|approximately|about|exactly|option|choice)\b:? ?)+|[=≈] ?)(?=\S)",
    re.IGNORECASE,
)
_CLAUSE_START = re.compile(rf",? ?(?:{WORD}?\b(?:for|where)\b|\\forall)|[,(](?= ?[a-z] ?\\in ?\\mathbb)")
# A closing clause made only of these says what kind of number a letter is, and adds no condition.
_DOMAIN_CLAUSE = re.compile(
    r"(?:[ ,()]|\\forall|\\in\b|\\mathbb ?\{?[RZNQC]\}?(?:[_^]\{?[+*]\}?)?|\b(?:[a-zA-Z]|for|where|all|any|some|every|"
    r"each|is|an|are|and|arbitrary|positive|real|natural|(?:integer|number|constant)s?)\b)++"
)
_CONNECTIVE = r"(?:[,;] ?)?\b(?:or|and)\b|;|,"
_GROUPED_NUMBER = re.compile(r"(?<![0-9,.])[1-9][0-9]{0,2}(?:,[0-9]{3})+(?![0-9]|,[0-9])")
_GROUP_MARK = "\0"
_OPTION = re.compile(r"\( ?([A-Ja-j]) ?\)$|([A-J])\)$|(?:\(([A-J])\)|([A-J])[).])[ .:]+(?![-+*/^] )(.+)")
_LABEL = re.compile(rf"((?:{WORD}?[A-Za-z]{{2,}}+ ?)++(?:[0-9]++ ?)?): ?(.+)")
_PHRASE = re.compile(
    rf"(?:{WORD}[A-Za-z]+ ?)+|[A-Za-z]{{3,}}(?: [A-Za-z]+)*|[A-Z]{{2}}|\\(?:angle|Delta) ?[A-Za-z_{{}}0-9]+"
)
_NAME = re.compile(rf"({VARIABLE})(?: ?\(([^()]+)\))?")
_WITH_POWER = re.compile(rf"({VARIABLE}) ?\^ ?(\{{[^{{}}]++\}}|\\[a-z]++|{WORD}?[\w*])(?: ?\(({VARIABLE})\))?")
_MATRIX = re.compile(r"\\begin\{(?:[pbB]?matrix|smallmatrix|array)\}")
_BRACKETED_ARRAY = re.compile(r"[(\[] ?(\\begin\{array\}(?:(?!\\end).)*+\\end\{array\}) ?[)\]]\Z")
_FLIPPED = {">": "<", "≥": "≤"}
_PHRASES: dict[str, Shape] = {
    **dict.fromkeys((r"\mathbb{r}", r"\mathbbr", "allrealnumbers", "allreals"), REALS),
    **dict.fromkeys((r"\emptyset", "nosolution", "nosolutions", "emptyset"), Unordered((), is_set=True)),
}


def read_answer(text: str) -> tuple[Shape, Unordered | None]:
    """The answer's shape, and its other reading if it has one: `100,200` is a number, but may be a list."""
    if len(text) > MAX_ANSWER_CHARS or _nesting(text) > _MAX_DEPTH:
        return Scalar(text), None
    text = _without_domain_clause(_LEAD_IN.sub("", text.replace(_GROUP_MARK, "")))
    guarded = _GROUPED_NUMBER.sub(lambda number: number[0].replace(",", _GROUP_MARK), text)
    parts, separators = split(guarded, _CONNECTIVE)
    shape = _read_several([part.replace(_GROUP_MARK, ",") for part in parts], separators)
    as_list = _read(text) if guarded != text and not re.search(",0[0-9]", text) else None
    return shape, as_list if isinstance(as_list, Unordered) else None


def _nesting(text: str) -> int:
    deepest = depth = 0
    for bracket in re.findall(r"[(\[{)\]}]|\\begin|\\end", text):
        depth += 1 if bracket in ("(", "[", "{", r"\begin") else -1
        deepest = max(deepest, depth)
    return deepest


def _without_domain_clause(text: str) -> str:
    clause = _CLAUSE_START.search(text, 1)
    if clause and _DOMAIN_CLAUSE.fullmatch(text[clause.start() :].replace(WORD, "")):
        return text[: clause.start()].strip()
    return text


def _read(text: str) -> Shape:
    return _read_several(*split(text, _CONNECTIVE))


def _read_several(parts: list[str], separators: list[str]) -> Shape:
    items = tuple(_read_one(choice) for part in parts for choice in _sign_choices(part))
    if len(items) == 1:
        return items[0]
    words = {separator.lstrip(",; ") for separator in separators} - {""}
    joined = _either(items) if words == {"or"} else _both(items) if words == {"and"} else None
    return joined or read_list(items, are_alternatives="or" in words or len(items) > len(parts))


def _sign_choices(text: str) -> list[str]:
    """The text with each choice of signs. Every ± is chosen independently, unless a ∓ ties them together."""
    count = text.count("±") + text.count("∓")
    if not 0 < count <= _MAX_FREE_SIGNS or r"\{" in text:
        return [text]
    if "∓" in text:
        return [text.translate(str.maketrans("±∓", signs)) for signs in ("+-", "-+")]
    head, *tails = text.split("±")
    return [head + "".join(map(str.__add__, signs, tails, strict=True)) for signs in product("+-", repeat=count)]


def _either(items: tuple[Shape, ...]) -> Shape | None:
    """`x < 1 or x = 2` and `(0, 1] or (2, 3)` are regions. `(0, 1) or (2, 3)` may be two points."""
    names = {item.name if isinstance(item, Named) else "" for item in items}
    values = [item.value if isinstance(item, Named) else item for item in items]
    if len(names) > 1 or not any(isinstance(value, Region) for value in values):
        return None
    region = union(Unordered((value,), is_set=True) if isinstance(value, Scalar) else value for value in values)
    return Named(name, region) if region and (name := names.pop()) else region


def _both(items: tuple[Shape, ...]) -> Shape | None:
    """`x > 1 and x < 3`, or `x > 1 and x ≠ 2`."""
    match items:
        case (Named(name, Region((a,), a_holes)), Named(other, Region((b,), b_holes))) if name == other:
            lows = [span for span in (a, b) if span.low != BELOW_ALL] or [a]
            highs = [span for span in (a, b) if span.high != ABOVE_ALL] or [a]
            if len(lows) == len(highs) == 1:
                span = interval(lows[0].low, highs[0].high, lows[0].brackets[0] == "[", highs[0].brackets[1] == "]")
                return Named(name, Region((span,), a_holes + b_holes))
    return None


def _read_one(text: str) -> Shape:
    if option := _OPTION.match(text.replace(WORD, "")):
        letter = Scalar(next(filter(None, option.groups())).upper())
        content = re.split(r"[).][ .:]+", text, maxsplit=1)[-1]
        return Option(letter, _read_statement(content)) if option[5] else letter
    if label := _LABEL.fullmatch(text):
        return Named(bare(label[1]).lower(), _read_statement(label[2]))
    return _read_statement(text)


def _read_statement(text: str) -> Shape:
    sides, operators = split(text, r"[=≈<>≤≥≠]|\\in\b")
    if not operators:
        return _read_value(text)
    if operators == [r"\in"]:
        value = _read_value(sides[1])
        return Named(variable_name(sides[0]), (as_region(value) if isinstance(value, Ordered) else None) or value)
    if set(operators) <= {"=", "≈"}:
        return _read_equation(sides, operators)
    if set(operators) <= set(_FLIPPED):
        sides, operators = sides[::-1], [_FLIPPED[operator] for operator in reversed(operators)]
    return _read_inequality(Relation(tuple(map(read_scalar, sides)), tuple(operators)))


def _read_equation(sides: list[str], operators: list[str]) -> Shape:
    # In `x = 1 + 1 = 2 ≈ 2.0` the answer is the last exact side.
    while len(sides) > 1 and operators[-1] == "≈" and (len(sides) > 2 or not _read_name(sides[0])):
        sides, operators = sides[:-1], operators[:-1]
    if len(sides) == 1:
        return _read_value(sides[0])
    if all(_NAME.fullmatch(side) for side in sides[:-1]) and len(sides) > 2:
        return Unordered(tuple(_read_equation([side, sides[-1]], ["="]) for side in sides[:-1]))
    relation = Relation((read_scalar(sides[0]), read_scalar(sides[-1])), ("=",))
    name, value = _read_name(sides[0]), _read_value(sides[-1])
    if name:
        return Named(name[0], value, name[1], relation)
    # `A^{-1}` names a matrix and `f^{-1}(x)` a function, but `x^2 = 9` is still to be solved.
    if power := _WITH_POWER.fullmatch(sides[0]):
        base, exponent, parameter = (variable_name(part or "") for part in power.groups())
        if (parameter and exponent == "-1") or (isinstance(value, Ordered) and value.brackets == "vector"):
            return Named(f"{base}^{exponent}", value, (parameter,) if parameter else ())
    brackets, inside = unbracket(sides[0])
    names = split(inside, ",")[0]
    if brackets == "()" and len(names) > 1 and all(map(_read_name, names)):
        return read_point(list(map(variable_name, names)), value)
    return relation


def _read_name(text: str) -> tuple[str, tuple[str, ...]] | None:
    """The name, and the parameters if it is a function's or a sequence's."""
    if match := _NAME.fullmatch(text):
        name, parameters = variable_name(match[1]), variable_name(match[2] or "").split(",")
        if all(re.fullmatch(VARIABLE, parameter) for parameter in parameters):
            return name, tuple(parameters)
        if match[2] is None:
            return (name[:-2], (name[-1],)) if re.search("_[kmn]$", name) else (name, ())
        return (variable_name(text), ()) if re.fullmatch("-?[0-9]+", parameters[0]) else None
    return (bare(text).lower(), ()) if _PHRASE.fullmatch(text) else None


def _read_inequality(relation: Relation) -> Shape:
    """One with a lone variable between its bounds is a region of that variable."""
    sides, operators = relation.sides, relation.operators
    unknowns = [index for index, side in enumerate(sides) if re.fullmatch(VARIABLE, side.text) and side.text != "e"]
    if len(sides) == 3 and 1 in unknowns:
        unknowns = [1]
    if len(unknowns) != 1 or len(sides) > 3 or (len(sides) == 3 and unknowns != [1]):
        return relation
    name = variable_name(sides[unknowns[0]].text)
    if operators == ("≠",):
        point = sides[1 - unknowns[0]]
        return Named(name, Region(REALS.pieces, (interval(point, point, True, True),)), (), relation)
    if not set(operators) <= {"<", "≤"}:
        return relation
    low = BELOW_ALL if unknowns == [0] else sides[0]
    high = ABOVE_ALL if unknowns == [len(sides) - 1] else sides[-1]
    return Named(name, Region((interval(low, high, operators[0] == "≤", operators[-1] == "≤"),)), (), relation)


def _read_value(text: str) -> Shape:
    if (phrase := bare(text).lower()) in _PHRASES:
        return _PHRASES[phrase]
    if region := _read_set_operation(text):
        return region
    if matrix := _read_matrix(text):
        return matrix
    brackets, inside = unbracket(text)
    if brackets == r"\{\}":
        return _read_set(inside)
    if brackets == "{}":
        return _read(inside)
    if brackets in ("()", "[]", "(]", "[)"):
        items = in_axis_order(list(map(_read_one, split(inside, "[,;]")[0])))
        if len(items) == 1:
            return items[0]
        ordered = Ordered(items, brackets)
        is_interval = brackets in ("(]", "[)") or BELOW_ALL in items or ABOVE_ALL in items
        return (as_region(ordered) if is_interval else None) or ordered
    amount = read_amount(text)
    terms = split(text, ":")[0]
    if isinstance(amount, Scalar) and len(terms) > 2:
        return Ordered(tuple(map(read_scalar, terms)), ":")
    if isinstance(amount, Scalar) and len(terms) == 2:
        are_integers = all(term.isdigit() for term in terms)
        return read_scalar("/".join(terms) if are_integers else rf"\frac{{{terms[0]}}}{{{terms[1]}}}")
    return amount


def _read_set_operation(text: str) -> Region | None:
    parts = split(text, r"\\setminus|-(?= ?\\\{)")[0]
    if len(parts) == 2:
        whole, removed = (as_region(_read_value(part)) for part in parts)
        return Region(whole.pieces, whole.holes + removed.pieces) if whole and removed and not removed.holes else None
    parts = split(text, r"\\cup\b|(?<=[)\]]) ?U ?(?=[(\[])")[0]
    return union(map(_read_value, parts)) if len(parts) > 1 else None


def _read_set(inside: str) -> Shape:
    if not inside:
        return Unordered((), is_set=True)
    variable, *condition = split(inside, "[|:]")[0]
    if len(condition) == 1 and (match := re.fullmatch(rf"({VARIABLE})(?: ?\\in ?\\mathbb\{{R\}})?", variable)):
        shape = _read(condition[0])
        is_region = isinstance(shape, Named) and shape.name == variable_name(match[1])
        return shape.value if isinstance(shape, Named) and is_region else Scalar(rf"{WORD}set {inside}")
    shape = _read(inside)
    return Unordered(shape.items if isinstance(shape, Unordered) and not shape.is_set else (shape,), is_set=True)


def _read_matrix(text: str) -> Ordered | None:
    """A factor before the matrix goes into each cell."""
    text = _BRACKETED_ARRAY.sub(r"\1", text)
    if not (start := _MATRIX.search(text)):
        return None
    factor, (brackets, inside) = text[: start.start()].rstrip("* "), unbracket(text[start.start() :])
    factor = "-1" if factor == "-" else factor
    is_one_term = len(split(factor.removeprefix("-"), "[-+]")[0]) == 1
    if not brackets or (factor and not (is_one_term and read_formula(factor))):
        return None
    inside = re.sub(r"^\{[lcr| ]+\}", "", inside) if "array" in brackets else inside
    rows = [
        tuple(_read_value(f"({factor})*({cell})" if factor else cell) for cell in split(row, "&")[0])
        for row in split(inside, r"\\\\(?:\[\w+\])?")[0]
        if row
    ]
    if len(rows) == 1 or all(len(row) == 1 for row in rows):
        return Ordered(tuple(cell for row in rows for cell in row), "vector")
    return Ordered(tuple(Ordered(row, "vector") for row in rows), "vector")
