"""What is summarised: the variables of a fit, and what users compute from them.

- `listing` holds the quantities of a problem, and evaluates them on any draws.
- `rules` computes a quantity by the user's code: a function of arrays, or of a whole fit.
- `selection` reads the arguments ``var_names`` and ``quantities``.
"""

from pymc_multiis.engine.quantities.listing import Quantities, Quantity
from pymc_multiis.engine.quantities.rules import QuantityLike, derived
from pymc_multiis.engine.quantities.selection import Selection, unusable

__all__ = ["Quantities", "Quantity", "QuantityLike", "Selection", "derived", "unusable"]
