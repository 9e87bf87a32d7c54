"""The criterion of the automatic strategy: what a run is worth as a screen for the top level.

This file reduces each output's posterior to the moments that `_quadrature` needs, and that file has the formula. The
shapes are those of `_base`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model, ModelList
from torch import Tensor

from mfbo.acquisition._arguments import Costs, checked_costs
from mfbo.acquisition._base import Criterion, log_costs_to_top, next_steps
from mfbo.acquisition._constants import MAX_CORRELATION
from mfbo.acquisition._front import Cells, Front, unexpanded
from mfbo.acquisition._gaussian import floored_std, moments, partial_cholesky
from mfbo.acquisition._quadrature import (
    Goal,
    HypervolumeImprovement,
    Improvement,
    Limit,
    OutputMoments,
    log_screening_value_of_mixture,
)
from mfbo.kernels._levels import split


class LogScreeningIndex(Criterion):
    """Expected top-level improvement per unit cost of making this run, and going on only if it looks good.

    A cheap run shows the objective and the constrained outputs at its level. The rule for going on is the one that
    maximises the ratio, which makes it the Gittins index of the two steps. At the top level it is EI over the cost, so
    a cheap run wins only where it can change the decision. Pending runs are taken to return their predicted values,
    in a mixture each member's own.

    Args:
        model: A multi-fidelity model.
        costs: The cost of each level, or a BoTorch model of the cost of `(design, fidelity)`.
        chained: Whether each level needs the one before.
        **options: As for `LogTopLevelEI`.
    """

    def __init__(self, model: Model | Sequence[Model], costs: Costs, chained: bool = False, **options: Any) -> None:
        super().__init__(model, **options)
        self.costs = checked_costs(costs, self.levels)
        self._chained = chained
        self._noises = [self._noise_variances(objective, self.posterior_transform) for objective in self._objectives]
        self._noises += [self._noise_variances(constrained, None) for constrained, _, _ in self._constraints]

    @torch.no_grad()
    def _noise_variances(self, model: Model, transform: PosteriorTransform | None) -> Tensor:
        """Of a run at each of the `m` levels."""
        X = self._at(self._designs[:1], self.levels).unsqueeze(-2)
        noisy = moments(model, X, observation_noise=True, posterior_transform=transform)[1]
        exact = moments(model, X, observation_noise=False, posterior_transform=transform)[1]
        return (noisy - exact).flatten()

    def _permitted(self, finished: np.ndarray, pending: np.ndarray) -> np.ndarray:
        if self._chained:
            return next_steps(finished, pending)
        run_here_or_above = np.logical_or.accumulate((finished | pending)[:, ::-1], axis=1)[:, ::-1]
        return ~run_here_or_above

    def _by_level(self, x: Tensor, others: Tensor) -> Tensor:
        count = others.shape[-2]
        if self._chained:  # a design that is on its way up stands for its neighbours at every level
            others = self._at_top(split(others, self._column)[0])
        X = torch.cat([others, self._at(x.unsqueeze(-2), self.levels)], dim=-2)
        fidelities = others[..., self._column]
        other_levels = self._level_of(fidelities) if count else None

        limits = []
        competing = fidelities == self.levels[-1]
        for (model, lower, upper), noise in zip(self._constraints, self._noises[len(self._objectives) :], strict=True):
            mean, covariance = self._by_member(model, X)
            predicted = mean[..., :count]
            competing = competing & (predicted >= lower) & (predicted <= upper)
            limits.append((self._output_moments(mean, covariance, noise, other_levels), lower, upper))

        posteriors = [self._by_member(model, X) for model in self._objectives]
        objectives = [
            self._output_moments(*posterior, noise, other_levels)
            for posterior, noise in zip(posteriors, self._noises, strict=False)
        ]
        if self._front is not None and len(objectives) > 1:
            return self._log_indices(x, HypervolumeImprovement(objectives, *self._cells(self._front, others)), limits)

        best = self._best if self._front is None else self._front.cells.lower[0, 0]
        if count:
            mean, _ = posteriors[0]
            best = torch.maximum(best, mean[..., :count].masked_fill(~competing, -math.inf).amax(-1, keepdim=True))
        return self._log_indices(x, Improvement(objectives[0], best), limits)

    @torch.no_grad()
    def _cells(self, front: Front, others: Tensor) -> tuple[Cells, Cells]:
        """Of the front with the other runs that are feasible and at the top level: by member, and on average."""
        if not others.shape[-2]:
            return front.cells, front.cells
        runs = unexpanded(others)
        competing = self._feasible(runs) & (runs[..., self._column] == self.levels[-1])
        means = torch.stack([self._by_member(model, runs)[0] for model in self._objectives], dim=-1)
        means = torch.cat([means, means.mean(0, keepdim=True)]).masked_fill(~competing.unsqueeze(-1), -math.inf)
        cells = front.with_others(means)
        return cells[:-1, ...], cells[-1, ...]

    def _output_moments(self, mean: Tensor, joint: Tensor, noise: Tensor, other_levels: Tensor | None) -> OutputMoments:
        """From the moments of the `k` other runs and then of the design at the `m` levels, given the former."""
        covariance = joint
        if other_levels is not None:
            other_noise = torch.nn.functional.pad(noise[other_levels], (0, len(self.levels)))
            covariance = partial_cholesky(joint + torch.diag_embed(other_noise), other_levels.shape[-1])[1]
        std = floored_std(covariance[..., -1, -1:], joint[..., -1, -1:])
        cheap_variances = covariance.diagonal(dim1=-2, dim2=-1)[..., :-1].clamp_min(0) + noise[:-1]
        correlations = covariance[..., -1, :-1].abs() / (std * floored_std(cheap_variances, cheap_variances))
        return OutputMoments(mean[..., -1:], std, correlations.clamp_max(MAX_CORRELATION))

    def _log_indices(self, x: Tensor, goal: Goal, limits: Sequence[Limit]) -> Tensor:
        log_costs = self._log_costs(self.costs, x)
        log_success = self._log_success(x)
        log_later_costs = log_costs_to_top(log_costs)[..., 1:] if self._chained else log_costs[..., -1:]
        # A cheap run that fails ends its design, and so saves the later costs.
        log_gain, cheap = log_screening_value_of_mixture(
            goal, limits, log_costs[..., :-1], log_later_costs + log_success[..., :-1]
        )
        return self._with_risk(torch.cat([cheap, log_gain - log_costs[..., -1:]], dim=-1), log_success)


class LogHypervolumeIndex(LogScreeningIndex):
    """`LogScreeningIndex` for several objectives: expected top-level hypervolume improvement per unit cost.

    The objectives are taken to be independent. A cheap run shows each at its level, and may tell much of one and
    nothing of another.

    Args:
        model: A multi-fidelity model for each of up to four objectives to maximise, as a list or a `ModelList`.
        costs, chained: As for `LogScreeningIndex`.
        **options: As for `LogTopLevelEI`, with `ref_point` in place of `best_f`. By default it lies 30% of each
            objective's range beyond the predicted front.
    """

    def __init__(self, model: Model | Sequence[Model], costs: Costs, chained: bool = False, **options: Any) -> None:
        super().__init__(model if isinstance(model, Sequence | ModelList) else [model], costs, chained, **options)
