"""Draws in tables: DataFrames, and CmdStan's CSV files.

`read_fit` sends tables here, to be turned into a posterior group. A table has a row for each draw
and a column for each scalar. CSV files may have been through a spreadsheet, so their encoding,
separator and decimal mark are detected.
"""

import codecs
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis.runs.columns import as_arrays, counters, is_counter

PathLike = str | os.PathLike[str]
# The posterior's attribute for the method that made a table, such as "variational".
METHOD = "multiis_table"

# The posterior's attribute that says where a table had blank cells.
BLANKS = "multiis_blanks"
# A row that starts with a cell such as #DIV/0! is damaged data, and not a comment.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?[,;\t]")


def _is_csv(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and os.fspath(path).lower().endswith(".csv")


def is_table(fit: object) -> bool:
    """Say whether `fit` is a DataFrame, a CSV file, or a list of CSV files."""
    listed = isinstance(fit, list | tuple) and bool(fit) and all(map(_is_csv, fit))
    return listed or isinstance(fit, pd.DataFrame) or _is_csv(fit)


def bookkeeping(fit: xr.DataTree) -> set[str]:
    """Name the posterior's variables that are terms of Stan's density, and not results."""
    from_table = "posterior" in fit.children and METHOD in fit["posterior"].attrs
    names = fit["posterior"].data_vars if "posterior" in fit.children else ()
    priors = {"lprior", *(str(name) for name in names if str(name).startswith("lprior_"))}
    return priors | {"log_lik"} if from_table else priors


def read_table(fit: pd.DataFrame | PathLike | Sequence[PathLike]) -> xr.DataTree:
    """Read a DataFrame, or CSV files that each hold one or more chains."""
    if isinstance(fit, pd.DataFrame):
        chains, method = _chains(fit, "The table"), "sample"
    else:
        chains = []
        for path in [fit] if isinstance(fit, str | os.PathLike) else fit:
            table, method = _read_csv(Path(path).expanduser())
            chains += _chains(table, repr(str(path)))
    if len({frozenset(chain.columns) for chain in chains}) > 1:
        raise ValueError("The chains differ in their columns. Give the files of one fit.")
    if len(lengths := sorted({len(chain) for chain in chains})) > 1:
        raise ValueError(
            f"The chains differ in length, from {lengths[0]} to {lengths[-1]} draws. One may have "
            "been cut short: leave it out, or trim them all to one length."
        )
    columns, blanks = list(chains[0].columns), _blanks(chains)
    posterior = as_arrays(columns, np.stack([chain[columns].to_numpy(float) for chain in chains]))
    return xr.DataTree.from_dict({"posterior": posterior.assign_attrs({METHOD: method} | blanks)})


def _text(path: Path) -> str:
    """Read a file as UTF-16 if it is marked so, or else as UTF-8 or Windows's Western encoding."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _read_csv(path: Path) -> tuple[pd.DataFrame, str]:
    """Read the draws after warm-up, and the method that CmdStan's comments name."""
    rows: list[str] = []
    comments: dict[str, str] = {}
    adapted = None
    for line in _text(path).splitlines():
        if line.lstrip(' "').startswith("#") and not _SPREADSHEET_ERROR.match(line):
            if setting := re.search(r"(\w+) ?= ?(\w+)", line):
                comments.setdefault(*setting.groups())
            adapted = len(rows) if "Adaptation terminated" in line else adapted
        elif line.strip(' \t,;"\x1a') and not line.lower().startswith("sep="):
            rows.append(line)
    if len(rows) < 2 or "\0" in rows[0]:
        raise ValueError(f"{str(path)!r} holds no draws, or is not text. Save it as UTF-8 CSV.")
    if comments.get("save_warmup") in ("1", "true"):
        warmup = -(-int(comments.get("num_warmup", 0)) // int(comments.get("thin", 1)))
        del rows[1 : adapted or 1 + warmup]
    separator = max(",;\t", key=re.sub(r"\[.*?\]", "", rows[0]).count)
    decimal = "," if separator != "," and any("," in row for row in rows[1:20]) else "."
    if decimal == "," and (dotted := re.search(r"[\d,]*\d\.\d[\d.,]*", "\n".join(rows[1:]))):
        raise ValueError(
            f"{str(path)!r} has decimal commas, but also {dotted[0]!r}. Save it without separators "
            "of thousands."
        )
    if len(rows) > 2 and rows[0].count(separator) + 1 < rows[2].count(separator) > rows[1].count(
        separator
    ):
        raise ValueError(f"{str(path)!r} has lines above its header. Delete them, or put # first.")
    try:
        text = io.StringIO("\n".join(rows))
        table = pd.read_csv(text, sep=separator, decimal=decimal, skipinitialspace=True)
    except ValueError as error:
        raise ValueError(f"{str(path)!r} is not a table ({error}). Save it again.") from error
    # R can write row names without a header for them.
    if not (table.index.nlevels == 1 and is_counter(table.index.to_series())) and len(table) > 1:
        raise ValueError(
            f"{str(path)!r} has more values in a row than names in its header. Write decimals "
            "with a point, or separate the columns with semicolons."
        )
    table.columns = table.columns.str.strip()
    table = table.reset_index(drop=True)
    if rows[-1].count(separator) < rows[-2].count(separator) and len(rows) > 2:
        raise ValueError(f"{str(path)!r} ends in the middle of a row. Sample that chain again.")
    return table, comments.get("method", "sample")


def _chains(table: pd.DataFrame, what: str) -> list[pd.DataFrame]:
    """Split a table into chains of numbers, each in the order of its draws."""
    indexed = [name for name in table.index.names if name not in (None, *table.columns)]
    table = table.reset_index(indexed) if indexed else table
    # ArviZ names an element by a tuple that starts with its usual label.
    table = table.set_axis([str(c[0] if isinstance(c, tuple) else c) for c in table], axis=1)
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"{what} has two columns called {twice!r}. Drop or rename one.")
    # Rows are known by their place from here on, counting from 1 below the header.
    table = table.set_axis(pd.RangeIndex(1, len(table) + 1))
    table = table.loc[:, ~table.columns.str.startswith("Unnamed: ")]
    chain, draw, others = counters(table)
    keys = [name for name in (chain, draw) if name]
    if table[keys].isna().any(axis=None) or (draw and table.duplicated(keys).any()):
        raise ValueError(
            f"{what} has rows whose {' and '.join(keys)} are blank or repeated. Give one row per "
            "draw, with a column 'chain', and one column per element, such as 'theta[0]'."
        )
    table = table.sort_values(keys, kind="stable") if keys else table
    values = table.drop(columns=[*keys, *others])
    for name, column in list(values.items()):
        numeric = pd.to_numeric(column, errors="coerce")
        text = numeric.isna() & column.notna()
        if text.any() and not column.astype(str).str.contains(r"\d").any():
            del values[name]  # Remarks or labels, which no density can use.
            continue
        if text.any():
            raise ValueError(
                f"{what} has {column[text].iloc[0]!r} in the column {name!r}, row "
                f"{text.idxmax()}, which is not a number. Correct it, or drop the column."
            )
        values[name] = numeric
    return [part for _, part in values.groupby(table[chain].to_numpy())] if chain else [values]


def _blanks(chains: list[pd.DataFrame]) -> dict[str, str]:
    """Say where the first few blank cells are. They do no harm unless a density reads them."""
    places = [
        f"the column {name!r}, row {column.idxmax()}{f' (chain {i})' * (len(chains) > 1)}"
        for i, chain in enumerate(chains)
        for name, column in chain.isna().items()
        if column.any()
    ]
    return {BLANKS: "; ".join(places[:5])} if places else {}
