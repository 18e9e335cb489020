"""Hyperparameters by name, such as ``mu__sigma``: what each refers to in a model.

Users need not rewrite a model to vary a prior. ``mu__sigma`` is the argument `sigma` of the
variable `mu`, ``mu__width`` stretches that prior, and ``mu__prior`` replaces it. With a label, as
in ``beta[a]__sigma``, a name refers to one element. `changes.edit` applies the names.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import SCENARIO, Point, Prior
from pymc_multiis.model.editing import title
from pymc_multiis.model.graphs.normalisers import is_flat
from pymc_multiis.model.graphs.rewriting import shape_of
from pymc_multiis.model.graphs.variables import Var, drawing_node, is_labelled, whole_of
from pymc_multiis.model.identities import random_parents
from pymc_multiis.model.independence import has_separate_terms
from pymc_multiis.model.offsets import chosen_priors
from pymc_multiis.model.ordinal import Ordinal
from pymc_multiis.model.piecewise import is_elementwise
from pymc_multiis.model.reading import WIDTH, Reading
from pymc_multiis.text import choices, element_label

PRIOR = "prior"
OWN_PRIOR = "model"
# The precision of a normal density about zero, by which `screen` multiplies a flat prior.
NARROWING = "flat_precision"
# The value that the rest of the model sees in place of a variable, for the evidence of a null.
HELD = "held_at"
# Flags for the observations that stay in the likelihood, for leaving data out.
KEPT = "kept_rows"
# The name that widens all the priors of a screen at once.
ALL_WIDTHS = f"all__{WIDTH}"


@dataclass(frozen=True)
class Handle:
    """What one hyperparameter's name refers to in the model.

    `rv` is the variable, and `path` the part of the name after the variable's. `keyword` is an
    argument of the distribution in `reading`, which is that of `rv` or one nested inside it. A
    handle for a whole prior has no `reading`. `parts` are the readings whose variables change, if
    those are not `rv` itself: the probabilities of an ordered variable, or the observed and the
    unobserved part of one with missing values. A handle for one element has its `labels`, and its
    position as `index`.
    """

    rv: Var
    path: str
    reading: Reading | None
    keyword: str
    parts: tuple[Reading, ...] = ()
    labels: tuple[object, ...] = ()
    index: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        """The name that users write."""
        return f"{element_label(title(self.rv), self.labels)}__{self.path}"

    @property
    def mask(self) -> Array:
        """Flags for the elements that the name refers to."""
        flags = np.zeros(shape_of(self.rv), bool)
        flags[self.index] = True
        return flags

    def value(self) -> Array | float | Prior | None:
        """Read the model's own value, or None if it is random."""
        if self.reading is None:
            return Prior.of(OWN_PRIOR, None) if self.keyword == PRIOR else 0.0
        found = np.ones(()) if self.keyword == WIDTH else self.reading.value(self.keyword)
        if found is None:
            return None
        if self.index:
            found = np.asarray(np.broadcast_to(found, shape_of(self.rv))[self.index])
        # Reading 1 / (1 / 3) should give 3.
        tidy = np.array([float(f"{x:.13g}") for x in np.unique(found)])
        values = tidy[np.unique(found, return_inverse=True)[1]].reshape(found.shape)
        return float(tidy[0]) if len(np.unique(tidy)) == 1 else values

    @property
    def is_tied(self) -> bool:
        """Whether the library that built the model computed other arguments from this one."""
        return self.keyword in getattr(self.rv.tag, "multiis_tied", ())

    @property
    def usable(self) -> bool:
        """Whether this name can be changed alone, and the model has a finite value or a label."""
        value = None if self.is_tied else self.value()
        return isinstance(value, str) or (value is not None and bool(np.isfinite(value).all()))


def handles(model: pm.Model, rvs: Iterable[Var] | None = None) -> Iterator[Handle]:
    """List the names of some variables, or of all, whether or not their arguments are random."""
    for rv in model.basic_RVs if rvs is None else rvs:
        free, reading = rv in model.free_RVs, Reading.of(rv)
        if reading is not None:
            for path, own, keyword in reading.paths():
                if free or keyword != WIDTH:
                    yield Handle(rv, path, own, keyword)
        if (ordinal := Ordinal.of(rv)) is not None:
            yield from (Handle(rv, k, ordinal, k, (ordinal,)) for k in ordinal.keywords)
        if not free:
            yield from _of_missing_values(model, rv)
        if free:
            yield Handle(rv, PRIOR, None, PRIOR)


def elements_of(model: pm.Model, rv: Var) -> dict[tuple[object, ...], tuple[int, ...]]:
    """Map the labels of each element of `rv` to its position."""
    shape = shape_of(rv)
    dims = model.named_vars_to_dims.get(rv.name) or [None] * len(shape)
    axes = [
        range(size) if model.coords.get(dim) is None else _told_apart(model.coords[dim])
        for dim, size in zip(dims, shape, strict=True)
    ]
    return dict(zip(product(*axes), np.ndindex(shape), strict=True))


def _told_apart(coordinates: Sequence[object]) -> list[object]:
    """List the labels of one dimension. Those that repeat are numbered, as in a#1 and a#2."""
    labels = pd.Index(list(coordinates))
    seen: Counter[object] = Counter()
    found = []
    for own, repeats in zip(labels.values, labels.duplicated(keep=False), strict=True):
        seen[own] += 1
        found.append(f"{own}#{seen[own]}" if repeats else own)
    return found


def by_element(model: pm.Model, handle: Handle) -> Iterator[Handle]:
    """Split a name of a free array into one for each element, if its elements are independent."""
    rv = handle.rv
    if handle.reading is not None and handle.keyword != WIDTH:
        # The last axis of a mixture's arguments, or of probabilities, is not one of the variable's.
        by_component = handle.reading.rv.ndim != rv.ndim
        if by_component or handle.reading.family.name in ("Mixture", "Categorical"):
            return
    array = rv in model.free_RVs and rv.ndim and not handle.parts
    if array and is_elementwise(rv) and has_separate_terms(model, rv):
        for labels, index in elements_of(model, rv).items():
            yield replace(handle, labels=labels, index=index)


def _of_missing_values(model: pm.Model, observed: Var) -> Iterator[Handle]:
    """List the names of the variable that PyMC has split into `observed` and an unobserved part."""
    name = observed.name.removesuffix("_observed")
    if name == observed.name or not {name, f"{name}_unobserved"} <= set(model.named_vars):
        return
    halves = [observed, model[f"{name}_unobserved"]]
    if (whole := whole_of(observed)) is not observed:
        # Both are taken from one distribution.
        halves = [whole]
    if (ordinal := Ordinal.of_rows(halves[0])) is not None:
        yield from (Handle(model[name], k, ordinal, k, (ordinal,)) for k in ordinal.keywords)
    parts = tuple(filter(None, map(Reading.of, halves)))
    if len(parts) == len(halves):
        for found in zip(*(part.paths() for part in parts), strict=False):
            own = [Handle(model[name], path, one, keyword, parts) for path, one, keyword in found]
            values = [handle.value() for handle in own]
            # An array could not be shared out between the two halves.
            same = all(isinstance(v, float) and v == values[0] for v in values) or len(own) == 1
            if own[0].keyword != WIDTH and same:
                yield own[0]


def data_names(model: pm.Model) -> list[str]:
    """Name the model's `pm.Data`."""
    return [var.name for var in model.data_vars if hasattr(var, "set_value")]


def find(model: pm.Model, name: str) -> list[Handle]:
    """Resolve `name`. A real variable or `pm.Data` wins, and gives no handle."""
    if name in [*data_names(model), *(rv.name for rv in model.free_RVs)]:
        return []
    handle = _whole(model, name) or _element(model, name)
    if handle is not None and handle.value() is None:
        known = [h.name for h in handles(model) if h.usable]
        raise ValueError(
            f"{name!r} is random in this model, so it cannot be swept. Sweep the prior of "
            "what it depends on, or hold that variable fixed. If you wrote it as a number, make "
            f"it a pm.Data. Choose from {known}."
        )
    if handle is not None and handle.is_tied:
        raise ValueError(
            f"Bambi computes other arguments of {title(handle.rv)!r} from its {handle.keyword}, "
            f"and {name!r} would not change those. As the model, give a function that takes "
            f"`{handle.keyword}` and builds the Bambi model, and sweep {handle.keyword!r}."
        )
    if handle is not None and handle.reading and (twin := _borrower(model, handle.rv)) is not None:
        raise ValueError(
            f"The Potential {twin.name!r} uses a constant of {title(handle.rv)!r} too, as one made "
            f"by pm.logcdf does, and {name!r} would not change it there. Make that constant a "
            "pm.Data, and sweep that."
        )
    if handle is not None:
        return [handle]
    if name == ALL_WIDTHS:
        if not (priors := chosen_priors(model)):
            raise ValueError(f"{name!r} would change nothing: no prior here has a constant width.")
        return [own for prior in priors for own in find(model, f"{prior}__{WIDTH}")]
    known = data_names(model) + [h.name for h in handles(model) if h.usable]
    known += [*(rv.name for rv in model.free_RVs), ALL_WIDTHS, SCENARIO]
    raise ValueError(
        f"The model has no pm.Data, free variable or argument {name!r}. {choices(name, known)}"
    )


def _borrower(model: pm.Model, rv: Var) -> Var | None:
    """Find a Potential that was built from the constant arguments of an observed `rv`."""
    if not model.potentials or rv not in model.observed_RVs or Reading.of(rv) is None:
        return None
    given = drawing_node(rv).inputs if is_labelled(rv) else rv.owner.op.dist_params(rv.owner)
    fixed = {var for var in given if not var.name and not random_parents(var)}
    using = (p for p in model.potentials if not fixed.isdisjoint(ancestors([p], model.basic_RVs)))
    return next(using, None)


def _whole(model: pm.Model, name: str) -> Handle | None:
    """Resolve a name that refers to a whole variable."""
    stems = {rv: (title(rv), rv.name.removesuffix("_observed")) for rv in model.basic_RVs}
    owners = [rv for rv, own in stems.items() if any(name.startswith(f"{s}__") for s in own)]
    stem, _, keyword = name.rpartition("__")
    for rv in [*owners, *model.potentials]:
        internal = keyword in (HELD, KEPT) or (keyword == NARROWING and is_flat(rv))
        if stem == title(rv) and internal:
            return Handle(rv, keyword, None, keyword)
    for handle in handles(model, owners):
        inner = handle.reading is not None and handle.reading.rv is not handle.rv
        nested = (
            inner
            and not handle.parts
            and name.endswith(f"__{handle.path}")
            and name == _long_name(handle)
        )
        if name == handle.name or nested:
            return handle
    return None


def _element(model: pm.Model, name: str) -> Handle | None:
    """Resolve a name such as ``beta[a, x]__sigma``. Spaces in the labels do not count."""
    stem, bracket, path = name.rpartition("]__")
    for rv in model.free_RVs:
        if not bracket or not stem.startswith(f"{title(rv)}["):
            continue
        (whole,) = find(model, f"{title(rv)}__{path}")
        known = {handle.name: handle for handle in by_element(model, whole)}
        if not known:
            raise ValueError(
                f"{name!r} names one element, but {title(rv)!r} has no such argument for each of "
                f"several independent elements. Change it whole, as {whole.name!r}."
            )
        bare = {text.replace(" ", ""): handle for text, handle in known.items()}
        if (found := known.get(name) or bare.get(name.replace(" ", ""))) is None:
            raise ValueError(f"{title(rv)!r} has no element for {name!r}. {choices(name, known)}")
        return found
    return None


def _long_name(handle: Handle) -> str:
    """Spell out a nested argument's name in full, as in ``chol__sd_dist__lam``."""
    outer = Reading.of(handle.rv)
    assert outer is not None
    return f"{title(handle.rv)}__{outer.family.inner}__{handle.path}"


def replaced(model: pm.Model, point: Point) -> dict[str, Handle]:
    """Resolve the names in `point` that stand for whole priors."""
    names = (name for name in point if name.endswith(f"__{PRIOR}"))
    return {name: handle for name in names for handle in find(model, name)}


def own_values(model: pm.Model, names: Iterable[str]) -> Point:
    """Read the model's values of `names`. A free variable has none."""
    found: Point = {}
    for name in names:
        if handle := next(iter(find(model, name)), None):
            if not handle.usable:
                raise ValueError(
                    f"{name!r} is not finite in this model, so its fit is not a run at any "
                    "value. Sample at finite values with pmi.sample."
                )
            found[name] = handle.value()
        elif name in data_names(model):
            found[name] = model[name].get_value()
    return found
