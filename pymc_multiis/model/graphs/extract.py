"""The first step of both paths: taking one graph for each term out of a PyMC model.

The graphs are written in the natural values of the free variables, as fits store them, and not in
the unconstrained values that samplers use. Each has a `Key`: its kind and its variable's name.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pymc import Model
from pymc.data import MinibatchIndexRV, MinibatchOp
from pymc.distributions.simulator import SimulatorRV
from pytensor.graph.traversal import ancestors

from pymc_multiis import compat
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Layout
from pymc_multiis.model.editing import is_helper, shallow_copy
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.gaussian import gaussian_terms
from pymc_multiis.model.graphs.lkj import is_lkj
from pymc_multiis.model.graphs.normalisers import correction
from pymc_multiis.model.graphs.rewriting import as_tensors, graph_work
from pymc_multiis.model.graphs.supports import has_own_transform
from pymc_multiis.model.graphs.variables import Var, placeholder

# The kinds of graph.
FACTOR = "factor"  # The log density of a variable, or a Potential.
CONSTANT = "constant"  # The log normalising constant that PyMC's density lacks.
DETERMINISTIC = "deterministic"
JACOBIAN = "jacobian"  # The log Jacobian of a variable's transform.
OBSERVED = "data"  # The observed values of a variable.
Key = tuple[str, str]


@dataclass(frozen=True)
class Variables:
    """A model's layout, and one input for each of its free variables."""

    layout: Layout
    values: dict[str, Var]

    @classmethod
    def of(cls, model: Model) -> "Variables":
        """Read the variables of `model`, and refuse a model whose density is itself random."""
        if not model.free_RVs:
            raise ValueError("The model has no free variables left to reweight.")
        for var in ancestors(model.basic_RVs + model.potentials):
            if issubclass(ops.op_class(var), MinibatchIndexRV | MinibatchOp | SimulatorRV):
                raise ValueError(
                    f"{_first_user(model, var)!r} uses a Minibatch or a Simulator, so its density "
                    "differs on every call and cannot be reweighted. Use the full data."
                )
        with graph_work():
            found = model.eval_rv_shapes()
        shapes = {rv.name: tuple(map(int, found[rv.name])) for rv in model.free_RVs}
        discrete = [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]
        observed = set(model.observed_RVs)
        layout = Layout(
            shapes=shapes,
            dims=dims_of(model),
            coords={dim: list(labels) for dim, labels in labels_of(model).items()},
            deterministics=[var.name for var in model.deterministics],
            discrete=discrete,
            helpers=frozenset(name for name, var in model.named_vars.items() if is_helper(var)),
            predictions=frozenset(
                var.name
                for var in model.deterministics
                if not observed.isdisjoint(ancestors([var]))
            ),
            single_precision=any(rv.dtype == "float32" for rv in model.basic_RVs),
        )
        values = {
            name: placeholder(name, "int64" if name in discrete else "float64", shape)
            for name, shape in shapes.items()
        }
        return cls(layout, values)


def dims_of(model: Model) -> dict[str, tuple[str | None, ...]]:
    """Give the dimensions of each variable that has any, named as in a fit that has been read."""
    return {name: compat.distinct_dims(dims) for name, dims in model.named_vars_to_dims.items()}


def labels_of(model: Model) -> dict[str, Sequence[object]]:
    """Give the labels along those dimensions that have any."""
    labels = {dim: own for dim, own in model.coords.items() if own is not None}
    return labels | compat.repeated_labels(model.named_vars_to_dims.values(), labels)


def _first_user(model: Model, var: Var) -> str:
    """Name the first random variable or Potential that depends on `var`."""
    users = (v.name for v in model.basic_RVs + model.potentials if var in ancestors([v]))
    return str(next(users))


class ModelGraphs:
    """PyMC's own `graphs` of a model, in terms of the natural `values` of its free variables.

    Only the transforms that a user chose, and so may cut a variable's support, have their Jacobian
    among the graphs.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.values = {rv.name: rv.type(name=rv.name) for rv in model.free_RVs}
        self._bare = bare = shallow_copy(model)
        free = {rv: self.values[rv.name] for rv in model.free_RVs}
        bare.rvs_to_values = dict(model.rvs_to_values.items()) | free
        bare.rvs_to_transforms = dict.fromkeys(model.basic_RVs)
        terms = model.basic_RVs + model.potentials
        with graph_work():
            try:
                logps = bare.logp(terms, sum=False)
            except NotImplementedError as error:
                if any(map(is_lkj, model.basic_RVs)):
                    error.add_note(
                        "This PyMC needs a number for an LKJ prior's eta. Give it one, and sweep "
                        "it by name, as in {'chol__eta': [1, 2, 4]}."
                    )
                raise
            others = {(DETERMINISTIC, var.name): var for var in model.deterministics}
            for rv in model.basic_RVs:
                if (missing := correction(model, rv)) is not None:
                    others[CONSTANT, rv.name] = missing
            self.graphs = {(FACTOR, v.name): logp for v, logp in zip(terms, logps, strict=True)}
            self.graphs |= self._in_values(others)
            self.graphs |= self.jacobians(
                [rv for rv in model.free_RVs if has_own_transform(model, rv)]
            )
        self.graphs |= {(OBSERVED, rv.name): model.rvs_to_values[rv] for rv in model.observed_RVs}

    def _in_values(self, graphs: Mapping[Key, Var]) -> dict[Key, Var]:
        replaced = self._bare.replace_rvs_by_values(list(graphs.values())) if graphs else []
        return dict(zip(graphs, replaced, strict=True))

    def unconstrained(self, rv: Var) -> Var:
        """Write the value that a sampler holds for `rv`."""
        transform, value = self.model.rvs_to_transforms[rv], self.values[rv.name]
        free = value if transform is None else transform.forward(value, *rv.owner.inputs)
        return self._bare.replace_rvs_by_values([free])[0]

    def jacobians(self, rvs: list[Var]) -> dict[Key, Var]:
        """Write the log Jacobians of those of `rvs` that have a transform."""
        found = {}
        for rv in rvs:
            if (transform := self.model.rvs_to_transforms[rv]) is not None:
                free = transform.forward(self.values[rv.name], *rv.owner.inputs)
                found[JACOBIAN, rv.name] = transform.log_jac_det(free, *rv.owner.inputs)
        return self._in_values(found)

    def for_arrays(self, values: Mapping[str, Var], inputs: Mapping[Var, Var]) -> dict[Key, Var]:
        """Write the graphs for the fast path, with `inputs` for some shared variables.

        Other shared variables are frozen. A graph that cannot be written so is left out.
        """
        roots = {self.values[name]: values[name] for name in self.values} | dict(inputs)
        with graph_work():
            gaussians = gaussian_terms(self._bare)
            graphs = self.graphs | {(FACTOR, rv.name): term for rv, term in gaussians.items()}
            return rewrite_each("vectorising", lambda outputs: as_tensors(outputs, roots), graphs)


def rewrite_each(
    doing: str, rewrite: Callable[[list[Var]], list[Var]], graphs: Mapping[Key, Var]
) -> dict[Key, Var]:
    """Rewrite `graphs` together, or else one by one, leaving out those for which `rewrite` fails.

    Graphs that are rewritten together keep their common parts, which are then computed once.
    `doing` names the rewrite in the reason that is kept for a failure.
    """
    together = attempt(f"{doing} the model's graphs", rewrite, list(graphs.values()))
    if together is not None:
        return dict(zip(graphs, together, strict=True))
    found = {}
    for (kind, name), graph in graphs.items():
        if (alone := attempt(f"{doing} the {kind} {name!r}", rewrite, [graph])) is not None:
            found[kind, name] = alone[0]
    return found
