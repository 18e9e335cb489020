"""What a report could not answer, with the calls that would answer it."""

from collections.abc import Iterator

from pymc_multiis.display.document.blocks import Block, Bullets, Paragraph
from pymc_multiis.display.document.findings import listed
from pymc_multiis.display.document.results import Alternatives, Results
from pymc_multiis.text import as_code, reasons

# The most alternatives that are named in one sentence, or given a call.
_NAMED = 6
_REMEDY = "It takes more sampling, which this does:"
_THEN = "It takes more sampling. Run this, and then make the report again:"


def unanswered(found: Results) -> Iterator[Block]:
    """List all that is unknown."""
    if found.fault:
        yield Paragraph(
            f"Nothing could be answered, since the fit is not reliable ({found.fault}). Sample "
            "again with longer chains, a higher target_accept or another parametrisation, and "
            "report on that fit.",
            "fit = pm.sample(draws=2000, target_accept=0.95)",
        )
        return
    items = [Paragraph(f"{title}. {note.text}") for title, note in found.failures.items()]
    for own, code in (
        (found.screen, _for_widths(found)),
        (found.scenarios, 'fit = pmi.refine(fit, {"scenario": scenarios}, model=model)'),
        (found.left_out, "pmi.leave_out(fit, by, refit=True, model=model)"),
    ):
        if own is not None and own.unknown:
            remedy = _REMEDY if own is found.left_out else _THEN
            items.append(Paragraph(f"{_unknown(own)} {remedy}", code))
    if far := [own for own in found.extremes if not own.reliable]:
        names = listed([f"the {own.what} of {own.result.label}" for own in far])
        points = dict.fromkeys(
            as_code({f"{n}__width": w for n, w in own.widths.items()}) for own in far
        )
        code = f"fit = pmi.refine(fit, [{', '.join(list(points)[:2])}], model=model)"
        items.append(
            Paragraph(
                f"With the priors changed together, these are not known: {names}. {_THEN}", code
            )
        )
    yield (
        Bullets(items)
        if items
        else Paragraph("Every alternative that was tried could be assessed.")
    )


def _unknown(own: Alternatives) -> str:
    when = listed([case.when for case in own.unknown], _NAMED, "or")
    why = reasons(*(case.reason for case in own.unknown))
    return f"It is not known what happens {when}. The fit does not reach that far ({why})."


def _for_widths(found: Results) -> str:
    """Write a call for each width that is out of reach."""
    if found.screen is None:
        return ""
    lines = []
    for prior, width in (found.screen.points[case.point] for case in found.screen.unknown[:_NAMED]):
        call = f"fit = pmi.refine(fit, {{{f'{prior}__width'!r}: [{width:g}]}}, model=model)"
        lines.append(
            f"# Fit the model with a proper prior for {prior}." if found.is_flat(prior) else call
        )
    return "\n".join(dict.fromkeys(lines))
