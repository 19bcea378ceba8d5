"""The one place where a user's bytes become text."""

import codecs

from openrlhf_dcrl.data.code_pages import guess_code_page
from openrlhf_dcrl.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a ZIP archive or an Excel workbook. Unpack it, or save the sheet as CSV UTF-8",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file. Save it as CSV UTF-8",
    b"%PDF-": "a PDF. Save its content as JSON Lines",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
}


def decode(
    raw: bytes,
    name: str,
    encoding: str | None = None,
    *,
    flag: str | None = "--data.encoding",
    notes: list[str] | None = None,
) -> str:
    """Text with `\\n` line ends and no byte-order marks.

    A mark outranks `encoding`. A code page is guessed only for a caller who takes `notes` to say so. The error names
    `flag`, the caller's option for choosing one, if it has any.
    """
    for signature, description in _NOT_TEXT.items():
        if raw.startswith(signature):
            raise InputError(f"{name} is {description}.")
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    stated = marked or encoding or _unmarked_utf16(raw)
    codec = stated or "utf-8"
    try:
        text = raw.decode(codec)
    except UnicodeDecodeError as error:
        if notes is not None and not stated and (guess := guess_code_page(raw)):
            text = decode(raw, name, guess, flag=flag)
            seen = " ".join([character for character in dict.fromkeys(text) if not character.isascii()][:12])
            fix = f"set {flag}" if flag else "save the file as UTF-8"
            notes.append(f"{name}: not UTF-8, so read as {guess}. If these characters are wrong, {fix}: {seen}")
            return text
        line = _unify_line_ends(raw[: error.start].decode(codec, "replace")).count("\n") + 1
        fix = "Save the file as UTF-8"
        if flag and not marked:
            fix += f", or name its encoding, such as `{flag} cp1252` for Western European Windows"
        raise InputError(f"{name}, line {line}: byte 0x{raw[error.start]:02x} is not valid {codec}. {fix}.") from None
    except LookupError, ValueError:
        raise InputError(f"Unknown text encoding {codec!r}. Use a name such as utf-8, cp1252 or gbk.") from None
    # Joining files leaves marks at the start of later lines; old DOS tools end a file with Ctrl-Z.
    text = _unify_line_ends(text).lstrip("\ufeff").replace("\n\ufeff", "\n").removesuffix("\x1a")
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(f"{name}, line {line}: a zero byte, so this is not {codec} text. Save the file as UTF-8.")
    return text


def _unmarked_utf16(raw: bytes) -> str | None:
    """In UTF-16 every ASCII character has a zero byte, always on the same side."""
    head = raw[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= max(len(head) // 16, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _unify_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
