"""Tables that keep full precision, and show the digits that their standard errors support.

`summary` returns a `Table` by default. An estimate of 1.23456 with a Monte Carlo standard error
(MCSE) of 0.03 is shown as 1.23, since its later digits are noise.
"""

import html
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_multiis.core.arrays import Array
from pymc_multiis.text import short

# A table of up to this many columns is easier to read whole, even if wider than pandas's limit.
_NARROW = 8


# The attribute under which a plain table hands its `Errors` to `summary`.
ERRORS = "multiis_errors"


@dataclass(frozen=True, eq=False)
class Errors:
    """The MCSEs of columns that have no column for them. Each is found by its value."""

    by_column: dict[str, dict[float, float]]

    @classmethod
    def of(cls, columns: Mapping[str, tuple[Array, Array]]) -> "Errors":
        """Pair each column's values with their errors."""
        pairs = {
            n: zip(v.ravel().tolist(), e.ravel().tolist(), strict=True)
            for n, (v, e) in columns.items()
        }
        return cls({name: dict(own) for name, own in pairs.items()})

    def __deepcopy__(self, memo: object) -> "Errors":
        # pandas copies a table's attributes at every step, and these never change.
        return self


class Table(pd.DataFrame):
    """A DataFrame that is rounded only when it is shown.

    The column ``x`` is rounded by the column ``mcse_x``, and ``estimate`` by ``mcse``. The
    attribute ``note`` is printed under the table, or alone if the table has no rows.
    """

    _metadata = ["_errors"]  # noqa: RUF012
    _errors: Errors | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, errors: Errors | None) -> "Table":
        """Wrap `table`, with the `errors` of its columns that show none."""
        wrapped = cls(table)
        wrapped._errors = errors
        return wrapped

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def _rounded(self) -> pd.DataFrame:
        """Write the numbers as text, in a plain DataFrame."""
        shown = pd.DataFrame(self).astype(object)
        if not self.columns.is_unique:
            return pd.DataFrame(self)
        for name in self.select_dtypes(float).columns:
            errors = self.get("mcse" if name == "estimate" else f"mcse_{name}")
            if errors is None:
                known = self._errors.by_column.get(name, {}) if self._errors else {}
                errors = [known.get(value, np.nan) for value in self[name]]
            shown[name] = [_text(str(name), *pair) for pair in zip(self[name], errors, strict=True)]
        if all(map(pd.api.types.is_scalar, shown.index.names)):
            for level in range(shown.index.nlevels):
                shown = shown.rename(index=_distinct(shown.index.unique(level)), level=level)
        return shown

    def __repr__(self) -> str:
        if not len(self) and self._notes:
            return "\n".join(self._notes)
        # A wide table is wrapped, since pandas would drop the columns in its middle.
        width = None if self.shape[1] <= _NARROW else pd.get_option("display.width")
        rows = pd.get_option("display.max_rows")
        text = self._rounded().to_string(max_rows=rows, line_width=width)
        return text + "".join(f"\n{note}" for note in self._notes)

    def _repr_html_(self) -> str | None:
        table = self._rounded()._repr_html_()
        return table and table + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)

    def to_html(self, *args: object, **options: object) -> str | None:
        """Write HTML, with the numbers as they are shown."""
        return self._for_export(options).to_html(*args, **options)

    def to_latex(self, *args: object, **options: object) -> str | None:
        """Write LaTeX, with the numbers as they are shown."""
        return self._for_export(options).to_latex(*args, **{"escape": True} | options)

    def to_markdown(self, *args: object, **options: object) -> str | None:
        """Write Markdown, with the numbers as they are shown."""
        plain = {} if "floatfmt" in options else {"disable_numparse": True}
        return self._for_export(options).to_markdown(*args, **plain | options)

    def _for_export(self, options: Mapping[str, object]) -> pd.DataFrame:
        """Round, unless the `options` ask for a format of their own."""
        own = {"float_format", "formatters", "floatfmt"} & set(options)
        return pd.DataFrame(self) if own else self._rounded()

    @property
    def _notes(self) -> list[str]:
        return [self.attrs["note"]] if "note" in self.attrs else []


def _distinct(values: pd.Index) -> dict[float, str]:
    """Write the numbers among `values` as briefly as keeps them apart."""
    texts = {x: short(x) for x in values if isinstance(x, float)}
    for digits in range(5, 18):
        if len(set(texts.values())) < len(texts):
            texts = {x: f"{x:.{digits}g}" for x in texts}
    return texts


def _text(column: str, value: float, error: float) -> str:
    """Write `value` to the decimal place of the first digit of its MCSE, `error`.

    A value without a usable MCSE gets a fixed number of digits, which depends on its `column`.
    """
    if np.isnan(value) and re.fullmatch(r"(mcse_)?(eti.*|q[\d.]+)", column):
        return ""  # A probability has no interval.
    if not np.isfinite(value):
        return str(value)
    if column.endswith(("_at_min", "_at_max", "__width")) or column == "width":
        return short(value)
    if column == "weights" or re.fullmatch(r"run_\d+", column):
        return f"{value:.3f}"  # These are shares of one, which have no MCSE.
    if column == "ess":
        return f"{value:.0f}"
    if not 0 < error < np.inf:
        return (
            f"{value:#.2g}".rstrip(".")
            if value and column.startswith(("mcse", "pareto_k"))
            else f"{value:.4g}"
        )
    return rounded(value, error)


def rounded(value: float, error: float) -> str:
    """Write `value` to the decimal place of the first digit of `error`, if there is an error."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.4g}"
    # The power of ten of the last digit to show. Plain notation shows at most seven decimals, and
    # scientific notation is for values that would need more, or would end in many zeros.
    last = int(f"{error:.1e}".partition("e")[2])
    is_tiny = last <= -7 and abs(value) < 0.01
    if value and (is_tiny or last >= 5):
        return f"{value:.{int(np.clip(np.floor(np.log10(abs(value))) - last, 0, 9))}e}"
    return f"{round(value, -last) + 0.0:.{int(np.clip(-last, 0, 7))}f}"
