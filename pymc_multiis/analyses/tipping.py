"""Where a result crosses a value, as one hyperparameter moves."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pymc_multiis.analyses.comparison import evidence_of, shared_priors
from pymc_multiis.analyses.crossings import Crossing, Scan, crossings
from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.core.arrays import Array, stretches
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.verdict import Spoils
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.evidence import Integrand
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import Problem, open_problem
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.exceptions import SearchWarning, warn
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.formats import OTHER_REASON
from pymc_multiis.model.base import LogDensity, ModelLike
from pymc_multiis.points.geometry import spaced
from pymc_multiis.points.parsing import numbers, one_point, parse_bounds
from pymc_multiis.points.points import Points
from pymc_multiis.text import reasons, short

# The points of the first scan of the whole range.
_SCAN = 65


@dataclass(frozen=True)
class _Curve:
    """The problem's one quantity, or else its Bayes factor, less `value`, along `name`.

    With `against`, the Bayes factor is the evidence of `integrand` over that other evidence.
    """

    problem: Problem
    name: str
    value: float
    integrand: Integrand | None
    against: xr.Dataset | None

    def __call__(self, x: Array, advise: bool = False) -> Scan:
        """Evaluate the curve at `x`. With `advise`, also warn of the model's constants."""
        others = self.problem.points.take([0] * len(x)).values
        # A scalar stands for every element of a prior's argument.
        along = np.multiply.outer(x, np.ones(others[self.name].shape[1:]))
        points = Points(others | {self.name: along})
        self.problem.density.check_domain([points[1]])
        found = answer(self.problem.at(points))
        height, mcse, verdict = found.factors.log_bf, found.factors.mcse_log_bf, found.verdict
        if self.problem.quantities.listed:
            kind = "quantile" if self.problem.probabilities else "mean"
            height, mcse = (getattr(found.summaries, n).ravel() for n in (kind, f"mcse_{kind}"))
            verdict = verdict.only(Spoils.SUMMARIES)
        elif self.integrand is not None and self.against is not None:
            own, other = self.integrand.at(found), self.against
            height = own.log_m - other["log_evidence"].item()
            mcse = np.hypot(own.mcse, other["mcse_log_evidence"].item())
            _, unshared = shared_priors({"this": own.labelled(xr.DataArray(x)), "against": other})
            theirs = replace(causes.OTHER_EVIDENCE, reason=other[OTHER_REASON].item())
            verdict = (
                own.verdict.without(causes.IMPROPER_PRIOR)
                .adding(causes.UNSHARED_IMPROPER_PRIOR, bool(unshared))
                .adding(theirs, bool(theirs.reason))
            )
            if advise:
                advice = Advice.on(replace(found, verdict=verdict))
                advice.warn_of(causes.OF_EVIDENCE, **own.details)
        elif advise:
            Advice.on(found).warn_of([causes.MISSING_CONSTANT])
            Advice.on(found).warn_of_doubts()
        verdict = verdict.adding(causes.UNDEFINED, verdict.reliable & ~np.isfinite(height))
        return Scan(x, height - self.value, mcse, verdict)


def _range(bounds: Mapping[str, tuple[float, float]]) -> tuple[Points, str]:
    """Read the two ends of the search, and name the hyperparameter that differs between them."""
    given = bounds.items() if isinstance(bounds, Mapping) else ()
    labels = {name: x for name, x in given if isinstance(x, str | bool | Mapping)}
    corners = parse_bounds({name: x for name, x in given if name not in labels})
    name, *others = (name for name, ends in corners.values.items() if ends[0] < ends[1])
    if others:
        raise ValueError(f"A tipping point is along one hyperparameter. Give {others} equal ends.")
    if labels:
        corners = Points(corners.values | one_point(labels, "bounds").take([0, 0]).values)
    return corners, name


@keeps_fallbacks
@takes_fit
def tipping_points(
    fit: object,
    bounds: Mapping[str, tuple[float, float]],
    of: str | QuantityLike,
    value: float = 0,
    *,
    quantities: Mapping[str, QuantityLike] | None = None,
    quantile: float | None = None,
    against: xr.Dataset | None = None,
    normalised: str | Collection[str] = (),
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    baseline: object = None,
    estimator: Estimator | None = None,
) -> xr.Dataset:
    """Find every value of one hyperparameter at which a result crosses `value`.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    bounds : mapping
        From one name to (low, high). Any other name has equal ends, or a label, which fix it.
    of : str or quantity
        A scalar variable or an element such as ``"theta[2]"``, anything that `quantities` takes, or
        ``"log_bf"``. One that is true or false, such as ``model["mu"] > 0``, is a probability.
    value : float
        For ``"log_bf"`` it is on the log scale.
    quantities : mapping, optional
        As in `sweep`, so that `of` can name one of them, or one of its elements.
    quantile : float, optional
        Follows this quantile of `of`, in place of its mean.
    against : xarray.Dataset, optional
        Another model's `evidence`. The Bayes factor is then against that model, and a
        `log_density` must be the whole density.
    normalised, model, log_density, baseline, estimator
        As in `sweep`.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``mcse``, ``rising``, ``reliable`` and ``reason`` over ``crossing``, and
        the ``reliable_range`` and ``unreliable_range`` of the search. The attribute
        ``conclusion`` says it all in words.

    Examples
    --------
    >>> pmi.tipping_points(fit, {"mu__sigma": (0.2, 5)}, "mu", 1.0, model=model)
    """
    (corners, name), level = _range(bounds), float(numbers(value, "value"))
    of_bayes_factor = isinstance(of, str) and of == "log_bf"
    if against is not None and not of_bayes_factor:
        raise ValueError("against is the other side of a Bayes factor. Give of='log_bf' with it.")
    if quantile is not None and of_bayes_factor:
        raise ValueError("A Bayes factor has no quantile. Leave that out, or name a variable.")
    other = None if against is None else evidence_of(against, "against").squeeze()
    if other is not None and other["log_evidence"].ndim:
        raise ValueError("against holds the evidence of several points. Choose one with sel.")
    problem = open_problem(
        fit, corners, model=model, log_density=log_density, estimator=estimator, baseline=baseline
    ).vouching_for(normalised)
    if not of_bayes_factor:
        problem = problem.following(of, quantities, quantile)
    curve = _Curve(problem, name, level, None if other is None else Integrand.open(problem), other)
    low, high = corners.values[name]
    scan = curve(spaced(low, high, _SCAN), advise=True)
    found, good = crossings(curve, scan), scan.verdict.reliable

    ranges = {
        kind: np.array([scan.x[[a, b - 1]] for a, b in stretches(flags)]).reshape(-1, 2)
        for kind, flags in (("reliable", good), ("unreliable", ~good))
    }
    text = _conclusion(_subject(of, quantile), name, level, scan, found, ranges)
    if not good.all() or any(crossing.reason for crossing in found):
        remedy = "Sample there with pmi.refine" if not good.all() else "Sample more draws"
        warn(f"{text} {remedy}.", SearchWarning)
    kinds = {"estimate": float, "mcse": float, "rising": bool, "reason": object}
    arrays = {n: np.array([getattr(c, n) for c in found], kind) for n, kind in kinds.items()}
    arrays["reliable"] = np.asarray(arrays["reason"] == "", bool)
    result = xr.Dataset({n: ("crossing", a) for n, a in arrays.items()}, {"end": ["low", "high"]})
    for kind, ends in ranges.items():
        result[f"{kind}_range"] = ((f"{kind}_stretch", "end"), ends)
    followed = of if isinstance(of, str) else ""
    return result.assign_attrs(conclusion=text, hyperparameter=name, of=followed, value=level)


def _subject(of: object, quantile: float | None) -> str:
    """Name the curve, to begin a sentence."""
    if isinstance(of, str) and of == "log_bf":
        return "The log Bayes factor"
    summary = "mean" if quantile is None else f"{100 * quantile:g}% quantile"
    return f"The {summary} of {of if isinstance(of, str) else 'the quantity'}"


def _conclusion(
    subject: str,
    name: str,
    value: float,
    scan: Scan,
    found: list[Crossing],
    ranges: dict[str, Array],
) -> str:
    """Say in words where the curve crosses, where it stays on one side, and what is unknown."""

    def spans(kind: str) -> str:
        return " and ".join(f"from {short(a)} to {short(b)}" for a, b in ranges[kind])

    parts: list[str] = []

    def say(predicate: str) -> None:
        parts.append(f"{'It' if parts else subject} {predicate}.")

    for c in found:
        where = f"{short(value)} at {name} = {short(c.estimate)}"
        if c.reason:
            say(f"may cross {where} ({c.reason})")
        else:
            say(f"{'rises' if c.rising else 'falls'} through {where} (MCSE {c.mcse:.2g})")
    sides = set(np.sign(scan.gap[scan.verdict.reliable]))
    if len(sides) == 1 and all(c.reason not in ("", causes.GRAZE.reason) for c in found):
        side = "above" if sides == {1} else "below"
        say(f"stays {side} {short(value)} for {name} {spans('reliable')}")
    if len(ranges["unreliable"]):
        parts.append(
            f"Nothing is known for {name} {spans('unreliable')} ({reasons(*scan.verdict.reason)})."
        )
    return " ".join(parts)
