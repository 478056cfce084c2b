"""Tables that render as text, HTML, LaTeX and CSV, with users' labels kept as text."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from ..data._class_names import class_title
from . import _export
from ._export import text_width

WIDTH = 80
_MAX_WIDTH = 100
_LATEX_ROWS = 40
_CLASSES_ACROSS = 4  # with their errors, so many fill the page
_NUMBER = re.compile(r"[+-]?(\d[\d,]*\.?\d*(e[+-]?\d+)?|inf)")
_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: "{" + c + "}" for c in "[]*"},  # or a row's first cell reads as an option of \\
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def number(value: Any, digits: int = 3) -> str:
    """Format with fixed decimals, or in exponent form where they would hide the value."""
    if math.isnan(value):
        return "nan"
    if abs(value) >= 1e9 or (digits > 3 and 0 < abs(value) < 1e-3):
        return f"{value:.3e}"
    return f"{round(float(value), digits) + 0.0:.{digits}f}"  # adding zero drops the sign of -0


def p_value(value: float) -> str:
    return "<0.001" if value < 0.0005 else number(value)


def count(value: float) -> str:
    return f"{value:.0f}" if value == int(value) else f"{value:.2f}"


def _pad(text: str, width: int, left: bool) -> str:
    space = " " * (width - text_width(text))
    return text + space if left else space + text


def _latex(text: str) -> str:
    indent = r"\quad " * text.startswith("  ")
    return indent + (
        f"${text}$"
        if re.fullmatch(r"-[\d.]+", text)
        else "".join(_LATEX.get(c, c) for c in text.strip())
    )


def _latex_row(row: list[str]) -> str:
    return " & ".join(map(_latex, row)) + r" \\"


def _csv(rows: Iterable[Sequence[str]]) -> str:
    """Quote cells, and keep a spreadsheet from running one as a formula."""
    out = io.StringIO()
    for row in rows:
        cells = [cell.strip() for cell in row]
        risky = [cell.startswith(tuple("=+-@")) and not _NUMBER.fullmatch(cell) for cell in cells]
        csv.writer(out, lineterminator="\n").writerow(
            "'" * r + c for r, c in zip(risky, cells, strict=True)
        )
    return out.getvalue()


def _cells(table: Any) -> list[list[str]]:
    width = max(map(len, table), default=0)
    return [[str(cell.data) for cell in row] + [""] * (width - len(row)) for row in table]


class Panel(SimpleTable):
    """One table of text cells. The columns in `labels` hold words, and are set flush left."""

    def __init__(
        self,
        title: str,
        header: Sequence[Any] | None,
        rows: Iterable[Sequence[Any]],
        labels: Sequence[int] = (0,),
    ) -> None:
        def clean(row: Sequence[Any]) -> list[str]:
            return [re.sub(r"[\x00-\x1f\x7f]", " ", str(cell)) for cell in row]

        self.labels, self._has_header = labels, bool(header)
        lines = [header, *rows] if header else rows
        super().__init__([clean(row) for row in lines], title=clean([title])[0])

    @classmethod
    def of(cls, table: SimpleTable) -> Panel:
        """Read any statsmodels table."""
        if isinstance(table, Panel):
            return table
        lines = _cells(table)
        headed = len(lines) > 1 and all(
            "header" in str(x.datatype) or not str(x.data).strip() for x in table[0]
        )
        return cls(table.title or "", lines[0] if headed else None, lines[headed:])

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, title: str, settings: dict[str, Any]) -> Panel:
        """Format a frame as statsmodels' summary2 settings say."""

        def text(x: Any) -> str:
            if isinstance(x, tuple):
                return " ".join(map(str, x))
            return settings.get("float_format", "%.4f") % x if isinstance(x, float) else str(x)

        skip = not settings.get("index", True)
        rows = [[*map(text, row)][skip:] for row in frame.itertuples(name=None)]
        header = ["", *map(text, frame.columns)][skip:] if settings.get("header", True) else None
        return cls(title, header, rows)

    @property
    def lines(self) -> list[list[str]]:
        """The cells as they are now, since statsmodels lets users edit them."""
        return _cells(self)

    @property
    def header(self) -> list[str] | None:
        """The names of the columns, if it has any."""
        return _cells(self[:1])[0] if self._has_header else None

    @property
    def rows(self) -> list[list[str]]:
        """The cells below the header."""
        return self.lines[self._has_header :]

    def frame(self) -> pd.DataFrame:
        """Return the cells, by their first column and the header."""
        index = [row[0] for row in self.rows]
        return pd.DataFrame([row[1:] for row in self.rows], index, self.header and self.header[1:])

    def _widths(self) -> list[int]:
        return [
            max(map(text_width, column)) + 2 * (j > 0)
            for j, column in enumerate(zip(*self.lines, strict=True))
        ]

    def natural_width(self) -> int:
        """Return the width that needs no label wrapped, within limits."""
        return min(max(WIDTH, sum(self._widths())), _MAX_WIDTH)

    def as_text(self, width: int = 0, **options: Any) -> str:
        """Render for a terminal. Labels too long for the width run on over several lines."""
        width, widths = width or self.natural_width(), self._widths()
        widths[0] = min(widths[0], max(16, width - sum(widths[1:])))
        growing = [j for j in range(len(widths)) if j not in self.labels]
        # Widen the narrowest column first, so that like tables line up; leave room for labels.
        for _ in range(width - sum(widths) - max(0, 20 - widths[0]) * (len(growing) < 7)):
            widths[min(growing, key=widths.__getitem__)] += 1
        widths[0] += max(0, width - sum(widths))

        def render(row: list[str]) -> list[str]:
            stub = [row[0]]
            if text_width(row[0]) > widths[0]:
                stub = textwrap.wrap(
                    row[0], widths[0] * len(row[0]) // text_width(row[0]), subsequent_indent="    "
                )
            cells = [
                _pad("  " * (j in self.labels) + row[j], widths[j], j in self.labels)
                for j in range(1, len(row))
            ]
            return [*stub[:-1], (_pad(stub[-1], widths[0], True) + "".join(cells)).rstrip()]

        lines = [line.center(width).rstrip() for line in textwrap.wrap(self.title, width)]
        lines.append("=" * width)
        if self.header:
            lines += [*render(self.header), "-" * width]
        lines += [line for row in self.rows for line in render(row)]
        return "\n".join([*lines, "=" * width])

    def as_html(self, **options: Any) -> str:
        """Render for a notebook."""

        def render(row: list[str], tag: str) -> str:
            cells = []
            for j, cell in enumerate(row):
                kind, side = ("th", "left") if j in self.labels else (tag, "right")
                style = (
                    f"text-align: {side}"
                    + "; padding-left: 2em; font-weight: normal" * cell.startswith("  ")
                )
                # A pair of dollar signs would start a formula in a notebook.
                text = html.escape(cell.strip()).replace("$", "<span>$</span>")
                cells.append(f'<{kind} style="{style}">{text}</{kind}>')
            return f"<tr>{''.join(cells)}</tr>"

        lines = [
            '<table class="simpletable tex2jax_ignore mathjax_ignore">',
            f"<caption>{html.escape(self.title)}</caption>",
        ]
        lines += [render(self.header, "th")] if self.header else []
        return "\n".join([*lines, *(render(row, "td") for row in self.rows), "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Render for LaTeX with booktabs, in pieces that each fit on a page."""
        widths = self._widths()
        columns = ["l" if j in self.labels else "r" for j in range(len(widths))]
        if sum(widths) > 85 and widths[0] > 30:
            columns[0] = r"p{0.3\linewidth}"
        head = [_latex_row(self.header), r"\midrule"] if self.header else []
        pieces, rows = [], self.rows
        for start in range(0, max(len(rows), 1), _LATEX_ROWS):
            body = map(_latex_row, rows[start : start + _LATEX_ROWS])
            lines = [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\toprule", *head, *body]
            lines += [r"\bottomrule", r"\end{tabular}"]
            if center:
                title = _latex(self.title + " (continued)" * (start > 0))
                title = rf"\textbf{{{title}}}\par\nopagebreak\smallskip"
                lines = [
                    r"\begin{center}\small\setlength{\tabcolsep}{4pt}",
                    title,
                    *lines,
                    r"\end{center}",
                ]
            pieces.append("\n".join(lines))
        return "\n".join(pieces)

    def as_csv(self, **options: Any) -> str:
        """Render for a spreadsheet."""
        return _csv([[self.title], *self.lines])

    _repr_html_ = as_html
    _repr_latex_ = as_latex_tabular


def class_panels(
    title: str, stubs: list[str], cells: list[list[str]], classes: Sequence[Any]
) -> Iterator[Panel]:
    """Set a column for each class, in as many tables as the page's width needs."""
    heads = list(map(class_title, classes))
    widest = max(map(text_width, [*heads, *(cell for row in cells for cell in row)]))
    across = min((_MAX_WIDTH - 20) // (widest + 2), _CLASSES_ACROSS) or 1
    for part in np.array_split(np.arange(len(heads)), math.ceil(len(heads) / across)):
        rows = [[stub, *(row[r] for r in part)] for stub, row in zip(stubs, cells, strict=True)]
        yield Panel(title, ["", *(heads[r] for r in part)], rows)


def with_error(value: float, error: float, shown: bool = True) -> str:
    """Format a probability with its standard error."""
    return number(value) + (f" ({number(error):>5})" if shown else "")


class Summary(summary.Summary):
    """The statsmodels summary that every ``summary()`` returns. Labels stay text in each format."""

    def __init__(self, panels: list[Panel], notes: Iterable[str] = ()) -> None:
        self.tables: list[Any] = panels
        self.extra_txt: Any = "\n".join(note.replace("\n", " ") for note in notes) or None

    @property
    def _panels(self) -> list[Panel]:
        return [Panel.of(table) for table in self.tables]

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def add_table_params(
        self,
        res: Any,
        yname: Any = None,
        xname: Any = None,
        alpha: float = 0.05,
        use_t: bool = True,
    ) -> None:
        """Add a table of any results' `params`, under their own names."""
        names = getattr(res.params, "index", None) if xname is None else xname
        names = None if names is None else list(names)
        if np.ndim(res.params) != 1:
            super().add_table_params(res, yname, names, alpha, use_t)
            return
        columns = res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha)
        arrays = res, *map(np.asarray, columns)  # statsmodels 0.14.0 indexes them by position
        self.tables.append(summary.summary_params(arrays, yname or "y", names, alpha, use_t))

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes below the tables."""
        self.extra_txt = "\n".join([*self._notes(), *etext])

    def as_text(self) -> str:
        """Return plain text."""
        width = max((panel.natural_width() for panel in self._panels), default=WIDTH)
        parts = [panel.as_text(width) for panel in self._panels]
        notes = [
            textwrap.fill(f"[{i}] {note}", width, subsequent_indent="    ", break_on_hyphens=False)
            for i, note in enumerate(self._notes(), 1)
        ]
        return "\n\n".join(parts + ["\n".join(["Notes:", *notes])] * bool(notes))

    def as_html(self) -> str:
        """Return HTML."""
        notes = [
            f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(note)}</p>'
            for note in self._notes()
        ]
        return "\n".join([*(panel.as_html() for panel in self._panels), *notes])

    def as_latex(self, label: str = "") -> str:
        """Return LaTeX, which needs the booktabs package."""
        notes = [rf"{{\noindent\footnotesize {_latex(note)}\par}}" for note in self._notes()]
        tables = [panel.as_latex_tabular() for panel in self._panels]
        return "\n".join(
            [rf"\refstepcounter{{table}}\label{{{label}}}"] * bool(label) + tables + notes
        )

    def as_csv(self) -> str:
        """Return comma-separated values."""
        return "\n".join(
            [*(panel.as_csv() for panel in self._panels), _csv([note] for note in self._notes())]
        )

    def _plain(self) -> list[_export.Table]:
        return [_export.Table(x.title, x.lines, bool(x.header), x.labels) for x in self._panels]

    def as_markdown(self) -> str:
        """Return Markdown, with pipe tables."""
        return _export.as_markdown(self._plain(), self._notes())

    def to_excel(self, file: Any) -> None:
        """Write an .xlsx workbook to a path or an open binary file. It needs the export extra."""
        _export.to_excel(self._plain(), self._notes(), file)

    def to_word(self, file: Any) -> None:
        """Write a .docx document likewise."""
        _export.to_word(self._plain(), self._notes(), file)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class FrameSummary(Summary, summary2.Summary):
    """The same summary, with DataFrames of numbers as its `tables`, and summary2's editing.

    `parts` pairs each frame with the panels that print it, for as long as it is not edited.
    """

    def __init__(
        self,
        parts: list[tuple[pd.DataFrame, list[Panel]]],
        notes: list[str],
        float_format: str | None = None,
    ) -> None:
        summary2.Summary.__init__(self)
        self.extra_txt, self.title = notes, parts[0][1][0].title
        self._own = [(frame, frame.copy(), panels) for frame, panels in parts]
        self._reformatted = float_format is not None
        self._settings: list[tuple[pd.DataFrame, dict[str, Any]]] = []
        for frame, _ in parts:
            self.add_df(frame, float_format=float_format or "%.4f")

    def add_df(self, df: pd.DataFrame, *args: Any, **options: Any) -> None:
        """Add a frame below the tables."""
        summary2.Summary.add_df(self, df, *args, **options)
        self._settings.append((df, self.settings[-1]))  # by identity, as `tables` may be cut

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes below the tables."""
        self.extra_txt += etext

    def _notes(self) -> list[str]:
        return self.extra_txt

    def _printed(self, table: Any) -> list[Panel]:
        if not isinstance(table, pd.DataFrame):
            return [Panel.of(table)]
        settings = next((own for frame, own in self._settings if frame is table), {})
        for frame, original, panels in self._own:
            if frame is table and panels and not self._reformatted and frame.equals(original):
                return panels
        return [Panel.of_frame(table, "", settings)] if len(table) else []

    @property
    def _panels(self) -> list[Panel]:
        panels = [panel for table in self.tables for panel in self._printed(table)]
        if panels and self.title:
            first = panels[0]
            own = first is self._own[0][2][0] or first.title in ("", self.title)
            title = self.title if own else f"{self.title}: {first.title}"
            panels[0] = Panel(title, first.header, first.rows, first.labels)
        return panels
