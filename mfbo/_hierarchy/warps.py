"""Increasing maps of one level's outputs, after which a Gaussian process suits them.

    logarithm:  z = sign * log(sign * (y - origin))
    squash:     z = y between `low` and `high`, and end +- width * log(1 + |y - end| / width) beyond either end

Every candidate is built from the outputs' own order statistics, and comes with its mirror image. So an affine change of
the outputs, a negative one too, changes no prediction.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np

from mfbo._hierarchy import constants
from mfbo._hierarchy.constants import LARGEST_EXPONENT
from mfbo._hierarchy.observations import Observations
from mfbo._kriging.correlations import Array


@dataclass(frozen=True)
class Warp(ABC):
    """A map from outputs `y` to warped values `z`. With `k x 1` parameters, it is `k` maps of `n` values at once."""

    kind: ClassVar[str]

    @property
    def tails(self) -> tuple[int, ...]:
        """The tails that it draws in: -1 for the low values, 1 for the high ones."""
        return ()

    @property
    def ordinary(self) -> tuple[float, float]:
        """The range of the outputs that it does not take for outliers."""
        return -np.inf, np.inf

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

    def log_placement(self, y: Array) -> Array:
        """What each of `k` maps gains, in log slope over the average, at those of the values `y` that placed it."""
        return np.zeros(1)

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

    def log_placement(self, y: Array) -> Array:
        steps = np.ptp(y) / self._distance(y).min(-1)
        return np.log(steps / np.log1p(steps))

    def moved(self, slope: float, intercept: float, y: Array) -> Warp:
        origin = slope * self.origin + intercept
        sign = self.sign * float(np.sign(slope))
        nearest = (sign * y).min()
        if nearest <= sign * origin:  # mirror it in the value that has passed it
            least_gap = constants.PASSED_ORIGIN_GAP * np.median(np.abs(y - origin))
            gap = max(sign * origin - nearest, least_gap, constants.ORIGIN_ROUNDING * abs(origin), constants.LEAST_GAP)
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
        squashed = {-1: self.low > self.least, 1: self.high < self.most}
        return tuple(tail for tail in squashed if squashed[tail])

    @property
    def ordinary(self) -> tuple[float, float]:
        return self.low, self.high

    def _excess(self, y: Array) -> Array:
        """How far `y` is past `low` or `high`, up to the extremes."""
        return np.clip(y, self.least, self.most) - np.clip(y, self.low, self.high)

    def __call__(self, y: Array) -> Array:
        excess = self._excess(y)
        beyond = y - np.clip(y, self.least, self.most)
        steps = np.abs(excess) / self.width
        return np.clip(y, self.low, self.high) + np.sign(excess) * self.width * np.log1p(steps) + beyond / (1 + steps)

    def inverse(self, z: Array) -> Array:
        inside = np.clip(z, *self(np.array([self.least, self.most])))
        kept = np.clip(z, self.low, self.high)
        steps = np.expm1(np.abs(inside - kept) / self.width)
        return kept + np.sign(inside - kept) * self.width * steps + (z - inside) * (1 + steps)

    def log_slope(self, y: Array) -> Array:
        return -np.log1p(np.abs(self._excess(y)) / self.width)

    def log_placement(self, y: Array) -> Array:
        kept = self.high - self.low
        excesses = np.array([self.low - self.least, self.most - self.high])
        return np.log((kept + excesses) / (kept + self.width * np.log1p(excesses / self.width))).sum(0).ravel()

    def moved(self, slope: float, intercept: float, y: Array) -> Warp:
        least, low, high, most = np.sort(slope * np.array([self.least, self.low, self.high, self.most]) + intercept)
        lowest = min(least, y.min())
        highest = max(most, y.max())
        low = low if low > least else lowest  # a side that is left alone stays so
        high = high if high < most else highest
        return Squash(*map(float, (lowest, low, high, highest, abs(slope) * self.width)))

    def describe(self) -> str:
        sides = {-1: f"below {self.low:.4g}", 1: f"above {self.high:.4g}"}
        return f"values {' and '.join(sides[tail] for tail in self.tails)} are squashed"


WARPS: dict[str, type[Warp]] = {each.kind: each for each in (Identity, Logarithm, Squash)}


def stacked_warps(warps: Sequence[Warp]) -> Warp:
    """`k` maps of one kind as one."""
    columns = {each.name: np.array([[getattr(warp, each.name)] for warp in warps]) for each in fields(warps[0])}
    return replace(warps[0], **columns)


def warped(rows: Observations, warp: Warp) -> Observations:
    """A known noise variance is carried through by the warp's slope."""
    return replace(rows, y=warp(rows.y), noise=rows.noise * np.exp(2 * warp.log_slope(rows.y)))


def distinct_values(y: Array) -> Array:
    """The sorted outputs, without those that repeat another up to rounding.

    A value that repeats, such as a penalty or a plateau, has no density. Stretching it would gain evidence for nothing.
    """
    values = np.unique(y)
    resolution = constants.SAME_VALUE * np.median(np.abs(values - np.median(values)))
    return values[np.diff(values, prepend=-np.inf) > resolution]


def candidates(y: Array, tails: Sequence[int]) -> list[Warp]:
    """The logarithms and the squashes to try on outputs with three or more distinct values.

    Args:
        y: The outputs.
        tails: Which tails may be drawn in: -1 for the low values, 1 for the high ones.
    """
    values = distinct_values(y)
    least = values[0]
    most = values[-1] = y.max()
    logarithms = [(sign * origin, sign) for sign in tails for origin in _origins(np.sort(sign * values))]
    lows = [least, *(-end for end in _ends(-values[::-1]))] if -1 in tails else [least]
    highs = [most, *_ends(values)] if 1 in tails else [most]
    squashes = [
        (least, low, high, most, share * (high - low))
        for low in lows
        for high in highs
        for share in constants.SQUASH_WIDTHS
        if 0 < high - low < most - least
    ]
    return [Logarithm(*np.array(logarithms).T[..., None]), Squash(*np.array(squashes).T[..., None])]


def _origins(values: Array) -> Array:
    """Origins for a logarithm: from close under the least of some sorted values, to their whole span under it."""
    span = values[-1] - values[0]
    nearest = max((values[1] - values[0]) / constants.ORIGIN_GAP_DIVISOR, constants.LEAST_ORIGIN_GAP * abs(values[0]))
    return values[0] - np.geomspace(min(nearest, span), span, constants.LOG_ORIGINS)


def _ends(values: Array) -> list[float]:
    """Where the ordinary ones of some sorted values may end: at a few ranks, or before the most striking gap."""
    first = max(1, int(constants.CHANCE_GAPS * len(values)))
    gap_over_span_before = np.diff(values)[first:] / (values[first:-1] - values[0])
    ranks = {int(share * (len(values) - 1)) for share in constants.SQUASH_RANKS}
    return values[sorted({*ranks, first + int(gap_over_span_before.argmax())})].tolist()
