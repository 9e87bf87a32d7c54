"""Fitting one level under a given warp and link: its units, its prior, its kernel and its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfbo._hierarchy.constants import INFLATION_DRAWN_ROWS, INFLATION_DRAWS
from mfbo._hierarchy.evidence import log_evidence, log_occam_factor
from mfbo._hierarchy.kernels import families_of
from mfbo._hierarchy.level import Level, SolvedLevel
from mfbo._hierarchy.observations import Observations, noise_policy, used_inputs
from mfbo._hierarchy.parameters import Frame, LevelParameters
from mfbo._hierarchy.priors import prior_of
from mfbo._hierarchy.spec import LevelSpec, Link
from mfbo._hierarchy.warps import Identity, Warp, warped
from mfbo._kriging.averaging import Mode, alike_in_noise, modes_of, variance_inflation
from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Stationary
from mfbo._kriging.likelihood import Hyperparameters, KrigingSystem
from mfbo._kriging.roughness import rough_length
from mfbo._kriging.selection import Selection


@dataclass(frozen=True)
class Form:
    """A level's warp, and its link to the level below."""

    warp: Warp
    link: Link


PLAIN = Form(Identity(), Link.LINEAR)


@dataclass(frozen=True)
class LevelFit:
    """A fitted level.

    Attributes:
        rows: Its observations, before the warp.
        solved: The level at its most likely hyperparameters.
        rivals: The fit of each kernel, with and without noise; its own is among them.
        run_noise: Where the rows stand for many more, the noise variance of a real run, after the warp.
    """

    rows: Observations
    form: Form
    solved: SolvedLevel
    rivals: Sequence[Hyperparameters] = ()
    run_noise: float | None = None

    @classmethod
    def at(
        cls, parameters: LevelParameters, spec: LevelSpec, rows: Observations, form: Form, below: Sequence["LevelFit"]
    ) -> "LevelFit":
        """Conditioned on these rows, at parameters that are known already."""
        level = Level(spec, warped(rows, form.warp), parameters.frame, [fit.solved for fit in below], parameters.slopes)
        return cls(rows, form, SolvedLevel(level, parameters))

    @cached_property
    def modes(self) -> list[Mode]:
        return modes_of(self.solved.system, self.rivals) if self.rivals else []

    @cached_property
    def evidence(self) -> float:
        return log_evidence(self.solved, self.rows.y, self.form.warp)

    @cached_property
    def occam(self) -> float:
        return log_occam_factor(self.solved, self.modes)

    def given(self, rows: Observations, below: Sequence["LevelFit"]) -> "LevelFit":
        """The same form and hyperparameters, conditioned on other rows. The link must be linear."""
        level = self.solved.level
        if rows.tobytes() == self.rows.tobytes() and tuple(fit.solved for fit in below) == level.below:
            return self
        warp = self.form.warp.moved(1.0, 0.0, rows.y) if len(rows) else self.form.warp  # to hold for new extremes
        parameters = self.solved.parameters
        fit = self.at(replace(parameters, rough=False), level.spec, rows, replace(self.form, warp=warp), below)
        return fit.as_rough() if parameters.rough else fit  # new rows can show that the roughness is shorter

    def as_rough(self) -> "LevelFit":
        """The same fit, with its noise taken for a part of the level that a repeated run would repeat."""
        solved = self.solved
        length = rough_length(solved.system, solved.hyper, solved.used)
        parameters = replace(solved.parameters, rough=True, rough_length=length)
        return replace(self, solved=SolvedLevel(solved.level, parameters))


def fit_level(
    data: Observations,
    spec: LevelSpec,
    below: Sequence[LevelFit],
    form: Form = PLAIN,
    previous: LevelParameters | None = None,
    search: bool = True,
) -> LevelFit:
    """Fit the next level of sorted observations, on top of those `below`.

    Args:
        previous: An earlier fit, from which a level of many rows starts.
        search: False gives starting values, for a model that has not been fitted.
    """
    rows = data.at_level(len(below))
    solved_below = [fit.solved for fit in below]
    frame = _frame_of(data, spec, solved_below, form)
    families = families_of(spec, frame.width, len(rows), used_inputs(data, len(below)), form.link)
    selection = Selection(families, noise_policy(spec.noise, rows), spec.criterion, spec.tolerance)

    def fit(slopes: Array | None) -> LevelFit:
        level = Level(spec, warped(rows, form.warp), frame, solved_below, slopes)
        system = level.system(prior_of(level))
        hyper, rivals = selection.fit(system, _warm_start(previous, frame)) if search else (selection.guess(system), [])
        inflation = _inflation(level, system, hyper, rivals) if spec.inflate_variance else 1.0
        parameters = LevelParameters(frame, system.prior, hyper, system.variance_shape(hyper), inflation, slopes=slopes)
        return LevelFit(rows, form, SolvedLevel(level, parameters), rivals)

    if form.link != Link.NONLINEAR:
        return fit(None)
    # The link's slopes scale the uncertainty of the level below, and only a first fit shows them.
    first = fit(np.ones(len(rows)))
    return fit(first.solved.link_slopes()) if first.solved.level.lower_variance.any() else first


def _frame_of(data: Observations, spec: LevelSpec, below: Sequence[SolvedLevel], form: Form) -> Frame:
    own = data.s == len(below)
    y = data.y.copy()
    y[own] = form.warp(y[own])
    frame = Frame.of(replace(data, y=y), len(below), below[-1].frame if below else None)
    if spec.trend.degree is None:  # the user's regressors may have no intercept to absorb an offset
        frame = replace(frame, offset=0.0)
    return frame


def _warm_start(previous: LevelParameters | None, frame: Frame) -> Hyperparameters | None:
    """The same lengthscales in the new units."""
    if previous is None or not isinstance(previous.hyper.family, Stationary):
        return None
    return replace(previous.hyper, theta=previous.hyper.theta + np.log(previous.frame.width / frame.width))


def _inflation(level: Level, system: KrigingSystem, best: Hyperparameters, fits: Sequence[Hyperparameters]) -> float:
    rivals = alike_in_noise(best, fits)
    if not rivals or not best.family.proper:
        return 1.0
    draws = int(np.clip(INFLATION_DRAWN_ROWS // len(system), *INFLATION_DRAWS))
    return variance_inflation(system, best, modes_of(system, rivals), *level.probes(), draws)
