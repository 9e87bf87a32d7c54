"""What the criteria share: levels, incumbents, costs, outcome constraints and pending runs."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import InputDataError
from botorch.models.model import Model, ModelList
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo._upstream.botorch import LogValued, training_inputs
from mfbo.acquisition._front import Front, inferred_reference, unexpanded
from mfbo.acquisition._gaussian import drawn, given_others, log_ei, log_within, moments, normals
from mfbo.kernels._levels import join, level_indices, sorted_levels, split

Constraint = tuple[Model, float | None, float | None]
Costs = Sequence[float] | Tensor | Model

MOST_OBJECTIVES = 4
FORBIDDEN = -1e8
"""Added to the value of a run that must not be made. It is finite, so that BoTorch's optimisers keep working."""


class Criterion(LogValued, AcquisitionFunction):
    """The log of a gain per unit cost, for `batch_shape x q x (d+1)` runs.

    The value of `q` runs is the sum of what each adds to the pending runs and to those before it. That is analytic for
    one run with nothing pending, and otherwise averaged over fixed quasi-random draws of the other runs' outcomes.

    Args:
        model: A single-output model over designs and a fidelity column, to maximise. With a list or a `ModelList` of
            up to four, the gain is the hypervolume that a run adds to their Pareto front.
        best_f: The value to improve on. By default, the best posterior mean among feasible designs run at that level.
        ref_point: With a list of models, the worst acceptable value of each; None for one that is to be inferred.
        X_pending: `k x (d+1)` unfinished runs. Each counts as if its design were being run at the level scored.
        constraints: `(model, lower, upper)` for each output that must lie within bounds at the top level. The models
            take the same inputs as `model`; a bound may be None.
        posterior_transform: Applied to `model`'s posterior.
        levels: The values of the fidelity column, if the model has no `levels`.
        X_observed: `n x (d+1)` finished runs, if they are not the model's training inputs.
        fidelity_feature: The fidelity column, if the model does not say; by default the last.
    """

    X_pending: Any

    def __init__(
        self,
        model: Model | Sequence[Model],
        *,
        best_f: float | Sequence[float] | Tensor | None = None,
        ref_point: Sequence[float | None] | Tensor | None = None,
        X_pending: Tensor | None = None,
        constraints: Sequence[Constraint] = (),
        posterior_transform: PosteriorTransform | None = None,
        levels: Sequence[float] | Tensor | None = None,
        X_observed: Tensor | None = None,
        fidelity_feature: int | None = None,
    ) -> None:
        members = _members(model, posterior_transform)
        super().__init__(ModelList(*members) if isinstance(model, Sequence) else model)
        self.posterior_transform, self._objectives, model = posterior_transform, members, members[0]
        if (ref_point if len(members) == 1 else best_f) is not None and (len(members) > 1 or model is self.model):
            raise ValueError("`best_f` is for one model, and `ref_point` for a list of them. Leave the other out.")
        observed = (_training_inputs(model) if X_observed is None else X_observed).detach().double()
        column = getattr(model, "fidelity_feature", -1) if fidelity_feature is None else fidelity_feature
        self._width, self._column = observed.shape[-1], column % observed.shape[-1]
        self._designs, self._fidelities = split(observed, self._column)
        levels = getattr(model, "levels", None) if levels is None else levels
        self.levels = sorted_levels(self._default_levels() if levels is None else levels).to(observed.device)
        self._constraints = [_checked(constraint) for constraint in constraints]
        self._front = None if model is self.model else self._first_front(ref_point)
        self._best = self._incumbents(best_f) if self._front is None else self._front.reference
        self._success: Callable[[Tensor], Tensor] | None = None
        self._least_success = -math.inf
        self.set_X_pending(X_pending)

    def risking(self, success: Callable[[Tensor], Tensor], least: float) -> Self:
        """The same criterion for runs that can fail.

        The model of the objective learns nothing where runs fail, so it goes on promising a gain there, far larger than
        any that is left elsewhere. Designs with a poor chance are therefore ruled out, and not merely discounted.

        Args:
            success: Maps `batch x d` designs to the `batch x m` log probability that they run up to each level.
            least: The chance of reaching the top below which a design is ruled out.
        """
        other = copy.copy(self)
        other._success, other._least_success = success, math.log(least)
        return other

    def _log_safe(self, succeeds: Tensor) -> Tensor:
        """What a log probability of success adds to a log gain."""
        return succeeds + FORBIDDEN * (self._least_success - succeeds).clamp_min(0)

    @torch.no_grad()
    def lead_over(self, designs: np.ndarray) -> float:
        """How far the incumbent is from the median top-level prediction at `n x d` designs."""
        means = self._objective(self._at(torch.from_numpy(designs), self.levels[-1]).unsqueeze(-2))[0]
        return float((self._best - means.median()).abs())

    def demanding(self, margin: float) -> Self:
        """The same criterion, for which only an improvement beyond this margin counts."""
        other = copy.copy(self)
        other._best = self._best + margin
        return other

    def _default_levels(self) -> Tensor:
        raise ValueError("`levels` is needed for a model that has no `levels` of its own. List the fidelities to run.")

    @abstractmethod
    def _by_level(self, x: Tensor, others: Tensor) -> Tensor:
        """The `batch x m` values of running `batch x d` designs at each level, after `batch x k x (d+1)` runs."""

    def _permitted(self, reached: np.ndarray, busy: np.ndarray) -> np.ndarray:
        """The `b x m` runs that the criterion may ask for, from the `b x m` levels that are finished or pending."""
        return ~(reached | busy)

    def _incumbents(self, best_f: Any) -> Tensor:
        if best_f is None:
            return self._incumbent(len(self.levels) - 1)
        best = torch.as_tensor(best_f, dtype=torch.float64)
        if best.numel() != 1 or not best.isfinite().all():
            raise ValueError(f"`best_f` must be one finite number, got {best_f}.")
        return best.reshape(())

    @torch.no_grad()
    def _first_front(self, ref_point: Any) -> Front:
        """Of the posterior means at the feasible designs that were run at the top level."""
        designs = self._designs.unique(dim=0)
        X = self._at(designs.unsqueeze(-2), self.levels[-1])
        means, feasible = self._means(X)[:, 0], self._feasible(X)[:, 0]
        reference = inferred_reference(means[feasible] if feasible.any() else means)
        given = [None] * len(reference) if ref_point is None else list(ref_point)
        if len(given) != len(reference) or not all(each is None or math.isfinite(each) for each in given):
            raise ValueError(f"`ref_point` must have a finite number or None for each model, got {ref_point}.")
        reference = means.new_tensor(
            [own if each is None else each for own, each in zip(reference, given, strict=True)]
        )
        reached = torch.from_numpy(self._levels_at(designs, self._designs, self._fidelities)[:, -1])
        return Front(means[feasible & reached], reference)

    def _means(self, X: Tensor) -> Tensor:
        """The objectives' `batch x q x M` posterior means."""
        found = [moments(each, X, posterior_transform=self.posterior_transform)[0] for each in self._objectives]
        return torch.stack(found, dim=-1)

    def _feasible(self, X: Tensor) -> Tensor:
        """Which of `batch x q x (d+1)` runs are predicted to meet the constraints."""
        feasible = torch.ones(X.shape[:-1], dtype=torch.bool)
        for model, lower, upper in self._constraints:
            value = moments(model, X)[0]
            feasible &= (value >= lower) & (value <= upper)
        return feasible

    @torch.no_grad()
    def _leaders(self, count: int) -> Tensor:
        """The known designs with the best top-level predictions: so many, or the whole front."""
        known = self._designs.unique(dim=0)
        means = self._means(self._at(known, self.levels[-1]).unsqueeze(-2))[:, 0]
        return known[means[:, 0].argsort(descending=True)[:count] if means.shape[-1] == 1 else is_non_dominated(means)]

    @torch.no_grad()
    def _incumbent(self, level: int) -> Tensor:
        own = self._designs[torch.isclose(self._fidelities, self.levels[level], rtol=1e-6, atol=0)]
        x = (own if len(own) else self._designs.unique(dim=0)).unsqueeze(-2)
        mean, covariance = self._objective(self._at(x, self.levels[level]))
        feasible = self._feasible(self._at(x, self.levels[-1]))
        if feasible.any():
            return mean[feasible].max()
        # Any feasible design would be an improvement, so the search is for feasibility.
        return mean.min() - 3 * (mean.max() - mean.min() + covariance.max().sqrt())

    def _objective(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return moments(self.model, X, posterior_transform=self.posterior_transform)

    def _at(self, x: Tensor, fidelity: Tensor) -> Tensor:
        return join(x, fidelity, self._column)

    def _log_gain(self, x: Tensor, others: Tensor, levels: Tensor, best: Tensor) -> Tensor:
        """The `batch x len(levels)` log expected improvement that `x` adds to the other runs' designs."""
        if self._front is not None:
            return self._log_hypervolume(self._front, x, others)
        count = others.shape[-2]
        designs = torch.cat([split(others, self._column)[0], x.unsqueeze(-2)], dim=-2).unsqueeze(-3)
        outputs = 1 + len(self._constraints)
        noise = normals(outputs, count) if count else x.new_zeros(outputs, 0, 1)
        rivals, mean, deviation = given_others(*self._objective(self._at(designs, levels.unsqueeze(-1))), noise[0])
        total = x.new_zeros(()) if self._success is None else self._log_safe(self._success(x)[..., -1, None, None])
        for (model, lower, upper), draws in zip(self._constraints, noise[1:], strict=True):
            values, centre, width = given_others(*moments(model, self._at(designs, self.levels[-1])), draws)
            rivals = rivals.masked_fill((values < lower) | (values > upper), -math.inf)
            total = total + log_within(centre, width, lower, upper)
        best = best.to(mean).unsqueeze(-1)
        total = total + log_ei(mean, deviation, torch.maximum(best, rivals.amax(-2)) if count else best)
        return total.logsumexp(-1) - math.log(total.shape[-1])

    def _log_hypervolume(self, front: Front, x: Tensor, others: Tensor) -> Tensor:
        """The same at the top level for several objectives, as `batch x 1`."""
        count, rivals = others.shape[-2], self._at(split(unexpanded(others), self._column)[0], self.levels[-1])
        X = torch.cat([rivals.expand_as(others), self._at(x.unsqueeze(-2), self.levels[-1])], dim=-2)
        models = [*self._objectives, *(model for model, _, _ in self._constraints)]
        noises = normals(len(models), count) if count else x.new_zeros(len(models), 0, 1)
        found = [given_others(*moments(model, X), noise)[1:] for model, noise in zip(models, noises, strict=True)]
        total = x.new_zeros(()) if self._success is None else self._log_safe(self._success(x)[..., -1:])
        size, cells = len(self._objectives), front.cells
        for (centre, width), (_, lower, upper) in zip(found[size:], self._constraints, strict=True):
            total = total + log_within(centre, width, lower, upper)
        if count:
            draws = [drawn(*moments(model, rivals), noise).mT for model, noise in zip(models, noises, strict=True)]
            values = torch.stack(draws[:size], dim=-1)
            for each, (_, lower, upper) in zip(draws[size:], self._constraints, strict=True):
                values = values.masked_fill(((each < lower) | (each > upper)).unsqueeze(-1), -math.inf)
            cells = front.with_others(values)
        total = total + cells.log_gain(*(torch.stack(part, dim=-1) for part in zip(*found[:size], strict=True)))
        return total.logsumexp(-1, keepdim=True) - math.log(total.shape[-1])

    def _log_costs(self, costs: Any, x: Tensor) -> Tensor:
        """The log cost of `batch x d` designs at each level; it broadcasts against `batch x m`."""
        if isinstance(costs, Tensor):
            return costs.to(x).log()
        values = costs.posterior(self._at(x.unsqueeze(-2), self.levels)).mean.squeeze(-1)
        if not (values > 0).all():
            raise ValueError(
                "`costs` predicted a cost that is not positive. Model the log of the cost, or add a floor."
            )
        return values.log()

    def _checked_costs(self, costs: Costs) -> Tensor | Model:
        if isinstance(costs, Model):
            return costs
        values = torch.as_tensor(costs, dtype=torch.float64)
        if values.shape != self.levels.shape or not (values.isfinite() & (values > 0)).all():
            raise ValueError(
                f"`costs` must be {len(self.levels)} positive numbers, one per level, or a BoTorch model; got {costs}."
            )
        return values

    def _others(self, batch: torch.Size) -> Tensor:
        pending = self._designs.new_zeros(0, self._width) if self.X_pending is None else self.X_pending.double()
        if pending.dim() != 2 or pending.shape[-1] != self._width:
            raise InputDataError(f"`X_pending` must be k x {self._width}, got shape {tuple(pending.shape)}.")
        return pending.expand(*batch, -1, -1)

    def _allowed(self, x: Tensor) -> Tensor:
        """Which of the `b x m` runs of `b x d` designs may be asked for."""
        pending, fidelities = split(self._others(torch.Size()), self._column)
        masks = (self._levels_at(x, *runs) for runs in ((self._designs, self._fidelities), (pending, fidelities)))
        return torch.from_numpy(self._permitted(*masks)).to(x.device)

    def _levels_at(self, x: Tensor, designs: Tensor, fidelities: Tensor) -> np.ndarray:
        hits = torch.isclose(fidelities.unsqueeze(-1), self.levels, rtol=1e-6, atol=0).cpu().numpy()
        none, table = np.zeros(len(self.levels), dtype=bool), dict[bytes, np.ndarray]()
        for row, levels in zip(designs.cpu().numpy() + 0.0, hits, strict=True):
            table[row.tobytes()] = table.get(row.tobytes(), none) | levels
        found = [table.get(row.tobytes(), none) for row in x.detach().cpu().numpy() + 0.0]
        return np.array(found, dtype=bool).reshape(len(x), len(self.levels))

    def _level_of(self, fidelities: Tensor) -> Tensor:
        return level_indices(fidelities, self.levels)

    def _penalty(self, x: Tensor, fidelity: Tensor, index: Tensor) -> Tensor | float:
        return 0.0

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The `batch_shape` values of `batch_shape x q x (d+1)` runs."""
        if X.shape[-1] != self._width:
            raise InputDataError(f"`X` must have {self._width} columns with the fidelity, got shape {tuple(X.shape)}.")
        runs, pending = X.double(), self._others(X.shape[:-2])
        designs, fidelities = split(runs, self._column)
        terms = []
        for j, (x, index) in enumerate(zip(designs.unbind(-2), self._level_of(fidelities).unbind(-1), strict=True)):
            values = self._by_level(x, torch.cat([pending, runs[..., :j, :]], dim=-2))
            terms.append(
                values.gather(-1, index.unsqueeze(-1)).squeeze(-1) + self._penalty(x, fidelities[..., j], index)
            )
        return torch.stack(terms).logsumexp(0).to(X.dtype)


def _members(model: Any, transform: PosteriorTransform | None) -> list[Model]:
    """The model of each objective. A `posterior_transform` makes one objective of any model."""
    several = isinstance(model, Sequence) or (isinstance(model, ModelList) and transform is None)
    members = list(getattr(model, "models", model)) if several else [model]
    if several and (transform is not None or not 1 <= len(members) <= MOST_OBJECTIVES):
        raise ValueError(f"A list of models must have 1 to {MOST_OBJECTIVES}, and no `posterior_transform`.")
    if transform is None and any(each.num_outputs != 1 for each in members):
        raise ValueError("`model` must have one output. Give a list for several objectives, and `constraints` apart.")
    return members


def _training_inputs(model: Any) -> Tensor:
    inputs = training_inputs(model)
    if not isinstance(inputs, Tensor) or inputs.dim() != 2:
        raise ValueError("`X_observed` is needed for a model without n x (d+1) training inputs. Give the runs so far.")
    return inputs


def _checked(constraint: Any) -> tuple[Model, float, float]:
    if not isinstance(constraint, tuple | list) or len(constraint) != 3 or not isinstance(constraint[0], Model):
        raise ValueError("`constraints` must be a list of (model, lower, upper), with None for a missing bound.")
    model, lower, upper = constraint
    lower, upper = -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)
    if not lower < upper or (math.isinf(lower) and math.isinf(upper)):
        raise ValueError(f"`constraints` has the bounds ({lower}, {upper}). Give at least one, and lower below upper.")
    return model, lower, upper
