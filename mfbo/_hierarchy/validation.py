"""Cross-validation at fixed ranges, with the coefficients and variances estimated anew for each fold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from mfbo._hierarchy.level import Level, Solved, process_of
from mfbo._hierarchy.observations import match_rows
from mfbo._kriging.correlations import Array
from mfbo._kriging.regression import expected_variance, solve_lower
from mfbo._kriging.selection import polish


def held_out(levels: Sequence[Solved], folds: Sequence[np.ndarray], depth: int) -> tuple[Array, Array]:
    """The errors and their variances, fold after fold, when top-level rows leave the top `depth` levels."""
    affected = levels[len(levels) - depth :]
    if all(solved.system.closed_form for solved in affected):
        downdates = [_Downdate(solved) for solved in affected]
        results = [_closed_form(downdates, fold) for fold in folds]
    else:
        results = [_refit(levels, fold, depth) for fold in folds]
    errors, variances = map(np.concatenate, zip(*results, strict=True))
    return errors, variances


class _Downdate:
    """Removes rows from a solved level through blocks of its inverse (Le Gratiet, Proposition 3)."""

    def __init__(self, solved: Solved) -> None:
        self.solved, regression = solved, solved.regression
        self._inverse = regression.inverse()
        self._basis = solve_lower(regression.factor, regression.basis, transposed=True)
        self._weights = solve_lower(regression.factor, regression.residual, transposed=True)
        self._covariance = regression.coefficient_root @ regression.coefficient_root.T

    def predict(self, fold: np.ndarray, errors_below: Array, variances_below: Array) -> tuple[Array, Array]:
        regression, system = self.solved.regression, self.solved.system
        shape = system.prior.shape_after(len(system) - len(fold))
        if shape <= 0 or len(system) - len(fold) < system.prior.flat:
            raise ValueError("A fold leaves too few rows to estimate the model. Use more `folds`, or prior='weak'.")
        inverse, basis, weights = self._inverse[fold[:, None], fold], self._basis[fold], self._weights[fold]
        lever = basis @ self._covariance
        solved = np.linalg.solve(inverse - lever @ basis.T, np.column_stack([weights, lever]))
        errors = solved[:, 0]
        variance = expected_variance(shape, max(regression.squares - weights @ errors, 2 * system.prior.scale, 1e-300))
        variance = variance * self.solved.fitted.widening
        covariance = self._covariance + lever.T @ solved[:, 1:]
        # Rho's regressors, padded to the full width. They now multiply the held-out prediction of the level below.
        G = np.zeros_like(basis)
        G[:, self.solved.level.options.trend.size :] = system.G[fold]
        rho = G @ (regression.coefficients - errors @ lever)
        simple = np.linalg.inv(inverse)
        gaps = simple @ basis - G * errors_below[:, None]
        own = variance * (simple.diagonal() + (gaps @ covariance * gaps).sum(1))
        growth = rho**2 + variance * (G @ covariance * G).sum(1)
        return errors + rho * errors_below, own + growth * variances_below


def _closed_form(downdates: Sequence[_Downdate], fold: np.ndarray) -> tuple[Array, Array]:
    folds = [fold]
    for downdate in downdates[:0:-1]:
        folds.insert(0, downdate.solved.level.rows_below[folds[0]])
    errors, variances = np.zeros(len(fold)), np.zeros(len(fold))
    for downdate, rows in zip(downdates[:-1], folds, strict=False):
        distinct, back = np.unique(rows, return_index=True, return_inverse=True)[1:]  # replicates share a row below
        errors, variances = (v[back] for v in downdate.predict(rows[distinct], errors[distinct], variances[distinct]))
    errors, variances = downdates[-1].predict(fold, errors, variances)
    scale = downdates[-1].solved.level.frame.scale
    return errors * scale, variances * scale**2


def _refit(levels: Sequence[Solved], fold: np.ndarray, depth: int) -> tuple[Array, Array]:
    held = levels[-1].level.data[fold]
    below = list(levels[: len(levels) - depth])
    for solved in levels[len(levels) - depth :]:
        options, data, fitted = solved.level.options, solved.level.data, solved.fitted
        if solved is levels[-1] and depth == 1:
            keep = np.setdiff1d(np.arange(len(data)), fold)
        else:
            keep = np.flatnonzero(match_rows(data.x, held.x) < 0)
        level = Level(options, data[keep], fitted.frame, below)
        system = level.system(fitted.prior)
        if not system.closed_form:
            hyper = polish(system, fitted.hyper, options.criterion, options.tolerance, kernel=False)
            fitted = replace(fitted, hyper=hyper, degrees=system.variance_shape(hyper))
        below.append(Solved(level, fitted))
    process, top = process_of(below), below[-1]
    points = process.project(torch.from_numpy(held.x), torch.from_numpy(held.s))
    noise = (top.fitted.hyper.noise * top.variance + top.stage.nugget) * top.level.frame.scale**2 + held.noise
    return held.y - points.mean.numpy(), process.variance(points).clamp_min(0).numpy() + noise
