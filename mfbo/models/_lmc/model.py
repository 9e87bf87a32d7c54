"""`LMCGP`."""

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
from scipy.stats import qmc
from torch import Tensor

from mfbo._hierarchy.observations import Observations, bounding_box, match_rows, used_inputs
from mfbo._hierarchy.regressors import Basis, Regressors
from mfbo._kriging.correlations import FAMILIES, NAMES
from mfbo._kriging.dense import held_out
from mfbo._kriging.families import Stationary
from mfbo._kriging.process import Process, Rescaled
from mfbo._kriging.recursion import Recursion
from mfbo._kriging.regression import Prior
from mfbo._kriging.selection import rounded
from mfbo._kriging.threads import threads_for
from mfbo.kernels._coupling import Coupling, Structure
from mfbo.models._ar1.fitting import solve
from mfbo.models._ar1.options import parse
from mfbo.models._ar1.state import LevelState
from mfbo.models._covariance import joint
from mfbo.models._levelled import LevelledGP
from mfbo.models._lmc.estimates import LMCEstimates, describe
from mfbo.models._lmc.fitting import chain_start, fit, scale_factors
from mfbo.models._lmc.process import Mixture
from mfbo.models._lmc.system import Hyper, System
from mfbo.models._lmc.widening import at_each_level, common_factor, level_factors, scaled
from mfbo.models._options import correlations, one_of, per_level
from mfbo.models._state import State
from mfbo.models._validation import CrossValidation, Folds, make_folds, report

CHAIN = {
    "rho": "constant",
    "criterion": "restricted",
    "prior": "weak",
    "nugget": None,
    "tolerance": 0.01,
}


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
        ranges: Their length scales, to hold fixed, as for `RecursiveAR1GP`.
        noise: `"none"`, `"learn"`, or `"auto"`, as for `RecursiveAR1GP`.
        universal: Whether the posterior includes the uncertainty of the trends and, to first order, of the couplings.
        estimation: `"bayesian"` has weak priors, and variances that allow for the doubt about the fit.
            `"maximum-likelihood"` has neither, as in Garland et al.; add `universal=False` for their intervals.
    """

    _max_rows = 5_000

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
        count, designs = len(self.levels), self._points(self._X, training=True)[0].detach()
        for each in per_level("kernel", kernel, count):
            correlations(each)
        self._coupling = Coupling(structure, count)
        self._plain = one_of("estimation", estimation, ["bayesian", "maximum-likelihood"]) == "maximum-likelihood"
        self._chain = parse(
            shared | CHAIN | {"range_prior": not self._plain}, count, designs, known_noise=train_Yvar is not None
        )
        dim = designs.shape[-1]
        self.state = State(
            **dict.fromkeys(("centre", "width"), (dim,)),
            **dict.fromkeys(("offsets", "scales", "families", "noise"), (count,)),
            thetas=(count, dim),
            mixing=(count + len(self._coupling.names),),
        )

    def _system(self, data: Observations, v: dict[str, Any]) -> tuple[System, Any]:
        trends = [each.trend for each in self._chain]
        regressors = partial(_regressors, trends, torch.from_numpy(v["centre"]), torch.from_numpy(v["width"]))
        u, H = (part.numpy() for part in regressors(torch.from_numpy(data.x), torch.from_numpy(data.s)))
        # An intercept is free once its output has a row. Other coefficients are only kept finite.
        precision = [np.full(trend.size, 1e-4 if trend.degree is not None else 1e-12) for trend in trends]
        for level, trend in enumerate(trends):
            if trend.degree is not None:
                precision[level][0] = 0.0 if (data.s == level).any() else 1.0
        y, known = (data.y - v["offsets"][data.s]) / v["scales"][data.s], data.noise / v["scales"][data.s] ** 2
        prior = Prior(np.zeros(H.shape[1]), np.diag(np.concatenate(precision)))
        return System(self._coupling, u, data.s, y, known, H, prior, self._plain), regressors

    def _choose(self, data: Observations, search: bool) -> dict[str, Any]:
        """The state after a fit, or at starting values."""
        chain = solve(self._chain, list(map(LevelState, self._chain)), data, fit=search)
        centre, width = bounding_box(data.x)
        offsets, scales = np.array([(solved.level.frame.offset, solved.level.frame.scale) for solved in chain]).T
        units = {"centre": centre, "width": width, "offsets": offsets, "scales": scales}
        system, regressors = self._system(data, units)
        choices = [
            each.families(width, int(system.counts[level]), used_inputs(data, level))
            for level, each in enumerate(self._chain)
        ]
        hyper = chain_start(self._coupling, chain, choices, width)
        if search:
            hierarchy, x = Recursion([solved.stage for solved in chain]), torch.from_numpy(data.x)
            count, means = len(chain), at_each_level(hierarchy, x, len(chain))[0]
            means -= means.mean(1, keepdims=True)
            system = replace(system, u=rounded(system.u), y=rounded(system.y))
            hyper = fit(system, hyper, scale_factors(chain), choices, np.where(means @ means.T < 0, -1.0, 1.0))
            factors = np.ones(count) if system.plain else level_factors(chain)
            if not system.plain and not self._coupling.separable:
                probes = torch.from_numpy(centre + width * (qmc.Sobol(len(width), rng=0).random(128) - 0.5))
                own = at_each_level(Mixture(system, hyper, regressors, x, universal=True), probes, count)
                factors[:] = common_factor(own, at_each_level(hierarchy, probes, count), factors.max())
            hyper = scaled(hyper, factors)
        families = [NAMES.index(family.name) for family in hyper.families]
        return units | {"families": families, "thetas": hyper.thetas, "mixing": hyper.mixing, "noise": hyper.noise}

    def _solve(self, data: Observations) -> tuple[Mixture, dict[str, Any]]:
        with threads_for(len(data)):
            v = self.state.read() or self._choose(data, search=False)
            families = [Stationary(FAMILIES[int(index)], len(v["width"])) for index in v["families"]]
            system, regressors = self._system(data, v)
            hyper = Hyper(families, v["thetas"], v["mixing"], v["noise"])
            return Mixture(system, hyper, regressors, torch.from_numpy(data.x), self._options["universal"]), v

    def _estimate(self, data: Observations) -> Process:
        self.state.store(self._choose(data, search=True))
        return self._build(data)

    def _build(self, data: Observations) -> Process:
        mixture, v = self._solve(data)
        latent = np.zeros(len(self.levels))
        return Rescaled(
            mixture, torch.from_numpy(np.r_[v["offsets"], latent]), torch.from_numpy(np.r_[v["scales"], latent + 1])
        )

    def estimates(self) -> LMCEstimates:
        """`P`, the correlations between the outputs, and the other parameters."""
        mixture, v = self._solve(self._observations()[0])
        mixing, scales, count = torch.from_numpy(v["mixing"]), torch.from_numpy(v["scales"]), len(self.levels)
        trends = []
        parts = np.split(mixture.regression.coefficients, np.cumsum([each.trend.size for each in self._chain])[:-1])
        for each, part, offset, scale in zip(self._chain, parts, v["offsets"], v["scales"], strict=True):
            trends.append(torch.from_numpy(scale * each.trend.to_user(v["centre"], v["width"]) @ part))
            trends[-1][0] += offset
        return LMCEstimates(
            P=self._coupling.mixing(mixing),
            scales=mixing[:count].exp() * scales,
            couplings=dict(zip(self._coupling.names, self._coupling.coefficients(mixing).tolist(), strict=True)),
            kernels=[NAMES[int(index)] for index in v["families"]],
            ranges=torch.from_numpy(np.exp(v["thetas"]) * v["width"]),
            trends=trends,
            noise=mixture.noise(mixture.x, torch.arange(count)) * scales**2,
        )

    def summary(self) -> str:
        """`estimates()` as text."""
        return describe(self.estimates(), self.levels.tolist())

    def latent_posterior(self, X: Tensor, latent: int) -> GPyTorchPosterior:
        """The posterior of latent process `latent`, counted from 0, at `batch_shape x q x d` designs."""
        if not isinstance(latent, int) or not 0 <= latent < len(self.levels):
            raise ValueError(f"`latent` must be from 0 to {len(self.levels) - 1}, got {latent!r}.")
        x, s = self._points(self.target()._complete(X))
        moments = joint(self._process, X, x, s + 1 + latent, x.new_zeros(()), batched=bool(self.batch_shape))
        return GPyTorchPosterior(MultivariateNormal(*moments))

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
        index = int(
            self._fidelities(torch.tensor(self.target_fidelity if level is None else level, dtype=torch.float64))
        )
        data, rows = self._observations()
        own = np.flatnonzero(data.s == index)
        held, blocks = [own[part] for part in make_folds(folds, rows[own], seed, "rows of that level")], []
        for fold in held:
            below = (data.s < index) & (data.s > index - depth) & (match_rows(data.x, data.x[fold]) >= 0)
            blocks.append(np.r_[fold, np.flatnonzero(below)])
        mixture, v = self._solve(data)
        results = [
            np.array(pair)[:, : len(fold)]
            for pair, fold in zip(held_out(mixture.regression, blocks), held, strict=True)
        ]
        (errors, variances), order, scale = np.hstack(results), np.concatenate(held), v["scales"][index]
        return report(rows[order], data.y[order], errors * scale, variances * scale**2)


def _regressors(
    trends: Sequence[Regressors], centre: Tensor, width: Tensor, x: Tensor, s: Tensor
) -> tuple[Tensor, Tensor]:
    u = (x - centre) / width
    return u, torch.cat([trend(x, u) * (s == level).unsqueeze(-1) for level, trend in enumerate(trends)], dim=-1)
