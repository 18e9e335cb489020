"""Which priors matter: a sweep that makes each one narrower and wider in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.analyses.sweep import answer_with_baseline, labelled, reweighting
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.diagnostics.causes import RUN_FAULTS
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.engine.quantities import Quantity, QuantityLike
from pymc_multiis.exceptions import WeightWarning, warn
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.formats import SCREEN
from pymc_multiis.model import find_source
from pymc_multiis.model.base import ModelLike
from pymc_multiis.points.parsing import numbers
from pymc_multiis.points.points import Points
from pymc_multiis.runs.adopt import provenance
from pymc_multiis.runs.opening import open_runs
from pymc_multiis.runs.runs import Runs
from pymc_multiis.text import short

if TYPE_CHECKING:
    from pymc_multiis.model.source import Source

_DIMS = ("prior", "width")


@keeps_fallbacks
@takes_fit
def screen(
    fit: object,
    *,
    priors: str | Sequence[str] | None = None,
    by_element: bool = False,
    widths: Sequence[float] = (0.5, 2),
    var_names: str | Sequence[str] | None = None,
    quantities: Mapping[str, QuantityLike] | None = None,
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
        constant parameters and a width, except the standard offsets of a non-centred form, and
        every one whose prior is flat. A name such as ``"beta[treated]"`` takes one element.
    by_element : bool
        Takes each array of independent elements one element at a time.
    widths : sequence of float
        How many times wider each prior is made, as ``mu__width`` does. A flat prior has no
        width, so it is compared with normal priors about zero. At width 1, the sd of each element's
        prior is twice the root mean square of its draws.
    var_names, quantities, quantiles, model, estimator, progressbar
        As in `sweep`.

    Returns
    -------
    xarray.DataTree
        A sweep over ``prior`` and ``width``, against the model's own priors. `summary` ranks the
        priors, and `plot_screen` draws them.

    Examples
    --------
    >>> pmi.summary(pmi.screen(fit, model=model))
    """
    from pymc_multiis.model.changes import narrowing
    from pymc_multiis.model.named import NARROWING
    from pymc_multiis.model.widths import Widths

    factors = np.unique(numbers(widths, "widths"))
    if not len(factors) or factors.min() <= 0:
        raise ValueError("widths must be positive numbers, such as (0.5, 2). 1 is the model's own.")
    runs = Runs.read(fit)
    source = find_source(model, None, provenance(runs.fits))
    assert source is not None
    own = {} if runs.labels is None else runs.skeleton[0]
    chosen = Widths.of(source, own, priors, by_element)
    names, flat, note = chosen.names, chosen.flat, chosen.note

    index = np.repeat(np.arange(len(names)), len(factors))
    each = np.tile(factors, len(names))
    scales = _scales(runs, source, flat)
    grid: dict[str, Array] = {}
    baseline = dict(own)
    for i, name in enumerate(names):
        if name in scales:
            key, precision = f"{name}__{NARROWING}", np.where(index == i, each**-2.0, 0.0)
            grid[key], baseline[key] = (
                np.multiply.outer(precision, scales[name] ** -2.0),
                0 * scales[name],
            )
        else:
            grid[f"{name}__width"], baseline[f"{name}__width"] = (
                np.where(index == i, each, 1.0),
                1.0,
            )
    if scales:
        note = f"{_note_on(scales)} {note}".strip()
    grid |= {n: runs.skeleton.values[n][[0] * len(index)] for n in own if n not in grid}
    labels = np.array(names, object)
    typed = Points({"prior": labels[index], "width": each}, {"prior": labels, "width": factors})
    with reweighting(len(typed), None, progressbar) as work:
        problem = open_problem(
            runs,
            Points(grid),
            model=source,
            log_density=None,
            estimator=estimator,
            baseline=baseline,
        ).summarising(var_names, quantities, quantiles)
        if not (listed := tuple(map(_renamed, problem.quantities.listed))):
            raise ValueError(
                "A screen needs some variable to follow. Give var_names or quantities."
            )
        # Flat priors have no Bayes factors, and those are blanked below.
        narrowed = tuple(narrowing(variable) for variable, _ in flat.values())
        problem = replace(
            problem, quantities=replace(problem.quantities, listed=listed), normalised=narrowed
        )
        found, at_baseline = answer_with_baseline(problem, typed, work)
    tree = labelled(found, typed, at_baseline)
    for path in ("log_bf", "mcse_log_bf", "variance/by_run", "variance/by_stage") if flat else ():
        tree[path] = tree[path].where(~tree["prior"].isin(list(flat)))
    note = f"{note} {tree.attrs.get('note', '')}".strip()
    tree.attrs |= {SCREEN: 1} | ({"note": note} if note else {})

    # A screen is read for its changes, so causes that spoil only Bayes factors need no warning.
    replace(Advice.on(found), points=typed).warn_of_runs()
    if (far := ~found.verdict.reliable_expectations & ~found.verdict.where(*RUN_FAULTS)).any():
        first = typed[int(far.argmax())]
        which = ", ".join(f"{p['prior']} at {short(p['width'])}" for p in typed.take(far))
        remedy = f"call pmi.refine(fit, {{'{first['prior']}__width': [{short(first['width'])}]}})"
        if first["prior"] in flat:
            remedy = f"fit the model with a proper prior for {first['prior']}"
        warn(
            f"{far.sum()} of {len(far)} widths are out of this fit's reach ({which}), which often "
            f"means that the prior matters. To sample one, {remedy}.",
            WeightWarning,
        )
    return tree


def _scales(
    runs: Runs, source: "Source", flat: Mapping[str, tuple[str, tuple[int, ...]]]
) -> dict[str, Array]:
    """Give the sds of the normal priors that stand for the `flat` ones, at width 1.

    At half that width, a mean that lies one posterior sd from zero moves by a third of an sd. One
    that the data determine well hardly moves.
    """
    if not flat:
        return {}
    draws = open_runs(runs, [], source, None)[0].take([0]).draws
    return {
        name: 2 * np.sqrt(np.mean(draws[own] ** 2, axis=0))[index]
        for name, (own, index) in flat.items()
    }


def _note_on(scales: Mapping[str, Array]) -> str:
    """Say what the flat priors were compared with."""
    spans = (
        f"{name} {' to '.join(dict.fromkeys(f'{x:.2g}' for x in (own.min(), own.max())))}"
        for name, own in scales.items()
    )
    return (
        "Flat priors were compared with normal priors about zero, cut to each variable's support. "
        "Each sd is twice the posterior's root mean square, times the width. At width 1 they are: "
        f"{', '.join(spans)}."
    )


def _renamed(quantity: Quantity) -> Quantity:
    """Put an underscore after a name that the screen's own dimensions need."""
    new = {name: f"{name}_" for name in _DIMS}
    dims = tuple(new.get(dim, dim) for dim in quantity.dims)
    coords = {new.get(dim, dim): labels for dim, labels in quantity.coords.items()}
    if quantity.name in new:
        quantity = replace(quantity, name=new[quantity.name], rule=quantity.as_rule())
    return replace(quantity, dims=dims, coords=coords)
