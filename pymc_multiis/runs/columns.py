"""What the columns of a table of draws are: counters, scalars, or the elements of arrays."""

import re
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
import xarray as xr

# The usual names of the columns that count chains, draws within a chain, and all draws.
_CHAIN = re.compile(r"\.?chain(s|__|[._ ]?(id|no|nr|number))?", re.IGNORECASE)
_DRAW = re.compile(r"\.?(draw|iter|iteration)(s|__)?", re.IGNORECASE)
# The column of an array's element: theta[1,2], or theta.1.2 as CmdStan writes it.
_BRACKETS, _DOTS = re.compile(r"(.+?)\[(.+)\]"), re.compile(r"(.+?)((?:\.\d+)+)")
# With six significant figures, every number from here on is written as a whole one.
_LARGEST_WHOLE = 1e5

Elements = dict[tuple[str, ...], int]


def _is_whole(column: pd.Series) -> bool:
    """Say whether `column` could count something. Labels can."""
    return not (pd.to_numeric(column, errors="coerce").dropna() % 1).any()


def is_counter(column: pd.Series) -> bool:
    """Say whether `column` rises in equal whole steps, as no sampled value does."""
    steps = np.diff(pd.to_numeric(column, errors="coerce").to_numpy(float))
    return (
        len(steps) > 0 and bool((steps == steps[0]).all() and steps[0] >= 1) and _is_whole(column)
    )


def counters(table: pd.DataFrame) -> tuple[str | None, str | None, list[str]]:
    """Find the column of the chains, that of the draws' order, and any other counters.

    A name alone does not make a counter, since a parameter may be called ``draw``.
    """
    chains, draws = (
        [name for name in table if pattern.fullmatch(name) and _is_whole(table[name])]
        for pattern in (_CHAIN, _DRAW)
    )
    chain, by = (chains[0], chains[:1]) if chains else (None, [])
    distinct = [name for name in draws if not table.duplicated([*by, name]).any()]
    draw = next(iter(distinct or draws), None)
    ordered = table.sort_values([*by, draw], kind="stable") if draw else table
    parts = [part for _, part in ordered.groupby(chain)] if chain else [ordered]
    # A short table could rise in equal steps by chance.
    long = min(map(len, parts), default=0) >= 10
    rising = [n for n in table if long and all(is_counter(part[n]) for part in parts)]
    return (
        chain,
        draw,
        [n for n in dict.fromkeys([*chains, *distinct, *rising]) if n not in (chain, draw)],
    )


def as_arrays(columns: list[str], values: np.ndarray) -> xr.Dataset:
    """Gather columns such as ``theta[1,2]`` or ``theta.1.2`` into arrays.

    `values` is (chain, draw, column). A variable whose values are all small whole numbers becomes
    an integer array, so that a density can use it as an index.
    """
    dataset = xr.Dataset(coords={"chain": range(len(values)), "draw": range(values.shape[1])})
    for name, positions in _variables(columns).items():
        axes, order = _laid_out(name, positions)
        array = values[..., order].reshape(*values.shape[:2], *map(len, axes))
        whole = bool(np.abs(array).max() < _LARGEST_WHOLE) and not (array % 1).any()
        name += "_" * (name in dataset.dims)
        coords = {
            f"{name}_dim_{i}": list(map(int, axis)) if _numbered(axis) else axis
            for i, axis in enumerate(axes)
        }
        dataset[name] = (("chain", "draw", *coords), array.astype(int) if whole else array)
        dataset = dataset.assign_coords(coords)
    return dataset


def _variables(columns: list[str]) -> dict[str, Elements]:
    """Group the columns by variable, with the position of each element."""
    dotted: dict[str, set[tuple[int, ...]]] = {}
    for own in filter(None, map(_DOTS.fullmatch, columns)):
        dotted.setdefault(own[1], set()).add(tuple(map(int, own[2][1:].split("."))))
    found: dict[str, Elements] = {}
    for position, column in enumerate(columns):
        name, labels = column, list[str]()
        if match := _BRACKETS.fullmatch(column):
            name, labels = match[1], match[2].split(",")
        elif (
            (match := _DOTS.fullmatch(column))
            and match[1] not in columns
            and _is_array(match[1], dotted[match[1]])
        ):
            name, labels = match[1], match[2][1:].split(".")
        found.setdefault(name, {})[tuple(label.strip() for label in labels)] = position
    return found


def _is_array(stem: str, indices: set[tuple[int, ...]]) -> bool:
    """Tell CmdStan's indices from the decimals in names such as ``b_PM2.5`` and ``b_dose0.25``.

    Indices count from 1 without a gap. Some may have been dropped, unless the stem ends in a digit.
    """
    complete = len(set(map(len, indices))) == 1 and len(indices) == np.prod(max(indices))
    return bool(complete) or (len(indices) > 1 and not stem[-1].isdigit())


def _laid_out(name: str, positions: Elements) -> tuple[list[list[str]], list[int]]:
    """Give the labels along each axis of a variable, and its columns in the order of its elements.

    Columns that are one triangle of a matrix, or have names that fill no array, make a vector with
    labels such as ``"2,1"``. The other triangle could be either zero or their mirror image.
    """
    axes = [list(dict.fromkeys(labels)) for labels in zip(*positions, strict=False)]
    axes = [sorted(axis, key=int) if _numbered(axis) else axis for axis in axes]
    if set(positions) == set(keys := list(product(*axes))):
        return axes, [positions[key] for key in keys]
    if all(map(_numbered, axes)) and len(set(map(len, positions))) == 1:
        pairs = set(combinations_with_replacement(sorted({x for a in axes for x in a}, key=int), 2))
        strict = {pair for pair in pairs if pair[0] != pair[1]}
        triangles = [{pair[::way] for pair in own} for own in (pairs, strict) for way in (1, -1)]
        vector = set(positions) in triangles
        positions = dict(sorted(positions.items(), key=lambda item: list(map(int, item[0]))))
    else:
        vector = () not in positions and not all(map(_numbered, axes))
    if not vector:
        raise ValueError(f"The columns of {name!r} do not fill an array. Give all, or none.")
    return [[",".join(key) for key in positions]], list(positions.values())


def _numbered(labels: list[str]) -> bool:
    return all(label.isdecimal() for label in labels)
