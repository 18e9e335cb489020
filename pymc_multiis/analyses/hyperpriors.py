"""A prior on one hyperparameter, as nodes and weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array
from pymc_multiis.points.parsing import numbers, parse_points

# Normal scores beyond this hold a millionth of a prior.
_FARTHEST = 4.75
# Data that conflict with a hyperprior draw the nodes out, up to where its weights underflow.
_LIMIT = 35.0
# Enough halvings to invert a distribution function to the last digit.
_BISECTIONS = 70
# A node with less of the mass may be dropped. An end node with more of it moves the nodes outwards.
_NEGLIGIBLE, _SPILL = 1e-6, 1e-4


@dataclass(frozen=True)
class Continuous:
    """A continuous hyperprior, on evenly spaced normal `scores`.

    In those, any hyperprior is a standard normal, and the trapezoid rule converges geometrically.
    `quantile` maps scores to values.
    """

    quantile: Callable[[Array], Array]
    scores: Array

    @property
    def values(self) -> Array:
        """The nodes."""
        return self.quantile(self.scores)

    @property
    def weights(self) -> Array:
        """The prior probability of each node."""
        step = self.scores[1] - self.scores[0]
        return np.asarray(np.exp(-(self.scores**2) / 2) * step / np.sqrt(2 * np.pi))

    @property
    def widths(self) -> Array:
        """The length of the hyperparameter's range that each node stands for."""
        low, high = (self.quantile(self.scores + h) for h in (-1e-3, 1e-3))
        return np.asarray((high - low) / 2e-3 * (self.scores[1] - self.scores[0]))

    def refitted(self, mass: Array) -> "Continuous":
        """Move the nodes to where there is `mass`: further out, or else much closer together."""
        held = np.flatnonzero(mass > _NEGLIGIBLE * mass.sum())
        first, last = max(held[0] - 1, 0), min(held[-1] + 1, len(mass) - 1)
        ends, spills = self.scores[[first, last]], mass[[0, -1]] > _SPILL * mass.sum()
        for reach in (_FARTHEST, _FARTHEST / 4):
            further = np.clip(ends + spills * np.array([-reach, reach]), -_LIMIT, _LIMIT)
            wider = replace(self, scores=np.linspace(further[0], further[1], len(mass)))
            values = wider.values
            if (
                np.isfinite(values).all()
                and (np.diff(values) > 0).all()
                and (further != ends).any()
            ):
                return wider
        if last - first > 0.75 * len(mass):
            return self
        return replace(self, scores=np.linspace(ends[0], ends[1], len(mass)))

    def finer(self) -> "Continuous":
        """Halve the spacing of the nodes."""
        return replace(
            self, scores=np.linspace(self.scores[0], self.scores[-1], 2 * len(self.scores) - 1)
        )

    def shifted(self, share: float) -> "Continuous":
        """Move the nodes by a `share` of their spacing, which gives an equally good rule."""
        return replace(self, scores=self.scores + share * (self.scores[1] - self.scores[0]))


@dataclass(frozen=True)
class Discrete:
    """Prior probabilities of a few values."""

    values: Array
    weights: Array

    @property
    def widths(self) -> Array:
        """Ones, so that a density is a probability."""
        return np.ones(len(self.values))


Hyperprior = Continuous | Discrete


def read_hyperprior(name: str, given: object, nodes: int) -> Hyperprior:
    """Read a distribution, written as a prior may be, or a mapping to probabilities."""
    if isinstance(given, Mapping):
        pairs = {key: v if isinstance(v, tuple) else (None, v) for key, v in given.items()}
        keys = [{k: pairs[k][0]} if isinstance(v, tuple) else k for k, v in given.items()]
        chances = numbers([chance for _, chance in pairs.values()], f"the hyperprior of {name}")
        if chances.ndim != 1 or not len(chances) or chances.min() < 0 or not chances.any():
            raise ValueError(f"The hyperprior of {name!r} must map each value to a probability.")
        values = parse_points([{name: key} for key in keys], "hyperprior").values[name]
        return Discrete(values, chances / chances.sum())
    if type(given).__module__.startswith(("bambi", "pymc_extras", "preliz")):
        from pymc_multiis.model.foreign import as_pymc

        given = as_pymc(given)
    quantile = _of_pymc(name, given) if hasattr(given, "owner") else _of_scipy(given)
    if quantile is None or hasattr(given, "pmf") or np.shape(quantile(np.array([0.5]))) != (1,):
        raise TypeError(
            f"The hyperprior of {name!r} must be a scalar, continuous distribution such as "
            "pm.HalfNormal.dist(1) or scipy.stats.halfnorm(), or a mapping to probabilities."
        )
    found = Continuous(quantile, np.linspace(-_FARTHEST, _FARTHEST, nodes))
    if not np.isfinite(found.values).all():
        raise ValueError(
            f"The hyperprior of {name!r} has invalid parameters, or tails too long to integrate "
            "over. Give a tighter one."
        )
    return found


def _of_scipy(dist: object) -> Callable[[Array], Array] | None:
    lower, upper = getattr(dist, "ppf", None), getattr(dist, "isf", None)
    if lower is None or upper is None:
        return None
    return lambda z: np.where(z < 0, lower(special.ndtr(z)), upper(special.ndtr(-z)))


def _of_pymc(name: str, dist: object) -> Callable[[Array], Array] | None:
    """Invert the distribution function, which more of PyMC's families have than a quantile."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    from pymc_multiis.model.graphs.faults import as_meant, has_wrong_cdf
    from pymc_multiis.model.graphs.rewriting import INTERPRETED, graph_work

    if getattr(dist, "ndim", 1) or not str(getattr(dist, "dtype", "")).startswith("float"):
        return None
    x = pt.dvector()
    with graph_work():
        dist = as_meant(dist, f"The hyperprior of {name!r}", pm.logcdf)
        try:
            if has_wrong_cdf(dist):
                raise NotImplementedError
            log_cdf = pytensor.function([x], pm.logcdf(dist, x), mode=INTERPRETED)
        except NotImplementedError as error:
            raise ValueError(
                f"PyMC has no sound distribution function for the hyperprior of {name!r}. Give "
                "it as a frozen SciPy distribution."
            ) from error

    def quantile(scores: Array) -> Array:
        # On this scale, bisection finds tiny and huge values to the same relative precision.
        low, high = np.full(len(scores), -700.0), np.full(len(scores), 700.0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            with np.errstate(all="ignore"):
                logs = log_cdf(1e-150 * np.sinh(middle))
            below = np.where(np.isnan(logs), middle < 0, logs < special.log_ndtr(scores))
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.where(np.abs(high) < 699, 1e-150 * np.sinh(high), np.nan)

    return quantile
