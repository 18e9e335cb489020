"""The examples, and the paper's results."""

import itertools
import re

import cookie_dough
import numpy as np
import pandas as pd
import pytest
import root_rot
import two_t
from scipy import special

import pymc_multiis as pmi
from tests.exact import assert_within

pytestmark = [
    pytest.mark.usefixtures("in_tmp"),
    # The studies use short chains and extrapolate on purpose, and the library says so.
    pytest.mark.filterwarnings("ignore::pymc_multiis.MultiISWarning"),
]


def test_two_t_variances_and_optimal_weights():
    runs = two_t.make_runs(np.random.default_rng(1), 400_000)
    for weight, expected in ((0.5, 1.058), (0.82, 0.681)):
        for choices in ({"se": "bm", "batch_size": 200}, {"se": "regeneration"}):
            assert two_t.scaled_variance(runs, weight, **choices) == pytest.approx(
                expected, rel=0.1
            )
    ratios = runs.multiis.ratios(estimator=pmi.Estimator(stage1_weights="optimal"))
    assert 0.78 < ratios["weights"][0] < 0.87
    assert_within(ratios["log_bf"], 0, ratios["mcse_log_bf"])


def test_two_t_quick(in_tmp, capsys):
    two_t.main(quick=True)
    weight = re.search(r"Optimal a1 from 80,000 draws: (\S+)", capsys.readouterr().out)[1]
    assert float(weight) == pytest.approx(0.82, abs=0.05)
    assert len(list(in_tmp.glob("two_t_*.png"))) == 2


@pytest.mark.slow
def test_root_rot_quick_matches_the_reference_surface(in_tmp, data_folder):
    sweep = root_rot.main(data_folder / "data/root_rot.csv", quick=True)
    expected = pd.read_csv(data_folder / "reference/root_rot_surface.csv").sort_values(
        ["phi", "omega"]
    )
    error = np.hypot(sweep["mcse_log_bf"].values.ravel(), expected["mcse_log_bf"])
    assert_within(sweep["log_bf"].values.ravel(), expected["log_bf"], error)
    assert len(list(in_tmp.glob("root_rot_*.png"))) == 3


def test_cookie_dough_quick_on_simulated_data(in_tmp, capsys):
    sweep = cookie_dough.main(None, quick=True)
    assert sweep["log_bf"].sel(cookie_dough.BASELINE).item() == pytest.approx(0, abs=1e-9)
    assert "simulated" in capsys.readouterr().out
    assert len(list(in_tmp.glob("cookie_*.png"))) == 2


def test_ten_predictors_agree_with_enumeration():
    x, y, _, _ = cookie_dough.load(None)
    x = x[:, ::5]
    grid = {"neg_log_lambda": [1.5, 3, 4.5], "w": [0.15, 0.2, 0.35]}
    sweep = cookie_dough.make_runs(x, y, draws=250, thin=15, chains=4).multiis.sweep(
        grid,
        log_density=cookie_dough.log_density,
        baseline=cookie_dough.BASELINE,
        quantiles=[],
        var_names=[],
        quantities={"beta": cookie_dough.coefficients(x, y)},
    )

    models = np.array(list(itertools.product([False, True], repeat=10)))
    log_m, means = np.empty((3, 3)), np.empty((3, 3, 10))
    for i, precision in enumerate(np.exp(-np.array(grid["neg_log_lambda"]))):
        fits, betas = np.empty(len(models)), np.zeros(models.shape)
        for m, chosen in enumerate(models):
            # The paper's closed form, which shares no algebra with the example's.
            a = x[:, chosen].T @ x[:, chosen] + precision * np.eye(chosen.sum())
            betas[m, chosen] = beta = np.linalg.solve(a, x[:, chosen].T @ y)
            fits[m] = chosen.sum() * np.log(precision) - np.linalg.slogdet(a)[1]
            fits[m] -= (len(y) - 1) * np.log(y @ y - beta @ a @ beta)
        for j, w in enumerate(grid["w"]):
            joint = fits / 2 + np.where(models, np.log(w), np.log1p(-w)).sum(axis=1)
            log_m[i, j], means[i, j] = special.logsumexp(joint), special.softmax(joint) @ betas
    assert_within(sweep["log_bf"], log_m - log_m[1, 1], sweep["mcse_log_bf"])
    assert_within(sweep["mean/beta"], means, sweep["mcse_mean/beta"])


def test_data_files_in_each_form(in_tmp):
    import rdata

    sites, total, infected = root_rot.load(None)
    table = pd.DataFrame(
        {"Xcoord": sites[:, 0], "Ycoord": sites[:, 1], "Total": total, "Infected": infected}
    )
    rdata.write_rda("farm.rda", {"rhizoctonia": table})
    table.to_csv("indexed.csv")
    table.to_csv("spreadsheet.csv", sep=";", index=False, encoding="utf-16")
    for name in ("farm.rda", "indexed.csv", "spreadsheet.csv"):
        np.testing.assert_allclose(np.column_stack(root_rot.load(name)), table)
    table.to_csv("commas.csv", sep=";", decimal=",")
    with pytest.raises(SystemExit, match="Row 1 of column 'xcoord'"):
        root_rot.load("commas.csv")

    values = np.random.default_rng(1).normal(size=(72, 704))
    names = [*(f"X{i}" for i in range(700)), "fat", "sucrose", "dry_flour", "water"]
    dough = pd.DataFrame(values, columns=names)
    rdata.write_rda("flat.rda", {"cookie": dough})
    parts = {"NIR": dough.iloc[:, :700], "constituents": dough.iloc[:, 700:]}
    rdata.write_rda("nested.rda", {"cookie": parts})
    for name in ("flat.rda", "nested.rda"):
        x, y, _, _ = cookie_dough.load(name)
        np.testing.assert_allclose(np.diff(y[:20]), np.diff(values[:20, 702]))
        assert np.corrcoef(x[:20, 1], values[:20, 14])[0, 1] == pytest.approx(1)
