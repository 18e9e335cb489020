"""The findings of a report, in sentences that claim no more than the verdicts allow."""

from collections.abc import Sequence

from pymc_multiis.display.document.blocks import Estimate, Paragraph
from pymc_multiis.display.document.results import (
    Alternatives,
    Case,
    Extreme,
    Result,
    Results,
    Status,
)
from pymc_multiis.text import short

# The most results that get sentences of their own, and the most names in one sentence.
_MAX_RESULTS, _MAX_NAMES = 6, 4


def listed(names: Sequence[str], limit: int = _MAX_NAMES, last: str = "and") -> str:
    """Join names as a sentence does."""
    if len(names) > limit:
        return f"{', '.join(names[:limit])} and {len(names) - limit} more"
    return f" {last} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(count: int, noun: str) -> str:
    """Write a count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def findings(found: Results) -> list[Paragraph]:
    """Say what was found, the most important first."""
    if found.fault:
        return [
            Paragraph(
                "No conclusion can be drawn, because the fit itself is not reliable "
                f"({found.fault}). Nothing below shows that any result is robust."
            )
        ]
    judged = [result for result in found.fitted if result.reference is not None]
    statuses = {result: _statuses(found, result) for result in judged}
    order = [Status.CHANGES, Status.BORDERLINE]
    judged.sort(key=lambda result: not _deciding(found, result))
    judged.sort(key=lambda result: [status not in statuses[result] for status in order])
    texts = [_overall(found, statuses), *(_of_result(found, r) for r in judged[:_MAX_RESULTS])]
    if rest := judged[_MAX_RESULTS:]:
        texts.append(f"The tables give the other {counted(len(rest), 'conclusion')}.")
    for own, what in (
        (found.screen, "changing one prior"),
        (found.scenarios, "the scenarios"),
        (found.left_out, "leaving data out"),
    ):
        if own is not None and any(case.reliable for case in own.cases):
            texts.append(_largest(own, what))
    return [Paragraph(text) for text in texts]


def _cases(found: Results, result: Result) -> list[Case]:
    return [case for own in found.sweeps for case in own.cases if case.result == result]


def _sides(found: Results, result: Result) -> dict[int | None, list[Case]]:
    """Group the alternatives by their own conclusion, if clear. The largest shift comes first."""
    sides: dict[int | None, list[Case]] = {}
    for case in sorted(_cases(found, result), key=lambda case: -abs(case.change.value)):
        if case.status != Status.UNKNOWN and (side := result.side_of(case.ends)) is not None:
            sides.setdefault(side, []).append(case)
    return sides


def _deciding(found: Results, result: Result) -> list[Extreme]:
    return [own for own in found.extremes if own.result == result and own.decides]


def _statuses(found: Results, result: Result) -> set[Status]:
    return {own.status for own in _cases(found, result)} | {
        e.status for e in _deciding(found, result)
    }


def _overall(found: Results, statuses: dict[Result, set[Status]]) -> str:
    """Sum up all conclusions, and what is not known."""
    changed = [result.label for result, own in statuses.items() if Status.CHANGES in own]
    close = [r.label for r, own in statuses.items() if Status.BORDERLINE in own]
    close = [label for label in close if label not in changed]
    unknown = [case.when for own in found.sweeps for case in own.unknown]
    far = any(not extreme.reliable for extreme in found.extremes)
    if not statuses:
        opening = "No result has a reference value, so this report only says how far they move."
    elif changed:
        noun, verb = ("conclusion", "changes") if len(changed) == 1 else ("conclusions", "change")
        opening = f"The {noun} about {listed(changed)} {verb} under some of the alternatives tried."
    elif not any(own - {Status.UNKNOWN} for own in statuses.values()):
        opening = "No alternative could be assessed, so nothing is known of robustness."
    elif unknown or far or found.failures:
        opening = "Robustness is not established, because part of the analysis could not be done."
    elif any(result.side is None for result in statuses):
        opening = "Robustness is not established, because a fitted conclusion is itself unclear."
    elif close:
        opening = "No alternative that was tried clearly changes a conclusion."
    else:
        opening = "No conclusion changes under any of the alternatives tried."
    parts = [opening]
    if close:
        parts.append(f"For {listed(close)}, Monte Carlo error makes it too close to call.")
    if unknown:
        total = counted(sum(own.count for own in found.sweeps), "alternative")
        parts.append(
            f"Of {total}, {len(unknown)} could not be assessed from this fit: it is not known what "
            f"happens {listed(unknown, 3, 'or')}."
        )
    if far:
        parts.append("Some of the most extreme combinations of priors could not be assessed.")
    if found.failures:
        parts.append(
            f"These parts could not be done: {listed([t.lower() for t in found.failures])}."
        )
    return " ".join(parts)


def varied(found: Results) -> str:
    """Name the priors whose widths were changed."""
    names = list(dict.fromkeys(str(p) for p, _ in found.screen.points)) if found.screen else []
    if len(names) > _MAX_NAMES:
        return f"the {len(names)} priors that were varied"
    return f"the prior{'' if len(names) == 1 else 's'} of {listed(names)}"


def _interval(result: Result, ends: tuple[Estimate, Estimate]) -> str:
    return str(ends[0]) if result.is_probability else f"{ends[0]} to {ends[1]}"


def _where(result: Result, ends: tuple[Estimate, Estimate]) -> str:
    """Say where an interval or a probability lies, as the predicate of a sentence."""
    words = result.conclusion(ends)
    if result.side_of(ends) is None:
        verb = "is" if result.is_probability else "ends"
        return f"{verb} within Monte Carlo error of {short(result.reference or 0.0)}"
    return words if words.startswith("includes") else f"is {words}"


def _of_result(found: Results, result: Result) -> str:
    """Say what becomes of one conclusion."""
    noun = "probability" if result.is_probability else "interval"
    opening = (
        f"{result.label}: as fitted, the mean is {result.mean}, and the {found.interval} interval"
    )
    if result.is_probability:
        opening = f"{result.label}: as fitted, the probability"
    parts = [f"{opening} ({_interval(result, result.ends)}) {_where(result, result.ends)}."]
    if result.side is None:
        parts.append("More draws are needed to say on which side it lies.")
        for first, *rest in _sides(found, result).values():
            parts.append(
                f"The {noun} ({_interval(result, first.ends)}) {_where(result, first.ends)} "
                f"{first.when}."
            )
            if rest:
                parts.append(f"The same is so {listed([case.when for case in rest], 3)}.")
        return " ".join(parts)
    cases, deciding = _cases(found, result), _deciding(found, result)
    for status, lead in (
        (Status.CHANGES, "This changes"),
        (Status.BORDERLINE, "It is too close to call"),
    ):
        if own := sorted(
            (c for c in cases if c.status == status), key=lambda c: -abs(c.change.value)
        ):
            first, more = own[0], [case.when for case in own[1:]]
            parts.append(
                f"{lead} {first.when}: the {noun} ({_interval(result, first.ends)}) then "
                f"{_where(result, first.ends)}."
            )
            if more:
                parts.append(f"The same is so {listed(more, 3)}.")
    for tip in (tip for tip in found.tippings if tip.result == result):
        parts.append(
            f"It tips where the prior of {tip.prior} is {tip.width} times as wide as fitted."
        )
    parts += _held(found, result)
    if worst := [own for own in deciding if own.status == Status.CHANGES]:
        ends = worst[0].ends
        parts.append(
            f"With {varied(found)} anywhere from half to twice as wide, it changes at the least "
            f"favourable combination: the {noun} ({_interval(result, ends)}) then "
            f"{_where(result, ends)}."
        )
    elif deciding and all(own.status == Status.HOLDS for own in deciding):
        parts.append(
            f"With {varied(found)} anywhere from half to twice as wide, it holds at the "
            f"combination that a search found nearest to changing it ({noun} "
            f"{_interval(result, deciding[0].ends)})."
        )
    elif deciding:
        words = (
            "could not be assessed"
            if any(not own.reliable for own in deciding)
            else "is too close to call"
        )
        parts.append(f"The least favourable combination of widths {words}.")
    return " ".join(parts)


def _held(found: Results, result: Result) -> list[str]:
    """Say under which whole kinds of alternative a conclusion holds, and what is unknown."""
    held, partly = [], []
    singly = f"with {varied(found)} half or twice as wide, one at a time"
    parts = counted(found.left_out.count if found.left_out else 0, "part")
    for own, whole, noun in (
        (found.screen, singly, "change to one prior"),
        (found.scenarios, "in every scenario", "scenario"),
        (found.left_out, f"without any one of {parts} of the data", "way of leaving data out"),
    ):
        statuses = [case.status for case in own.cases if case.result == result] if own else []
        good, unknown = statuses.count(Status.HOLDS), statuses.count(Status.UNKNOWN)
        if statuses and good == len(statuses):
            held.append(whole)
        elif statuses and unknown == len(statuses):
            partly.append(f"No {noun} could be assessed.")
        elif unknown and good + unknown == len(statuses):
            partly.append(
                f"It holds for each {noun} that could be assessed, which is {good} of "
                f"{len(statuses)}."
            )
    return [f"This conclusion holds {'; and '.join(held)}.", *partly] if held else partly


def _largest(own: Alternatives, what: str) -> str:
    """Name the largest change of a mean, if Monte Carlo error cannot explain it."""
    among = " among those that could be assessed" if own.unknown else ""
    if not (moved := [case for case in own.cases if case.moves]):
        return f"No shift from {what}{among} exceeds its Monte Carlo error."
    case = max(moved, key=lambda case: abs(case.change.value))
    noun = "probability" if case.result.is_probability else "mean"
    size = Estimate(abs(case.change.value), case.change.mcse).in_sds
    return (
        f"The largest shift from {what}{among} is {case.when}: the {noun} of {case.result.label} "
        f"{'rises' if case.change.value > 0 else 'falls'} by {size} posterior standard "
        f"deviations, to {case.mean}."
    )
