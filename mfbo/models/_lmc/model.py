"""`LMCGP`: the options, the user's units, and the stored state."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from mfbo._hierarchy.kernels import families_of
from mfbo._hierarchy.observations import Observations, bounding_box, match_rows, used_inputs
from mfbo._hierarchy.regressors import Basis, Regressors
from mfbo._kriging.correlations import FAMILIES, NAMES
from mfbo._kriging.dense import held_out
from mfbo._kriging.families import Stationary
from mfbo._kriging.process import Process, Rescaled
from mfbo._kriging.regression import Prior
from mfbo._kriging.selection import rounded
from mfbo._kriging.threads import threads_for
from mfbo.kernels._coupling import Coupling, Structure
from mfbo.models._ar1.arguments import level_specs
from mfbo.models._constants import MAX_JOINT_ROWS
from mfbo.models._covariance import joint
from mfbo.models._levelled import LevelledGP
from mfbo.models._lmc.ar1_fit import AR1Fit
from mfbo.models._lmc.constants import (
    AR1_OPTIONS,
    EMPTY_INTERCEPT_PRECISION,
    POLYNOMIAL_PRECISION,
    USER_TREND_PRECISION,
)
from mfbo.models._lmc.estimates import LMCEstimates, describe
from mfbo.models._lmc.fitting import fit
from mfbo.models._lmc.process import Features, LMCProcess
from mfbo.models._lmc.system import LMCHyperparameters, LMCSystem
from mfbo.models._lmc.variance_inflation import common_inflation, inflated
from mfbo.models._options import correlations, one_of, per_level
from mfbo.models._state import State, StateValues
from mfbo.models._validation import CrossValidation, Folds, make_folds, report


class LMCGP(LevelledGP):
    """Co-kriging of outputs that need form no hierarchy: each is a mix of latent processes, one per output.

    The outputs are the levels of the fidelity column. They may have any designs, units and signs. `target()` is
    the last. `trend`, `kernel`, `ranges` and `noise` take one value for all, or a list with one per level.

    Args:
        train_X: `n x (d+1)` designs with a fidelity column, in any units.
        train_Y: `n x 1` outputs.
        train_Yvar: `n x 1` known noise variances.
        input_transform: A BoTorch input transform. The model needs none.
        outcome_transform: A BoTorch outcome transform. The model needs none.
        fidelity_feature: The index of the fidelity column.
        levels: All values of that column, if some have no data yet.
        structure: `"markovian"` (each output feeds the next), `"symmetric"` (so is `P`, with a unit diagonal), or
            a graph in which cycles are allowed: a list of `(source, target)` positions in `levels`, or a dict from such
            edges to names, where edges of the same name share their coefficient.
        trend: `"constant"`, `"linear"`, `"quadratic"`, or a function from `n x d` designs to `n x p` regressors.
        kernel: Of each latent process: `"matern52"`, `"matern52-tensor"`, `"gaussian"`, or `"auto"`.
        ranges: Their lengthscales, to hold fixed, as for `RecursiveAR1GP`.
        noise: `"none"`, `"learn"`, or `"auto"`, as for `RecursiveAR1GP`.
        universal: Whether the posterior includes the uncertainty of the trends and, to first order, of the couplings.
        estimation: `"bayesian"` has weak priors, and variances that allow for the fit's uncertainty.
            `"maximum-likelihood"` has neither, as in Garland et al.; add `universal=False` for their intervals.
    """

    _max_rows = MAX_JOINT_ROWS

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
        structure: Structure = "markovian",
        trend: Basis | Sequence[Basis] = "constant",
        kernel: str | Sequence[str] = "auto",
        ranges: float | Sequence[Any] | Tensor | None = None,
        noise: str | Sequence[str] = "auto",
        universal: bool = True,
        estimation: str = "bayesian",
    ) -> None:
        shared = {"trend": trend, "kernel": kernel, "ranges": ranges, "noise": noise}
        options = {**shared, "structure": structure, "universal": universal, "estimation": estimation}
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, fidelity_feature, options)
        self._set_levels(levels)
        count = len(self.levels)
        designs = self._points(self._X, training=True)[0].detach()
        for each in per_level("kernel", kernel, count):
            correlations(each)  # refuses the GPyTorch kernels that an AR1 model takes
        self._coupling = Coupling(structure, count)
        self._bayesian = one_of("estimation", estimation, ["bayesian", "maximum-likelihood"]) == "bayesian"
        ar1_options = shared | AR1_OPTIONS | {"range_prior": self._bayesian}
        self._specs = level_specs(ar1_options, count, designs, known_noise=train_Yvar is not None)
        self._trends = [each.trend for each in self._specs]
        dim = designs.shape[-1]
        self.state = State(
            **dict.fromkeys(("centre", "width"), (dim,)),
            **dict.fromkeys(("offsets", "scales", "families", "noise"), (count,)),
            thetas=(count, dim),
            mixing=(count + len(self._coupling.names),),  # the raw loadings
        )

    def _features(self, units: StateValues) -> Features:
        return partial(_features, self._trends, torch.from_numpy(units["centre"]), torch.from_numpy(units["width"]))

    def _system(self, data: Observations, units: StateValues) -> LMCSystem:
        u, H = self._features(units)(torch.from_numpy(data.x), torch.from_numpy(data.s))
        scales = units["scales"][data.s]
        y = (data.y - units["offsets"][data.s]) / scales
        known = data.noise / scales**2
        prior = _trend_prior(self._trends, data.s)
        return LMCSystem(self._coupling, u.numpy(), data.s, y, known, H.numpy(), prior, self._bayesian)

    def _choose(self, data: Observations, search: bool) -> StateValues:
        """The state after a fit; without `search`, at starting values."""
        ar1 = AR1Fit(self._specs, data, search)
        centre, width = bounding_box(data.x)
        units = {"centre": centre, "width": width, "offsets": ar1.offsets, "scales": ar1.scales}
        system = self._system(data, units)
        choices = [
            families_of(spec, width, int(system.counts[level]), used_inputs(data, level))
            for level, spec in enumerate(self._specs)
        ]
        hyper = ar1.as_lmc(self._coupling, choices, width)
        if search:
            system = replace(system, u=rounded(system.u), y=rounded(system.y))
            hyper = fit(system, hyper, ar1.rho, choices, ar1.correlation_signs(data.x))
            if self._bayesian and self._coupling.separable:
                hyper = inflated(hyper, ar1.variance_inflation)
            elif self._bayesian:
                lmc = LMCProcess(system, hyper, self._features(units), torch.from_numpy(data.x), universal=True)
                hyper = inflated(hyper, common_inflation(lmc, ar1.process, centre, width, ar1.variance_inflation))
        families = [NAMES.index(family.name) for family in hyper.families]
        fitted = {"families": families, "thetas": hyper.thetas, "mixing": hyper.raw_loadings, "noise": hyper.noise}
        return units | fitted

    def _solve(self, data: Observations) -> tuple[LMCProcess, StateValues]:
        """The posterior in standardised units, and the state that it was built from."""
        with threads_for(len(data)):
            state = self.state.read() or self._choose(data, search=False)
            families = [Stationary(FAMILIES[int(index)], len(state["width"])) for index in state["families"]]
            hyper = LMCHyperparameters(families, state["thetas"], state["mixing"], state["noise"])
            system = self._system(data, state)
            x = torch.from_numpy(data.x)
            return LMCProcess(system, hyper, self._features(state), x, self._options["universal"]), state

    def _estimate(self, data: Observations) -> Process:
        self.state.store(self._choose(data, search=True))
        return self._build(data)

    def _build(self, data: Observations) -> Process:
        process, state = self._solve(data)
        # The latent processes follow the outputs, and have no units.
        offsets = np.r_[state["offsets"], np.zeros(len(self.levels))]
        scales = np.r_[state["scales"], np.ones(len(self.levels))]
        return Rescaled(process, torch.from_numpy(offsets), torch.from_numpy(scales))

    def estimates(self) -> LMCEstimates:
        """`P`, the correlations between the outputs, and the other parameters."""
        process, state = self._solve(self._observations()[0])
        count = len(self.levels)
        raw_loadings = torch.from_numpy(state["mixing"])
        scales = torch.from_numpy(state["scales"])
        couplings = self._coupling.coefficients(raw_loadings).tolist()
        parts = np.split(process.regression.coefficients, np.cumsum([trend.size for trend in self._trends[:-1]]))
        trends = []
        for trend, part, offset, scale in zip(self._trends, parts, state["offsets"], state["scales"], strict=True):
            coefficients = scale * trend.to_user(state["centre"], state["width"]) @ part
            coefficients[0] += offset
            trends.append(torch.from_numpy(coefficients))
        return LMCEstimates(
            P=self._coupling.mixing(raw_loadings),
            scales=raw_loadings[:count].exp() * scales,
            couplings=dict(zip(self._coupling.names, couplings, strict=True)),
            kernels=[NAMES[int(index)] for index in state["families"]],
            ranges=torch.from_numpy(np.exp(state["thetas"]) * state["width"]),
            trends=trends,
            noise=process.noise(process.x, torch.arange(count)) * scales**2,
        )

    def summary(self) -> str:
        """`estimates()` as text."""
        return describe(self.estimates(), self.levels.tolist())

    def latent_posterior(self, X: Tensor, latent: int) -> GPyTorchPosterior:
        """The posterior of latent process `latent`, counted from 0, at `batch_shape x q x d` designs."""
        count = len(self.levels)
        if not isinstance(latent, int) or not 0 <= latent < count:
            raise ValueError(f"`latent` must be from 0 to {count - 1}, got {latent!r}.")
        x, top = self._points(self.target()._complete(X))
        s = torch.full_like(top, count + latent)
        mean, covariance = joint(self._process, X, x, s, noise=x.new_zeros(()), batched=bool(self.batch_shape))
        return GPyTorchPosterior(MultivariateNormal(mean, covariance))

    def cross_validate(
        self, folds: Folds = None, *, depth: int = 1, level: float | None = None, seed: int = 0
    ) -> CrossValidation:
        """Predict held-out rows of one output in closed form, at the fitted covariance, with the trends estimated anew.

        Args:
            folds: None to leave out one row at a time, a number of random folds, or lists of rows of `train_X`.
            depth: From how many levels, counted down from that output's, a held-out design is removed.
            level: The output's value in the fidelity column; by default the last.
            seed: Draws the random folds.
        """
        self._check_depth(depth)
        fidelity = self.target_fidelity if level is None else level
        output = int(self._fidelities(torch.tensor(fidelity, dtype=torch.float64)))
        data, rows = self._observations()
        own = np.flatnonzero(data.s == output)
        held = [own[part] for part in make_folds(folds, rows[own], seed, "rows of that level")]
        below = (output - depth < data.s) & (data.s < output)
        removed = [np.r_[fold, np.flatnonzero(below & (match_rows(data.x, data.x[fold]) >= 0))] for fold in held]
        process, state = self._solve(data)
        predictions = zip(held_out(process.regression, removed), held, strict=True)
        # Only the fold itself is reported, and it comes first among the rows removed with it.
        errors, variances = np.hstack([np.array(moments)[:, : len(fold)] for moments, fold in predictions])
        order = np.concatenate(held)
        scale = state["scales"][output]
        return report(rows[order], data.y[order], errors * scale, variances * scale**2)


def _features(
    trends: Sequence[Regressors], centre: Tensor, width: Tensor, x: Tensor, s: Tensor
) -> tuple[Tensor, Tensor]:
    u = (x - centre) / width
    blocks = [torch.where(s.unsqueeze(-1) == output, trend(x, u), 0.0) for output, trend in enumerate(trends)]
    return u, torch.cat(blocks, dim=-1)


def _trend_prior(trends: Sequence[Regressors], s: np.ndarray) -> Prior:
    """The prior of all trends' coefficients, given each row's output."""
    precisions = []
    for output, trend in enumerate(trends):
        if trend.degree is None:
            precisions += [USER_TREND_PRECISION] * trend.size
        else:
            of_intercept = 0.0 if output in s else EMPTY_INTERCEPT_PRECISION
            precisions += [of_intercept] + [POLYNOMIAL_PRECISION] * (trend.size - 1)
    return Prior(np.zeros(len(precisions)), np.diag(precisions))
