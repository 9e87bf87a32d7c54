"""The tuning values of the criteria and of their maximiser."""

# The criteria

MAX_OBJECTIVES = 4
"""The number of cells around a Pareto front grows exponentially with the number of objectives."""
BASE_SAMPLES = 128
"""The quasi-random draws of the other runs' outcomes. More would be more accurate, and slower in proportion."""
MEMBER_POWER = 0.5
"""The members' gains are averaged at this power. They differ by orders of magnitude, and the least likely links promise
the most, so a plain mean would serve those alone. At zero, any one member could veto a design."""
REFERENCE_MARGIN = 0.3
"""An inferred reference point lies this share of each objective's range beyond the front's worst value. With much
less, a front that starts narrow is never extended."""
REFERENCE_QUANTILES = {0.5: 0.7, 0.25: 0.25}
"""Where a campaign is not told an objective's worst acceptable value: quantiles of the predictions over the space, and
the chance that it is each. The remaining chance goes to a value beyond the front. With that value alone, many runs go
to the front's ends, where one objective is among the worst there are. With the median alone, the ends are not found."""
INFEASIBLE_MARGIN = 3
"""While no design is feasible, the incumbent lies this many ranges and standard deviations below the worst, so that
the search is for feasibility."""
FORBIDDEN = -1e8
"""Added to the value of a run that must not be made, and per nat by which its chance of success falls short. It is
finite, so that BoTorch's optimisers keep working."""
HOPELESS = -1e3
"""Where runs can fail, lower log gains are drawn in on a log scale, so that none outweighs `FORBIDDEN`."""
OFF_TARGET = 1e3
"""What the whole range of the fidelity takes off the log value of a run that is not at the top."""
FIDELITY_TOLERANCE = 1e-6
"""Fidelities this close, relatively, are one level. It covers rounding to float32."""

# The hypervolume in the user's units

PLAUSIBLE_STDS = 2.0
"""A warp is followed so far beyond the most extreme predictions, and taken as straight from there on."""
LEAST_ROOM = 0.05
"""The best plausible value lies at least this share of the plausible range above a reference, for a way to share."""
KNOT_LOG_STEP = 0.3
MAX_KNOTS = 24
"""A warp gets a knot whenever its log slope has changed by this step, up to so many. A slope is then within about 15%,
and the errors cancel over a piece. Each knot takes as long as a point of the front."""
KNOT_GRID = 256
"""The points among which those changes are looked for."""
KNOT_RESOLUTION = 1e-6
"""Values this close, relatively, are too close to take the last slope between them."""

# The quadrature over a cheap run's outcomes

GRID_NODES = 24
GRID_HALF_WIDTH = 4.0
"""For one output, in standard deviations of the outcomes that lead to a success. It leaves out 1e-4 of them."""
JOINT_NODES = 256
"""For several outputs, where a grid would be too large. More would be more accurate, and slower in proportion."""
JOINT_STRETCH = 1.3
"""The nodes are spread this much wider than those outcomes, whose moments are only approximate."""
MAX_CORRELATION = 1 - 1e-9
"""Between a cheap run and the top level. It leaves a standard deviation to divide by."""
MAX_LOG_DROP = 30
"""The gain after a cheap run is kept within so many nats below the gain before it, as it can underflow."""

# Limits that keep values and gradients finite

LOG_ZERO = -1e12
"""The log of no gain."""
HUGE = 1e100
"""Stands for infinity. Its square is finite."""
TINY = 1e-300
"""Stands for zero under a logarithm."""
UNDERFLOW = 1e-250
"""A smaller gain counts as none, since the gradient of its logarithm would overflow."""
MAX_Z = 1e6
"""The most standard deviations between a mean and a bound."""
MIN_Z = -1e3
"""A threshold further below the mean truncates nothing, and its formulas would cancel to zero."""
MAX_ERFC_ARGUMENT = 25.0
"""Beyond it, `erfc` nears the subnormal numbers, which are slow."""
MIN_PIVOT = 1e-8
"""A value with less than this share of its variance left is determined by those before it."""
MIN_VARIANCE_SHARE = 1e-12
MIN_VARIANCE = 1e-200
"""What conditioning leaves of a variance at least. Less is rounding error."""

# The maximiser. Larger counts find better maxima, and make an ask slower.

RAW_SAMPLES = 256
INPUTS_PER_RAW_SAMPLES = 4
"""The wide sample has `RAW_SAMPLES` designs, and as many again for every so many features."""
NEARBY_SAMPLES = 96
NEARBY_CENTRES = 5
NEARBY_LOG10_STEPS = (-2.5, -0.7)
"""The sample near the best known designs. Its steps, in units of the box, span the widths that a peak has late on."""
CHUNK = 1024
"""The designs, times the cells of a front, that are scored at once. It bounds the memory."""
KEPT_SAMPLES = 12
"""Of each sample, so that some are left if the caller forbids the best."""
WIDE_STARTS = 2
"""The evolution strategy starts from so many of the wide sample's best, and from the best nearby design."""
GENERATIONS = 5
OFFSPRING = 32
PARENTS = 6
FIRST_STEP = 0.2
"""The length of the first generation's steps, in units of the box."""
STEP_LOG_STD = 0.5
STEP_DECAY = 0.7
"""Each step's length is log-normal, around this share of the parents'. A faster decay is more precise but local."""
LINEAR_HALVINGS = 12
NONLINEAR_HALVINGS = 6
"""Of a step that leaves the region. Non-linear constraints get fewer, as each halving calls the user's function."""
FEW_FEATURES = 10
"""Up to this many, evolution gets as close to a maximum as a gradient search does, in a fraction of the time."""
GRADIENT_STARTS = 3
GRADIENT_ITERATIONS = 20
LBFGS_OPTIONS = {"factr": 1e11, "maxls": 6}
"""A loose tolerance and short line searches, since a design need not be exact."""
SOLVER_MARGIN = 1e-8
"""Keeps the solver's tolerance from leaving the region of a linear inequality."""
CANDIDATE_TOLERANCE = 1e-9
"""The relative rounding error with which a candidate still meets a linear constraint."""
