"""Batches of (design, level) pairs from one call."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import LinearConstraint
from torch import Tensor

from mfbo._kriging.threads import threads_for
from mfbo.acquisition._base import Criterion
from mfbo.acquisition._constants import CANDIDATE_TOLERANCE
from mfbo.acquisition._search import Region, best_run
from mfbo.designs._box import Box
from mfbo.designs._pool import read_pool

Linear = Sequence[tuple[Tensor, Tensor, float]]


def propose(
    criterion: Criterion,
    q: int = 1,
    *,
    bounds: Tensor | None = None,
    candidates: Tensor | None = None,
    inequality_constraints: Linear = (),
    equality_constraints: Linear = (),
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Choose `q` runs one after the other, each with the earlier ones pending.

    New designs compete with every design that has been run at some levels only. No finished or pending run is
    repeated.

    Args:
        criterion: One of `mfbo.acquisition`'s. Its `X_pending` is left as it was.
        q: The number of runs.
        bounds: `2 x d` lower and upper bounds of the designs, without the fidelity column.
        candidates: `n x d` designs to choose from, in place of `bounds`.
        inequality_constraints: BoTorch's `(indices, coefficients, rhs)`, for `x[indices] @ coefficients >= rhs` on the
            `d` design columns.
        equality_constraints: The same, for equalities.
        seed: The same seed gives the same runs.

    Returns:
        The `q x (d+1)` runs in float64, and the `q` log values that each added. Fewer if the candidates run out.
    """
    if not isinstance(criterion, Criterion):
        raise TypeError("`criterion` must be one of mfbo's acquisition functions. For others, use optimize_acqf_mixed.")
    if not isinstance(q, int) or q < 1:
        raise ValueError(f"`q` must be a positive integer, got {q!r}.")
    dim = criterion._width - 1
    linear = [_linear_constraint(each, dim, equality=False) for each in inequality_constraints]
    linear += [_linear_constraint(each, dim, equality=True) for each in equality_constraints]
    if (bounds is None) == (candidates is None):
        raise ValueError("Give either `bounds` or `candidates`.")
    ends = None if bounds is None else torch.as_tensor(bounds, dtype=torch.float64)
    domain = _feasible_candidates(candidates, dim, linear) if ends is None else _region(ends.numpy(), dim, linear)

    rng = np.random.default_rng(seed)
    X_pending = criterion.X_pending
    pending = criterion._pending()
    runs = pending[:0]
    values = []
    try:
        with threads_for(len(criterion._designs)):
            while len(runs) < q and (best := best_run(criterion, domain, rng)):
                design = best.design if ends is None else best.design.clamp(*ends)  # scaling can round past a bound
                runs = torch.cat([runs, criterion._at(design.unsqueeze(0), criterion.levels[best.level])])
                values.append(best.log_value)
                criterion.set_X_pending(torch.cat([pending, runs]))
    finally:
        criterion.set_X_pending(X_pending)
    return runs, torch.tensor(values, dtype=torch.float64)


def _linear_constraint(constraint: tuple[Tensor, Tensor, float], dim: int, equality: bool) -> LinearConstraint:
    indices, coefficients, rhs = (np.asarray(part) for part in constraint)
    if indices.ndim != 1 or indices.shape != coefficients.shape or not ((indices >= 0) & (indices < dim)).all():
        raise ValueError(f"A linear constraint needs indices of the {dim} design columns and a coefficient for each.")
    return LinearConstraint(np.bincount(indices, coefficients, dim), rhs, rhs if equality else np.inf)


def _region(bounds: np.ndarray, dim: int, linear: list[LinearConstraint]) -> Region:
    if bounds.shape != (2, dim):
        raise ValueError(f"`bounds` must be 2 x {dim}, without the fidelity column; got shape {bounds.shape}.")
    return Region(Box(bounds.T, linear or None), bounds[0], bounds[1] - bounds[0], polish=True)


def _feasible_candidates(candidates: Tensor | None, dim: int, linear: list[LinearConstraint]) -> Tensor:
    x = read_pool(candidates, labels=()).x
    if x.shape[1] != dim:
        raise ValueError(f"`candidates` must be n x {dim}, without the fidelity column; got shape {x.shape}.")
    for constraint in linear:
        values = (x @ constraint.A.T)[:, 0]
        slack = CANDIDATE_TOLERANCE * (np.abs(x) @ np.abs(constraint.A.T))[:, 0]
        x = x[(values >= constraint.lb - slack) & (values <= constraint.ub + slack)]
    if not len(x):
        raise ValueError("No row of `candidates` satisfies the linear constraints. Loosen them, or add rows.")
    return torch.from_numpy(x)
