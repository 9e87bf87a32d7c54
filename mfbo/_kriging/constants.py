"""The priors and tuning values of one Gaussian process. Inputs lie in a unit box, outputs are standardised, and a loss
is in nats.
"""

from math import log

# The prior on log lengthscales.
TYPICAL_LENGTHSCALE = 0.4  # its centre, times sqrt(d) since the distances in the box grow so
COMMON_STD = 1.5  # of their mean, which may stray far
SEPARATE_STD = 0.8  # of each from that mean, so that a handful of points gives a nearly isotropic kernel
PRIOR_REACH = 3.5  # above the centre it levels off, so that many points can switch an input off

# The prior on the log of the noise's share of the variance. It is wide, and counts only in the average over fits.
LOG_NOISE_MEAN = log(0.01)
LOG_NOISE_STD = 3.0

# The bounds of a search.
LOG_LENGTHSCALE_BOUNDS = (log(5e-3), log(1e4))  # the upper end is long enough to switch an input off
IGNORED = 40.0  # the log lengthscale of an input that a level lacks; saved models hold it
LOG_NOISE_BOUNDS = (log(1e-11), log(1e3))  # from under any nugget that matters, to nothing but noise
LOG_VARIANCE_BOUNDS = (log(1e-14), log(1e10))  # a difference between levels can be all but zero
WEIGHT_LOGIT_BOUNDS = (-25.0, 15.0)  # either term of a sum can vanish
RAW_PARAMETER_REACH = (-15.0, 100.0)  # around the start of a user's kernel; softplus is linear on the right
RHO_REACH = 1e3  # in standard errors, which is as good as unbounded

# Starting values. Shifts are added to all log lengthscales, and the best start is kept.
START_SHIFTS = (-1.2, 0.0, 1.0)
SMOOTHER_SHIFTS = (-1.4, -0.7)  # from the first kernel's fit, since a smoother kernel needs shorter lengthscales
FAR_ABOVE_PRIOR = 1.5  # if that fit lies this far above the prior's centre, it needs far shorter ones,
NEAR_PRIOR_SHIFTS = (-0.5, 0.2)  # so these around the centre are tried too
WARM_SHIFTS = (0.0, -0.3)  # from an earlier fit; more rows resolve finer detail
SINGULAR_SHIFTS = (0.0, -1.5, -3.0)  # in turn, until the covariance can be factorised
START_NOISE = 0.01  # the centre of the prior on the noise
START_VARIANCE = 0.3  # only a level without a closed form uses it, and most of those are differences
PROFILE_STEPS = 3  # alternations between the variance and rho, where they have no closed form

# Whether a level is noisy.
NOISE_EVIDENCE = 3.0  # what noise must gain, so that smooth levels stay interpolated
FAINT_NOISE = 1e-5  # a share this small flatters the Gaussian kernel on any smooth function,
FAINT_NOISE_COST = 0.5  # so it must gain this much more per row
NUGGET_AS_NOISE = 1e-6  # a nugget of this variance does the work of noise, without being reported as such
LITTLE_NOISE = 0.3  # a probe's share of the leave-one-out variance, which the data could just show
MUCH_NOISE = 0.03  # another probe's share of the variance, at the prior's lengthscales
PROBE_MARGIN = 1.0  # a probe is not optimised, so it may fall this short and still prompt a search

# Roughness.
ROUGH_LENGTH = 0.005  # the longest; the fit took it for noise, so it must be short beside the usual gaps between rows
ROUGH_REACH = 10.0  # lengths, at which its correlation is 5e-4
ROUGH_LENGTHS_TRIED = 4  # each costs a factorisation

# Many rows.
MANY_ROWS = 250  # beyond this a search starts from the previous fit or from a subset, and nothing is averaged
SUBSET_ROWS = 166  # enough for a start, at a third of the cost of MANY_ROWS
TOLERANCE_ROWS = 10  # the loss grows with the rows, so the tolerance is then per this many
SEARCH_GAIN_PER_ROW = 0.05  # about what a search can gain on its start; a kernel that trails by more is not searched
THREADED_ROWS = 1500  # below this a thread pool costs more than it saves

# L-BFGS-B.
MOST_EVALUATIONS = 200  # bounds the time of a search that creeps along a ridge
STALLED_EVALUATIONS = 3  # a search ends once this many lie within the tolerance of the best
STIFF_ROUNDS = 6  # of measuring the units anew, since a parameter can grow stiffer as the others settle
LBFGS_OPTIONS = {"m": 20, "factr": 10.0, "maxls": 6}  # a long memory is cheap; the rule above ends the search

# The average over hyperparameters.
CURVATURE_STEP = 0.05  # of finite differences; it is long, since gradients carry rounding noise
CURVATURE_RISE = 10.0  # a step that raises the loss by more has left the mode, and is shortened,
LEAST_CURVATURE_STEP = 1e-9  # down to this
NEGLIGIBLE_LOSS = 10.0  # a fit that trails the best by more is left out
PROPOSAL_STRETCH = 1.5  # proposals for an inflation are 1 + this / k times wider; more would leave few with any weight
FEWEST_PROPOSALS = 16  # so that each likely fit gets a pair, however few the draws
METROPOLIS_MEMORY = 0.75  # the share of its offset from the mode that a proposal keeps
DRAW_PROFILE_STEPS = 2  # fewer than PROFILE_STEPS, as a draw starts from its mode's values
LEAST_VARIANCE_CURVATURE = 0.5  # in the log variance: what one row gives
LEAST_VARIANCE_SHAPE = 1.5  # the variance's mean has a pole at a shape of one, which whole rows step over
MISSED = 0.05  # a Gaussian is matched to a distribution with heavier tails on the interval that misses this share

# Rounding.
NUGGET_EPSILONS = 4  # per row, which just covers the rounding of a factorisation
LATER_NUGGET = 1e-12  # of the prior variance, for points added later, whose covariance is a difference of large terms
LEAST_LATER_NUGGET = 1e-10  # the same where that variance is next to nothing
LEAST_SHARE = 1e-14  # of the variance, so that a variance can divide
TINY = 1e-300  # keeps a variance positive, so that an exact fit still has a logarithm, a root and a gradient
LARGEST_EXPONENT = 100.0  # smaller correlations would be denormal numbers, which slow LAPACK down many times over
LEAST_SQUARED_DISTANCE = 1e-30  # a square root has no derivative at zero
KEPT_BITS = 34  # data in different units differ in the later ones
SAME_DESIGN = 1e-9  # the length of the roughness in models that were saved without one

# Sample paths.
FEATURES = 4000  # the error of their covariance falls as the root of this
OCTAVES = 10  # equal shares of the frequencies are stretched by powers of these factors:
GAUSSIAN_STRETCH = 1.2
MATERN_STRETCH = 2.0  # its spectrum has the heavier tail

# The classifier of failures.
LATENT_VARIANCE = 100.0  # it dwarfs the unit noise, as most solvers fail the same way twice
CLASSIFIER_ROWS = 100  # of each outcome; a sweep costs their cube
EP_ROUNDS = 3  # of fitting the lengthscales at fixed sites, each followed by
EP_SWEEPS = 8  # updates of all sites at once,
EP_DAMPING = 0.6  # which would oscillate undamped
EP_STEP = 0.7  # how far a round may move a log lengthscale, since the sites hold only nearby
EP_TOLERANCE = 0.05  # a round's search is rough,
EP_EVALUATIONS = 6  # since the next sweeps move its optimum
