"""How values, points and names are written in messages and labels."""

import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

# The argument `var_names`, as in ArviZ.
Names = str | Sequence[str] | None
# A message lists no more names than this.
_MAX_CHOICES = 60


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
    listed = f"{known[:_MAX_CHOICES]} and more" if len(known) > _MAX_CHOICES else known
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from {listed}."


def select_names(
    var_names: Names, known: Sequence[str], hidden: Collection[str] = ()
) -> tuple[list[str], bool]:
    """Apply `var_names` as ArviZ does, ``~`` included. Also say if they were spelt out.

    The `hidden` names are chosen only by name.
    """
    if var_names is None:
        return [name for name in known if name not in hidden], False
    names = list(dict.fromkeys([var_names] if isinstance(var_names, str) else var_names))
    left_out = [name[1:] for name in names if name not in known and str(name).startswith("~")]
    for name in left_out + [name for name in names if str(name)[1:] not in left_out]:
        if name not in known:
            raise ValueError(f"There is no variable {name!r}. {choices(name, known)}")
    if left_out and len(left_out) == len(names):
        return [name for name in known if name not in (*left_out, *hidden)], False
    return [name for name in names if name in known and name not in left_out], True


def as_code(point: Mapping[str, float]) -> str:
    """Write a point of numbers as it would be typed."""
    return "{" + ", ".join(f"{name!r}: {short(value)}" for name, value in point.items()) + "}"
