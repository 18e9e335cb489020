"""What a report has computed, and what each number says of a conclusion.

The *conclusion* about a result is the side of its reference value on which its interval lies. A
probability has no interval, and is itself above or below its reference.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.display.document.blocks import Estimate, Paragraph
from pymc_multiis.display.view import Element, View, side
from pymc_multiis.text import short
from pymc_multiis.thresholds import CLEAR_OF_VALUE, NEAR_VALUE


class Status(Enum):
    """What has become of a conclusion."""

    HOLDS = "holds"
    CHANGES = "changes"
    BORDERLINE = "too close to call"
    UNKNOWN = "cannot be assessed"
    NONE = "not applicable"


@dataclass(frozen=True)
class Result:
    """One number under the fitted priors, and the `reference` that it is compared with.

    It has no conclusion, and its reference is None, if it cannot lie on the other side of that.
    """

    element: Element
    mean: Estimate
    ends: tuple[Estimate, Estimate]
    reference: float | None
    is_probability: bool

    @property
    def label(self) -> str:
        """The result's name."""
        return self.element.label

    def side_of(self, ends: tuple[Estimate, Estimate]) -> int | None:
        """Give the side of an interval, or None if Monte Carlo error could put it on another."""
        assert self.reference is not None
        if any(
            not abs(end.value - self.reference) > NEAR_VALUE * end.mcse for end in ends if end.mcse
        ):
            return None
        return int(side(np.array([end.value for end in ends]), np.array(self.reference)))

    @property
    def side(self) -> int | None:
        """The conclusion as fitted, if it is clear."""
        return None if self.reference is None else self.side_of(self.ends)

    def status(self, ends: tuple[Estimate, Estimate], reliable: bool) -> Status:
        """Compare the conclusion of another interval with that as fitted."""
        if not reliable or not np.isfinite([end.value for end in ends]).all():
            return Status.UNKNOWN
        if self.reference is None:
            return Status.NONE
        if self.side is None or (own := self.side_of(ends)) is None:
            return Status.BORDERLINE
        return Status.HOLDS if own == self.side else Status.CHANGES

    def conclusion(self, ends: tuple[Estimate, Estimate]) -> str:
        """Say where an interval lies."""
        if self.reference is None:
            return Status.NONE.value
        words = {1: "above", -1: "below", 0: "includes", None: "borderline at"}[self.side_of(ends)]
        return f"{words} {short(self.reference)}"


@dataclass(frozen=True)
class Case:
    """One `result` under one alternative to the fitted model, which `when` names in a sentence."""

    result: Result
    point: int
    when: str
    mean: Estimate
    ends: tuple[Estimate, Estimate]
    change: Estimate
    reliable: bool
    reason: str

    @property
    def status(self) -> Status:
        """What has become of the conclusion."""
        return self.result.status(self.ends, self.reliable)

    @property
    def moves(self) -> bool:
        """Whether the mean has changed by more than Monte Carlo error could explain."""
        return self.reliable and abs(self.change.value) > CLEAR_OF_VALUE * self.change.mcse


@dataclass(frozen=True)
class Alternatives:
    """A `sweep` over alternatives to the fitted model. `when` names each from its labels."""

    sweep: xr.DataTree
    results: list[Result]
    when: Callable[..., str]

    @cached_property
    def points(self) -> list[tuple[object, ...]]:
        """The labels of each alternative."""
        return list(View(self.sweep).points().itertuples(index=False, name=None))

    @cached_property
    def cases(self) -> list[Case]:
        """Every result under every alternative, except the fitted model itself."""
        view = View(self.sweep)
        known = {element.label: element for element in view.elements(None)}
        # A screen puts an underscore after a name that its own dimensions need.
        renamed = {
            r: r.label.replace(r.element.name, f"{r.element.name}_", 1) for r in self.results
        }
        elements = [known.get(r.label) or known[renamed[r]] for r in self.results]
        means, ends = estimates_of(view, elements)
        (change, mcse), (reliable, reason) = view.changes(elements), view.verdict("change")
        return [
            Case(
                result,
                int(i),
                self.when(*self.points[i]),
                means[i][j],
                ends[i][j],
                Estimate(change[i, j], mcse[i, j]),
                bool(reliable[i] and np.isfinite(means[i][j].value)),
                str(reason[i]) or "undefined for some draws",
            )
            for i in np.flatnonzero(~view.at_baseline)
            for j, result in enumerate(self.results)
        ]

    @property
    def count(self) -> int:
        """The number of alternatives."""
        return len({case.point for case in self.cases})

    @property
    def unknown(self) -> list[Case]:
        """One case of each alternative that is not reliable."""
        return list({case.point: case for case in self.cases if not case.reliable}.values())


def estimates_of(
    view: View, elements: list[Element]
) -> tuple[list[list[Estimate]], list[list[tuple[Estimate, Estimate]]]]:
    """Read the means and the intervals, by point and then by element."""

    def paired(values: Array, errors: Array) -> list[list[Estimate]]:
        return [
            list(map(Estimate, *rows))
            for rows in zip(values.tolist(), errors.tolist(), strict=True)
        ]

    ends, errors = view.intervals(elements), view.intervals(elements, "mcse_")
    low, high = (paired(ends[..., i], errors[..., i]) for i in (0, 1))
    means = paired(view.of_all("mean", elements), view.of_all("mcse_mean", elements))
    return means, [list(zip(*pair, strict=True)) for pair in zip(low, high, strict=True)]


@dataclass(frozen=True)
class Extreme:
    """The `estimate` of `what`, such as "lowest mean", at the most extreme `widths` found.

    `decides` says whether it is the number that comes nearest to changing the conclusion.
    """

    result: Result
    what: str
    estimate: Estimate
    ends: tuple[Estimate, Estimate]
    widths: dict[str, float]
    reliable: bool
    reason: str
    decides: bool

    @property
    def status(self) -> Status:
        """What has become of the conclusion there."""
        return self.result.status(self.ends, self.reliable)


@dataclass(frozen=True)
class Tipping:
    """The `width` of one `prior` at which the conclusion about a `result` changes."""

    result: Result
    prior: str
    width: Estimate


@dataclass
class Results:
    """All that a report has computed. A part that failed, or was not asked for, is None or empty.

    `fault` says why the fit itself is unreliable, if it is. `failures` has a note for each part
    that raised an error, by the title of its section.
    """

    fitted: list[Result]
    interval: str
    fault: str
    priors: dict[str, str]
    health: dict[str, float]
    unlisted: list[str]
    seeds: tuple[int, object]
    screen: Alternatives | None = None
    extremes: list[Extreme] = field(default_factory=list)
    tippings: list[Tipping] = field(default_factory=list)
    scenarios: Alternatives | None = None
    changes: dict[str, str] = field(default_factory=dict)
    left_out: Alternatives | None = None
    failures: dict[str, Paragraph] = field(default_factory=dict)

    def is_flat(self, prior: object) -> bool:
        """Say whether a prior is flat, and so has no width."""
        return self.priors.get(str(prior), "").startswith("Flat")

    @property
    def sweeps(self) -> list[Alternatives]:
        """The sweeps that were made."""
        return [own for own in (self.screen, self.scenarios, self.left_out) if own is not None]


# The titles of the parts that may fail.
ONE_AT_A_TIME, TOGETHER, TIPPING = "One prior at a time", "All priors together", "Tipping points"
SCENARIOS, LEAVING_OUT = "Scenarios", "Leaving data out"
# The widths of a report's priors, and their names.
WIDTHS = {0.5: "half as wide", 2.0: "twice as wide"}
