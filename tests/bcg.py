"""The 13 trials of the BCG vaccine (Colditz et al., 1994), with answers by quadrature."""

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

TRIALS = {
    "Aronson 1948": (-0.889, 0.571),
    "Ferguson & Simes 1949": (-1.585, 0.441),
    "Rosenthal 1960": (-1.348, 0.644),
    "Hart & Sutherland 1977": (-1.442, 0.141),
    "Frimodt-Moller 1973": (-0.218, 0.226),
    "Stein & Aronson 1953": (-0.786, 0.083),
    "Vandiviere 1973": (-1.621, 0.472),
    "TPT Madras 1980": (0.012, 0.063),
    "Coetzee & Berjak 1968": (-0.469, 0.238),
    "Rosenthal 1961": (-1.371, 0.27),
    "Comstock 1974": (-0.339, 0.111),
    "Comstock & Webster 1969": (0.446, 0.73),
    "Comstock 1976": (-0.017, 0.267),
}
Y, SE = np.transpose(list(TRIALS.values()))


def model(centred=False, y=Y, tau=None):
    with pm.Model(coords={"trial": list(TRIALS)}) as built:
        mu = pm.Normal("mu", 0, 2)
        tau = pm.HalfNormal("tau", 1) if tau is None else tau()
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="trial")
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="trial"), dims="trial")
        pm.Normal("y", theta, SE, observed=y, dims="trial")
    return built


class Exact:
    """Given tau, everything is normal. So one integral over tau gives each answer."""

    def __init__(self, log_prior=stats.halfnorm.logpdf, keep=slice(None), y=Y, mu_sd=2.0):
        self.tau = (np.arange(20_000) + 0.5) * 5e-4
        y, variance = y[keep], SE[keep] ** 2 + self.tau[:, None] ** 2
        self.variance = 1 / ((1 / variance).sum(axis=1) + mu_sd**-2)
        self.centre = self.variance * (y / variance).sum(axis=1)
        logs = stats.norm.logpdf(y, 0, variance**0.5).sum(axis=1) + log_prior(self.tau)
        logs += np.log(self.variance / mu_sd**2) / 2 + self.centre**2 / self.variance / 2
        self.log_m, self.weights = special.logsumexp(logs) + np.log(5e-4), special.softmax(logs)
        self.mean = {"mu": self.weights @ self.centre, "tau": self.weights @ self.tau}

    def below(self, value):
        """The probability that the effect in a new trial is below `value`."""
        return self.weights @ stats.norm.cdf(
            value, self.centre, (self.variance + self.tau**2) ** 0.5
        )

    def prediction(self, level):
        return optimize.brentq(lambda value: self.below(value) - level, -10, 10)


def extreme_predictions(level, widths):
    """The lowest and highest quantile for a new trial. Both are at corners of the `widths`."""
    ends = [
        Exact(lambda tau, scale=scale: -((tau / scale) ** 2) / 2, mu_sd=2 * width).prediction(level)
        for scale in widths
        for width in widths
    ]
    return [min(ends), max(ends)]
