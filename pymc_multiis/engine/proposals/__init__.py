"""Propose: for each point, the draws that will answer it and their density.

A kind of proposal is one file, with one function from an `Order` to a `Sample`: `plain`, `added`,
`moved` and `stored`. `choice.propose` lists the kinds, compares small pilots of them, and makes a
`Proposal` of each one that it chooses.
"""

from pymc_multiis.engine.proposals.choice import Assignment, of_all_runs, propose
from pymc_multiis.engine.proposals.proposal import DrawPool, Proposal

__all__ = ["Assignment", "DrawPool", "Proposal", "of_all_runs", "propose"]
