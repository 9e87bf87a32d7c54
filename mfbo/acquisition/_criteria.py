"""The three criteria of Garland et al., with `EI_t` the expected improvement at level `t` and `c_t` its cost.

LogTopLevelEI       EI_top(x)                       (30)
LogCostWeightedEI   EI_t(x) / c_t                   (32)
LogStepOrStop       EI_top(x) / (c_t + ... + c_top) (33)
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition._arguments import Costs, checked_costs
from mfbo.acquisition._base import log_costs_to_top, next_steps
from mfbo.acquisition._constants import FIDELITY_TOLERANCE, FORBIDDEN, OFF_TARGET
from mfbo.acquisition._improvement import ImprovementCriterion
from mfbo.kernels._space_time import CONVERGED


class LogTopLevelEI(ImprovementCriterion):
    """Expected improvement at the top level (equation 30).

    A run below the top level gets a much lower value, so an optimiser that may choose the level takes the top.

    Args:
        model: A multi-fidelity model.
        **options: `best_f`, `X_pending`, `constraints` and the others listed in `docs/api.md`.
    """

    def _default_levels(self) -> Tensor:
        target = getattr(self._objectives[0], "target_fidelity", self._fidelities.max())
        return torch.tensor([target], dtype=torch.float64)

    def _level_of(self, fidelities: Tensor) -> Tensor:
        return torch.zeros_like(fidelities, dtype=torch.long)

    def _by_level(self, x: Tensor, others: Tensor) -> Tensor:
        return self._log_gain(x, others, self.levels[-1:], self._best).expand(*x.shape[:-1], len(self.levels))

    def _penalty(self, x: Tensor, fidelity: Tensor, level: Tensor) -> Tensor:
        """It slopes, for a continuous fidelity. No run reaches a converged target, so the longest will do."""
        top = float(self.levels[-1])
        seen = torch.cat([self._fidelities, self.levels])
        seen = seen[seen < CONVERGED]
        gap = (fidelity - top).abs() if top < CONVERGED else (seen.max() - fidelity).clamp_min(0)
        span = float(seen.max() - seen.min()) or 1.0
        return -OFF_TARGET * (gap / span - FIDELITY_TOLERANCE).clamp_min(0)

    def _permitted(self, finished: np.ndarray, pending: np.ndarray) -> np.ndarray:
        return ~(finished | pending) & (np.arange(len(self.levels)) == len(self.levels) - 1)


class LogCostWeightedEI(ImprovementCriterion):
    """Each level's expected improvement on its own incumbent, over its cost (equation 32).

    The levels must measure the same quantity in the same units.

    Args:
        model: A multi-fidelity model.
        costs: The cost of each level, or a BoTorch model of the cost of `(design, fidelity)`.
        **options: As for `LogTopLevelEI`, but `best_f` has one value per level.
    """

    def __init__(self, model: Model, costs: Costs, **options: Any) -> None:
        super().__init__(model, **options)
        if self._front is not None:
            raise ValueError("LogCostWeightedEI takes one objective. For several, use LogHypervolumeIndex.")
        self.costs = checked_costs(costs, self.levels)

    def _incumbents(self, best_f: Any) -> Tensor:
        if best_f is None:
            return torch.stack([self._incumbent(fidelity) for fidelity in self.levels])
        best = torch.as_tensor(best_f, dtype=torch.float64)
        if best.shape != self.levels.shape or not best.isfinite().all():
            raise ValueError(f"`best_f` must be {len(self.levels)} finite numbers, one per level, got {best_f}.")
        return best

    def _by_level(self, x: Tensor, others: Tensor) -> Tensor:
        return self._log_gain(x, others, self.levels, self._best) - self._log_costs(self.costs, x)


class LogStepOrStop(ImprovementCriterion):
    """Top-level expected improvement over the cost still to pay for it (equation 33).

    A design passes through the levels in order, so the fidelity column must hold its next level: the lowest for a new
    design. Any other run gets a very low value. Only `propose` can land on a partly run design.

    Args:
        model: A multi-fidelity model, or one for each of several objectives, whose hypervolume is then the gain.
        costs: The cost of each step alone, or a BoTorch model of the cost of `(design, fidelity)`.
        **options: As for `LogTopLevelEI`. For a `SpaceTimeGP`, `levels` are the checkpoints.
    """

    def __init__(self, model: Model | Sequence[Model], costs: Costs, **options: Any) -> None:
        super().__init__(model, **options)
        self.costs = checked_costs(costs, self.levels)

    def _by_level(self, x: Tensor, others: Tensor) -> Tensor:
        return self._log_gain(x, others, self.levels[-1:], self._best) - log_costs_to_top(
            self._log_costs(self.costs, x)
        )

    def _permitted(self, finished: np.ndarray, pending: np.ndarray) -> np.ndarray:
        return next_steps(finished, pending)

    def _penalty(self, x: Tensor, fidelity: Tensor, level: Tensor) -> Tensor:
        allowed = self._allowed(x.reshape(-1, x.shape[-1])).gather(-1, level.reshape(-1, 1))
        return torch.where(allowed, 0.0, FORBIDDEN).reshape(level.shape).to(x)
