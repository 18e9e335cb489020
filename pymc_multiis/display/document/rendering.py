"""A report as HTML, Markdown or LaTeX. Every text passes through the escaping of its format."""

import base64
import hashlib
import os
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pymc_multiis.display.document.blocks import Bullets, Grid, Picture, Section
from pymc_multiis.files import write_whole

if TYPE_CHECKING:
    import jinja2

_TITLE = "Sensitivity analysis"
_SUFFIXES = {".html": "html", ".htm": "html", ".md": "md", ".markdown": "md", ".tex": "tex"}
_LATEX = {char: f"\\{char}" for char in "&%$#{}"} | {
    "_": r"\_\allowbreak{}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "-": "-{}",
    "`": r"\textasciigrave{}",
    '"': r"\textquotedbl{}",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{HORIZONTAL ELLIPSIS}": r"\ldots{}",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
}
# The Greek letters that LaTeX has commands for, under their Unicode names.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lamda Xi Pi Sigma Upsilon Phi Psi Omega"
)
for _name in _GREEK.split():
    _letter = unicodedata.lookup(
        f"GREEK {'SMALL' if _name.islower() else 'CAPITAL'} LETTER {_name}"
    )
    _LATEX[_letter] = f"$\\{_name.replace('amda', 'ambda')}$"
# In characters: a line of a LaTeX table, and the longest text that is never wrapped.
_LINE, _SHORT = 100, 13
# A table with more rows may run over pages. LaTeX aligns such a table only on its second pass.
_PAGE = 30


def as_markdown(text: str) -> str:
    """Escape all that Markdown, its tables or its mathematics would read."""
    return re.sub(r"([\\`*_\[\]<>&|$~#@^])", r"\\\1", " ".join(text.split()))


def as_latex(text: str) -> str:
    """Escape for pdfLaTeX. A character that it cannot set is written as its code point."""

    def escaped(char: str) -> str:
        # Its usual fonts have the first Latin blocks of Unicode, but for a few rare letters.
        known = (
            char.isascii()
            or "\xa0" < char <= "\xff"
            or (char < "\u0180" and unicodedata.decomposition(char)[:1] == "0")
        )
        return _LATEX.get(char, char if known and char.isprintable() else f"(U+{ord(char):04X})")

    return "".join(map(escaped, " ".join(text.split())))


def _escaped(table: Grid, escape: Callable[[str], str]) -> pd.DataFrame:
    return table.shown.map(escape).rename(columns=escape)


def _html_table(table: Grid) -> str:
    import markupsafe

    cells = _escaped(table, lambda text: str(markupsafe.escape(text)))
    for name in cells.columns[table.numeric]:
        cells[name] = '<span class="number">' + cells[name] + "</span>"
    with pd.option_context("display.max_colwidth", None):
        return markupsafe.Markup(cells.to_html(index=False, escape=False, border=0, justify="left"))


def _markdown_table(table: Grid) -> str:
    sides = ["right" if flag else "left" for flag in table.numeric]
    return str(
        _escaped(table, as_markdown).to_markdown(index=False, disable_numparse=True, colalign=sides)
    )


def _latex_table(table: Grid) -> str:
    """Write a table. Its long texts share what the other columns leave of a line."""
    shown = table.shown
    lengths = [max(len(name), shown[name].str.len().max()) for name in shown]
    wrapped = [n > _SHORT and not flag for n, flag in zip(lengths, table.numeric, strict=True)]
    room = _LINE - sum(2 + (0 if flag else n) for n, flag in zip(lengths, wrapped, strict=True))
    total = sum(n**0.5 for n, flag in zip(lengths, wrapped, strict=True) if flag)
    shares = [min(max(room * n**0.5 / max(total, 1), 9), n + 2) / _LINE for n in lengths]
    columns = [
        rf">{{\raggedright\arraybackslash}}p{{{share:.3f}\linewidth}}" if wraps else "lr"[numeric]
        for share, wraps, numeric in zip(shares, wrapped, table.numeric, strict=True)
    ]
    cells = _escaped(table, as_latex)
    for name in cells.columns[table.numeric]:
        cells[name] = cells[name].str.replace(r"^-\{\}", "$-$", regex=True)
    style, long = cells.style.hide(axis="index"), "longtable" if len(cells) > _PAGE else None
    return str(style.to_latex(environment=long, column_format="".join(columns), hrules=True))


@cache
def _template(kind: str) -> "jinja2.Template":
    import jinja2

    # Braces are LaTeX's own, so its template has other delimiters.
    marks = ("((*", "*))", "(((", ")))", "((=") if kind == "tex" else ("{%", "%}", "{{", "}}", "{#")
    environment = jinja2.Environment(
        block_start_string=marks[0],
        block_end_string=marks[1],
        variable_start_string=marks[2],
        variable_end_string=marks[3],
        comment_start_string=marks[4],
        loader=jinja2.PackageLoader("pymc_multiis.display.document"),
        autoescape=kind == "html",
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {
        "text": {"md": as_markdown, "tex": as_latex}.get(kind, str),
        "table": {"html": _html_table, "md": _markdown_table, "tex": _latex_table}[kind],
        "kind": lambda block: type(block).__name__,
        "base64": lambda data: base64.b64encode(data).decode(),
    }
    return environment.get_template(f"report.{kind}.jinja")


class Report:
    """A sensitivity report. It shows itself in a notebook, and prints as its findings.

    Attributes
    ----------
    tables : dict
        From each table's title to a DataFrame, whose numbers are rounded by their MCSEs.
    methods : str
        A paragraph for a paper.
    findings : list of str
        The sentences at the top.
    """

    def __init__(self, sections: Sequence[Section], methods: str) -> None:
        self._sections, self.methods = sections, methods
        self._blocks = [block for section in sections for block in section.blocks]
        self.tables = {own.title: own.frame for own in self._blocks if isinstance(own, Grid)}
        first = (own for own in sections[0].blocks if isinstance(own, Bullets))
        self.findings = [item.text for own in first for item in own.items]

    def __repr__(self) -> str:
        lines = (
            textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ")
            for text in self.findings
        )
        return "\n".join([_TITLE, *lines])

    def _repr_html_(self) -> str:
        return self._rendered("html", whole=False)

    def _rendered(self, kind: str, **values: object) -> str:
        return _template(kind).render(title=_TITLE, sections=self._sections, **values) + "\n"

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the report. If that fails, an earlier file and its figures stay whole.

        Parameters
        ----------
        path : path
            Ends in ``.html``, for one file that holds its figures, or in ``.md`` or ``.tex``, for
            Markdown or LaTeX with the figures beside it.

        Returns
        -------
        pathlib.Path
        """
        path = Path(path).expanduser()
        if (kind := _SUFFIXES.get(path.suffix.lower())) is None:
            raise ValueError(f"{path.name!r} has no known format. End it in .html, .md or .tex.")
        if not path.parent.is_dir():
            raise FileNotFoundError(f"There is no folder {str(path.parent)!r}. Make it first.")
        # A figure is named for its content, so that it never replaces one that a file still shows.
        stem, files = re.sub(r"[^A-Za-z0-9]+", "-", path.stem).strip("-") or "report", {}
        pictures = [own for own in self._blocks if isinstance(own, Picture) and kind != "html"]
        for picture in pictures:
            files[picture.name] = (
                f"{stem}-{picture.name}-{hashlib.sha256(picture.png).hexdigest()[:8]}.png"
            )
        text, new = self._rendered(kind, whole=True, files=files), []
        try:
            for picture in pictures:
                if not (file := path.with_name(files[picture.name])).exists():
                    write_whole(file, partial(Path.write_bytes, data=picture.png))
                    new.append(file)
            write_whole(path, partial(Path.write_bytes, data=text.encode()))
        except BaseException:
            for file in new:
                file.unlink(missing_ok=True)
            raise
        return path
