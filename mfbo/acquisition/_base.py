"""What the criteria share: levels, incumbents, costs, outcome constraints and pending runs.

`x` holds designs of `d` inputs, and `X` holds runs, which are designs with a fidelity column. There are `m` levels,
`M` objectives and `n` finished runs. A run is scored after `k` others: the pending ones, and those before it in its
batch of `q`. A search's model is a mixture of `K` Gaussian members, over which gains are averaged. Any other model is
one member.
"""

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

from mfbo._upstream.botorch import LogValued
from mfbo.acquisition._arguments import (
    Constraint,
    checked_constraint,
    checked_reference,
    objective_models,
    observed_runs,
)
from mfbo.acquisition._constants import FIDELITY_TOLERANCE, FORBIDDEN, HOPELESS, INFEASIBLE_MARGIN
from mfbo.acquisition._front import Front, inferred_reference
from mfbo.acquisition._gaussian import floored_std, member_moments, moments
from mfbo.acquisition._scales import References, Unwarp, likely_references, users_scale
from mfbo.kernels._levels import join, level_indices, sorted_levels, split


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
    _num_members = 1  # criteria that were pickled without it have no mixtures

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
        objectives = objective_models(model, posterior_transform)
        first = objectives[0]
        listed = first is not model
        if (len(objectives) > 1 and best_f is not None) or (not listed and ref_point is not None):
            raise ValueError("`best_f` is for one model, and `ref_point` for a list of them. Leave the other out.")
        super().__init__(ModelList(*objectives) if isinstance(model, Sequence) else model)
        self.posterior_transform = posterior_transform
        self._objectives = objectives
        self._constraints = [checked_constraint(constraint) for constraint in constraints]
        models = [*objectives, *(constrained for constrained, _, _ in self._constraints)]
        self._num_members = max(getattr(each, "num_members", 1) for each in models)

        observed = observed_runs(first, X_observed)
        column = getattr(first, "fidelity_feature", -1) if fidelity_feature is None else fidelity_feature
        self._width = observed.shape[-1]
        self._column = column % self._width
        self._designs, self._fidelities = split(observed, self._column)
        levels = getattr(first, "levels", None) if levels is None else levels
        self.levels = sorted_levels(self._default_levels() if levels is None else levels).to(observed.device)

        self._front = self._observed_front(ref_point) if listed else None
        self._best = self._incumbents(best_f) if self._front is None else self._front.reference
        self._success: Callable[[Tensor], Tensor] | None = None
        self._least_success = -math.inf
        self.set_X_pending(X_pending)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 knew one objective, and no failures."""
        model = state["_modules"]["model"]
        defaults = {"_objectives": [model], "_front": None, "_success": None, "_least_success": -math.inf}
        super().__setstate__(defaults | state)

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The `batch_shape` values of `batch_shape x q x (d+1)` runs."""
        if X.shape[-1] != self._width:
            raise InputDataError(f"`X` must have {self._width} columns with the fidelity, got shape {tuple(X.shape)}.")
        runs = X.double()
        pending = self._pending(X.shape[:-2])
        designs, fidelities = split(runs, self._column)
        terms = []
        for j, (x, level) in enumerate(zip(designs.unbind(-2), self._level_of(fidelities).unbind(-1), strict=True)):
            by_level = self._by_level(x, torch.cat([pending, runs[..., :j, :]], dim=-2))
            value = by_level.gather(-1, level.unsqueeze(-1)).squeeze(-1)
            terms.append(value + self._penalty(x, fidelities[..., j], level))
        return torch.stack(terms).logsumexp(0).to(X.dtype)

    # What a campaign's strategies use

    @torch.no_grad()
    def in_users_units(self, unwarps: Sequence[Unwarp], inferred: Sequence[bool], typical: np.ndarray) -> Self:
        """The same criterion, with the hypervolume in the units that the objectives had before they were warped.

        Args:
            unwarps: The inverse of each objective's warp.
            inferred: For each, whether its reference was left open. The gain is then a mean over likely references.
            typical: Some designs from all over the space.
        """
        assert self._front is not None
        X = self._at_top(torch.cat([torch.from_numpy(typical), self._designs.unique(dim=0)]).unsqueeze(-2))
        usual = self._feasible(X)[:, 0] & (torch.arange(len(X)) < len(typical))
        usual = usual if usual.any() else ~usual
        scales = []
        for index, objective in enumerate(self._objectives):
            mean, variance = (each.flatten() for each in self._moments(objective, X))
            outermost = float(self._front.reference[index])
            references = (
                likely_references(mean[usual], outermost) if inferred[index] else References([outermost], [1.0])
            )
            std = floored_std(variance, variance)
            scales.append(users_scale(unwarps[index], references, mean, std, self._front.values[:, index]))
        other = copy.copy(self)
        other._best = torch.stack([scale.knots[0] for scale in scales])
        other._front = Front(self._front.values, other._best, scales)
        return other

    def with_failure_risk(self, log_success: Callable[[Tensor], Tensor], least_chance: float) -> Self:
        """The same criterion for runs that can fail.

        The model of the objective learns nothing where runs fail, so it goes on promising a gain there, far larger than
        any that is left elsewhere. Designs with a poor chance are therefore ruled out, and not merely discounted.

        Args:
            log_success: Maps `batch x d` designs to the `batch x m` log probability that they run up to each level.
            least_chance: The chance of reaching the top below which a design is ruled out.
        """
        other = copy.copy(self)
        other._success = log_success
        other._least_success = math.log(least_chance)
        return other

    def with_margin(self, margin: float) -> Self:
        """The same criterion, for which only an improvement beyond this margin counts."""
        other = copy.copy(self)
        other._best = self._best + margin
        return other

    # The names under which 0.2.0 released those two.

    def risking(self, success: Callable[[Tensor], Tensor], least: float) -> Self:
        return self.with_failure_risk(success, least)

    demanding = with_margin

    @torch.no_grad()
    def lead_over(self, designs: np.ndarray) -> float:
        """How far the incumbent is from the median top-level prediction at some designs."""
        means = self._means(self._at_top(torch.from_numpy(designs)).unsqueeze(-2))
        return float((self._best - means.median()).abs())

    # What a criterion defines

    @abstractmethod
    def _by_level(self, x: Tensor, others: Tensor) -> Tensor:
        """The `batch x m` values of running `batch x d` designs at each level, after `batch x k x (d+1)` runs."""

    def _permitted(self, finished: np.ndarray, pending: np.ndarray) -> np.ndarray:
        """The `b x m` runs that the criterion may ask for, from the `b x m` levels that are finished or pending."""
        return ~(finished | pending)

    def _penalty(self, x: Tensor, fidelity: Tensor, level: Tensor) -> Tensor | float:
        """What `forward` adds to keep BoTorch's optimisers, which know no `_permitted`, from a run."""
        return 0.0

    def _level_of(self, fidelities: Tensor) -> Tensor:
        return level_indices(fidelities, self.levels)

    def _default_levels(self) -> Tensor:
        raise ValueError("`levels` is needed for a model that has no `levels` of its own. List the fidelities to run.")

    # What there is to improve on

    def _incumbents(self, best_f: Any) -> Tensor:
        if best_f is None:
            return self._incumbent(self.levels[-1])
        best = torch.as_tensor(best_f, dtype=torch.float64)
        if best.numel() != 1 or not best.isfinite().all():
            raise ValueError(f"`best_f` must be one finite number, got {best_f}.")
        return best.reshape(())

    @torch.no_grad()
    def _incumbent(self, fidelity: Tensor) -> Tensor:
        """The best posterior mean at a level, among its feasible designs. A level without runs takes all designs."""
        own = self._designs[torch.isclose(self._fidelities, fidelity, rtol=FIDELITY_TOLERANCE, atol=0)]
        x = (own if len(own) else self._designs.unique(dim=0)).unsqueeze(-2)
        mean, variance = self._moments(self.model, self._at(x, fidelity))
        feasible = self._feasible(self._at_top(x))
        if feasible.any():
            return mean[feasible].max()
        return mean.min() - INFEASIBLE_MARGIN * (mean.max() - mean.min() + variance.max().sqrt())

    @torch.no_grad()
    def _observed_front(self, ref_point: Any) -> Front:
        """Of the posterior means at the feasible designs that were run at the top level."""
        designs = self._designs.unique(dim=0)
        X = self._at_top(designs.unsqueeze(-2))
        means = self._means(X)[:, 0]
        feasible = self._feasible(X)[:, 0]
        inferred = inferred_reference(means[feasible] if feasible.any() else means)
        run_at_top = torch.from_numpy(self._levels_run(designs, self._designs, self._fidelities)[:, -1])
        return Front(means[feasible & run_at_top], checked_reference(ref_point, inferred))

    @torch.no_grad()
    def _best_designs(self, count: int) -> Tensor:
        """The known designs with the best top-level predictions: so many, or the whole front."""
        known = self._designs.unique(dim=0)
        means = self._means(self._at_top(known).unsqueeze(-2))[:, 0]
        return known[means[:, 0].argsort(descending=True)[:count] if means.shape[-1] == 1 else is_non_dominated(means)]

    # Predictions

    def _at(self, x: Tensor, fidelity: Tensor) -> Tensor:
        return join(x, fidelity, self._column)

    def _at_top(self, x: Tensor) -> Tensor:
        return self._at(x, self.levels[-1])

    def _moments(self, objective: Model, X: Tensor) -> tuple[Tensor, Tensor]:
        return moments(objective, X, posterior_transform=self.posterior_transform)

    def _by_member(self, model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `K x batch x q` means and `K x batch x q x q` covariances of an objective or a constrained output."""
        transform = self.posterior_transform if model in self._objectives else None
        return member_moments(model, X, self._num_members, posterior_transform=transform)

    def _means(self, X: Tensor) -> Tensor:
        """The objectives' `batch x q x M` posterior means."""
        return torch.stack([self._moments(objective, X)[0] for objective in self._objectives], dim=-1)

    def _feasible(self, X: Tensor) -> Tensor:
        """Which of `batch x q x (d+1)` runs are predicted to meet the constraints."""
        feasible = torch.ones(X.shape[:-1], dtype=torch.bool)
        for model, lower, upper in self._constraints:
            mean = moments(model, X)[0]
            feasible &= (mean >= lower) & (mean <= upper)
        return feasible

    def _log_success(self, x: Tensor) -> Tensor:
        """The log probability that `batch x d` designs run up to each level; it broadcasts against `batch x m`."""
        return x.new_zeros(len(self.levels)) if self._success is None else self._success(x)

    def _with_risk(self, log_gains: Tensor, log_success: Tensor) -> Tensor:
        """`batch x m` log gains, discounted by the chance of reaching the top, or ruled out where that is poor."""
        if self._success is None:
            return log_gains
        log_chance = log_success[..., -1:]
        values = log_gains + log_chance
        drawn_in = HOPELESS * (1 + (values.clamp_max(HOPELESS) / HOPELESS).log())
        shortfall = (self._least_success - log_chance).clamp_min(0)
        return torch.where(values < HOPELESS, drawn_in, values) + FORBIDDEN * shortfall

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

    # Finished and pending runs

    def _pending(self, batch: Sequence[int] = ()) -> Tensor:
        """The `batch x k x (d+1)` pending runs."""
        pending = self._designs.new_zeros(0, self._width) if self.X_pending is None else self.X_pending.double()
        if pending.dim() != 2 or pending.shape[-1] != self._width:
            raise InputDataError(f"`X_pending` must be k x {self._width}, got shape {tuple(pending.shape)}.")
        return pending.expand(*batch, -1, -1)

    def _allowed(self, x: Tensor) -> Tensor:
        """Which of the `b x m` runs of `b x d` designs may be asked for."""
        finished = self._levels_run(x, self._designs, self._fidelities)
        pending = self._levels_run(x, *split(self._pending(), self._column))
        return torch.from_numpy(self._permitted(finished, pending)).to(x.device)

    def _levels_run(self, x: Tensor, designs: Tensor, fidelities: Tensor) -> np.ndarray:
        """The `b x m` levels at which `b x d` designs are among some runs. Adding zero turns -0.0 into 0.0."""
        at_level = torch.isclose(fidelities.unsqueeze(-1), self.levels, rtol=FIDELITY_TOLERANCE, atol=0).cpu().numpy()
        nowhere = np.zeros(len(self.levels), dtype=bool)
        known: dict[bytes, np.ndarray] = {}
        for design, levels in zip(designs.cpu().numpy() + 0.0, at_level, strict=True):
            known[design.tobytes()] = known.get(design.tobytes(), nowhere) | levels
        rows = [known.get(design.tobytes(), nowhere) for design in x.detach().cpu().numpy() + 0.0]
        return np.array(rows, dtype=bool).reshape(len(x), len(self.levels))


def next_steps(finished: np.ndarray, pending: np.ndarray) -> np.ndarray:
    """Mark the level after the highest finished one, for designs that have nothing pending. All are `b x m`."""
    levels = np.arange(finished.shape[1])
    highest = np.where(finished, levels, -1).max(1, keepdims=True)
    return (levels == highest + 1) & ~pending.any(1, keepdims=True)


def log_costs_to_top(log_costs: Tensor) -> Tensor:
    """For each of `batch x m` levels, the log of its cost and those of all above it."""
    return log_costs.flip(-1).logcumsumexp(-1).flip(-1)
