"""The time parameters from each run's own history, with the runs taken as independent."""

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError

from mfbo._kriging.correlations import Array
from mfbo._kriging.search import minimise
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time.clock import Clock, scaled
from mfbo.models._space_time.histories import Runs

RUNS, POINTS = 40, 12
BURN_IN = 0.25


def fit_clock(clock: Clock, runs: Runs, chosen: np.ndarray, converged: np.ndarray, settling: float) -> Array:
    """Maximise the likelihood of the chosen runs' values minus their last, in which the converged response cancels.

    The first quarter of the settling time is burn-in. A converged run's tail is trimmed too: it is rounding, or the
    last value's own error.
    """
    candidates = np.flatnonzero(chosen)
    candidates = candidates[np.unique(np.linspace(0, len(candidates) - 1, RUNS).round().astype(int))]
    times, gaps = np.ones((len(candidates), POINTS + 1)) * settling, np.zeros((len(candidates), POINTS))
    noise, used = np.zeros_like(times), np.zeros_like(gaps, dtype=bool)
    start = min(BURN_IN * settling, 0.5 * float(np.median(runs.stops)))
    for slot, run in enumerate(candidates):
        last, end = runs.lasts[run], min(runs.stops[run], settling) if converged[run] else runs.stops[run]
        rows = np.setdiff1d(runs.nearest(run, np.linspace(min(start, end / 2), end, POINTS)), last)
        gaps[slot, : len(rows)], used[slot, : len(rows)] = runs.data.y[rows] - runs.data.y[last], True
        at = [*range(len(rows)), POINTS]
        times[slot, at], noise[slot, at] = runs.data.s[[*rows, last]], runs.data.noise[[*rows, last]]
        times[slot, -1] = CONVERGED if converged[run] else times[slot, -1]
    t, y, mask = scaled(torch.from_numpy(times), settling), torch.from_numpy(gaps), torch.from_numpy(used)
    known = torch.from_numpy(noise) + 1e-14

    @torch.enable_grad()
    def objective(point: Array) -> tuple[float, Array]:
        phi = torch.tensor(point, requires_grad=True)
        K = clock.covariance(phi, t.unsqueeze(-1), t.unsqueeze(-2)) + torch.diag_embed(clock.noise(phi, t) + known)
        K = K[:, :-1, :-1] - K[:, :-1, -1:] - K[:, -1:, :-1] + K[:, -1:, -1:]
        factor, failed = torch.linalg.cholesky_ex(torch.where(mask[:, None] & mask[..., None], K, torch.eye(POINTS)))
        if failed.any():
            raise NotPSDError("The covariance within a run is singular.")
        residuals = torch.linalg.solve_triangular(factor, y.unsqueeze(-1), upper=False)
        loss = factor.diagonal(dim1=-2, dim2=-1).log().sum() + residuals.square().sum() / 2 + clock.penalty(phi)
        return loss.item(), torch.autograd.grad(loss, phi)[0].numpy()

    first = clock.centre.copy()
    first[0] = np.log(0.3 * np.sqrt(np.mean(gaps[used] ** 2)) + 1e-9) if used.any() else first[0]
    return minimise(objective, first, clock.bounds, 1e-2, 80)[0]
