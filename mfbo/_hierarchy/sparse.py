"""A lowest level of very many rows, as a few pseudo-observations that give nearly the same predictions.

The warp and the kernel come from a sample. All `n` rows then enter the fully independent training conditional (FITC)
approximation on `m` inducing points. With `K = L L'` their kernel matrix and `K_mn` that with the rows,

    Phi = L^-1 K_mn,    W = 1 / (k(x, x) - diag(Phi' Phi) + noise),    mean = L (I + Phi W Phi')^-1 Phi W y.

Each inducing point becomes a pseudo-observation, as precise as the rows nearest to it are together, with a value for
which exact kriging gives about that mean. The levels above stay exact. Variances here are shares of the kernel's.

Pseudo-observations lose what is peculiar to single rows. Where the level above shares that, the sample is kept instead.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from mfbo._hierarchy import constants
from mfbo._hierarchy.choice import Chain, add_level, carried_warp, may_be_rough
from mfbo._hierarchy.forms import with_fine_origin
from mfbo._hierarchy.level import SolvedLevel
from mfbo._hierarchy.level_fit import Form, LevelFit, fit_level
from mfbo._hierarchy.observations import Observations, match_rows
from mfbo._hierarchy.regressors import Regressors
from mfbo._hierarchy.spec import LevelSpec, Link
from mfbo._hierarchy.warps import warped
from mfbo._kriging.correlations import Array
from mfbo._kriging.progress import tick
from mfbo._kriging.regression import training_nugget


def fit_sparse(data: Observations, spec: LevelSpec) -> LevelFit:
    """The lowest level of sorted observations."""
    rows = data.at_level(0)
    order = _by_priority(rows, data.x[data.s > 0])
    sample = rows[np.unique(order[: constants.LARGEST_EXACT])]
    (fit,) = add_level([Chain()], sample, spec)[0].fits
    fit = with_fine_origin(fit, sample, [])
    if may_be_rough(replace(fit, rows=rows)):  # a repeat that differs may lie outside the sample
        rough = fit.as_rough()
        if _is_shared(rough, fit, data.at_level(1)):
            return replace(rough, run_noise=rough.solved.stage.noise * rough.solved.frame.scale**2)
    first_of_design = np.sort(np.unique(rows.x[order], axis=0, return_index=True)[1])
    return with_all_rows(fit, rows, rows.x[order[first_of_design[: constants.LARGEST_EXACT]]])


def _is_shared(rough: LevelFit, noisy: LevelFit, above: Observations) -> bool:
    """Whether the rows of the level above are clearly more likely on top of the first version of a fit."""
    if len(above) < constants.FEWEST_TO_COMPARE:
        return False
    data = Observations.stacked([rough.rows, above])
    spec = replace(rough.solved.level.spec, rho=Regressors.constant(data.x.shape[1]), noise="auto")
    form = Form(carried_warp(rough, above), Link.LINEAR)
    shared, unshared = (fit_level(data, spec, [below], form).evidence for below in (rough, noisy))
    return shared > unshared + constants.SHARED_EVIDENCE


def _by_priority(rows: Observations, designs_above: Array) -> np.ndarray:
    """The two extremes, which the warp must span; those that the levels above share; then all, at random."""
    shared = match_rows(designs_above, rows.x)
    shared = np.unique(shared[shared >= 0])[: constants.LARGEST_EXACT // 2]
    return np.r_[rows.y.argmin(), rows.y.argmax(), shared, np.random.default_rng(0).permutation(len(rows))]


def with_all_rows(fit: LevelFit, rows: Observations, inducing: Array) -> LevelFit:
    """The same kernel without noise of its own, on pseudo-observations that each state theirs."""
    solved, warp = fit.solved, fit.form.warp
    frame, variance = solved.frame, solved.variance
    intercept = solved.regression.coefficients[0]
    z = warped(rows, warp)
    noise = solved.hyper.noise + z.noise / frame.scale**2 / variance
    values, pseudo_noise = pseudo_observations(solved, rows.x, frame.standardised(z.y) - intercept, noise, inducing)

    y = warp.inverse(frame.offset + frame.scale * (values + intercept))
    stated_noise = pseudo_noise * variance * frame.scale**2 * np.exp(-2 * warp.log_slope(y))
    pseudo = Observations(inducing, np.zeros(len(y), dtype=int), y, stated_noise)
    parameters = replace(solved.parameters, hyper=replace(solved.hyper, noise=0.0, variance=variance))
    sparse = LevelFit.at(parameters, solved.level.spec, pseudo, fit.form, [])
    return replace(sparse, run_noise=solved.stage.noise * frame.scale**2)


def pseudo_observations(solved: SolvedLevel, x: Array, y: Array, noise: Array, inducing: Array) -> tuple[Array, Array]:
    """The `m` values and noise variances, from `n x d` designs with their centred outputs and noise variances."""
    kernel = solved.stage.covariance
    points = solved.level.regressors(torch.from_numpy(inducing))[0]
    K = kernel.between(points, points).numpy()
    nugget = training_nugget(None, len(K))  # which exact kriging will add too
    L = cholesky(K + nugget * np.eye(len(K)), lower=True)

    information = np.eye(len(K))  # I + Phi W Phi'
    projected = np.zeros(len(K))  # Phi W y
    precisions = np.zeros(len(K))
    for start in range(0, len(x), constants.CHUNK):
        part = slice(start, start + constants.CHUNK)
        u = solved.level.regressors(torch.from_numpy(x[part]))[0]
        cross = kernel.between(u, points).numpy()
        nearest = (2 * cross - K.diagonal()).argmax(1)  # in the kernel's own metric
        Phi = solve_triangular(L, cross.T, lower=True, overwrite_b=True, check_finite=False)
        unexplained = kernel.diagonal(u).numpy() - np.square(Phi).sum(0)
        W = 1 / (unexplained.clip(nugget) + noise[part])
        projected += Phi @ (W * y[part])
        Phi *= np.sqrt(W)
        information += Phi @ Phi.T
        precisions += np.bincount(nearest, W, len(K))
        tick()

    mean = L @ cho_solve(cho_factor(information), projected)
    pseudo_noise = 1 / precisions.clip(1.0)
    # Kriging will smooth the values by K (K + noise)^-1, so they are sharpened first by nearly its inverse.
    regularised = K + np.diag(nugget + constants.UNSHARPENED * pseudo_noise)
    return mean + pseudo_noise * cho_solve(cho_factor(regularised), mean), pseudo_noise
