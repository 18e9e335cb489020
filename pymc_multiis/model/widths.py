"""The priors whose widths an analysis varies: those that the user named, or the usual ones."""

from dataclasses import dataclass

from pymc_multiis.model import named
from pymc_multiis.model.base import Point
from pymc_multiis.model.editing import title
from pymc_multiis.model.graphs.normalisers import is_flat
from pymc_multiis.model.graphs.rewriting import graph_work
from pymc_multiis.model.offsets import chosen_priors, taken_for_offsets, unwidened
from pymc_multiis.model.source import Source
from pymc_multiis.text import Names, choices


@dataclass(frozen=True)
class Widths:
    """The `names` of some priors, each of which takes ``__width`` unless it is `flat`.

    `flat` gives each such prior's variable, and the position of its element if it is one. The
    `note` says which priors were passed over.
    """

    names: list[str]
    flat: dict[str, tuple[str, tuple[int, ...]]]
    note: str

    @classmethod
    def of(cls, source: Source, own: Point, priors: Names, by_element: bool = False) -> "Widths":
        """Choose among the priors of `source`, whose runs have the hyperparameters `own`."""
        with graph_work():
            model = source.unedited(own)
            flat = [rv for rv in model.free_RVs if is_flat(rv) and rv.name not in own]
            whole = [h for h in named.handles(model) if h.keyword == "width"]
            whole += [named.Handle(rv, "width", None, named.NARROWING) for rv in flat]
            usual = [name for name in chosen_priors(model) if name not in own]
            asked = [priors] if isinstance(priors, str) else priors
            names = [*usual, *map(title, flat)] if asked is None else list(dict.fromkeys(asked))
            split = by_element or any("[" in name for name in names)
            parts = {_stem(h): list(named.by_element(model, h)) if split else [] for h in whole}
            skipped = unwidened(model) if asked is None else []
            offsets = taken_for_offsets(model) if asked is None else []
        known = {_stem(h): h for h in (*whole, *(h for own in parts.values() for h in own))}
        spelt = {name.replace(" ", ""): name for name in known}
        for name in names:
            if name.replace(" ", "") not in spelt:
                raise ValueError(
                    f"{name!r} has no prior that can be widened. {choices(name, known)}"
                )
        names = [name if name in known else spelt[name.replace(" ", "")] for name in names]
        if by_element:
            names = [n for name in names for n in list(map(_stem, parts.get(name, []))) or [name]]
        note = f"Not screened, since they have no width: {skipped}. See pmi.hyperparameters(model)."
        note = note if skipped else ""
        if offsets:
            note = f"{note} Not screened, as offsets of a non-centred form: {offsets}.".strip()
        if not names:
            raise ValueError(
                f"No prior here has constant parameters and a width. {note} "
                f"These can be named as priors=: {list(known)}."
            )
        unscaled = (known[name] for name in names if known[name].reading is None)
        return cls(names, {_stem(h): (h.rv.name, h.index) for h in unscaled}, note)


def _stem(handle: named.Handle) -> str:
    return handle.name.removesuffix("__width")
