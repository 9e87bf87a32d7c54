"""The expected improvement that a run adds to other runs, whose outcomes are not known yet.

For each of `S` draws of the `k` other runs, the feasible ones raise the incumbent or join the front, and the run's
improvement and feasibility given the draw are analytic. The gain is the mean over the draws. The other shapes are those
of `_base`.
"""

import math

import torch
from torch import Tensor

from mfbo.acquisition._base import Criterion
from mfbo.acquisition._front import Front, unexpanded
from mfbo.acquisition._gaussian import (
    base_samples,
    condition_on_samples,
    log_ei,
    log_prob_within,
    moments,
    sample_values,
)
from mfbo.kernels._levels import split


class ImprovementCriterion(Criterion):
    """A criterion that counts each of the other runs as if its design were being run at the level scored."""

    def _log_gain(self, x: Tensor, others: Tensor, fidelities: Tensor, best: Tensor) -> Tensor:
        """The `batch x len(fidelities)` log expected improvement that `x` adds to the other runs' designs."""
        if self._front is None:
            log_gains = self._log_improvements(x, others, fidelities, best)
        else:
            log_gains = self._log_hypervolumes(self._front, x, others).unsqueeze(-2)
        return self._with_risk(log_gains.logsumexp(-1) - math.log(log_gains.shape[-1]), self._log_success(x))

    def _log_improvements(self, x: Tensor, others: Tensor, fidelities: Tensor, best: Tensor) -> Tensor:
        """The same given each draw, as `batch x len(fidelities) x S`."""
        count = others.shape[-2]
        designs = torch.cat([split(others, self._column)[0], x.unsqueeze(-2)], dim=-2).unsqueeze(-3)
        normals = base_samples(1 + len(self._constraints), count)
        posterior = self._moments(self.model, self._at(designs, fidelities.unsqueeze(-1)))
        rivals, mean, std = condition_on_samples(*posterior, normals[0])

        log_feasible = x.new_zeros(())
        for (model, lower, upper), own_normals in zip(self._constraints, normals[1:], strict=True):
            values, own_mean, own_std = condition_on_samples(*moments(model, self._at_top(designs)), own_normals)
            rivals = rivals.masked_fill((values < lower) | (values > upper), -math.inf)
            log_feasible = log_feasible + log_prob_within(own_mean, own_std, lower, upper)

        best = best.to(mean).unsqueeze(-1)
        return log_feasible + log_ei(mean, std, torch.maximum(best, rivals.amax(-2)) if count else best)

    def _log_hypervolumes(self, front: Front, x: Tensor, others: Tensor) -> Tensor:
        """The same at the top level for several objectives, as `batch x S`."""
        count = others.shape[-2]
        size = len(self._objectives)
        rivals = self._at_top(split(unexpanded(others), self._column)[0])
        X = torch.cat([rivals.expand_as(others), self._at_top(x.unsqueeze(-2))], dim=-2)
        models = [*self._objectives, *(model for model, _, _ in self._constraints)]
        outputs = list(zip(models, base_samples(len(models), count), strict=True))
        conditioned = [condition_on_samples(*moments(model, X), normals) for model, normals in outputs]
        _, means, stds = zip(*conditioned, strict=True)

        log_feasible = x.new_zeros(())
        for mean, std, (_, lower, upper) in zip(means[size:], stds[size:], self._constraints, strict=True):
            log_feasible = log_feasible + log_prob_within(mean, std, lower, upper)

        cells = front.cells
        if count:  # drawn again without the batch, so that each draw's cells are computed once
            draws = [sample_values(*moments(model, rivals), normals).mT for model, normals in outputs]
            values = torch.stack(draws[:size], dim=-1)
            for drawn, (_, lower, upper) in zip(draws[size:], self._constraints, strict=True):
                values = values.masked_fill(((drawn < lower) | (drawn > upper)).unsqueeze(-1), -math.inf)
            cells = front.with_others(values)
        return log_feasible + cells.log_gain(torch.stack(means[:size], dim=-1), torch.stack(stds[:size], dim=-1))
