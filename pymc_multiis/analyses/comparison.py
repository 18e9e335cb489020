"""Comparing models by their evidence.

Each model's evidence comes from draws of its own, so their Monte Carlo errors are independent.
"""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_multiis.diagnostics.causes import (
    OTHER_EVIDENCE,
    UNKNOWN_CONSTANT,
    UNSHARED_IMPROPER_PRIOR,
)
from pymc_multiis.formats import CUT_PRIOR, IMPROPER_PRIORS, OBSERVED, OTHER_REASON, POINTS
from pymc_multiis.text import reasons


def evidence_of(result: object, what: str) -> xr.Dataset:
    """Take the evidence from the result of `evidence`, or from a sweep."""
    if isinstance(result, xr.DataTree) and "log_evidence" in result.data_vars:
        # An evidence that is reopened as a tree has only a root.
        holder = result.children.get("diagnostics", result)
        return result.to_dataset().assign({OTHER_REASON: holder[OTHER_REASON]})
    if isinstance(result, xr.Dataset) and "log_evidence" in result:
        return result
    raise TypeError(
        f"{what} holds no evidence. Give the result of pmi.evidence, or of a sweep with "
        "evidence=True."
    )


def shared_priors(models: Mapping[str, xr.Dataset]) -> tuple[list[str], str]:
    """Refuse different data. Give the improper priors that cancel, or a reason if some do not."""
    observed = {name: e.attrs[OBSERVED] for name, e in models.items() if e.attrs.get(OBSERVED)}
    if len(set(observed.values())) > 1:
        counts = ", ".join(
            f"{text.partition(':')[0]} values in {name}" for name, text in observed.items()
        )
        raise ValueError(
            f"The models were fitted to different observed data ({counts}). Evidence compares "
            "models of the same values, on the same scale: refit one of them."
        )
    improper = [json.loads(e.attrs.get(IMPROPER_PRIORS, "[]")) for e in models.values()]
    if any(priors != improper[0] for priors in improper):
        odd = set().union(*improper) - set.intersection(*map(set, improper))
        cut = all(text.startswith(CUT_PRIOR) for text in odd)
        return [], (UNKNOWN_CONSTANT if cut else UNSHARED_IMPROPER_PRIOR).reason
    return improper[0], ""


def _note(priors: list[str]) -> dict[str, str]:
    text = f"The models share these improper priors, whose constants cancel: {'; '.join(priors)}."
    if any(prior.startswith(CUT_PRIOR) for prior in priors):
        text = text.replace("improper priors", "priors", 1)
    return {"note": text} if priors else {}


def bayes_factor(first: xr.Dataset | xr.DataTree, second: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Estimate the Bayes factor of one model against another.

    Parameters
    ----------
    first, second : xarray.Dataset or xarray.DataTree
        From `evidence`, or from `sweep` with ``evidence=True``, each on draws of its own. They are
        broadcast by the names of their dimensions.

    Returns
    -------
    xarray.Dataset
        ``log_bf``, ``mcse_log_bf``, ``reliable`` and ``reason``. If both models have the same
        improper priors, or the same cut ones such as ordered thresholds, those cancel, and the
        attribute ``note`` says so.

    Examples
    --------
    >>> null = pmi.evidence(fit, given={"mu": 1}, model=model)
    >>> pmi.bayes_factor(pmi.evidence(fit, model=model), null)
    """
    models = {"the first": evidence_of(first, "first"), "the second": evidence_of(second, "second")}
    shared, fault = shared_priors(models)
    try:
        one, other = xr.align(*models.values(), join="exact")
    except ValueError as error:
        raise ValueError(
            "The two sweeps have other values along a dimension that they share. Sweep the same "
            "grid, or rename one's dimension to get every pair."
        ) from error
    texts = xr.apply_ufunc(
        np.vectorize(lambda a, b: reasons(a, b, fault), [object]),
        one[OTHER_REASON],
        other[OTHER_REASON],
    )
    result = xr.Dataset(
        {
            "log_bf": one["log_evidence"] - other["log_evidence"],
            "mcse_log_bf": (one["mcse_log_evidence"] ** 2 + other["mcse_log_evidence"] ** 2) ** 0.5,
            "reliable": texts == "",
            "reason": texts,
        }
    )
    sweeps = [given for given in (second, first) if "skeleton" in getattr(given, "children", ())]
    points = {
        str(name): values.values.tolist()
        for sweep in sweeps
        for name, values in sweep["skeleton"].data_vars.items()
        if not str(name).startswith("run_")
    }
    names = [
        n
        for n, c in result.coords.items()
        if n not in ("point", "skeleton") and "_dim_" not in str(n)
    ]
    attrs = {POINTS: json.dumps(points), "multiis_hyperparameters": json.dumps(names)}
    return result.drop_attrs().assign_attrs(attrs | _note(shared))


def compare(
    evidences: Mapping[str, xr.Dataset], prior: Mapping[str, float] | Sequence[float] | None = None
) -> pd.DataFrame:
    """Rank models by their posterior probability.

    Parameters
    ----------
    evidences : mapping
        From each model's name to its `evidence`.
    prior : mapping or sequence of float, optional
        The models' prior probabilities, or any multiple of them. Equal by default.

    Returns
    -------
    pandas.DataFrame
        Best first: ``rank``, ``log_evidence``, ``log_bf`` against the best and ``probability``,
        each with its MCSE, then ``reliable`` and ``reason``.

    Examples
    --------
    >>> null = pmi.evidence(fit, given={"mu": 1}, model=model)
    >>> pmi.compare({"free": pmi.evidence(fit, model=model), "null": null})
    """
    if not isinstance(evidences, Mapping) or len(evidences) < 2:
        raise ValueError("Give two models or more, as in {'null': evidence, 'effect': evidence}.")
    models = {str(name): evidence_of(e, repr(name)).squeeze() for name, e in evidences.items()}
    if odd := [name for name, e in models.items() if e["log_evidence"].ndim]:
        raise ValueError(f"{odd} hold the evidence of several points. Choose one with sel.")
    shared, fault = shared_priors(models)
    given = [prior.get(name, np.nan) for name in evidences] if isinstance(prior, Mapping) else prior
    odds = np.ones(len(models)) if given is None else np.asarray(given, float)
    if odds.shape != (len(models),) or not (np.isfinite(odds) & (odds > 0)).all():
        raise ValueError(f"prior must give a positive probability for each of {list(models)}.")
    log_m, mcse, own = (
        np.array([e[name].item() for e in models.values()])
        for name in ("log_evidence", "mcse_log_evidence", OTHER_REASON)
    )
    chance = special.softmax(log_m + np.log(odds))
    order = np.argsort(-np.nan_to_num(log_m + np.log(odds), nan=-np.inf), kind="stable")
    best, slopes = order[0], np.diag(chance) - np.outer(chance, chance)
    # Every probability rests on every model's evidence.
    rest = OTHER_EVIDENCE.reason if any(own) else ""
    texts = np.array([reasons(text or rest, fault) for text in own], object)
    columns = {
        "rank": np.argsort(order),
        "log_evidence": log_m,
        "mcse_log_evidence": mcse,
        "log_bf": log_m - log_m[best],
        "mcse_log_bf": np.hypot(mcse, mcse[best]) * (np.arange(len(mcse)) != best),
        "probability": chance,
        "mcse_probability": np.sqrt(slopes**2 @ mcse**2),
        "reliable": texts == "",
        "reason": texts,
    }
    table = pd.DataFrame(columns, index=list(evidences)).iloc[order]
    table.attrs |= _note(shared)
    return table
