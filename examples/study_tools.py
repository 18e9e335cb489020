"""What the three studies of Roy, Tan and Flegal (2018) share: options, data files and figures."""

import argparse
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def options(description: str | None, data: bool) -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("path", nargs="?", help="the data, as CSV or .rda; simulated if absent")
    parser.add_argument("--quick", action="store_true", help="short chains, for a first look")
    return parser.parse_args()


def read_table(path: str | Path, rows: int) -> pd.DataFrame:
    """Read `rows` rows from CSV or from an R data file. Column names come in lower case."""
    path = Path(path)
    if not path.is_file():
        raise SystemExit(f"There is no file {path}.")
    table = _read_rda(path) if path.suffix.lower() in (".rda", ".rdata") else _read_csv(path)
    table.columns = [str(name).strip().lower() for name in table.columns]
    # R writes its row names as a column without a name.
    table = table.loc[:, ~table.columns.str.fullmatch(r"|unnamed: \d+")].dropna(how="all")
    if len(table) != rows:
        raise SystemExit(f"{path} has {len(table)} rows under its first line, and needs {rows}.")
    return table.reset_index(drop=True)


def numeric(table: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """Take `columns`, which must be complete numbers."""
    for name in columns:
        if name not in table:
            raise SystemExit(f"The data have no column {name!r}, only {list(table)[:8]}.")
    values = table[columns].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        cell = str(table[columns[column]][row])
        raise SystemExit(
            f"Row {row + 1} of column {columns[column]!r} holds {cell!r}. "
            "Give plain numbers, with a decimal point."
        )
    return values


def _read_csv(path: Path) -> pd.DataFrame:
    raw = path.read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    text = re.sub(r"\Asep=.\s*", "", raw.decode(encoding, errors="replace").strip("\r\n"))
    separator = max(",;\t|", key=text.splitlines()[0].count) if text else ","
    try:
        return pd.read_csv(
            io.StringIO(text, newline=None), sep=separator, skipinitialspace=True, index_col=False
        )
    except ValueError as error:
        raise SystemExit(f"{path} is not a table with one header line: {error}") from None


def _read_rda(path: Path) -> pd.DataFrame:
    try:
        import rdata
    except ImportError:
        raise SystemExit("Reading .rda files needs `pip install rdata`.") from None

    def flatten(part: object, name: str) -> pd.DataFrame:
        if isinstance(part, dict):
            return pd.concat([flatten(value, key) for key, value in part.items()], axis=1)
        if np.ndim(part) == 1:
            return pd.DataFrame({name: np.asarray(part)})
        frame = part.to_pandas() if hasattr(part, "to_pandas") else pd.DataFrame(part)
        return frame.reset_index(drop=True)

    # A column of an R data frame may itself be a matrix, which pandas cannot hold.
    classes = {"data.frame": lambda columns, attrs: dict(columns), "AsIs": lambda x, attrs: x}
    return flatten(rdata.read_rda(path, constructor_dict=classes), "")


def save(figure: Figure, name: str) -> None:
    """Save a figure in the working directory."""
    figure.savefig(name, dpi=130)
    print(f"Saved {name}")
