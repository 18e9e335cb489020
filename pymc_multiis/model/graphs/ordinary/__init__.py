"""The ordinary form of a log density: the formula that one would write by hand.

PyMC's densities guard against every special case, such as a rate of zero, and compute both sides of
each guard for every row of data. The ordinary form leaves out what an ordinary draw does not need:

    elements     follows each class of rows through the graph, along the branches that it takes
    assumptions  keeps the conditions under which no other branch is taken
    algebra      moves out of the sums whatever does not depend on both the draw and the point
    vectors      makes the new graph, and evaluates it at one example

Where an assumption fails or a number overflows, the form gives no finite value. The caller then
evaluates PyMC's whole graph for that draw, so the example decides only the speed.
"""

from pymc_multiis.model.graphs.ordinary.elements import MANY_ROWS
from pymc_multiis.model.graphs.ordinary.form import OrdinaryForm, ordinary_form

__all__ = ["MANY_ROWS", "OrdinaryForm", "ordinary_form"]
