"""Leaving data out: each posterior without one group of observations is one more point.

- `groups` holds what is left out, as scenarios whose likelihood lacks some terms.
- `likelihoods` evaluates every group's likelihood once,
  and `integrating` takes its own effects out.
- `reweighted` is the density that follows from those.
- `around` adds draws where a posterior has moved, and `hidden` searches for further modes.
- `answering` chooses among these for each group.
"""
