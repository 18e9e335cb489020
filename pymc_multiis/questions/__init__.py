"""Questions that a sweep answers only in part: which priors matter, and what then."""
