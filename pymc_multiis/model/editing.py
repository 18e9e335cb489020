"""Changed copies of a PyMC model. The original is never touched.

`named`, `fixing` and `bambi` make their changes through `copy_model`. Notes about a variable are
kept on its tag, in attributes that begin with ``multiis_``.
"""

from collections.abc import Callable, Collection, Mapping

from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

# Takes the copy of a variable, and a function that gives the copy of any other graph.
Change = Callable[[Variable, Callable[[Variable], Variable]], Variable]


def shallow_copy(model: Model) -> Model:
    """Make a model whose attributes can be rebound, but that shares all else with `model`."""
    copy = object.__new__(type(model))
    copy.__dict__.update(model.__dict__)
    return copy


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
) -> Model:
    """Copy `model`, passing some of its variables through `change`, each after its parents.

    The variables in `afresh` get the default transform and start of their new family. The copy
    shares the data. PyMC's own copies cannot keep initial values or replace a prior.
    """
    change, rename = change or {}, rename or {}
    kept = {var: name for name, var in model.named_vars.items() if name not in drop}
    new: dict[Variable, Variable] = {}

    def copied(graph: Variable) -> Variable:
        for node in list(toposort([graph], blockers=list(new))):
            if node.outputs[0] in new:
                continue
            clone = node.clone_with_new_inputs([new.get(v, v) for v in node.inputs], strict=False)
            for old, var in zip(node.outputs, clone.outputs, strict=True):
                new[old] = change[old](var, copied) if old in change else var
                if old in kept:
                    new[old].name = rename.get(kept[old], kept[old])
                    vars(new[old].tag).update(marks(old))
        return new.get(graph, graph)

    copy = Model(model=None, check_bounds=model.check_bounds)
    for dim, length in model.dim_lengths.items():
        copy.add_coord(dim, model.coords.get(dim), length=length)
    for old, name in kept.items():
        var = copied(old)
        if name in afresh:
            copy.register_rv(var, var.name, dims=model.named_vars_to_dims.get(name))
            continue
        if old in model.free_RVs:
            copy.free_RVs.append(var)
            transform = model.rvs_to_transforms[old]
            copy.create_value_var(var, default_transform=None, transform=transform)
            start = model.rvs_to_initial_values[old]
            copy.rvs_to_initial_values[var] = (
                copied(start) if isinstance(start, Variable) else start
            )
        elif old in model.observed_RVs:
            copy.observed_RVs.append(var)
            data = model.rvs_to_values[old]
            copy.create_value_var(var, default_transform=None, transform=None, value_var=data)
        elif old in model.deterministics:
            copy.deterministics.append(var)
        else:
            (copy.potentials if old in model.potentials else copy.data_vars).append(var)
        copy.add_named_variable(var, dims=model.named_vars_to_dims.get(name))
    return copy
