"""Every continuous family, plain and in `pymc.dims`, under each transform that applies to it.

python -m tests.benchmarks.families [every nth case]

With no data, the log evidence is zero, and so is the log Bayes factor of another width. The fits
are exact: draws of the prior, less those that the transform cannot reach.
"""

import sys
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pymc.distributions import transforms

import pymc_multiis as pmi
from pymc_multiis.model.graphs.rewriting import INTERPRETED, graph_work
from tests.model.families import COV, NAMED, built, name_of

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import pymc.dims as pmd
    from pymc.dims.distributions import transforms as dims_transforms

DRAWS = 2000
PLAIN = {
    "own": {},
    "none": {"default_transform": None},
    "log": {"default_transform": transforms.log},
    "softplus": {"default_transform": transforms.log_exp_m1},
    "log odds": {"default_transform": transforms.logodds},
    "interval": {"default_transform": transforms.Interval(-2.0, 5.0)},
    "then log": {"transform": transforms.log},
    "ordered": {"transform": transforms.ordered},
    "ordered, positive": {"default_transform": transforms.Ordered(positive=True)},
}
LABELLED = {
    "dims": {},
    "dims, log": {"default_transform": dims_transforms.log_transform},
    "dims, log odds": {"default_transform": dims_transforms.log_odds_transform},
}


def _families():
    """The first parametrisation of each family that is continuous."""
    found = {}
    others = [(built(pm.Interpolated, x_points=np.arange(3.0), pdf_points=np.ones(3)), {})]
    if not pm.__version__.startswith("5"):
        others.append((pm.Wishart, {"nu": 4, "V": COV}))
    for case in NAMED + others:
        with pm.Model(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            case[0]("x", **case[1])
            if pm.modelcontext(None)["x"].dtype.startswith("float"):
                found.setdefault(name_of(case).partition("(")[0], case)
    return found


FAMILIES = _families()
CASES = [
    (name, how) for name in FAMILIES for how in (*PLAIN, *(LABELLED if hasattr(pmd, name) else ()))
]


def build(name, how):
    family, keywords = FAMILIES[name]
    with pm.Model():
        family("x", **keywords)
        scalar, size = (x := pm.modelcontext(None)["x"]).ndim == 0, x.shape.eval()
    with pm.Model(coords={"d": range(2 if scalar else size[-1]), "e": range(2)}) as model:
        if how in LABELLED and scalar:
            getattr(pmd, name)("x", **keywords, dims="d", **LABELLED[how])
        elif how in LABELLED:
            named = {
                k: pmd.as_xtensor(v, dims=("d", "e")[: np.ndim(v)]) for k, v in keywords.items()
            }
            core = ("d", "e") if name == "MvNormal" else "d"
            getattr(pmd, name)("x", **named, core_dims=core, dims="d", **LABELLED[how])
        else:
            family("x", **keywords, **PLAIN[how], **({"shape": 2} if scalar else {}))
    return model


def reachable(model, seed):
    """Draws that a sampler could give, and the share of the prior's draws that it reaches."""
    x = model["x"]
    transform, value, steps = model.rvs_to_transforms[x], x.type(), []
    with graph_work():
        draw = pm.compile([], x, mode=INTERPRETED, random_seed=seed)
        # In one function, PyTensor would cancel the two steps.
        for step in (transform.forward, transform.backward) if transform else ():
            result = step(value, *x.owner.inputs)
            steps.append(pytensor.function([value], result, mode=INTERPRETED))
            value = result.type()
    kept, tried = [], 0
    while tried / 8 - 20 <= len(kept) < DRAWS:
        own, tried = np.array(draw()), tried + 1
        free = steps[0](own) if steps else own
        back = steps[1](free) if steps else own
        if np.isfinite(free).all() and np.allclose(back, own, rtol=1e-7, atol=1e-12):
            kept.append(own)
    return np.array(kept), len(kept) / tried


def _outcome(analysis, name):
    try:
        result = analysis()
    except (ValueError, TypeError) as error:
        return "refused", str(error)[:90]
    if not result["reliable"].item():
        return "marked", result["reason"].item()
    right = abs(result[name].item()) < 4.5 * result[f"mcse_{name}"].item() + 1e-3
    return ("right", "") if right else ("wrong", f"{result[name].item():.3f}")


def outcomes(case):
    """The outcomes of the evidence and of a width, if the transform applies."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            model = build(*case)
            model.logp()
        except (TypeError, ValueError, NotImplementedError, AttributeError):
            return []
        draws, share = reachable(model, zlib.crc32(repr(case).encode()))
        if len(draws) < DRAWS:
            return []
        fit, quiet = {"x": draws.reshape(2, -1, *draws.shape[1:])}, {"progressbar": False}
        found = {"evidence": _outcome(lambda: pmi.evidence(fit, model=model), "log_evidence")}
        if "x__width" in pmi.hyperparameters(model).index:
            grid, options = {"x__width": [0.9]}, {"model": model, "var_names": [], **quiet}
            found["width"] = _outcome(lambda: pmi.sweep(fit, grid, **options), "log_bf")
    return [(*case, what, share, *outcome) for what, outcome in found.items()]


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        chosen = CASES[:: int(*sys.argv[1:] or [1])]
        rows = [row for own in pool.map(outcomes, chosen) for row in own]
    table = pd.DataFrame(rows, columns=["family", "transform", "of", "share", "outcome", "why"])
    # What is marked for a constant, although the transform cut no draw, needs a look.
    expected = (table["outcome"] == "marked") & (table["share"] < 1)
    print(table[(table["outcome"] != "right") & ~expected].to_string())
    print("Not tried:", set(FAMILIES) - set(table["family"]))
    print(pd.crosstab([table["of"], table["share"] < 1], table["outcome"], margins=True))
