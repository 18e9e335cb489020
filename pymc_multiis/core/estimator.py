"""The statistical choices of an analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

import numpy as np

from pymc_multiis.core.variance import SE_METHODS

DISTANCE_RULES = ("inverse_distance", "ess_inverse_distance")


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """How estimates and their standard errors are computed.

    ``Estimator(stage1=0.8, se="bm")`` is the procedure of Roy, Tan and Flegal (2018).

    Parameters
    ----------
    stage1 : None, float or runs
        The draws that estimate the skeleton's Bayes factors. None pools: all draws serve both
        stages. A fraction sets that first part of every chain aside. Other runs at the same
        skeleton points serve as stage 1 whole.
    se : {"auto", "bm", "bartlett", "tukey_hanning", "regeneration"}
        The variance estimator. "auto" is lugsail batch means, "bm" plain batch means, and the
        next two are lag windows. "regeneration" reads ``sample_stats["regeneration"]``, which is
        true on the first draw of each tour.
    batch_size : int, optional
        Draws per batch, or the width of the lag window. By default "auto" takes it from the
        autocorrelation, and the others use the square root of the chain length.
    stage1_weights : {"draws", "ess", "optimal"} or sequence of float
        The weight of each run in stage 1. "optimal" minimises the summed variance of the
        skeleton's log Bayes factors.
    weights : {"draws", "ess", "inverse_distance", "ess_inverse_distance"} or sequence of float
        The weight of each run in stage 2. The two distance rules vary by grid point.
    control_variates : bool
        Regress on the skeleton's density ratios. This changes nothing when draws are pooled
        and both stages have the same weights, since stage 1 has then done the same work.
    transport : "auto" or bool
        Move the draws with the hyperparameters before weighing them, which reaches much further
        in large models. It needs a PyMC model and pooled draws. "auto" uses it where pilot draws
        show it to be clearly more precise, or on large data, to be needed.
    add_draws : "auto" or bool
        Search the posterior at new points for mass that the runs did not see, and pool independent,
        heavy-tailed draws with theirs. It needs a PyMC model with continuous variables, pooled
        draws and the weights "draws" or "ess". "auto" does so wherever it can, unless `transport`
        is False. Without it, the verdict beyond the runs is stricter.
    interpolate : bool
        On a dense grid, evaluate the density and the weights of all draws at a few points only,
        and combine those for the rest, wherever checks put the error under a hundredth of the MCSE,
        or a tenth on large data. Many summaries are interpolated too, which also smooths the steps
        of their quantiles. With `stage1`, every point is evaluated.
    """

    stage1: object = None
    se: str = "auto"
    batch_size: int | None = None
    stage1_weights: str | Sequence[float] = "draws"
    weights: str | Sequence[float] = "draws"
    control_variates: bool = False
    transport: bool | Literal["auto"] = "auto"
    add_draws: bool | Literal["auto"] = "auto"
    interpolate: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.stage1, Real | str | np.bool_):
            if not isinstance(self.stage1, Real) or not 0 < float(self.stage1) < 1:
                raise ValueError(
                    f"stage1={self.stage1!r} is not a fraction between 0 and 1. Give a fraction "
                    "such as 0.8, other runs, or None to use all draws in both stages."
                )
            object.__setattr__(self, "stage1", float(str(self.stage1)))
        if self.se not in SE_METHODS:
            raise ValueError(f"se={self.se!r} is unknown. Choose from {SE_METHODS}.")
        if self.batch_size is not None:
            size = self.batch_size
            if isinstance(size, bool) or not isinstance(size, Integral) or size < 1:
                raise ValueError(f"batch_size must be a positive integer or None, not {size!r}.")
            if self.se == "regeneration":
                raise ValueError("Regeneration uses tours, not batches. Leave batch_size out.")
        for name in ("control_variates", "interpolate"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r}.")
        for name in ("transport", "add_draws"):
            if isinstance(value := getattr(self, name), bool | np.bool_):
                object.__setattr__(self, name, bool(value))
            elif value != "auto":
                raise ValueError(f"{name} must be 'auto', True or False, not {value!r}.")
        if self.transport is True and self.stage1 is not None:
            raise ValueError("Transport pools the draws of both stages. Leave stage1 out.")
        self._check_weights("stage1_weights", ("draws", "ess", "optimal"))
        self._check_weights("weights", ("draws", "ess", *DISTANCE_RULES))
        if self.add_draws is True and not self.adds_draws:
            raise ValueError(
                "Added draws are one more pooled run. Leave out stage1, regeneration, and weights "
                "that are given by run or by distance."
            )

    @property
    def adds_draws(self) -> bool:
        """Whether these choices ask for added draws, and leave room for one more run."""
        wanted = self.transport is not False if self.add_draws == "auto" else self.add_draws
        by_rule = self.weights in ("draws", "ess") and isinstance(self.stage1_weights, str)
        return bool(wanted) and by_rule and self.stage1 is None and self.se != "regeneration"

    def _check_weights(self, field: str, rules: tuple[str, ...]) -> None:
        value = getattr(self, field)
        remedy = f"Choose from {rules}, or give one positive number per run."
        if isinstance(value, str):
            if value not in rules:
                raise ValueError(f"{field}={value!r} is unknown. {remedy}")
            return
        numbers = np.asarray(value)
        valid = numbers.ndim == 1 and numbers.size > 0 and numbers.dtype.kind in "iuf"
        if not (valid and np.isfinite(numbers).all() and (numbers > 0).all()):
            raise ValueError(f"{field}={value!r} is not a set of weights. {remedy}")
        object.__setattr__(self, field, tuple(numbers.astype(float).tolist()))
