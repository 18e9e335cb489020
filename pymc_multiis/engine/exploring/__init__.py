"""Looking at the posterior at new points, before any draw is weighed there.

`unconstrained` puts the runs' draws in the space where samplers work. `transport` fits normal
approximations to the posterior along the grid, which are also the maps that move draws. `sites`
searches the density at a few points for mass that those approximations miss. `explore` does all
three, and the proposals are made from its result.
"""
