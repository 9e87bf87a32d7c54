"""Predictions averaged over the hyperparameters, as an equal mixture of `MEMBERS` hierarchies.

Each member has a draw of every level's kernel, lengthscales and noise, and a quantile of that level's variance. Under a
non-linear link it also takes the level below at a draw from its prediction, as in Perdikaris et al. (2017). The
top level's draws differ in their warp and link too. In a campaign's surrogate, the levels above the lowest take the
search's own members.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc

from mfbo._hierarchy.choice import Chain
from mfbo._hierarchy.constants import ENSEMBLE_DRAWN_ROWS, MEMBERS, METROPOLIS_SWEEPS
from mfbo._hierarchy.forms import WeightedForm, weighted_forms
from mfbo._hierarchy.level import Level, SolvedLevel
from mfbo._hierarchy.level_fit import LevelFit
from mfbo._hierarchy.links.constants import PLENTY
from mfbo._hierarchy.links.draws import LinkDraws
from mfbo._hierarchy.links.posterior import sample_links
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.parameters import LevelParameters
from mfbo._hierarchy.search_cache import thinned
from mfbo._hierarchy.spec import LevelSpec, Link
from mfbo._hierarchy.warps import Warp, warped
from mfbo._kriging.averaging import sample
from mfbo._kriging.constants import MANY_ROWS, PROFILE_STEPS
from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import KrigingSystem
from mfbo._kriging.process import Projection
from mfbo._kriging.recursion import Recursion, Stage
from mfbo._kriging.roughness import rough_length


@dataclass(frozen=True)
class LevelDraws:
    """A level's most likely warp and parameters, draws from their posterior, and `LevelFit.run_noise`.

    Attributes:
        drawn_warps: One for each draw, unless all have `warp`.
    """

    warp: Warp
    best: LevelParameters
    draws: Sequence[LevelParameters]
    run_noise: float | None = None
    drawn_warps: Sequence[Warp] = ()

    @classmethod
    def of(cls, forms: Sequence[WeightedForm]) -> "LevelDraws":
        """From a level's forms, the most likely first."""
        fit = forms[0].fit
        best, rows = fit.solved.parameters, len(fit.rows)
        if not fit.modes:  # with one row the variance is all that is uncertain, and each member gets its own quantile
            return cls(fit.form.warp, best, [best] * (MEMBERS if rows < 2 else 1), fit.run_noise)
        total = min(MEMBERS, 2 ** int(np.log2(ENSEMBLE_DRAWN_ROWS / rows)))
        counts = np.diff(np.round(total * np.cumsum([form.weight for form in forms])), prepend=0).astype(int)
        pairs = [pair for form, count in zip(forms, counts, strict=True) if count for pair in _draws_of(form, count)]
        warps, draws = zip(*pairs, strict=True)
        return cls(fit.form.warp, best, draws, fit.run_noise, warps)

    @classmethod
    def of_link(cls, fit: LevelFit, link: LinkDraws) -> "LevelDraws":
        """From the members of a search's link. A level of many rows has settled it, and keeps its fit."""
        best = fit.solved.parameters
        if len(fit.rows) > MANY_ROWS:
            return cls(fit.form.warp, best, [best])
        draws = [
            replace(best, hyper=hyper, rough=shared, rough_length=link.rough_length, known=True)
            for hyper, shared in zip(link.hyperparameters(), link.shared.tolist(), strict=True)
        ]
        typical = replace(best.hyper, variance=fit.solved.variance, rho=link.rho.median()[None].numpy())
        return cls(fit.form.warp, replace(best, hyper=typical, known=True), draws)

    @property
    def warps(self) -> Sequence[Warp]:
        """That of each draw."""
        return self.drawn_warps or [self.warp] * len(self.draws)


def _draws_of(form: WeightedForm, count: int) -> Iterator[tuple[Warp, LevelParameters]]:
    """Draws of the kernel at the form's most likely warp, each with a draw of the warp at that kernel."""
    fit = form.fit
    noisy = fit.solved.noise > 0
    modes = [mode for mode in fit.modes if mode.hyper.noise > 0 or not noisy]
    quantiles = np.random.default_rng(0).permutation(np.arange(count) + 0.5) / count
    for hyper, quantile in zip(sample(modes, count, METROPOLIS_SWEEPS), quantiles, strict=True):
        warp, system = fit.form.warp, fit.solved.system
        draw = replace(fit.solved.parameters, hyper=hyper, rough=False)
        if form.prior is not None:
            warp = form.prior.given(SolvedLevel(fit.solved.level, draw)).at(quantile)
        if warp != fit.form.warp:
            draw, system = _under(warp, draw, fit)
        draw = replace(draw, variance_shape=system.variance_shape(draw.hyper))
        if hyper.noise and not noisy:  # where the best fit interpolates, so do the draws
            draw = replace(draw, rough=True, rough_length=rough_length(system, draw.hyper, fit.solved.used))
        yield warp, draw


def _under(warp: Warp, draw: LevelParameters, fit: LevelFit) -> tuple[LevelParameters, KrigingSystem]:
    """The same kernel under another warp, with the units, the variance and rho that suit it."""
    rows = warped(fit.rows, warp)
    frame = replace(draw.frame, offset=float(rows.y.mean()), scale=float(rows.y.std(ddof=1)))
    level = fit.solved.level
    system = Level(level.spec, rows, frame, level.below, draw.slopes).system(draw.prior)
    return replace(draw, frame=frame, hyper=system.profile(draw.hyper, "restricted", PROFILE_STEPS).hyper), system


class Ensemble:
    """The members, given sorted observations. Those with equal lower levels share them."""

    def __init__(self, data: Observations, specs: Sequence[LevelSpec], levels: Sequence[LevelDraws]) -> None:
        self.data, self._specs, self.levels = data, specs, tuple(levels)
        self.warps = [each.warp for each in levels]

    @classmethod
    def of(cls, fits: Sequence[LevelFit]) -> "Ensemble":
        data = Observations.stacked([fit.rows for fit in fits])
        specs = [fit.solved.level.spec for fit in fits]
        if fits[-1].form.link != Link.AVERAGED:
            return cls(data, specs, list(map(LevelDraws.of, weighted_forms(fits))))
        links = sample_links(Chain(tuple(fits)).given(thinned(data, None)).fits, PLENTY)
        return cls(data, specs, [LevelDraws.of([WeightedForm(fits[0])]), *map(LevelDraws.of_link, fits[1:], links)])

    def _solve(
        self, warp: Warp, parameters: LevelParameters, below: Sequence[SolvedLevel], quantile: float | None = None
    ) -> SolvedLevel:
        index = len(below)
        rows = warped(self.data.at_level(index), warp)
        level = Level(self._specs[index], rows, parameters.frame, below, parameters.slopes)
        return SolvedLevel(level, parameters, quantile=quantile)

    @cached_property
    def best(self) -> list[SolvedLevel]:
        """The levels at their most likely parameters."""
        solved: list[SolvedLevel] = []
        for level in self.levels:
            solved.append(self._solve(level.warp, level.best, solved))
        return solved

    @cached_property
    def _members(self) -> list[list[SolvedLevel]]:
        members: list[list[SolvedLevel]] = [[] for _ in range(MEMBERS)]
        for index, level in enumerate(self.levels):
            quantiles = _strata(len(level.draws), column=2 * index)
            lower_scores = ndtri(_strata(MEMBERS, column=2 * index + 1))
            shared: dict[tuple, SolvedLevel] = {}
            for number, below in enumerate(members):
                draw = number * len(level.draws) // MEMBERS
                key = (draw, *below[-1:])
                if key not in shared:
                    shared[key] = self._solve(level.warps[draw], level.draws[draw], below, quantiles[draw])
                solved = shared[key]
                linear = solved.parameters.slopes is None
                below.append(solved if linear else solved.with_lower_score(lower_scores[number]))
        return members

    def member_warps(self, level: int) -> list[Warp]:
        warps = self.levels[level].warps
        return [warps[number * len(warps) // MEMBERS] for number in range(MEMBERS)]

    def reach(self, x: Array, level: int) -> Array:
        """The `2 x q` least and most outputs that runs vouch for at `q x d` designs.

        They are the level's own extremes, moved outwards along the link by as much as the level below, within its own
        reach, passes what it was at those runs. Its outliers vouch for nothing.
        """
        y, solved = self.data.at_level(level).y, self.best[level]
        if not len(y):
            return np.repeat([[-np.inf], [np.inf]], len(x), axis=1)
        rows = np.array([y.argmin(), y.argmax()])
        steps = np.zeros((2, len(x)))
        if level:
            below, warp = self.best[level - 1], self.warps[level - 1]
            lower = np.clip(below.predict(x), *warp(self.reach(x, level - 1).clip(*warp.ordinary)))
            passed = below.frame.standardised(lower) - solved.level.lower[rows, None]
            steps = solved.frame.scale * solved.link_slopes()[rows, None] * passed
        least, most = self.warps[level].inverse(solved.level.data.y[rows, None] + steps)
        return np.array([np.minimum(least, y.min()), np.maximum(most, y.max())])

    @torch.no_grad()
    def moments(self, x: Array, level: int) -> tuple[Array, Array]:
        """Each member's `MEMBERS x q` mean and variance of a new run at `q x d` designs, after that member's warp."""
        run_noise = self.levels[level].run_noise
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
            own, frame = process.stages[level], member[level].frame
            noise = own.noise if run_noise is None else run_noise / frame.scale**2
            means.append(frame.offset + frame.scale * points.mean.numpy())
            variances.append(frame.scale**2 * (process.variance(points).clamp_min(0).numpy() + noise + own.nugget))
        return np.array(means), np.array(variances)


def _strata(count: int, column: int) -> Array:
    """The middles of `count` equal parts of the unit interval, in an order that differs with `column`."""
    order = qmc.Sobol(column + 1, rng=0).random(count)[:, column].argsort().argsort()
    return (order + 0.5) / count
