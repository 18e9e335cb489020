"""The paragraph for a paper's methods, and its references."""

from importlib.metadata import version

import numpy as np

from pymc_multiis.display.document.findings import counted, listed
from pymc_multiis.display.document.results import Results
from pymc_multiis.display.view import View
from pymc_multiis.thresholds import MAX_K, MIN_ESS

REFERENCES = (
    "Hesterberg, T. (1995). Weighted average importance sampling and defensive mixture "
    "distributions. Technometrics 37.",
    "Roy, V., Tan, A. and Flegal, J. M. (2018). Estimating standard errors for importance sampling "
    "estimators with multiple Markov chains. Statistica Sinica 28.",
    "Vats, D. and Flegal, J. M. (2022). Lugsail lag windows for estimating time-average covariance "
    "matrices. Biometrika 109.",
    "Vehtari, A., Simpson, D., Gelman, A., Yao, Y. and Gabry, J. (2024). Pareto smoothed "
    "importance sampling. Journal of Machine Learning Research 25.",
)


def methods(found: Results) -> str:
    """Describe what was done, and only that."""
    done = []
    if found.screen is not None:
        count = len({prior for prior, _ in found.screen.points})
        done.append(
            f"We made {'the one prior' if count == 1 else f'each of {count} priors in turn'} half "
            "and twice as wide."
        )
    if found.extremes:
        names = listed(list(dict.fromkeys(own.result.label for own in found.extremes)))
        done.append(
            f"For {names}, we searched among the combinations of widths in that range on a third "
            "of the draws, and estimated the most extreme ones found on the rest."
        )
    if found.scenarios is not None:
        done.append(f"We tried {counted(found.scenarios.count, 'scenario')} of other priors.")
    if found.left_out is not None:
        done.append(
            f"We left out each of {found.left_out.count:,} parts of the data in turn, integrating "
            "over any effects of that part alone."
        )
    unknown, total = (
        sum(len(own.unknown) for own in found.sweeps),
        sum(own.count for own in found.sweeps),
    )
    for name, words in (
        ("added_draws", "heavy-tailed draws were added to the posterior's (Hesterberg, 1995)"),
        ("transported", "the draws were moved by a linear map before they were weighted"),
    ):
        views = (View(own.sweep) for own in found.sweeps)
        used = [(view[f"diagnostics/{name}"] > 0) & ~view.at_baseline for view in views]
        if count := int(np.concatenate([[], *used]).sum()):
            share = f"{count:,} of the {counted(total, 'alternative')}"
            done.append(f"For {'every alternative' if count == total else share}, {words}.")
    checksum, seed = found.seeds
    draws = f"{int(found.health['draws']):,} posterior draws"
    if others := int(found.health["other_fits"]):
        more = int(found.health["all_draws"] - found.health["draws"])
        draws += f" together with {more:,} from {counted(others, 'fit')} under other priors"
    return " ".join(
        [
            f"We assessed sensitivity by reweighting {draws}, with the importance sampling "
            "estimator of Roy, Tan and Flegal (2018).",
            *done,
            "Monte Carlo standard errors are by lugsail batch means "
            f"(Vats and Flegal, 2022), and intervals are {found.interval} with equal tails. An "
            f"estimate counted as reliable if it passed checks that include {MIN_ESS} effective "
            f"draws, a Pareto k under {MAX_K} (Vehtari et al., 2024), and the convergence of the "
            "chains.",
            f"{total - unknown:,} of {counted(total, 'alternative')} passed"
            + (", not counting the combinations of widths." if found.extremes else "."),
            f"We used pymc-multiis {version('pymc-multiis')}, PyMC {version('pymc')} and ArviZ "
            f"{version('arviz')}.",
            *([] if seed is None else [f"The sampler's seed was {seed}."]),
            "All further random numbers are seeded from the draws themselves (checksum "
            f"{checksum}).",
        ]
    )
