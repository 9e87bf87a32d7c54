"""The criterion of the automatic strategy: what a run is worth as a screen for the top level."""

import math
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition._base import Costs, Criterion
from mfbo.acquisition._criteria import next_steps
from mfbo.acquisition._gaussian import deviation_of, eliminate, log_ei, log_within, moments
from mfbo.kernels._levels import split

# Cells of a standard normal outcome, best first: their log probabilities, and the mean within each.
_EDGES = torch.tensor([math.inf, *np.linspace(4.5, -2.0, 14), -math.inf], dtype=torch.float64)
_MASSES = torch.special.ndtr(-_EDGES).diff()
_NODES = (torch.exp(-0.5 * _EDGES**2) / math.sqrt(2 * math.pi)).diff() / _MASSES


class LogScreeningIndex(Criterion):
    """Expected top-level improvement per unit cost of making this run, and going on only if it looks good.

    The threshold for going on is the one that maximises the ratio, which makes it the Gittins index of the two steps.
    At the top level it is EI over the cost. A cheap run beats that only where it can change the decision. Pending runs
    are taken to return their predicted values.

    Args:
        model: A multi-fidelity model.
        costs: The cost of each level.
        chained: Whether each level needs the one before.
    """

    def __init__(self, model: Model, costs: Costs, chained: bool = False, **options: Any) -> None:
        super().__init__(model, **options)
        self.costs, self._chained = self._checked_costs(costs), chained
        with torch.no_grad():
            probe = self._at(self._designs[:1], self.levels).unsqueeze(-2)
            self._noise = (moments(model, probe, observation_noise=True)[1] - moments(model, probe)[1]).flatten()

    def _permitted(self, reached: np.ndarray, busy: np.ndarray) -> np.ndarray:
        if self._chained:
            return next_steps(reached, busy)
        return ~np.logical_or.accumulate((reached | busy)[:, ::-1], axis=1)[:, ::-1]

    def _by_level(self, x: Tensor, others: Tensor) -> Tensor:
        count = others.shape[-2]
        if count and self._chained:  # a design that is on its way up stands for its neighbours at every level
            others = self._at(split(others, self._column)[0], self.levels[-1])
        mean, joint = self._objective(torch.cat([others, self._at(x.unsqueeze(-2), self.levels)], dim=-2))
        best, covariance, feasible = self._best, joint, x.new_zeros(())
        rivals = others[..., self._column] == self.levels[-1]
        for model, lower, upper in self._constraints:
            designs = torch.cat([split(others, self._column)[0], x.unsqueeze(-2)], dim=-2)
            centre, spread = moments(model, self._at(designs, self.levels[-1]))
            rivals = rivals & (centre[..., :-1] >= lower) & (centre[..., :-1] <= upper)
            variance = spread[..., -1, -1:]
            feasible = feasible + log_within(centre[..., -1:], deviation_of(variance, variance), lower, upper)
        if count:
            noise = torch.nn.functional.pad(
                self._noise[self._level_of(others[..., self._column])], (0, len(self.levels))
            )
            covariance = eliminate(joint + torch.diag_embed(noise), count)[1]
            best = torch.maximum(best, mean[..., :count].masked_fill(~rivals, -math.inf).amax(-1, keepdim=True))
        mean, before = mean[..., -1:], joint[..., -1, -1:]
        deviation, costs = deviation_of(covariance[..., -1, -1:], before), self._log_costs(self.costs, x)
        direct = log_ei(mean, deviation, best) - costs[..., -1:]
        if len(self.levels) == 1:
            return direct + feasible
        seen = covariance.diagonal(dim1=-2, dim2=-1)[..., :-1].clamp_min(0) + self._noise[:-1]
        correlation = (covariance[..., -1, :-1].abs() / (deviation * deviation_of(seen, seen))).clamp_max(1 - 1e-9)
        moved = (deviation * correlation).unsqueeze(-1) * _NODES
        left = (deviation * (1 - correlation.square()).sqrt()).unsqueeze(-1)
        gains = (log_ei(mean.unsqueeze(-1) + moved, left, best.unsqueeze(-1)) + _MASSES.log()).logcumsumexp(-1)
        prices = costs.exp()
        rest = prices.flip(-1).cumsum(-1).flip(-1)[..., 1:] if self._chained else prices[..., -1:]
        screened = (gains - (prices[..., :-1, None] + rest.unsqueeze(-1) * _MASSES.cumsum(0)).log()).amax(-1)
        return torch.cat([screened, direct], dim=-1) + feasible
