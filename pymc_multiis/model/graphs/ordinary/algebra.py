"""Separating what depends on the draw from what depends on the point.

A normal prior with scale s needs sum_i (x_i / s)^2. Written as (sum_i x_i^2) / s^2, the sum is
computed once per draw, and each further point costs one operation per draw however long x is. So
each vector that depends on both is written as a sum of products, and logarithms and exponentials
are taken factor by factor. That changes a value only by rounding, unless it overflows.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op

from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.ordinary.vectors import Vectors, is_scalar
from pymc_multiis.model.graphs.roles import DRAW, MIXED
from pymc_multiis.model.graphs.variables import Var

# Vectors with their whole powers, and then such products with their coefficients.
Product = tuple[tuple[Var, int], ...]
Sum = dict[Product, float]

_LARGE = 100.0
_ONE: Sum = {(): 1.0}
_POWERS: dict[type, int] = {ops.Sqr: 2, ops.Reciprocal: -1, ops.Identity: 1}


def _added(*sums: Sum) -> Sum:
    found: Sum = {}
    for own in sums:
        for product, coefficient in own.items():
            found[product] = found.get(product, 0.0) + coefficient
    return {product: coefficient for product, coefficient in found.items() if coefficient}


def _scaled(terms: Sum, factor: float) -> Sum:
    return {product: factor * coefficient for product, coefficient in terms.items()}


def _grouped(terms: Sum, key: Callable[[Product], Hashable]) -> list[Sum]:
    """Gather the terms that have the same `key`, in the order of the keys."""
    keys = {product: key(product) for product in terms}
    return [{p: c for p, c in terms.items() if keys[p] == own} for own in sorted({*keys.values()})]  # type: ignore[type-var]


class Algebra:
    """Rewrites the vectors of one `Vectors`."""

    def __init__(self, vectors: Vectors) -> None:
        self._vectors, self._roles = vectors, vectors.roles
        self._sums: dict[Var, Sum] = {}

    def simplified(self, var: Var) -> Var:
        """Write `var` with little work that depends on both the draw and the point."""
        if not self._is_open(var):
            return var
        if var.dtype == "float64":
            return self._written(self._expanded(var))
        return self._vectors.apply(var.owner.op, *map(self.simplified, var.owner.inputs))

    def total(self, classes: Sequence[tuple[Var, int]]) -> Var:
        """Write the sum over some classes of rows, each a vector and a count of rows."""
        parts = []
        for vector, count in classes:
            for product, coefficient in self._summands(vector).items():
                scalars = tuple(factor for factor in product if is_scalar(factor[0]))
                long = self._factors(factor for factor in product if factor not in scalars)
                summed: Sum = {(): count}
                if long:
                    rest = self._multiplied(long[:-1]) if long[:-1] else None
                    summed = self._atom(self._vectors.dot(long[-1], rest))
                parts.append(self._times({scalars: coefficient}, summed))
        return self._written(_added(*parts))

    # From a graph to a sum of products

    def _is_open(self, var: Var) -> bool:
        return self._roles(var) == MIXED and type(var.owner.op) is ops.Elemwise

    def _atom(self, var: Var) -> Sum:
        """Take `var` as it is."""
        if isinstance(var, Constant) and is_scalar(var):
            return _added({(): float(var.data[0])})
        return {((self._vectors.real(var), 1),): 1.0}

    def _summands(self, var: Var) -> Sum:
        """Expand a vector that is about to be summed, which pays even if no point affects it."""
        kind = ops.op_class(var)
        if self._roles(var) == DRAW and not is_scalar(var) and var.dtype == "float64":
            if kind in (ops.Add, ops.Sub, ops.Neg):
                return self._linear(kind, [self._summands(x) for x in var.owner.inputs])
            if kind is ops.Mul:
                return reduce(self._times, map(self._atom, var.owner.inputs))
        return self._expanded(var)

    def _expanded(self, var: Var) -> Sum:
        if var not in self._sums:
            found = self._by_rule(var) if self._is_open(var) and var.dtype == "float64" else None
            if found is None and self._is_open(var):
                inputs = map(self.simplified, var.owner.inputs)
                found = self._atom(self._vectors.apply(var.owner.op, *inputs))
            self._sums[var] = self._atom(var) if found is None else found
        return self._sums[var]

    def _by_rule(self, var: Var) -> Sum | None:
        """Expand the operation that made `var`, or give None if there is no rule for it."""
        kind, parts = ops.op_class(var), [self._expanded(x) for x in var.owner.inputs]
        first = parts[0]
        if kind in (ops.Add, ops.Sub, ops.Neg):
            return self._cancelled(self._linear(kind, parts))
        if kind is ops.Mul:
            return reduce(self._times, parts)
        if kind is ops.TrueDiv:
            return self._times(first, self._power(parts[1], -1))
        if kind in _POWERS:
            return self._power(first, _POWERS[kind])
        if kind is ops.Pow and list(parts[1]) == [()] and parts[1][()] in range(-4, 5):
            return self._power(first, int(parts[1][()]))
        if kind is ops.Pow and (log := self._log(first)) is not None:
            return self._exp(self._times(parts[1], log))
        if kind is ops.Log:
            return self._log(first)
        if kind is ops.Exp:
            return self._exp(first)
        if kind is ops.Softplus:
            return self._of(pt.log1p, self._exp(first))
        if kind is ops.Sigmoid:
            return self._power(_added(_ONE, self._exp(_scaled(first, -1))), -1)
        if kind is ops.Abs:
            product, coefficient = self._single(first)
            sizes = (self._power(self._of(pt.abs, self._atom(x)), k) for x, k in product)
            return _scaled(reduce(self._times, sizes, _ONE), abs(coefficient))
        return None

    @staticmethod
    def _linear(kind: type, parts: list[Sum]) -> Sum:
        return _added(*parts) if kind is ops.Add else _added(*parts[:-1], _scaled(parts[-1], -1))

    def _cancelled(self, terms: Sum) -> Sum:
        """Open sums that need the draw alone, if that leaves fewer terms: h p + h (1 - p) is h."""
        parts = []
        for product, coefficient in terms.items():
            opened: list[Sum] = [
                self._summands(x) if k == 1 else {((x, k),): 1.0} for x, k in product
            ]
            parts.append(_scaled(reduce(self._times, opened, _ONE), coefficient))
        return min(terms, _added(*parts), key=len)

    def _of(self, op: Op, terms: Sum) -> Sum:
        """Apply a function that has no rule."""
        return self._atom(self._vectors.apply(op, self._written(terms)))

    def _single(self, terms: Sum) -> tuple[Product, float]:
        """Write `terms` as one product."""
        whole = terms if len(terms) == 1 else self._atom(self._written(terms))
        return next(iter(whole.items()), ((), 0.0))

    def _times(self, first: Sum, second: Sum) -> Sum:
        """Multiply. Of two real sums one stays whole, since expanding both could lose precision."""
        first, second = sorted((first, second), key=len)
        factors, scale = self._single(first)
        found = []
        for product, coefficient in second.items():
            powers = dict(product)
            for var, power in factors:
                powers[var] = powers.get(var, 0) + power
            ordered = sorted(powers, key=self._vectors.place)
            found.append({tuple((x, powers[x]) for x in ordered if powers[x]): scale * coefficient})
        return _added(*found)

    def _power(self, terms: Sum, power: int) -> Sum:
        product, coefficient = self._single(terms)
        with np.errstate(all="ignore"):
            return {tuple((x, k * power) for x, k in product): np.float64(coefficient) ** power}

    def _log(self, terms: Sum) -> Sum | None:
        """Take the logarithm factor by factor, if each is positive in the example."""
        product, coefficient = self._single(terms)
        if coefficient <= 0 or not all((self._vectors.example(x) > 0).all() for x, _ in product):
            return None
        logs: list[Sum] = [{(): np.log(coefficient)}]
        for x, power in product:
            undone = ops.op_class(x) is ops.Exp
            log = self._expanded(x.owner.inputs[0]) if undone else self._of(pt.log, self._atom(x))
            logs.append(_scaled(log, power))
        return _added(*logs)

    def _exp(self, terms: Sum) -> Sum:
        """Take the exponential of the scalars, and of the vectors of each role, separately."""
        if terms.get(()) == -np.inf:
            return {}

        def kind(product: Product) -> int:
            return -1 if all(is_scalar(x) for x, _ in product) else self._role(product)

        groups = _grouped(terms, kind)
        # Large parts that cancel, as in exp(year - 2000), would overflow one by one.
        if any(np.abs(self._vectors.example(self._written(own))).max() > _LARGE for own in groups):
            groups = [terms]
        return reduce(self._times, (self._of(pt.exp, own) for own in groups), _ONE)

    # From a sum of products to a graph

    def _role(self, product: Product) -> int:
        return reduce(int.__or__, (self._roles(x) for x, _ in product), 0)

    def _written(self, terms: Sum) -> Var:
        """Write a sum. The terms of one role are added first, and so only once for that role."""
        parts = []
        for own in _grouped(terms, self._role):
            total = None
            for product, coefficient in sorted(own.items(), key=lambda term: term[1] < 0):
                subtracts = total is not None and coefficient == -1
                factors = self._factors(product)
                if not factors or (coefficient != 1 and not subtracts):
                    factors.insert(0, self._vectors.constant(float(coefficient)))
                term = self._multiplied(factors)
                op = pt.sub if subtracts else pt.add
                total = term if total is None else self._vectors.apply(op, total, term)
            parts.append(total)
        return self._joined(pt.add, parts or [self._vectors.constant(0.0)])

    def _factors(self, product: Iterable[tuple[Var, int]]) -> list[Var]:
        """Raise each vector to its power, and sort them by role, with scalars first."""
        vectors, found = self._vectors, []
        for x, power in product:
            if abs(power) > 1:
                x = vectors.apply(pt.pow, x, vectors.constant(float(abs(power))))
            found.append(x if power > 0 else vectors.apply(pt.reciprocal, x))
        return sorted(found, key=lambda x: (self._roles(x), not is_scalar(x)))

    def _multiplied(self, factors: list[Var]) -> Var:
        """Multiply sorted factors, those of one role first."""
        roles = sorted(set(map(self._roles, factors)))
        groups = ([x for x in factors if self._roles(x) == role] for role in roles)
        return self._joined(pt.mul, [self._joined(pt.mul, own) for own in groups])

    def _joined(self, op: Op, parts: list[Var]) -> Var:
        return reduce(lambda a, b: self._vectors.apply(op, a, b), parts)
