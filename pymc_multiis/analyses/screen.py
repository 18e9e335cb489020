"""Finding which priors matter to which results."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis.analyses.sweep import interval_ends, sweep_points
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.engine.advice import warn_of_runs
from pymc_multiis.engine.estimate import Request
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import Quantity, select
from pymc_multiis.exceptions import WeightWarning, warn
from pymc_multiis.model import find_source
from pymc_multiis.model.base import Draws, ModelLike
from pymc_multiis.points.parsing import numbers
from pymc_multiis.points.points import Points
from pymc_multiis.runs.adopt import provenance
from pymc_multiis.runs.runs import Runs
from pymc_multiis.text import choices, short

SCREEN = "multiis_screen"
_DIMS = ("prior", "width")


def hyperparameters(model: ModelLike = None) -> pd.DataFrame:
    """List what can be swept in a model, with no edit to it.

    Parameters
    ----------
    model : pymc.Model, Bambi model or callable, optional
        Defaults to the enclosing context. A function is called with its default values.

    Returns
    -------
    pandas.DataFrame
        Indexed by name: the present ``value``, and its ``kind``. That is "argument" for a name such
        as ``mu__sigma``, "width", "prior", "data" for a ``pm.Data``, or "function" for an argument
        of a function that builds the model.
    """
    from pytensor.graph.traversal import ancestors

    from pymc_multiis.model import named
    from pymc_multiis.model.graphs.rewriting import graph_work

    source = find_source(model, None)
    assert source is not None
    rows: dict[str, tuple[object, str]] = {}
    with graph_work():
        built = source.unedited({})
        if source.function is not None:
            arguments = list(inspect.signature(source.function).parameters)
            rows = {n: (v, "function") for n, v in source.own_values(arguments, {}).items()}
        else:
            used = set(ancestors(built.basic_RVs + built.potentials + built.deterministics))
            for name in named.data_names(built):
                if built[name] in used:
                    value = np.asarray(built[name].get_value())
                    rows[name] = (value if value.ndim else value.item(), "data")
        for handle in named.handles(built):
            if handle.usable and handle.name not in built.named_vars:
                kind = handle.keyword if handle.keyword in _DIMS else "argument"
                own = handle.value()
                rows[handle.name] = (str(own) if isinstance(own, str) else own, kind)
    columns = {"value": pd.Series([v for v, _ in rows.values()], dtype=object).array}
    return pd.DataFrame(
        columns | {"kind": [k for _, k in rows.values()]}, pd.Index(rows, name="name")
    )


def screen(
    fit: object,
    *,
    priors: str | Sequence[str] | None = None,
    widths: Sequence[float] = (0.5, 2),
    var_names: str | Sequence[str] | None = None,
    quantities: Mapping[str, Callable[..., ArrayLike]] | None = None,
    quantiles: Sequence[float] | None = None,
    model: ModelLike = None,
    estimator: Estimator | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Make each prior narrower and wider, one at a time, and see what moves. This samples nothing.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    priors : str or list of str, optional
        The variables whose priors are changed. By default, every free variable whose prior has
        constant parameters and a width, except the standard offsets of a non-centred form.
    widths : sequence of float
        How many times wider each prior is made, as ``mu__width`` does.
    var_names, quantities, quantiles, model, estimator, progressbar
        As in `sweep`.

    Returns
    -------
    xarray.DataTree
        A sweep over ``prior`` and ``width``, against the model's own priors. `summary` ranks the
        priors, and `plot_screen` draws them.
    """
    from pymc_multiis.model import named
    from pymc_multiis.model.graphs.rewriting import graph_work
    from pymc_multiis.model.offsets import chosen_priors, unwidened

    factors = np.unique(numbers(widths, "widths"))
    if not len(factors) or factors.min() <= 0:
        raise ValueError("widths must be positive numbers, such as (0.5, 2). 1 is the model's own.")
    runs = Runs.read(fit)
    source = find_source(model, None, provenance(runs.fits))
    assert source is not None
    own = {} if runs.labels is None else runs.skeleton[0]
    with graph_work():
        built = source.unedited(own)
        asked = [priors] if isinstance(priors, str) else priors
        usual = [name for name in chosen_priors(built) if name not in own]
        names = usual if asked is None else list(dict.fromkeys(asked))
        known = [
            h.name.removesuffix("__width") for h in named.handles(built) if h.keyword == "width"
        ]
        skipped = unwidened(built) if asked is None else []
    note = f"Not screened, since they have no width: {skipped}. See pmi.hyperparameters(model)."
    for name in set(names) - set(known):
        raise ValueError(f"{name!r} has no prior that can be widened. {choices(name, known)}")
    if not names:
        raise ValueError(
            f"No prior here has constant parameters and a width. {note * bool(skipped)} "
            f"These can be named as priors=: {known}."
        )

    index = np.repeat(np.arange(len(names)), len(factors))
    each = np.tile(factors, len(names))
    grid = {f"{name}__width": np.where(index == i, each, 1.0) for i, name in enumerate(names)}
    grid |= {n: runs.skeleton.values[n][[0] * len(index)] for n in own if n not in grid}
    baseline = own | {f"{name}__width": 1.0 for name in names}
    analysis, points = Analysis.open(
        runs, Points(grid), model=source, log_density=None, estimator=estimator, baseline=baseline
    )
    selection = select(analysis, analysis.effects(points).deterministics, var_names, quantities)
    if not selection.quantities:
        raise ValueError("A screen needs some variable to follow. Give var_names or quantities.")
    selection = replace(selection, quantities=list(map(_renamed, selection.quantities)))
    labels = np.array(names, object)
    typed = Points({"prior": labels[index], "width": each}, {"prior": labels, "width": factors})
    request = Request(selection, interval_ends(quantiles))
    tree, found = sweep_points(
        analysis, typed, points, request, executor=None, progressbar=progressbar
    )
    tree.attrs |= {SCREEN: 1} | ({"note": note} if skipped else {})

    warn_of_runs(analysis, typed, found.verdict, found.left_out)
    if (far := ~found.verdict.expectations & ~found.verdict.causes["bad_runs"]).any():
        first = typed[int(far.argmax())]
        listed = ", ".join(f"{p['prior']} at {short(p['width'])}" for p in typed.take(far))
        warn(
            f"{far.sum()} of {len(far)} widths are out of this fit's reach ({listed}), which often "
            "means that the prior matters. To sample one, call "
            f"pmi.refine(fit, {{'{first['prior']}__width': [{short(first['width'])}]}}).",
            WeightWarning,
        )
    return tree


def _variable(draws: Draws, name: str) -> Array:
    return draws[name]


def _renamed(quantity: Quantity) -> Quantity:
    """Put an underscore after a name that the screen's own dimensions need."""
    new = {name: f"{name}_" for name in _DIMS}
    dims = tuple(new.get(dim, dim) for dim in quantity.dims)
    coords = {new.get(dim, dim): labels for dim, labels in quantity.coords.items()}
    if quantity.name in new:
        function = quantity.function or partial(_variable, name=quantity.name)
        quantity = replace(quantity, name=new[quantity.name], function=function)
    return replace(quantity, dims=dims, coords=coords)
