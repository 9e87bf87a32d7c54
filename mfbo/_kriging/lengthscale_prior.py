"""The weak prior on the lengthscales of `d` inputs in a unit box.

With `g` the log lengthscales less the prior's centre, and `v = g - log(1 + exp(g - reach))`, minus its log density is

    sum((v - mean(v))^2) / (2 separate_std^2) + mean(v)^2 / (2 common_std^2) + max(0, min(g) - reach + 1)^2 / 2.

Near the centre `v = g`, and it is log-normal. `v` levels off at `reach`, so that an input can be switched off. The last
term keeps that from happening to all inputs at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfbo._kriging.constants import COMMON_STD, PRIOR_REACH, SEPARATE_STD, TYPICAL_LENGTHSCALE
from mfbo._kriging.correlations import Array


@dataclass(frozen=True)
class LengthscalePrior:
    """For `dim` inputs. `shift` is added to the centre."""

    dim: int
    shift: float = 0.0

    @cached_property
    def centre(self) -> float:
        return float(np.log(TYPICAL_LENGTHSCALE * np.sqrt(self.dim))) + self.shift

    def precision(self) -> Array:
        """The `dim x dim` inverse covariance near the centre."""
        mean = np.full((self.dim, self.dim), 1 / self.dim)
        return (np.eye(self.dim) - mean) / SEPARATE_STD**2 + mean / self.dim / COMMON_STD**2

    def penalty(self, log_lengthscales: Array) -> tuple[float, Array]:
        """Minus the log density up to a constant, and its gradient."""
        g = log_lengthscales - self.centre
        dv_dg = 1 / (1 + np.exp(g - PRIOR_REACH))
        v = g + np.log(dv_dg)
        mean = v.sum() / self.dim
        separate = (v - mean) / SEPARATE_STD
        common = mean / COMMON_STD
        gradient = dv_dg * (separate / SEPARATE_STD + common / COMMON_STD / self.dim)
        shortest = g.argmin()
        excess = max(0.0, g[shortest] - PRIOR_REACH + 1)
        gradient[shortest] += excess
        return 0.5 * float(separate @ separate + common * common + excess * excess), gradient
