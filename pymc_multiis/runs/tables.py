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

PathLike = str | os.PathLike[str]
# The posterior's attribute for the method that made a table, such as "variational".
METHOD = "multiis_table"

# The columns that number chains and draws, as ArviZ, R's posterior and CmdStanPy name them.
_CHAIN = ("chain", ".chain", "chain__")
_DRAW = ("draw", ".iteration", "iter__", ".draw", "draw__")
# A row that starts with a cell such as #DIV/0! is damaged data, and not a comment.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?[,;\t]")
# The column of an array's element: theta[1,2], or theta.1.2 as CmdStan writes it.
_ELEMENT = re.compile(r"(.+?)(?:\[(.+)\]|((?:\.\d+)+))")


def _is_csv(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and os.fspath(path).lower().endswith(".csv")


def is_table(fit: object) -> bool:
    """Say whether `fit` is a DataFrame, a CSV file, or a list of CSV files."""
    listed = isinstance(fit, list | tuple) and bool(fit) and all(map(_is_csv, fit))
    return listed or isinstance(fit, pd.DataFrame) or _is_csv(fit)


def bookkeeping(fit: xr.DataTree) -> set[str]:
    """Name the posterior's variables that are terms of Stan's density, and not results."""
    from_table = "posterior" in fit.children and METHOD in fit["posterior"].attrs
    return {"lprior", "log_lik"} if from_table else {"lprior"}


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
    columns = list(chains[0].columns)
    posterior = _as_arrays(columns, np.stack([chain[columns].to_numpy(float) for chain in chains]))
    return xr.DataTree.from_dict({"posterior": posterior.assign_attrs({METHOD: method})})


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
    try:
        text = io.StringIO("\n".join(rows))
        table = pd.read_csv(text, sep=separator, decimal=decimal, skipinitialspace=True)
    except ValueError as error:
        raise ValueError(f"{str(path)!r} is not a table ({error}). Save it again.") from error
    if not isinstance(table.index, pd.RangeIndex):
        raise ValueError(
            f"{str(path)!r} has more values in a row than names in its header. Write decimals "
            "with a point, or separate the columns with semicolons."
        )
    table.columns = table.columns.str.strip()
    table = table.loc[:, ~table.columns.str.startswith("Unnamed: ")]
    if rows[-1].count(separator) < rows[1].count(separator):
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
    chain, draw = (next((n for n in names if n in table), None) for names in (_CHAIN, _DRAW))
    keys = [name for name in (chain, draw) if name]
    if table[keys].isna().any(axis=None) or (draw and table.duplicated(keys).any()):
        raise ValueError(
            f"{what} has rows whose {' and '.join(keys)} are blank or repeated. Give one row per "
            "draw, with a column 'chain', and one column per element, such as 'theta[0]'."
        )
    table = table.sort_values(keys, kind="stable") if keys else table
    values = table.drop(columns=[*_CHAIN, *_DRAW], errors="ignore")
    for name, column in list(values.items()):
        numeric = pd.to_numeric(column, errors="coerce")
        text = numeric.isna() & column.notna()
        if text.any() and not column.astype(str).str.contains(r"\d").any():
            del values[name]  # Remarks or labels, which no density can use.
            continue
        if text.any():
            raise ValueError(
                f"{what} has {column[text].iloc[0]!r} in the column {name!r}, which is not a "
                "number. Correct it, or drop the column."
            )
        values[name] = numeric
    return [part for _, part in values.groupby(table[chain].to_numpy())] if chain else [values]


def _as_arrays(columns: list[str], values: np.ndarray) -> xr.Dataset:
    """Gather columns such as ``theta[1,2]`` or ``theta.1.2`` into arrays.

    `values` is (chain, draw, column). A variable whose values are all whole becomes an integer
    array, so that a density can use it as an index.
    """
    elements: dict[str, dict[tuple[str, ...], int]] = {}
    for position, column in enumerate(columns):
        name, index = column, ""
        if found := _ELEMENT.fullmatch(column):
            name, index = found[1], found[2] or found[3][1:].replace(".", ",")
        labels = tuple(part.strip() for part in index.split(",")) if index else ()
        elements.setdefault(name, {})[labels] = position
    dataset = xr.Dataset(coords={"chain": range(len(values)), "draw": range(values.shape[1])})
    for name, positions in elements.items():
        axes = [list(dict.fromkeys(labels)) for labels in zip(*positions, strict=False)]
        axes = [sorted(axis, key=int) if _numbered(axis) else axis for axis in axes]
        if len(set(map(len, positions))) > 1 or np.prod(list(map(len, axes))) != len(positions):
            raise ValueError(f"The columns of {name!r} do not fill an array. Give all, or none.")
        order = (
            [positions[key] for key in pd.MultiIndex.from_product(axes)]
            if axes
            else [positions[()]]
        )
        array = values[..., order].reshape(*values.shape[:2], *map(len, axes))
        whole = np.isfinite(array).all() and not (array % 1).any() and np.abs(array).max() < 2**53
        coords = {
            f"{name}_dim_{i}": list(map(int, axis)) if _numbered(axis) else axis
            for i, axis in enumerate(axes)
        }
        dataset[name] = (("chain", "draw", *coords), array.astype(int) if whole else array)
        dataset = dataset.assign_coords(coords)
    return dataset


def _numbered(labels: list[str]) -> bool:
    return all(label.isdecimal() for label in labels)
