"""Targets with exact answers, and chains for them with a chosen autocorrelation."""

import numpy as np
import xarray as xr
from scipy import interpolate, signal, special, stats

import pymc_multiis as pmi


def ar1(rng, shape, rho):
    """Stationary standard normal chains along axis 1."""
    noise = rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1.0], [1.0, -rho], noise, axis=1)


def as_fit(**variables):
    """Wrap arrays (chain, draw, ...) as a sampler would."""
    data = {
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(v.ndim - 2))), v)
        for name, v in variables.items()
    }
    posterior = xr.Dataset(data)
    coords = {dim: np.arange(size) for dim, size in posterior.sizes.items()}
    return xr.DataTree.from_dict({"posterior": posterior.assign_coords(coords)})


class Family:
    size = 5

    def chains(self, rng, h, rho=0.0, shape=(4, 1000)):
        return self.transform(ar1(rng, (*shape, self.size), rho), h)

    def fits(self, rng, skeleton=None, rho=0.0, shape=(4, 1000)):
        skeleton = self.skeleton if skeleton is None else skeleton
        return [as_fit(x=self.chains(rng, h, rho, shape)) for h in skeleton]

    def matrices(self, chains, skeleton=None):
        skeleton = self.skeleton if skeleton is None else skeleton
        return [np.stack([self.logp(run, h) for h in skeleton], axis=-1) for run in chains]

    def log_density(self, draws, h):
        return self.logp(draws["x"], h)

    def combine(self, fits, skeleton=None):
        skeleton = self.skeleton if skeleton is None else skeleton
        return pmi.combine(fits, {"h": skeleton}, log_density=self.log_density)

    def sweep(self, runs, grid, **options):
        grid = grid if isinstance(grid, dict) else {"h": grid}
        options = {"log_density": self.log_density, "progressbar": False} | options
        return runs.multiis.sweep(grid, **options)


class NormalMeans(Family):
    """y ~ Normal(x, 1), x ~ Normal(0, h)."""

    y = np.array([-1.8, -0.6, 0.3, 1.1, 2.2])
    skeleton = (0.4, 0.8, 1.6, 3.2)

    def posterior(self, h):
        shrink = np.asarray(h)[..., None] ** 2 / (1 + np.asarray(h)[..., None] ** 2)
        return stats.norm(shrink * self.y, np.sqrt(shrink) + 0 * self.y)

    def transform(self, z, h):
        shrink = h**2 / (1 + h**2)
        return shrink * self.y + np.sqrt(shrink) * z

    def logp(self, x, h):
        return -0.5 * np.einsum("...i,...i", x, x) / h**2 - self.size * np.log(h)

    def log_m(self, h):
        return stats.norm.logpdf(self.y, 0, np.hypot(1, h)[..., None]).sum(axis=-1)


class PoissonRates(Family):
    """y ~ Poisson(x), x ~ Exponential(rate h): skewed posteriors."""

    y = np.array([0, 1, 1, 2, 4])
    skeleton = (0.3, 0.8, 1.5, 2.6)

    def posterior(self, h):
        return stats.gamma(1 + self.y, scale=1 / (1 + np.asarray(h)[..., None]))

    def transform(self, z, h):
        return special.gammaincinv(1 + self.y, special.ndtr(z)) / (1 + h)

    def logp(self, x, h):
        return self.size * np.log(h) - h * x.sum(axis=-1)

    def log_m(self, h):
        return self.size * np.log(h) - (self.size + self.y.sum()) * np.log1p(h)


class GammaShapes(Family):
    """y ~ Poisson(x), x ~ Gamma(h, 1): many skewed variables, which all move with h."""

    skeleton = (1.0, 2.0, 4.0, 8.0)

    def __init__(self, size):
        self.size, self.y = size, np.arange(size) % 6

    def model(self):
        import pymc as pm

        with pm.Model() as model:
            pm.Poisson("y", pm.Gamma("x", pm.Data("h", 1.0), 1, shape=self.size), observed=self.y)
        return model

    def posterior(self, h):
        return stats.gamma(np.asarray(h)[..., None] + self.y, scale=0.5)

    def transform(self, z, h):
        knots, x = np.linspace(-7, 7, 400), np.empty(z.shape)
        for count in np.unique(self.y):
            logs = np.log(special.gammaincinv(h + count, special.ndtr(knots)) / 2)
            x[..., self.y == count] = interpolate.CubicSpline(knots, logs)(z[..., self.y == count])
        return np.exp(x)

    def log_m(self, h):
        return stats.nbinom.logpmf(self.y, np.asarray(h)[..., None], 0.5).sum(axis=-1)


class Inclusion(Family):
    """Indicators x ~ Bernoulli(h), each multiplying the likelihood by a known ratio."""

    ratio = np.array([0.4, 0.7, 1.5, 3.0, 6.0])
    skeleton = (0.1, 0.25, 0.45, 0.7)

    def chance(self, h):
        h = np.asarray(h)[..., None]
        return h * self.ratio / (h * self.ratio + 1 - h)

    def posterior(self, h):
        return stats.bernoulli(self.chance(h))

    def transform(self, z, h):
        return (z < special.ndtri(self.chance(h))).astype(int)

    def logp(self, x, h):
        return x.sum(axis=-1) * special.logit(h) + self.size * np.log1p(-h)

    def log_m(self, h):
        h = np.asarray(h)[..., None]
        return np.log(h * self.ratio + 1 - h).sum(axis=-1)


def pool(chains):
    return np.concatenate([run.reshape(-1, *run.shape[2:]) for run in chains])


def assert_within(estimate, exact, mcse, sigmas=4.0):
    z = (np.asarray(estimate) - np.asarray(exact)) / (np.asarray(mcse) + 1e-12)
    assert np.isfinite(np.asarray(mcse)).all()
    assert np.abs(z).max() < sigmas, f"off by {np.abs(z).max():.1f} standard errors"


def assert_same(first, second, rtol=1e-7):
    """Two trees hold the same groups, labels and numbers."""
    assert first.groups == second.groups
    for path in first.groups:
        a, b = first[path].to_dataset(), second[path].to_dataset()
        xr.testing.assert_allclose(a, b, rtol=rtol, atol=1e-9)


def two_scale_density(draws, a, b):
    """`NormalMeans` with scale a for the first two means, and b for the others."""
    scale = np.array([a, a, b, b, b])
    return -0.5 * ((draws["x"] / scale) ** 2).sum(axis=1) - np.log(scale).sum()


def two_scale_runs(seed, values=(0.8, 1.4, 2.5)):
    rng, family = np.random.default_rng(seed), NormalMeans()
    scales = [np.array([a, a, b, b, b]) for a in values for b in values]
    fits = [as_fit(x=family.chains(rng, scale, 0, (2, 1000))) for scale in scales]
    return pmi.combine(fits, {"a": values, "b": values}, log_density=two_scale_density)
