"""Whether some priors allow values at which another has no distribution, learnt by trying values.

A normal prior for a scale is an example. `supports` examines each prior on its own.
"""

import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from weakref import WeakKeyDictionary

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model, logp
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import CheckParameterValue, ParameterValueError
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Tanh
from pytensor.scalar.math import Erf, Erfc
from pytensor.scan.op import Scan
from pytensor.tensor.special import Softmax

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import attempt
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.probing import Probe, ordinary_values, sampler
from pymc_multiis.model.graphs.rewriting import (
    INTERPRETED,
    as_tensors,
    graph_work,
    rebuild,
    remake,
    shape_of,
    substituted,
    value_of,
)
from pymc_multiis.model.graphs.supports import data_state, has_own_transform
from pymc_multiis.model.graphs.variables import Var, is_labelled, placeholder, whole_of

# A parent with no transform is also tried this far to each side of zero.
_FAR_PARENT = 8.0
# Beyond this on its unconstrained scale, a draw of a vague prior has been rounded to its bound.
_AT_THE_BOUND = 30.0
# Rounding takes less than this share of a covariance's diagonal from its eigenvalues.
_ROUNDING = 1e-8
# The arguments up to which each link stays inside its range, in double precision.
_SATURATED = {
    ops.Sigmoid: 30,
    ops.Exp: 30,
    ops.Softplus: 30,
    Erf: 5,
    Erfc: 5,
    Tanh: 15,
    Softmax: 15,
}

_refusing: WeakKeyDictionary[Var, dict[tuple[str, ...], str]] = WeakKeyDictionary()


def cut_parent(model: Model, rv: Var, settings: Sequence[Mapping[Var, Var]]) -> str:
    """Say which variables can take values that `rv` refuses, such as a normal one as its scale.

    The model then has no mass at those values, and lacks the constant that makes up for that. The
    text is empty if there are no such variables. Each of the `settings` is tried: it has constants
    for the same few of the model's data.
    """
    others = [var for var in model.basic_RVs if var is not rv]
    above = set(ancestors(rv.owner.inputs, others)) & set(others)
    if above.isdisjoint(model.free_RVs) or not settings:
        return ""
    state = tuple(part for given in settings for part in data_state(model, given))
    if state not in (known := _refusing.setdefault(rv, {})):
        with graph_work(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            what = f"examining the parameters of {rv.name!r}"
            found = attempt(what, _refused, model, rv, above, settings)
        unexamined = f"the parameters of {rv.name!r} could not be examined"
        known[state] = unexamined if found is None else found
    return known[state]


def _refused(
    model: Model, rv: Var, above: Collection[Var], settings: Sequence[Mapping[Var, Var]]
) -> str:
    # PyMC would copy a labelled parent, so each is replaced by an input of its own first.
    inputs = {parent: parent.type() for parent in model.basic_RVs if parent in above}
    tests = _conditions(substituted([whole_of(rv)], inputs)[0], shape_of(whole_of(rv)))
    tests = [test for test in tests if _needs_only(test, inputs.values())]
    used = set(ancestors(tests))
    inputs = {parent: own for parent, own in inputs.items() if own in used}
    if not (names := [repr(var.name) for var in inputs if var in model.free_RVs]):
        return ""
    # With copies of the data, the functions are made once for all settings.
    data = {var: var.clone() for var in settings[0]}
    for copy in data.values():
        copy.container = deepcopy(copy.container)
    refuses = _refusal(substituted(tests, data), inputs, data.values())
    draws, far = _joint_draws(model, list(inputs), data), list(_far(model, list(inputs)))
    for given in settings:
        for var, copy in data.items():
            copy.set_value(np.asarray(value_of(given[var]), copy.dtype))
        # One draw alone may be so far out that its arithmetic overflows.
        if sum(map(refuses, draws())) > 1 or any(map(refuses, far)):
            priors = " and ".join(names)
            return f"the prior of {priors} allows values at which {rv.name!r} has no distribution"
    return ""


def _conditions(rv: Var, shape: tuple[int, ...]) -> list[Var]:
    """List the conditions under which `rv`, of that `shape`, has a distribution."""
    terms = logp(rv, rv.type(), warn_rvs=False)
    checks = (var for var in ancestors([terms]) if ops.op_class(var) is CheckParameterValue)
    found = [test for var in checks for test in var.owner.inputs[1:]]
    if terms.ndim < rv.ndim or Scan in map(ops.op_class, ancestors([terms])):
        # A joint density may check nothing, or check inside a loop. So it is tried at one value.
        try:
            value = support_point(rv)
        except NotImplementedError:
            value = rv.type.make_constant(np.zeros(shape, rv.dtype))
        whole = logp(rv, value, warn_rvs=False)
        found.append(~pt.isnan(whole.values if is_labelled(whole) else whole))
    return found


def _needs_only(test: Var, inputs: Collection[Var]) -> bool:
    """Say whether `test` is a condition on the parameters alone, and not on the value."""
    roots = (var for var in ancestors([test]) if var.owner is None and var not in inputs)
    return all(isinstance(var, Constant) or hasattr(var, "get_value") for var in roots)


def _refusal(
    tests: list[Var], inputs: Mapping[Var, Var], data: Iterable[Var]
) -> Callable[[Sequence[Array]], bool]:
    """Make a function that says whether one value for each of the `inputs` fails some test."""
    plain = {own: placeholder("x", own.dtype, shape_of(var)) for var, own in inputs.items()}
    graphs = rebuild(as_tensors(tests, plain | {var: var for var in data}), _without_rounding)
    passes = pytensor.function(
        list(plain.values()), graphs, mode=INTERPRETED, on_unused_input="ignore"
    )

    def refuses(values: Sequence[Array]) -> bool:
        try:
            return not all(map(np.all, passes(*values)))
        except (AssertionError, ParameterValueError, np.linalg.LinAlgError):
            return True

    return refuses


def _without_rounding(node: Apply, inputs: list[Var]) -> list[Var] | None:
    """Keep an operation from failing a test by rounding alone.

    A sigmoid of 40 rounds to one, which a Beta refuses as its mean. A smooth kernel with a large
    amplitude rounds to a matrix with negative eigenvalues. The model itself does neither.
    """
    kind = ops.op_class(node.outputs[0])
    if kind is ops.Pow:
        power = remake(node, inputs)[0]
        return [pt.switch(inputs[0] > 0, pt.clip(power, 1e-30, 1e30), power)]
    if kind in (ops.Cholesky, ops.Eigh):
        matrix = inputs[0]
        return remake(node, [matrix * (1 + _ROUNDING * pt.eye(matrix.shape[-1])), *inputs[1:]])
    limit = _SATURATED.get(kind)
    return None if limit is None else remake(node, [pt.clip(inputs[0], -limit, limit)])


def _joint_draws(
    model: Model, parents: list[Var], data: Mapping[Var, Var]
) -> Callable[[], Iterator[list[Array]]]:
    """Make a function that draws the `parents` together, since one may bound another."""
    above = set(ancestors(parents)) & set(model.basic_RVs)
    ends = [
        transform.forward(var, *var.owner.inputs)
        for var in parents
        if (transform := model.rvs_to_transforms[var]) and not has_own_transform(model, var)
    ]

    def holding(held: Collection[Var]) -> Callable[[], list[list[Array]]] | None:
        fixed = ordinary_values(model, above & set(ancestors(held)))
        return sampler([*parents, *ends], {**fixed, **data})

    # Draws know nothing of the observations, or of a transform that cuts the support.
    held = [var for var in above if var in model.observed_RVs or has_own_transform(model, var)]
    draws = holding(held) or holding(held + [v for v in above if not len(Probe(model, v).draws)])
    if draws is None:
        raise NotImplementedError("Its parents cannot be drawn together.")

    def inside() -> Iterator[list[Array]]:
        for draw in draws():
            values, unconstrained = draw[: len(parents)], draw[len(parents) :]
            bounded = all((np.abs(u) < _AT_THE_BOUND).all() for u in unconstrained)
            if bounded and all(np.isfinite(x).all() for x in values):
                yield values

    return inside


def _far(model: Model, parents: list[Var]) -> Iterator[list[Array]]:
    """Move each unbounded parent far out in turn, unless another parent's prior depends on it."""
    bounding = set(ancestors([x for var in parents for x in var.owner.inputs]))
    free = (var for var in parents if var in model.free_RVs and var not in bounding)
    if unbounded := [v for v in free if v.dtype.startswith("f") and not model.rvs_to_transforms[v]]:
        start = {var: value_of(own) for var, own in ordinary_values(model, parents).items()}
        for parent in unbounded:
            far = np.multiply.outer([-_FAR_PARENT, _FAR_PARENT], np.ones(shape_of(parent)))
            for value in Probe(model, parent).possible(far):
                yield [np.asarray(x, var.dtype) for var, x in (start | {parent: value}).items()]
