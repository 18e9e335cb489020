"""Leaving data out: each posterior without one group of observations is one more point.

- `groups` holds what is left out, as scenarios whose likelihood lacks some terms.
- `weights` evaluates every group's likelihood once, with its own effects integrated out.
- `answering` reweights by those, and explores the posteriors that lie too far for that.
"""
