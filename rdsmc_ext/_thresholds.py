"""The thresholds at which the pilot and the verdict decide, each with its reason.

Masses and densities are in nats. An efficiency is an ESS as a fraction of the draws.
"""

import math

# Exploration

EXTREME = 1e10  # a prior's size or its inverse, whose fourth power overflows float32 gradients
FAR = 1e12  # mass this far out is more often a missing prior than a real value
MOST_MODES = 64  # each evaluation weighs every component, so more would cost more than the target
VALLEY_DEPTH = 2.5  # a sag below the chord between two points that a mildly curved mode can show
UNLISTED_SHARE = 0.02  # of the chains. With more left over from the list, the modes are too many
UNEXPLAINED = 2.0  # target / fit above the 95% quantile of its value at the known modes
NEGLIGIBLE_MASS = 14.0  # below the whole: one part in a million, which no error bar resolves
LARGEST_WITHOUT_GRADIENTS = 40  # dimensions. A fit to values alone takes d^2 of them at each stage
MOST_BY_VALUES_ALONE = 200  # dimensions of from_numpy. Its first batch alone then fills 0.8 GB

# The ledger

MOST_PIECES = 12  # that are solved apart. Further modes share launches, whatever their shape
NEARLY_GAUSSIAN = 1.0  # a Fisher divergence, below which a mode needs no moves or map of its own
ROUGHLY_GAUSSIAN = 20.0  # a Fisher divergence that a few levels of annealing make up for
UNEXPLORED_WIDTH = 10.0  # the log of how much wider than chains have seen an axis may be
FEW_VISITS = 2  # modes that no more chains reached are evidence of others (Good 1953)

# Chains. R-hat^2 - 1 is about the autocorrelation time over half a chain's length.

SETTLED_R_HAT = 1.25  # a window then has a few hundred effective draws, enough for a metric
SPLIT_R_HAT = 2.2  # chains that stay in two modes, four deviations apart, show as much
GOOD_R_HAT = 1.05  # the chains run on until here, which leaves room under LARGEST_R_HAT

# Maps

MAP_OVERHEAD = (
    0.15  # of the gradient budget. Fitting and compiling a map takes as long as that much annealing
)
WEAK_LINK = 2e-3  # a partial correlation. A thousand such links together cost 0.002 nats
HYPERPARAMETER_EFFECT = (
    0.02  # summed squared changes of log curvature over two widths. A lone funnel has 8
)
NECK_DEPTH = (
    0.1  # the least scale over a hyperparameter's range. Chains shrink their step no further
)
MOST_HYPERPARAMETERS = 8  # each adds a dozen instructions to every coordinate of a map
HYPERPARAMETER_RANGE = (
    7.0  # below the top of its marginal, which leaves a thousandth of the mass further out
)
ALWAYS_DENSE = 200  # coordinates, whose dense map costs less than a test for a sparser one
MOST_SHARED = 32  # coordinates that all the others follow, in a sparse map
LARGEST_DENSE = 2048  # a dense metric takes d^3 work and d^2 memory: seconds and 32 MB here
LARGEST_DENSE_MAP = 1024  # its fit takes dozens of factorisations, which is seconds here

# Tuning

PRICE = 1e-3  # in variance of log Z, of one gradient budget. A run of a few seconds then gets 0.03
SMALLEST_PLANNED_ERROR = 0.004  # a Bayes factor to a hundredth
LARGEST_PLANNED_ERROR = 0.035  # a run spends far more to stay under this
WORKABLE_VARIANCE = 20.0  # of importance weights. Above, annealing must do the work
AMPLE_EFFICIENCY = 0.5  # above this, weights are so even that a Pareto fit to them is noise
TRUSTED_TAIL = 0.6  # a Pareto index with a margin under HEAVY_TAIL
TOLERATED_ROUNDING = 0.005  # in float32. It is about the smallest error bar of a default run
LOST_IN_ROUNDING = 1.0  # nats by which noise lifts a point, enough to draw chains to it

# The verdict

FEWEST_EFFECTIVE = 20  # particles. The error bar itself is uncertain by a sixth there
LARGEST_ERROR = 0.15  # of log Z. Beyond it, Z is skewed and the error bar too small
LARGEST_ERROR_AMONG_MANY_MODES = 0.04  # modes that no chain entered add nothing to the error bar
HEAVY_TAIL = 0.7  # the Pareto index at which a mean stops converging (Vehtari et al. 2024)
DOMINANT_WEIGHT = 0.01  # a tail whose largest weight is below this cannot move the result
TOP_WEIGHT_SPAN = math.log(20)  # among the sqrt(N) largest. A Pareto fit can miss a lone outlier
LARGEST_R_HAT = 1.1  # the customary limit (Gelman et al. 2013)
LARGEST_DRIFT = 1.3  # halfway from equilibrium to a flat direction
LEAST_OVERLAP = 0.1  # of the two directions. Below, a few paths decide the estimate
UNREACHED_MASS = 0.05  # of the reverse paths. Losing it would lower log Z by as much
LARGEST_PEAK_EXCESS = 1.0  # of one peak's log mass over log Z, which is noise up to here
LARGEST_HIDDEN_PEAK = 0.025  # of the region searched. A search that could miss more is none
LARGEST_LEFT_OUT = 0.01  # of Z, in basins that were neither solved nor shown to be negligible
LARGEST_RARE_SHARE = 0.01  # of Z, in modes with few visits. About as much again may be unseen
LEAST_JUDGED_SHARE = 1e-4  # of Z. A lighter piece could be a hundred times off, and do no harm
MASS_BEYOND = 0.01  # in one image of one slab, and so a small part of all that the samples missed
LARGEST_GAP = 0.2  # between two estimates of log Z. Less may be the smaller run's own bias
GAP_IN_ERRORS = 4.0  # standard errors, which chance exceeds in one run of 16,000
PRECISE_ESTIMATE = 0.1  # a noisier estimate that comes out low has only missed some mass
LARGEST_OVERFLOW = 0.02  # of the samples near the dtype's limits, and so about the mass beyond
LARGEST_ROUNDING = 0.1  # of the log density, which log Z inherits


def typical_drop(dim: int) -> float:
    """How far below its peak a log-concave density's mass can lie."""
    return dim + 8 * math.sqrt(dim) + 8


def equilibrium_rise(dim: int) -> float:
    """The most that a chain's log density rises by chance."""
    return 4 + 3 * math.sqrt(dim)
