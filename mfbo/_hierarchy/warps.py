"""Increasing maps of one level's outputs, after which a Gaussian process suits them.

Every candidate is built from the outputs' own order statistics, and comes with its mirror image. So an affine change of
the outputs, a negative one too, changes no prediction.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np

from mfbo._kriging.correlations import Array

LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Warp(ABC):
    """A map from outputs `y` to warped values `z`. With `k x 1` parameters, it is `k` maps of `n` values at once."""

    kind: ClassVar[str]

    @property
    def tails(self) -> tuple[int, ...]:
        """The tails that it draws in: -1 for the low values, 1 for the high ones."""
        return ()

    @abstractmethod
    def __call__(self, y: Array) -> Array: ...

    @abstractmethod
    def inverse(self, z: Array) -> Array: ...

    @abstractmethod
    def log_slope(self, y: Array) -> Array:
        """The log of `dz / dy`."""

    @abstractmethod
    def moved(self, slope: float, intercept: float, y: Array) -> "Warp":
        """The like of this warp for outputs `y`, which are about `slope * these + intercept`."""

    @abstractmethod
    def describe(self) -> str: ...

    def pick(self, index: int) -> Self:
        """One of `k` maps."""
        return replace(self, **{each.name: float(getattr(self, each.name)[index, 0]) for each in fields(self)})


@dataclass(frozen=True)
class Identity(Warp):
    kind = "none"

    def __call__(self, y: Array) -> Array:
        return y

    def inverse(self, z: Array) -> Array:
        return z

    def log_slope(self, y: Array) -> Array:
        return np.zeros_like(y)

    def moved(self, slope: float, intercept: float, y: Array) -> Warp:
        return self

    def describe(self) -> str:
        return "none"


@dataclass(frozen=True)
class Logarithm(Warp):
    """The log of the distance from `origin`, which lies below all outputs (`sign` 1) or above them (`sign` -1)."""

    kind = "logarithm"
    origin: float
    sign: float

    @property
    def tails(self) -> tuple[int, ...]:
        return (int(self.sign),)

    def _distance(self, y: Array) -> Array:
        return np.maximum(self.sign * (y - self.origin), np.exp(-LARGEST_EXPONENT))

    def __call__(self, y: Array) -> Array:
        return self.sign * np.log(self._distance(y))

    def inverse(self, z: Array) -> Array:
        return self.origin + self.sign * np.exp(np.minimum(self.sign * z, LARGEST_EXPONENT))

    def log_slope(self, y: Array) -> Array:
        return -np.log(self._distance(y))

    def moved(self, slope: float, intercept: float, y: Array) -> Warp:
        origin, sign = slope * self.origin + intercept, self.sign * float(np.sign(slope))
        nearest = (sign * y).min()
        if nearest <= sign * origin:  # mirror it in the value that has passed it
            gap = max(sign * origin - nearest, 1e-3 * np.median(np.abs(y - origin)), 1e-12 * abs(origin), 1e-100)
            origin = sign * (nearest - gap)
        return Logarithm(float(origin), sign)

    def describe(self) -> str:
        return f"the logarithm of the distance {'above' if self.sign > 0 else 'below'} {self.origin:.4g}"


@dataclass(frozen=True)
class Squash(Warp):
    """Keeps the outputs between `low` and `high`, and draws the others in, logarithmically on the scale `width`.

    Past `least` and `most`, the extremes of the data, it goes on in a straight line, so that its inverse stays
    moderate. A side whose end is its extreme is therefore left alone.
    """

    kind = "squash"
    least: float
    low: float
    high: float
    most: float
    width: float

    @property
    def tails(self) -> tuple[int, ...]:
        return (-1,) * (self.low > self.least) + (1,) * (self.high < self.most)

    def _excess(self, y: Array) -> Array:
        """How far `y` is past `low` or `high`, up to the extremes."""
        return np.clip(y, self.least, self.most) - np.clip(y, self.low, self.high)

    def __call__(self, y: Array) -> Array:
        excess, beyond = self._excess(y), y - np.clip(y, self.least, self.most)
        steps = np.abs(excess) / self.width
        return np.clip(y, self.low, self.high) + np.sign(excess) * self.width * np.log1p(steps) + beyond / (1 + steps)

    def inverse(self, z: Array) -> Array:
        inside = np.clip(z, *self(np.array([self.least, self.most])))
        kept = np.clip(z, self.low, self.high)
        steps = np.expm1(np.abs(inside - kept) / self.width)
        return kept + np.sign(inside - kept) * self.width * steps + (z - inside) * (1 + steps)

    def log_slope(self, y: Array) -> Array:
        return -np.log1p(np.abs(self._excess(y)) / self.width)

    def moved(self, slope: float, intercept: float, y: Array) -> Warp:
        least, low, high, most = np.sort(slope * np.array([self.least, self.low, self.high, self.most]) + intercept)
        lowest, highest = min(least, y.min()), max(most, y.max())
        ends = (lowest, low if low > least else lowest, high if high < most else highest, highest)
        return Squash(*map(float, (*ends, abs(slope) * self.width)))

    def describe(self) -> str:
        sides = {-1: f"below {self.low:.4g}", 1: f"above {self.high:.4g}"}
        return f"values {' and '.join(sides[tail] for tail in self.tails)} are squashed"


WARPS: dict[str, type[Warp]] = {each.kind: each for each in (Identity, Logarithm, Squash)}


def distinct(y: Array) -> Array:
    """The sorted outputs, without those that repeat another up to rounding.

    A value that repeats, such as a penalty or a plateau, has no density. Stretching it would gain evidence for nothing.
    """
    values = np.unique(y)
    resolution = 1e-9 * np.median(np.abs(values - np.median(values)))
    return values[np.diff(values, prepend=-np.inf) > resolution]


def candidates(y: Array, tails: tuple[int, ...] = (-1, 1)) -> list[Warp]:
    """Families of warps for outputs with three or more `distinct` values.

    Args:
        y: The outputs.
        tails: Which tails may be drawn in: -1 for the low values, 1 for the high ones.
    """
    values = distinct(y)
    values[-1] = y.max()
    origins = [(sign * origin, sign) for sign in tails for origin in _origins(np.sort(sign * values))]
    lows = [values[0], *(-end for end in _ends(-values[::-1]) if -1 in tails)]
    highs = [values[-1], *(end for end in _ends(values) if 1 in tails)]
    squashes = [
        (values[0], low, high, values[-1], share * (high - low))
        for low in lows
        for high in highs
        for share in (0.5, 0.1, 0.02)
        if 0 < high - low < values[-1] - values[0]
    ]
    return [Logarithm(*np.array(origins).T[..., None]), Squash(*np.array(squashes).T[..., None])]


def _origins(values: Array) -> Array:
    """Origins for a logarithm: from close under the least of some sorted values, to their whole range under it.

    The likelihood grows without bound as the origin nears that value, so the gap to the next one sets a limit.
    """
    span = values[-1] - values[0]
    nearest = max((values[1] - values[0]) / 10, 1e-13 * abs(values[0]))
    return values[0] - np.geomspace(min(nearest, span), span, 32)


def _ends(values: Array) -> list[float]:
    """Where the ordinary ones of some sorted values may end: at a few ranks, or before the most striking gap."""
    first = max(1, len(values) // 4)  # two or three values can lie close together by chance
    before_gap = first + np.argmax(np.diff(values)[first:] / (values[first:-1] - values[0]))
    ranks = {int(share * (len(values) - 1)) for share in (0.5, 0.7, 0.9)}
    return values[sorted({*ranks, int(before_gap)})].tolist()
