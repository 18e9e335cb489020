"""Every threshold that decides a verdict, each with its source or its reason.

`diagnostics.causes` names what each test finds, and `engine.judge` applies the tests. A verdict
that is wrong is mended by changing the method, not by adding a number here.
"""

# The importance weights of a point

# A mean is about normal, and its MCSE usable, from this many effective draws. Vehtari et al. (2021)
# ask as much of each chain. It applies to a point's weights, and to each variable of a run.
MIN_ESS = 100
# The limit on Pareto k (Vehtari et al., 2024), where runs surround a point or draws were added.
MAX_K = 0.7
# Elsewhere, nothing has looked beyond the draws. A limit of 0.7 then mostly accepts fits that by
# chance have no draw in the tail, whose estimates are biased. The weights have no finite variance
# from 0.5 on, and this limit is a standard error of an estimated k below that.
MAX_K_UNSEARCHED = 0.4
# From this k on, weights have no finite variance, so a pilot's forecast of it is too hopeful.
K_OF_INFINITE_VARIANCE = 0.5
# Values that are stored with a fit's draws cannot follow added draws. They serve where the second
# moment of the weights is at most this many times what those draws show. An MCSE is then too small
# by a fifth at worst.
MAX_UNSEEN_VARIANCE = 1.5
# Weights within this share of each other show no shape: at that spread, the ESS falls by 0.1%.
RESOLUTION_OF_TAIL = 0.1
# The MCSE of a quantile takes the count of draws beyond it to be about normal. By the usual rule
# for a binomial count, that needs this many.
MIN_TAIL_DRAWS = 10
# Each fold of the draws estimates the same integral, so each should hold a third of the weight.
# The limit is four standard errors of that share, times the root of the ESS.
MAX_FOLD_GAP = 4 * (2 / 9) ** 0.5
# A point with this much weight on divergent draws needs the region where the sampler failed.
MAX_DIVERGENT_WEIGHT = 0.02
# A faulty run spoils the points that owe it this share of their weight or of their variance.
MIN_SHARE_OF_RUN = 0.01
# An edge of the support matters if it is nearer to the outermost draw than this quantile is.
EDGE_QUANTILE = 0.02

# The search for modes

# A mode is given draws if its mass, times one plus its squared distance in sds, exceeds this. That
# is its effect on a variance, and this much is far below any MCSE, even at the next grid point.
MIN_MODE_EFFECT = 1e-4
# A run of a few thousand draws should have visited a mode with this share of its posterior.
MIN_MISSED_MASS = 2e-3
# Mass that is rounded onto a bound, or that no draw reaches, lowers a log Bayes factor by as much.
# This much is half the MCSE of 2,500 draws whose weights have a variance of one.
MAX_LOST_MASS = 0.01
# A mode with no part of its own among the added draws is covered if its weights are under this many
# times the highest ordinary weight.
MAX_WEIGHT_AT_A_MODE = 20.0
# A point is near a run if its log weights have less than this variance. For a normal posterior that
# keeps Pareto k under a half. Many such points share one search.
NEAR_A_RUN = 0.1
# What was found at a site holds for a point unless another site is this many times nearer. So
# between two sites both count, except close to either.
REACH_OF_SITE = 4.0

# The chains of a run

# The usual limit on rank-normalised R-hat for a usable run. Stan's interfaces warn from here on.
MAX_RHAT = 1.05
# The limit is raised where short chains with this good autocorrelation time would exceed it by
# chance, with this probability.
GOOD_AUTOCORRELATION_TIME, RHAT_FALSE_ALARM = 3, 1e-3
# A short run stops mattering beside a sound one at its point that has this many times its draws.
OUTWEIGHS = 3
# Sound fits diverge a few times in a thousand draws. Those that miss a funnel's neck do so more.
# A handful is never held against a short run.
MAX_DIVERGENT_SHARE, FEW_DIVERGENCES = 0.005, 3
# A continuous chain never returns to a value that it has left. In a resample, many values recur.
MAX_RECURRING_SHARE = 0.1

# Pairs of runs

# In standard errors. This is far beyond chance, even among thousands of comparisons whose errors
# are roughly estimated.
MAX_DISAGREEMENT = 6.0
# Two runs are compared only if each has this many effective draws in the density between them.
MIN_DRAWS_TO_COMPARE = 30
# A weaker correlation between two runs changes a standard error by less than its own noise.
MAX_CORRELATION_OF_RUNS = 0.1
# With less than one draw in common, the ratio between two groups of runs is arbitrary.
MIN_DRAWS_TO_LINK = 1.0
# The estimated ratio is about normal once it rests on this many effective draws. A draw counts for
# no more than the reciprocal of the second number, since the draws in common are rare events.
MIN_DRAWS_TO_OVERLAP, MIN_TIME_OF_OVERLAP = 10.0, 3.0
# The weight that a point may take from outside its own group of linked, or of overlapping, runs.
# Across no link the ratio is arbitrary, so next to none is allowed.
MAX_WEIGHT_UNLINKED, MAX_WEIGHT_NOT_OVERLAPPING = 1e-3, 0.05

# Particular analyses

# The terms of a bridge are bounded, so their Pareto k matters only if the tail rises this much.
STEEP_BRIDGE_TAIL = 10.0
# The hyperposterior mass at unreliable nodes of an average, each counted once more for every sd
# that it lies from the mean. This much moves the mean by about the MCSE of 2,500 draws.
MAX_MASS_OUT_OF_REACH = 0.02
# The error of the trapezoid rule is about the fourth power of the gap between the masses of its odd
# and even nodes. A rule whose end node holds more than the second number cuts the integral off.
MAX_ODD_EVEN_GAP, MAX_END_MASS = 0.1, 1e-3
# In MCSEs. Beyond the first, a curve is surely on one side of a value, although it is looked at in
# many places. Within the second, it may touch the value.
CLEAR_OF_VALUE, NEAR_VALUE = 3.0, 2.0
