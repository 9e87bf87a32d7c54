"""What a strategy decides from, and the rules that bind every strategy.

`u` holds a design's features, `width` numbers in the unit cube. Their bytes identify it, so zero is added to turn -0.0
into 0.0. There are `m` levels, counted from the cheapest. The outputs are the objectives, then the constrained ones.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import scipy

from mfbo._strategies.constants import MAX_CHEAP_RUNS, TYPICAL_DESIGNS
from mfbo.designs._box import Box
from mfbo.designs._pool import Pool
from mfbo.designs._rounding import Precision, rounded_designs
from mfbo.designs._samplers import SAMPLERS
from mfbo.designs._variables import Array

MODELS = ("auto", "ar1", "markovian", "symmetric", "space-time", "continuous")

Status = Literal["pending", "done", "failed"]
Origin = Literal["initial", "chosen", "added"]


@lru_cache(maxsize=1024)
def exact_cost(amount: float) -> Fraction:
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
    def num_objectives(self) -> int:
        return len(self.worst)

    @property
    def result_price(self) -> Fraction:
        return cost_of_result(self.prices, self.climbs)

    @property
    def climbs(self) -> bool:
        """Whether a design passes through every level on its way to the top."""
        return self.chained or self.strategy.climbs

    @property
    def finishes(self) -> bool:
        """Whether a design that starts to climb is taken all the way up."""
        return self.climbs and self.strategy.finishes

    def is_constraint(self, output: int) -> bool:
        return output >= self.num_objectives

    def features(self, entries: Sequence[Entry]) -> Array:
        """The `n x width` features of some runs."""
        return np.array([each.u for each in entries]).reshape(len(entries), self.space.width)

    def typical_designs(self) -> Array:
        """The features of some designs from all over the space, the same on every call."""
        return self.space.sample(TYPICAL_DESIGNS, np.random.default_rng(0), SAMPLERS["random"])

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

    def with_status(self, status: Status, levels: Sequence[int] | None = None) -> list[Entry]:
        return [each for each in self.entries if each.status == status and (levels is None or each.level in levels)]

    def reporting(self, output: int, levels: Sequence[int] | None = None) -> list[Entry]:
        """The finished runs that have a value of this output."""
        return [each for each in self.with_status("done", levels) if not math.isnan(each.values[output])]

    def modelled_levels(self, output: int, levels: Sequence[int]) -> list[int]:
        """Those of `levels` that a model of this output covers: all but the cheap ones that never report it."""
        with_values = {each.level for each in self.reporting(output, levels)}
        silent = {each.level for each in self.with_status("done", levels)} - with_values
        if not silent:
            return list(levels)
        lowest = min(with_values, default=levels[-1])
        return [level for level in levels[:-1] if level not in silent and level >= lowest] + [levels[-1]]

    def highest_runs(self) -> dict[bytes, Entry]:
        """Each design's run at its highest level so far, by the bytes of its features."""
        return {each.u.tobytes(): each for each in sorted(self.entries, key=lambda each: each.level)}

    def after(self, entry: Entry) -> "SearchState":
        """The state once this run has been handed out."""
        return replace(self, entries=[*self.entries, entry], remaining=self.remaining - self.prices[entry.level])

    def permitted(self, designs: Array, rationed: bool = False) -> np.ndarray:
        """The `b x m` runs that may be handed out for `b x width` features.

        No run is repeated, a design that failed or diverges is left alone, a chained level waits for the one before,
        and a cheaper run must leave enough to take its design to the top. With `rationed`, cheap runs are limited.
        """
        levels = range(len(self.prices))
        affordable = np.array([cost_to_top(self.prices, level, self.climbs) <= self.remaining for level in levels])
        if rationed and self._out_of_cheap_runs():
            affordable[: min(1, self.top) if self.climbs else self.top] = False  # a design that has begun may go on
        by_design: dict[bytes, list[Entry]] = {}
        for entry in self.entries:
            by_design.setdefault(entry.u.tobytes(), []).append(entry)
        new = self._open_levels([])
        keys = [design.tobytes() for design in designs + 0.0]
        rows = [self._open_levels(by_design[key]) if key in by_design else new for key in keys]
        return affordable & np.array(rows, dtype=bool).reshape(-1, len(levels))

    def permits(self, u: Array, level: int) -> bool:
        """The same for one run."""
        return bool(self.permitted(u[None])[0, level])

    def near_repeats(self, designs: Array, radius: float) -> np.ndarray:
        """The `b x m` runs in a box that lie within `radius`, in every input, of a run at their level or above.

        A failure counts for every level. With a noisy top level, repeats are worth making, and none is marked.
        """
        near = np.zeros((len(designs), len(self.prices)), dtype=bool)
        if not self.entries or self.noisy or isinstance(self.space, Pool):
            return near
        stretch = np.where(self.space.discrete, 1e9, 1.0)  # a whole number next to another is a design of its own
        known = scipy.spatial.KDTree(self.features(self.entries) * stretch)
        levels = np.array([self.top if each.status == "failed" else each.level for each in self.entries])
        points = np.nan_to_num(designs, nan=1e3) * stretch  # NaN stands for any new design
        for row, neighbours in enumerate(known.query_ball_point(points, radius, p=np.inf)):
            near[row, : levels[neighbours].max(initial=-1) + 1] = True
        return near

    def _out_of_cheap_runs(self) -> bool:
        chosen = [each.level for each in self.entries if each.origin == "chosen"]
        cheap = [level for level in chosen if level < self.top]
        rations = chosen.count(self.top) + 1
        spent = sum(self.prices[level] for level in cheap) / self.prices[-1]
        overspent = not self.climbs and spent >= self.strategy.cheap_spending * rations
        return overspent or len(cheap) >= MAX_CHEAP_RUNS * rations

    def _open_levels(self, entries: Sequence[Entry]) -> list[bool]:
        """The levels at which a design may still be run, given its runs."""
        statuses = {each.level: each.status for each in entries}
        levels = range(len(self.prices))
        if "failed" in statuses.values() or any(each.abandoned for each in entries):
            return [False] * len(levels)
        if not self.chained:
            return [level not in statuses for level in levels]
        highest = max(statuses, default=-1)
        return [level == highest + 1 and statuses.get(highest) != "pending" for level in levels]


def cost_to_top(prices: Sequence[Fraction], level: int, climbing: bool) -> Fraction:
    """The price of a run at this level, and of what must follow for its design to have a top-level value."""
    if climbing or level == len(prices) - 1:
        return sum(prices[level:], Fraction())
    return prices[level] + prices[-1]


def cost_of_result(prices: Sequence[Fraction], climbing: bool) -> Fraction:
    """The least that a new design's top-level value costs."""
    return cost_to_top(prices, 0 if climbing else len(prices) - 1, climbing)
