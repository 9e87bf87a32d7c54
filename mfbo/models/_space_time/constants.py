"""The priors and tuning values of the space-time models.

SAVED MODELS DEPEND ON THE FIRST PART. They hold only data and hyperparameters, and build their posterior again on
loading, so a change there changes their predictions and needs a new format version. No saved model's predictions
depend on the second part.

Outputs are standardised. The forecasting model's values were chosen on the tables of `benchmarks/histories.py`.
"""

from itertools import product

import numpy as np

# ======================================================================================================================
# Part 1. Saved models depend on these.

# ---- Both models

NUGGET_FACTOR = 100
"""On the usual nugget, since the rows of one run are nearly collinear."""
LARGEST, LARGEST_MISS, LARGEST_STD = 1e60, 1e100, 1e150
"""A diverged run's values, its forecasts' errors, and their stds in the user's units are clipped, to have squares."""
EXCESS_RATIO = 9
"""A square beyond this many usual variances, which is three stds, is put down to the run itself."""
CONVERGED_MOVE = 0.01
"""A run has converged if it moves by less than this, relative to the differences between runs."""
SETTLED_ERROR = 1e-3
"""The settling time is when a run's error has fallen to this share of its largest."""
FEWEST_TO_JUDGE = 5
"""A run with fewer values neither looks converged nor stands for other runs."""
REPRESENTATIVE_SHARE = 0.75
"""Converged runs stand for all if they are this share of the runs as long. Otherwise only the quick ones converged."""
SAMPLE_COUNTS = (1e-6, 1e6)
"""The times, in settling times, between which sample paths of a Monte Carlo error have the right variance."""
WHITE_FREQUENCY = 1e9
"""Random features of such frequencies are independent between any two designs."""
DESIGN_GRID = 2**40
"""Designs are rounded to this many steps for those features, which would magnify a rounding error into a new draw."""

# ---- Picheny and Ginsbourger's model

TAIL_START, FEWEST_IN_TAIL = 0.8, 3
"""Convergence is judged after this share of a run, on at least so many values. A shorter tail is flat by chance."""
PEER_RATIO = 1.25
"""Runs whose lengths are within this factor are compared with each other."""
RESTLESS_START, FEWEST_PEERS = 0.75, 5
"""A run's movement is measured after this share of it, and compared only with a median of at least so many."""
FEWEST_FOR_NOISE = 6
"""Noise is measured on a run's later half, where the curve bends least, but on at least so many values."""
FEWEST_BENDS = 20
"""The fewest pairs of bends, over all runs, from which noise is measured."""
BORROWED_BENDS = 4
"""A run's own noise estimate is averaged with this many pairs' worth of the typical one, which steadies short runs."""
KEEP_ALL = 100
"""Up to this many rows none is dropped, as they cost little."""
ROW_BUDGET = 500
"""Beyond this many kept rows a run adds only its last, which bounds the cost of a fit."""
MOST_STOPS, STOP_QUANTILES = 6, (0.1, 0.5, 0.9)
"""With more distinct stopping times than this, longer runs keep rows only at these quantiles of them."""
LIKELY_STOPS = np.array([0.3, 0.45, 0.6, 0.8])
"""If all runs have converged, the shares of the settling time at which a new one might stop."""
FIRST_SERVED = 20
"""So many of the longest runs get their rows at those times before the budget goes to anything else."""
EARLIER_SHARES = (0.8, 0.6)
"""Shares of its length at which a run keeps a row too, if no converged run shows where it is heading."""

# ---- The forecasting model: one run's shape. Times are in units of the run's length.

START_UP = 0.25
"""The share of a history that is left out, since a solver's start says little about its end."""
FEWEST_VALUES, MOST_VALUES = 3, 24
"""With fewer values after that a history has no shape. More are averaged in blocks, which bounds the cost."""
EVEN_STEPS = 1e-6
"""Time steps that differ by less than this share are even, and their values are used without interpolation."""
TRENDS = np.array(list(product((0.5, 1.5, 4, 10), (0.15, 0.6, 3, 20))))
"""Each trend's rate of decay and lengthscale: from a slow drift to a quick fall, and from wiggly to smooth."""
RINGS = np.array(list(product((0, 1.5, 5), np.geomspace(1.2, 12, 8))))
"""Each ringing's rate of decay, which is zero for a limit cycle, and its frequency."""
BANDWIDTH = 0.15
"""Of a ringing, relative to its frequency, so that the bands fill the gaps of that grid."""
VALUES_PER_PERIOD = 3
"""A ringing with no more values per period than this cannot be told from noise."""
PLAIN_NOISES = (1e-8, 1e-5, 1e-3, 0.03, 1, 100)
"""The noise variances that go with a trend alone, relative to it: from none to nothing but noise."""
RINGING_TRENDS = np.flatnonzero(np.isin(TRENDS[:, 1], (0.6, 20)))
"""Only these trends go with ringing, which halves the bank."""
RINGING_VARIANCES, RINGING_NOISES = (0.01, 1, 1e3), (1e-6, 1e-3, 0.1)
"""The ringing's variances relative to the trend's, and the noise's relative to the larger of the two."""
TREND_NUGGET, LEAST_FORECAST_VARIANCE = 1e-10, 1e-12
"""Relative to a trend's variance. They cover the rounding errors of the smoothest trends."""
TEMPERING = 0.4
"""The power of the likelihood. No real history is one of these processes, so none may win outright."""
FARTHEST_HORIZON = 1e3
"""Every trend has died away by then."""
HISTORIES_AT_ONCE = 32
"""Trades memory for speed."""

# ---- The forecasting model: across runs

LONG_RUNS = 12
"""So many of the longest runs are also forecast from earlier times. More show the errors better, but cost rows."""
MOST_EARLIER_TIMES, EARLIER_QUANTILES = 4, (np.arange(3) + 0.5) / 3
"""Those times are where the other runs stop; or these quantiles of them, if there are more than so many."""
CLEARLY_SHORTER = 0.9
"""A time tells something new only if it is below this share of a run's length."""
KNOTS = np.array([0.06, 0.12, 0.2, 0.3, 0.45, 0.65, 1.0])
"""Shares of the longest length at which the typical std is measured. More trade time for detail."""
LIKELY_STOP_KNOTS = KNOTS[2:5]
"""If no run is short, the shares at which a new one might stop."""
TYPICAL_RUNS, TYPICAL_LENGTH = 5, 0.6
"""The typical std is the median of up to so many runs, which are longer than this share of the longest."""
LEAST_TYPICAL_STD = 1e-9
"""Relative to the largest, so that it has a logarithm."""
MOVEMENT_QUANTILE = 0.75
"""A history without a shape takes as its std this quantile of how far the long runs still moved."""
TRUST_STD = 0.3
"""Of the share of an extrapolation that comes true: its prior std, and how much it differs between runs."""
COMMON_SHARE, LENGTHSCALE_RATIO, LOG_TIME_LENGTHSCALE = 0.3, 0.6, 0.7
"""Of the forecasts' shared error: the part that all designs have, its lengthscales over the response's, and its
lengthscale in log time. Holding them trades flexibility for fewer parameters to fit."""
EARLIEST_SHARE = 0.25
"""Times below this share of the first knot count as that, so that time zero has a logarithm."""
OUTLIER_DISTANCE = 3.0
"""Beyond this distance from the median, a run's value is its own affair, and does not bend the response."""
VARIANCE_INFLATION = 4.0
"""A few full runs fix the errors' sizes only roughly, and the errors have heavy tails. Chosen on the benchmark."""
LEAST_SHAPE, LEAST_DIVISOR = 1.5, 0.5
"""Floors on the shape of a variance's posterior, and on that shape less one, so that its mean exists with few runs."""
TRANSIENT_NUGGET = 1e-10
"""Relative to the transient's variance. It covers the rounding errors in that difference of covariances."""

# ======================================================================================================================
# Part 2. These serve new fits, reports and plans.

MAX_HISTORY_ROWS = 2_000_000
"""The most training rows, which bounds the time and memory that sorting and reducing them take."""
LEAST_HELD_OUT_VARIANCE = 1e-12
"""The share of a held-out variance that remains however much of it was the run's own excess."""

# ---- The search

TOLERANCE, TOLERANCE_PER_ROW, EVALUATIONS = 1e-2, 1e-4, 80
"""When a search ends: at a gain of so many nats, or after so many evaluations. They trade accuracy for time."""
FIRST_SHIFTS, LATER_SHIFTS = (-1.0, 0.0, 1.0), (-1.2, -0.6)
"""Starting log lengthscales: around the prior's centre for the first kernel, and below its fit for the smoother one."""

# ---- The time covariance: a normal prior on its log parameters, with times in settling times

SOLVER_PRIOR = np.array(
    [  # median, std of the logarithm, lower bound, upper bound
        (0.1, 4.0, 1e-10, 1e4),  # the error's std at time 1, of which next to nothing is known
        (2.0, 1.5, 1e-2, 30.0),  # the logarithm of its fall until then
        (1.0, 0.7, 0.5, 4.0),  # the power, around the paper's
        (0.5, 1.5, 1e-2, 1e2),  # the lengthscale in time, at time 1
        (1.0, 2.0, 1e-2, 1e2),  # the bend of the time axis, eta / zeta
        (1e-3, 3.0, 1e-4, 10.0),  # the nugget, relative to the error's variance
        (0.03, 3.0, 1e-8, 1e3),  # the floor
    ]
)
MONTE_CARLO_PRIOR = np.array([SOLVER_PRIOR[0], *[(1.0, 4.0, 1.0, 1.0)] * 6])
"""It has only the first parameter. The others are held, and fill the same `state_dict` entry."""
FIRST_STAGE_RUNS, FIRST_STAGE_TIMES = 40, 12
"""The most runs, and values of each, that the first stage uses. They trade accuracy for time."""
BURN_IN, MOST_BURN_IN = 0.25, 0.5
"""The first stage leaves out this share of the settling time as start-up, but at most that share of a run."""
FIRST_STAGE_NUGGET = 1e-14
"""Keeps a run's covariance factorisable once its error has vanished."""
FIRST_STD_SHARE, LEAST_FIRST_STD = 0.3, 1e-9
"""The error's std starts at this share of the runs' movement, since most of that is earlier than time 1."""
FEWEST_INCREMENTS = 20
"""With so many values beyond each run's first, running means fix their own variance."""

# ---- Picheny and Ginsbourger's model: the response's log variance, the log ratio of the error's lengthscales to the
# response's, and the logit of the error's common share

SPACE_START = np.array([0.0, -0.5, 0.0])
"""The error is expected to vary faster across designs than the response does."""
SPACE_PRIOR_STD = np.array([np.inf, 1.5, 2.0])
"""Of a normal prior around zero. The variance has the weak prior of all models in its place."""
SPACE_BOUNDS = np.array([(-25.0, 20.0), (-6.0, 3.0), (-8.0, 8.0)])
"""Wider bounds would trade a well-conditioned covariance for freedom."""

# ---- The forecasting model

SIZES_PRIOR = np.array(
    [  # median, scale of the logarithm, lower and upper bound of the logarithm
        (1.0, 2.0, -12.0, 10.0),  # the response's std
        (0.1, 1.5, -12.0, 3.0),  # the idiosyncratic std, relative to that
        (0.5, 1.0, -6.0, 20.0),  # the shared error's, relative to a typical forecast's std
        (0.7, 0.4, -3.0, 6.0),  # a forecast's own error's, relative to its std
        (0.5, 1.5, -8.0, 1.0),  # what a run's distance from the others adds to its idiosyncratic std
        (0.5, 1.0, -8.0, 2.0),  # what its last forecast's std adds
    ]
)
SIZES_PRIOR_DOF = 4
"""That prior is Student's, so that the data can overrule it."""
SCALE_QUANTILE = 0.75
"""This quantile of the runs' distances from the median is their usual distance, since some runs may have diverged."""
LEAST_SCALE = 1e-14
"""Relative to the outputs. Smaller differences are rounding."""
CONVERGED_STDS = 2
"""A run is reported as converged only if so many of its forecast's stds count as no movement too."""
TRUST_MEAN = 0.7
"""The prior mean of the share of a run's own extrapolation that comes true."""
TRUST_GRID = np.linspace(TRUST_MEAN - 3 * TRUST_STD, TRUST_MEAN + 3 * TRUST_STD, 37)
"""The shares over which its posterior is summed: three prior stds each way."""
OUTCOME_RATIO = 1.5
"""A run shows how an earlier forecast turned out if it went on to this multiple of that time."""
ERROR_FACTORS, LARGEST_OWN_FACTOR = np.geomspace(0.1, 1e4, 16), 10
"""How far off the forecasts' stds may be. Beyond the second, an error can only be an offset that the runs share."""
OFFSET_NUGGET = 0.1
"""The variance by which that offset differs between runs, relative to its own."""
LEAST_RELATIVE_STD = 1e-6
"""Relative to the median, so that no forecast counts as exact."""

# ---- Planning

MOST_PLANNED_RUNS = 1000
"""Scoring a length factorises a matrix with a row per run."""
PLANNED_LENGTHS = np.linspace(0.1, 1, 28)
"""The shares of the longest time that are compared by default. Their number trades resolution for time."""
PLANNING_PROBES = 512
"""The designs over which a plan's variance is averaged or maximised."""
