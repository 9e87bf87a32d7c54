"""The time parameters from each run's own history, with the runs taken as independent (Picheny and Ginsbourger, 5).

The converged response cancels in the differences `y(t_i) - y(t_last)`. If the error's covariance is `K`, theirs is
`K[i, j] - K[i, last] - K[last, j] + K[last, last]`. Each of `r` runs gives up to `m` differences.
"""

from dataclasses import dataclass

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from mfbo._kriging.correlations import Array
from mfbo._kriging.optimiser import minimise
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time import constants
from mfbo.models._space_time.histories import Histories
from mfbo.models._space_time.time_covariance import TimeCovariance, scaled_time


@dataclass(frozen=True)
class RunDifferences:
    """The runs' values minus their last, padded to one length.

    Attributes:
        values, is_used: `r x m`; the padding is not used.
        times, noise: `r x (m+1)` scaled times and known variances, with the last value's at the end.
    """

    values: Tensor
    is_used: Tensor
    times: Tensor
    noise: Tensor

    @classmethod
    def of(cls, histories: Histories, chosen: np.ndarray, converged: np.ndarray, settling: float) -> "RunDifferences":
        """Of the `chosen` runs, evenly over time after a burn-in.

        A converged run's tail is trimmed too: it is rounding, or the last value's own error.
        """
        data = histories.data
        runs = np.flatnonzero(chosen)
        runs = runs[np.unique(np.linspace(0, len(runs) - 1, constants.FIRST_STAGE_RUNS).round().astype(int))]
        burn_in = min(constants.BURN_IN * settling, constants.MOST_BURN_IN * float(np.median(histories.stops)))
        lasts = histories.lasts[runs, None]
        rows = lasts.repeat(constants.FIRST_STAGE_TIMES + 1, axis=1)  # the last row is the padding too
        for run, run_rows in zip(runs, rows, strict=True):
            end = min(histories.stops[run], settling) if converged[run] else histories.stops[run]
            wanted = np.linspace(min(burn_in, constants.MOST_BURN_IN * end), end, constants.FIRST_STAGE_TIMES)
            earlier = np.setdiff1d(histories.nearest(run, wanted), histories.lasts[run])
            run_rows[: len(earlier)] = earlier
        times = data.s[rows]
        times[converged[runs], -1] = CONVERGED
        return cls(
            values=torch.from_numpy(data.y[rows[:, :-1]] - data.y[lasts]),
            is_used=torch.from_numpy(rows[:, :-1] != lasts),
            times=scaled_time(torch.from_numpy(times), settling),
            noise=torch.from_numpy(data.noise[rows]) + constants.FIRST_STAGE_NUGGET,
        )

    def loss(self, covariance: TimeCovariance, phi: Tensor) -> Tensor:
        """Minus the log of the likelihood times the prior, up to a constant."""
        K = covariance(phi, self.times.unsqueeze(-1), self.times.unsqueeze(-2))
        K = K + torch.diag_embed(covariance.noise(phi, self.times) + self.noise)
        K = K[:, :-1, :-1] - K[:, :-1, -1:] - K[:, -1:, :-1] + K[:, -1:, -1:]
        K = torch.where(self.is_used.unsqueeze(-1) & self.is_used.unsqueeze(-2), K, torch.eye(K.shape[-1]))
        factor, failed = torch.linalg.cholesky_ex(K)
        if failed.any():
            raise NotPSDError("The covariance within a run is singular.")
        whitened = torch.linalg.solve_triangular(factor, self.values.unsqueeze(-1), upper=False)
        log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum()
        return log_determinant + whitened.square().sum() / 2 + covariance.penalty(phi)


def fit_time_covariance(covariance: TimeCovariance, differences: RunDifferences) -> Array:
    """The most probable `phi`."""

    @torch.enable_grad()
    def objective(point: Array) -> tuple[float, Array]:
        phi = torch.tensor(point, requires_grad=True)
        loss = differences.loss(covariance, phi)
        return loss.item(), torch.autograd.grad(loss, phi)[0].numpy()

    start = covariance.start.copy()
    if differences.is_used.any():
        movement = np.sqrt(np.mean(differences.values[differences.is_used].numpy() ** 2))
        start[0] = np.log(constants.FIRST_STD_SHARE * movement + constants.LEAST_FIRST_STD)
    return minimise(objective, start, covariance.bounds, constants.TOLERANCE, constants.EVALUATIONS)[0]
