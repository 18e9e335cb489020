"""The report: what it claims, and how it is written."""

import html
import re
import shutil
import subprocess
from itertools import pairwise

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_multiis as pmi
from pymc_multiis.display.document import rendering
from tests.exact import as_fit
from tests.regression import Regression

QUIET = {"progressbar": False}
NASTY = "<b>a&b</b> $x_1$ | 100% {#} τ"


def one_mean(y, name="mu"):
    """y ~ Normal(mu, 1) with mu ~ Normal(0, 1), whose posterior is exact."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal(name), observed=y)
    return model, as_fit(**{name: np.random.default_rng(1).normal(y / 2, 0.5**0.5, (4, 1000))})


def test_a_robust_conclusion_is_said_to_hold():
    model, fit = one_mean(6.0)
    report = pmi.report(fit, model=model, ci_prob=0.9, **QUIET)
    assert report.findings[0] == "No conclusion changes under any of the alternatives tried."
    assert "it holds at the combination that a search found" in report.findings[1]
    assert report.tables["Priors as fitted"]["Prior"].item() == "Normal(mu = 0, sigma = 1)"
    table = report.tables["Each prior half and twice as wide"].set_index("Width")
    for made, exact in (("half as wide", 1.2), ("twice as wide", 4.8)):
        assert abs(table.loc[made, "Mean"] - exact) < 4.5 * table.loc[made, "MCSE"]
    assert not re.search(r"\.\d{5}", table.drop(columns="MCSE").to_csv())
    assert f"PyMC {pm.__version__}" in report.methods
    assert repr(report) == repr(pmi.report(fit, model=model, ci_prob=0.9, **QUIET))


def test_a_conclusion_that_flips_gets_its_tipping_point():
    model, fit = one_mean(2.8)
    report = pmi.report(fit, model=model, ci_prob=0.9, **QUIET)
    assert "The conclusion about mu changes" in report.findings[0]
    assert "This changes when the prior of mu is half as wide" in report.findings[1]
    exact = optimize.brentq(lambda w: 2.8 * w / np.hypot(1, w) - stats.norm.ppf(0.95), 0.5, 1)
    row = report.tables["Where a conclusion changes"].iloc[0]
    assert abs(row["Width"] - exact) < 4.5 * row["MCSE"]


def test_what_is_unreliable_is_never_called_robust():
    model, fit = one_mean(12.0)
    report = pmi.report(fit, model=model, estimator=pmi.Estimator(transport=False), **QUIET)
    text = " ".join(report.findings)
    assert "nothing is known" in report.findings[0]
    assert "conclusion holds" not in text
    assert "largest" not in text
    assert report.tables["Each prior half and twice as wide"]["Mean"].isna().all()
    assert "pmi.refine(fit, {'mu__width': [0.5]}" in html.unescape(report._repr_html_())
    fit["posterior/mu"].values[0] += 3
    (finding,) = pmi.report(fit, model=model, **QUIET).findings
    assert finding.startswith("No conclusion can be drawn")


def test_the_report_can_be_made_again_after_its_own_remedies():
    rng, y = np.random.default_rng(1), np.array([5.0, 6.0, 7.0])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=y)
    fit, scenarios = as_fit(mu=rng.normal(4.5, 0.5, (4, 1000))), {"Tight": {"mu__sigma": 0.7}}
    asked = {"model": model, "estimator": pmi.Estimator(transport=False), **QUIET}
    for grid in ({"scenario": scenarios}, {"mu__width": [0.5]}):
        fit = pmi.refine(fit, grid, random_seed=1, nuts_sampler="pymc", cores=1, **asked)
    assert len(fit.children) > 2
    report = pmi.report(fit, scenarios=scenarios, leave_out=True, model=model, **QUIET)
    assert report.findings[0] == "No conclusion changes under any of the alternatives tried."
    row = report.tables["Results in each scenario"].iloc[-1]
    assert abs(row["Mean"] - 18 / (3 + 0.7**-2)) < 4.5 * row["MCSE"]
    assert "4,000 posterior draws together with" in report.methods
    without = pmi.leave_out(fit, model=model, **QUIET)
    assert (abs(without["mean/mu"] - (18 - y) / 3) < 4.5 * without["mcse_mean/mu"]).all()
    # The marginal likelihood is highest where the prior is centred on the data.
    with pytest.warns(pmi.MultiISWarning, match="bound"):
        best = pmi.empirical_bayes(fit, {"mu__mu": (-1, 1)}, model=model)
    assert best["estimate"].item() == 1


def test_a_change_within_its_error_is_no_finding():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), observed=0.0)
    z = np.random.default_rng(1).normal(0, 0.5**0.5, (4, 1000))
    edge = float(np.quantile(z, 0.05))
    report = pmi.report(as_fit(a=z), model=model, reference=edge, ci_prob=0.9, **QUIET)
    assert "too close to call" in report.findings[0]
    assert report.findings[-1] == "No shift from changing one prior exceeds its Monte Carlo error."


def test_an_unclear_fit_does_not_hide_a_clear_alternative():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), observed=0.0)
    z = np.random.default_rng(1).normal(0, 0.5**0.5, (4, 1000))
    edge = float(np.quantile(z, 0.05))
    # The posterior mean is half the prior's, so these move the interval by 0.5 either way.
    scenarios = {"Up": {"a__mu": 1}, "Down": {"a__mu": -1}}
    options = {"reference": edge, "ci_prob": 0.9, "scenarios": scenarios}
    report = pmi.report(as_fit(a=z), model=model, **options, **QUIET)
    assert report.findings[0].startswith("Robustness is not established")
    words = report.tables["Results in each scenario"]["Conclusion"]
    assert [text.split()[0] for text in words] == ["above", "includes"]


def test_a_part_that_fails_leaves_a_note_and_the_rest():
    case = Regression()
    model = case.model()
    options = {"scenarios": {"Typo": {"bta__sigma": 2}}, "leave_out": True, "model": model}
    report = pmi.report(
        case.fit(), quantities={"benefit": model["beta"][1] > 0}, **options, **QUIET
    )
    assert "Did you mean 'beta__sigma'" in html.unescape(report._repr_html_())
    assert "could not be done: scenarios" in report.findings[0]
    assert len(report.tables["Results without each part of the data"]) == 30
    # The event holds in every draw of the fit, so that its sd there is zero.
    assert (
        report.tables["Each prior half and twice as wide"]["Shift"].map(float).abs() < 0.1
    ).all()


@pytest.fixture(scope="module")
def nasty():
    name = NASTY.replace("/", "")
    model, fit = one_mean(2.8, name)
    return pmi.report(fit, model=model, scenarios={NASTY: {f"{name}__sigma": 0.3}}, **QUIET)


def test_labels_stay_text_in_html(nasty, tmp_path):
    text = nasty.save(tmp_path / "r.html").read_text()
    assert "<b>" not in text
    assert f"<td>{html.escape(NASTY)}</td>" in text
    assert text.count('src="data:image/png') == text.count("src=") == 2
    assert [path.name for path in tmp_path.iterdir()] == ["r.html"]


def test_labels_stay_text_in_markdown(nasty, tmp_path):
    from markdown_it import MarkdownIt

    text = nasty.save(tmp_path / "r.md").read_text()
    shown = MarkdownIt("commonmark").enable("table").render(text)
    assert f">{html.escape(NASTY)}</td>" in shown
    assert not re.search(r"<b>|<em>", shown)
    assert not re.search(r"(?<!\\)\$", text)
    figures = re.findall(r'src="(.*?)"', shown)
    assert sorted(figures) == sorted(path.name for path in tmp_path.glob("*.png"))
    assert len(figures) == 2


def test_labels_stay_text_in_latex(nasty, tmp_path):
    text = nasty.save(tmp_path / "my report_1.tex").read_text()
    assert r"\textless{}b\textgreater{}a\&b" in text
    assert r"\$x\_\allowbreak{}1\$ \textbar{} 100\% \{\#\} $\tau$" in text
    if not shutil.which("pdflatex"):
        pytest.skip("LaTeX is not installed")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "my report_1.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_a_failed_save_leaves_the_earlier_report_whole(nasty, tmp_path, monkeypatch):
    model, fit = one_mean(6.0)
    pmi.report(fit, model=model, **QUIET).save(tmp_path / "r.md")
    before, write = {p: p.read_bytes() for p in tmp_path.iterdir()}, rendering.write_whole

    def full_disk(partial):
        partial.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(
        rendering, "write_whole", lambda p, w: write(p, full_disk if p.suffix == ".md" else w)
    )
    with pytest.raises(OSError, match="No space"):
        nasty.save(tmp_path / "r.md")
    assert {p: p.read_bytes() for p in tmp_path.iterdir()} == before
    with pytest.raises(ValueError, match=r"\.html, \.md or \.tex"):
        nasty.save(tmp_path / "r.docx")


def test_a_forest_has_a_row_for_each_of_thirty_long_labels(in_tmp):
    case = Regression()
    scenarios = {
        f"A long description of the prior number {i}, $1_a$": {"beta__sigma": 1 + i / 30}
        for i in range(30)
    }
    estimator = pmi.Estimator(transport=False)
    sweep = pmi.sweep(
        case.fit(), {"scenario": scenarios}, model=case.model(), estimator=estimator, **QUIET
    )
    axes = pmi.plot_forest(sweep, reference=0)
    axes[0].figure.canvas.draw()
    boxes = [label.get_window_extent() for label in axes[0].get_yticklabels()]
    assert len(boxes) == 30
    assert min(box.x0 for box in boxes) >= 0
    assert not any(one.overlaps(other) for one, other in pairwise(boxes))
    np.testing.assert_allclose(axes[1].lines[1].get_xdata(), sweep["mean/beta"][:, 1])
    assert not re.search(r"\.\d{5}", pmi.summary(sweep, kind="report")[["mean"]].to_latex())
