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
    log_mean,
    log_pooled,
    log_prob_within,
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
        return self._with_risk(log_pooled(log_mean(log_gains, -1)), self._log_success(x))

    def _normals(self, outputs: int, count: int, batch_dims: int) -> Tensor:
        """The base samples shared out among the members: `outputs x K x 1 x ... x k x (S/K)`, with so many ones."""
        normals = base_samples(outputs, count)
        shares = normals.unflatten(-1, (self._num_members if count else 1, -1)).movedim(-2, 1)
        return shares[:, :, *[None] * batch_dims]

    def _log_improvements(self, x: Tensor, others: Tensor, fidelities: Tensor, best: Tensor) -> Tensor:
        """The same given each draw, as `K x batch x len(fidelities) x (S/K)`."""
        count = others.shape[-2]
        designs = torch.cat([split(others, self._column)[0], x.unsqueeze(-2)], dim=-2).unsqueeze(-3)
        normals = self._normals(1 + len(self._constraints), count, x.dim())
        posterior = self._by_member(self.model, self._at(designs, fidelities.unsqueeze(-1)))
        rivals, mean, std = condition_on_samples(*posterior, normals[0])

        log_feasible = x.new_zeros(())
        for (model, lower, upper), own_normals in zip(self._constraints, normals[1:], strict=True):
            values, own_mean, own_std = condition_on_samples(
                *self._by_member(model, self._at_top(designs)), own_normals
            )
            rivals = rivals.masked_fill((values < lower) | (values > upper), -math.inf)
            log_feasible = log_feasible + log_prob_within(own_mean, own_std, lower, upper)

        best = best.to(mean).unsqueeze(-1)
        return log_feasible + log_ei(mean, std, torch.maximum(best, rivals.amax(-2)) if count else best)

    def _log_hypervolumes(self, front: Front, x: Tensor, others: Tensor) -> Tensor:
        """The same at the top level for several objectives, as `K x batch x (S/K)`."""
        count = others.shape[-2]
        size = len(self._objectives)
        rivals = self._at_top(split(unexpanded(others), self._column)[0])
        X = torch.cat([rivals.expand_as(others), self._at_top(x.unsqueeze(-2))], dim=-2)
        models = [*self._objectives, *(model for model, _, _ in self._constraints)]
        outputs = list(zip(models, self._normals(len(models), count, x.dim() - 1), strict=True))
        conditioned = [condition_on_samples(*self._by_member(model, X), normals) for model, normals in outputs]
        _, means, stds = zip(*conditioned, strict=True)

        log_feasible = x.new_zeros(())
        for mean, std, (_, lower, upper) in zip(means[size:], stds[size:], self._constraints, strict=True):
            log_feasible = log_feasible + log_prob_within(mean, std, lower, upper)

        cells = front.cells
        if count:  # drawn again without the batch, so that each draw's cells are computed once
            draws = [sample_values(*self._by_member(model, rivals), normals).mT for model, normals in outputs]
            values = torch.stack(draws[:size], dim=-1)
            for drawn, (_, lower, upper) in zip(draws[size:], self._constraints, strict=True):
                values = values.masked_fill(((drawn < lower) | (drawn > upper)).unsqueeze(-1), -math.inf)
            cells = front.with_others(values)
        return log_feasible + cells.log_gain(torch.stack(means[:size], dim=-1), torch.stack(stds[:size], dim=-1))
