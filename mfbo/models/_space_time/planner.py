"""Many short runs or a few long ones (Picheny and Ginsbourger, section 7.4)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfbo.designs._samplers import sobol
from mfbo.models._base import MultiFidelityGP

CRITERIA = ("imse", "max-variance")
MOST_RUNS = 1000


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


@torch.no_grad()
def plan(
    model: MultiFidelityGP, budget: float, lengths: Sequence[float], bounds: Tensor, criterion: str, seed: int
) -> BudgetPlan:
    """Variances do not depend on the values, so each length is scored by conditioning on made-up last values."""
    counts = {length: int(budget / length + 1e-9) for length in lengths if 1 <= budget / length + 1e-9 < MOST_RUNS + 1}
    if not counts:
        raise ValueError(
            f"`budget` of {budget:g} must pay for 1 to {MOST_RUNS} runs of a length from {min(lengths):g} to "
            f"{max(lengths):g}. Change it, or give other `lengths`."
        )
    rng, (low, high) = np.random.default_rng(seed), bounds
    designs, probes = (
        low + (high - low) * torch.from_numpy(sobol(n, len(low), rng)) for n in (max(counts.values()), 512)
    )
    scores = {}
    for length, count in counts.items():
        X = model.target()._complete(designs[:count])
        X[:, model.fidelity_feature] = length
        informed = model.condition_on_observations(X, model.train_Y[:1].expand(len(X), 1)).target()
        variances = informed(probes.unsqueeze(-2)).covariance_matrix
        scores[length] = float(variances.mean() if criterion == "imse" else variances.max())
    best = min(scores, key=lambda length: scores[length])
    return BudgetPlan(counts[best], best, designs[: counts[best]], scores)
