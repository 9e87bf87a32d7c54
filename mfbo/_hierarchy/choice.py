"""Choosing one level's warp and its link to the level below.

A *chain* is a fit of each of the lowest levels. Its score is the sum of their evidence, less a cost for each choice
that departs from the default. The default carries the warp of the level below over, under the first allowed link.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from scipy.spatial.distance import pdist

from mfbo._hierarchy import constants
from mfbo._hierarchy.evidence import screen_warps
from mfbo._hierarchy.level import SolvedLevel
from mfbo._hierarchy.level_fit import PLAIN, Form, LevelFit, fit_level
from mfbo._hierarchy.observations import Observations, noise_policy, std_of
from mfbo._hierarchy.spec import LevelSpec, Link
from mfbo._hierarchy.warps import Identity, Warp, candidates, distinct_values

_evidence = attrgetter("evidence")
_score = attrgetter("score")


@dataclass(frozen=True)
class Chain:
    fits: tuple[LevelFit, ...] = ()
    score: float = 0.0

    @property
    def unwarped(self) -> bool:
        return all(isinstance(fit.form.warp, Identity) for fit in self.fits)

    def given(self, data: Observations) -> "Chain":
        """The same choices and hyperparameters, conditioned on other rows."""
        fits: list[LevelFit] = []
        for level, fit in enumerate(self.fits):
            fits.append(fit.given(data.at_level(level), fits))
        return replace(self, fits=tuple(fits))


def add_level(chains: Sequence[Chain], data: Observations, spec: LevelSpec) -> list[Chain]:
    """The best chain with one more level, and after it the best without warps, if that is another.

    A warp that suits one level can spoil its link to the next, so the second stays in the running.
    """
    leader = chains[0]
    rows_left = (data.s >= len(leader.fits)).sum()
    in_reach = [chain for chain in chains if chain.score >= leader.score - constants.CATCH_UP * rows_left]
    grown = [each for chain in in_reach for each in _Contest(chain, data, spec).chains()]
    best = max(grown, key=_score)
    unwarped = [chain for chain in grown if chain.unwarped]
    return [best] if best.unwarped or not unwarped else [best, max(unwarped, key=_score)]


def may_be_rough(fit: LevelFit) -> bool:
    """Whether a level has noise that may be roughness. Two values at one design show that it is not."""
    return bool(fit.solved.hyper.noise) and noise_policy("auto", fit.rows) != "learn"


class _Contest:
    """The forms of a chain's next level that are worth a fit."""

    def __init__(self, chain: Chain, data: Observations, spec: LevelSpec) -> None:
        self._chain, self._data, self._spec = chain, data, spec
        rows = data.at_level(len(chain.fits))
        self._default = _default_form(chain.fits, rows, spec.links)
        self._reluctance = constants.SEARCH_RELUCTANCE if self._default.link == Link.AVERAGED else 0.0
        self._new_warp_cost = constants.WARP_COST + constants.WARP_COST_PER_ROW * len(rows)
        self._has_values = len(rows) > 0 and len(distinct_values(rows.y)) >= constants.FEWEST_TO_WARP
        judges_link = bool(chain.fits) and len(rows) >= constants.FEWEST_TO_COMPARE
        self._tries_nonlinear = judges_link and {Link.LINEAR, Link.NONLINEAR} <= set(spec.links)

        # The first form decides whether the noise of the level below is roughness that this level shares.
        versions = [chain.fits]
        if spec.shares_roughness and chain.fits and may_be_rough(chain.fits[-1]):
            versions.insert(0, (*chain.fits[:-1], chain.fits[-1].as_rough()))
        firsts = [fit_level(data, spec, below, self._default) for below in versions]
        winner = int(np.argmax([fit.evidence - position * self._reluctance for position, fit in enumerate(firsts)]))
        self._below = versions[winner]
        self._fits = [firsts[winner]]

    def chains(self) -> list[Chain]:
        default = self._default
        if self._spec.tails and self._has_values:
            self._try_warps(default.link)
        if self._tries_nonlinear:
            for warp in (default.warp, self._best_warp()):
                self._try(Form(warp, Link.NONLINEAR))
        return [Chain((*self._below, fit), self._chain.score + self._score(fit)) for fit in self._fits]

    def _try(self, form: Form) -> None:
        if all(form != fit.form for fit in self._fits):
            self._fits.append(fit_level(self._data, self._spec, self._below, form))

    def _try_warps(self, link: Link) -> None:
        self._try(Form(Identity(), link))
        for _ in range(constants.WARP_ROUNDS):
            leader = max(self._fits, key=_evidence)
            has_new_warp = self._warp_cost(leader.form.warp) == self._new_warp_cost
            # The screen holds the kernel fixed, and so understates what a warp gains.
            needed = constants.REFINE_GAIN if has_new_warp else self._new_warp_cost / 2
            if warp := _promising_warp(leader, self._spec.tails, needed):
                self._try(Form(warp, link))
            if max(self._fits, key=_evidence) is leader:
                return

    def _best_warp(self) -> Warp:
        return max(self._fits, key=self._score).form.warp

    def _score(self, fit: LevelFit) -> float:
        score = fit.evidence - self._warp_cost(fit.form.warp) - self._link_cost(fit.form.link)
        # The non-linear kernel has more parameters, so then they are integrated out.
        return score + fit.occam if self._tries_nonlinear else score

    def _warp_cost(self, warp: Warp) -> float:
        if warp == self._default.warp:
            return 0.0
        return constants.UNWARP_COST + self._reluctance if isinstance(warp, Identity) else self._new_warp_cost

    def _link_cost(self, link: Link) -> float:
        return constants.NONLINEAR_COST if self._tries_nonlinear and link == Link.NONLINEAR else 0.0


def _default_form(below: Sequence[LevelFit], rows: Observations, links: Sequence[str]) -> Form:
    if not below:
        return PLAIN
    if Link.AVERAGED in links:
        return Form(carried_warp(below[-1], rows, _ratio_of_gaps) if len(rows) else below[-1].form.warp, Link.AVERAGED)
    linear = Link.LINEAR in links or len(rows) < 2
    return Form(carried_warp(below[-1], rows), Link.LINEAR if linear else Link.NONLINEAR)


def _median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Theil and Sen's estimate, which a few extreme values do not move."""
    first, second = np.nonzero(x[:, None] > x + constants.SAME_VALUE * np.abs(x))
    return float(np.median((y[first] - y[second]) / (x[first] - x[second]))) if len(first) else 0.0


def _ratio_of_gaps(x: np.ndarray, y: np.ndarray) -> float:
    """For a search, whose few close runs show the ratio of the levels' units far better than a slope or its sign."""
    if not (std_of(x) and std_of(y)):
        return 1.0
    x_gap, y_gap = (np.median(pdist(distinct_values(values)[:, None])) for values in (x, y))
    return float(y_gap / x_gap)


def carried_warp(
    below: LevelFit, rows: Observations, slope_of: Callable[[np.ndarray, np.ndarray], float] = _median_slope
) -> Warp:
    """The like of a level's warp for the rows of the level above, in whatever units these are."""
    warp = below.form.warp
    if isinstance(warp, Identity) or not len(rows):
        return Identity()
    lower = warp.inverse(below.solved.predict(rows.x))
    slope = slope_of(lower, rows.y)
    return warp.moved(slope, float(np.median(rows.y - slope * lower)), rows.y) if slope else Identity()


def _promising_warp(fit: LevelFit, tails: Sequence[int], needed: float) -> Warp | None:
    """The warp that looks best at this fit's kernel, if it gains the nats `needed` there; or else with some noise.

    A search's runs crowd where values are good. A kernel that interpolates them tolerates no warp that stretches their
    small differences, however much better the fit under that warp would be.
    """
    solved = fit.solved
    warp = _best_screened(solved, fit, tails, needed)
    noise = constants.SCREENING_NOISE / solved.hyper.variance
    if warp is not None or solved.hyper.noise >= noise:
        return warp
    noisy = SolvedLevel(solved.level, replace(solved.parameters, hyper=replace(solved.hyper, noise=noise)))
    return _best_screened(noisy, fit, tails, max(needed, constants.WARP_COST))


def _best_screened(solved: SolvedLevel, fit: LevelFit, tails: Sequence[int], needed: float) -> Warp | None:
    y = fit.rows.y
    best = None
    bar = screen_warps(solved, y, fit.form.warp)[0] + needed
    for family in candidates(y, tails):
        scores = screen_warps(solved, y, family)
        if scores.max() > bar:
            bar = scores.max()
            best = family.pick(int(scores.argmax()))
    return best
