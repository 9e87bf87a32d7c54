"""Fitting one level in one way: under a given warp, and with a linear or a non-linear link to the level below."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp

from mfbo._hierarchy.kernels import family_of
from mfbo._hierarchy.level import Level, Solved
from mfbo._hierarchy.observations import Observations, noise_policy, used_inputs
from mfbo._hierarchy.warps import Warp, distinct
from mfbo._kriging.averaging import Mode, modes_of
from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import Hyperparameters
from mfbo._kriging.regression import Prior, solve_lower
from mfbo._kriging.selection import Noise, Selection
from mfbo.models._ar1.fitting import frame_of, prior_of
from mfbo.models._ar1.options import default_options, range_shift
from mfbo.models._ar1.state import Fitted

ALIKE_VARIANCE, ALIKE_RHO = 0.02, 0.2
"""Between levels that are alike: the difference's expected share of the variance, and the spread of rho around one."""
VAGUE_SPAN = 20.0
"""The width, in logs, of the variances that the weak prior stands for. Its evidence needs one."""
UNLINKED = 1e12
"""The prior precision that holds rho at zero."""
TOLERANCE = 0.02


def warped(rows: Observations, warp: Warp) -> Observations:
    return replace(rows, y=warp(rows.y), noise=rows.noise * np.exp(2 * warp.log_slope(rows.y)))


@dataclass(frozen=True)
class Form:
    """A level's warp, and its link to the level below: `"linear"`, `"alike"`, `"nonlinear"` or `"none"`."""

    warp: Warp
    link: str


@dataclass(frozen=True)
class LevelFit:
    """A fitted level.

    Attributes:
        rows: Its observations, before the warp.
        solved: The level at its most likely hyperparameters.
        rivals: The other kernels' fits, and those with or without noise; its own is among them.
    """

    rows: Observations
    form: Form
    solved: Solved
    rivals: Sequence[Hyperparameters]

    @cached_property
    def values(self) -> Array:
        return distinct(self.rows.y)

    @cached_property
    def modes(self) -> list[Mode]:
        return modes_of(self.solved.system, self.rivals) if self.rivals else []

    @cached_property
    def _loss(self) -> float:
        return self.solved.system.profile(self.solved.fitted.hyper, "restricted", steps=0).loss

    @property
    def occam(self) -> float:
        """What integrating over the kernel's parameters adds to `evidence`. It charges a kernel for having more."""
        return float(logsumexp([mode.evidence for mode in self.modes])) + self._loss if self.modes else 0.0

    @cached_property
    def evidence(self) -> float:
        """The log likelihood of the outputs in the user's units at the fitted kernel, up to a shared constant."""
        system = self.solved.system
        if len(system) < 2:
            return 0.0
        prior, shape = system.prior, system.prior.shape_after(len(system))
        precisions = prior.precision.diagonal()
        # What the loss leaves out: the priors' own constants, and the integral over the variance around its mode.
        constants = np.log(precisions[precisions > 0]).sum() / 2 + gammaln(shape) - shape * np.log(shape) + shape
        constants += (
            prior.shape * np.log(prior.scale) - gammaln(prior.shape) if prior.shape > 0 else -np.log(VAGUE_SPAN)
        )
        units = self.form.warp.log_slope(self.values).mean() - np.log(self.solved.level.frame.scale)
        return float(constants + (len(system) - 1) * units) - self._loss

    def given(self, rows: Observations, below: Sequence["LevelFit"]) -> "LevelFit":
        """The same form and hyperparameters, conditioned on other rows. The link must be linear."""
        old, solved_below = self.solved.level, tuple(each.solved for each in below)
        same_rows = all(np.array_equal(getattr(rows, part), getattr(self.rows, part)) for part in ("x", "y", "noise"))
        if same_rows and solved_below == old.below:
            return self
        warp = self.form.warp.moved(1.0, 0.0, rows.y) if len(rows) else self.form.warp  # to hold for new extremes
        level = Level(old.options, warped(rows, warp), old.frame, solved_below)
        return LevelFit(rows, replace(self.form, warp=warp), Solved(level, self.solved.fitted), ())

    def screen(self, warps: Warp) -> Array:
        """The evidence for each of `k` warps at this fit's kernel, up to a constant. It needs no new factorisation."""
        regression, z = self.solved.regression, np.atleast_2d(warps(self.rows.y))
        scales = z.std(1, ddof=1)
        whitened = solve_lower(regression.factor, ((z - z.mean(1, keepdims=True)) / scales[:, None]).T)
        coefficients = regression.coefficient_root @ (regression.coefficient_root.T @ (regression.basis.T @ whitened))
        squares = np.square(whitened - regression.basis @ coefficients).sum(0) + 2 * regression.prior.scale
        squares += regression.prior.precision.diagonal() @ coefficients**2
        return (len(self.rows) - 1) * (warps.log_slope(self.values).mean(-1) - np.log(scales) - np.log(squares) / 2)

    def roughened(self) -> "LevelFit":
        """The same fit, with its noise taken for a part of the level that a repeated run would repeat."""
        fitted = self.solved.fitted
        return replace(self, solved=Solved(self.solved.level, replace(fitted, rough=True)))


def fit_level(
    data: Observations, below: Sequence[LevelFit], form: Form, kernels: Sequence[str], noise: Noise
) -> LevelFit:
    """Fit the next level of `data` on top of those `below`."""
    index, solved_below = len(below), [each.solved for each in below]
    own = data.s == index
    rows, options = data[own], default_options(data.x.shape[1], index)
    y = data.y.copy()
    y[own] = form.warp(rows.y)
    frame, used = frame_of(options, replace(data, y=y), solved_below), used_inputs(data, index)
    if form.link == "alike":
        frame = replace(frame, scale=solved_below[-1].level.frame.scale)
    link, nonlinear = form.link if below else "none", form.link == "nonlinear"
    shift = 0.0 if link == "none" else range_shift(len(rows))
    role = "nonlinear" if nonlinear else "difference" if below else "base"
    families = [family_of(kernel, used, shift, role) for kernel in kernels[: 1 if len(rows) < 4 else None]]
    selection = Selection(families, noise_policy(noise, rows), "restricted", TOLERANCE)

    def fit(slopes: Array | None) -> LevelFit:
        level = Level(options, warped(rows, form.warp), frame, solved_below, slopes)
        system = level.system(_prior(level, form.link))
        hyper, fits = selection.fit(system)
        fitted = Fitted(frame, system.prior, hyper, system.variance_shape(hyper), slopes=slopes)
        return LevelFit(rows, form, Solved(level, fitted), fits)

    first = fit(np.ones(len(rows)) if nonlinear else None)
    if nonlinear and first.solved.level.lower_variance.any():
        return fit(first.solved.link_slopes())
    return first


def _prior(level: Level, link: str) -> Prior:
    if link == "alike":
        return _alike_prior(level)
    prior = prior_of(level)
    return replace(prior, precision=np.diag([prior.precision[0, 0], UNLINKED])) if link == "none" else prior


def _alike_prior(level: Level) -> Prior:
    """In the units of the level below: rho is near one, and at a few rows the difference is expected to be small."""
    rows = len(level.data)
    shape = 2 / max(rows, 1)
    scale = shape * ALIKE_VARIANCE / max(rows - 1, 1)
    gaps = (level.data.y - level.frame.offset) / level.frame.scale - level.lower
    # A conjugate prior ties rho's variance to the difference's, so a first estimate of that is divided out.
    variance = (2 * scale + (rows * gaps.var() if rows else 0.0)) / (2 * shape + max(rows - 1, 0))
    precision = np.diag([0.0 if rows else 1.0, min(variance, ALIKE_RHO**2) / ALIKE_RHO**2])
    return Prior(np.array([0.0, 1.0]), precision, shape, scale)
