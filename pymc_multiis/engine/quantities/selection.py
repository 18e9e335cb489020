"""Reading the arguments ``var_names`` and ``quantities``.

Each quantity is tried on a few draws, which shows its shape and the variables that it reads.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis.blas import products_on
from pymc_multiis.core import agreement
from pymc_multiis.core.arrays import blocks
from pymc_multiis.diagnostics.causes import AT_ODDS
from pymc_multiis.diagnostics.faults import well_mixed
from pymc_multiis.engine.quantities.listing import AtPoint, Quantities, Quantity, checked
from pymc_multiis.engine.quantities.rules import Derived, OfArrays, OfFit, QuantityLike
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.exceptions import ModelWarning, warn
from pymc_multiis.model.base import Density, Function, Point, expanded
from pymc_multiis.model.function import accepted
from pymc_multiis.runs.as_fit import Template, ordinary_attrs, without_draws
from pymc_multiis.runs.fits import SAMPLE_DIMS, attributes, whole_posterior
from pymc_multiis.runs.tables import bookkeeping
from pymc_multiis.text import Names, select_names
from pymc_multiis.thresholds import MAX_DISAGREEMENT

if TYPE_CHECKING:
    from pymc_multiis.model.source import Source

# The draws on which each quantity is tried.
_PROBES = 17


@dataclass(frozen=True)
class Selection:
    """What can be summarised for the `given` runs at some `points`.

    `stale` names the Deterministics that differ among the points.
    """

    given: SolvedRuns
    density: Density
    source: "Source | None"
    points: Sequence[Point]
    stale: list[str]

    @property
    def _point(self) -> Point:
        return self.given.runs.skeleton[0]

    @cached_property
    def _unsampled(self) -> dict[str, tuple[str | None, ...]]:
        found = self.source.unsampled(self._point) if self.source else {}
        return {name: dims for name, dims in found.items() if name not in self.given.runs.draws}

    @cached_property
    def _known(self) -> Quantities:
        """No quantity yet, but the ways to compute every variable that the runs lack."""
        runs = self.given.runs
        if runs.layout is None or self.source is None:
            return Quantities(stale=self.stale if runs.layout else [])
        from pymc_multiis.model.expressions import ModelValue

        unstored = [name for name in runs.layout.deterministics if name not in runs.draws]
        predictions = {name: ModelValue(self.source, name) for name in self._unsampled}
        return Quantities((), self.stale, unstored, predictions)

    @cached_property
    def _set(self) -> list[str]:
        """The hyperparameters, with those that scenarios set."""
        return list(dict.fromkeys(n for p in self.points for n in (*p, *expanded(p))))

    def choose(
        self, var_names: Names, asked: Mapping[str, QuantityLike] | None, by_name: Collection[str]
    ) -> Quantities:
        """Resolve the arguments of a sweep. The variables in `by_name` are no default."""
        if not isinstance(asked or {}, Mapping):
            raise TypeError(f"quantities must map names to {_KINDS}.")
        runs, known = self.given.runs, self._known
        lacking = [*known.unstored, *known.predictions]
        hidden = {*bookkeeping(runs.fits[0]), *(runs.layout.helpers if runs.layout else ())}
        stored = [name for name in runs.draws if name not in self._point]
        names, explicit = select_names(var_names, stored + lacking, {*hidden, *lacking, *by_name})
        for name in asked or {}:
            if not isinstance(name, str) or name in names or "/" in name:
                raise ValueError(
                    f"A quantity cannot be called {name!r}: a variable is, or a result cannot hold "
                    "that name. Choose another."
                )
        pairs = (asked or {}).items()
        arrays = {n: self._of_the_fit(n, v) for n, v in pairs if isinstance(v, xr.DataArray)}
        known = replace(known, computed={_key(name): v.values for name, v in arrays.items()})
        custom = [self._custom(name, arrays.get(name, given), known) for name, given in pairs]

        read = set().union(*(quantity.reads for quantity in custom)) & set(runs.draws)
        needed = read | set(names) if explicit else read
        frozen = unusable(self.given, self.stale, sorted({*names, *read} & set(stored)), needed)
        variables = [self._variable(name, known) for name in names if name not in frozen]
        chosen = replace(known, listed=tuple(_with_own_dims([*variables, *custom])))
        defined = {*runs.layout.shapes, *runs.layout.deterministics} if runs.layout else chosen.read
        return replace(
            chosen,
            fixed_to_runs=chosen.read - defined - set(self.density.names),
            left_out=()
            if explicit
            else tuple(n for n in stored if n in by_name and n not in hidden),
        )

    def _variable(self, name: str, known: Quantities) -> Quantity:
        """Describe a variable of the fit or of the model."""
        runs = self.given.runs
        if name not in runs.draws:
            assert runs.layout is not None
            assert self.source is not None
            found = self._tried(Quantity(name, (), (), False), known)
            stated = self._unsampled.get(name) or runs.layout.dims.get(name, ())
            return _labelled(found, stated, self.source.labels(self._point))
        posterior = runs.posteriors[0]
        dims, shape = tuple(map(str, posterior[name].dims[2:])), posterior[name].shape[2:]
        coords = {dim: posterior[dim].values for dim in dims if dim in posterior.coords}
        is_flag, moves = posterior[name].dtype == bool, name in known.stale
        return Quantity(name, dims, shape, moves, coords, None, is_flag, frozenset([name]))

    def _custom(self, name: str, given: QuantityLike, known: Quantities) -> Quantity:
        """Describe one of the user's quantities."""
        dims: Sequence[str | None] = ()
        labels: Mapping[str, Sequence[object]] = {}
        if isinstance(given, xr.DataArray):
            rule, moves = Quantity(_key(name), (), (), False).as_rule(), False
            dims, labels = tuple(map(str, given.dims[1:])), _indexes(given)
        elif isinstance(given, Derived):
            of_fit = self._of_fit(name, given)
            probes = self._probes(known)
            like = of_fit.labelled({n: probes[n] for n in of_fit.variables}, self._point)
            dims, labels = tuple(map(str, like.dims[1:])), _indexes(like)
            data = of_fit.groups.get("constant_data", ())
            rule, moves = (
                replace(of_fit, dims=tuple(map(str, dims))),
                any(n in data for n in self._set),
            )
        elif hasattr(given, "owner") and hasattr(given, "type"):
            if self.source is None:
                raise ValueError(f"The quantity {name!r} is an expression, so it needs model=.")
            from pymc_multiis.model.expressions import ModelValue

            rule = ModelValue(self.source, name, given)
            moves, labels = rule.moves(self.points), self.source.labels(self._point)
        elif callable(given):
            rule = self._of_arrays(name, given)
            moves = bool(rule.takes)
        else:
            raise TypeError(f"quantities must map names to {_KINDS}. {name!r} is none of those.")
        found = self._tried(Quantity(name, (), (), moves, rule=rule), known)
        if hasattr(given, "owner"):
            dims = getattr(given.type, "dims", None) or self._dims_like(found)  # type: ignore[union-attr]
        return _labelled(found, dims, labels)

    def _dims_like(self, quantity: Quantity) -> Sequence[str | None]:
        """Give an expression the dimensions that all its variables of the same shape have."""
        layout, probes = self.given.runs.layout, self._probes(self._known)
        assert layout is not None
        stated = layout.dims | self._unsampled
        alike = {stated.get(n, ()) for n in quantity.reads if probes[n].shape[1:] == quantity.shape}
        return alike.pop() if len(alike) == 1 else ()

    def _probes(self, known: Quantities, order: slice = slice(None)) -> AtPoint:
        draws = self.given.runs.draws
        index = draws.spread(_PROBES)[order]
        few = known.beside(draws.take(index), index)
        return AtPoint(few, self.density, self._point, replace(known, stale=()))

    def _tried(self, quantity: Quantity, known: Quantities) -> Quantity:
        """Fill in what a few draws show of `quantity`."""
        probes, rule = self._probes(known), quantity.as_rule()
        value = checked(quantity.name, rule(probes, self._point), probes.size)
        if isinstance(rule, OfArrays | OfFit) and not (value == value[:1]).all():
            again = rule(self._probes(known, slice(None, None, -1)), self._point)
            if np.array_equal(again, value) and not np.array_equal(value[::-1], value):
                raise ValueError(
                    f"The quantity {quantity.name!r} gives the same values whichever draws it is "
                    "given. Compute it from its argument, and not from values that are stored."
                )
        predicted = [known.predictions[name] for name in probes.read & set(known.predictions)]
        moves = quantity.moves or not probes.read.isdisjoint(known.stale)
        moves = moves or any(rule.moves(self.points) for rule in predicted)  # type: ignore[attr-defined]
        found = {"is_probability": value.dtype == bool, "reads": frozenset(probes.read)}
        return replace(quantity, shape=value.shape[1:], moves=moves, **found)  # type: ignore[arg-type]

    def _of_arrays(self, name: str, function: Function) -> OfArrays:
        bound = function.keywords if isinstance(function, partial) else {}
        offered = [n for n in self._set if n not in bound]
        takes = tuple(accepted(function, offered, f"The quantity {name!r}", skip=1))
        some = [n for n in takes if any(n not in (*p, *expanded(p)) for p in self.points)]
        own = self.source.own_values(some, self._point) if self.source else {}
        return OfArrays(name, function, takes, own)

    def _of_fit(self, name: str, given: Derived) -> OfFit:
        runs = self.given.runs
        variables, first = list(runs.draws), runs.fits[0]
        if runs.layout is not None and self.source is not None:
            defined = {*runs.layout.shapes, *runs.layout.deterministics}
            stored = self.source.provenance.stored or defined
            variables = [n for n in variables if n in defined and n in stored]
        groups = without_draws(first) | {"/": xr.Dataset(attrs=ordinary_attrs(first))}
        attrs = {str(key): value for key, value in attributes(first, "posterior").items()}
        return OfFit(name, given.function, tuple(variables), Template.of(runs), groups, attrs)

    def _of_the_fit(self, name: str, values: xr.DataArray) -> xr.DataArray:
        """Put values that were computed for the one fit in the order of its draws."""
        runs = self.given.runs
        like, advice = whole_posterior(runs.fits[0]), "Give a function, through pmi.derived."
        if len(runs) > 1:
            raise ValueError(f"The quantity {name!r} has values for one fit only. {advice}")
        try:
            values = values.sel({d: like.indexes[d] for d in SAMPLE_DIMS if d in values.indexes})
            same = tuple(values.sizes[dim] for dim in SAMPLE_DIMS) == runs.shapes[0]
        except (KeyError, ValueError):
            same = False
        if not same:
            raise ValueError(
                f"The quantity {name!r} has the sizes {dict(values.sizes)}, and not a value for "
                f"each chain and draw of the fit, {runs.shapes[0]}. {advice}"
            )
        return values.stack({_key(name): SAMPLE_DIMS}, create_index=False).transpose(
            _key(name), ...
        )


_KINDS = (
    "functions (draws) -> array (n, ...), expressions of the model's variables, pmi.derived(...), "
    "or DataArrays with chain and draw"
)


def _key(name: str) -> str:
    """Name a user's computed values among the draws, where no variable can have this name."""
    return f"the values of {name}/"


def _indexes(values: xr.DataArray) -> dict[str, Sequence[object]]:
    return {str(dim): index for dim, index in values.indexes.items()}


def _labelled(
    quantity: Quantity, dims: Sequence[str | None], labels: Mapping[str, Sequence[object]]
) -> Quantity:
    """Give `quantity` these dimensions and their `labels`, as a file can hold them."""
    stated = dims if len(dims) == len(quantity.shape) else [None] * len(quantity.shape)
    names = tuple(dim or f"{quantity.name}_dim_{i}" for i, dim in enumerate(stated))
    coords = {}
    for dim, size in zip(names, quantity.shape, strict=True):
        index = pd.Index(list(labels.get(dim, range(size))), tupleize_cols=False)
        native = isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"
        coords[dim] = index.values if native else np.array([str(x) for x in index], object)
        coords[dim] = coords[dim] if len(index) == size else np.arange(size)
    return replace(quantity, dims=names, coords=coords)


def _with_own_dims(quantities: list[Quantity]) -> list[Quantity]:
    """Rename a dimension that an earlier quantity has with other labels."""
    seen: dict[str, list[str]] = {}
    found = []
    for q in quantities:
        new = {}
        for dim, size in zip(q.dims, q.shape, strict=True):
            labels = list(map(str, q.coords.get(dim, range(size))))
            new[dim] = dim if seen.setdefault(dim, labels) == labels else f"{q.name}_{dim}"
        coords = {new[dim]: labels for dim, labels in q.coords.items()}
        found.append(replace(q, dims=tuple(map(new.__getitem__, q.dims)), coords=coords))
    return found


@products_on(1)
def unusable(
    given: SolvedRuns, stale: list[str], names: list[str], needed: Collection[str]
) -> list[str]:
    """Find the variables that are functions of a hyperparameter, and that no model recomputes.

    Those that the runs do not list show themselves: neighbouring runs disagree about them.
    """
    if (layout := given.runs.layout) is not None:
        names = [name for name in names if name not in (*layout.shapes, *layout.deterministics)]
    found = [name for name in names if name in stale]
    stage, draws = given.stages[0], given.runs.draws
    if names:
        sound = well_mixed(given.healths) & ~given.faults[AT_ODDS]
        others = [name for name in names if name not in found]
        flat = {name: draws[name].reshape(draws.size, -1) for name in others}
        flat = {name: x[:, :: max(1, x.shape[1] // 25)] for name, x in flat.items()}
        owners = np.repeat(others, [x.shape[1] for x in flat.values()])
        values = np.hstack([*flat.values(), np.empty((draws.size, 0))]).T
        for block in blocks(len(values), 4 * draws.size / len(given.runs)):
            with np.errstate(invalid="ignore"):
                scores = agreement.disagreement(stage, sound, values[block].copy())
            found += owners[block][scores.max(axis=0) > MAX_DISAGREEMENT].tolist()
    found = sorted(set(found))
    cause = (
        f"{found} differ between runs in a way that reweighting cannot follow, as a Deterministic "
        "that depends on a hyperparameter does. Use a model that defines each, or recompute it "
        "from the free variables, as in quantities={'name': lambda draws, **hyperparameters: ...}."
    )
    if set(found) & set(needed):
        raise ValueError(f"The variables {cause}")
    if found:
        warn(f"Left out: the variables {cause}", ModelWarning)
    return found
