"""A summary as Markdown, as an Excel workbook and as a Word document. Labels stay text."""

from __future__ import annotations

import importlib
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

_FIXED = re.compile(r"-?\d+(?:\.(\d+))?")
_EXPONENT = re.compile(r"-?\d\.(\d+)e[+-]\d+")
_MARKUP = re.compile(r"[\\`*\[\]<>|$~&#]|(?<![^\W_])_|_(?![^\W_])")
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_PORTRAIT, _LANDSCAPE = 468, 648  # points between the margins
_FONT, _CELL_MARGINS = 9, 12  # points
_EMS = dict.fromkeys(" .,:()[]-", 0.33) | {"%": 0.85}  # in Times; other characters take about 0.52


class Table(NamedTuple):
    """A panel's cells. The columns in `labels` hold words."""

    title: str
    lines: list[list[str]]
    has_header: bool
    labels: Sequence[int]

    def goes_on_in(self, other: Table) -> bool:
        """Say whether the next table has only more columns, which a terminal had no room for."""
        stubs = [[row[:1] for row in own.lines] for own in (self, other)]
        alike = self.title and self.title == other.title and stubs[0] == stubs[1]
        return bool(alike and self.has_header and self.lines[0] != other.lines[0])


def _whole(tables: Sequence[Table], fits: Callable[[Table], bool] = bool) -> list[Table]:
    """Join such tables, as far as the result `fits`."""
    out: list[Table] = []
    for table in (table for table in tables if table.lines):
        if out and out[-1].goes_on_in(table):
            lines = [a + b[1:] for a, b in zip(out[-1].lines, table.lines, strict=True)]
            if fits(joined := table._replace(lines=lines)):
                out[-1] = joined
                continue
        out.append(table)
    return out


def _needed(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"This export needs {package}. Install it: pip install {package}"
        ) from None


def _text(cell: str) -> str:
    return _NOT_XML.sub(" ", re.sub(r"\( +", "(", cell)).strip()  # without a terminal's padding


def _target(file: Any) -> Any:
    return os.fspath(file) if isinstance(file, os.PathLike) else file


def text_width(text: str) -> int:
    """Count the columns that a text takes in a terminal."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _widths(table: Table) -> list[int]:
    return [max(text_width(x.rstrip()) for x in own) for own in zip(*table.lines, strict=True)]


def _escaped(cell: str) -> str:
    return "&emsp;" * cell.startswith("  ") + _MARKUP.sub(r"\\\g<0>", _text(cell))


def as_markdown(tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Write pipe tables, as GitHub and Pandoc read them."""
    parts = []
    for table in _whole(tables):
        lines = [list(map(_escaped, row)) for row in table.lines]
        columns = range(len(lines[0]))
        lines[:0] = [] if table.has_header else [[""] * len(columns)]
        lines.insert(1, [":--" if j in table.labels else "--:" for j in columns])
        parts += [f"**{_escaped(table.title)}**"] * bool(table.title)
        parts.append("\n".join(f"| {' | '.join(row)} |" for row in lines))
    listing = "\n".join(f"{i}. {_escaped(note)}" for i, note in enumerate(notes, 1))
    return "\n\n".join([*parts, listing] if notes else parts) + "\n"


def _put(cell: Any, text: str, is_label: bool) -> None:
    """Store a number with the decimals that it shows, and all else as text that is never run."""
    if not is_label and (found := _FIXED.fullmatch(text) or _EXPONENT.fullmatch(text)):
        decimals = "." + "0" * len(found[1]) if found[1] else ""
        cell.value, cell.number_format = float(text), f"0{decimals}" + "E+00" * ("e" in text)
    elif text:
        cell.value, cell.number_format = text, "@"
        cell.data_type, cell.quotePrefix = "s", True


def to_excel(tables: Sequence[Table], notes: Sequence[str], file: Any) -> None:
    """Write one sheet, with the tables below one another."""
    book, styles = (
        _needed("openpyxl", "openpyxl").Workbook(),
        _needed("openpyxl.styles", "openpyxl"),
    )
    sheet, rule, row, widths = book.active, styles.Side("thin"), 1, dict[int, int]()
    sheet.title, sheet.sheet_view.showGridLines = "Summary", False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    for table in _whole(tables):
        _put(sheet.cell(row, 1), _text(table.title), True)
        sheet.cell(row, 1).font, lines = (
            styles.Font(name="Calibri", size=11, bold=True),
            table.lines,
        )
        for i, line in enumerate(lines):
            is_head = i == 0 and table.has_header
            under = is_head or i == len(lines) - 1
            border = styles.Border(top=None if i else rule, bottom=rule if under else None)
            for j, text in enumerate(line):
                cell, left = sheet.cell(row + 1 + i, j + 1), j in table.labels
                _put(cell, _text(text), left or is_head)
                cell.border, indent = border, int(left and text.startswith(" "))
                cell.alignment = styles.Alignment("left" if left else "right", indent=indent)
        widths |= {j: max(x, widths.get(j, 0)) for j, x in enumerate(_widths(table))}
        row += len(lines) + 2
    for j, width in widths.items():
        sheet.column_dimensions[sheet.cell(1, j + 1).column_letter].width = min(width, 80) + 3
    for i, note in enumerate(notes):
        _put(sheet.cell(row + i, 1), _text(note), True)
    book.save(_target(file))


def _rules(cell: Any, edges: list[str]) -> None:
    """Rule some edges of a cell, for which python-docx has no call."""
    oxml = _needed("docx.oxml", "python-docx")
    lines = "".join(f'<w:{edge} w:val="single" w:sz="6" w:color="000000"/>' for edge in edges)
    borders = oxml.parse_xml(f"<w:tcBorders {oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>")
    cell._tc.get_or_add_tcPr().append(borders)


def _points(text: str) -> float:
    return _FONT * sum(_EMS.get(c, 0.52 * text_width(c)) for c in _text(text)) + _CELL_MARGINS


def _least_points(table: Table) -> list[float]:
    """Return the columns' widths at which no number is broken, though heads and stubs may wrap."""
    words = [max(head.split() or [""], key=len) for head in table.lines[0]]
    columns = zip(words, *table.lines[table.has_header :], strict=True)
    first, *others = (max(map(_points, column)) for column in columns)
    return [min(first, 140), *others]


def _word_table(document: Any, table: Table, page: int) -> None:
    docx, lines = _needed("docx", "python-docx"), table.lines
    title = document.add_paragraph()
    title.add_run(_text(table.title)).bold = True
    title.paragraph_format.keep_with_next = True
    title.paragraph_format.space_before = docx.shared.Pt(14)
    title.paragraph_format.space_after = docx.shared.Pt(4)
    least = _least_points(table)
    # What is left of the page goes to the columns that would still wrap.
    columns = zip(*lines, strict=True)
    wanted = [max(max(map(_points, x)) - y, 8) for x, y in zip(columns, least, strict=True)]
    spare, margins = (page - sum(least)) / sum(wanted), _CELL_MARGINS * len(least)
    sizes = [x + spare * y for x, y in zip(least, wanted, strict=True)]
    if (shrink := max((page - margins) / (sum(least) - margins + 1), 0.6)) < 1:  # smaller type
        sizes = [(x - _CELL_MARGINS) * shrink + _CELL_MARGINS for x in least]
    sizes = list(map(docx.shared.Pt, sizes))
    grid = document.add_table(len(lines), len(sizes))
    grid.autofit = False
    for column, size in zip(grid.columns, sizes, strict=True):
        column.width = size
    cells = iter(grid._cells)  # listed once: each row would list them all again
    for i, line in enumerate(lines):
        under = (i == 0 and table.has_header) or i == len(lines) - 1
        for j, (text, cell) in enumerate(zip(line, cells, strict=False)):
            cell.width, paragraph = sizes[j], cell.paragraphs[0]
            run = paragraph.add_run(_text(text))
            if shrink < 1:
                run.font.size = docx.shared.Pt(int(2 * _FONT * shrink) / 2)
            paragraph.alignment = 0 if j in table.labels else 2  # left, or right
            if text.startswith("  ") and j in table.labels:
                paragraph.paragraph_format.left_indent = docx.shared.Pt(9)
            if (len(lines) <= 30 or not line[-1].strip()) and i < len(lines) - 1:  # or a heading
                paragraph.paragraph_format.keep_with_next = True
            if edges := ["top"] * (i == 0) + ["bottom"] * under:
                _rules(cell, edges)
    if table.has_header:  # repeated on each page
        grid.rows[0]._tr.get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))


def to_word(tables: Sequence[Table], notes: Sequence[str], file: Any) -> None:
    """Write real tables, with only the three rules that journals allow."""
    docx = _needed("docx", "python-docx")
    document, points = docx.Document(), docx.shared.Pt
    style, section = document.styles["Normal"], document.sections[0]
    style.font.name, style.font.size = "Times New Roman", points(_FONT)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = points(1), 1
    document.core_properties.author = document.core_properties.comments = ""
    section.left_margin = section.right_margin = docx.shared.Inches(1)
    tables, page = _whole(tables, lambda x: sum(_least_points(x)) <= _LANDSCAPE), _PORTRAIT
    if any(sum(_least_points(table)) > _PORTRAIT for table in tables):
        section.orientation, page = docx.enum.section.WD_ORIENT.LANDSCAPE, _LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    for table in tables:
        _word_table(document, table, page)
    for note in ["", *notes]:
        document.add_paragraph(_text(note))
    document.save(_target(file))
