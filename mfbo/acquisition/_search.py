"""Finding the best (design, level) pair for a criterion.

The designs already run compete with new ones, as in Algorithm 2 of Garland et al. New ones come from a wide sample and
one near the best runs, improved by an evolution strategy and, where that is not enough, by a gradient search. `u` holds
a box's features, which lie in the unit cube, and `x` the criterion's designs.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from torch import Tensor

from mfbo._kriging.progress import tick
from mfbo.acquisition import _constants as constants
from mfbo.acquisition._base import Criterion
from mfbo.designs._box import Box
from mfbo.designs._samplers import SAMPLERS
from mfbo.designs._variables import Array


@dataclass(frozen=True)
class Region:
    """A box whose features `u` are the criterion's designs `low + span * u`. `polish` insists on a gradient search."""

    box: Box
    low: Array | float = 0.0
    span: Array | float = 1.0
    polish: bool = False

    def designs(self, u: Tensor) -> Tensor:
        return torch.as_tensor(self.low, dtype=u.dtype) + torch.as_tensor(self.span, dtype=u.dtype) * u

    def features(self, x: Tensor) -> Array:
        return (x.numpy() - self.low) / self.span


class ScoredRun(NamedTuple):
    """`level` is a position in the criterion's levels."""

    design: Tensor
    level: int
    log_value: float


def best_run(
    criterion: Criterion,
    domain: Region | Tensor,
    rng: np.random.Generator,
    allowed: Callable[[Tensor], Tensor] | None = None,
) -> ScoredRun | None:
    """The run with the largest value; None if no run is allowed.

    Args:
        criterion: Scores the runs, and says which it may ask for.
        domain: A region, which is searched beside the designs already run in it, or `n x d` candidates.
        rng: Draws the starting points.
        allowed: Maps `b x d` designs to the `b x m` runs that the caller permits.
    """

    def permitted(x: Tensor) -> Tensor:
        return criterion._allowed(x) if allowed is None else criterion._allowed(x) & allowed(x)

    if isinstance(domain, Tensor):
        designs = domain
    else:
        known = criterion._designs.unique(dim=0)
        designs = known[domain.box.allows(domain.features(known))]
        unknown = torch.full((1, known.shape[1]), math.nan, dtype=torch.float64)  # equals no known design
        if (open_levels := permitted(unknown)[0]).any():
            designs = torch.cat([designs, _new_designs(criterion, domain, open_levels, rng)])
    mask = permitted(designs)
    rows = mask.any(-1)
    if not rows.any():
        return None
    values = _values(criterion, designs[rows]).masked_fill(~mask[rows], -math.inf)
    if values.isnan().any():
        raise FloatingPointError(f"{type(criterion).__name__} is NaN at some designs. Check the model's posterior.")
    row, level = divmod(int(values.argmax()), values.shape[1])
    return ScoredRun(designs[rows][row], level, float(values[row, level]))


@torch.no_grad()
def _values(criterion: Criterion, x: Tensor) -> Tensor:
    """The `b x m` values of `b x d` designs."""
    cells = 1 if criterion._front is None else len(criterion._front.cells.lower)
    values = []
    for part in x.split(max(1, constants.CHUNK // cells)):
        values.append(criterion._by_level(part, criterion._pending(part.shape[:-1])))
        tick()
    return torch.cat(values)


def _new_designs(criterion: Criterion, region: Region, levels: Tensor, rng: np.random.Generator) -> Tensor:
    """Promising designs for the levels of a mask: the samples' best, and what the local searches make of those."""

    def objective(u: Tensor) -> Tensor:
        x = region.designs(u.squeeze(-2))
        return criterion._by_level(x, criterion._pending(x.shape[:-1]))[..., levels].amax(-1)

    def best_first(u: Array) -> Array:
        values = _values(criterion, region.designs(torch.from_numpy(u)))[:, levels].amax(-1)
        return u[values.argsort(descending=True).numpy()]

    box = region.box
    size = constants.RAW_SAMPLES * (1 + box.width // constants.INPUTS_PER_RAW_SAMPLES)
    samples = [box.sample(size, rng, SAMPLERS["random"]), _sample_near_best(criterion, region, rng)]
    ranked = [best_first(u) for u in samples if len(u)]
    if not ranked:
        return criterion._designs[:0]

    found = [u[: constants.CHUNK if box.discrete.all() else constants.KEPT_SAMPLES] for u in ranked]
    has_equality = box.polytope is not None and bool((box.polytope.low == box.polytope.high).any())
    if not has_equality:  # which no random step would meet
        starts = np.vstack([ranked[0][: constants.WIDE_STARTS], *(u[:1] for u in ranked[1:])])
        found.append(_evolve(objective, starts, box, rng))
    if region.polish or has_equality or box.width > constants.FEW_FEATURES:
        found.append(_polish(objective, np.vstack([u[: constants.GRADIENT_STARTS] for u in found]), box))
    return region.designs(torch.from_numpy(np.vstack(found)))


def _sample_near_best(criterion: Criterion, region: Region, rng: np.random.Generator) -> Array:
    """Late in a search, the improvement is in spots near the best designs that a wide sample misses."""
    count = constants.NEARBY_SAMPLES
    centres = region.features(criterion._best_designs(constants.NEARBY_CENTRES))
    lengths = 10 ** rng.uniform(*constants.NEARBY_LOG10_STEPS, (count, 1))
    steps = lengths * rng.standard_normal((count, region.box.width))
    u = region.box.snap(centres[rng.integers(len(centres), size=count)] + steps)
    return u[region.box.allows(u)]


@torch.no_grad()
def _evolve(objective: Callable[[Tensor], Tensor], starts: Array, box: Box, rng: np.random.Generator) -> Array:
    """The best design near each start. Each generation samples around the last one's best, a little more closely."""
    count, width = starts.shape
    offspring = constants.OFFSPRING
    weights = np.log(constants.PARENTS + 0.5) - np.log(np.arange(1, constants.PARENTS + 1))  # those of CMA-ES
    weights /= weights.sum()
    centres = best = starts
    step_stds = np.full((count, 1, 1), constants.FIRST_STEP / np.sqrt(width))
    for _ in range(constants.GENERATIONS):
        stds = step_stds * np.exp(constants.STEP_LOG_STD * rng.standard_normal((count, offspring, 1)))
        u = centres[:, None] + stds * rng.standard_normal((count, offspring, width))
        u[:, 0] = centres
        u[:, 1] = best
        u = box.snap(u.reshape(-1, width))
        if box.rules or box.polytope:  # the best design often lies on their border, as do those that are pulled back
            halvings = constants.NONLINEAR_HALVINGS if box.rules else constants.LINEAR_HALVINGS
            u = box.pull_back(best.repeat(offspring, axis=0), u, halvings=halvings)
        values = objective(torch.from_numpy(u).unsqueeze(-2)).view(count, offspring).numpy()
        ranks = np.argsort(-values, axis=1)[:, : constants.PARENTS, None]
        parents = np.take_along_axis(u.reshape(count, offspring, width), ranks, axis=1)
        step_variances = np.square(parents - centres[:, None]).mean(-1) @ weights
        step_stds = constants.STEP_DECAY * np.sqrt(step_variances)[:, None, None]
        centres = weights @ parents
        best = parents[:, 0]
    return best


def _polish(objective: Callable[[Tensor], Tensor], starts: Array, box: Box) -> Array:
    """The allowed designs that a gradient search finds from the starts. It treats whole numbers as reals at first."""
    held = box.one_hot | box.constant
    if held.all():
        return starts[:0]
    u = box.snap(_gradient_search(objective, starts, box, held))
    if (box.discrete & ~held).any() and not box.discrete.all():  # adapt the reals to the rounded integers
        u = box.snap(_gradient_search(objective, u, box, box.discrete))
    if box.rules is not None:
        u = box.pull_back(starts, u)
    return u[box.allows(u)]


def _gradient_search(objective: Any, starts: Array, box: Box, held: np.ndarray) -> Array:
    options: dict[str, Any] = {"maxiter": constants.GRADIENT_ITERATIONS}
    options |= constants.LBFGS_OPTIONS if box.polytope is None else {"max_optimization_problem_aggregation_size": 1}
    points = torch.from_numpy(starts).unsqueeze(-2)
    fixed = {int(column): points[:, 0, column] for column in np.flatnonzero(held)}
    with warnings.catch_warnings(record=True) as caught:
        found, _ = gen_candidates_scipy(
            points, objective, 0.0, 1.0, *_linear_constraints(box), options=options, fixed_features=fixed or None
        )
    for each in caught:
        if each.category is not OptimizationWarning:  # a line search that ends in rounding noise keeps its best point
            warnings.warn(each.message, stacklevel=2)
    return found.detach().squeeze(-2).numpy()


def _linear_constraints(box: Box) -> tuple[list | None, list | None]:
    """The box's inequalities and equalities, as BoTorch's `(indices, coefficients, rhs)`."""
    if box.polytope is None:
        return None, None
    columns = torch.arange(box.width)
    sides = list(zip(torch.from_numpy(box.polytope.rows), box.polytope.low, box.polytope.high, strict=True))
    inequalities = [
        (columns, sign * row, sign * end + constants.SOLVER_MARGIN)
        for row, low, high in sides
        for sign, end in ((1, low), (-1, high))
        if low != high and np.isfinite(end)
    ]
    equalities = [(columns, row, low) for row, low, high in sides if low == high]
    return inequalities or None, equalities or None
