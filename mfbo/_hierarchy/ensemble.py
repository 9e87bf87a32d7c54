"""Predictions averaged over the hyperparameters, as an equal mixture of Gaussian processes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc

from mfbo._hierarchy.level import Level, Solved
from mfbo._hierarchy.level_fit import LevelFit, warped
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.warps import Warp
from mfbo._kriging.averaging import sample
from mfbo._kriging.correlations import Array
from mfbo._kriging.process import Projection
from mfbo._kriging.recursion import Recursion, Stage
from mfbo.models._ar1.options import default_options
from mfbo.models._ar1.state import Fitted

MEMBERS = 64
DRAWN_ROWS = 1600
"""Draws times rows at each level. More rows leave less doubt, and make each draw dearer."""
SWEEPS = 8


@dataclass(frozen=True)
class LevelDraws:
    """A level's warp, its most likely hyperparameters, and draws from their posterior.

    A condensed level has a `scatter`: the noise variance of a real run, after the warp.
    """

    warp: Warp
    best: Fitted
    draws: Sequence[Fitted]
    scatter: float | None = None


def draw_level(fit: LevelFit) -> LevelDraws:
    best, system = fit.solved.fitted, fit.solved.system
    noisy = best.hyper.noise > 0 and not best.rough
    modes = [mode for mode in fit.modes if mode.hyper.noise > 0 or not noisy]
    if not modes:
        return LevelDraws(fit.form.warp, best, [best] * (MEMBERS if len(system) < 2 else 1))
    count = min(MEMBERS, 2 ** int(np.log2(DRAWN_ROWS / len(system))))
    # Where the best fit interpolates, so do the draws: what noise they have is roughness.
    draws = [
        replace(best, hyper=hyper, degrees=system.variance_shape(hyper), rough=hyper.noise > 0 and not noisy)
        for hyper in sample(modes, count, SWEEPS)
    ]
    return LevelDraws(fit.form.warp, best, draws)


class Ensemble:
    """`MEMBERS` hierarchies, each with a draw of every level's hyperparameters. Members share equal lower levels."""

    def __init__(self, data: Observations, levels: Sequence[LevelDraws]) -> None:
        self.data, self.levels = data, tuple(levels)
        self.warps = [each.warp for each in levels]

    def _level(self, index: int, fitted: Fitted, below: Sequence[Solved]) -> Level:
        rows = warped(self.data[self.data.s == index], self.warps[index])
        return Level(default_options(self.data.x.shape[1], index), rows, fitted.frame, below, fitted.slopes)

    @cached_property
    def best(self) -> list[Solved]:
        """The levels at their most likely hyperparameters."""
        chain: list[Solved] = []
        for index, each in enumerate(self.levels):
            chain.append(Solved(self._level(index, each.best, chain), each.best))
        return chain

    @cached_property
    def _members(self) -> list[list[Solved]]:
        members: list[list[Solved]] = [[] for _ in range(MEMBERS)]
        for index, each in enumerate(self.levels):
            count = len(each.draws)
            quantiles = _strata(count, 2 * index)
            # A non-linear link takes the level below at a draw from its prediction, as in Perdikaris et al. (2017).
            shocks = None if each.best.slopes is None else ndtri(_strata(MEMBERS, 2 * index + 1))
            solved: dict[tuple[int, int], Solved] = {}
            for member, chain in enumerate(members):
                draw = member * count // MEMBERS
                key = (draw, id(chain[-1]) if chain else 0)
                if key not in solved:
                    level = self._level(index, each.draws[draw], chain)
                    solved[key] = Solved(level, each.draws[draw], quantile=quantiles[draw])
                chain.append(solved[key] if shocks is None else solved[key].shocked(shocks[member]))
        return members

    @torch.no_grad()
    def moments(self, x: Array, level: int) -> tuple[Array, Array]:
        """Each member's `MEMBERS x q` mean and variance of a new run at `q x d` designs, after the level's warp."""
        designs, s = torch.from_numpy(x), torch.full((len(x),), level)
        done: list[tuple[Stage, Projection]] = []  # the last member's work, as far as the next one can use it
        frame, scatter, means, variances = self.levels[level].best.frame, self.levels[level].scatter, [], []
        for chain in self._members:
            process = Recursion([solved.stage for solved in chain])
            shared = sum(stage is other for (stage, _), other in zip(done, process.stages, strict=False))
            del done[shared:]
            for stage in process.stages[shared:]:
                done.append((stage, process.advance(done[-1][1] if done else process.origin(designs, s))))
            points = done[-1][1]
            means.append(points.mean.numpy())
            own = process.stages[level]
            noise = own.noise if scatter is None else scatter / frame.scale**2
            variances.append(process.variance(points).clamp_min(0).numpy() + noise + own.nugget)
        return frame.offset + frame.scale * np.array(means), frame.scale**2 * np.array(variances)


def _strata(count: int, column: int) -> Array:
    """The middles of `count` equal parts of the unit interval, in an order that differs with `column`."""
    order = qmc.Sobol(column + 1, rng=0).random(count)[:, column].argsort().argsort()
    return (order + 0.5) / count
