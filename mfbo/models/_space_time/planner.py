"""Many short runs or a few long ones (Picheny and Ginsbourger, section 7.4)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.correlations import Array
from mfbo.designs._samplers import sobol
from mfbo.models._base import MultiFidelityGP
from mfbo.models._space_time.constants import MOST_PLANNED_RUNS, PLANNED_LENGTHS, PLANNING_PROBES
from mfbo.models._space_time.histories import positive_times

CRITERIA = ("imse", "max-variance")


@dataclass(frozen=True)
class BudgetPlan:
    """How to spend a budget of solver time on new runs of equal length.

    Attributes:
        runs: How many.
        length: When to stop each.
        designs: `runs x d` space-filling designs for them.
        scores: The criterion at each length that was compared.
    """

    runs: int
    length: float
    designs: Tensor
    scores: dict[float, float]


def default_lengths(times: Array) -> list[float]:
    """Some of the times seen, evenly up to the longest."""
    times = np.unique(positive_times(times))
    if not len(times):
        return []
    nearest = np.abs(np.subtract.outer(PLANNED_LENGTHS * times.max(), times)).argmin(axis=1)
    return np.unique(times[nearest]).tolist()


@torch.no_grad()
def plan(
    model: MultiFidelityGP, budget: float, lengths: Sequence[float], bounds: Tensor, criterion: str, seed: int
) -> BudgetPlan:
    """Variances do not depend on the values, so each length is scored by conditioning on made-up last values."""
    affordable = {length: budget / length + 1e-9 for length in lengths}  # rounding must not lose a whole run
    counts = {length: int(count) for length, count in affordable.items() if 1 <= count < MOST_PLANNED_RUNS + 1}
    if not counts:
        raise ValueError(
            f"`budget` of {budget:g} must pay for 1 to {MOST_PLANNED_RUNS} runs of a length from {min(lengths):g} to "
            f"{max(lengths):g}. Change it, or give other `lengths`."
        )
    rng = np.random.default_rng(seed)
    lower, upper = bounds
    designs = lower + (upper - lower) * torch.from_numpy(sobol(max(counts.values()), len(lower), rng))
    probes = lower + (upper - lower) * torch.from_numpy(sobol(PLANNING_PROBES, len(lower), rng))
    scores = {}
    for length, count in counts.items():
        X = model.target()._complete(designs[:count])
        X[:, model.fidelity_feature] = length
        informed = model.condition_on_observations(X, model.train_Y[:1].expand(count, 1)).target()
        variances = informed(probes.unsqueeze(-2)).covariance_matrix
        scores[length] = float(variances.mean() if criterion == "imse" else variances.max())
    best = min(scores, key=lambda length: scores[length])
    return BudgetPlan(counts[best], best, designs[: counts[best]], scores)
