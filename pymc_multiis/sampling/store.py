"""A folder that holds each run as soon as it ends, so that a `Campaign` can resume.

A run is saved with the model's log density at its draws. On reading, that density is computed
again, which reveals a folder that was made from another model or other data.
"""

import hashlib
import json
import os
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_multiis.files import netcdf_engine, remove_partial_files, write_whole
from pymc_multiis.formats import FORMAT, check_format
from pymc_multiis.model.base import Density, Effects, Point
from pymc_multiis.points.points import Points
from pymc_multiis.runs import checks
from pymc_multiis.runs.fits import SAMPLE_DIMS, load_tree, read_fit
from pymc_multiis.runs.runs import Runs, point_group, point_of

_MANIFEST = "multiis.json"
# Options that do not change the draws.
_INCIDENTAL = {"cores", "callback", "mp_ctx", "blas_cores", "quiet", "compute_convergence_checks"}


def digest(*parts: object) -> str:
    """Hash plain values the same way in every process and release."""

    def plain(value: object) -> object:
        if hasattr(value, "__array__"):
            return np.asarray(value).tolist()
        return getattr(value, "__name__", type(value).__name__)

    def keyed(value: object) -> object:
        if isinstance(value, dict):
            return {str(key): keyed(item) for key, item in value.items()}
        return [keyed(item) for item in value] if isinstance(value, list | tuple) else value

    text = json.dumps(keyed(parts), default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def numeric(point: Point) -> Point:
    """Write booleans as floats, under which the seeds and files of their runs are known."""
    return {name: float(v) if isinstance(v, bool) else v for name, v in point.items()}


class Store:
    """Runs of one model, each in a file named for its point, length, seed and options."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        density: Density,
        options: dict[str, object],
        entropy: int,
    ) -> None:
        self.folder = Path(folder).expanduser()
        self._density = density
        self._options = {key: value for key, value in options.items() if key not in _INCIDENTAL}
        # A step method changes as it is used, so each run is named once, before it is sampled.
        self._paths: dict[str, Path] = {}
        if self.folder.is_file():
            raise ValueError(f"store={str(folder)!r} is a file. Give a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        remove_partial_files(self.folder)
        manifest = self.folder / _MANIFEST
        if not manifest.exists():
            text = json.dumps({"multiis_format": FORMAT, "entropy": str(entropy)})
            # Of two processes that start together, the first sets the seed for both.
            write_whole(manifest, lambda path: path.write_text(text), keep_existing=True)
        try:
            content = json.loads(manifest.read_text(encoding="utf-8-sig"))
            int(content["multiis_format"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{str(manifest)!r} is damaged. Delete it: the runs beside it are kept, and are "
                "found again with the same random_seed."
            ) from error
        check_format(content, f"The store {str(self.folder)!r}")
        # With no seed given, a later call resumes with the seed of the first.
        self.entropy = int(content["entropy"])
        for path in sorted(self.folder.glob("run_*.nc"))[:1]:
            self._read(path)

    def _path(self, point: Point, draws: int, seed: int) -> Path:
        """Name the file of a run by a hash of its point, length, seed and options."""
        from pymc_multiis.sampling.samplers import describe_step

        given, point = point, numeric(point)
        key = digest(point, draws, seed)
        if key not in self._paths:
            options = dict(self._options)
            if "step" in options:
                options["step"] = describe_step(options["step"], self._density, given)
            self._paths[key] = self.folder / f"run_{digest(point, draws, seed, options)[:16]}.nc"
        return self._paths[key]

    def load(self, point: Point, draws: int, seed: int) -> xr.DataTree | None:
        """Read a run, if it is there."""
        path = self._path(point, draws, seed)
        return self._read(path, point) if path.exists() else None

    def save(self, fit: xr.DataTree, point: Point, draws: int, seed: int) -> None:
        """Write a run, with what identifies its model."""
        fit = fit.copy()
        fit["hyperparameters"] = xr.DataTree(point_group(point))
        runs = self._as_runs(fit, point)
        joint = checks.check_against_model(runs, self._density, sampler=False)[0]
        if joint is not None:
            coords = {dim: runs.posteriors[0][dim].values for dim in SAMPLE_DIMS}
            fit["log_density"] = xr.DataTree(xr.Dataset({"joint": (SAMPLE_DIMS, joint)}, coords))
        path = self._path(point, draws, seed)
        write_whole(path, lambda partial: fit.to_netcdf(partial, engine=netcdf_engine()))

    def _as_runs(self, fit: xr.DataTree, point: Point) -> Runs:
        return Runs([fit], Points.of([point]), Effects(), self._density.layout())

    def _read(self, path: Path, point: Point | None = None) -> xr.DataTree:
        """Read a run, and refuse one that is damaged or does not match the model."""
        try:
            fit = read_fit(load_tree(path))
            runs = self._as_runs(fit, point or point_of(fit))
        except (ValueError, KeyError) as error:
            raise ValueError(f"{str(path)!r} is damaged. Delete it to sample it again.") from error
        priors = [v for name, v in runs.skeleton[0].items() if name.endswith("__prior")]
        if any(type(prior) is str for prior in priors):
            # Its distribution could not be saved, so the run is checked when it is asked for.
            return fit
        try:
            assert runs.layout is not None
            named = {*runs.layout.shapes, *runs.layout.deterministics}
            odd = (
                set(runs.draws) - named if "var_names" in self._options else set(runs.draws) ^ named
            )
            odd |= set(runs.skeleton.names) ^ set(self._density.names)
            if odd:
                raise ValueError(f"Only one of them has {sorted(odd)}.")
            # A run that records no bounds shows its transforms in the sampler's density.
            checks.check_against_model(runs, self._density, checks.BOUNDS not in fit.attrs)
        except ValueError as error:
            raise ValueError(
                f"The store {str(self.folder)!r} was made from another model or other data. "
                f"Give a new folder. {error}"
            ) from None
        return fit
