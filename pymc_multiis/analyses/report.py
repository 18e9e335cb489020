"""The sensitivity supplement in one call."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from pymc_multiis.analyses.as_fitted import as_fitted, to_report
from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.analyses.extremes import Aim, Box, estimates
from pymc_multiis.analyses.leave_out import leave_out as leave_each_out
from pymc_multiis.analyses.screen import screen
from pymc_multiis.analyses.sweep import sweep
from pymc_multiis.analyses.tipping import tipping_points
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.display.document import results as parts
from pymc_multiis.display.document.blocks import Estimate, Paragraph
from pymc_multiis.display.document.methods import methods
from pymc_multiis.display.document.rendering import Report
from pymc_multiis.display.document.results import (
    WIDTHS,
    Alternatives,
    Extreme,
    Result,
    Results,
    Status,
    Tipping,
)
from pymc_multiis.display.document.sections import sections
from pymc_multiis.display.view import Reference
from pymc_multiis.engine.problem import Problem, open_problem
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.exceptions import MultiISWarning
from pymc_multiis.model.base import SCENARIO, ModelLike, Prior
from pymc_multiis.points.parsing import parse_points
from pymc_multiis.points.points import Points
from pymc_multiis.progress import progress
from pymc_multiis.runs.runs import Runs
from pymc_multiis.text import Names, label

# The most results whose worst case is searched, and the most tipping points.
_MAX_SEARCHED, _MAX_TIPPINGS = 3, 3


@takes_fit
def report(
    fit: object,
    var_names: Names = None,
    *,
    quantities: Mapping[str, QuantityLike] | None = None,
    scenarios: Mapping[str, Mapping[str, object]] | None = None,
    reference: Reference = 0,
    leave_out: object = None,
    observed: Names = None,
    ci_prob: float | None = None,
    model: ModelLike = None,
    estimator: Estimator | None = None,
    progressbar: bool = True,
) -> Report:
    """Write a sensitivity supplement: what was tried, what changed, and a paragraph of methods.

    It screens each prior, searches all their widths together, and finds where a conclusion tips. A
    part that fails leaves a note in its place. What is unreliable is said in the report, so it
    gives no warnings.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    var_names : str or list of str, optional
        The variables to report. By default, those of up to twelve elements, without group
        effects. If there are `quantities`, the default is those alone.
    quantities : mapping, optional
        As in `sweep`.
    scenarios : mapping, optional
        From labels to changes, as the grid's ``scenario`` takes them.
    reference : float or mapping
        A conclusion is the side of this value on which an interval lies. Give one value, or one for
        each variable, with 0 for the rest. A probability is compared with a half by default.
    leave_out : optional
        What to leave out in turn, as `by` in `leave_out`. True stands for each observation.
    observed
        As in `leave_out`.
    ci_prob : float, optional
        The probability of the intervals. By default, the one that ArviZ is configured with.
    model, estimator, progressbar
        As in `sweep`.

    Returns
    -------
    Report
        It shows itself in a notebook. ``save(path)`` writes ``.html``, ``.md`` or ``.tex``.
        ``tables`` maps titles to DataFrames, ``methods`` is a paragraph, and ``findings`` lists the
        sentences at the top.

    Examples
    --------
    >>> report = pmi.report(fit, "mu", scenarios={"Sceptical": {"mu__sigma": 1}}, model=model)
    >>> report.save("sensitivity.html")
    """
    if ci_prob is not None and not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must lie between 0 and 1, as 0.95 does, not {ci_prob!r}.")
    levels = None if ci_prob is None else [round((1 + s * ci_prob) / 2, 12) for s in (-1, 1)]
    by = None if leave_out is True else leave_out
    wanted = {
        parts.SCENARIOS: scenarios is not None,
        parts.LEAVING_OUT: leave_out is not None and leave_out is not False,
    }
    with (
        progress("Reporting", 5 + sum(wanted.values()), progressbar, forks=False) as advance,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", MultiISWarning)
        runs = Runs.read(fit)
        problem = open_problem(runs, None, model=model, log_density=None, estimator=estimator)
        problem = to_report(
            problem.at(Points.of([problem.baseline])), var_names, quantities, levels
        )
        study = _Study(runs, problem, quantities, as_fitted(problem, reference))
        steps: dict[str, Callable[[], None]] = {
            parts.ONE_AT_A_TIME: study.screen,
            parts.TOGETHER: study.search,
            parts.TIPPING: study.tip,
            parts.SCENARIOS: lambda: study.try_scenarios(scenarios or {}),
            parts.LEAVING_OUT: lambda: study.leave_out(by, observed),
        }
        for title in (title for title in steps if wanted.get(title, True)):
            advance(1, title)
            try:
                steps[title]()
            except Exception as error:
                cause = str(error) if isinstance(error, ValueError | TypeError) else repr(error)
                study.found.failures[title] = Paragraph(f"This could not be done. {cause}")
        advance(1, "Figures")
        made = Report(sections(study.found), methods(study.found))
        advance(1)
    return made


def _in_words(change: tuple[str, ArrayLike]) -> str:
    """Write one change of a scenario without this package's names."""
    name, value = change
    variable, _, keyword = name.partition("__")
    if keyword == "prior":
        return f"{variable} ~ {value!s}"
    if name == "all__width":
        return label({"width of every prior": value})
    return label({f"{keyword} of {variable}" if keyword else name: value})


@dataclass(frozen=True)
class _Study:
    """The parts of a report on `runs`. Each adds to what has been `found`."""

    runs: Runs
    problem: Problem
    quantities: Mapping[str, QuantityLike] | None
    found: Results

    @property
    def _asked(self) -> tuple[list[str], Mapping[str, QuantityLike] | None, list[float]]:
        names = [
            q.name for q in self.problem.quantities.listed if q.name not in (self.quantities or {})
        ]
        return names, self.quantities, list(self.problem.probabilities)

    @property
    def _options(self) -> dict[str, object]:
        asked = dict(zip(("var_names", "quantities", "quantiles"), self._asked, strict=True))
        return asked | {
            "model": self.problem.source,
            "estimator": self.problem.estimator,
            "progressbar": False,
        }

    def screen(self) -> None:
        tree = screen(self.runs, widths=list(WIDTHS), **self._options)  # type: ignore[arg-type]

        def when(prior: str, width: float) -> str:
            if self.found.is_flat(prior):
                kind = "narrow" if width < 1 else "wide"
                return f"when the flat prior of {prior} is made a {kind} normal one"
            return f"when the prior of {prior} is {WIDTHS[width]}"

        self.found.screen = Alternatives(tree, self.found.fitted, when)

    def try_scenarios(self, scenarios: Mapping[str, Mapping[str, object]]) -> None:
        from pymc_multiis.model.describing import prior_in_words

        grid = parse_points({SCENARIO: scenarios}, "grid")
        tree = sweep(self.runs, grid, **self._options)  # type: ignore[arg-type]
        for scenario in grid.values[SCENARIO]:
            changes = {
                n: prior_in_words(v) if isinstance(v, Prior) else v
                for n, v in scenario.changes.items()
            }
            self.found.changes[str(scenario)] = "; ".join(map(_in_words, changes.items())) or "none"
        self.found.scenarios = Alternatives(tree, self.found.fitted, 'in the scenario "{}"'.format)

    def leave_out(self, by: object, observed: Names) -> None:
        tree = leave_each_out(self.runs, by, observed=observed, **self._options)  # type: ignore[arg-type]
        named = tree["left_out"].dtype.kind in "OU"
        noun = by if isinstance(by, str) else "observation" if by is None else "group"
        self.found.left_out = Alternatives(
            tree, self.found.fitted, lambda x: f"without {x}" if named else f"without {noun} {x}"
        )

    def search(self) -> None:
        """Find the worst case of the results whose conclusions are nearest to changing."""
        screened = self.found.screen
        if (
            screened is None
            or self.found.fault
            or all(self.found.is_flat(p) for p, _ in screened.points)
        ):
            return
        box = Box.open(
            self.runs, self.problem.source, list(WIDTHS), None, False, self.problem.estimator
        )
        box = replace(box, problem=box.problem.summarising(*self._asked))
        labels = [text for q in box.problem.quantities.in_order for text in q.labels()]
        low, high = self.problem.probabilities
        aims: list[tuple[Result, str, Aim, bool]] = []
        for result in sorted(self.found.fitted, key=self._safety)[:_MAX_SEARCHED]:
            at, noun = (
                labels.index(result.label),
                "probability" if result.is_probability else "mean",
            )
            for sign, word in ((-1, "lowest"), (1, "highest")):
                decides = result.is_probability and result.side == -sign
                aims.append((result, f"{word} {noun}", Aim(at, sign), decides))
            # An interval that includes its reference may leave it on either side.
            ends = {1: [(-1, low)], -1: [(1, high)], 0: [(1, low), (-1, high)], None: []}[
                result.side
            ]
            for sign, level in [] if result.is_probability else ends:
                what = "lowest" if sign < 0 else "highest"
                what += " lower limit" if level == low else " upper limit"
                aims.append((result, what, Aim(at, sign, level), True))
        found, widths = box.extremes([aim for _, _, aim, _ in aims])
        values = estimates(found, [aim for _, _, aim, _ in aims])
        for i, (result, what, aim, decides) in enumerate(aims):
            own = Estimate(values[0][i], values[1][i])
            lower, upper = map(
                Estimate,
                *(
                    x[i, aim.position]
                    for x in (found.summaries.quantile, found.summaries.mcse_quantile)
                ),
            )
            reliable = bool(found.verdict.reliable_expectations[i] and np.isfinite(own.value))
            there = dict(zip(box.priors, widths[i].tolist(), strict=True))
            interval = (own, own) if result.is_probability else (lower, upper)
            self.found.extremes.append(
                Extreme(
                    result, what, own, interval, there, reliable, found.verdict.reason[i], decides
                )
            )

    def _safety(self, result: Result) -> tuple[bool, float]:
        """Rank a result by the distance to its reference, over how far the screen moved it."""
        assert self.found.screen is not None
        cases = [case for case in self.found.screen.cases if case.result == result]
        moves = np.array([[end.value for end in case.ends] for case in cases]) - [
            end.value for end in result.ends
        ]
        if result.reference is None or result.side is None:
            return True, -np.nansum([abs(case.change.value) for case in cases])
        gaps = np.abs([end.value - result.reference for end in result.ends])
        return False, float(np.min(gaps / (np.nansum(np.abs(moves), axis=0) + 1e-300)))

    def tip(self) -> None:
        """Find the width at which each conclusion that the screen changes does so."""
        own, levels = self.found.screen, self.problem.probabilities
        cases = [case for case in own.cases if case.status == Status.CHANGES] if own else []
        for case in sorted(cases, key=lambda case: -abs(case.change.value))[:_MAX_TIPPINGS]:
            assert own is not None
            result, (prior, width) = case.result, own.points[case.point]
            if self.found.is_flat(prior):
                continue
            assert result.reference is not None
            lower = result.side == 1 or (result.side == 0 and result.side_of(case.ends) == 1)
            found = tipping_points(
                self.runs,
                {f"{prior}__width": (min(1.0, float(str(width))), max(1.0, float(str(width))))},
                result.label,
                result.reference,
                quantile=None if result.is_probability else levels[0 if lower else 1],
                quantities=self.quantities,
                model=self.problem.source,
                estimator=self.problem.estimator,
            )
            found = found.isel(crossing=found["reliable"].values)
            if found.sizes["crossing"]:
                first = found.isel(crossing=int(np.abs(np.log(found["estimate"].values)).argmin()))
                self.found.tippings.append(
                    Tipping(
                        result, str(prior), Estimate(first["estimate"].item(), first["mcse"].item())
                    )
                )
