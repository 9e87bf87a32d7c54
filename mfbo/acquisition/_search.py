"""Finding the best (design, level) pair for a criterion."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from torch import Tensor

from mfbo._kriging.progress import tick
from mfbo.acquisition._base import Criterion
from mfbo.designs._box import Box
from mfbo.designs._samplers import SAMPLERS
from mfbo.designs._variables import Array

SCREENED, NEARBY, STARTS, ITERATIONS = 256, 96, 3, 20
CHUNK = 1024
ROUNDS, OFFSPRING, PARENTS = 5, 32, 6
"""Of the evolution strategy, for each start."""
FEW_FEATURES = 10
"""Up to this many features, it gets as close to a maximum as a gradient search does, in a fraction of the time."""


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


def best_run(
    criterion: Criterion,
    domain: Region | Tensor,
    rng: np.random.Generator,
    allowed: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, int, float] | None:
    """The best design, its level and its value; None if no run is allowed.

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
        fresh = permitted(torch.full((1, known.shape[1]), math.nan, dtype=torch.float64))[0]  # equals no known design
        if fresh.any():
            designs = torch.cat([designs, _explore(criterion, domain, fresh, rng)])
    mask = permitted(designs)
    designs, mask = designs[mask.any(-1)], mask[mask.any(-1)]
    if not len(designs):
        return None
    values = _values(criterion, designs).masked_fill(~mask, -math.inf)
    if values.isnan().any():
        raise FloatingPointError(f"{type(criterion).__name__} is NaN at some designs. Check the model's posterior.")
    row, level = divmod(int(values.argmax()), values.shape[1])
    return designs[row], level, float(values[row, level])


@torch.no_grad()
def _values(criterion: Criterion, x: Tensor) -> Tensor:
    size = CHUNK if criterion._front is None else max(1, CHUNK // len(criterion._front.cells.lower))
    values = []
    for part in x.split(size):
        values.append(criterion._by_level(part, criterion._others(part.shape[:-1])))
        tick()
    return torch.cat(values)


def _explore(criterion: Criterion, region: Region, levels: Tensor, rng: np.random.Generator) -> Tensor:
    """Promising new designs: the best of a wide sample and of one near the best runs, before and after climbing."""
    box = region.box
    samples = [box.sample(SCREENED * (1 + box.width // 4), rng, SAMPLERS["random"]), _nearby(criterion, region, rng)]
    ranked = []
    for u in filter(len, samples):
        values = _values(criterion, region.designs(torch.from_numpy(u)))[:, levels].amax(-1)
        ranked.append(u[values.argsort(descending=True).numpy()])

    def objective(u: Tensor) -> Tensor:
        x = region.designs(u.squeeze(-2))
        return criterion._by_level(x, criterion._others(x.shape[:-1]))[..., levels].amax(-1)

    found = [u[:CHUNK] if box.discrete.all() else u[: 4 * STARTS] for u in ranked]
    flat = box.polytope is not None and bool((box.polytope.low == box.polytope.high).any())  # no sample would hit it
    if ranked and not flat:
        found.append(_evolve(objective, np.vstack([ranked[0][:2], *(u[:1] for u in ranked[1:])]), box, rng))
    held = box.one_hot | box.constant
    if ranked and not held.all() and (region.polish or flat or box.width > FEW_FEATURES):
        starts = np.vstack([u[:STARTS] for u in found])
        climbed = box.snap(_climb(objective, starts, box, held))
        if (box.discrete & ~held).any() and not box.discrete.all():  # adapt the reals to the rounded integers
            climbed = box.snap(_climb(objective, climbed, box, box.discrete))
        if box.rules is not None:
            climbed = box.pull_back(starts, climbed)
        found.append(climbed[box.allows(climbed)])
    return region.designs(torch.from_numpy(np.vstack([np.zeros((0, box.width)), *found])))


def _nearby(criterion: Criterion, region: Region, rng: np.random.Generator) -> Array:
    """Late in a search, the improvement is in spots near the best designs that a wide sample misses."""
    box, centres = region.box, region.features(criterion._leaders(5))
    steps = 10 ** rng.uniform(-2.5, -0.7, (NEARBY, 1)) * rng.standard_normal((NEARBY, box.width))
    u = box.snap(centres[rng.integers(len(centres), size=NEARBY)] + steps)
    return u[box.allows(u)]


@torch.no_grad()
def _evolve(objective: Callable[[Tensor], Tensor], starts: Array, box: Box, rng: np.random.Generator) -> Array:
    """The best design near each start. Each round samples around the last one's best designs, a little more closely."""
    count, width = starts.shape
    weights = np.log(PARENTS + 0.5) - np.log(np.arange(1, PARENTS + 1))
    weights /= weights.sum()
    centres, best, steps = starts, starts, np.full((count, 1, 1), 0.2 / np.sqrt(width))
    for _ in range(ROUNDS):
        lengths = steps * np.exp(0.5 * rng.standard_normal((count, OFFSPRING, 1)))
        u = centres[:, None] + lengths * rng.standard_normal((count, OFFSPRING, width))
        u[:, 0], u[:, 1] = centres, best
        u = box.snap(u.reshape(-1, width))
        if box.rules or box.polytope:  # the best design often lies on their border, as do those that are pulled back
            u = box.pull_back(best.repeat(OFFSPRING, axis=0), u, halvings=6 if box.rules else 12)
        values = objective(torch.from_numpy(u).unsqueeze(-2)).view(count, OFFSPRING).numpy()
        ranks = np.argsort(-values, axis=1)[:, :PARENTS, None]
        parents = np.take_along_axis(u.reshape(count, OFFSPRING, width), ranks, axis=1)
        steps = 0.7 * np.sqrt(np.square(parents - centres[:, None]).mean(-1) @ weights)[:, None, None]
        centres, best = weights @ parents, parents[:, 0]
    return best


def _climb(objective: Any, starts: Array, box: Box, held: np.ndarray) -> Array:
    options: dict = {"maxiter": ITERATIONS}
    above, equal = [], []
    if box.polytope is None:
        options |= {"factr": 1e11, "maxls": 6}
    else:
        options["max_optimization_problem_aggregation_size"] = 1
        columns = torch.arange(box.width)
        for row, low, high in zip(
            torch.from_numpy(box.polytope.rows), box.polytope.low, box.polytope.high, strict=True
        ):
            if low == high:
                equal.append((columns, row, low))
            else:  # the margin keeps the solver's tolerance from leaving the region
                above += [(columns, s * row, s * end + 1e-8) for s, end in ((1, low), (-1, high)) if np.isfinite(end)]
    points = torch.from_numpy(starts).unsqueeze(-2)
    fixed = {int(column): points[:, 0, column] for column in np.flatnonzero(held)}
    with warnings.catch_warnings(record=True) as caught:
        found = gen_candidates_scipy(
            points, objective, 0.0, 1.0, above or None, equal or None, options=options, fixed_features=fixed or None
        )
    for each in caught:
        if each.category is not OptimizationWarning:  # a line search that ends in rounding noise keeps its best point
            warnings.warn(each.message, stacklevel=2)
    return found[0].detach().squeeze(-2).numpy()
