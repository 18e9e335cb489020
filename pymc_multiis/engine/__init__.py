"""The engine: one straight line from a fit and some points to labelled, judged results.

==========  =============  ===================================================================
Step        Module         The value that it makes
==========  =============  ===================================================================
Open        `problem`      A `Problem`: runs, density, points and quantities that fit together
Propose     `proposals`    A `Proposal`: the draws that will answer a point, and their density
Estimate    `estimate`     `Estimates`: Bayes factors and summaries, with their MCSEs
Judge       `judge`        A `Verdict`: the causes of "unreliable" at each point
Label       `label`        The ``DataTree``. `advice` turns the same verdict into warnings
==========  =============  ===================================================================

No value changes once it is made, and no step calls an earlier one. `pipeline.answer` runs the
middle three, and `evidence` adds a marginal likelihood to their answer.
"""
