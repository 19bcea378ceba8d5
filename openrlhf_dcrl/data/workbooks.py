"""Excel and OpenDocument workbooks. A sheet is a split, and its cells become the text that they show."""

import io
from bisect import bisect_right
from collections import defaultdict
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile, ZipFile

from openrlhf_dcrl.data.compression import DAMAGE, ZIP
from openrlhf_dcrl.data.delimited import HEADER_SEARCH_LINES, Header, choose_header, with_unique_columns
from openrlhf_dcrl.data.footers import without_footer
from openrlhf_dcrl.data.number_formats import plain
from openrlhf_dcrl.data.ods import read_ods
from openrlhf_dcrl.data.sheets import AS_SHOWN, Sheet, cell_name
from openrlhf_dcrl.data.table import Table, choose_split
from openrlhf_dcrl.data.xlsx import read_xlsx
from openrlhf_dcrl.errors import InputError

SIGNATURES = (ZIP, b"\xd0\xcf\x11\xe0")
_MOST_NAMED = 10


def read_workbook(raw: bytes, name: str, sheet: str | None, keys: list[str]) -> Table:
    found, notes = _sheets(raw, name)
    sheets = {title: one for title, one in found.items() if one.rows}
    if not sheets:
        raise InputError(f"{name} has no rows. Give a file with at least one question.")
    headers = {title: _header(one, keys) for title, one in sheets.items()}
    if sheet is None or sheet not in sheets:
        # A sheet of notes beside the one table needs no choice.
        tables = [title for title, header in headers.items() if header.known_names] or list(sheets)
        sheet = choose_split(name, tables, None if sheet == "train" else sheet)
    table = _table(sheets[sheet], headers[sheet], name)
    table.notes += notes
    if len(sheets) > 1:
        table.notes.append(f"{name}: reading sheet {sheet!r} of {', '.join(map(repr, sheets))}.")
    return with_unique_columns(table, headers[sheet])


def _table(sheet: Sheet, header: Header, name: str) -> Table:
    named = {column: text for column, text in enumerate(header.names, 1) if text}
    numbers = sorted(number for number, row in sheet.rows.items() if number > header.line and row != named)
    for column, first, last in sheet.merged:
        if first > header.line and (text := sheet.rows.get(first, {}).get(column)):
            for number in numbers[bisect_right(numbers, first) : bisect_right(numbers, last)]:
                sheet.put(number, column, text, AS_SHOWN)

    def title(column: int) -> str:
        """A column without a name is called by its position, so that it can be chosen or reported."""
        return named.get(column) or f"column {column}"

    blank = dict.fromkeys(named.values(), "")
    records = [blank | {title(column): text for column, text in sheet.rows[number].items()} for number in numbers]
    table = without_footer(name, records, numbers, unit="row")
    kept, remarked = set(table.lines or ()), defaultdict(list)
    for (row, column), remark in sorted(sheet.remarks.items()):
        if row in kept:
            remarked[column, remark].append(row)
    for (column, remark), rows in remarked.items():
        cells = [f"{cell_name(row, column)} as {sheet.rows[row].get(column, '')[:30]!r}" for row in rows[:_MOST_NAMED]]
        listed = ", ".join(cells) + ", …" * (len(rows) > _MOST_NAMED)
        table.notes.append(f"{name}: cells of {title(column)!r} {remark}: {len(rows):,} ({listed}).")
    return table


def _sheets(raw: bytes, name: str) -> tuple[dict[str, Sheet], list[str]]:
    """The sheets by their titles, and notes."""
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError

    try:
        if raw.startswith(ZIP):
            archive = ZipFile(io.BytesIO(raw))
            for member, read in (("xl/workbook.xml", read_xlsx), ("content.xml", read_ods)):
                if member in archive.namelist():
                    return read(archive), []
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {title: _stored_cells(book.get_sheet_by_name(title)) for title in book.sheet_names}
    except (CalamineError, BadZipFile, ParseError, LookupError, ValueError, RuntimeError, *DAMAGE) as error:
        is_locked = isinstance(error, PasswordError) or "EncryptedPackage".encode("utf-16-le") in raw
        is_locked |= isinstance(error, ParseError) and b"opendocument" in raw[:200]  # Its content is then no XML.
        fix = "without a password" if is_locked else "as .xlsx"
        raise InputError(
            f"{name} is not a readable Excel workbook ({error}). Save it again {fix}, or as CSV UTF-8."
        ) from None
    note = "superscripts and number formats are not read, and merged cells may not be. If it has any, save it as .xlsx"
    return sheets, [f"{name}: in this kind of workbook, {note}."]


def _stored_cells(source: Any) -> Sheet:
    sheet = Sheet()
    top, left = source.start or (0, 0)
    for number, row in enumerate(source.to_python(), top + 1):
        for column, cell in enumerate(row, left + 1):
            sheet.put(number, column, _text(cell))
    sheet.merged = [(start[1] + 1, start[0] + 1, end[0] + 1) for start, end in source.merged_cell_ranges or ()]
    return sheet


def _header(sheet: Sheet, keys: list[str]) -> Header:
    early = sorted((number, row) for number, row in sheet.rows.items() if number <= HEADER_SEARCH_LINES)
    return choose_header([(at, "", [row.get(one + 1, "") for one in range(max(row))]) for at, row in early], keys)


def _text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(cell).lower()
    return plain(cell) if isinstance(cell, float) else str(cell)
