"""The parts of a document. All their text is plain, and is escaped only when it is rendered."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_multiis.display.rounding import Errors, Table, rounded


@dataclass(frozen=True)
class Paragraph:
    """Some sentences, and any `code` that goes with them."""

    text: str
    code: str = ""


@dataclass(frozen=True)
class Bullets:
    """A list of paragraphs."""

    items: Sequence[Paragraph]


@dataclass(frozen=True)
class Estimate:
    """A `value` with its Monte Carlo standard error."""

    value: float
    mcse: float

    def __str__(self) -> str:
        return rounded(self.value, self.mcse) if np.isfinite(self.value) else "–"  # noqa: RUF001

    @property
    def in_sds(self) -> "Estimate":
        """The same change, with no digit beyond a hundredth of a posterior sd."""
        return Estimate(self.value, max(self.mcse, 0.01))

    @property
    def error(self) -> "Estimate":
        """The MCSE, as a number of two digits."""
        return Estimate(self.mcse, self.mcse / 10)


BLANK = Estimate(np.nan, np.nan)


@dataclass(frozen=True)
class Grid:
    """A table of text and estimates, with a `caption` that says how to read it."""

    title: str
    caption: str
    rows: Sequence[Mapping[str, str | Estimate]]

    @property
    def shown(self) -> pd.DataFrame:
        """The cells as text."""
        return pd.DataFrame([{name: str(cell) for name, cell in row.items()} for row in self.rows])

    @property
    def numeric(self) -> list[bool]:
        """Which columns hold numbers."""
        return [isinstance(cell, Estimate) for cell in self.rows[0].values()]

    @property
    def frame(self) -> pd.DataFrame:
        """The table with its numbers rounded as they are shown, so that any export of it is too."""
        table, errors = self.shown, {}
        for name in table.columns[self.numeric]:
            table[name] = pd.to_numeric(table[name], errors="coerce").astype(float)
            errors[name] = table[name].to_numpy(), np.array([row[name].mcse for row in self.rows])  # type: ignore[union-attr]
        return Table.of(table, Errors.of(errors))


@dataclass(frozen=True)
class Picture:
    """A figure as `png` bytes, with a short `name` for its file."""

    name: str
    caption: str
    png: bytes

    @classmethod
    def drawn(cls, name: str, caption: str, draw: Callable[[], object]) -> "Picture":
        """Call a function that makes a new figure, and close that figure."""
        import matplotlib.pyplot as plt

        before, buffer = set(plt.get_fignums()), io.BytesIO()
        try:
            with plt.ioff(), plt.rc_context({"text.usetex": False}):
                draw()
                plt.gcf().savefig(
                    buffer, format="png", dpi=140, facecolor=plt.gcf().get_facecolor()
                )
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)
        return cls(name, caption, buffer.getvalue())


Block = Paragraph | Bullets | Grid | Picture


@dataclass(frozen=True)
class Section:
    """Some blocks under a `title`."""

    title: str
    blocks: Sequence[Block]
