"""Making one run: by a compiled sampler that is reused, or else by `pm.sample`.

A `Campaign` sends one `Sampler` to each worker, and calls it with a `RunOrder` for each point. The
samplers of the fast path come from `fast`, and each of their runs is checked against the model.
"""

import contextlib
import logging
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pymc_multiis import compat
from pymc_multiis.diagnostics.soundness import too_divergent
from pymc_multiis.fallback import GiveWay, attempt, recording
from pymc_multiis.model.base import Density, Effects, Point
from pymc_multiis.model.editing import shallow_copy
from pymc_multiis.points.points import Points
from pymc_multiis.runs import checks
from pymc_multiis.runs.fits import divergences, labelled_data, read_fit
from pymc_multiis.runs.runs import Runs
from pymc_multiis.sampling.fast import Draw, Options, compile_sampler, pymc_sample, reused_steps

# The attribute of a run that holds the target_accept at which the run was redone.
REDONE = "multiis_target_accept"
# The attribute of a run that says why the compiled sampler gave way to `pm.sample`.
PLAIN_ROUTE = "multiis_plain_route"
# The name of the fast path, with which that reason begins.
_COMPILED = "the compiled sampler"
# The values of target_accept at which a divergent run is redone. The second is tried only if the
# first does not help, because a smaller step size makes every draw cost more.
_CAREFUL = (0.95, 0.99)
# A model holds one point at a time, and PyTensor compiles in one thread at a time.
_lock = threading.Lock()


@dataclass(frozen=True)
class RunOrder:
    """One run to sample: its point, the number of draws in each chain, and its seed."""

    point: Point
    draws: int
    seed: int


class Sampler:
    """Makes the fit of a `RunOrder`. `options` are those of `pm.sample`.

    Once the compiled sampler has failed, this and all later runs use `pm.sample`, and hold the
    reason in their attribute ``multiis_plain_route``.
    """

    def __init__(self, density: Density, options: Options) -> None:
        self._density, self._options = density, options
        self._compiled: dict[pm.Model, Draw | None] = {}
        self._failure: str | None = None
        self._started: dict[pm.Model, pm.Model] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Sampler, (self._density, self._options)

    def __call__(self, order: RunOrder) -> xr.DataTree:
        """Sample one run, more carefully if it diverges, and attach its data, seed and bounds."""
        with (
            _lock,
            self._density.model_at(order.point) as own,
            self._startable(own) as model,
            _quiet(),
        ):
            fit = self._sample(model, order, {})
            for accept in _CAREFUL:
                if self._may_redo and too_divergent(divergences(fit)):
                    fit = self._sample(model, order, {"target_accept": accept})
                    fit.attrs[REDONE] = accept
        for name, values in self._density.data_at(order.point).items():
            if name not in fit.children and values:
                fit[name] = xr.DataTree(labelled_data(values, self._density.layout()))
        fit.attrs[checks.SEED] = str(order.seed)
        fit.attrs[checks.BOUNDS] = self._density.bounds(order.point)
        return read_fit(fit)

    def _startable(self, model: pm.Model) -> pm.Model:
        """Give `model`, with a start inside the bounds for each truncated variable.

        PyMC starts at the untruncated distribution's centre if that lies within the bounds, even
        if it lies on one, where the transformed value is infinite.
        """
        if model not in self._started:
            starts = {}
            for rv, start in model.rvs_to_initial_values.items():
                transform = model.rvs_to_transforms[rv]
                if start is None and transform is not None and hasattr(rv.owner.op, "base_rv_op"):
                    free = transform.forward(support_point(rv), *rv.owner.inputs)
                    inside = pt.switch(pt.isinf(free) | pt.isnan(free), 0.0, free)
                    starts[rv] = transform.backward(inside, *rv.owner.inputs)
            copy = shallow_copy(model)
            copy.rvs_to_initial_values = dict(model.rvs_to_initial_values) | starts
            self._started = {model: copy if starts else model} | (
                self._started if self._density.compiles_once else {}
            )
        return self._started[model]

    @property
    def _may_redo(self) -> bool:
        """Whether a divergent run may be redone: the user chose no step or target_accept."""
        nested = [v for v in self._options.values() if isinstance(v, dict)]
        chosen = {key for options in (self._options, *nested) for key in options}
        return chosen.isdisjoint({"step", "target_accept", "target_accept_prob"})

    def _sample(self, model: pm.Model, order: RunOrder, more: Options) -> xr.DataTree:
        """Sample once, with the user's step methods, the compiled sampler or `pm.sample`.

        `more` holds further options of NUTS.
        """
        options, reuse = dict(self._options), self._density.compiles_once
        if (step := options.pop("step", None)) is not None:
            draw = self._compiled.get(model) or reused_steps(model, _made(step, model), options)
            if reuse:
                self._compiled[model] = draw
            return self._whole(draw(order.draws, order.seed, more), order)
        if reuse and self._failure is None:
            with recording() as reasons:
                fit = attempt(_COMPILED, self._sample_compiled, model, order, more)
            if fit is not None:
                return fit
            self._failure = next((text for text in reasons if text.startswith(_COMPILED)), None)
        if self._failure is not None:
            # The fault may have been nutpie's, which PyMC would choose again.
            options.setdefault("nuts_sampler", "pymc")
        fit = self._whole(pymc_sample(model, order.draws, order.seed, options | more), order)
        if self._failure is not None:
            fit.attrs[PLAIN_ROUTE] = self._failure
        return fit

    def _sample_compiled(
        self, model: pm.Model, order: RunOrder, more: Options
    ) -> xr.DataTree | None:
        """Sample by the fast path, and raise `GiveWay` if the sampler used another density.

        Gives None if the user's options ask for a sampler that cannot be reused, which is no fault.
        """
        options = {key: value for key, value in self._options.items() if key != "step"}
        # The interrupt must be uncovered here, or `attempt` would take it for a failure.
        with _uncovering_interrupts():
            if model not in self._compiled:
                self._compiled[model] = compile_sampler(model, options)
            if (draw := self._compiled[model]) is None:
                return None
            fit = self._whole(draw(order.draws, order.seed, more), order)
        run = Runs([fit], Points.of([order.point]), Effects(), self._density.layout())
        if not checks.sampler_agrees(run, self._density):
            raise GiveWay("the log density that the sampler stored is not the model's")
        return fit

    def _whole(self, fit: xr.DataTree, order: RunOrder) -> xr.DataTree:
        """Give `fit` if it has all the draws that were ordered, or else raise KeyboardInterrupt."""
        sizes = fit["posterior"].sizes if "posterior" in fit.children else {}
        if (sizes.get("chain"), sizes.get("draw")) != (self._options["chains"], order.draws):
            # Samplers swallow Ctrl-C, and return the draws that they have.
            raise KeyboardInterrupt
        return fit


class _ByName(dict[Variable, Variable]):
    """Value variables, found also for the variables of a model that this one was copied from."""

    def __missing__(self, rv: Variable) -> Variable:
        return {own.name: value for own, value in self.items()}[rv.name]

    def get(self, rv: Variable, default: Variable | None = None) -> Variable | None:
        return self[rv] if rv.owner and any(own.name == rv.name for own in self) else default


def _made(step: object, model: pm.Model) -> object:
    """Give the step methods for `model`, which may be a copy of the user's."""
    if not callable(step):
        if not {var for method in _methods(step) for var in method.vars} <= set(model.value_vars):
            raise ValueError(
                "The step method was made for another model, or before its hyperparameters were "
                "set. Give a function that makes it, as in step=lambda: pm.Metropolis([x])."
            )
        return step
    lenient = shallow_copy(model)
    lenient.rvs_to_values = _ByName(model.rvs_to_values.items())
    with lenient:
        return step()


def _methods(step: object) -> list[BlockedStep]:
    """Flatten lists of step methods and compound steps."""
    parts = step if isinstance(step, list | tuple) else getattr(step, "methods", None)
    return [step] if parts is None else [method for part in parts for method in _methods(part)]


def describe_step(step: object, density: Density, point: Point) -> list[object]:
    """List the kind, variables and plain settings of each step method, or of those `step` makes."""
    with _lock, density.model_at(point) as model, model, _quiet():
        return [
            [
                type(method).__name__,
                [var.name for var in method.vars],
                {k: v for k, v in vars(method).items() if isinstance(v, int | float | str)},
                getattr(method, "scaling", None),
            ]
            for method in _methods(_made(step, model))
        ]


@contextlib.contextmanager
def _uncovering_interrupts() -> Iterator[None]:
    """Raise KeyboardInterrupt in place of the error by which PyMC reports Ctrl-C during tuning."""
    try:
        yield
    except ValueError as error:
        if compat.hides_interrupt(error):
            raise KeyboardInterrupt from None
        raise


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Silence PyMC's log below errors, and uncover a Ctrl-C that PyMC hides."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with _uncovering_interrupts():
            yield
    finally:
        logger.setLevel(level)
