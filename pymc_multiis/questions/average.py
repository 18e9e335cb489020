"""The posterior under a prior on the hyperparameters: one more target, by quadrature."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import spatial, special

from pymc_multiis.core.arrays import Array, safe_log
from pymc_multiis.core.estimator import DISTANCE_RULES, Estimator
from pymc_multiis.core.expectations import Quantities, expectations
from pymc_multiis.core.mixture import Weights
from pymc_multiis.core.moments import Reference
from pymc_multiis.core.results import Summaries
from pymc_multiis.density import LogDensity
from pymc_multiis.density.base import ModelLike
from pymc_multiis.exceptions import SearchWarning, warn
from pymc_multiis.points import Points, complete
from pymc_multiis.questions.hyperpriors import Continuous, Hyperprior, read_hyperprior
from pymc_multiis.reweighting.advice import warn_of_model, warn_of_runs
from pymc_multiis.reweighting.analysis import Analysis
from pymc_multiis.reweighting.estimate import Factors, Request, estimate
from pymc_multiis.reweighting.quantities import select
from pymc_multiis.reweighting.routes import Answer, following, over_all_runs, routes
from pymc_multiis.reweighting.sweep import interval_ends
from pymc_multiis.reweighting.tree import check_names, sweep_tree
from pymc_multiis.reweighting.verdict import Verdict, judge
from pymc_multiis.text import label, reasons

BEYOND = "hyperposterior mass that the runs do not reach"
_NODES = {0: 0, 1: 49, 2: 25, 3: 15}
_ROUNDS = 5
# The mass at unreliable nodes, each counted once more for every sd that it lies from the mean.
_MAX_BEYOND = 0.02


@dataclass(frozen=True)
class Asked:
    """The summaries that were asked for, as in `sweep`."""

    var_names: str | Sequence[str] | None
    quantities: Mapping[str, Callable[..., ArrayLike]] | None
    quantiles: Sequence[float] | None


def _product(priors: Mapping[str, Hyperprior]) -> tuple[Points, Array, Array]:
    """Give the nodes, their prior probabilities, and their places (names, nodes) on each axis."""
    positions = np.indices([len(p.weights) for p in priors.values()]).reshape(len(priors), -1)
    pairs = list(zip(priors.items(), positions, strict=True))
    nodes = Points({name: prior.values[index] for (name, prior), index in pairs})
    return nodes, np.prod([prior.weights[index] for (_, prior), index in pairs], axis=0), positions


class _Quadrature:
    """The hyperposterior by one route: its `mass` on `nodes`, and what may lie `beyond` reach."""

    def __init__(self, route: Analysis, priors: Mapping[str, Hyperprior]) -> None:
        self.route, self.priors = route, dict(priors)
        for round_ in range(_ROUNDS):
            typed, self.prior, self.positions = _product(self.priors)
            self.nodes = complete(typed, route.runs.skeleton, "hyperprior")
            factors, _ = estimate(route, self.nodes)
            self.verdict = judge(route, self.nodes, factors, route.effects(self.nodes))
            self.log_bf = np.nan_to_num(factors.log_bf, nan=-np.inf)
            if not np.isfinite(self.log_bf + safe_log(self.prior)).any():
                raise ValueError(
                    "The runs reach no value that the hyperprior allows from their baseline. "
                    "Sample where it has its mass, with pmi.refine."
                )
            self.mass = special.softmax(self.log_bf + safe_log(self.prior))
            self.feared = special.softmax(self._feared() + safe_log(self.prior))
            either = np.maximum(self.mass, self.feared)
            narrowed = {
                name: prior.narrowed(np.bincount(index, either))
                for (name, prior), index in zip(self.priors.items(), self.positions, strict=True)
            }
            if round_ == _ROUNDS - 1 or all(narrowed[n] is p for n, p in self.priors.items()):
                break
            self.priors = narrowed

    def _feared(self) -> Array:
        """Guess high at the unreliable nodes: their own estimates tend to be far too low.

        The log Bayes factor is carried on in a straight line from the nearest reliable node.
        """
        good, feared = self.verdict.reliable, self.log_bf.copy()
        if good.all() or not good.any():
            return feared
        # Labels lie far apart, and a neighbour with another label says nothing of a slope.
        steps = [1.0 if isinstance(p, Continuous) else 1e4 for p in self.priors.values()]
        places = self.positions.T * steps
        tree, known = spatial.KDTree(places[good]), self.log_bf[good]
        distance, nearest = tree.query(places[~good])
        inward = (tree.data[nearest] - places[~good]) / distance[:, None]
        behind = tree.query(tree.data[nearest] + 1.5 * inward)[1]
        run = np.linalg.norm(tree.data[nearest] - tree.data[behind], axis=1)
        slope = (known[nearest] - known[behind]) / np.maximum(run, 1)
        guess = known[nearest] + np.where(distance < 1e4, slope * distance, 0.0)
        feared[~good] = np.maximum(feared[~good], guess)
        return feared

    @property
    def beyond(self) -> float:
        """How much the unreliable nodes may matter."""
        far = np.zeros(len(self.mass))
        for name in (name for name, prior in self.priors.items() if isinstance(prior, Continuous)):
            gaps = self.nodes.values[name] - self.mass @ self.nodes.values[name]
            far = np.maximum(far, np.abs(gaps) / (np.sqrt(self.mass @ gaps**2) + 1e-300))
        return float((self.feared * (1 + far))[~self.verdict.reliable].sum())

    def weigh(self) -> tuple[Weights, Array, Array]:
        """Sum the nodes' weights. Also give each draw a node, and the shares (values, draws).

        A draw's node is drawn by its share of that draw's weight. The pair is then a weighted draw
        of the joint posterior, which serves the quantities that move with the hyperparameters.
        """
        weigher, rng = self.route.weigher, np.random.default_rng(0)
        total, drawn = np.zeros(weigher.draws.size), np.full(weigher.draws.size, self.mass.argmax())
        statistics = np.vstack([self._statistics(name) for name in self.priors])
        sums, used = np.zeros((len(statistics), len(total))), np.flatnonzero(self.mass > 1e-12)
        for block in weigher.engine.blocks(len(used)):
            weights = next(weigher.weigh(self.nodes.take(used[block])))
            mixture = weights.mixture
            parts = weights.values / (1 if mixture.calibration is None else mixture.calibration)
            parts *= self.mass[used[block], None]
            sums += statistics[:, used[block]] @ parts
            for node, part in zip(used[block], parts, strict=True):
                total += part
                drawn[rng.random(len(total)) * total < part] = node
        log_m = special.logsumexp(self.log_bf + safe_log(self.prior)) + self.route.denominator.log_m
        rows = (safe_log(total) - np.nan_to_num(mixture.offset, neginf=0) + log_m)[None]
        return Weights(mixture, rows), drawn, sums / np.where(total > 0, total, 1.0)

    def _statistics(self, name: str) -> Array:
        """Give, by node, a hyperparameter's value, and whether it is each of its few values."""
        values, prior = self.nodes.values[name], self.priors[name]
        number = np.zeros(len(values)) if values.dtype == object else values.astype(float)
        count = 0 if isinstance(prior, Continuous) else len(prior.values)
        index = self.positions[list(self.priors).index(name)]
        return np.vstack([number, index == np.arange(count)[:, None]])

    def hyperposterior(self, shares: Summaries) -> xr.Dataset:
        """Describe the hyperparameters' posterior, given the summaries of the `weigh` shares."""
        group, moments, row = xr.Dataset(), [], 0
        for (name, prior), index in zip(self.priors.items(), self.positions, strict=True):
            values, mass = prior.values, np.bincount(index, self.mass)
            moments.append([np.nan] * 3)
            if values.dtype != object:
                mean = float(mass @ values)
                moments[-1] = [
                    mean,
                    float(mass @ (values - mean) ** 2) ** 0.5,
                    shares.mcse_mean[0, row],
                ]
            group.coords.update(Points({name: values}, {name: values}).coords)
            group[f"{name}_density"] = (name, mass / prior.widths)
            group[f"{name}_prior_density"] = (name, prior.weights / prior.widths)
            row += 1
            if not isinstance(prior, Continuous):
                group[f"mcse_{name}_density"] = (name, shares.mcse_mean[0, row : row + len(values)])
                row += len(values)
        columns = zip(("mean", "sd", "mcse_mean"), np.transpose(moments), strict=True)
        group = group.assign({name: ("hyperparameter", column) for name, column in columns})
        return group.assign_coords(hyperparameter=np.array(list(self.priors), object))


def average(
    runs: object,
    hyperprior: Mapping[str, object],
    asked: Asked,
    model: ModelLike,
    log_density: LogDensity | None,
    baseline: object,
    estimator: Estimator | None,
) -> xr.DataTree:
    """Do the work of `MultiIS.average`."""
    given = dict(hyperprior) if isinstance(hyperprior, Mapping) else {}
    smooth = sum(not isinstance(prior, Mapping) for prior in given.values())
    if not given or smooth > max(_NODES):
        raise ValueError(
            f"hyperprior must map one to {max(_NODES)} names to distributions, as in "
            "{'tau': pm.HalfNormal.dist(1)}. For more, sample the hierarchical model."
        )
    if getattr(estimator, "weights", None) in DISTANCE_RULES:
        raise ValueError("An average has no distance to the runs. Use weights='draws' or 'ess'.")
    priors = {name: read_hyperprior(name, prior, _NODES[smooth]) for name, prior in given.items()}
    analysis, points = Analysis.open(
        runs, _product(priors)[0], model, log_density, estimator, baseline
    )
    effects = analysis.effects(points)
    selection = select(analysis, effects.deterministics, asked.var_names, asked.quantities)
    request, nowhere = Request(selection, interval_ends(asked.quantiles)), Points({}, {})
    check_names(nowhere, selection, bool(request.probabilities))

    tried = []
    for route in routes(analysis, points, selection):
        tried.append(_Quadrature(route, priors))
        if tried[-1].beyond <= _MAX_BEYOND:
            break
    best = min(tried, key=lambda quadrature: quadrature.beyond)
    weights, drawn, shares = best.weigh()
    found, there = _summarise(analysis, best, weights, drawn, following(best.route, request))
    tree = sweep_tree(analysis, nowhere, request, found, there)
    variance = best.route.engine.variance
    tree["hyperposterior"] = best.hyperposterior(
        expectations(weights, Quantities(shares), variance)
    )

    # These means rest on Bayes factors, so whatever marks those marks them.
    reason = reasons(found.verdict.reason[0], BEYOND * (best.beyond > _MAX_BEYOND))
    tree["reason"], tree["reliable"] = (
        xr.DataArray(np.array(reason, object)),
        xr.DataArray(not reason),
    )
    for name in ("reliable_expectations", "reliable_change"):
        tree["diagnostics"][name] = tree["diagnostics"][name] & (not reason)
    mode = best.nodes.take([int(best.mass.argmax())])
    warn_of_runs(analysis, mode, found.verdict, found.left_out)
    warn_of_model(effects)
    if reason and not (effects.missing or found.verdict.causes["bad_runs"][0]):
        index = np.flatnonzero(~best.verdict.reliable) if best.beyond else best.mass.argmax()[None]
        needed = best.nodes[index[best.feared[index].argmax()]]
        warn(
            f"The average is unreliable: {reason}. Add a skeleton point near "
            f"{label({name: needed[name] for name in priors})}, for example with pmi.refine.",
            SearchWarning,
        )
    return tree


def _summarise(
    analysis: Analysis, best: _Quadrature, weights: Weights, drawn: Array, request: Request
) -> tuple[Answer, Summaries]:
    """Estimate under the averaged `weights`. Also give the summaries at the baseline."""
    route, selection = best.route, request.selection
    weigher, engine = route.weigher, route.engine
    fixed = selection.values(False, weigher.density, route.baseline, weigher.draws)
    moving = selection.values(True, weigher.density, route.baseline, weigher.draws)
    at_baseline, values = weigher.at(route.baseline), np.vstack([fixed, moving])
    there = expectations(at_baseline, Quantities(values, request.probabilities), engine.variance)
    reference = Reference.at(at_baseline, values)
    for node in np.unique(drawn) if len(moving) else ():
        index = np.flatnonzero(drawn == node)
        own = selection.values(True, weigher.density, best.nodes[node], weigher.draws.take(index))
        values[len(fixed) :, index] = own
    quantities = Quantities(values, request.probabilities)
    summaries = expectations(weights, quantities, engine.variance, reference)
    divergent = weights.values[:, weigher.diverged].sum(axis=1)
    factors = Factors(
        **vars(engine.bayes_factors(weights, route.denominator)), divergent_weight=divergent
    )
    mode = best.nodes.take([int(best.mass.argmax())])
    verdict: Verdict = judge(route, mode, factors, route.effects(best.nodes))
    verdict = replace(verdict, extrapolated=(best.mass @ best.verdict.extrapolated > 0.5)[None])
    factors = over_all_runs(factors, route.kept, len(analysis.runs))
    return Answer(factors, summaries, verdict, np.ones(1, int), [analysis, route]), there
