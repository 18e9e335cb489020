"""The sections of a report, from the findings down to the methods."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pymc_multiis.display.document import results as parts
from pymc_multiis.display.document.blocks import (
    BLANK,
    Block,
    Bullets,
    Estimate,
    Grid,
    Paragraph,
    Picture,
    Section,
)
from pymc_multiis.display.document.findings import counted, findings, listed, varied
from pymc_multiis.display.document.methods import REFERENCES, methods
from pymc_multiis.display.document.results import (
    WIDTHS,
    Alternatives,
    Case,
    Result,
    Results,
    Status,
)
from pymc_multiis.display.document.unanswered import unanswered
from pymc_multiis.display.forest import forest
from pymc_multiis.display.tornado import plot_screen
from pymc_multiis.display.view import View
from pymc_multiis.thresholds import MAX_RHAT

# The most rows of a table that ranks them, the most priors in a figure, and its most panels.
_MAX_ROWS, _MAX_BARS, _MAX_PANELS = 30, 12, 3
_TERMS = (
    "How to read this. A conclusion is where a result's {interval} posterior interval lies: "
    "above its reference value, below it, or including it. Each alternative to the fitted model "
    "was assessed by reweighting posterior draws, as the methods describe. Numbers are rounded "
    "by their Monte Carlo standard error (MCSE), which is the noise of that computation and not "
    "uncertainty about the result. A prior twice as wide has its scale doubled. An alternative "
    "that lies too far from the fit is not reliable, and cannot be assessed. It is no evidence "
    "either way."
)
_CHANGE = (
    "Shift is the change of the mean from the fitted model, in posterior standard deviations. It "
    "is estimated within one set of draws, and so is more precise than the difference of two "
    "means."
)
_FAILED = " Hatched or dotted estimates failed our checks: do not interpret them."
# Vehtari et al. (2021) advise this limit on R-hat, which is stricter than that of the verdict.
_ADVISED_RHAT = 1.01


def sections(found: Results) -> list[Section]:
    """Lay out the report. A part that has failed leaves its note in its place."""
    makers: dict[str, Callable[[Results], Iterator[Block]]] = {
        "Findings": _findings,
        "The fitted model": _fitted,
        parts.ONE_AT_A_TIME: _screen,
        parts.TOGETHER: _together,
        parts.TIPPING: _tipping,
        parts.SCENARIOS: _scenarios,
        parts.LEAVING_OUT: _left_out,
        "What could not be answered": unanswered,
        "Methods": _methods,
    }
    made = []
    for title, make in makers.items():
        blocks: list[Block] = [found.failures[title]] if title in found.failures else []
        try:
            for block in make(found):
                blocks.append(block)
        except Exception as error:
            blocks.append(
                Paragraph(f"The rest of this part failed: {type(error).__name__}: {error}")
            )
        if blocks:
            made.append(Section(title, blocks))
    return made


def _findings(found: Results) -> Iterator[Block]:
    yield Bullets(findings(found))
    yield Paragraph(_TERMS.format(interval=found.interval))


def _summaries(
    found: Results, result: Result, mean: Estimate, ends: tuple[Estimate, Estimate]
) -> dict[str, str | Estimate]:
    """Give the cells of a mean and its interval. A probability has no interval."""
    low, high = (BLANK, BLANK) if result.is_probability else ends
    limits = {f"Lower {found.interval}": low, f"Upper {found.interval}": high}
    return {"Mean": mean, "MCSE": mean.error, **limits}


def _fitted(found: Results) -> Iterator[Block]:
    health = found.health
    verdict = (
        f"It is not reliable: {found.fault}."
        if found.fault
        else f"It passes our checks of convergence, whose usual limit on R-hat is {MAX_RHAT}."
    )
    if not found.fault and health["r_hat"] > _ADVISED_RHAT:
        verdict += f" It exceeds the stricter {_ADVISED_RHAT} that is often advised."
    diverged = (
        ""
        if np.isnan(health["divergences"])
        else f", and {health['divergences']:,.0f} draws diverged"
    )
    size = f"The fit has {health['draws']:,.0f} draws in {counted(int(health['chains']), 'chain')}"
    if health["other_fits"]:
        size += f". We also used {counted(int(health['other_fits']), 'fit')} under other priors"
    yield Paragraph(
        f"{size}. {'Over all fits, the' if health['other_fits'] else 'The'} "
        f"smallest effective sample size is {health['ess']:,.0f}, the largest R-hat is "
        f"{health['r_hat']:.3f}{diverged}. {verdict}"
    )
    yield Grid(
        "Priors as fitted", "", [{"Variable": n, "Prior": text} for n, text in found.priors.items()]
    )
    caption = "A result that is true or false has its probability as its mean."
    caption = caption if any(result.is_probability for result in found.fitted) else ""
    if any(result.reference is None for result in found.fitted):
        caption += " No conclusion is drawn about a result that can only be positive."
    if found.unlisted:
        caption += f" Group effects and long arrays are not reported: {listed(found.unlisted, 8)}."
    rows = [
        {"Result": r.label, "Conclusion": "not reliable" if found.fault else r.conclusion(r.ends)}
        | _summaries(found, r, r.mean, r.ends)
        for r in found.fitted
    ]
    yield Grid("Results as fitted", caption.strip(), rows)


def _urgency(case: Case) -> tuple[bool, bool, bool, float]:
    """Order cases: changed conclusions first, then unknown and borderline ones, then by size."""
    flags = (case.status != own for own in (Status.CHANGES, Status.UNKNOWN, Status.BORDERLINE))
    return *flags, -np.nan_to_num(abs(case.change.value))  # type: ignore[return-value]


def _row(found: Results, case: Case) -> dict[str, str | Estimate]:
    verdict = case.status.value
    if case.status == Status.CHANGES:
        verdict = f"changes: {case.result.conclusion(case.ends)}"
    elif case.status == Status.BORDERLINE and case.result.side_of(case.ends) is not None:
        # It is the fitted conclusion that is unclear, so this one is stated on its own.
        verdict = case.result.conclusion(case.ends)
    cells = _summaries(found, case.result, case.mean, case.ends) | {"Shift": case.change.in_sds}
    # A reader would take comfort from an unreliable number, however it was marked.
    shown = cells if case.reliable else dict.fromkeys(cells, BLANK)
    return {"Result": case.result.label, "Conclusion": verdict, **shown}


def _ranked(own: Alternatives) -> tuple[list[Case], str]:
    """Order the alternatives by their most urgent case. A note says what was cut."""
    by_point: dict[int, list[Case]] = {}
    for case in sorted(own.cases, key=_urgency):
        by_point.setdefault(case.point, []).append(case)
    if len(own.cases) <= _MAX_ROWS:
        return sorted(own.cases, key=lambda case: list(by_point).index(case.point)), ""
    notes = []
    if len(own.results) > 1:
        notes.append(
            "Each row has one result: one whose conclusion is in doubt there, or else the one "
            "that moves most."
        )
    if len(by_point) > _MAX_ROWS:
        notes.append(f"These are the first {_MAX_ROWS} of {len(by_point):,} rows.")
    return [cases[0] for cases in by_point.values()][:_MAX_ROWS], " ".join(notes)


def _screen(found: Results) -> Iterator[Block]:
    if (own := found.screen) is None:
        return
    cases, note = _ranked(own)
    rows = [
        {"Prior": str(own.points[c.point][0]), "Width": WIDTHS[float(str(own.points[c.point][1]))]}
        | _row(found, c)
        for c in cases
    ]
    caption = f"Each prior is changed by itself. {note} {_CHANGE}"
    changed = {prior for prior, _ in own.points}
    if kept := [name for name in found.priors if name not in changed]:
        caption += (
            f" Not varied: {listed(kept, 8)}. Such a prior has no width, is governed by others, or"
            " is the standard normal of a non-centred form."
        )
    if any(map(found.is_flat, changed)):
        caption += " " + own.sweep.attrs["note"].partition(" Not screened")[0]
    yield Grid("Each prior half and twice as wide", " ".join(caption.split()), rows)
    by_size = sorted(own.cases, key=lambda case: -np.nan_to_num(abs(case.change.value)))
    priors = list(dict.fromkeys(own.points[case.point][0] for case in by_size))
    which = (
        "each prior"
        if len(priors) <= _MAX_BARS
        else f"each of the {_MAX_BARS} priors that matter most"
    )
    yield Picture.drawn(
        "priors",
        f"For {which}, the shift in the result that it affects most. Rows read: prior varied, "
        "then that result. Width 0.5 is half as wide, and 2 twice. The table has the conclusions."
        + (_FAILED if own.unknown else ""),
        partial(plot_screen, own.sweep, coords={"prior": priors[:_MAX_BARS]}),
    )


def _combination(widths: dict[str, float]) -> str:
    """Say which priors are narrowed and which widened."""
    groups: dict[str, list[str]] = {}
    for name, width in sorted(widths.items(), key=lambda pair: pair[1]):
        if not np.isclose(width, 1):
            words = next((text for w, text in WIDTHS.items() if np.isclose(w, width)), None)
            groups.setdefault(words or ("narrower" if width < 1 else "wider"), []).append(name)
    return (
        "; ".join(f"{words}: {listed(names, 3)}" for words, names in groups.items()) or "as fitted"
    )


def _together(found: Results) -> Iterator[Block]:
    if found.extremes:
        rows: list[dict[str, str | Estimate]] = [
            {
                "Result": own.result.label,
                "Extreme": own.what,
                "Conclusion": own.status.value if own.decides or not own.reliable else "",
                "Value": own.estimate if own.reliable else BLANK,
                "MCSE": own.estimate.error if own.reliable else BLANK,
                "Widths that give it": _combination(own.widths),
            }
            for own in found.extremes
        ]
        caption = (
            f"Here {varied(found)} may be anywhere from half to twice as wide, all at once. These "
            "are the most extreme values that a search found, which is no proof that there is "
            "none beyond them. They rest on other draws than the tables above, and so a value "
            "within a few MCSEs of the fitted one cannot be told from it."
        )
        if any(own.decides for own in found.extremes):
            caption += " The conclusion is given at the value that comes nearest to changing it."
        elif all(own.reliable for own in found.extremes):
            caption += " No conclusion is given, since there is no clear one as fitted."
        if len({own.result for own in found.extremes}) < len(found.fitted):
            caption += " Only the results named here were searched."
        yield Grid("The most extreme values found", caption, rows)


def _tipping(found: Results) -> Iterator[Block]:
    if found.tippings:
        rows: list[dict[str, str | Estimate]] = [
            {
                "Result": own.result.label,
                "Prior": own.prior,
                "Width": own.width,
                "MCSE": own.width.error,
            }
            for own in found.tippings
        ]
        yield Grid("Where a conclusion changes", "Width is a multiple of the fitted prior's.", rows)


def _forest(found: Results, own: Alternatives, name: str, caption: str) -> Picture:
    """Draw the results whose conclusions are most in doubt, or else those that move most."""
    chosen = list(dict.fromkeys(case.result for case in sorted(own.cases, key=_urgency)))[
        :_MAX_PANELS
    ]
    chosen.sort(key=found.fitted.index)
    references = {r.label: r.reference for r in chosen if r.reference is not None}
    caption += _FAILED if own.unknown else ""
    return Picture.drawn(
        name, caption, partial(forest, View(own.sweep), [r.element for r in chosen], references)
    )


def _scenarios(found: Results) -> Iterator[Block]:
    if (own := found.scenarios) is None:
        return
    yield Grid(
        "The scenarios", "", [{"Scenario": n, "Changes": text} for n, text in found.changes.items()]
    )
    cases, note = (own.cases, "") if len(own.cases) <= _MAX_ROWS else _ranked(own)
    rows = [{"Scenario": str(own.points[case.point][0])} | _row(found, case) for case in cases]
    yield Grid("Results in each scenario", f"{note} {_CHANGE}".strip(), rows)
    yield _forest(
        found, own, "scenarios", "Each scenario. The grey line and band are the fitted model's."
    )


def _left_out(found: Results) -> Iterator[Block]:
    if (own := found.left_out) is None:
        return
    cases, note = _ranked(own)
    rows = [{"Left out": str(own.points[case.point][0])} | _row(found, case) for case in cases]
    yield Grid("Results without each part of the data", f"{note} {_CHANGE}".strip(), rows)
    yield _forest(
        found,
        own,
        "left-out",
        "Without each part of the data. The grey line and band are with all of it.",
    )


def _methods(found: Results) -> Iterator[Block]:
    yield Paragraph(methods(found))
    yield Bullets([Paragraph(text) for text in REFERENCES])
