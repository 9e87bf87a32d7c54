"""Fitting one kriging system: the starting values, the choice of kernel, and whether there is noise.

Each kernel gets one local search without noise. If two probes hint at noise, each gets another with it. The least loss
wins, after a handicap for the fits that do not interpolate.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Literal

import numpy as np
from linear_operator.utils.errors import NotPSDError

from mfbo._kriging import constants
from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Family
from mfbo._kriging.likelihood import FitCriterion, Hyperparameters, KrigingLoss, KrigingSystem, Profile

Noise = Literal["auto", "none", "learn"]

_loss = attrgetter("loss")


def rounded(values: Array) -> Array:
    """Drop the last bits, in which data in different units differ, so that the search takes the same path."""
    return np.round(values * 2.0**constants.KEPT_BITS) / 2.0**constants.KEPT_BITS


@dataclass(frozen=True)
class Selection:
    """How to choose hyperparameters.

    Attributes:
        families: The kernels to compare, roughest first.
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
        start = self._start(system, constants.START_NOISE if self.noise == "learn" else 0.0, variance=1.0)
        return self._best_shift(system, start, [0.0]).hyper if len(system) else start

    def fit(
        self, system: KrigingSystem, previous: Hyperparameters | None = None
    ) -> tuple[Hyperparameters, list[Hyperparameters]]:
        """The best hyperparameters found, and the result of each local search, for the average over them.

        That list is empty with one row, which tells nothing, and with many rows, which leave little uncertainty. Only
        then does `previous` count, as a starting point.
        """
        if len(system) < 2:
            return polish(system, self.guess(system), self.criterion, self.tolerance, kernel=False), []
        system = replace(system, u=rounded(system.u), y=rounded(system.y), H=rounded(system.H))
        if len(system) <= constants.MANY_ROWS:
            fits = self._local_fits(system)
            best = min(fits, key=partial(self._handicapped_loss, system))
        else:
            fits = []
            coarse = replace(self, tolerance=self.tolerance * len(system) / constants.TOLERANCE_ROWS)
            best = coarse._fit_many_rows(system, previous)
        return polish(system, best.hyper, self.criterion, self.tolerance), [fit.hyper for fit in fits]

    def _start(self, system: KrigingSystem, noise: float, variance: float) -> Hyperparameters:
        family = self.families[0]
        return Hyperparameters(family, family.start, noise, variance, np.zeros(system.G.shape[1]))

    def _handicapped_loss(self, system: KrigingSystem, fit: Profile) -> float:
        hyper = fit.hyper
        if not hyper.noise:
            return fit.loss + (2 * constants.NOISE_EVIDENCE if _nugget_acts_as_noise(system, hyper) else 0.0)
        if self.noise == "auto" and hyper.noise * hyper.variance < constants.FAINT_NOISE:
            return fit.loss + constants.NOISE_EVIDENCE + constants.FAINT_NOISE_COST * len(system)
        return fit.loss + constants.NOISE_EVIDENCE

    def _local_fits(self, system: KrigingSystem) -> list[Profile]:
        if self.noise == "learn":
            return self._fit_each_family(system, constants.START_NOISE)
        fits = self._fit_each_family(system, 0.0)
        if self.noise == "auto" and self._hints_at_noise(system, min(fits, key=_loss)):
            fits += self._fit_each_family(system, constants.START_NOISE)
        return fits

    def _fit_each_family(self, system: KrigingSystem, noise: float) -> list[Profile]:
        start = self._start(system, noise, constants.START_VARIANCE)
        fits = [self._descend(system, self._best_shift(system, start, start.family.shifts).hyper)]
        for family in self.families[1:]:
            # The first family has found the anisotropy. Smoother ones need shorter lengthscales, at times far shorter.
            start = replace(fits[0].hyper, family=family)
            above_prior = float(np.min((start.theta - family.start)[family.scaled], initial=np.inf))
            shifts = list(constants.SMOOTHER_SHIFTS)
            if above_prior > constants.FAR_ABOVE_PRIOR:
                shifts += [shift - above_prior for shift in constants.NEAR_PRIOR_SHIFTS]
            fits.append(self._descend(system, self._best_shift(system, start, shifts).hyper))
        return fits

    def _fit_many_rows(self, system: KrigingSystem, previous: Hyperparameters | None) -> Profile:
        starts = [self._best_shift(system, each, constants.WARM_SHIFTS) for each in self._warm_starts(system, previous)]
        leader, *others = sorted(starts, key=_loss)
        first = self._descend(system, leader.hyper)
        likely_gain = leader.loss - first.loss + constants.SEARCH_GAIN_PER_ROW * len(system)
        rivals = [self._descend(system, other.hyper) for other in others if other.loss - likely_gain < first.loss]
        best = min([first, *rivals], key=_loss)
        if self.noise == "auto" and not best.hyper.noise and self._hints_at_noise(system, best):
            noisy = self._descend(system, _with_little_noise(system, best.hyper))
            return min([best, noisy], key=partial(self._handicapped_loss, system))
        return best

    def _warm_starts(self, system: KrigingSystem, previous: Hyperparameters | None) -> list[Hyperparameters]:
        """One for each family: from the previous fit if its noise is still allowed, or else from a subset."""
        if previous is not None and (self.noise == "auto" or (previous.noise > 0) == (self.noise == "learn")):
            return [replace(previous, family=family) for family in self.families]
        subset = system[np.sort(np.random.default_rng(0).permutation(len(system))[: constants.SUBSET_ROWS])]
        fits = sorted(self._local_fits(subset), key=partial(self._handicapped_loss, subset))
        noisy = fits[0].hyper.noise > 0  # if noise shows only in the whole data, the caller finds it
        return [fit.hyper for fit in fits if (fit.hyper.noise > 0) == noisy]

    def _profiles(self, system: KrigingSystem, starts: Iterable[Hyperparameters]) -> list[Profile]:
        fits = []
        for start in starts:
            with suppress(NotPSDError):  # its lengthscales are too long for these points; the others remain
                fits.append(system.profile(start, self.criterion, constants.PROFILE_STEPS))
        return fits

    def _best_shift(self, system: KrigingSystem, hyper: Hyperparameters, shifts: Sequence[float]) -> Profile:
        """The best of a few common factors on the lengthscales."""
        family = hyper.family
        if family.fixed:
            return system.profile(replace(hyper, theta=family.start), self.criterion, constants.PROFILE_STEPS)
        for shorter in constants.SINGULAR_SHIFTS:
            thetas = [np.clip(hyper.theta + (shift + shorter) * family.scaled, *family.bounds.T) for shift in shifts]
            if fits := self._profiles(system, [replace(hyper, theta=theta) for theta in thetas]):
                return min(fits, key=_loss)
        raise NotPSDError("The covariance is singular at every starting value. Raise `nugget`, or use noise='learn'.")

    def _descend(self, system: KrigingSystem, start: Hyperparameters) -> Profile:
        found = KrigingLoss(system, start, self.criterion).minimum(self.tolerance)
        return system.profile(found, self.criterion, steps=1)

    def _hints_at_noise(self, system: KrigingSystem, best: Profile) -> bool:
        """Two evaluations in place of a search: a little noise on the best fit, and much noise on a smooth one."""
        if _nugget_acts_as_noise(system, best.hyper):
            return True
        smooth = replace(best.hyper, theta=best.hyper.family.start, noise=constants.MUCH_NOISE)
        probes = self._profiles(system, [_with_little_noise(system, best.hyper), smooth])
        bar = best.loss + constants.NOISE_EVIDENCE + constants.PROBE_MARGIN
        return any(self._handicapped_loss(system, probe) < bar for probe in probes)


def _nugget_acts_as_noise(system: KrigingSystem, hyper: Hyperparameters) -> bool:
    return system.nugget * hyper.variance > constants.NUGGET_AS_NOISE


def _with_little_noise(system: KrigingSystem, hyper: Hyperparameters) -> Hyperparameters:
    """Of a size that the data could just show: a part of what the other points leave to predict at each."""
    leave_one_out_precisions = system.solve(hyper.matrix(system.u), hyper).inverse().diagonal()
    return replace(hyper, noise=constants.LITTLE_NOISE / float(leave_one_out_precisions.mean()))


def polish(
    system: KrigingSystem, hyper: Hyperparameters, criterion: FitCriterion, tolerance: float, kernel: bool = True
) -> Hyperparameters:
    """Where the variance and rho have no closed form, maximise the likelihood in them, and with `kernel` in theta."""
    if system.closed_form or not len(system):
        return hyper
    if criterion == "leave-one-out":  # it chose the kernel, but says nothing of a variance
        return KrigingLoss(system, hyper, "restricted", kernel=False, rho=True).minimum(tolerance)
    kernel = kernel and system.lower_covariance is not None  # otherwise the first search had all parameters free
    return KrigingLoss(system, hyper, criterion, kernel=kernel, rho=True).minimum(tolerance)
