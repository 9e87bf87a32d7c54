"""A lowest level of very many rows, condensed into a few made-up runs that give nearly the same predictions.

The choices and the kernel come from a sample. All rows then enter the fully independent training conditional
(FITC) approximation, whose inducing points become the made-up runs. The levels above stay exact.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from mfbo._hierarchy.choice import Choices, choose
from mfbo._hierarchy.ensemble import Ensemble, draw_level
from mfbo._hierarchy.level import Level, Solved
from mfbo._hierarchy.level_fit import LevelFit, warped
from mfbo._hierarchy.observations import Observations, match_rows
from mfbo._kriging.correlations import Array
from mfbo._kriging.progress import tick
from mfbo._kriging.regression import training_nugget

LARGEST_EXACT, INDUCING = 4000, 2000
CHUNK = 2000
UNSHARPENED = 0.05


def fit_condensed(data: Observations, options: Choices) -> Ensemble:
    """For sorted observations whose lowest level has more than `LARGEST_EXACT` rows."""
    rows, above = data[data.s == 0], data[data.s > 0]
    shared, extremes = match_rows(above.x, rows.x), [rows.y.argmin(), rows.y.argmax()]  # the warp must span all rows
    shuffled = np.random.default_rng(0).permutation(len(rows))
    order = np.r_[extremes, np.unique(shared[shared >= 0])[: INDUCING // 2], shuffled]
    (fit,) = choose(rows[np.unique(order[:INDUCING])], replace(options, noise=options.noise[:1], repeatable=False))
    first_of_design = np.sort(np.unique(rows.x[order], axis=0, return_index=True)[1])
    base = _condensed(fit, rows, rows.x[order[first_of_design[:INDUCING]]])
    data = Observations(*(np.concatenate(pair) for pair in zip(_parts(base.rows), _parts(above), strict=True)))
    levels = [draw_level(each) for each in choose(data, options, (base,))]
    scatter = fit.solved.stage.noise * fit.solved.level.frame.scale**2
    return Ensemble(data, [replace(levels[0], scatter=scatter), *levels[1:]])


def _parts(data: Observations) -> tuple[Array, Array, Array, Array]:
    return data.x, data.s, data.y, data.noise


def _condensed(fit: LevelFit, rows: Observations, designs: Array) -> LevelFit:
    """The same kernel without noise of its own, on made-up runs at these designs that each state their noise."""
    level, fitted, warp = fit.solved.level, fit.solved.fitted, fit.form.warp
    frame, variance, mean = level.frame, fit.solved.variance, fit.solved.regression.coefficients[0]
    z = warped(rows, warp)
    noise = fitted.hyper.noise + z.noise / frame.scale**2 / variance
    values, shares = _inducing(fit, rows.x, (z.y - frame.offset) / frame.scale - mean, noise, designs)
    y = warp.inverse(frame.offset + frame.scale * (values + mean))
    stated = shares * variance * frame.scale**2 * np.exp(-2 * warp.log_slope(y))
    made_up = Observations(designs, np.zeros(len(y), dtype=int), y, stated)
    fitted = replace(fitted, hyper=replace(fitted.hyper, noise=0.0, variance=variance))
    return LevelFit(made_up, fit.form, Solved(Level(level.options, warped(made_up, warp), frame, []), fitted), ())


def _inducing(fit: LevelFit, x: Array, residuals: Array, noise: Array, designs: Array) -> tuple[Array, Array]:
    """Values at the designs, and their noise, for which exact kriging has about the approximation's mean.

    Noise is in shares of the kernel's variance. A made-up run is as precise as the rows nearest to it are together.
    """
    kernel, regressors = fit.solved.stage.covariance, fit.solved.level.regressors
    points = regressors(torch.from_numpy(designs))[0]
    K = kernel.between(points, points).numpy()
    nugget = training_nugget(None, len(K))  # which exact kriging will add too
    root = cholesky(K + nugget * np.eye(len(K)), lower=True)
    information, evidence, precisions = np.eye(len(K)), np.zeros(len(K)), np.zeros(len(K))
    for start in range(0, len(x), CHUNK):
        part = slice(start, start + CHUNK)
        u = regressors(torch.from_numpy(x[part]))[0]
        cross = kernel.between(u, points).numpy()
        nearest = (2 * cross - K.diagonal()).argmax(1)
        features = solve_triangular(root, cross.T, lower=True, overwrite_b=True, check_finite=False)
        unexplained = kernel.diagonal(u).numpy() - np.square(features).sum(0)
        weights = 1 / (unexplained.clip(nugget) + noise[part])
        evidence += features @ (weights * residuals[part])
        features *= np.sqrt(weights)
        information += features @ features.T
        precisions += np.bincount(nearest, weights, len(K))
        tick()
    means, shares = root @ cho_solve(cho_factor(information), evidence), 1 / precisions.clip(1.0)
    # Kriging will smooth the values, so they are sharpened first; but not without limit, or they would be wild.
    return means + shares * cho_solve(cho_factor(K + np.diag(nugget + UNSHARPENED * shares)), means), shares
