"""The kinds of warp that a level's predictions are averaged over, each with a prior on its parameters.

A candidate is placed by the outputs themselves: an origin next to the extreme value, or a squash's end on a value. The
warp is steepest there, so those values would vouch for a warp that was made to fit them. Each candidate's prior takes
that gain back (`Warp.log_placement`). For a logarithm this gives a prior that is about flat in the origin.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from mfbo._hierarchy import constants
from mfbo._hierarchy.evidence import screen_warps
from mfbo._hierarchy.level import SolvedLevel
from mfbo._hierarchy.warps import Identity, Logarithm, Warp, candidates, distinct_values
from mfbo._kriging.correlations import Array


@dataclass(frozen=True)
class WarpPosterior:
    """`k` warps at one kernel. The scores are logs of prior times likelihood, up to `screen_warps`' constant.

    Attributes:
        warps: All `k` as one, unless there is only one.
        masses: The `k` scores of the shares of the prior that they stand for.
        peak: The index of the most likely.
        order: That in which quantiles count them. It does not depend on the outputs' units or sign.
    """

    warps: Warp
    masses: Array
    peak: int
    order: np.ndarray

    def _pick(self, index: int) -> Warp:
        return self.warps.pick(index) if len(self.masses) > 1 else self.warps

    @property
    def best(self) -> Warp:
        return self._pick(self.peak)

    @property
    def total(self) -> float:
        return float(logsumexp(self.masses))

    def at(self, quantile: float) -> Warp:
        cumulative = np.cumsum(np.exp(self.masses[self.order] - self.total))
        return self._pick(int(self.order[np.searchsorted(cumulative, quantile)]))


class WarpPrior(ABC):
    """One kind of warp for a level's outputs."""

    @abstractmethod
    def given(self, solved: SolvedLevel) -> WarpPosterior:
        """The posterior at this level's kernel."""


@dataclass(frozen=True)
class Listed(WarpPrior):
    """Warps of the outputs `y`, with the logs of their prior masses."""

    y: Array
    warps: Warp
    log_masses: Array

    def given(self, solved: SolvedLevel) -> WarpPosterior:
        masses = screen_warps(solved, self.y, self.warps) + self.log_masses
        return WarpPosterior(self.warps, masses, int(masses.argmax()), masses.argsort())


@dataclass(frozen=True)
class Origins(WarpPrior):
    """The logarithms of one sign, by the log of the gap between the origin and the nearest of the outputs `y`.

    Attributes:
        log_mass: Of the prior on those that the outputs place.
        carried: The log gap that the level below suggests, around which there is further mass.
    """

    y: Array
    sign: float
    log_mass: float
    carried: float | None = None

    def given(self, solved: SolvedLevel) -> WarpPosterior:
        values = distinct_values(self.sign * self.y)
        span = values[-1] - values[0]
        nearest = max((values[1] - values[0]) * constants.NEAREST_ORIGIN, constants.LEAST_ORIGIN_GAP * abs(values[0]))
        log_gaps = np.linspace(np.log(min(nearest, span / 2)), np.log(span), constants.LOG_ORIGINS)
        densities = self._log_densities(solved, log_gaps)
        for _ in range(constants.ORIGIN_ZOOMS):  # smooth outputs fix the origin far more finely than this grid
            peak = int(densities.argmax())
            around = log_gaps[max(peak - 1, 0) : peak + 2]
            finer = np.linspace(around[0], around[-1], constants.ZOOM_ORIGINS + 2)[1:-1]
            log_gaps, order = np.unique(np.r_[log_gaps, finer], return_index=True)
            densities = np.r_[densities, self._log_densities(solved, finer)][order]
        masses = densities + np.log(np.gradient(log_gaps))
        return WarpPosterior(self._warps(log_gaps), masses, int(densities.argmax()), np.arange(len(masses)))

    def _warps(self, log_gaps: Array) -> Logarithm:
        origins = self.sign * ((self.sign * self.y).min() - np.exp(log_gaps))
        return Logarithm(*np.array([origins, np.full(len(origins), self.sign)])[..., None])

    def _log_densities(self, solved: SolvedLevel, log_gaps: Array) -> Array:
        warps = self._warps(log_gaps)
        prior = self.log_mass - warps.log_placement(self.y)
        if self.carried is not None:
            score = (log_gaps - self.carried) / constants.CARRIED_GAP_STD
            around = -(score**2) / 2 - np.log(constants.CARRIED_GAP_STD * np.sqrt(2 * np.pi))
            prior = np.logaddexp(prior, np.log(constants.CARRIED_WARP_ODDS) + around)
        return screen_warps(solved, self.y, warps) + prior


def warp_priors(y: Array, tails: Sequence[int], carried: Warp) -> list[WarpPrior]:
    """No warp first, with a mass of one; then the others that these outputs allow.

    Args:
        y: The outputs.
        tails: Which tails may be drawn in.
        carried: The like of the warp of the level below.
    """
    priors: list[WarpPrior] = [Listed(y, Identity(), np.zeros(1))]
    log_mass = np.log(constants.NEW_WARP_ODDS) - constants.WARP_COST_PER_ROW * len(y)
    carried_gaps = {}
    if isinstance(carried, Logarithm):
        carried_gaps[carried.sign] = float(np.log(np.abs(y - carried.origin).min()))
    elif not isinstance(carried, Identity):
        priors.append(Listed(y, carried, np.log([constants.CARRIED_WARP_ODDS])))
    priors += [Origins(y, float(sign), log_mass, carried_gaps.get(sign)) for sign in sorted({*tails, *carried_gaps})]
    _, squashes = candidates(y, tails)
    placements = squashes.log_placement(y)
    return [*priors, Listed(y, squashes, log_mass - np.log(len(placements)) - placements)]
