"""The priors and tuning values of a hierarchy. Outputs are standardised, and evidence is in nats."""

# The weak prior. It keeps intervals wide at a few rows, and fades with more.
WEAK_SQUARES = 0.5  # added to the sum of squares, over (rows - 1)^3
ONE_ROW_SHAPE = 1.5  # one row says nothing of a variance, and this shape gives it a mean
LINKED_SHAPE = -0.25  # a flat prior on rho would use up a row, and a tight one none; this uses half
LINKED_SQUARES = 0.4  # the share of WEAK_SQUARES that a level with a rho gets, as its own part can be small
COEFFICIENT_PRECISION = 0.1  # times the prior's squares, so that a coefficient may be several times the outputs' std
LEAST_COVERAGE = 0.2  # rows that cover little of the level below understate their own level's std, at most fivefold
VAGUE_SPAN = 20.0  # the width, in logs, of the variances that the improper prior stands for; its evidence needs one

# Kernels. Saved surrogates depend on the order of the sums in `kernels`, and not on these.
SMOOTHER_DIFFERENCE = 1.0  # how much longer, in logs, a difference's lengthscales are expected to be
SMOOTHER_ROWS = (2, 5)  # that expectation grows between these counts, as a few rows cannot vouch for smoothness
LIKELY_TERM = (-1.0, 2.0)  # the mean and std of the logit of a term's weight
UNLIKELY_TERM = (-3.0, 3.0)
FEWEST_TO_COMPARE = 4  # fewer rows cannot tell kernels or links apart
FEWEST_TO_SHOW_INPUTS = 3  # two rows share a value by chance too easily to show that their level lacks an input
CHOICE_TOLERANCE = 0.02  # at which a search stops; the choices turn on whole nats

# What a choice must gain.
WARP_COST = 5.0  # a warp is the best of about exp(5) candidates
WARP_COST_PER_ROW = 0.1  # some mild warp gains a little on every row of any output, and predicts the extremes worse
UNWARP_COST = 1.0  # to drop the warp of the level below, which is one candidate
REFINE_GAIN = 1.0  # what the screen must promise, to fit a second new warp
WARP_ROUNDS = 2  # the second look is from the kernel that suits the first warp
NONLINEAR_COST = 3.0  # over the linear link, whose intervals are the surer
SEARCH_RELUCTANCE = 2.0  # more, to part with the warp or the roughness of the level below on a search's few close runs
SCREENING_NOISE = 1e-3  # of the outputs' variance: about what a crowd of good runs spans before a warp stretches it
CATCH_UP = 4.0  # per row: what the levels above could win back for a chain without warps

# Candidate warps.
FEWEST_TO_WARP = 3  # distinct values; two are the same under every warp, up to units
LOG_ORIGINS = 32  # candidates on each side
ORIGIN_GAP_DIVISOR = 10  # the likelihood has a pole at the extreme value, so an origin keeps this part of the next gap
SQUASH_RANKS = (0.5, 0.7, 0.9)  # the shares of the values that a squash may leave alone
SQUASH_WIDTHS = (0.5, 0.1, 0.02)  # of the span of those values
CHANCE_GAPS = 0.25  # no gap is sought among this share of the values, as a few can lie close together by chance
PASSED_ORIGIN_GAP = 1e-3  # of the typical distance: the least gap to a value that has passed a logarithm's origin
LARGEST_EXPONENT = 300.0  # the square of its exponential is still finite

# The average over the top level's forms. Odds are against no warp.
NEW_WARP_ODDS = 0.1  # of each kind, before WARP_COST_PER_ROW
CARRIED_WARP_ODDS = 1.0  # of the warp of the level below, which may be skewed by faults of its own
CARRIED_GAP_STD = 1.5  # in logs, of the gap to a logarithm's origin around that which the level below suggests
NEAREST_ORIGIN = 0.01  # of the gap between the two extreme values
ORIGIN_ZOOMS = 3  # each makes the grid finer around the best origin,
ZOOM_ORIGINS = 12  # by this many more; an even number, so that none repeats it
REFINING_ROUNDS = 3  # each costs a fit
NEGLIGIBLE_FORM = 6.0  # a kind of warp that promises this much less than the best gets no fit
FORM_TRUST = 0.5  # the power of the evidence; real errors are not Gaussian, and a warp can gain by chance on that

# The variance inflation of a model that must stay Gaussian.
PROBES = 32  # the points at which it is judged
PROBE_WEIGHTS = (0.7, 0.3)  # of the two designs between which each lies
INFLATION_DRAWN_ROWS = 600  # draws times rows: more rows leave less uncertainty, and make each draw dearer
INFLATION_DRAWS = (8, 16)  # the least and the most

# The ensemble.
MEMBERS = 64  # saved surrogates hold a divisor of this many draws
ENSEMBLE_DRAWN_ROWS = 1600  # draws times rows, as above
METROPOLIS_SWEEPS = 8  # to part the copies that resampling makes
EXTRAPOLATION_CERTAINTY = 0.95  # a prediction passes a warped extreme of the data only as far as is this certain

# The sparse level.
LARGEST_EXACT = 4000  # rows; an exact fit costs their cube. More are condensed into as many, so that there is no step
CHUNK = 2000  # rows at a time, which bounds the memory
SHARED_EVIDENCE = 3.0  # what roughness must gain at the level above, for which the other rows are given up
UNSHARPENED = 0.05  # the share of the smoothing that is not undone, or the pseudo-observations would be wild

# A search's cache, which keeps an ask quick at thousands of runs.
GROWTH = 1.15  # a level is fitted again once the number or the span of its values has grown by this factor
FEW_ROWS = 50  # up to this many, any new extreme renews the fit too, as it can change the warp
FITTED_ROWS = 120  # the most runs of one level that its hyperparameters are fitted to
KEPT_ROWS = 600  # and the most that the search is conditioned on
KEPT_UPPER_ROWS = 1200  # of all levels above the lowest, which a member factorises together

# Rounding.
SAME_VALUE = 1e-9  # outputs that differ by less, relatively, count as one in a warp
CONSTANT_OUTPUTS = 1e-14  # outputs whose relative span is less have no std
LEAST_ORIGIN_GAP = 1e-13  # relative, so that a logarithm's origin differs from the extreme value
ORIGIN_ROUNDING = 1e-12  # the same for an origin that has been moved
LEAST_GAP = 1e-100  # and for one at zero
QUANTILE_TOLERANCE = 1e-10  # in standard deviations
RANK_TOLERANCE = 1e-7  # normalised regressors that are this nearly dependent cannot be told apart
