"""What a strategy decides from, and the rules that bind every strategy."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import scipy

from mfbo.designs._box import Box
from mfbo.designs._pool import Pool
from mfbo.designs._rounding import Precision, rounded_designs
from mfbo.designs._samplers import SAMPLERS
from mfbo.designs._variables import Array

MODELS = ("auto", "ar1", "markovian", "symmetric", "space-time", "continuous")

Status = Literal["pending", "done", "failed"]
Origin = Literal["initial", "chosen", "added"]

CHEAP_RUNS = 20
"""The most cheaper runs that a strategy chooses per top-level run, because each choice takes time too."""


@lru_cache(maxsize=1024)
def money(amount: float) -> Fraction:
    """A cost as the decimal that the user wrote, so that 0.1 + 0.2 fits a budget of 0.3."""
    return Fraction(repr(float(amount)))


class StrategyTraits:
    """What the shared rules and the models need to know of a strategy.

    Attributes:
        climbs: Whether a design passes through every level on its way to the top, even if the levels are not chained.
        finishes: Whether a design that climbs is taken all the way up, whatever its cheap runs show.
        compares_levels: Whether the criterion compares the levels' own values, which must then stay in their units.
        cheap_spending: The most that the cheap runs it chooses may cost per top-level run, in such runs.
    """

    name: str
    climbs = False
    finishes = False
    compares_levels = False
    cheap_spending = math.inf


@dataclass(frozen=True)
class Entry:
    """A run as a strategy sees it.

    Attributes:
        u: The design's features.
        values: The objectives, to be maximised, then the constrained outputs; NaN for one that it did not report.
            Empty unless the run is done.
        errors: The standard error of each value, or zero.
        curves: Each objective at the iterations up to the level's checkpoint, if the run returned them.
        inside: Whether the design is in the search space.
        abandoned: Whether its history diverges, so that it is not to go on.
    """

    u: Array
    level: int
    status: Status
    origin: Origin
    values: Sequence[float] = ()
    errors: Sequence[float] = ()
    curves: Sequence[Sequence[float]] = ()
    inside: bool = True
    abandoned: bool = False


@dataclass(frozen=True)
class SearchState:
    """A campaign at one moment.

    Attributes:
        prices: The stated cost of each level, which the budget must cover.
        costs: The expected cost of each level, which measured costs correct.
        worst: For each objective, the worst acceptable value if there is one.
        limits: The bounds on each constrained output.
        distances: How far each level is from perfection, if the levels are numbers on one scale.
        initial: The size of the initial design at each level, if the user chose it.
        precisions: How finely the solver is given a variable, where that is less than in full.
    """

    space: Box | Pool
    strategy: StrategyTraits
    model: str | Callable[..., Any]
    prices: Sequence[Fraction]
    costs: Sequence[float]
    budget: float
    remaining: Fraction
    entries: Sequence[Entry]
    worst: Sequence[float | None]
    limits: Sequence[tuple[float | None, float | None]]
    chained: bool
    checkpoints: Sequence[int] | None
    distances: Sequence[float] | None
    noisy: bool
    initial: Sequence[int] | None
    seed: int
    precisions: Mapping[str, Precision] | None = None  # a plain default, since older pickled results lack it

    @property
    def top(self) -> int:
        return len(self.prices) - 1

    @property
    def climbs(self) -> bool:
        """Whether a design passes through every level on its way to the top."""
        return self.chained or self.strategy.climbs

    @property
    def finishes(self) -> bool:
        """Whether a design that starts to climb is taken all the way up."""
        return self.climbs and self.strategy.finishes

    def typical_designs(self) -> Array:
        """The features of some designs from all over the space, the same on every call."""
        return self.space.sample(128, np.random.default_rng(0), SAMPLERS["random"])

    def rounded(self, u: Array) -> Array:
        """`b x width` features, moved to the designs that would be handed out. A design already run stays as it is."""
        if isinstance(self.space, Pool):
            return u
        known = {each.u.tobytes() for each in self.entries}
        result = u + 0.0
        new = np.array([row.tobytes() not in known for row in result], dtype=bool) & np.isfinite(u).all(1)
        result[new] = self.space.encode(rounded_designs(self.space, u[new], self.precisions or {}))
        return result

    def costs_of(self, levels: Sequence[int]) -> list[float]:
        return [self.costs[level] for level in levels]

    def fidelity(self, level: int) -> float:
        """The value of the models' fidelity column."""
        return float(level if self.checkpoints is None else self.checkpoints[level])

    def having(self, status: Status, levels: Sequence[int] | None = None) -> list[Entry]:
        return [each for each in self.entries if each.status == status and (levels is None or each.level in levels)]

    def reporting(self, output: int, levels: Sequence[int] | None = None) -> list[Entry]:
        """The finished runs that have a value of this output."""
        return [each for each in self.having("done", levels) if not math.isnan(each.values[output])]

    def levels_of(self, output: int, levels: Sequence[int]) -> list[int]:
        """Those of `levels` that a model of this output covers: all but the cheap ones that never report it."""
        with_values = {each.level for each in self.reporting(output, levels)}
        silent = {each.level for each in self.having("done", levels)} - with_values
        if not silent:
            return list(levels)
        lowest = min(with_values, default=levels[-1])
        return [level for level in levels[:-1] if level not in silent and level >= lowest] + [levels[-1]]

    def highest(self) -> dict[bytes, Entry]:
        """Each design's run at its highest level so far, by the bytes of its features."""
        return {each.u.tobytes(): each for each in sorted(self.entries, key=lambda each: each.level)}

    def after(self, entry: Entry) -> "SearchState":
        """The situation once this run has been handed out."""
        return replace(self, entries=[*self.entries, entry], remaining=self.remaining - self.prices[entry.level])

    def permitted(self, designs: Array, rationed: bool = False) -> np.ndarray:
        """The `b x m` runs that may be handed out for `b x width` features.

        No run is repeated, a design that failed or diverges is left alone, a chained level waits for the one before,
        and a cheaper run must leave enough to take its design to the top. With `rationed`, cheap runs are limited.
        """
        fresh = np.array([cost_to_top(self.prices, level, self.climbs) <= self.remaining for level in self._levels])
        if rationed and self._out_of_cheap_runs():
            fresh[: min(1, self.top) if self.climbs else self.top] = False
        known: dict[bytes, list[Entry]] = {}
        for entry in self.entries:
            known.setdefault(entry.u.tobytes(), []).append(entry)
        rules = {key: fresh & self._open_levels(entries) for key, entries in known.items()}
        fresh &= self._open_levels([])
        return np.array([rules.get(row.tobytes(), fresh) for row in designs + 0.0], dtype=bool).reshape(-1, len(fresh))

    def near_repeats(self, designs: Array, radius: float) -> np.ndarray:
        """The `b x m` runs in a box that lie within `radius`, in every input, of a run at their level or above.

        A failure counts for every level. With a noisy top level, repeats are worth making, and none is marked.
        """
        near = np.zeros((len(designs), len(self.prices)), dtype=bool)
        if not self.entries or self.noisy or isinstance(self.space, Pool):
            return near
        stretch = np.where(self.space.discrete, 1e9, 1.0)  # a whole number next to another is a design of its own
        known = scipy.spatial.KDTree(np.array([each.u for each in self.entries]) * stretch)
        levels = np.array([self.top if each.status == "failed" else each.level for each in self.entries])
        for row, neighbours in enumerate(
            known.query_ball_point(np.nan_to_num(designs, nan=1e3) * stretch, radius, np.inf)
        ):
            near[row, : levels[neighbours].max(initial=-1) + 1] = True
        return near

    def _out_of_cheap_runs(self) -> bool:
        chosen = [each.level for each in self.entries if each.origin == "chosen"]
        cheap, turns = [level for level in chosen if level < self.top], chosen.count(self.top) + 1
        spent = sum(self.prices[level] for level in cheap) / self.prices[-1]
        return len(cheap) >= CHEAP_RUNS * turns or (not self.climbs and spent >= self.strategy.cheap_spending * turns)

    @property
    def _levels(self) -> range:
        return range(len(self.prices))

    def _open_levels(self, entries: Sequence[Entry]) -> list[bool]:
        states = {each.level: each.status for each in entries}
        failed = "failed" in states.values() or any(each.abandoned for each in entries)
        ready = [not self.chained or not level or states.get(level - 1) == "done" for level in self._levels]
        passed = max(states, default=-1) if self.chained else -1
        return [not failed and level not in states and level > passed and ready[level] for level in self._levels]


def cost_to_top(prices: Sequence[Fraction], level: int, climbing: bool) -> Fraction:
    """The price of a run at this level, and of what must follow for its design to have a top-level value."""
    if climbing or level == len(prices) - 1:
        return sum(prices[level:], Fraction())
    return prices[level] + prices[-1]


def cost_of_result(prices: Sequence[Fraction], climbing: bool) -> Fraction:
    """The least that a new design's top-level value costs."""
    return cost_to_top(prices, 0 if climbing else len(prices) - 1, climbing)
