"""Marginal likelihoods of runs, and from those, of every point of a grid."""

import json
import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array, thinned
from pymc_multiis.core.bridge import Bridge, bridge
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.folds import FOLDS
from pymc_multiis.engine.judge import MAX_K
from pymc_multiis.engine.pipeline import Answer, answer, faulty_runs
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.exceptions import ModelWarning, OverlapWarning, warn
from pymc_multiis.model.bounded import BoundedSpace, Bounds
from pymc_multiis.model.constants import Constants, constants_of, digest_observations
from pymc_multiis.model.function import FunctionDensity
from pymc_multiis.points.points import Points
from pymc_multiis.scheduler import Executor
from pymc_multiis.text import label, reasons

if TYPE_CHECKING:
    from pymc_multiis.model.space import Space

IMPROPER = "improper prior"
# Attributes of a result with evidence, and its reasons apart from improper priors.
OBSERVED, IMPROPER_PRIORS, OTHER_REASON = "multiis_observed", "multiis_improper", "other_reason"
_MIN_LENGTH = 10 * FOLDS
# The terms of a bridge are bounded, so a tail matters only where it rises this steeply.
_STEEP_TAIL = 10.0


@dataclass(frozen=True)
class Evidence:
    """Log marginal likelihoods. A `reason` leaves out the improper priors, which may cancel."""

    log_m: Array
    mcse: Array
    reason: Array


class Anchors:
    """Bridges the runs of `analysis` to normalised references, as they are needed."""

    def __init__(
        self,
        analysis: Analysis,
        bounds: Bounds | None = None,
        normalised: Collection[str] = (),
        random_seed: int | np.random.Generator | None = None,
    ) -> None:
        self._analysis, self._seed, runs = analysis, random_seed, analysis.runs
        estimator, density, point = analysis.estimator, analysis.density, runs.skeleton[0]
        if estimator.stage1 is not None or estimator.se == "regeneration":
            raise ValueError("The evidence pools its draws in batches. Leave out stage1 and se.")
        if min(length for _, length in runs.shapes) < _MIN_LENGTH:
            raise ValueError(f"The evidence needs {_MIN_LENGTH} draws in each chain. Sample more.")
        self._space: Space | BoundedSpace
        if isinstance(density, FunctionDensity):
            self._space = BoundedSpace(density, point, runs.draws, bounds or {})
            self.constants, fit = Constants(), runs.fits[0]
            data = (
                fit["observed_data"].data_vars.values() if "observed_data" in fit.children else ()
            )
            self.observed = digest_observations(a for a in data if a.dtype.kind in "biuf")
        else:
            self._read_model(bounds, normalised)
        if self._space.discrete:
            raise ValueError(
                f"The evidence cannot integrate over discrete variables: {self._space.discrete}. "
                "Sum them out, as pm.Mixture or pymc_extras.marginalize does, and fit again."
            )
        self._bridges: dict[int, Bridge] = {}

    def _read_model(self, bounds: Bounds | None, normalised: Collection[str]) -> None:
        from pymc_multiis.model.checked import CheckedDensity
        from pymc_multiis.model.space import Space

        density, skeleton = self._analysis.density, self._analysis.runs.skeleton
        assert isinstance(density, CheckedDensity)
        if bounds is not None:
            raise ValueError("A model states its own bounds. Give bounds only with log_density.")
        self._space, self._normalised = Space.of(density), normalised
        self.constants = self.constants_at(skeleton)
        self.observed = digest_observations(density.data_at(skeleton[0])["observed_data"].values())

    def constants_at(self, points: Points) -> Constants:
        """Find the unknown constants of the models at `points`."""
        if isinstance(self._space, BoundedSpace):
            return Constants()
        density = self._space.density
        # A Potential that moves with a hyperparameter differs between the ends of its range.
        ends = np.unique([points.matrix.argmin(axis=0), points.matrix.argmax(axis=0)])
        chosen = [*density.distinct(points), *(points.take(thinned(ends, 6)) if len(ends) else ())]
        found = [constants_of(density.setting(point), self._normalised) for point in chosen]
        unknown = list(dict.fromkeys(text for part in found for text in part.unknown))
        if any(part.improper != found[0].improper for part in found):
            unknown.append(
                "an improper prior, or a Potential on one, changes with a hyperparameter"
            )
        return Constants(found[0].improper, unknown)

    def bridge(self, run: int) -> Bridge:
        """Estimate the marginal likelihood of one run."""
        if run not in self._bridges:
            analysis, space = self._analysis, self._space
            runs, point = analysis.runs, analysis.runs.skeleton[run]
            rows = space.forward(point, runs.draws.take(runs.slices[run]))
            if not np.isfinite(rows).all() or not np.ptp(rows, axis=0).all():
                raise ValueError(
                    f"Some draws at {label(point)} lie on the edge of their support, or never "
                    "move. Sample again, and keep the draws in double precision."
                )

            def gradient(x: Array) -> Array | None:
                found = space.slope(point, x, {})
                return None if found is None else found[1]

            # Without a seed, the same draws give the same answer, and others an independent one.
            seed = zlib.crc32(rows[:, 0].tobytes()) if self._seed is None else self._seed
            self._bridges[run] = bridge(
                rows,
                runs.shapes[run],
                float(analysis.healths[0].times[run]),
                lambda x: space.log_density(point, x, {}),
                gradient,
                Estimator(se=analysis.estimator.se, batch_size=analysis.estimator.batch_size),
                np.random.default_rng(
                    seed if isinstance(seed, np.random.Generator) else [seed, run]
                ),
            )
        return self._bridges[run]

    def faults(self, run: int) -> list[str]:
        """Say what is wrong with the bridge of one run."""
        found = self.bridge(run)
        flags = {
            "the reference does not overlap": not found.overlaps,
            "heavy-tailed bridge": found.pareto_k >= MAX_K[0] and found.tail_ratio > _STEEP_TAIL,
            "draws at odds with the whole density": not found.agrees,
        }
        return [text for text, flag in flags.items() if flag]

    def at(self, points: Points, found: Answer, executor: Executor | None = None) -> Evidence:
        """Estimate at `points`, each from one run of the group that holds its weight in `found`."""
        analysis, weight = self._analysis, found.factors.weight_by_run
        groups = analysis.solved.overlap.firm.labels
        own = groups[weight.argmax(axis=1)]
        known = self.constants_at(analysis.runs.skeleton.joined(points))
        self.constants = known
        out = Evidence(
            np.empty(len(points)), np.empty(len(points)), np.full(len(points), "", object)
        )
        for group in np.unique(own):
            index = np.flatnonzero(own == group)
            merit = (weight[index].sum(axis=0) + 1e-9) * np.where(faulty_runs(analysis), 1e-12, 1)
            run = int(np.argmax(np.where(groups == group, merit, -1)))
            link = self.bridge(run)
            if not np.isfinite(link.log_m):
                out.log_m[index], out.mcse[index] = np.nan, np.inf
                out.reason[index] = reasons(*self.faults(run))
                continue
            part = answer(analysis.anchored(run, link), points.take(index), executor=executor)
            out.log_m[index] = part.factors.log_bf
            out.mcse[index] = np.sqrt(part.factors.mcse_log_bf**2 + link.reference_variance)
            # `known` has the last word on constants, since a Potential may be vouched for.
            causes = part.verdict.causes | {
                "missing_constant": np.full(len(index), bool(known.unknown))
            }
            texts = replace(part.verdict, causes=causes).reason
            out.reason[index] = [reasons(text, *self.faults(run)) for text in texts]
        return out

    def labelled(self, found: Evidence, like: xr.DataArray) -> xr.Dataset:
        """Lay `found` out as `like` is."""
        whole = np.array(
            [reasons(t, IMPROPER * bool(self.constants.improper)) for t in found.reason], object
        )
        arrays = {"log_evidence": found.log_m, "mcse_log_evidence": found.mcse}
        arrays |= {"reliable": whole == "", "reason": whole, OTHER_REASON: found.reason}
        variables = {name: (like.dims, a.reshape(like.shape)) for name, a in arrays.items()}
        attrs = {OBSERVED: self.observed, IMPROPER_PRIORS: json.dumps(self.constants.improper)}
        return xr.Dataset(variables, like.coords, attrs)

    def add_to(
        self, tree: xr.DataTree, points: Points, found: Answer, executor: Executor | None
    ) -> None:
        """Add the evidence to a sweep. A point is then reliable only if its evidence is too."""
        own = self.labelled(self.at(points, found, executor), tree.to_dataset()["log_bf"])
        both = np.frompyfunc(reasons, 2, 1)(np.asarray(tree["reason"]), own["reason"].values)
        for name in ("log_evidence", "mcse_log_evidence"):
            tree[name] = own[name]
        tree["reason"], tree["reliable"] = (
            own["reason"].copy(data=both),
            own["reliable"].copy(data=both == ""),
        )
        tree["diagnostics"][OTHER_REASON] = own[OTHER_REASON]
        tree.attrs |= own.attrs
        self.warn()

    def warn(self, improper: bool = True) -> None:
        """Warn of unknown constants, and of bridges that failed."""
        if self.constants.unknown:
            warn(
                f"The evidence lacks a constant: {'; '.join(self.constants.unknown)}. "
                "Write that part as a distribution, or vouch for a Potential with "
                "pmi.evidence(..., normalised=[name]).",
                ModelWarning,
            )
        if improper and self.constants.improper:
            warn(
                f"The evidence has no meaning of its own, since these priors are improper: "
                f"{'; '.join(self.constants.improper)}. It serves for a Bayes factor against a "
                "model that shares them.",
                ModelWarning,
            )
        skeleton = self._analysis.runs.skeleton
        if failed := [
            f"{reasons(*f)} at {label(skeleton[i])}" for i in self._bridges if (f := self.faults(i))
        ]:
            warn(
                f"The evidence is unreliable: {'; '.join(failed)}. The posterior is far from "
                "normal, or the draws missed part of it. Reparameterise, or sample more draws.",
                OverlapWarning,
            )
