"""Shortcuts for dense grids: `Shortcuts.find` for densities and weights, and `along` for summaries.

Neighbouring points have nearly the same log densities, and nearly the same weights. As matrices
(points, draws) these have a low rank, so a few points, evaluated on all draws, give the others as
linear combinations. Many summaries are interpolated between a few points. Each shortcut is checked
against direct evaluation, to a small part of the MCSE, and gives way where the check fails. Leaving
this package out would change only the speed.
"""

from pymc_multiis.lowrank.curves import MIN_LENGTH, Line, along
from pymc_multiis.lowrank.shortcuts import Shortcuts

__all__ = ["MIN_LENGTH", "Line", "Shortcuts", "along"]
