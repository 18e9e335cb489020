"""Where a result crosses a value, as one hyperparameter moves."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis.analyses.comparison import evidence_of, shared_priors
from pymc_multiis.analyses.sweep import interval_ends
from pymc_multiis.core.arrays import Array, stretches
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.engine.advice import warn_of_model
from pymc_multiis.engine.estimate import Request
from pymc_multiis.engine.evidence import OTHER_REASON, Anchors
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import select
from pymc_multiis.exceptions import SearchWarning, warn
from pymc_multiis.model import LogDensity
from pymc_multiis.model.base import Draws, ModelLike
from pymc_multiis.points.parsing import complete, numbers, one_point, parse_bounds
from pymc_multiis.points.points import Points
from pymc_multiis.text import element_label, reasons, short

GRAZE = "grazes the value within its error"
_SCAN, _CLOSE_UP = 65, 33
# In MCSEs: the curve is surely on one side beyond the first, and may touch within the second.
_CLEAR, _NEAR = 3.0, 2.0


@dataclass(frozen=True)
class Curve:
    """What is followed: the mean or a `quantile` `of` something, or a Bayes factor."""

    of: str | Callable[..., ArrayLike]
    quantile: float | None
    against: xr.Dataset | None


@dataclass(frozen=True)
class _Scan:
    """The curve less the value at `x`, its errors, and the reason where it is unreliable."""

    x: Array
    gap: Array
    mcse: Array
    reason: Array

    @property
    def score(self) -> Array:
        """The gap in MCSEs."""
        return np.asarray(self.gap / (self.mcse + 1e-12 * np.nanmax(np.abs(self.gap)) + 1e-300))


@dataclass(frozen=True)
class _Crossing:
    estimate: float
    mcse: float
    rising: bool
    reason: str


def _element(draws: Draws, name: str, index: tuple[int, ...]) -> Array:
    return np.asarray(draws[name].T[index[::-1]])


class _Follower:
    """Evaluates `curve` along the hyperparameter `name`, with the others as in `point`."""

    def __init__(
        self, analysis: Analysis, box: Points, name: str, curve: Curve, value: float
    ) -> None:
        self._analysis, self._box, self._name, self._value = analysis, box, name, value
        self.of_bayes_factor = isinstance(curve.of, str) and curve.of == "log_bf"
        self._anchors, self._other, self._request = None, xr.Dataset(), Request()
        if curve.against is not None and not self.of_bayes_factor:
            raise ValueError(
                "against is the other side of a Bayes factor. Give of='log_bf' with it."
            )
        if curve.quantile is not None and self.of_bayes_factor:
            raise ValueError("A Bayes factor has no quantile. Leave that out, or name a variable.")
        if curve.against is not None:
            self._other = evidence_of(curve.against, "against").squeeze()
            if self._other["log_evidence"].ndim:
                raise ValueError(
                    "against holds the evidence of several points. Choose one with sel."
                )
            self._anchors = Anchors(analysis)
        if not self.of_bayes_factor:
            stale, of = analysis.effects(box).deterministics, self._resolved(curve.of)
            chosen = ([of], None) if isinstance(of, str) else ([], {"of": of})
            selection = select(analysis, stale, *chosen)
            if selection.size != 1:
                raise ValueError(
                    f"of has {selection.size} elements, and a tipping point needs one. Name one, "
                    "as in 'theta[0]', or give a function that returns one number per draw."
                )
            levels = [] if curve.quantile is None else interval_ends([curve.quantile])
            self._request = Request(selection, levels)

    def _resolved(self, of: str | Callable[..., ArrayLike]) -> str | Callable[..., ArrayLike]:
        """Turn the label of an element into a function."""
        posterior = self._analysis.runs.posteriors[0]
        found = (
            re.fullmatch(r"(.+)\[.+\]", of) if isinstance(of, str) and of not in posterior else None
        )
        if found and found[1] in posterior:
            variable = posterior[found[1]]
            for index in np.ndindex(variable.shape[2:]):
                labels = [
                    variable[d].values[i] for d, i in zip(variable.dims[2:], index, strict=True)
                ]
                if element_label(found[1], labels).replace(" ", "") == found[0].replace(" ", ""):
                    return partial(_element, name=found[1], index=index)
        return of

    def __call__(self, x: Array) -> _Scan:
        values = self._box.take([0] * len(x)).values | {self._name: x}
        points = complete(Points(values), self._analysis.runs.skeleton, "bounds")
        self._analysis.density.check_domain([points[1]])
        found = answer(self._analysis, points, self._request)
        height, mcse, reason = found.factors.log_bf, found.factors.mcse_log_bf, found.verdict.reason
        if self._anchors is not None:
            own, other = self._anchors.at(points, found), self._other
            pair = {"this model": self._anchors.labelled(own, xr.DataArray(x)), "against": other}
            faults = reasons(other[OTHER_REASON].item(), shared_priors(pair)[1])
            height = own.log_m - other["log_evidence"].item()
            mcse = np.hypot(own.mcse, other["mcse_log_evidence"].item())
            reason = np.array([reasons(text, faults) for text in own.reason], object)
        elif not self.of_bayes_factor:
            kind = "quantile" if self._request.probabilities else "mean"
            height, mcse = (
                getattr(found.summaries, n).reshape(len(x)) for n in (kind, f"mcse_{kind}")
            )
            reason = np.where(found.verdict.expectations, "", reason)
        reason = np.where((reason == "") & ~np.isfinite(height), "undefined", reason)
        return _Scan(x, height - self._value, mcse, reason)


def _interpolated(scan: _Scan) -> tuple[float, int] | None:
    """Find the middle change of sign, and the point before it."""
    changes = np.flatnonzero((scan.gap[:-1] * scan.gap[1:] <= 0) & (np.diff(scan.gap) != 0))
    if not len(changes):
        return None
    i = int(changes[len(changes) // 2])
    share = scan.gap[i] / (scan.gap[i] - scan.gap[i + 1])
    return float(scan.x[i] + share * (scan.x[i + 1] - scan.x[i])), i


def _located(follow: _Follower, coarse: _Scan, rising: bool) -> _Crossing:
    """Look closely between two points on either side. The error is the curve's over its slope."""
    scan = follow(np.linspace(coarse.x[0], coarse.x[-1], _CLOSE_UP))
    if _interpolated(scan) is None or (scan.reason != "").any():
        scan = coarse
    found = _interpolated(scan)
    assert found is not None
    estimate, i = found
    # The slope spans the curve's own error, so that the steps of a quantile do not set it.
    clear = np.flatnonzero(np.abs(scan.score) >= _NEAR)
    left, right = clear[clear <= i].max(initial=0), clear[clear > i].min(initial=len(scan.x) - 1)
    slope = (scan.gap[right] - scan.gap[left]) / (scan.x[right] - scan.x[left])
    error = np.interp(estimate, scan.x, scan.mcse)
    return _Crossing(estimate, float(error / max(abs(slope), 1e-300)), rising, "")


def _part(scan: _Scan, start: int, stop: int) -> _Scan:
    return _Scan(**{name: values[start:stop] for name, values in vars(scan).items()})


def _within(follow: _Follower, scan: _Scan) -> Iterator[_Crossing]:
    """Search one reliable stretch, between each two points that are clearly on one side."""
    score, last = scan.score, len(scan.x) - 1
    marks = np.unique([0, *np.flatnonzero(np.abs(score) > _CLEAR), last])
    for start, stop in pairwise(marks):
        part, ends = _part(scan, start, stop + 1), score[[start, stop]]
        rising = bool(ends[1] > ends[0])
        if ends.prod() <= 0 and np.abs(ends).max() > _CLEAR:
            yield _located(follow, part, rising)
        elif np.abs(part.score).min() < _NEAR or _interpolated(part) is not None:
            towards = np.sign(ends[np.abs(ends).argmax()]) * part.score
            yield _Crossing(float(part.x[towards.argmin()]), np.inf, rising, GRAZE)


def _crossings(follow: _Follower, scan: _Scan) -> list[_Crossing]:
    good = scan.reason == ""
    found: list[_Crossing] = []
    for start, stop in stretches(good):
        found += _within(follow, _part(scan, start, stop))
    for start, stop in stretches(~good):
        part = _part(scan, max(start - 1, 0), stop + 1)
        place, across = _interpolated(part), part.gap[0] * part.gap[-1] < 0
        if place is not None or across:
            estimate = place[0] if place else float(np.median(part.x))
            found.append(
                _Crossing(estimate, np.inf, part.gap[-1] > part.gap[0], reasons(*part.reason))
            )
    return sorted(found, key=lambda crossing: crossing.estimate)


def tipping_points(
    runs: object,
    bounds: Mapping[str, tuple[float, float]],
    curve: Curve,
    value: float,
    *,
    model: ModelLike,
    log_density: LogDensity | None,
    baseline: object,
    estimator: Estimator | None,
) -> xr.Dataset:
    """Do the work of `MultiIS.tipping_points`."""
    given = bounds.items() if isinstance(bounds, Mapping) else ()
    labels = {name: x for name, x in given if isinstance(x, str | bool | Mapping)}
    corners = parse_bounds({name: x for name, x in given if name not in labels})
    level = float(numbers(value, "value"))
    name, *others = (name for name, ends in corners.values.items() if ends[0] < ends[1])
    if others:
        raise ValueError(f"A tipping point is along one hyperparameter. Give {others} equal ends.")
    if labels:
        corners = Points(corners.values | one_point(labels, "bounds").take([0, 0]).values)
    analysis, box = Analysis.open(
        runs, corners, model=model, log_density=log_density, estimator=estimator, baseline=baseline
    )
    follow, (low, high) = _Follower(analysis, corners, name, curve, level), corners.values[name]
    scan = follow((np.geomspace if 0 < 5 * low < high else np.linspace)(low, high, _SCAN))
    found, good = _crossings(follow, scan), scan.reason == ""

    ranges = {
        kind: np.array([scan.x[[a, b - 1]] for a, b in stretches(flags)]).reshape(-1, 2)
        for kind, flags in (("reliable", good), ("unreliable", ~good))
    }
    text = _conclusion(name, level, scan, found, ranges)
    if follow.of_bayes_factor and curve.against is None:
        warn_of_model(analysis.effects(box))
    if not good.all() or any(crossing.reason for crossing in found):
        remedy = "Sample there with pmi.refine" if not good.all() else "Sample more draws"
        warn(f"{text} {remedy}.", SearchWarning)
    kinds = {"estimate": float, "mcse": float, "rising": bool, "reason": object}
    arrays = {n: np.array([getattr(c, n) for c in found], kind) for n, kind in kinds.items()}
    arrays["reliable"] = np.asarray(arrays["reason"] == "", bool)
    result = xr.Dataset({n: ("crossing", a) for n, a in arrays.items()}, {"end": ["low", "high"]})
    for kind, ends in ranges.items():
        result[f"{kind}_range"] = ((f"{kind}_stretch", "end"), ends)
    of = curve.of if isinstance(curve.of, str) else ""
    return result.assign_attrs(conclusion=text, hyperparameter=name, of=of, value=level)


def _conclusion(
    name: str, value: float, scan: _Scan, found: list[_Crossing], ranges: dict[str, Array]
) -> str:
    def spans(kind: str) -> str:
        return " and ".join(f"from {short(a)} to {short(b)}" for a, b in ranges[kind])

    parts = []
    for c in found:
        where = f"{short(value)} at {name} = {short(c.estimate)}"
        if c.reason:
            parts.append(f"It may cross {where} ({c.reason}).")
        else:
            parts.append(
                f"It {'rises' if c.rising else 'falls'} through {where} (MCSE {c.mcse:.2g})."
            )
    sides = set(np.sign(scan.gap[scan.reason == ""]))
    if len(sides) == 1 and all(c.reason not in ("", GRAZE) for c in found):
        side = "above" if sides == {1} else "below"
        parts.append(f"It stays {side} {short(value)} for {name} {spans('reliable')}.")
    if len(ranges["unreliable"]):
        parts.append(
            f"Nothing is known for {name} {spans('unreliable')} ({reasons(*scan.reason)})."
        )
    return " ".join(parts)
