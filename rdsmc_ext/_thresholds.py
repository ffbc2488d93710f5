"""The thresholds at which the pilot and the verdict decide, each with its reason.

Masses and densities are in nats. An efficiency is an ESS as a fraction of the draws.
"""

import math

# Exploration

EXTREME = (
    1e10  # a prior's size, or its inverse. Float32 cannot hold the fourth power, as gradients do
)
FAR = 1e12  # mass this far out is more often a missing prior than a real value
MOST_BASINS = 64  # each evaluation weighs every component, so more would cost more than the target
CHORD_SLACK = 2.5  # a sag below the chord between two points that a mildly curved basin can show
SAME_PLACE = 2.0  # widths between two basins' centres, which one chain of a mode can show
FAR_TAIL = 10.0  # median deviations. A Gaussian's draws never lie so far out
UNPLACED_SCOUTS = 0.02  # with more left over when the basins are used up, the modes are a crowd
ALWAYS_DENSE = 100  # dimensions in which a dense metric costs too little to test for
MODES_APART = 8.0  # local widths. Nearer basins are one lumpy mode, with nothing hidden between
LARGEST_BY_SLOPES = 20  # dimensions. Above, steep draws show necks, and hardly ever a mode's foot
UNEXPLAINED = 4.0  # target / fit above its usual value, which the fit's own draws hardly ever show
SAME_MODE = 0.1  # mean squared distance for each coordinate, in widths: within a fit's own noise

# Fitting a reference

NEGLIGIBLE_MASS = 14.0  # below the whole: one part in a million, which no error bar resolves
GOOD_EFFICIENCY = 0.4  # of importance sampling. A better fit would save less than it costs
WORKABLE_EFFICIENCY = 0.05  # below this, annealing must do the work, and patches are no use
FINITE_VARIANCE = 0.5  # the Pareto index above which weights have none
SMALLEST_GAIN = 0.05  # in mean log density from one more fit, about what noise can give
LARGEST_REFIT = 128  # dimensions. Above, a few thousand draws cannot shape a mixture
LARGEST_WITHOUT_GRADIENTS = 40  # dimensions. A fit to values alone takes d^2 of them at each stage
TRANSPORT_GAIN = 0.5  # in median log weight over the mixture, to repay compiling another kernel
VALLEY = 8.0  # in a hub's marginal. Beyond one so deep lies another mode, which needs its own map
MOST_MAPS = 12  # one for each mode. Every evaluation computes them all
STRONG_HUB = 2.0  # see HUB_EFFECT. From here on, a mixture may look good and miss a funnel's neck
HOLE = math.log(100)  # target / reference, over its mean: one such draw outweighs a hundred

# The structure of a target

WEAK_LINK = 2e-3  # a partial correlation. A thousand such links together cost 0.002 nats
HUB_DEGREE = 5  # neighbours. With fewer, a coordinate can be an ordinary parent
HUB_EFFECT = 0.1  # the summed squared change of curvatures, about the nats that ignoring it costs
NEARLY_GAUSSIAN = 0.05  # relative asymmetry of a conditional over one width, above rounding noise
FITTED_RANGE = 5.0  # deviations of a hub. Further out, a triangular map is only a guess
MOST_HUBS = 6  # their features grow as the square of their number
FEW_HUBS = 3  # up to so many, a shared mean joins them: it must be followed exactly down a neck
MOST_SHARED = 32  # each is a parent of every other coordinate
MOST_PARENTS = 4  # besides those. It covers chains, trees and second-order series
LARGEST_CORE = 2048  # a dense fit takes d^3 work and d^2 memory, which is seconds and 32 MB here

# Tuning

TRUSTED_EFFICIENCY = 0.1  # below this, a trial has not seen enough to know its own efficiency
AMPLE_EFFICIENCY = 0.5  # above this, weights are so even that a Pareto fit to them is noise
TRUSTED_TAIL = 0.6  # a Pareto index with a margin under HEAVY_TAIL
FEWEST_EFFECTIVE_CHAINS = 1.5  # for each particle. With fewer, tempering makes more of the work
SHORT_PATH = 2.0  # a tempering path's length, up to which importance sampling alone would work
LARGEST_MATCHED = 400  # dimensions. Above, a rehearsal has too few points for a dense covariance
STRAY_SCOUTS = 0.05  # half of UNREACHED_MASS, so that scouts walk on before they raise an alarm
TOLERATED_ROUNDING = 0.005  # in float32. It is about the smallest error bar of a default run
LOST_IN_ROUNDING = 1.0  # nats by which noise lifts a point, enough to draw chains to it

# The verdict

FEWEST_EFFECTIVE = 20  # particles. The error bar itself is uncertain by a sixth there
LARGEST_ERROR = 0.15  # of log Z. Beyond it, Z is skewed and the error bar too small
LARGEST_ERROR_IN_A_CROWD = 0.04  # modes that no chain entered add nothing to the error bar
HEAVY_TAIL = 0.7  # the Pareto index at which a mean stops converging (Vehtari et al. 2024)
DOMINANT_WEIGHT = 0.01  # a tail whose largest weight is below this cannot move the result
TOP_WEIGHT_SPAN = math.log(20)  # among the sqrt(N) largest. A Pareto fit can miss a lone outlier
UNREACHED_MASS = 0.1  # of the scouts. Losing it would lower log Z by as much
MASS_BEYOND = 0.01  # in one image of one slab, and so a small part of all that the samples missed
LARGEST_GAP = 0.2  # between two estimates of log Z. Less may be the smaller run's own bias
GAP_IN_ERRORS = 4.0  # standard errors, which chance exceeds in one run of 16,000
PRECISE_ESTIMATE = 0.1  # a noisier estimate that comes out low has only missed some mass
LARGEST_OVERFLOW = 0.02  # of the samples near the dtype's limits, and so about the mass beyond
LARGEST_ROUNDING = 0.1  # of the log density, which log Z inherits
