"""A random variable read as its user wrote it, and rebuilt with some keywords changed.

PyMC converts the user's keywords to one internal parametrisation. The table in `families` lets this
module convert back, so that `named` can offer ``x__tau`` as well as ``x__sigma``.
"""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.families import BY_NAME, Arguments, Family, family_of
from pymc_multiis.model.forms import written_form
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.lkj import is_lkj
from pymc_multiis.model.graphs.rewriting import default_transform, lengths_of, shape_of, value_of
from pymc_multiis.model.graphs.variables import (
    Var,
    constant,
    drawing_node,
    is_labelled,
    is_random,
)
from pymc_multiis.model.identities import (
    as_written,
    constant_value,
    random_parents,
    without_templates,
)
from pymc_multiis.model.parameters import parameters, unpadded

WIDTH = "width"
_START = "init_dist"
# Keywords that set a variable's shape, or that hold a distribution.
_FIXED = {"K", "dist", "comp_dists", _START}


def _squeezed(value: Array) -> Array:
    """Drop the leading axes that PyTensor pads parameters with."""
    value = np.asarray(value)
    while value.ndim and len(value) == 1:
        value = value[0]
    return value


def _folded(var: Var, squeeze: bool = True) -> Var:
    """Make a graph of constants one constant, as PyMC needs of an infinite bound."""
    roots = [root for root in ancestors([var]) if root.owner is None]
    if not all(isinstance(root, pt.TensorConstant) for root in roots):
        while squeeze and var.ndim and var.type.broadcastable[0]:
            var = unpadded(var) if unpadded(var) is not var else var.squeeze(0)
        return var
    value = _squeezed(value_of(var)) if squeeze else np.asarray(value_of(var))
    return constant(value.astype({"f": float, "b": bool}.get(value.dtype.kind, int)))


def _where(flags: Var, width: Var) -> Var:
    """Give `width` where the `flags` are set, and one elsewhere."""
    everywhere = isinstance(flags, pt.TensorConstant) and flags.data.all()
    return width if everywhere else pt.switch(flags, width, 1.0)


class Reading:
    """The `arguments` of a random variable, by every keyword of its `family`.

    Each argument is a graph, since it may depend on other variables. A distribution that wraps
    another, such as a Truncated, has the wrapped one as its `inner` reading.
    """

    def __init__(self, rv: Var, family: Family) -> None:
        self.rv, self.family, self.op = rv, family, drawing_node(rv).op
        self._given = parameters(rv)
        names = family.stored.split()
        self._stored = {n: p for n, p in zip(names, self._given, strict=False) if n != "_"}
        if family.name == "Mixture":
            # Of a zero-inflated variable's components, the last is the one with keywords.
            known = [part for part in self._given[1:] if family_of(part.owner.op)]
            self._stored["comp_dists"] = known[0] if len(known) == 1 else None
        wide = {
            n: p
            if p is None or n in _FIXED or _is_part(p) or p.dtype == "float64"
            else p.astype("float64")
            for n, p in self._stored.items()
        }
        # PyMC 5 stores small whole numbers in one byte, where sums of them overflow.
        self.arguments = wide | {k: rule(**wide) for k, rule in family.derived.items()}
        if self._is_inflated:
            self.arguments["psi"] = self.arguments["w"][..., 1]

    @property
    def _is_inflated(self) -> bool:
        """Whether this is a zero-inflated or hurdle distribution: a mixture with an atom first."""
        parts = self._given[1:]
        two = self.family.name == "Mixture" and len(parts) == 2
        return two and ops.op_class(parts[0]) is pm.DiracDelta.rv_type

    @classmethod
    def of(cls, rv: Var | None) -> "Reading | None":
        """Read `rv`, if its family is known."""
        if rv is None or rv.owner is None:
            return None
        op = drawing_node(rv).op
        core = getattr(op, "core_op", op) if is_labelled(rv) else op
        family = family_of(core)
        if family is None:
            return None
        if is_labelled(rv) and (core.ndim_supp or any(core.ndims_params) or family.inner):
            return None
        return cls(rv, family)

    @cached_property
    def inner(self) -> "Reading | None":
        """The distribution inside this one."""
        return Reading.of(self.arguments[self.family.inner]) if self.family.inner else None

    @cached_property
    def start(self) -> "Reading | None":
        """The distribution of a series' first values."""
        return Reading.of(self.arguments.get(_START))

    @cached_property
    def forms(self) -> list[tuple[Family, list[str]]]:
        """Each parametrisation, with the class that takes it."""
        forms = [(self.family, form) for form in self.family.parametrisations]
        if self._is_inflated:
            forms.append((self.family, ["psi", "comp_dists"]))
        if self.family.name == "Gamma" and np.all(self.value("scale") == 2):
            square = BY_NAME["ChiSquared"]
            self.arguments["nu"] = square.derived["nu"](**self._stored)
            forms.append((square, ["nu"]))
        return forms

    @property
    def keywords(self) -> list[str]:
        """The numeric keywords of this distribution itself."""
        return list(dict.fromkeys(k for _, form in self.forms for k in form if k not in _FIXED))

    def value(self, keyword: str) -> Array | None:
        """Evaluate a keyword, or give None if it is random."""
        found = constant_value(self.arguments[keyword])
        return None if found is None else _squeezed(found)

    @property
    def is_constant(self) -> bool:
        """Whether no parameter is random, here or inside."""
        parts = [without_templates(p) for p in self._given if not _is_part(p)]
        inside = [Reading.of(p) for p in self._given if _is_part(p)]
        return not any(map(random_parents, parts)) and all(r.is_constant for r in inside if r)

    @property
    def has_width(self) -> bool:
        """Whether the distribution can be widened."""
        if self.family.widen is not None:
            return not is_lkj(self.rv) or self.value("eta") is not None
        if self._components:
            return all(part is not None and part.has_width for part in self._components)
        return self.inner is not None and self.inner.has_width

    @cached_property
    def _components(self) -> list["Reading | None"]:
        """The components of a mixture that lists several, unless one of them is an atom."""
        listed = self.family.name == "Mixture" and len(self._given) > 2 and not self._is_inflated
        return [Reading.of(part) for part in self._given[1:]] if listed else []

    @property
    def lower_end(self) -> Array | None:
        """The lower end of the support, or None if that is random."""
        found = constant_value(self._lower())
        return None if found is None else _squeezed(found)

    def paths(self) -> Iterator[tuple[str, "Reading", str]]:
        """Yield each name's ending, with the distribution and keyword that it stands for."""
        own = self.keywords
        if self.has_width:
            own = [*own, WIDTH]
        yield from ((keyword, self, keyword) for keyword in own)
        for path, reading, keyword in self.inner.paths() if self.inner else []:
            yield (f"{self.family.inner}__{path}" if path in own else path), reading, keyword
        for path, reading, keyword in self.start.paths() if self.start else []:
            if keyword != WIDTH:
                yield f"{_START}__{path}", reading, keyword

    def rebuilt(self, changes: Mapping[str, Var]) -> Var:
        """Make the variable again, with new values for some of its `paths`.

        A width is applied last, so that it stretches the distribution with its other new values.
        """
        if first := {path: v for path, v in changes.items() if path.startswith(f"{_START}__")}:
            assert self.start is not None
            new = self.start.rebuilt({p.removeprefix(f"{_START}__"): v for p, v in first.items()})
            others = {path: v for path, v in changes.items() if path not in first}
            return Reading(self._replacing(self.start.rv, new), self.family).rebuilt(others)
        own = {path: v for path, v in changes.items() if path in (*self.keywords, WIDTH)}
        prefix = f"{self.family.inner}__"
        inside = {path.removeprefix(prefix): v for path, v in changes.items() if path not in own}
        if WIDTH in own and len(changes) > 1:
            rest = self.rebuilt({path: v for path, v in changes.items() if path != WIDTH})
            return Reading(rest, self.family).rebuilt({WIDTH: own[WIDTH]})
        if WIDTH in own and self._components:
            return self._mixture(
                self._given[0], [part.rebuilt(own) for part in self._components if part]
            )
        if WIDTH in own:
            own, inside = self._widened(own[WIDTH])
        if not inside:
            return self._with(own) if own else self.rv
        assert self.inner is not None
        new = self.inner.rebuilt(inside)
        if self.family.name == "Truncated":
            return self._with(own | {"dist": new})
        if self.family.name == "Mixture":
            parts = [new if var is self.inner.rv else var for var in self._given[1:]]
            rv = self._mixture(self._given[0], parts)
        else:
            rv = self._replacing(self.inner.rv, new)
        return Reading(rv, self.family)._with(own) if own else rv

    def _replacing(self, old: Var, new: Var) -> Var:
        """Make the variable again, with a `new` distribution in place of an `old` one inside it."""
        inputs = [new if var is old else var for var in self.rv.owner.inputs]
        return self.rv.owner.clone_with_new_inputs(inputs).outputs[self.rv.index]

    def _widened(self, width: Var) -> tuple[Arguments, Arguments]:
        """Give the new arguments of this distribution, and those of the one inside."""
        widen, core = self.family.widen, self.inner or self
        own, inside = (widen(self.arguments, width), {}) if widen else ({}, {WIDTH: width})
        if inside and width.ndim and core.rv.ndim > self.rv.ndim and self.family.name == "Mixture":
            # The components lie along a last axis of their own.
            inside = {WIDTH: width[..., None]}
        if not self.family.name.startswith("Truncated") or (at_zero := self._at_zero()) is None:
            return own, inside
        proportion = type(default_transform(core.op, core.rv)) is LogOddsTransform
        if core.family.location is None and (proportion or core._at_zero() is None):
            return own, inside
        # A positive variable is stretched about zero, not about its location. Each element and
        # each point decides that by its own lower bound.
        factor = _where(at_zero, width)
        own |= self._stretched(factor, located=core is self)
        if core is not self:
            # A truncated distribution inside does this itself where it starts at zero too.
            inner = core._at_zero()
            rest = factor if inner is None else _where(_folded(at_zero & ~inner), width)
            inside |= core._stretched(rest, located=True)
        return own, inside

    def _lower(self) -> Var:
        """Write the lower end of the support."""
        ends = [self.inner._lower()] if self.inner else []
        if self._components and all(self._components):
            ends.append(reduce(pt.minimum, (part._lower() for part in self._components if part)))
        if keyword := next((k for k in ("lower", "m") if k in self.keywords), None):
            ends.append(self.arguments[keyword])
        elif type(default_transform(self.op, self.rv)) in (LogTransform, LogOddsTransform):
            ends.append(constant(0.0))
        return reduce(pt.maximum, ends) if ends else constant(-np.inf)

    def _at_zero(self) -> Var | None:
        """Flag the elements whose support starts at zero, or give None if none ever does."""
        lower = self._lower()
        if random_parents(lower):
            return None
        flags = _folded(pt.eq(lower, 0))
        return None if isinstance(flags, pt.TensorConstant) and not flags.data.any() else flags

    def _stretched(self, factor: Var, located: bool) -> Arguments:
        """Multiply any finite upper bound by `factor`, and any location too if `located`."""
        names = [self.family.location] if located and self.family.location else []
        if "upper" in self.keywords:
            upper = self.value("upper")
            names += ["upper"] if upper is None or np.isfinite(upper).any() else []
        return {name: self.arguments[name] * factor for name in names}

    def _form(self, changes: Collection[str]) -> tuple[Family, list[str]]:
        """Choose the parametrisation in which to make `changes`, and so what is held fixed."""
        possible = [pair for pair in self.forms if set(changes) <= set(pair[1])]
        if not possible:
            raise ValueError(
                f"{sorted(changes)} are not keywords of one parametrisation of a "
                f"{self.family.name}. Choose among one of {[form for _, form in self.forms]}."
            )
        if len(possible) == 1 or self.family.entangled.isdisjoint(changes):
            return possible[0]
        forms = [form for _, form in possible]
        found = written_form(forms, changes, self.arguments, self._stored, self._written)
        if found is None:
            changed = " and ".join(changes)
            raise ValueError(
                f"The other arguments of this {self.family.name} may have been computed from "
                f"its {changed}, so it is unclear what to hold fixed. Make {changed} a "
                "pm.Data, and sweep that."
            )
        return possible[found]

    def _written(self, keyword: str) -> Var | None:
        """Give an argument as the user's own variable, or None if that is not in the graph."""
        own = self.arguments[keyword]
        return as_written(own, self._given) if keyword in self.family.derived else own

    def _with(self, changes: Arguments) -> Var:
        """Make the variable again, with `changes` to the keywords of one parametrisation."""
        family, form = self._form(changes)
        # In a vector or matrix with one row, an axis of length one is no padding.
        axes = getattr(self.op, "ndim_supp", 0)
        padded = not axes or 1 not in shape_of(self.rv)[-axes:]
        arguments = {keyword: self.arguments[keyword] for keyword in form}
        for keyword in set(form) - _FIXED:
            own = None if keyword in changes else self._written(keyword)
            arguments[keyword] = _folded(arguments[keyword] if own is None else own, padded)
        for keyword in set(family.whole.split()) & set(arguments):
            # PyMC leaves a random number of trials as it is, even if that is not whole.
            rounded = pt.round(arguments[keyword].astype("float64")).astype("int64")
            arguments[keyword] = _folded(self._stored.get(keyword, rounded))
        for keyword, value in changes.items():
            old = arguments[keyword]
            if family.name == "Mixture" or self._is_vector(keyword):
                value = pt.broadcast_to(value, shape_of(old)) if value.ndim < old.ndim else value
            arguments[keyword] = value
        if family.name == "Mixture":
            psi = arguments.get("psi")
            weights = arguments["w"] if psi is None else pt.stack([1 - psi, psi], axis=-1)
            return self._mixture(weights, self._given[1:])
        make = getattr(pm, family.name).dist
        if is_labelled(self.rv):
            return self._relabelled(make(**{k: _folded(v) for k, v in arguments.items()}))
        if family.name == "ZeroSumNormal":
            sigma, axes = arguments["sigma"], self.op.ndim_supp
            arguments["sigma"] = sigma.squeeze() if sigma.ndim <= axes else sigma
        return make(**arguments, **family.settings(self.rv.owner), shape=lengths_of(self.rv))

    def unlabelled(self, dims: Sequence[str]) -> Var:
        """Make a plain distribution with this `pm.dims` variable's arguments, along `dims`."""
        own = self.rv.type.dims
        order = [own.index(dim) if dim in own else "x" for dim in dims]
        arguments = {
            keyword: pt.atleast_Nd(self.arguments[keyword], n=len(own)).dimshuffle(order)
            for keyword in self.forms[0][1]
        }
        lengths = dict(zip(own, shape_of(self.rv), strict=True))
        shape = [lengths.get(dim, 1) for dim in dims]
        return getattr(pm, self.family.name).dist(**arguments, shape=shape)

    def _mixture(self, weights: Var, parts: list[Var]) -> Var:
        """Make this mixture again. Its components have their full shapes already."""
        return type(self.op).rv_op(weights, *parts)

    def _is_vector(self, keyword: str) -> bool:
        """Say whether a keyword needs its axes, since it sets those of the variable."""
        multivariate = getattr(self.op, "ndim_supp", 0) > 0
        return keyword not in _FIXED and (multivariate or self.family.name == "Categorical")

    def _relabelled(self, plain: Var) -> Var:
        """Give the parameters of `plain` to this `pm.dims` variable."""
        from pytensor.xtensor import as_xtensor

        node, dims = drawing_node(self.rv), self.rv.type.dims
        op, given = copy.copy(node.op), plain.owner.op.dist_params(plain.owner)
        if isinstance(op.core_op, OpFromGraph):
            # Its inner graph has the types of the old parameters, which may be single bytes.
            op.core_op = plain.owner.op
        if tuple(op.extra_dims) == dims and not any(own.ndim for own in given):
            # PyMC 5 takes only numbers for some families, so numbers stay numbers.
            return op.make_node(*node.inputs[: 1 + len(dims)], *map(as_xtensor, given)).outputs[-1]
        parameters: list[Var] = []
        for parameter in given:
            full = pt.atleast_Nd(parameter, n=len(dims))
            # The first parameter has every dimension, which keeps them in their order.
            full = full if parameters else pt.broadcast_to(full, shape_of(self.rv))
            kept = [i for i, one in enumerate(full.type.broadcastable) if not (one and parameters)]
            parameters.append(as_xtensor(full.dimshuffle(kept), dims=[dims[i] for i in kept]))
        op.extra_dims = ()
        return op.make_node(node.inputs[0], *parameters).outputs[-1]


def _is_part(parameter: Var) -> bool:
    """Say whether a parameter is a distribution inside another, and not a variable of a model."""
    return is_random(parameter) and parameter.name is None
