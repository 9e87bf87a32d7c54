"""The predictive distribution of a new run: an equal mixture of Gaussians, seen through a warp."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from mfbo._hierarchy.warps import Warp
from mfbo._kriging.correlations import Array


@dataclass(frozen=True)
class WarpedMixture:
    """`k x q` means and standard deviations of warped values, at `q` designs."""

    means: Array
    deviations: Array
    warp: Warp

    def probability_below(self, y: Array) -> Array:
        return ndtr((self.warp(y) - self.means) / self.deviations).mean(0)

    def quantile(self, probability: float) -> Array:
        """`q` values in the user's units."""
        own = self.means + ndtri(probability) * self.deviations
        if len(own) == 1 or not own.size:
            return self.warp.inverse(own[0])
        # Each design is solved around its own centre and in its own units, so that offsets cost no digits.
        centre, unit = np.median(own, axis=0), np.median(self.deviations, axis=0)
        means, deviations, own = (self.means - centre) / unit, self.deviations / unit, (own - centre) / unit

        def excess(z: Array, design: np.ndarray) -> Array:
            return ndtr((z - means[:, design]) / deviations[:, design]).mean(0) - probability

        margin = 1e-3 * deviations.max(0) + 2 * np.spacing(np.abs(centre)) / unit
        bracket = own.min(0) - margin, own.max(0) + margin
        found = find_root(excess, bracket, args=(np.arange(len(centre)),), tolerances={"xatol": 1e-10})
        if not found.success.all():
            raise FloatingPointError("The predictive distribution is not finite at some designs.")
        return self.warp.inverse(centre + unit * found.x)

    def prediction(self, least: float, most: float) -> Array:
        """The median. Undoing a warp magnifies errors beyond the outputs seen so far, from `least` to `most`.

        So on a side that the warp draws in, the prediction passes them only as far as is 95% certain.
        """
        median = self.quantile(0.5)
        for sign, extreme in ((-1, least), (1, most)):
            beyond = sign * (median - extreme) > 0
            if sign in self.warp.tails and beyond.any():
                part = WarpedMixture(self.means[:, beyond], self.deviations[:, beyond], self.warp)
                median[beyond] = sign * np.maximum(sign * part.quantile(0.5 - 0.45 * sign), sign * extreme)
        return median
