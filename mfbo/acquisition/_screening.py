"""The criterion of the automatic strategy: what a run is worth as a screen for the top level."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model, ModelList
from torch import Tensor

from mfbo.acquisition._base import Costs, Criterion
from mfbo.acquisition._criteria import next_steps
from mfbo.acquisition._front import Cells, Front, unexpanded
from mfbo.acquisition._gaussian import deviation_of, eliminate, moments
from mfbo.acquisition._outcomes import Hypervolume, Improvement, Outlook, log_screening_value
from mfbo.kernels._levels import split


class LogScreeningIndex(Criterion):
    """Expected top-level improvement per unit cost of making this run, and going on only if it looks good.

    A cheap run shows the objective and the constrained outputs at its level. The rule for going on is the one that
    maximises the ratio, which makes it the Gittins index of the two steps. At the top level it is EI over the cost, so
    a cheap run wins only where it can change the decision. Pending runs are taken to return their predicted values.

    Args:
        model: A multi-fidelity model.
        costs: The cost of each level, or a BoTorch model of the cost of `(design, fidelity)`.
        chained: Whether each level needs the one before.
        **options: As for `LogTopLevelEI`.
    """

    def __init__(self, model: Model | Sequence[Model], costs: Costs, chained: bool = False, **options: Any) -> None:
        super().__init__(model, **options)
        self.costs, self._chained = self._checked_costs(costs), chained
        models = [(each, self.posterior_transform) for each in self._objectives]
        models += [(each, None) for each, _, _ in self._constraints]
        self._noises = [self._noise_of(*each) for each in models]

    @torch.no_grad()
    def _noise_of(self, model: Model, transform: Any) -> Tensor:
        probe = self._at(self._designs[:1], self.levels).unsqueeze(-2)
        noisy, exact = (
            moments(model, probe, observation_noise=flag, posterior_transform=transform)[1] for flag in (True, False)
        )
        return (noisy - exact).flatten()

    def _permitted(self, reached: np.ndarray, busy: np.ndarray) -> np.ndarray:
        if self._chained:
            return next_steps(reached, busy)
        return ~np.logical_or.accumulate((reached | busy)[:, ::-1], axis=1)[:, ::-1]

    def _by_level(self, x: Tensor, others: Tensor) -> Tensor:
        count = others.shape[-2]
        if count and self._chained:  # a design that is on its way up stands for its neighbours at every level
            others = self._at(split(others, self._column)[0], self.levels[-1])
        X = torch.cat([others, self._at(x.unsqueeze(-2), self.levels)], dim=-2)
        pending = self._level_of(others[..., self._column]) if count else None
        limits, rivals = [], others[..., self._column] == self.levels[-1]
        for (model, lower, upper), noise in zip(self._constraints, self._noises[len(self._objectives) :], strict=True):
            mean, joint = moments(model, X)
            rivals = rivals & (mean[..., :count] >= lower) & (mean[..., :count] <= upper)
            limits.append((self._outlook(mean, joint, noise, pending), lower, upper))
        found = [moments(each, X, posterior_transform=self.posterior_transform) for each in self._objectives]
        outlooks = [self._outlook(*pair, noise, pending) for pair, noise in zip(found, self._noises, strict=False)]
        if self._front is not None and len(outlooks) > 1:
            return self._indices(x, Hypervolume(outlooks, self._cells(self._front, others)), limits)
        best = self._best if self._front is None else self._front.cells.lower[0, 0]
        if count:
            best = torch.maximum(best, found[0][0][..., :count].masked_fill(~rivals, -math.inf).amax(-1, keepdim=True))
        return self._indices(x, Improvement(outlooks[0], best), limits)

    @torch.no_grad()
    def _cells(self, front: Front, others: Tensor) -> Cells:
        """Of the front with the pending top-level runs' predictions."""
        if not others.shape[-2]:
            return front.cells
        runs = unexpanded(others)
        counts = self._feasible(runs) & (runs[..., self._column] == self.levels[-1])
        return front.with_others(self._means(runs).masked_fill(~counts.unsqueeze(-1), -math.inf))

    def _outlook(self, mean: Tensor, joint: Tensor, noise: Tensor, pending: Tensor | None) -> Outlook:
        """From the moments of the pending runs and then of the design at every level."""
        covariance = joint
        if pending is not None:
            added = torch.nn.functional.pad(noise[pending], (0, len(self.levels)))
            covariance = eliminate(joint + torch.diag_embed(added), pending.shape[-1])[1]
        deviation = deviation_of(covariance[..., -1, -1:], joint[..., -1, -1:])
        seen = covariance.diagonal(dim1=-2, dim2=-1)[..., :-1].clamp_min(0) + noise[:-1]
        correlations = covariance[..., -1, :-1].abs() / (deviation * deviation_of(seen, seen))
        return Outlook(mean[..., -1:], deviation, correlations.clamp_max(1 - 1e-9))

    def _indices(
        self, x: Tensor, goal: Improvement | Hypervolume, limits: Sequence[tuple[Outlook, float, float]]
    ) -> Tensor:
        costs = self._log_costs(self.costs, x)
        rest = costs.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:] if self._chained else costs[..., -1:]
        succeeds = x.new_zeros(len(self.levels)) if self._success is None else self._success(x)
        # A cheap run that fails ends its design, and so saves the rest of the cost.
        gain, screened = log_screening_value(goal, limits, costs[..., :-1], rest + succeeds[..., :-1])
        return torch.cat([screened, gain - costs[..., -1:]], dim=-1) + self._log_safe(succeeds[..., -1:])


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
