"""The fast path to a fit: a sampler that is compiled once, and then serves every point.

`pm.sample` compiles the model on each call, which can take longer than sampling. Between points
only the shared data change, so the compiled functions can be kept. This relies on the internals of
PyMC and nutpie, so `samplers` goes back to `pm.sample` if anything here fails.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr
from pymc.blocking import DictToArrayBijection
from pymc.exceptions import SamplingError
from pymc.initial_point import make_initial_point_fn
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pymc_multiis import compat
from pymc_multiis.runs.fits import read_fit

Options = dict[str, object]
# From draws, a seed, and further options of NUTS, to a fit.
Draw = Callable[[int, int, Options], xr.DataTree]

# Options that a compiled sampler honours. Any other goes to `pm.sample` at every point.
_NUTPIE = {"tune", "chains", "cores", "target_accept", "nuts_sampler", "var_names"}
_PYMC = _NUTPIE | {"nuts", "idata_kwargs", "discard_tuned_samples", "callback", "mp_ctx"}
# How many jittered starts are tried for a finite density, as in `pm.sample` by default.
_JITTER_TRIES = 10


def fresh(options: Options) -> Options:
    """Copy `options` and the dicts in them, which PyMC would change."""
    return {k: fresh(v) if isinstance(v, dict) else v for k, v in options.items()}


def pymc_sample(model: pm.Model, draws: int, seed: int, options: Options) -> xr.DataTree:
    """Call `pm.sample` quietly. The verdict of a sweep reports on convergence."""
    quiet = {"progressbar": False, "quiet": True, "compute_convergence_checks": False}
    return read_fit(pm.sample(draws, model=model, random_seed=seed, **(quiet | fresh(options))))


def compile_sampler(model: pm.Model, options: Options) -> Draw | None:
    """Compile the sampler that `pm.sample` would choose, if there is a way to reuse it."""
    if not set(options) <= _PYMC:
        return None
    options, sampler = fresh(options), options.get("nuts_sampler")
    all_nuts = list(assign_step_methods(model)[1]) == [pm.NUTS]
    by_default = sampler is None and compat.nutpie_is_default() and "callback" not in options
    if all_nuts and (sampler == "nutpie" or by_default):
        return _nutpie(model, options) if set(options) <= _NUTPIE else None
    if sampler in (None, "pymc"):
        return _nuts(model, options) if all_nuts else reused_steps(model, None, options)
    return None


def _nuts_options(options: Options) -> Options:
    """Move the settings of NUTS out of `options`."""
    accept = {"target_accept": options.pop("target_accept")} if "target_accept" in options else {}
    given = options.pop("nuts", {})
    return (dict(given) if isinstance(given, dict) else {}) | accept


def reused_steps(model: pm.Model, given: object, options: Options) -> Draw:
    """Complete the `given` step methods as PyMC would, and reset them after each run."""
    options = fresh(options)
    nuts = _nuts_options(options)
    provided, selected = assign_step_methods(model, given)
    settings = {kind.name: options.pop(kind.name) for kind in selected if kind.name in options}
    steps = {}

    def draw(draws: int, seed: int, more: Options) -> xr.DataTree:
        if (key := tuple(more.items())) not in steps:
            kwargs = settings | ({"nuts": nuts | more} if nuts | more else {})
            made = instantiate_steppers(model, list(provided), selected, step_kwargs=fresh(kwargs))
            steps[key] = CompoundStep(made) if isinstance(made, list) else made
        step, unused = steps[key], steps[key].sampling_state
        try:
            return pymc_sample(model, draws, seed, options | {"step": step})
        finally:
            # A step that has been used would never tune again.
            step.sampling_state = unused

    return draw


def _nuts(model: pm.Model, options: Options) -> Draw:
    """Do as PyMC's default "jitter+adapt_diag" does, with one compiled gradient."""
    settings, chains = _nuts_options(options), int(str(options["chains"]))
    gradient = model.logp_dlogp_function(ravel_inputs=True)
    gradient.trust_input = True
    # `pm.sample` reads a start on the natural scale, and the step on the transformed one.
    transformed, natural = (
        make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs), return_transformed=flag)
        for flag in (True, False)
    )

    def usable_seed(rng: np.random.Generator) -> int:
        for _ in range(_JITTER_TRIES):
            seed = int(rng.integers(2**30))
            flat = DictToArrayBijection.map(transformed(seed)).data
            if np.isfinite(gradient([flat], extra_vars={})[0]):
                return seed
        raise SamplingError("No start has a finite density.")

    def draw(draws: int, seed: int, more: Options) -> xr.DataTree:
        rng = np.random.default_rng([seed, 1])
        seeds = [usable_seed(rng) for _ in range(chains)]
        starts = list(map(transformed, seeds))
        mean = np.mean([DictToArrayBijection.map(point).data for point in starts], axis=0)
        step = pm.NUTS(
            potential=QuadPotentialDiagAdapt(len(mean), mean, np.ones_like(mean), 10, rng=rng),
            model=model,
            rng=rng,
            initial_point=starts[0],
            logp_dlogp_func=gradient,
            **(settings | more),
        )
        start = {"step": step, "initvals": list(map(natural, seeds))}
        return pymc_sample(model, draws, seed, options | start)

    return draw


def _nutpie(model: pm.Model, options: Options) -> Draw:
    """Compile the model with nutpie once, and give it the model's current data for each run."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model, var_names=options.pop("var_names", None))
    options.pop("nuts_sampler", None)
    # Data that only a starting value uses is not among the compiled model's.
    known = {
        getattr(var, "name", var)
        for var in getattr(compiled, "shared_var_keys", compiled.shared_data)
    }
    data = [var for var in model.data_vars if var.name in known]

    def draw(draws: int, seed: int, more: Options) -> xr.DataTree:
        here = compiled.with_data(**{var.name: var.get_value() for var in data})
        settings = {"progress_bar": False, "save_warmup": False} | options | more
        fit = read_fit(nutpie.sample(here, draws=draws, seed=seed, **settings))
        posterior = fit["posterior"].to_dataset()
        if any(posterior[rv.name].isnull().any() for rv in model.free_RVs):
            raise KeyboardInterrupt
        fit["posterior"] = posterior[[n for n in posterior.data_vars if n in model.named_vars]]
        return fit

    return draw
