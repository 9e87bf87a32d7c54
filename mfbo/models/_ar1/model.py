"""`RecursiveAR1GP`."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.level import SolvedLevel, process_at, process_of
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.parameters import KnownValues
from mfbo._hierarchy.regressors import Basis
from mfbo._hierarchy.validation import held_out
from mfbo._kriging.process import Process
from mfbo._kriging.threads import threads_for
from mfbo.models._ar1.arguments import level_specs
from mfbo.models._ar1.buffers import BufferCache, condition, empty_buffers
from mfbo.models._ar1.estimates import LevelEstimates, describe, estimates_of
from mfbo.models._ar1.predictive import BayesianPredictive
from mfbo.models._ar1.priors import ConjugatePrior
from mfbo.models._levelled import LevelledGP
from mfbo.models._state import State
from mfbo.models._validation import CrossValidation, Folds, make_folds, report


class RecursiveAR1GP(LevelledGP):
    """Recursive co-kriging: `Z_t(x) = rho_t(x) Z_{t-1}(x) + trend_t(x) + delta_t(x)`, for any number of levels.

    The levels are fitted one after the other. The posterior is exact given the parameters, whether or not the designs
    are nested, and is joint over all levels.

    `rho`, `trend`, `kernel`, `ranges`, `prior` and `noise` take one value for all levels, or a list with one per level
    from the lowest up (for `rho`, from the second lowest).

    Args:
        train_X: `n x (d+1)` designs with a fidelity column, in any units.
        train_Y: `n x 1` outputs, in any units at each level.
        train_Yvar: `n x 1` known noise variances.
        input_transform: A BoTorch input transform. The model needs none.
        outcome_transform: A BoTorch outcome transform. The model needs none.
        fidelity_feature: The index of the fidelity column, in which larger is more accurate.
        levels: All values of that column, if some have no data yet.
        rho: The scale factor's regressors: `"constant"`, `"linear"`, `"quadratic"`, or a function from `n x d`
            designs to `n x p` regressors.
        trend: The same for the trend. By default it is the same polynomial as `rho`, and otherwise constant.
        kernel: `"matern52"`, `"matern52-tensor"`, `"gaussian"`, `"auto"` (Matérn or Gaussian, whichever has the better
            `criterion`), or a GPyTorch kernel, which is copied and sees the designs scaled to the unit box.
        ranges: Length scales to hold fixed, in the units of the designs: a number, `d` numbers within the list of
            levels, or None to fit them.
        range_prior: Whether fitted ranges have a weak log-normal prior.
        criterion: What the ranges optimise: the `"restricted"` likelihood, the papers' `"concentrated"` form of it
            without the coefficients' determinant, or the `"leave-one-out"` error.
        prior: On the coefficients and the variance: `"weak"` (scaled from the data; one row is enough), `"jeffreys"`,
            or a `ConjugatePrior`.
        noise: `"none"`, `"learn"`, or `"auto"`, which learns it where the data clearly show noise and `train_Yvar` is
            not given.
        nugget: The share of a level's variance that is added to the diagonal to keep it factorisable; by default
            just above the rounding errors.
        tolerance: The gain in log likelihood below which a search stops.
        universal: Whether the posterior includes the uncertainty of the coefficients. `False` is simple co-kriging.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        fidelity_feature: int = -1,
        levels: Sequence[float] | Tensor | None = None,
        rho: Basis | Sequence[Basis] = "constant",
        trend: Basis | Sequence[Basis | None] | None = None,
        kernel: str | Kernel | Sequence[str | Kernel] = "auto",
        ranges: float | Sequence[Any] | Tensor | None = None,
        range_prior: bool = True,
        criterion: str = "restricted",
        prior: str | ConjugatePrior | Sequence[str | ConjugatePrior] = "weak",
        noise: str | Sequence[str] = "auto",
        nugget: float | None = None,
        tolerance: float = 1e-3,
        universal: bool = True,
    ) -> None:
        options = {"rho": rho, "trend": trend, "kernel": kernel, "ranges": ranges, "range_prior": range_prior}
        options |= {"criterion": criterion, "prior": prior, "noise": noise, "nugget": nugget, "tolerance": tolerance}
        options |= {"universal": universal}
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, fidelity_feature, options)
        self._set_levels(levels)
        designs = self._points(self._X, training=True)[0].detach()
        self._specs = level_specs(options, len(self.levels), designs, known_noise=train_Yvar is not None)
        self.states = torch.nn.ModuleList(map(empty_buffers, self._specs))

    @property
    def _states(self) -> list[State]:
        return cast(list[State], list(self.states))

    def _solve(self, data: Observations) -> list[SolvedLevel]:
        with threads_for(len(data)):
            return [fit.solved for fit in condition(data, self._specs, [each.read() for each in self._states])]

    def _migrate(self, state_dict: dict[str, Any], prefix: str) -> None:
        for level in range(len(self.levels)):  # format 1 inflated a level through its stored prior, which still works
            state_dict.setdefault(f"{prefix}states.{level}.widening", torch.tensor(1.0, dtype=torch.float64))

    def _estimate(self, data: Observations) -> Process:
        fits = fit_hierarchy(data, self._specs, BufferCache(self._specs, self._states))
        return self._process_of([fit.solved for fit in fits])

    def _build(self, data: Observations) -> Process:
        return self._process_of(self._solve(data))

    def _process_of(self, levels: Sequence[SolvedLevel]) -> Process:
        if self._options["universal"]:
            return process_of(levels)
        values = [KnownValues(solved.variance, solved.regression.coefficients) for solved in levels]
        return process_at(levels, values, [None] * len(levels))

    def estimates(self) -> list[LevelEstimates]:
        """The posterior of each level's parameters, from the lowest level up."""
        return list(map(estimates_of, self._solve(self._observations()[0]), self.levels.tolist()))

    def summary(self) -> str:
        """`estimates()` as text."""
        return describe(self.estimates())

    def predictive(self, X: Tensor, *, draws: int = 512, seed: int = 0) -> BayesianPredictive:
        """The distribution with all coefficients and variances integrated out, whose tails are heavier.

        Args:
            X: `q x (d+1)`.
            draws: The number of quasi-random draws of the parameters, rounded up to a power of two.
            seed: Scrambles those draws.
        """
        x, s = self._points(X)
        if X.dim() != 2:
            raise InputDataError(f"`X` must be q x {X.shape[-1]} without batch dimensions, got {tuple(X.shape)}.")
        if not isinstance(draws, int) or draws < 2:
            raise ValueError(f"`draws` must be an integer of at least 2, got {draws!r}.")
        if self._warps_outputs:
            raise UnsupportedError("`predictive` needs a linear `outcome_transform`. Transform `train_Y` yourself.")
        return BayesianPredictive(self._solve(self._observations()[0]), x, s, draws, seed)

    def cross_validate(self, folds: Folds = None, *, depth: int = 1, seed: int = 0) -> CrossValidation:
        """Predict held-out top-level rows by universal co-kriging at the fitted ranges.

        The coefficients and variances are estimated anew for each fold: in closed form on nested data, and by a short
        search otherwise.

        Args:
            folds: None to leave out one row at a time, a number of random folds, or lists of rows of `train_X`.
            depth: From how many levels, counted from the top, a held-out design is removed.
            seed: Draws the random folds.
        """
        self._check_depth(depth)
        data, rows = self._observations()
        top = data.s == len(self.levels) - 1
        parts = make_folds(folds, rows[top], seed)
        with threads_for(len(data)):
            errors, variances = held_out(self._solve(data), parts, depth)
        order = np.concatenate(parts)
        return report(rows[top][order], data.y[top][order], errors, variances)
