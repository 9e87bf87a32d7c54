"""The forms that a surrogate's top level is averaged over, and how likely each is.

A few rows cannot settle a warp, and the best of many candidates fits them too well. So each kind of warp gets a fit,
and a weight from its evidence with the warp's parameters and the kernel's integrated out. The levels below have more
rows, and keep the form that was chosen.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from mfbo._hierarchy import constants
from mfbo._hierarchy.choice import carried_warp, may_be_rough
from mfbo._hierarchy.evidence import screen_warps
from mfbo._hierarchy.level_fit import Form, LevelFit, fit_level
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.spec import Link
from mfbo._hierarchy.warp_priors import Origins, WarpPrior, warp_priors
from mfbo._hierarchy.warps import Identity, Logarithm, Warp, distinct_values


@dataclass(frozen=True)
class WeightedForm:
    """A fit at the most likely warp of one kind. Without a `prior`, its warp is taken as known."""

    fit: LevelFit
    weight: float = 1.0
    prior: WarpPrior | None = None


def weighted_forms(fits: Sequence[LevelFit]) -> list[list[WeightedForm]]:
    """Those of each level of a fitted hierarchy. A level's weights sum to one, and the largest comes first."""
    data = Observations.stacked([fit.rows for fit in fits])
    below: list[LevelFit] = []
    for fit in fits[:-1]:
        below.append(with_fine_origin(fit, data, below))
    if _is_in_doubt(fits[-1]):
        top = _Refits(fits[-1], data, below).weighted()
    else:
        top = [WeightedForm(with_fine_origin(fits[-1], data, below))]
    return [*([WeightedForm(fit)] for fit in below), top]


def with_fine_origin(fit: LevelFit, data: Observations, below: Sequence[LevelFit]) -> LevelFit:
    """The level of `fit` on top of those `below`, with a logarithm's origin as exact as its rows allow."""
    refits, warp = _Refits(fit, data, below), fit.form.warp
    if isinstance(warp, Logarithm) and _has_free_warp(fit):
        return refits.refined(refits.chosen, Origins(fit.rows.y, warp.sign, log_mass=0.0))
    return refits.chosen


def _has_free_warp(fit: LevelFit) -> bool:
    """Pseudo-observations hold only under the warp that they were made with."""
    allowed = bool(fit.solved.level.spec.tails) and fit.form.link in (Link.LINEAR, Link.NONLINEAR)
    real = len(fit.rows) > 0 and fit.run_noise is None
    return allowed and real and len(distinct_values(fit.rows.y)) >= constants.FEWEST_TO_WARP


def _is_in_doubt(fit: LevelFit) -> bool:
    """A level of many rows has no rivals, and settles its warp."""
    return _has_free_warp(fit) and bool(fit.rivals)


class _Refits:
    """Other fits of the level that `fit` is of, on top of those `below`."""

    def __init__(self, fit: LevelFit, data: Observations, below: Sequence[LevelFit]) -> None:
        self._first, self._data, self._below = fit, data, tuple(below)
        self._spec, self._y = fit.solved.level.spec, fit.rows.y
        unchanged = fit.solved.level.below == tuple(each.solved for each in below)
        self._fits = {fit.form: fit} if unchanged else {}
        self.chosen = self._fit(fit.form)

    def _fit(self, form: Form) -> LevelFit:
        if form not in self._fits:
            fit = fit_level(self._data, self._spec, self._below, form)
            is_top = len(self._below) == self._data.s.max()
            rough = self._first.solved.parameters.rough or (is_top and self._spec.repeatable)
            self._fits[form] = fit.as_rough() if rough and may_be_rough(fit) else fit
        return self._fits[form]

    def _screened(self, fit: LevelFit, warp: Warp) -> float:
        return float(screen_warps(fit.solved, self._y, warp)[0])

    def refined(self, fit: LevelFit, prior: WarpPrior) -> LevelFit:
        """Alternate between the warp and the kernel, for as long as that promises a gain."""
        for _ in range(constants.REFINING_ROUNDS):
            warp = prior.given(fit.solved).best
            if self._screened(fit, warp) < self._screened(fit, fit.form.warp) + constants.REFINE_GAIN:
                break
            fit = self._fit(replace(fit.form, warp=warp))
        return fit

    def _score(self, fit: LevelFit, prior: WarpPrior) -> float:
        """The log evidence for a kind of warp, as seen from this fit's kernel."""
        over_warps = prior.given(fit.solved).total - self._screened(fit, fit.form.warp)
        link_cost = constants.NONLINEAR_COST if fit.form.link == Link.NONLINEAR else 0.0
        return fit.evidence + fit.occam + over_warps - link_cost

    def weighted(self) -> list[WeightedForm]:
        carried = carried_warp(self._below[-1], self._first.rows) if self._below else Identity()
        priors = warp_priors(self._y, self._spec.tails, carried)
        # A non-linear link may have been chosen only for the way in which it suits the chosen warp.
        links = [link for link in self._spec.links if link in (Link.LINEAR, self._first.form.link)]
        links = links or [Link.LINEAR]  # a single level has none to choose from
        forms, scores = [], []
        for link in map(Link, links):
            starts = [self._fit(Form(warp, link)) for warp in (Identity(), self.chosen.form.warp)]
            promises = np.array([[self._score(start, prior) for start in starts] for prior in priors])
            for prior, promise in zip(priors, promises, strict=True):
                if promise.max() > promises.max() - constants.NEGLIGIBLE_FORM:
                    fit = self._fit_of_kind(prior, starts[int(promise.argmax())])
                    forms.append(WeightedForm(fit, prior=prior))
                    scores.append(self._score(fit, prior))
        weights = softmax(constants.FORM_TRUST * np.array(scores))
        return [replace(forms[index], weight=float(weights[index])) for index in np.argsort(-weights, kind="stable")]

    def _fit_of_kind(self, prior: WarpPrior, start: LevelFit) -> LevelFit:
        return self.refined(self._fit(replace(start.form, warp=prior.given(start.solved).best)), prior)
