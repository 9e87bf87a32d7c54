"""Cross-validation at fixed lengthscales, with the coefficients and variances estimated anew for each fold.

Where the levels have a closed form, no fold needs a factorisation (Le Gratiet, Proposition 3). With `P` a level's
precision once its coefficients are integrated out, and `f` the fold, that level's own errors are `P_ff^-1 (P y)_f`. The
errors of the level below, which has lost the same designs, are added times rho.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from mfbo._hierarchy.level import Level, SolvedLevel, process_of
from mfbo._hierarchy.observations import match_rows
from mfbo._kriging.constants import TINY
from mfbo._kriging.correlations import Array
from mfbo._kriging.regression import expected_variance, solve_lower
from mfbo._kriging.selection import polish


def held_out(levels: Sequence[SolvedLevel], folds: Sequence[np.ndarray], depth: int) -> tuple[Array, Array]:
    """The errors and their variances, fold after fold, when top-level rows leave the top `depth` levels."""
    affected = levels[-depth:]
    if all(solved.system.closed_form for solved in affected):
        downdates = [_Downdate(solved) for solved in affected]
        results = [_closed_form(downdates, fold) for fold in folds]
    else:
        results = [_refit(levels, fold, depth) for fold in folds]
    errors, variances = map(np.concatenate, zip(*results, strict=True))
    return errors, variances


class _Downdate:
    """Removes rows from a solved level through blocks of `K^-1`."""

    def __init__(self, solved: SolvedLevel) -> None:
        self.solved = solved
        regression = solved.regression
        self._inverse = regression.inverse()
        self._basis = solve_lower(regression.factor, regression.basis, transposed=True)  # K^-1 H
        self._weights = solve_lower(regression.factor, regression.residual, transposed=True)  # P y
        self._covariance = regression.coefficient_root @ regression.coefficient_root.T

    def predict(self, fold: np.ndarray, errors_below: Array, variances_below: Array) -> tuple[Array, Array]:
        regression, system = self.solved.regression, self.solved.system
        rows_left = len(system) - len(fold)
        shape = system.prior.shape_after(rows_left)
        if shape <= 0 or rows_left < system.prior.flat:
            raise ValueError("A fold leaves too few rows to estimate the model. Use more `folds`, or prior='weak'.")
        inverse = self._inverse[fold[:, None], fold]
        basis = self._basis[fold]
        weights = self._weights[fold]
        leverage = basis @ self._covariance
        solution = np.linalg.solve(inverse - leverage @ basis.T, np.column_stack([weights, leverage]))
        errors = solution[:, 0]

        # The posterior of the variance and the coefficients without the fold.
        squares = max(regression.squares - weights @ errors, 2 * system.prior.scale, TINY)
        variance = expected_variance(shape, squares) * self.solved.parameters.variance_inflation
        coefficients = regression.coefficients - errors @ leverage
        covariance = self._covariance + leverage.T @ solution[:, 1:]

        # Rho's regressors, padded to the full width. They now multiply the held-out prediction of the level below.
        G = np.zeros_like(basis)
        G[:, self.solved.level.spec.trend.size :] = system.G[fold]
        rho = G @ coefficients
        simple = np.linalg.inv(inverse)  # the covariance of simple kriging
        unexplained_basis = simple @ basis - G * errors_below[:, None]
        own = variance * (simple.diagonal() + (unexplained_basis @ covariance * unexplained_basis).sum(1))
        mean_squared_rho = rho**2 + variance * (G @ covariance * G).sum(1)
        return errors + rho * errors_below, own + mean_squared_rho * variances_below


def _closed_form(downdates: Sequence[_Downdate], fold: np.ndarray) -> tuple[Array, Array]:
    *lower, top = downdates
    lower_folds: list[np.ndarray] = []
    rows = fold
    for above in reversed(downdates[1:]):
        rows = above.solved.level.rows_below[rows]
        lower_folds.insert(0, rows)
    errors = variances = np.zeros(len(fold))
    for downdate, rows in zip(lower, lower_folds, strict=True):
        _, first, back = np.unique(rows, return_index=True, return_inverse=True)  # replicates share a row below
        errors, variances = downdate.predict(rows[first], errors[first], variances[first])
        errors, variances = errors[back], variances[back]
    errors, variances = top.predict(fold, errors, variances)
    return errors * top.solved.frame.scale, variances * top.solved.frame.scale**2


def _refit(levels: Sequence[SolvedLevel], fold: np.ndarray, depth: int) -> tuple[Array, Array]:
    held = levels[-1].level.data[fold]
    refitted = list(levels[:-depth])
    for solved in levels[-depth:]:
        spec, data, parameters = solved.level.spec, solved.level.data, solved.parameters
        # At a depth of one, replicates outside the fold stay.
        removed = np.isin(np.arange(len(data)), fold) if depth == 1 else match_rows(data.x, held.x) >= 0
        level = Level(spec, data[~removed], solved.frame, refitted)
        system = level.system(parameters.prior)
        if not system.closed_form:
            hyper = polish(system, solved.hyper, spec.criterion, spec.tolerance, kernel=False)
            parameters = replace(parameters, hyper=hyper, variance_shape=system.variance_shape(hyper))
        refitted.append(SolvedLevel(level, parameters))
    process, top = process_of(refitted), refitted[-1]
    points = process.project(torch.from_numpy(held.x), torch.from_numpy(held.s))
    noise = (top.hyper.noise * top.variance + top.stage.nugget) * top.frame.scale**2 + held.noise
    return held.y - points.mean.numpy(), process.variance(points).clamp_min(0).numpy() + noise
