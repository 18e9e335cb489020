"""What can be wrong with an answer.

`causes` lists every cause of "unreliable", and `verdict` records which of them hold at each point.
`health`, `soundness` and `faults` examine the runs themselves, and `support` finds points that
allow values which no run could have drawn. Their limits are in `pymc_multiis.thresholds`.
"""
