"""Choosing each level's warp and its link to the level below, by the evidence of all levels together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfbo._hierarchy.level_fit import Form, LevelFit, fit_level
from mfbo._hierarchy.observations import Observations, noise_policy, spread
from mfbo._hierarchy.warps import Identity, Warp, candidates
from mfbo._kriging.selection import Noise

WARP_COST = 5.0
"""The nats by which a warp must beat the default. It is the best of about `exp(5)` candidates."""
WARP_COST_PER_ROW = 0.1
"""No output is quite Gaussian, so some mild warp gains a little on every row, and predicts the extremes worse."""
LINK_COST = 3.0
"""The nats by which a non-linear link must beat the linear one."""
UNLIKE_COST = 3.0
"""The nats by which another link must beat the one between levels that are alike, where that is offered."""
CATCH_UP = 4.0
"""The nats per row that the levels above could win back for a chain without warps."""


@dataclass(frozen=True)
class Choices:
    """What may be chosen.

    Attributes:
        tails: Which tails a warp may draw in: -1 for the low values, 1 for the high ones.
        links: Among `"linear"`, `"nonlinear"`, `"none"`, and `"alike"`, which expects the levels to nearly agree.
        kernels: The names of the correlations to compare, roughest first.
        noise: For each level.
        repeatable: Whether a repeated top-level run gives the same value, so that what looks like noise is roughness.
    """

    tails: tuple[int, ...]
    links: tuple[str, ...]
    kernels: tuple[str, ...]
    noise: Sequence[Noise]
    repeatable: bool = False


@dataclass(frozen=True)
class Chain:
    """The fits of the lowest levels, and their log evidence less the costs of their choices."""

    fits: tuple[LevelFit, ...] = ()
    score: float = 0.0

    @property
    def plain(self) -> bool:
        return all(isinstance(fit.form.warp, Identity) for fit in self.fits)

    def given(self, data: Observations) -> "Chain":
        """The same choices and hyperparameters, conditioned on other rows."""
        fits: list[LevelFit] = []
        for level, fit in enumerate(self.fits):
            fits.append(fit.given(data[data.s == level], fits))
        return replace(self, fits=tuple(fits))


def choose(data: Observations, options: Choices, lowest: tuple[LevelFit, ...] = ()) -> tuple[LevelFit, ...]:
    """Fit every level of sorted observations, above any `lowest` ones that are fitted already."""
    chains = [Chain(lowest)]
    for _ in options.noise[len(lowest) :]:
        chains = add_level(chains, data, options)
    return with_top_read(chains[0].fits, options)


def with_top_read(fits: tuple[LevelFit, ...], options: Choices) -> tuple[LevelFit, ...]:
    """No level above shows whether the top's noise is roughness, so the options say."""
    return _readings(fits)[0] if options.repeatable else fits


def add_level(chains: Sequence[Chain], data: Observations, options: Choices) -> list[Chain]:
    """The best chain with one more level, and after it the best without warps, if that is another.

    A warp that suits one level can spoil its link to the next, so the second stays in the running.
    """
    reach = chains[0].score - CATCH_UP * (data.s >= len(chains[0].fits)).sum()
    grown = [each for chain in chains if chain.score >= reach for each in _grow(chain, data, options)]
    best = max(grown, key=lambda chain: chain.score)
    plain = sorted((chain for chain in grown if chain.plain and not best.plain), key=lambda chain: -chain.score)
    return [best, *plain[:1]]


def _grow(chain: Chain, data: Observations, options: Choices) -> Iterator[Chain]:
    """The ways to add the next level that are worth a fit."""
    level = len(chain.fits)
    rows, noise = data[data.s == level], options.noise[level]
    defaults = _default_forms(chain.fits, rows, options.links)
    readings = [(below, fit_level(data, below, defaults[0], options.kernels, noise)) for below in _readings(chain.fits)]
    below, first = max(readings, key=lambda reading: reading[1].evidence)
    found, link = [first], defaults[-1].link
    compares_links = {"linear", "nonlinear"} <= set(options.links) and level and len(rows) >= 4
    new_warp = WARP_COST + WARP_COST_PER_ROW * len(rows)

    def cost(warp: Warp) -> float:
        if any(warp == form.warp for form in defaults):
            return 0.0
        return 1.0 if isinstance(warp, Identity) else new_warp

    def score(fit: LevelFit) -> float:
        for_link = fit.occam - LINK_COST * (fit.form.link == "nonlinear") if compares_links else 0.0
        unlike = UNLIKE_COST * (fit.form.link != defaults[0].link == "alike")
        return fit.evidence - cost(fit.form.warp) + for_link - unlike

    def attempt(form: Form) -> None:
        if all(form != fit.form for fit in found):
            found.append(fit_level(data, below, form, options.kernels, noise))

    attempt(defaults[-1])
    if options.tails and len(rows) > 2 and len(first.values) > 2:
        attempt(Form(Identity(), link))
        for _ in range(2):  # the second look is from the kernel that suits the first warp
            leader = max(found, key=lambda fit: fit.evidence)
            needed = 1.0 if cost(leader.form.warp) == new_warp else new_warp / 2
            if warp := _promising(leader, options.tails, needed):
                attempt(Form(warp, link))
            if max(found, key=lambda fit: fit.evidence) is leader:
                break
    if "none" in options.links and level and len(rows) >= 4 and len(first.values) > 2:
        attempt(Form(max(found, key=score).form.warp, "none"))
    if compares_links:
        for each in (defaults[-1].warp, max(found, key=score).form.warp):
            attempt(Form(each, "nonlinear"))
    return (Chain((*below, fit), chain.score + score(fit)) for fit in found)


def _readings(fits: tuple[LevelFit, ...]) -> list[tuple[LevelFit, ...]]:
    """What a level's inputs do not explain may be roughness that the levels above share, or noise."""
    if not fits or not fits[-1].solved.fitted.hyper.noise or noise_policy("auto", fits[-1].rows) == "learn":
        return [fits]
    return [(*fits[:-1], fits[-1].roughened()), fits]


def _default_forms(fits: Sequence[LevelFit], rows: Observations, links: Sequence[str]) -> list[Form]:
    """The forms that are tried first. They carry the warp of the level below over to this one."""
    if not fits:
        return [Form(Identity(), "linear")]
    warp, forms = fits[-1].form.warp, []
    link = "linear" if "linear" in links or len(rows) < 2 else "nonlinear"
    lower = rows.y if isinstance(warp, Identity) or not len(rows) else warp.inverse(fits[-1].solved.predict(rows.x))

    def carried(slope: float) -> Warp:
        return warp.moved(slope, float(np.median(rows.y - slope * lower)), rows.y) if len(rows) else warp

    if "alike" in links:
        forms.append(Form(carried(1.0), "alike"))
    if spread(rows.y) or not forms:
        slope = 0.0 if isinstance(warp, Identity) else _median_slope(lower, rows.y)
        forms.append(Form(carried(slope) if slope else Identity(), link))
    return forms


def _median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Theil and Sen's estimate, which a few extreme values do not move."""
    first, second = np.nonzero(x[:, None] > x + 1e-9 * np.abs(x))
    return float(np.median((y[first] - y[second]) / (x[first] - x[second]))) if len(first) else 0.0


def _promising(fit: LevelFit, tails: tuple[int, ...], needed: float) -> Warp | None:
    """The warp that looks best at this fit's kernel, if it gains the nats `needed` there."""
    rivals = []
    for family in candidates(fit.rows.y, tails):
        scores = fit.screen(family)
        rivals.append((float(scores.max()), family.pick(int(scores.argmax()))))
    score, warp = max(rivals, key=lambda rival: rival[0])
    return warp if score > fit.screen(fit.form.warp)[0] + needed else None
