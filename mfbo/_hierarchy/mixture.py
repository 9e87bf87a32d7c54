"""The predictive distribution of a new run: an equal mixture of Gaussians, seen through a warp."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from mfbo._hierarchy.constants import BRACKET_MARGIN, EXTRAPOLATION_CERTAINTY, QUANTILE_TOLERANCE
from mfbo._hierarchy.warps import Warp
from mfbo._kriging.correlations import Array


@dataclass(frozen=True)
class WarpedMixture:
    """`k x q` means and standard deviations of warped values, at `q` designs."""

    means: Array
    stds: Array
    warp: Warp

    def probability_below(self, y: Array) -> Array:
        return ndtr((self.warp(y) - self.means) / self.stds).mean(0)

    def quantile(self, probability: float) -> Array:
        """`q` values in the user's units. They lie between the components' own quantiles."""
        own = self.means + ndtri(probability) * self.stds
        if len(own) == 1 or not own.size:
            return self.warp.inverse(own[0])
        # Each design is solved around its own centre and in its own units, so that offsets cost no digits.
        centre = np.median(own, axis=0)
        unit = np.median(self.stds, axis=0)
        own = (own - centre) / unit
        means = (self.means - centre) / unit
        stds = self.stds / unit

        def excess(z: Array, design: np.ndarray) -> Array:
            return ndtr((z - means[:, design]) / stds[:, design]).mean(0) - probability

        margin = BRACKET_MARGIN * stds.max(0) + 2 * np.spacing(np.abs(centre)) / unit
        bracket = own.min(0) - margin, own.max(0) + margin
        found = find_root(excess, bracket, args=(np.arange(len(centre)),), tolerances={"xatol": QUANTILE_TOLERANCE})
        if not found.success.all():
            raise FloatingPointError("The predictive distribution is not finite at some designs.")
        return self.warp.inverse(centre + unit * found.x)

    def prediction(self, least: float, most: float) -> Array:
        """The median. Undoing a warp magnifies errors beyond the outputs seen so far, from `least` to `most`.

        So on a side that the warp draws in, the prediction passes them only as far as is all but certain.
        """
        median = self.quantile(0.5)
        if -1 in self.warp.tails and (below := median < least).any():
            median[below] = np.minimum(self._at(below).quantile(EXTRAPOLATION_CERTAINTY), least)
        if 1 in self.warp.tails and (above := median > most).any():
            median[above] = np.maximum(self._at(above).quantile(1 - EXTRAPOLATION_CERTAINTY), most)
        return median

    def _at(self, designs: np.ndarray) -> "WarpedMixture":
        return WarpedMixture(self.means[:, designs], self.stds[:, designs], self.warp)
