"""How values, points and names are written in messages and labels."""

import difflib
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike


def short(value: float | str) -> str:
    """Write a hyperparameter's value briefly. Large ones, such as years, keep their fractions."""
    if isinstance(value, str | bool | np.bool_):
        return str(value)
    return f"{value:.4g}" if abs(value) < 1000 else f"{value:.7g}"


def label(point: Mapping[str, ArrayLike]) -> str:
    """Write a point for a message."""

    def text(value: ArrayLike) -> str:
        array = np.asarray(value)
        return f"[{', '.join(map(text, array))}]" if array.ndim else short(array.item())

    return (
        ", ".join(f"{name} = {text(value)}" for name, value in point.items())
        or "the model's own values"
    )


def element_label(name: str, index: Sequence[object]) -> str:
    """Name one element of an array, as ArviZ does."""
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


def reasons(*texts: str) -> str:
    """Join the reasons for a verdict, each once."""
    return "; ".join(dict.fromkeys(part for text in texts for part in text.split("; ") if part))


def choices(name: str, known: Iterable[str]) -> str:
    """List the names that `name` might have meant."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, 1)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from {known}."
