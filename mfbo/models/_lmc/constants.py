"""The priors and tuning values of the LMC model. Losses are in nats, and outputs are standardised."""

from typing import NamedTuple

import numpy as np

# Priors

POLYNOMIAL_PRECISION = 1e-4
"""Of the prior on a polynomial trend's coefficients. It only keeps them finite where the rows are too few."""
USER_TREND_PRECISION = 1e-12
"""The same for a user's regressors, whose units are unknown."""
EMPTY_INTERCEPT_PRECISION = 1.0
"""An output without rows is expected near the one before it. Any other intercept has a flat prior."""
SLOPE_STD = 10.0
"""Of the prior on an output's slope on what an earlier one adds. It is centred on zero, so that signs do not matter."""
ROWS_FOR_A_SLOPE = 2
"""Fewer rows cannot show a slope. Its prior is then centred on one, with a standard deviation of one."""
FREE_LOG_SCALE = 12.0
"""Log scales beyond this are pulled back, even under maximum likelihood, where an exact fit would drive them on."""
MAX_LOG_SCALE = 30.0
"""A step beyond this is refused, before the covariance overflows."""
LOG_NOISE_BOUNDS = (np.log(1e-12), np.log(10.0))
"""From about the nugget to well above an output's whole variance."""

# Starting points

AR1_OPTIONS = {"rho": "constant", "criterion": "restricted", "prior": "weak", "nugget": None, "tolerance": 0.01}
"""Of the AR1 fit that the search starts from. A constant rho makes it a Markovian LMC, and a start may be rough."""
START_COUPLING = 0.5
"""The size of the raw couplings at a start from equal scales: between independent outputs and identical ones."""
SYMMETRIC_START_COUPLINGS = (0.3, 0.9)
"""A symmetric structure starts from both weakly and strongly related outputs."""
MAX_ROTATIONS = 3
"""The ways of dealing the AR1 kernels to a symmetric structure's latent processes. More try more modes, at a cost."""
SHARE_OF_LIMIT = 0.9
"""How near to its limit a coefficient on a cycle may start. At the limit, its gradient vanishes."""

# The search


class Round(NamedTuple):
    """Each start gets this many evaluations of the loss, and the best `survivors` go on."""

    evaluations: int
    survivors: int = 1
    fit_lengthscales: bool = True


RACE = (Round(12, 4, fit_lengthscales=False), Round(15, 2), Round(30))
"""Longer rounds drop a slow starter less often, and cost more. The first reuses its correlation matrices."""
HOPELESS_GAP = 10.0
HOPELESS_GAP_PER_ROW = 0.5
"""A start that trails the leader by the sum of these leaves the race. Differences in the loss grow with the rows."""
KERNEL_TRIAL = Round(15)
"""What another kernel gets to beat the winner's. It starts from the winner, so one short round does."""
GAUSSIAN_SHIFT = -0.7
"""Added to log lengthscales when the Gaussian kernel replaces a rougher one, which fits with longer lengthscales."""
RESTARTS = 4
RESTART_EVALUATIONS = 60
"""The most that the winner gets. Each restart measures the couplings' standard errors anew."""
TOLERANCE = 5e-3
"""The gain at which one local search stops. It is far below what the data can tell apart."""
RESTART_GAIN = 10 * TOLERANCE
"""The gain that earns another restart."""
STEP_IN_STANDARD_ERRORS = 2.0
"""A unit step of the search, along a direction that the data fix. Longer steps are quicker, and overshoot more."""

# Prediction

AR1_WEIGHT = 0.25
"""Of the AR1 fit, in the mixture that another structure's intervals must cover. More is safer, and wider."""
PROBES = 128
"""The points at which the two are compared. A power of two keeps a Sobol sequence balanced."""
OWN_VARIANCES = (1.5, 1.5, 12.5, 3.75)
"""Of the independent process of an output with 0 to 3 rows. Two or three rows can understate its scale badly."""
OWN_LENGTHSCALE_RATIO = 2.0
"""That process's lengthscales are the prior's over this. Shorter ones let its few rows vouch for less of the box."""
LOADING_JITTER = 1e-12
"""The share of a raw loading's information that is added to its prior precision, since some are collinear."""
