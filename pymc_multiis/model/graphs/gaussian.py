"""Multivariate normal and t densities without a factorisation per draw.

For a residual r of length n and a covariance S, let d = r' inv(S) r. The log densities are

    normal:  -(d + n log(2 pi) + log det S) / 2
    t:       log Gamma((nu + n)/2) - log Gamma(nu/2) - (n/2) log(nu pi)
             - (log det S) / 2 - ((nu + n)/2) log(1 + d/nu)

Factoring S costs O(n^3), which can be shared between draws if only scalars a and b vary. With
B = L L', one Cholesky factor serves S = a B:

    d = |inv(L) r|^2 / a,    log det S = n log a + log det B.

For S = a B + b C with a constant B, as in a Gaussian process with noise or jitter, one
eigendecomposition inv(L) C inv(L)' = V diag(e) V' serves. With z = V' inv(L) r,

    d = sum_i z_i^2 / (a + b e_i),    log det S = sum_i log(a + b e_i) + log det B.

`extract` puts a `Gaussian` in place of PyMC's density, and `prepare` expands it.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply

from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.rewriting import Unfolded, rebuild, simplify
from pymc_multiis.model.graphs.roles import DRAW, MIXED, Roles
from pymc_multiis.model.graphs.scalars import ONE, Term, single, terms
from pymc_multiis.model.graphs.variables import Var, constant, is_labelled, size_of

# The largest condition number of B in a B + b C. Whitening by B loses up to this factor in
# precision, which leaves about ten digits.
_MAX_CONDITION = 1e6


class Gaussian(Unfolded):
    """Stands for a summed log density until it is expanded, with the inputs of `_log_density`."""

    __props__ = ()

    def make_node(self, *inputs: Var) -> Apply:
        """Apply to the value and the parameters."""
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node: Apply, inputs: object, outputs: object) -> None:
        """Refuse: `expand_gaussians` comes first."""
        raise NotImplementedError


def gaussian_parameters(rv: Var) -> list[Var] | None:
    """Give the mean, covariance and any nu of a multivariate normal or t with one covariance."""
    if is_labelled(rv) or ops.op_class(rv) not in (pm.MvNormal.rv_type, pm.MvStudentT.rv_type):
        return None
    *nu, mean, covariance = rv.owner.inputs[2:]
    return [mean, covariance, *nu] if all(covariance.type.broadcastable[:-2]) else None


def _given_factor(covariance: Var) -> Var:
    """Find the Cholesky factor from which PyMC made `covariance`, or else give a matrix of one."""
    while ops.op_class(covariance) is ops.DimShuffle:
        covariance = covariance.owner.inputs[0]
    parts = covariance.owner.inputs if covariance.owner else []
    if len(parts) == 2 and getattr(parts[0].tag, "lower_triangular", False):
        return parts[0]
    return constant(np.ones((1, 1)))


def gaussian_terms(model: pm.Model) -> dict[Var, Var]:
    """Write a `Gaussian`, in the model's values, for each variable that has no transform."""
    found = {
        rv: Gaussian()(model.rvs_to_values[rv], _given_factor(parameters[1]), *parameters)
        for rv in model.basic_RVs
        if (parameters := gaussian_parameters(rv)) and model.rvs_to_transforms[rv] is None
    }
    replaced = model.replace_rvs_by_values(list(found.values())) if found else []
    return dict(zip(found, replaced, strict=True))


def expand_gaussians(outputs: list[Var], roles: Roles) -> list[Var]:
    """Replace each `Gaussian` by its arithmetic."""

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        return [_log_density(roles, *inputs)] if isinstance(node.op, Gaussian) else None

    return rebuild(outputs, rule)


def _log_density(
    roles: Roles, value: Var, given: Var, mean: Var, matrix: Var, nu: Var = None
) -> Var:
    """Write the module's formulas for the normal, or for the t if there is a `nu`.

    If the user gave a precision matrix, that is decomposed in place of its inverse. If they gave a
    Cholesky factor, that is `given`. PyMC 6 has no density where its diagonal is negative, though
    the covariance is then as valid as before.
    """
    while ops.op_class(matrix) is ops.DimShuffle and matrix.owner.op.is_left_expand_dims:
        matrix = matrix.owner.inputs[0]
    is_precision = ops.op_class(matrix) is ops.MatrixInverse
    if is_precision:
        matrix = matrix.owner.inputs[0]
    sign = -1 if is_precision else 1
    delta = value - mean
    size = delta.shape[-1].astype("float64")
    scale, base, other = _split(matrix, roles)

    # The matrix is L V diag(spectrum) V' L', and `whiten` takes delta to those axes.
    factor = pt.linalg.cholesky(base, lower=True)
    inverse = pt.linalg.solve_triangular(factor, pt.eye(base.shape[-1]), lower=True)
    whiten = factor if is_precision else inverse.T
    log_det = 2 * pt.log(pt.diagonal(factor)).sum()
    multiple, pattern = single(given, roles)
    valid = [
        (pt.diagonal(factor) > 0).all(),
        (multiple * pt.diagonal(pattern, 0, -2, -1) > 0).all(),
    ]
    if other is not None:
        values, vectors = pt.linalg.eigh(inverse @ other[1] @ inverse.T)
        spectrum = scale + other[0] * values
        squares = pt.sqr(delta @ (whiten @ vectors))
        distance = (squares * spectrum if is_precision else squares / spectrum).sum(axis=-1)
        log_det += pt.log(spectrum).sum()
        valid.append((spectrum > 0).all())
    else:
        if roles(base) & DRAW and not is_precision:
            white = pt.linalg.solve_triangular(factor, delta, lower=True, b_ndim=1)
        else:
            white = delta @ whiten
        distance = pt.sqr(white).sum(axis=-1)
        distance = distance * scale if is_precision else distance / scale
        log_det += size * pt.log(scale)
        valid.append(scale > 0)

    if nu is None:
        result = -0.5 * (distance + (size * np.log(2 * np.pi) + sign * log_det))
        return check_parameters(result, *valid, msg="a positive definite covariance")
    norm = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size / 2 * pt.log(nu * np.pi)
    result = norm - sign * log_det / 2 - (nu + size) / 2 * pt.log1p(distance / nu)
    return check_parameters(result, *valid, nu > 0, msg="a positive definite scale, nu > 0")


def _split(matrix: Var, roles: Roles) -> tuple[Var, Var, Term | None]:
    """Write `matrix` as a B + b C, and give a, B and the pair (b, C), or None if there is no C.

    A matrix that has no such form is returned whole, as B.
    """

    def plain(var: Var) -> Var:
        return simplify([var.dimshuffle(var.ndim - 2, var.ndim - 1)])[0]

    found = terms(matrix, roles) if size_of(matrix) not in (None, 1) else [(ONE, matrix)]
    found = _merge([(scalar, plain(tensor)) for scalar, tensor in found])
    if len(found) == 1:
        return *found[0], None
    if len(found) == 2:
        for (scale, base), other in (found, found[::-1]):
            if isinstance(base, pt.TensorConstant) and roles(other[1]) != MIXED:
                spectrum = np.linalg.eigvalsh(base.data)
                if spectrum[0] * _MAX_CONDITION > spectrum[-1] > 0:
                    return scale, base, other
    return ONE, plain(matrix), None


def _merge(found: list[Term]) -> list[Term]:
    """Join terms whose matrices are multiples of one constant, then those with one scalar."""
    merged: list[Term] = []
    for scalar, tensor in found:
        for i, (known_scalar, known) in enumerate(merged):
            both = isinstance(tensor, pt.TensorConstant) and isinstance(known, pt.TensorConstant)
            if both and known.data[0, 0] != 0:
                ratio = tensor.data[0, 0] / known.data[0, 0]
                if np.allclose(tensor.data, ratio * known.data, rtol=1e-14, atol=0):
                    merged[i] = (known_scalar + scalar * constant(ratio), known)
                    break
        else:
            merged.append((scalar, tensor))
    by_scalar: dict[Var, Var] = {}
    for scalar, tensor in merged:
        by_scalar[scalar] = by_scalar[scalar] + tensor if scalar in by_scalar else tensor
    return [(scalar, simplify([tensor])[0]) for scalar, tensor in by_scalar.items()]
