"""Draws as people have them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_multiis as pmi
from tests.exact import NormalMeans, as_fit, assert_same, assert_within

FAMILY = NormalMeans()
X = FAMILY.chains(np.random.default_rng(1), 1.0, 0.3, (2, 600))


def density(draws, h=1.0):
    return FAMILY.log_density(draws, h)


def swept(fit, grid=None):
    return pmi.sweep(
        fit, grid if grid is not None else {"h": [0.9]}, log_density=density, progressbar=False
    )


def assert_like_arrays(fit):
    found, expected = swept(fit), swept({"x": X})
    for path in ("log_bf", "mcse_log_bf", "mean/x", "mcse_mean/x", "reliable"):
        np.testing.assert_allclose(found[path].values, expected[path].values, rtol=1e-9)
    assert list(found["mean"].data_vars) == ["x"]


def table(pattern="x[{}]", chain="chain", draw="draw"):
    columns = dict(zip((chain, draw), np.indices(X.shape[:2]).reshape(2, -1), strict=True))
    return pd.DataFrame(columns | {pattern.format(i + 1): X[..., i].ravel() for i in range(5)})


@pytest.mark.parametrize(
    "fit",
    [
        table(),
        table().sample(frac=1, random_state=1).iloc[:, ::-1],
        table().set_index(["chain", "draw"]),
        table("x.{}", ".chain", ".iteration").assign(lp__=0.0, lprior=1.0, note="checked"),
    ],
    ids=["plain", "shuffled", "indexed", "from R"],
)
def test_a_table_of_draws(fit):
    assert_like_arrays(fit)


def cmdstan(folder, change=lambda text: text.encode(), method="sample", divergent=0):
    paths = []
    for c, chain in enumerate(X):
        rows = [
            ",".join(map(repr, [-1.5, int(i < divergent), *x.tolist(), 0.5]))
            for i, x in enumerate(chain)
        ]
        lines = [
            f"# method = {method} (Default)",
            "#     num_warmup = 2",
            "#     save_warmup = true",
        ]
        lines += ["lp__,divergent__,x.1,x.2,x.3,x.4,x.5,log_lik.1", *["0,1,9,9,9,9,9,9"] * 2]
        lines += ["# Adaptation terminated", "# 0.9, 1.1", *rows, "# ", "#  Elapsed Time: 1 s", ""]
        paths.append(folder / f"chain{c}.csv")
        paths[-1].write_bytes(change("\n".join(lines)))
    return paths


def european(text):
    return text.replace(",", ";").replace(".", ",").replace("x,", "x.").replace("k,", "k.").encode()


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: "\n".join(f'"{x}",,,' if "#" in x else x for x in text.split("\n")).encode(),
        european,
    ],
    ids=["as written", "Windows", "Unicode text", "quoted comments", "semicolons"],
)
def test_cmdstan_files(tmp_path, change):
    assert_like_arrays(cmdstan(tmp_path, change))


def test_bad_tables_are_explained(tmp_path):
    for fit, message in [
        (table().iloc[:-1], "differ in length"),
        (table().drop(columns="chain"), "blank or repeated"),
        (table().assign(x=1.0), "do not fill an array"),
        (table().assign(note="1,5"), "'1,5' in the column 'note'"),
        (
            cmdstan(tmp_path, lambda text: text[: text.index("\n# \n") - 30].encode()),
            "middle of a row",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            swept(fit)


def with_statistics(**values):
    group = xr.Dataset({name: (("chain", "draw"), v) for name, v in values.items()})
    return as_fit(x=X).assign(sample_stats=xr.DataTree(group))


RNG = np.random.default_rng(2)
UNSOUND = {
    "a chain twice": ("repeated", {"x": X[[0, 1, 0]]}),
    "resampled": ("repeated", {"x": RNG.choice(X.reshape(-1, 5), (2, 600))}),
    "log weights": ("weighted", table().assign(**{".log_weight": RNG.normal(size=1200)})),
    "weights": ("weighted", with_statistics(weight=RNG.random((2, 600)))),
    "Stan's divergences": ("divergent", with_statistics(divergent__=RNG.random((2, 600)) < 0.05)),
}


@pytest.mark.parametrize("kind", UNSOUND)
def test_draws_that_are_not_what_they_seem(kind):
    fault, fit = UNSOUND[kind]
    with pytest.warns(pmi.RunWarning, match=fault):
        assert swept(fit)["reason"].item() == f"runs {fault}"


@pytest.mark.parametrize(
    ("options", "fault"),
    [({"method": "variational"}, "approximate"), ({"divergent": 30}, "divergent")],
)
def test_cmdstans_own_records_are_read(tmp_path, options, fault):
    with pytest.warns(pmi.RunWarning, match=fault):
        assert not swept(cmdstan(tmp_path, **options))["reliable"].any()


def test_rounded_or_sticky_draws_and_a_parameter_called_weight_are_sound():
    sticky = np.repeat(X, 2, axis=1)
    for fit in ({"x": X.round(1)}, {"x": sticky}, {"x": X, "weight": np.exp(X[..., 0])}):
        sweep = swept(fit)
        assert sweep["reliable"].all()
        assert_within(sweep["log_bf"], FAMILY.log_m(0.9) - FAMILY.log_m(1.0), sweep["mcse_log_bf"])
        assert_within(sweep["mean/x"], FAMILY.posterior(0.9).mean(), sweep["mcse_mean/x"])
    one = {"x": X[..., :1].round(2)}
    assert pmi.sweep(one, {"h": 1}, log_density=density, progressbar=False)["reliable"].all()


def test_a_grid_in_an_index():
    grid = pd.DataFrame({"h": [0.9, 1.0]})
    assert_same(swept({"x": X}, grid.set_index("h")), swept({"x": X}, grid))
    named = grid.assign(case=["a", "b"]).set_index("case")
    assert_same(swept({"x": X}, named), swept({"x": X}, grid))


def test_power_scaling_finds_stans_terms_and_those_of_old_files():
    prior, likelihood = FAMILY.logp(X, 1.0), -0.5 * (X - FAMILY.y) ** 2
    groups = {
        "log_prior": as_fit(x=prior)["posterior"],
        "log_likelihood": as_fit(y=likelihood)["posterior"],
    }
    old = as_fit(x=X, lprior=prior).assign(
        sample_stats=as_fit(log_likelihood=likelihood)["posterior"]
    )
    fits = [as_fit(x=X).assign(groups), as_fit(x=X, lprior=prior, log_lik=likelihood), old]
    usual, *others = (fit.multiis.power_scale(var_names="x", progressbar=False) for fit in fits)
    for other in others:
        assert_same(other, usual)
