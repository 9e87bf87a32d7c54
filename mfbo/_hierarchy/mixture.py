"""The predictive distribution of a new run: an equal mixture of Gaussians, each seen through its warp."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from mfbo._hierarchy.constants import EXTRAPOLATION_CERTAINTY, LEAST_GAP, QUANTILE_TOLERANCE
from mfbo._hierarchy.warps import Warp, stacked_warps
from mfbo._kriging.correlations import Array


@dataclass(frozen=True)
class WarpedMixture:
    """`k x q` means and standard deviations of warped values at `q` designs, and the `k` warps."""

    means: Array
    stds: Array
    warps: Sequence[Warp]

    @cached_property
    def _kinds(self) -> list[tuple[np.ndarray, Warp]]:
        """The components with each kind of warp, and their warps as one."""
        kinds = np.array([warp.kind for warp in self.warps])
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        return [(rows, stacked_warps([self.warps[row] for row in rows.tolist()])) for rows in groups]

    def probability_below(self, y: Array, designs: np.ndarray | slice = slice(None)) -> Array:
        means, stds = self.means[:, designs], self.stds[:, designs]
        return np.vstack([ndtr((warp(y) - means[rows]) / stds[rows]) for rows, warp in self._kinds]).mean(0)

    def _own_values(self, score: float) -> Array:
        """Each component's `k x q` values this many standard deviations above its mean, in the user's units."""
        return np.vstack([warp.inverse(self.means[rows] + score * self.stds[rows]) for rows, warp in self._kinds])

    def quantile(self, probability: float) -> Array:
        """`q` values in the user's units. They lie between the components' own quantiles."""
        score = float(ndtri(probability))
        own = self._own_values(score)
        if len(own) == 1 or not own.size:
            return own[0]
        if not np.isfinite(own).all() or not np.isfinite(self.stds).all():
            raise FloatingPointError("The predictive distribution is not finite at some designs.")
        # Each design is solved around its own centre and in its own units, so that offsets cost no digits, and on a
        # scale that is logarithmic far from there, since the components can differ by many decades.
        centre = np.median(own, axis=0)
        unit = np.median(self._own_values(score + 1) - own, axis=0) + np.spacing(np.abs(centre) + LEAST_GAP)

        def excess(z: Array, design: np.ndarray) -> Array:
            return self.probability_below(centre[design] + unit[design] * np.sinh(z), design) - probability

        designs = np.arange(len(centre))
        low, high = np.arcsinh((np.array([own.min(0), own.max(0)]) - centre) / unit)
        # Where the components agree up to rounding, an end of the bracket is the answer.
        z = np.where(excess(low, designs) >= 0, low, high)
        inside = designs[(z > low) & (excess(high, designs) > 0)]
        tolerances = {"xatol": QUANTILE_TOLERANCE}
        z[inside] = find_root(excess, (low[inside], high[inside]), args=(inside,), tolerances=tolerances).x
        return centre + unit * np.sinh(z)

    def _draws_in(self, tail: int) -> bool:
        """Whether enough of the warps draw in this tail to decide the median."""
        return 2 * sum(tail in warp.tails for warp in self.warps) >= len(self.warps)

    def prediction(self, least: Array, most: Array) -> Array:
        """The median. Undoing a warp magnifies errors beyond the `q` `least` and `most` outputs that runs vouch for.

        So on a side that the warp draws in, the prediction passes them only as far as is all but certain.
        """
        median = self.quantile(0.5)
        if self._draws_in(-1) and (below := median < least).any():
            median[below] = np.minimum(self._at(below).quantile(EXTRAPOLATION_CERTAINTY), least[below])
        if self._draws_in(1) and (above := median > most).any():
            median[above] = np.maximum(self._at(above).quantile(1 - EXTRAPOLATION_CERTAINTY), most[above])
        return median

    def _at(self, designs: np.ndarray) -> "WarpedMixture":
        return WarpedMixture(self.means[:, designs], self.stds[:, designs], self.warps)
