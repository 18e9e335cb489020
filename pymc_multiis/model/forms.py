"""Which parametrisation of a family its user wrote, and so what stays fixed when a keyword changes.

PyMC keeps only its own parameters. An argument that varies shows in their graphs, and any other
keyword was computed from it in further steps. So the form with the fewest steps is the user's.
Constants do not show that, and then the first form is taken.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

from pymc_multiis.model.graphs.variables import Var
from pymc_multiis.model.identities import constant_value, is_fixed, mentions, random_parents, steps


def written_form(
    forms: Sequence[Sequence[str]],
    changes: Collection[str],
    arguments: Mapping[str, Var],
    stored: Collection[str],
    written: Callable[[str], Var | None],
) -> int | None:
    """Give the position of the user's form among `forms`, or None if the graph leaves it unclear.

    Each form has all the keywords in `changes`. `arguments` has every keyword's graph, and `stored`
    names those that PyMC keeps. `written` finds a keyword as the user's own variable, if it is one.
    """
    # For each form that may be the user's: what varies among the keywords that it holds.
    held: dict[int, dict[str, Var]] = {}
    for i, form in enumerate(forms):
        rest = {k: written(k) for k in form if k not in changes and not is_fixed(arguments[k])}
        if None not in rest.values():
            held[i] = rest
    if not held:
        return None if any(random_parents(arguments[k]) for k in forms[0]) else 0
    counts = {i: sum(map(steps, own.values())) for i, own in held.items()}
    converted = {i: own.keys() - stored for i, own in held.items()}
    best = min(held, key=lambda i: (counts[i], len(converted[i])))
    # Here the graph reads both as the usual form and as PyMC's conversion from another.
    twofold = best > 0 and 0 in held and bool(converted[best])
    for own in (constant_value(arguments[keyword]) for keyword in changes):
        if own is None:
            continue
        # Users write one product or quotient themselves, and a one in an inverse link.
        if twofold and (counts[0] - counts[best] == 1 or (own == 1).all()):
            return None
        # PyMC may have computed a stored parameter from the changed one, in a way that is hidden.
        if any(mentions(var, own) for k, var in held[best].items() if k in stored):
            return None
    return best
