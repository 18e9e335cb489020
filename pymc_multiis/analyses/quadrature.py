"""Integrating over a hyperprior, by the trapezoid rule on nodes that follow the hyperposterior.

Under a hyperprior pi, the hyperposterior is proportional to ``m(h) pi(h)``, and a draw's importance
weight is the integral of its weight at h against pi. So an average is one more target.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np
import xarray as xr
from scipy import spatial, special

from pymc_multiis.analyses.hyperpriors import Continuous, Hyperprior
from pymc_multiis.core.arrays import Array, blocks, safe_log
from pymc_multiis.core.results import Summaries
from pymc_multiis.core.weights import Weights
from pymc_multiis.engine.estimate import denominator
from pymc_multiis.engine.pipeline import answer_from
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import Proposal
from pymc_multiis.model.base import Point
from pymc_multiis.points.points import Points
from pymc_multiis.thresholds import MAX_END_MASS, MAX_ODD_EVEN_GAP

# How often the nodes may be moved or doubled, and how many there may be.
_ROUNDS, _MAX_NODES = 12, 30_000
# Shifted rules for quantities that move, and how many nodes they may have in all.
_SHIFTS, _SHIFTED_NODES = 16, 10_000


def nodes_of(priors: Mapping[str, Hyperprior]) -> tuple[Points, Array, Array]:
    """Give the nodes, their prior probabilities, and their places (names, nodes) on each axis."""
    positions = np.indices([len(p.weights) for p in priors.values()]).reshape(len(priors), -1)
    pairs = list(zip(priors.items(), positions, strict=True))
    nodes = Points({name: prior.values[index] for (name, prior), index in pairs})
    return nodes, np.prod([prior.weights[index] for (_, prior), index in pairs], axis=0), positions


class Quadrature:
    """The hyperposterior, as one proposal estimates it.

    Attributes
    ----------
    nodes, prior, positions
        As `nodes_of` gives them, once the nodes have settled.
    answer : Answer
        The Bayes factors at the nodes, and their verdict.
    mass : ndarray
        The posterior probability of each node.
    high_guess : ndarray
        The same, if the Bayes factors at unreliable nodes are as high as they plausibly can be.
    """

    def __init__(
        self, problem: Problem, proposal: Proposal, priors: Mapping[str, Hyperprior]
    ) -> None:
        self.problem, self.proposal, self.priors = problem, proposal, dict(priors)
        # The nodes need only their Bayes factors.
        bare = proposal.without_quantities()
        for round_ in range(_ROUNDS):
            typed, self.prior, self.positions = nodes_of(self.priors)
            self.nodes = problem.whole(typed, "hyperprior")
            self.answer = answer_from(problem.at(self.nodes), bare, self.nodes)
            self.log_bf = np.nan_to_num(self.answer.factors.log_bf, nan=-np.inf)
            if not np.isfinite(self.log_bf + safe_log(self.prior)).any():
                raise ValueError(
                    "The runs reach no value that the hyperprior allows from their baseline. "
                    "Sample where it has its mass, with pmi.refine."
                )
            self.mass = special.softmax(self.log_bf + safe_log(self.prior))
            self.high_guess = special.softmax(self._high_guess() + safe_log(self.prior))
            either = np.maximum(self.mass, self.high_guess)
            new = {
                name: prior.refitted(np.bincount(index, either))
                for name, prior, index in self._continuous()
            }
            if all(prior is self.priors[name] for name, prior in new.items()):
                affordable = len(self.mass) * 2 ** len(new) <= _MAX_NODES
                new = {n: p.finer() for n, p in new.items()} if self._uneven and affordable else {}
            if round_ == _ROUNDS - 1 or not new:
                break
            self.priors |= new

    def _continuous(self) -> list[tuple[str, Continuous, Array]]:
        """List the continuous hyperpriors, with each node's position along them."""
        pairs = zip(self.priors.items(), self.positions, strict=True)
        return [(name, p, index) for (name, p), index in pairs if isinstance(p, Continuous)]

    @property
    def _uneven(self) -> bool:
        """Whether odd and even nodes disagree, along any axis or diagonal."""
        positions = np.array([index for _, _, index in self._continuous()])
        ways = list(product((0, 1), repeat=len(positions)))[1:]
        return any(
            abs(self.mass @ (-1.0) ** (way @ positions)) > MAX_ODD_EVEN_GAP
            for way in map(np.array, ways)
        )

    @property
    def coarse(self) -> bool:
        """Whether the nodes are too far apart for the hyperposterior, or cut it off."""
        ends = [np.bincount(index, self.mass)[[0, -1]].max() for _, _, index in self._continuous()]
        return bool(self._uneven or max(ends, default=0) > MAX_END_MASS)

    def _high_guess(self) -> Array:
        """Guess high at the unreliable nodes: their own estimates tend to be far too low.

        The log Bayes factor is carried on in a straight line from the nearest reliable node.
        """
        good, guessed = self.answer.verdict.reliable, self.log_bf.copy()
        if good.all() or not good.any():
            return guessed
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
        guessed[~good] = np.maximum(guessed[~good], guess)
        return guessed

    @property
    def out_of_reach(self) -> float:
        """The mass at unreliable nodes, counted once more for each sd from the mean."""
        far = np.zeros(len(self.mass))
        for name, _, _ in self._continuous():
            gaps = self.nodes.values[name] - self.mass @ self.nodes.values[name]
            far = np.maximum(far, np.abs(gaps) / (np.sqrt(self.mass @ gaps**2) + 1e-300))
        return float((self.high_guess * (1 + far))[~self.answer.verdict.reliable].sum())

    def weigh(self, fine: bool) -> tuple[Weights, list[tuple[Point, Array]], Array]:
        """Sum the nodes' weights. Also share the draws among nodes, and give means (values, draws).

        A draw's node is drawn by its share of that draw's weight. The pair is then a weighted draw
        of the joint posterior, which serves the quantities that move with the hyperparameters. So
        that their quantiles do not snap to the nodes, `fine` gives the draws shifted rules.
        """
        problem, pool, rng = self.problem, self.proposal.pool, np.random.default_rng(0)
        size, origin = pool.draws.size, denominator(problem, self.proposal).log_m
        mixture, used = pool.solved.mixture, np.flatnonzero(self.mass > 1e-12)
        log_m = special.logsumexp(self.log_bf + safe_log(self.prior)) + origin
        count = (
            int(np.clip(_SHIFTED_NODES // len(used), 1, _SHIFTS))
            if fine and self._continuous()
            else 1
        )
        shifts = {
            name: (rng.permutation(count) + 0.5) / count - 0.5 for name, _, _ in self._continuous()
        }
        rule, total = rng.integers(count, size=size), np.zeros(size)
        sums, drawn = np.zeros((len(self._statistics(self.nodes)), size)), []
        for k in range(count):
            index = np.flatnonzero(rule == k)
            moved = {name: prior.shifted(shifts[name][k]) for name, prior, _ in self._continuous()}
            typed, prior, _ = nodes_of(self.priors | moved)
            nodes, draws = problem.whole(typed, "hyperprior"), pool.draws.take(index)
            statistics, own = self._statistics(nodes), np.zeros(len(index))
            chosen = np.full(len(index), self.mass.argmax())
            for block in (used[part] for part in blocks(len(used), len(index))):
                parts = pool.density.rows(list(nodes.take(block)), draws) + mixture.offset[index]
                parts = np.exp(parts + (np.log(prior[block]) - log_m)[:, None])
                sums[:, index] += statistics[:, block] @ parts
                for node, part in zip(block, parts, strict=True):
                    own += part
                    chosen[rng.random(len(own)) * own < part] = node
            total[index] = own
            drawn += [(nodes[node], index[chosen == node]) for node in np.unique(chosen)]
        rows = (safe_log(total) - np.nan_to_num(mixture.offset, neginf=0) + log_m)[None]
        return Weights(mixture, rows), drawn, sums / np.where(total > 0, total, 1.0)

    def _statistics(self, nodes: Points) -> Array:
        """Give, by node, each hyperparameter's value, and whether it is each of its few values."""
        rows = []
        for (name, prior), index in zip(self.priors.items(), self.positions, strict=True):
            values = nodes.values[name]
            rows.append(np.zeros(len(values)) if values.dtype == object else values.astype(float))
            if not isinstance(prior, Continuous):
                rows += list(index == np.arange(len(prior.values))[:, None])
        return np.array(rows)

    def hyperposterior(self, shares: Summaries) -> xr.Dataset:
        """Describe the hyperparameters' posterior, given the summaries of the `weigh` shares."""
        group, moments, row = xr.Dataset(), [], 0
        for (name, prior), index in zip(self.priors.items(), self.positions, strict=True):
            values, mass = prior.values, np.bincount(index, self.mass)
            moments.append([np.nan] * 3)
            if values.dtype != object:
                mean = float(mass @ values)
                # The doubt about the unreliable nodes is part of the error.
                doubt = np.bincount(index, self.high_guess) @ values - mean
                error = float(np.hypot(shares.mcse_mean[0, row], doubt))
                moments[-1] = [mean, float(mass @ (values - mean) ** 2) ** 0.5, error]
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
