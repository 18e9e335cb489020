"""The record of which causes hold at each point, and of what they spoil there."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from pymc_multiis.core.arrays import Array, Index
from pymc_multiis.diagnostics.causes import Cause
from pymc_multiis.text import reasons


class Spoils(IntEnum):
    """What a cause spoils at a point. Each level includes those before it.

    A fault of the baseline, for example, leaves a point's own summaries sound.
    """

    NOTHING = 0
    BAYES_FACTOR = 1
    CHANGE = 2
    SUMMARIES = 3


@dataclass(frozen=True)
class Verdict:
    """For each cause that was tested, what it `spoils` at each of `size` points."""

    size: int
    spoils: Mapping[Cause, Array] = field(default_factory=dict)

    def adding(
        self, cause: Cause, where: ArrayLike, spoils: Spoils = Spoils.SUMMARIES
    ) -> "Verdict":
        """Record that `cause` holds at some points: flags for each, or one for all."""
        levels = np.broadcast_to(np.asarray(where, bool), self.size) * int(spoils)
        return self | Verdict(self.size, {cause: levels})

    def __or__(self, other: "Verdict") -> "Verdict":
        """Gather the causes of two verdicts on the same points."""
        raised = {c: np.maximum(self.level(c), levels) for c, levels in other.spoils.items()}
        return Verdict(self.size, {**self.spoils, **raised})

    def without(self, *causes: Cause) -> "Verdict":
        """Leave some causes out."""
        return Verdict(self.size, {c: v for c, v in self.spoils.items() if c not in causes})

    def only(self, spoils: Spoils) -> "Verdict":
        """Keep each cause only where it spoils as much as `spoils`."""
        return Verdict(self.size, {c: v * (v >= spoils) for c, v in self.spoils.items()})

    def spoiling(self, spoils: Spoils) -> "Verdict":
        """Let every cause that holds spoil just `spoils`."""
        return Verdict(self.size, {c: (v > 0) * int(spoils) for c, v in self.spoils.items()})

    def take(self, index: Index) -> "Verdict":
        """Select some of the points."""
        size = len(np.arange(self.size)[index])
        return Verdict(size, {cause: levels[index] for cause, levels in self.spoils.items()})

    @classmethod
    def join(cls, parts: Sequence["Verdict"]) -> "Verdict":
        """Put the points of several verdicts in a row."""
        causes = dict.fromkeys(cause for part in parts for cause in part.spoils)
        spoils = {c: np.concatenate([part.level(c) for part in parts]) for c in causes}
        return cls(sum(part.size for part in parts), spoils)

    def level(self, *causes: Cause) -> Array:
        """Give the most that any of `causes` spoils at each point."""
        tested = [self.spoils[cause] for cause in causes if cause in self.spoils]
        return np.asarray(np.max([np.zeros(self.size, int), *tested], axis=0))

    def where(self, *causes: Cause) -> Array:
        """Say at which points any of `causes` holds."""
        return np.asarray(self.level(*causes) > Spoils.NOTHING)

    def found(self, among: Iterable[Cause] | None = None) -> list[Cause]:
        """List the causes that hold at some point."""
        return [c for c in (self.spoils if among is None else among) if self.where(c).any()]

    @property
    def reliable(self) -> Array:
        """Where no cause holds."""
        return ~self.where(*self.spoils)

    @property
    def reliable_change(self) -> Array:
        """Where the summaries can be trusted, and so can those of the baseline."""
        return np.asarray(self.level(*self.spoils) < Spoils.CHANGE)

    @property
    def reliable_expectations(self) -> Array:
        """Where the posterior summaries can be trusted."""
        return np.asarray(self.level(*self.spoils) < Spoils.SUMMARIES)

    @property
    def reason(self) -> Array:
        """The causes at each point in words, which are empty where there is none."""
        texts = np.full(self.size, "", object)
        for i in np.flatnonzero(~self.reliable):
            texts[i] = reasons(*(c.reason for c, levels in self.spoils.items() if levels[i]))
        return texts

    @property
    def failed(self) -> dict[str, Array]:
        """Where a cause of each name holds."""
        names = dict.fromkeys(cause.name for cause in self.spoils)
        return {name: self.where(*(c for c in self.spoils if c.name == name)) for name in names}
