"""Predictions averaged over the hyperparameters, as an equal mixture of `MEMBERS` hierarchies.

Each member has a draw of every level's kernel, lengthscales and noise, and a quantile of that level's variance. Under a
non-linear link it also takes the level below at a draw from its prediction, as in Perdikaris et al. (2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc

from mfbo._hierarchy.constants import ENSEMBLE_DRAWN_ROWS, MEMBERS, METROPOLIS_SWEEPS
from mfbo._hierarchy.level import Level, SolvedLevel
from mfbo._hierarchy.level_fit import LevelFit
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.parameters import LevelParameters
from mfbo._hierarchy.spec import LevelSpec
from mfbo._hierarchy.warps import Warp, warped
from mfbo._kriging.averaging import sample
from mfbo._kriging.correlations import Array
from mfbo._kriging.process import Projection
from mfbo._kriging.recursion import Recursion, Stage
from mfbo._kriging.roughness import rough_length


@dataclass(frozen=True)
class LevelDraws:
    """A level's warp, its most likely parameters, draws from their posterior, and `LevelFit.run_noise`."""

    warp: Warp
    best: LevelParameters
    draws: Sequence[LevelParameters]
    run_noise: float | None = None

    @classmethod
    def of(cls, fit: LevelFit) -> "LevelDraws":
        return cls(fit.form.warp, fit.solved.parameters, _draws_of(fit), fit.run_noise)


def _draws_of(fit: LevelFit) -> list[LevelParameters]:
    best, system = fit.solved.parameters, fit.solved.system
    noisy = fit.solved.noise > 0
    modes = [mode for mode in fit.modes if mode.hyper.noise > 0 or not noisy]
    if not modes:  # with a single row the variance is all that is uncertain, and each member gets its own quantile
        return [best] * (MEMBERS if len(system) < 2 else 1)
    count = min(MEMBERS, 2 ** int(np.log2(ENSEMBLE_DRAWN_ROWS / len(system))))
    draws = []
    for hyper in sample(modes, count, METROPOLIS_SWEEPS):
        draw = replace(best, hyper=hyper, variance_shape=system.variance_shape(hyper), rough=False)
        if hyper.noise and not noisy:  # where the best fit interpolates, so do the draws
            draw = replace(draw, rough=True, rough_length=rough_length(system, hyper, fit.solved.used))
        draws.append(draw)
    return draws


class Ensemble:
    """The members, given sorted observations. Those with equal lower levels share them."""

    def __init__(self, data: Observations, specs: Sequence[LevelSpec], levels: Sequence[LevelDraws]) -> None:
        self.data, self._specs, self.levels = data, specs, tuple(levels)
        self.warps = [each.warp for each in levels]

    @classmethod
    def of(cls, fits: Sequence[LevelFit]) -> "Ensemble":
        data = Observations.stacked([fit.rows for fit in fits])
        return cls(data, [fit.solved.level.spec for fit in fits], [LevelDraws.of(fit) for fit in fits])

    def _solve(
        self, parameters: LevelParameters, below: Sequence[SolvedLevel], quantile: float | None = None
    ) -> SolvedLevel:
        index = len(below)
        rows = warped(self.data.at_level(index), self.warps[index])
        level = Level(self._specs[index], rows, parameters.frame, below, parameters.slopes)
        return SolvedLevel(level, parameters, quantile=quantile)

    @cached_property
    def best(self) -> list[SolvedLevel]:
        """The levels at their most likely parameters."""
        solved: list[SolvedLevel] = []
        for level in self.levels:
            solved.append(self._solve(level.best, solved))
        return solved

    @cached_property
    def _members(self) -> list[list[SolvedLevel]]:
        members: list[list[SolvedLevel]] = [[] for _ in range(MEMBERS)]
        for index, level in enumerate(self.levels):
            quantiles = _strata(len(level.draws), column=2 * index)
            lower_scores = None if level.best.slopes is None else ndtri(_strata(MEMBERS, column=2 * index + 1))
            shared: dict[tuple, SolvedLevel] = {}
            for number, below in enumerate(members):
                draw = number * len(level.draws) // MEMBERS
                key = (draw, *below[-1:])
                if key not in shared:
                    shared[key] = self._solve(level.draws[draw], below, quantiles[draw])
                solved = shared[key]
                below.append(solved if lower_scores is None else solved.with_lower_score(lower_scores[number]))
        return members

    @torch.no_grad()
    def moments(self, x: Array, level: int) -> tuple[Array, Array]:
        """Each member's `MEMBERS x q` mean and variance of a new run at `q x d` designs, after the level's warp."""
        frame, run_noise = self.levels[level].best.frame, self.levels[level].run_noise
        origin = Recursion.origin(torch.from_numpy(x), torch.full((len(x),), level))
        done: list[tuple[Stage, Projection]] = []  # the last member's work, as far as the next one can use it
        means, variances = [], []
        for member in self._members:
            process = Recursion([solved.stage for solved in member])
            shared = sum(stage is other for (stage, _), other in zip(done, process.stages, strict=False))
            del done[shared:]
            for stage in process.stages[shared:]:
                done.append((stage, process.advance(done[-1][1] if done else origin)))
            _, points = done[-1]
            own = process.stages[level]
            noise = own.noise if run_noise is None else run_noise / frame.scale**2
            means.append(points.mean.numpy())
            variances.append(process.variance(points).clamp_min(0).numpy() + noise + own.nugget)
        return frame.offset + frame.scale * np.array(means), frame.scale**2 * np.array(variances)


def _strata(count: int, column: int) -> Array:
    """The middles of `count` equal parts of the unit interval, in an order that differs with `column`."""
    order = qmc.Sobol(column + 1, rng=0).random(count)[:, column].argsort().argsort()
    return (order + 0.5) / count
