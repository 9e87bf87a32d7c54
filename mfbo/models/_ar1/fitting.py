"""Fitting the levels one after the other."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from gpytorch.kernels import Kernel

from mfbo._hierarchy.level import Level, Solved
from mfbo._hierarchy.observations import Observations, bounding_box, noise_policy, spread, used_inputs
from mfbo._kriging.averaging import modes_of, variance_inflation
from mfbo._kriging.likelihood import Hyperparameters
from mfbo._kriging.regression import Prior
from mfbo._kriging.selection import Selection
from mfbo.models._ar1.options import LevelOptions
from mfbo.models._ar1.priors import ConjugatePrior, standardised, weak
from mfbo.models._ar1.state import Fitted, Frame, LevelState

DRAWN_ROWS = 600
"""Draws times rows, in the average over a level's ranges. More rows leave less doubt, and make each draw dearer."""


def solve(
    options: Sequence[LevelOptions], states: Sequence[LevelState], data: Observations, fit: bool = False
) -> list[Solved]:
    """Condition each level on its data. With `fit`, first refit from the lowest level whose data changed."""
    levels: list[Solved] = []
    digest = hashlib.blake2b(digest_size=6)  # small enough for a float64 buffer
    for index, (option, state) in enumerate(zip(options, states, strict=True)):
        rows, (fitted, fitted_to) = data[data.s == index], state.read()
        used = used_inputs(data, index)
        if fit:
            digest.update(_fingerprint(option, rows) + used.tobytes())
        code = int.from_bytes(digest.digest())
        if fitted is not None and (not fit or fitted_to == code):
            level = Level(option, rows, fitted.frame, levels)
        else:
            level = Level(option, rows, frame_of(option, data, levels), levels)
            fitted = estimate(level, fitted, fit, used)
            if fit:
                state.store(fitted, code)
        levels.append(Solved(level, fitted))
    return levels


def _fingerprint(options: LevelOptions, rows: Observations) -> bytes:
    if isinstance(options.kernel, Kernel) or options.trend.function or options.rho.function:
        return np.random.default_rng().bytes(16)  # there is no telling whether the user's objects have changed
    with np.printoptions(precision=17):
        return repr(options).encode() + b"".join(part.tobytes() for part in (rows.x, rows.y, rows.noise))


def frame_of(options: LevelOptions, data: Observations, below: Sequence[Solved]) -> Frame:
    """Units that do not depend on the levels above, unless the data so far are too few to give any."""
    so_far, y = data[data.s <= len(below)], data.y[data.s == len(below)]
    centre, width = bounding_box(so_far.x if len(so_far) > 1 and np.ptp(so_far.x, axis=0).all() else data.x)
    if below:
        offset, scale = below[-1].level.frame.offset, below[-1].level.frame.scale
    else:
        offset = float(data.y.mean())
        scale = spread(data.y) or abs(offset) or 1.0
    offset = float(y.mean()) if len(y) else offset
    return Frame(centre, width, offset if options.trend.degree is not None else 0.0, spread(y) or scale)


def prior_of(level: Level) -> Prior:
    options = level.options
    if isinstance(options.prior, ConjugatePrior):
        return standardised(options.prior, *level.to_user(), level.frame.scale)
    if options.prior == "jeffreys":
        return Prior.jeffreys(options.trend.size + options.rho.size)
    coverage = spread(level.lower) if level.below else 1.0
    return weak(options.trend, options.rho, len(level.data), coverage)


def estimate(level: Level, previous: Fitted | None, search: bool, used: np.ndarray) -> Fitted:
    """Fit a level on the inputs `used`; without `search`, give starting values."""
    options, system = level.options, level.system(prior_of(level))
    families = options.families(level.frame.width, len(system), used)
    selection = Selection(families, noise_policy(options.noise, level.data), options.criterion, options.tolerance)
    fits: list[Hyperparameters]
    if not search:
        hyper, fits = selection.guess(system), []
    elif previous is None or isinstance(options.kernel, Kernel):
        hyper, fits = selection.fit(system)
    else:
        theta = previous.hyper.theta + np.log(previous.frame.width / level.frame.width)
        hyper, fits = selection.fit(system, replace(previous.hyper, theta=theta))
    fitted = Fitted(level.frame, system.prior, hyper, system.variance_shape(hyper))
    rivals = [each for each in fits if (each.noise > 0) == (hyper.noise > 0)]
    if options.prior != "weak" or not hyper.family.proper or not rivals:
        return fitted
    draws = int(np.clip(DRAWN_ROWS // len(system), 8, 16))
    return replace(fitted, widening=variance_inflation(system, hyper, modes_of(system, rivals), *level.probes(), draws))
