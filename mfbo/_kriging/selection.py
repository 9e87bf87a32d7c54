"""Fitting one kriging system: the starting values, the choice of kernel, and whether there is noise."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from linear_operator.utils.errors import NotPSDError

from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Family
from mfbo._kriging.likelihood import FitCriterion, Hyperparameters, KrigingLoss, KrigingSystem

Noise = Literal["auto", "none", "learn"]
Fit = tuple[Hyperparameters, float]

NOISE_EVIDENCE = 3.0
"""The nats by which noise must improve the likelihood before a level stops being interpolated."""
FAINT = 1e-5
"""Noise below this share of a level's variance needs half a nat more per row. A little of it flatters the Gaussian
kernel on any smooth function."""
LARGE = 250
"""Beyond this many rows, a search starts from the previous fit, or from a fit to a subset."""


def _loss(fit: Fit) -> float:
    return fit[1]


def _smooths(system: KrigingSystem, hyper: Hyperparameters) -> bool:
    """Whether the variance is so vast that the nugget does the work of noise, without being reported as such."""
    return system.nugget * hyper.variance > 1e-6


def rounded(values: Array) -> Array:
    """Drop the last bits, in which data in different units differ, so that the search takes the same path."""
    return np.round(values * 2.0**34) / 2.0**34


@dataclass(frozen=True)
class Selection:
    """How to choose hyperparameters.

    Attributes:
        families: The kernels to compare.
        noise: Whether there is noise beyond the system's known noise.
        criterion: The loss.
        tolerance: The improvement, in nats, at which a search stops.
    """

    families: Sequence[Family]
    noise: Noise
    criterion: FitCriterion
    tolerance: float

    def guess(self, system: KrigingSystem) -> Hyperparameters:
        """Values for a model that has not been fitted."""
        family = self.families[0]
        hyper = Hyperparameters(family, family.start, 0.01 * (self.noise == "learn"), 1.0, np.zeros(system.G.shape[1]))
        return self._screen(system, hyper, [0.0])[0] if len(system) else hyper

    def fit(self, system: KrigingSystem, previous: Hyperparameters | None = None) -> tuple[Hyperparameters, list[Fit]]:
        """The best hyperparameters found, and the fits that competed. Up to `LARGE` rows, only the data decide them.

        There are no such fits with one row, which tells nothing, or above `LARGE` rows, which leave little doubt.
        """
        if len(system) < 2:
            return finish(system, self.guess(system), self.criterion, self.tolerance, kernel=False), []
        system = replace(system, u=rounded(system.u), y=rounded(system.y), H=rounded(system.H))
        if len(system) <= LARGE:
            fits = self._candidates(system)
            best = min(fits, key=partial(self._score, system))[0]
        else:
            fits = []
            best = replace(self, tolerance=self.tolerance * len(system) / 10)._fit_large(system, previous)
        return finish(system, best, self.criterion, self.tolerance), fits

    def _score(self, system: KrigingSystem, fit: Fit) -> float:
        """The loss, with a handicap for fits that do not interpolate."""
        hyper, loss = fit
        if not hyper.noise:
            return loss + 2 * NOISE_EVIDENCE * _smooths(system, hyper)
        faint = self.noise == "auto" and hyper.noise * hyper.variance < FAINT
        return loss + NOISE_EVIDENCE + faint * len(system) / 2

    def _candidates(self, system: KrigingSystem) -> list[Fit]:
        fits = [] if self.noise == "learn" else self._each_family(system, 0.0)
        if self.noise == "learn" or (self.noise == "auto" and self._hints_at_noise(system, min(fits, key=_loss))):
            fits += self._each_family(system, 0.01)
        return fits

    def _each_family(self, system: KrigingSystem, noise: float) -> list[Fit]:
        first = self.families[0]
        start = Hyperparameters(first, first.start, noise, 0.3, np.zeros(system.G.shape[1]))
        fits = [self._descend(system, self._screen(system, start, first.shifts)[0])]
        for family in self.families[1:]:
            # The first family has found the anisotropy. Smoother ones need shorter ranges, at times far shorter.
            start = replace(fits[0][0], family=family)
            excess = float(np.min((start.theta - family.start)[family.scaled], initial=np.inf))
            shifts = [-1.4, -0.7] + [-excess - 0.5, -excess + 0.2] * (excess > 1.5)
            fits.append(self._descend(system, self._screen(system, start, shifts)[0]))
        return fits

    def _fit_large(self, system: KrigingSystem, previous: Hyperparameters | None) -> Hyperparameters:
        if previous is not None and (self.noise == "auto" or (previous.noise > 0) == (self.noise == "learn")):
            starts = [replace(previous, family=family) for family in self.families]
        else:
            rows = np.sort(np.random.default_rng(0).permutation(len(system))[: LARGE * 2 // 3])
            fits = sorted(self._candidates(system[rows]), key=partial(self._score, system[rows]))
            # Noise may show only in the whole data, which the last step looks for.
            starts = [hyper for hyper, _ in fits if (hyper.noise > 0) == (fits[0][0].noise > 0)]
        fits = sorted((self._screen(system, start, [0.0, -0.3]) for start in starts), key=_loss)
        best = self._descend(system, fits[0][0])
        reach = fits[0][1] - best[1] + 0.05 * len(system)  # about what a search can gain
        rivals = [self._descend(system, hyper) for hyper, loss in fits[1:] if loss - reach < best[1]]
        best = min([best, *rivals], key=_loss)
        if self.noise == "auto" and not best[0].noise and self._hints_at_noise(system, best):
            best = min([best, self._descend(system, self._blurred(system, best[0]))], key=partial(self._score, system))
        return best[0]

    def _settled(self, system: KrigingSystem, starts: Iterable[Hyperparameters]) -> list[Fit]:
        fits = []
        for start in starts:
            with suppress(NotPSDError):  # the ranges are too long for these points; the callers go on with the rest
                fits.append(system.settle(start, self.criterion))
        return fits

    def _screen(self, system: KrigingSystem, hyper: Hyperparameters, shifts: Sequence[float]) -> Fit:
        """The best of a few common factors on the ranges."""
        if hyper.family.fixed:
            return system.settle(replace(hyper, theta=hyper.family.start), self.criterion)
        for shorter in (0.0, -1.5, -3.0):
            moves = ((shift + shorter) * hyper.family.scaled for shift in shifts)
            thetas = (np.clip(hyper.theta + move, *hyper.family.bounds.T) for move in moves)
            if fits := self._settled(system, (replace(hyper, theta=theta) for theta in thetas)):
                return min(fits, key=_loss)
        raise NotPSDError("The covariance is singular at every starting value. Raise `nugget`, or use noise='learn'.")

    def _descend(self, system: KrigingSystem, start: Hyperparameters) -> Fit:
        return system.settle(KrigingLoss(system, start, self.criterion).run(self.tolerance), self.criterion, steps=1)

    def _blurred(self, system: KrigingSystem, hyper: Hyperparameters) -> Hyperparameters:
        """Add noise of a size that the data could just show: a part of what is left to predict at each point."""
        inverse = system.solve(hyper.family.matrix(system.u, hyper.theta)[0], hyper).inverse()
        return replace(hyper, noise=0.3 / float(inverse.diagonal().mean()))

    def _hints_at_noise(self, system: KrigingSystem, best: Fit) -> bool:
        """Two evaluations in place of a search: a little noise on the best fit, and much noise on a smooth one."""
        hyper = best[0]
        probes = [self._blurred(system, hyper), replace(hyper, theta=hyper.family.start, noise=0.03)]
        scores = (self._score(system, fit) for fit in self._settled(system, probes))
        return _smooths(system, hyper) or any(score < best[1] + NOISE_EVIDENCE + 1.0 for score in scores)


def finish(
    system: KrigingSystem, hyper: Hyperparameters, criterion: FitCriterion, tolerance: float, kernel: bool = True
) -> Hyperparameters:
    """Where the variance and rho have no closed form, maximise the likelihood in them too."""
    if system.closed or not len(system):
        return hyper
    kernel = kernel and criterion != "leave-one-out" and system.carried is not None
    likelihood: FitCriterion = "restricted" if criterion == "leave-one-out" else criterion
    return KrigingLoss(system, hyper, likelihood, kernel=kernel, rho=True).run(tolerance)
