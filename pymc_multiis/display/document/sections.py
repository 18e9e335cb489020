"""The sections of a report, from the findings down to the methods."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pymc_multiis.display.document import results as parts
from pymc_multiis.display.document.blocks import (
    Block,
    Bullets,
    Estimate,
    Grid,
    Paragraph,
    Picture,
    Section,
)
from pymc_multiis.display.document.findings import counted, findings, listed
from pymc_multiis.display.document.methods import REFERENCES, methods
from pymc_multiis.display.document.results import (
    WIDTHS,
    Alternatives,
    Case,
    Result,
    Results,
    Status,
)
from pymc_multiis.display.forest import forest
from pymc_multiis.display.tornado import plot_screen
from pymc_multiis.display.view import View
from pymc_multiis.text import as_code, short

# The most rows of a table that ranks them, the most priors in a figure, and its most panels.
_MAX_ROWS, _MAX_BARS, _MAX_PANELS = 30, 12, 3
_TERMS = (
    "How to read this. A conclusion is where a result's {interval} posterior interval lies: "
    "above its reference value, below it, or including it. Each alternative to the fitted model "
    "was assessed by reweighting the posterior draws, and not by refitting. Numbers are rounded "
    "by their Monte Carlo standard error (MCSE), which is the noise of that computation and not "
    "uncertainty about the result. An alternative that is not reliable lies too far from the fit "
    "to be assessed, and is no evidence either way."
)
_CHANGE = "Change is that of the mean from the fitted model, in posterior standard deviations."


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
        "What could not be answered": _unanswered,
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
    low, high = (Estimate(np.nan, np.nan),) * 2 if result.is_probability else ends
    cells = {"Mean": mean, "MCSE": mean.error, f"{found.interval} from": low, "to": high}
    return {"Result": result.label, **cells}


def _fitted(found: Results) -> Iterator[Block]:
    health = found.health
    verdict = (
        f"It is not reliable: {found.fault}."
        if found.fault
        else "It passes our checks of convergence."
    )
    diverged = (
        ""
        if np.isnan(health["divergences"])
        else f", and {health['divergences']:,.0f} draws diverged"
    )
    yield Paragraph(
        f"The fit has {health['draws']:,.0f} draws in {counted(int(health['chains']), 'chain')}. "
        f"The smallest effective sample size is {health['ess']:,.0f}, the largest R-hat is "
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
        _summaries(found, r, r.mean, r.ends)
        | {"Conclusion": Status.UNKNOWN.value if found.fault else r.conclusion(r.ends)}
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
    cells = _summaries(found, case.result, case.mean, case.ends)
    return cells | {"Change": case.change, "Conclusion": verdict}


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
        {"Prior": str(own.points[c.point][0]), "Made": WIDTHS[float(str(own.points[c.point][1]))]}
        | _row(found, c)
        for c in cases
    ]
    caption = f"Each prior is changed by itself. {note} {_CHANGE} {own.sweep.attrs.get('note', '')}"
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
        f"How far {which} moves the result that it moves most, which is named after the arrow. "
        "Width 0.5 is half as wide, and 2 twice.",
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
                "Value": own.estimate,
                "MCSE": own.estimate.error,
                "Conclusion": own.status.value,
                "Priors there": _combination(own.widths),
            }
            for own in found.extremes
        ]
        caption = (
            "Every prior may be from half to twice as wide, all at once. These are the most "
            "extreme values that a search found, which is no proof that there is none beyond "
            "them. They rest on other draws than the tables above, and so may differ from those "
            "by a few MCSEs."
        )
        if len({own.result for own in found.extremes}) < len(found.fitted):
            caption += " Only the results named here were searched."
        yield Grid("The worst case over all widths", caption, rows)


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


def _unanswered(found: Results) -> Iterator[Block]:
    """Name all that is unknown, with the call that would answer it."""
    if found.fault:
        yield Paragraph(
            f"Nothing could be answered, since the fit is not reliable ({found.fault}). Sample "
            "again with longer chains, a higher target_accept or another parametrisation, and "
            "report on that fit.",
            "fit = pm.sample(draws=2000, target_accept=0.95)",
        )
        return
    items = [
        Paragraph(f"{title}. {note.text}", note.code) for title, note in found.failures.items()
    ]

    def unknown(own: Alternatives | None, code: Callable[[list[tuple[object, ...]]], str]) -> None:
        if own is not None and (cases := own.unknown):
            why = listed(list(dict.fromkeys(case.reason for case in cases)), last="or")
            text = f"What happens {listed([case.when for case in cases], 6)} is not known ({why})."
            items.append(
                Paragraph(
                    f"{text} This samples what is missing:",
                    code([own.points[c.point] for c in cases]),
                )
            )

    def widths(points: list[tuple[object, ...]]) -> str:
        flat = [prior for prior, _ in points if found.priors.get(str(prior), "").startswith("Flat")]
        lines = [
            f"pmi.refine(fit, {{{f'{p}__width'!r}: [{short(float(str(w)))}]}}, model=model)"
            for p, w in points[:6]
            if p not in flat
        ]
        return "\n".join(
            [
                *lines,
                *(f"# Fit the model with a proper prior for {p}." for p in dict.fromkeys(flat)),
            ]
        )

    unknown(found.screen, widths)
    unknown(found.scenarios, lambda _: 'pmi.refine(fit, {"scenario": scenarios}, model=model)')
    unknown(found.left_out, lambda _: "pmi.leave_out(fit, by, refit=True, model=model)")
    far = {
        as_code({f"{n}__width": w for n, w in e.widths.items()}): e
        for e in found.extremes
        if not e.reliable
    }
    if far:
        names = listed(
            [f"the {own.what} of {own.result.label}" for own in found.extremes if not own.reliable]
        )
        code = "\n".join(f"pmi.refine(fit, [{point}], model=model)" for point in list(far)[:2])
        items.append(
            Paragraph(
                f"With all priors changed, these are not known: {names}. This samples there:", code
            )
        )
    yield (
        Bullets(items)
        if items
        else Paragraph("Every alternative that was tried could be assessed.")
    )


def _methods(found: Results) -> Iterator[Block]:
    yield Paragraph(methods(found))
    yield Bullets([Paragraph(text) for text in REFERENCES])
