"""What keeps a model's density from being the normalised joint density p(y, x).

A marginal likelihood is the integral of p(y, x) over x, so it needs every constant, even those that
cancel between two points of one model. This module lists the constants that are undefined or
unknown, and identifies the data y, so that two models can be checked before they are compared.
"""

import hashlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pymc_multiis.formats import CUT_PRIOR
from pymc_multiis.model.base import Density, Point
from pymc_multiis.text import choices

if TYPE_CHECKING:
    from pymc_multiis.model.checked import Setting
    from pymc_multiis.model.graphs.variables import Var


@dataclass(frozen=True)
class Constants:
    """What a model's density lacks.

    Attributes
    ----------
    improper, cut : list of str
        The improper distributions, and the fixed priors that a transform cuts by an unknown amount.
        Each text identifies one, which cancels from a Bayes factor if both models have it.
    unknown : list of str
        The other absent constants, which never cancel.
    """

    improper: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    cut: list[str] = field(default_factory=list)


def constants_of(at: "Setting", normalised: Collection[str]) -> Constants:
    """List the improper priors and unknown constants of a model at one point.

    The user vouches that the Potentials named in `normalised` include their constants. Any other
    Potential on flat variables alone counts as an improper prior, if the model has observed
    variables. The remaining Potentials have unknown constants.
    """
    from pytensor.graph.traversal import ancestors

    from pymc_multiis.model.graphs import normalisers
    from pymc_multiis.model.graphs.bounds import support
    from pymc_multiis.model.graphs.rewriting import graph_work, shape_of

    model, found = at.model, Constants()
    potentials = normalisers.potentials(model)
    with graph_work():
        flat = [rv for rv in model.free_RVs if normalisers.is_improper(model, rv)]
        for rv in model.basic_RVs:
            if rv not in flat and (fault := normalisers.unknown_constant(model, rv, at.given())):
                identity = _identity_of_cut(at, rv)
                (found.cut if identity else found.unknown).append(identity or fault)
        for rv in model.observed_RVs:
            for start in normalisers.flat_parts(model, rv):
                count = int(np.prod(shape_of(start)))
                found.improper.append(f"the first {count} value(s) of the observed {rv.name!r}")
        for var in potentials:
            parents = set(model.basic_RVs) & set(ancestors([var], blockers=model.basic_RVs))
            if var.name in normalised:
                continue
            if parents and parents <= set(flat) and model.observed_RVs:
                found.improper.append(_identity(at, var, sorted(parents, key=str)))
            else:
                found.unknown.append(f"the Potential {var.name!r} may lack its constant")
        vouched = set(ancestors([model[name] for name in normalised]))
        for rv in flat:
            # A normalised Potential on flat variables alone is their prior.
            if (
                not any(_is_prior(at, model[name], flat) for name in normalised)
                or rv not in vouched
            ):
                ends, shape = support(model, rv, at.given()), shape_of(rv)
                where = "" if ends is None else f" on ({ends[0]:g}, {ends[1]:g})"
                size = f" {list(shape)}" if shape else ""
                found.improper.append(f"{rv.name!r}{size}{where}")
    return Constants(sorted(found.improper), found.unknown, sorted(found.cut))


def _identity_of_cut(at: "Setting", rv: "Var") -> str | None:
    """Identify a prior that is cut by its transform, if no other variable can change it."""
    from pytensor.graph.traversal import ancestors

    from pymc_multiis.model.graphs.supports import examine

    found, named = examine(at.model, rv, at.given()), at.model.basic_RVs
    if not found.cut or found.fault or not set(named).isdisjoint(ancestors(rv.owner.inputs)):
        return None
    probe = at.probe(rv.name)
    with np.errstate(all="ignore"):
        x = probe.apply("backward", probe.unconstrained(far=False))
        values = np.concatenate([x.ravel(), probe.log_density(x)]).astype("float32")
    digest = hashlib.sha256(values.tobytes()).hexdigest()[:8]
    return f"{CUT_PRIOR} {rv.name!r}, which is not renormalised after its transform ({digest})"


def _is_prior(at: "Setting", potential: "Var", flat: list["Var"]) -> bool:
    """Say whether a Potential acts on flat variables alone, in a model with observed variables."""
    from pytensor.graph.traversal import ancestors

    random = set(at.model.basic_RVs) & set(ancestors([potential], blockers=at.model.basic_RVs))
    return bool(at.model.observed_RVs) and random <= set(flat)


def _identity(at: "Setting", potential: "Var", parents: list["Var"]) -> str:
    """Identify a Potential by what it does to a few values, whatever it is called."""
    from pymc_multiis.model.graphs.rewriting import shape_of, value_of

    values = []
    for x in (0.37, 1.9):
        given = {rv: rv.type.make_constant(np.full(shape_of(rv), x, rv.dtype)) for rv in parents}
        with suppress(ValueError, ArithmeticError):
            values.append(f"{np.sum(value_of(potential, given | at.given())):.6g}")
    return f"a Potential on {[rv.name for rv in parents]} (at 0.37 and 1.9: {', '.join(values)})"


def digest_observations(arrays: Iterable[ArrayLike]) -> str:
    """Hash the observed values, however they are named, split or ordered.

    Values are rounded to single precision, and missing ones are skipped. No data gives "".
    """
    flat = [np.ma.filled(np.ma.asarray(array, float), np.nan).ravel() for array in arrays]
    values = np.sort(np.concatenate([np.zeros(0), *flat])).astype("float32") + np.float32(0)
    values = values[~np.isnan(values)]
    return (
        f"{len(values)}:{hashlib.sha256(values.tobytes()).hexdigest()[:16]}" if len(values) else ""
    )


def check_potentials(density: Density, point: Point, names: Collection[str]) -> None:
    """Refuse `names` that are not Potentials of the model at `point`, if there is a model."""
    if not names or density.layout() is None:
        return
    from pymc_multiis.model.graphs.normalisers import potentials

    with density.model_at(point) as model:
        known = [var.name for var in potentials(model)]
    for name in set(names) - set(known):
        raise ValueError(f"The model has no Potential {name!r}. {choices(name, known)}")
