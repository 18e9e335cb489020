"""Changed copies of a PyMC model. The original is never touched.

Every change to a model goes through `copy_model`. Notes about a variable are
kept on its tag, in attributes that begin with ``multiis_``.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager

from pymc import Model
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pymc.model.core import MODEL_MANAGER
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_multiis.model.graphs.rewriting import substituted
from pymc_multiis.model.graphs.variables import is_random, untruncated

# Takes the copy of a variable, and a function that gives the copy of any other graph.
Change = Callable[[Variable, Callable[[Variable], Variable]], Variable]


def unchecked(model: Model) -> Model:
    """Give `model` without PyMC's checks, which make every term infinite for one invalid row."""
    copied = shallow_copy(model)
    copied.check_bounds = False
    return copied


def shallow_copy(model: Model) -> Model:
    """Make a model whose attributes can be rebound, but that shares all else with `model`."""
    copy = object.__new__(type(model))
    copy.__dict__.update(model.__dict__)
    return copy


def with_separate_potentials(model: Model) -> Model:
    """Give `model` with one name and one role for each variable.

    `pm.Potential` renames the variable that it is given, so one variable may be a Deterministic
    and a Potential, or two Potentials. It keeps its first role and its last name, under which fits
    store it. Each further role goes to a copy that has one of its earlier names.
    """
    earlier = {
        name: var
        for name, var in model.named_vars.items()
        if name != var.name and var in model.potentials
    }
    if not earlier:
        return model
    copies = {name: var.copy(name) for name, var in earlier.items()}
    other_roles = {*model.basic_RVs, *model.deterministics, *model.data_vars}
    separate = shallow_copy(model)
    separate.named_vars = model.named_vars | copies
    separate.potentials = [var for var in dict.fromkeys(model.potentials) if var not in other_roles]
    separate.potentials += copies.values()
    return separate


def marks(var: Variable) -> dict[str, object]:
    """Read what this package has noted on `var`, which a copy must keep."""
    return {key: value for key, value in vars(var.tag).items() if key.startswith("multiis_")}


def is_helper(var: Variable) -> bool:
    """Say whether `var` only serves a parametrisation, so that results leave it out by default."""
    return bool(getattr(var.tag, "multiis_helper", False))


def title(var: Variable) -> str:
    """Give the name by which the user knows the prior of `var`."""
    return str(getattr(var.tag, "multiis_title", var.name))


def copy_model(
    model: Model,
    change: Mapping[Variable, Change] | None = None,
    *,
    drop: Collection[str] = (),
    rename: Mapping[str, str] | None = None,
    afresh: Collection[str] = (),
    transforms: Mapping[str, Transform | None] | None = None,
    stand_ins: Mapping[Variable, Callable[[Variable], Variable]] | None = None,
    data: Mapping[Variable, Variable] | None = None,
) -> Model:
    """Copy `model`, passing some of its variables through `change`, each after its parents.

    The variables in `afresh` get the default transform and start of their new family, and those in
    `transforms` get that one. The rest of the model sees a variable through its function in
    `stand_ins`, if it has one. The copy shares the data, except for those replaced by `data`,
    which may also turn a free variable into data. PyMC's own copies cannot keep initial values or
    replace a prior, and their new data are not those that a user's function reads by closure.
    """
    change, rename = change or {}, rename or {}
    stand_ins, transforms = stand_ins or {}, transforms or {}
    kept = {var: name for name, var in model.named_vars.items() if name not in drop}
    seen: dict[Variable, Variable] = dict(data or {})
    own: dict[Variable, Variable] = {}

    def copied(graph: Variable) -> Variable:
        for node in list(toposort([graph], blockers=list(seen))):
            if node.outputs[0] in seen:
                continue
            clone = _cloned(node, [seen.get(v, v) for v in node.inputs])
            for old, var in zip(node.outputs, clone.outputs, strict=True):
                if old in change:
                    current = _current_parameters(var)
                    (var,) = substituted([change[old](var, copied)], current)
                own[old] = var
                if old in kept:
                    var.name = rename.get(kept[old], kept[old])
                    vars(var.tag).update(marks(old))
                seen[old] = labelled_like(stand_ins[old](var) if old in stand_ins else var, old)
        return seen.get(graph, graph)

    copy = Model(model=None, check_bounds=model.check_bounds)
    for dim, length in model.dim_lengths.items():
        copy.add_coord(dim, model.coords.get(dim), length=seen.get(length, length))
    for old, name in kept.items():
        var = copied(old)
        var = own.get(old, var)
        if name in afresh:
            copy.register_rv(var, var.name, dims=model.named_vars_to_dims.get(name))
            continue
        if data and old in data:
            copy.data_vars.append(var)
        elif old in model.free_RVs:
            copy.free_RVs.append(var)
            transform = transforms.get(name, model.rvs_to_transforms[old])
            copy.create_value_var(var, default_transform=None, transform=transform)
            start = model.rvs_to_initial_values[old]
            copy.rvs_to_initial_values[var] = (
                copied(start) if isinstance(start, Variable) else start
            )
        elif old in model.observed_RVs:
            copy.observed_RVs.append(var)
            values = model.rvs_to_values[old]
            values = labelled_like(copied(values) if data else values, var)
            copy.create_value_var(var, default_transform=None, transform=None, value_var=values)
        elif old in model.deterministics:
            copy.deterministics.append(var)
        else:
            (copy.potentials if old in model.potentials else copy.data_vars).append(var)
        copy.add_named_variable(var, dims=model.named_vars_to_dims.get(name))
    return copy


def _cloned(node: Apply, inputs: list[Variable]) -> Apply:
    """Copy `node` with `inputs`, whose types may know more or less of their shapes."""
    # A strict copy gives the inputs their old types. An axis of length one needs that to broadcast,
    # and so does a distribution that PyMC cannot make again for other types.
    shapes = (
        [getattr(v.type, "shape", ()) for v in pair]
        for pair in zip(node.inputs, inputs, strict=True)
    )
    strict = any((1, None) in zip(old, new, strict=False) for old, new in shapes)
    try:
        return node.clone_with_new_inputs(inputs, strict=strict)
    except NotImplementedError:
        return node.clone_with_new_inputs(inputs, strict=True)


def variables_named(model: Model, graph: Variable) -> set[Variable]:
    """Find the variables in `graph` that stand for those of `model`, which may be a copy."""

    def is_length(var: Variable) -> bool:
        # A dimension's length has its name, which PyMC 5 lets a variable have too.
        length, own = model.dim_lengths.get(var.name), model[var.name]
        if length is None or var is own:
            return False
        return var is length or var.type == length.type != own.type

    return {v for v in ancestors([graph]) if v.name in model.named_vars and not is_length(v)}


def _current_parameters(rv: Variable) -> dict[Variable, Variable]:
    """Map the first parameters of each `CustomDist` inside `rv` to those that it has now.

    PyMC goes back to the first ones when it resizes such a component, as remaking `rv` does.
    """
    found: dict[Variable, Variable] = {}
    named = [var for var in ancestors(rv.owner.inputs) if var.name]
    parts = [var for var in ancestors(rv.owner.inputs, named) if is_random(var) and not var.name]
    for part in map(untruncated, [rv, *parts]):
        if part is not rv and isinstance(part.owner.op, CustomSymbolicDistRV):
            first = change_dist_size(part, (), expand=True).owner.inputs
            pairs = zip(first[1:], part.owner.inputs[1:], strict=True)
            found |= {a: b for a, b in pairs if a is not b and hasattr(a, "dtype")}
    return found


def labelled_like(var: Variable, like: Variable) -> Variable:
    """Give `var` the named dimensions of `pm.dims` if `like` has them, or else take them away."""
    if hasattr(var.type, "dims") == hasattr(like.type, "dims"):
        return var
    if hasattr(var.type, "dims"):
        return var.values
    from pytensor.xtensor import as_xtensor

    return as_xtensor(var, dims=like.type.dims)


@contextmanager
def outside_any_model() -> Iterator[None]:
    """Leave the enclosing ``with`` blocks for a while, so that nothing is added to their models."""
    outer = MODEL_MANAGER.active_contexts
    MODEL_MANAGER.active_contexts = []
    try:
        yield
    finally:
        MODEL_MANAGER.active_contexts = outer
