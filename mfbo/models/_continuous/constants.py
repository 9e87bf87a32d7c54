"""The priors and tuning values of the model of a continuous fidelity."""

from typing import NamedTuple

import numpy as np


class NormalPrior(NamedTuple):
    """Of one entry of `theta`, with the bounds of its search."""

    mean: float
    std: float
    bounds: tuple[float, float]


LOG_POWER = NormalPrior(np.log(1.3), 0.5, (np.log(0.25), np.log(5.0)))
"""Methods of first and of second order both lie within a standard deviation."""
LOG_ERROR_STD = NormalPrior(np.log(0.3), 2.5, (-12.0, 6.0))
"""At the furthest fidelity, relative to the response's. It is wide, as an error can be negligible or dominant."""
LOG_FIDELITY_LENGTHSCALE = NormalPrior(np.log(4.0), 1.2, (np.log(0.1), np.log(300.0)))
"""An error is expected to keep its shape over all the distances seen. That is what allows extrapolation."""
SHARE = NormalPrior(0.0, 0.5, (-5.0, 5.0))
"""A low fidelity may damp the response or amplify it, but seldom reverses it."""
COLUMN_PRIORS = (LOG_POWER, LOG_ERROR_STD, LOG_FIDELITY_LENGTHSCALE, SHARE)
"""In the order in which a stored `theta` has them."""
LOG_LENGTHSCALE_RATIO = NormalPrior(0.0, 1.0, (-5.0, 6.0))
"""Of the errors' lengthscales to the response's. Narrower borrows more from the response, and may be more wrong."""

TOLERANCE = 0.03
"""The gain, in nats, at which a search stops. A smaller one costs evaluations, and moves the fit within its error."""
NUGGET_FACTOR = 10
"""On the usual nugget. More makes a failed factorisation rarer, and interpolation less exact."""
STIFF_UNIT = 1e-3
"""A parameter that the data fix more finely than this stalls the usual search, so the fit is taken up again."""
ROUNDING_FLOOR = 1e-10
"""The noise variance that the standardised outputs then get, in the fit alone. It must exceed the nugget's."""
TINY_DISTANCE = 1e-12
"""Keeps the gradient of `h^p` finite at the target."""

PROBES = 32
DRAWS = 16
"""The points and draws over which the hyperparameters are averaged. More give a steadier factor, and cost more."""
PROBE_WEIGHTS = (0.7, 0.3)
"""A probe is this mix of two designs, which puts it off the runs and yet in the part of the box that they fill."""

FIDELITIES_FOR_A_POWER = 3
"""Without a run at the target, the limit, the error's size and its power are three unknowns."""
