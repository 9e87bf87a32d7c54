"""What a fit decides about one level."""

from dataclasses import dataclass

import numpy as np

from mfbo._hierarchy.observations import Observations, bounding_box, std_of
from mfbo._kriging.constants import SAME_DESIGN
from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import Hyperparameters
from mfbo._kriging.regression import Prior


@dataclass(frozen=True)
class Frame:
    """A level's units: its inputs are `(x - centre) / width`, and its outputs `(y - offset) / scale`."""

    centre: Array
    width: Array
    offset: float
    scale: float

    @classmethod
    def of(cls, data: Observations, level: int, below: "Frame | None") -> "Frame":
        """Units that do not depend on the levels above, unless the data so far are too few to give any."""
        x = data.x[data.s <= level]
        spans_a_box = len(x) > 1 and np.ptp(x, axis=0).all()
        centre, width = bounding_box(x if spans_a_box else data.x)
        if below is None:
            offset = float(data.y.mean())
            scale = std_of(data.y) or abs(offset) or 1.0
        else:
            offset, scale = below.offset, below.scale
        y = data.y[data.s == level]
        return cls(centre, width, float(y.mean()) if len(y) else offset, std_of(y) or scale)

    def standardised(self, y: Array) -> Array:
        return (y - self.offset) / self.scale


@dataclass(frozen=True)
class LevelParameters:
    """With a level's rows, these give its posterior.

    Attributes:
        variance_shape: Of the variance's inverse-gamma posterior, for data that give it no closed form.
        variance_inflation: The factor on the variance that stands for the average over kernels and lengthscales.
        rough: Whether the noise is a part of the level, which repeated runs repeat and the levels above inherit.
        slopes: For a non-linear link, its slope in the level below at each row; None for a linear one.
        rough_length: The distance in the unit box over which that roughness is correlated.
        known: Whether the variance and rho are those in `hyper`, as in a draw of a link. Otherwise they are estimated.
    """

    frame: Frame
    prior: Prior
    hyper: Hyperparameters
    variance_shape: float
    variance_inflation: float = 1.0
    rough: bool = False
    slopes: Array | None = None
    rough_length: float = SAME_DESIGN
    known: bool = False


@dataclass(frozen=True)
class KnownValues:
    """Values that replace a level's estimates: the variance, and the last coefficients (rho's at least)."""

    variance: float
    coefficients: Array
