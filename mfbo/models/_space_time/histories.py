"""Training rows grouped into `N` runs, each with a history of values `y` at times `t`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from mfbo._hierarchy.observations import Observations
from mfbo._kriging.correlations import Array
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._constants import MAX_ROWS
from mfbo.models._space_time import constants


def flatten(X: Any, histories: Any, times: Any) -> tuple[Tensor, Tensor, np.ndarray]:
    """`train_X`, `train_Y` and each row's run, from `N x d` designs and ragged histories. NaN marks a missing value."""
    X = torch.as_tensor(X, dtype=torch.float64)
    if X.dim() != 2 or len(X) != len(histories) or not len(X):
        raise InputDataError(
            f"`X` must be N x d with a row per history ({len(histories)}), got shape {tuple(X.shape)}."
        )
    per_run = times is not None and (not len(times) or np.ndim(times[0]) > 0)
    if per_run and len(times) != len(X):
        raise InputDataError(f"`times` must be one list for all runs, or one per run ({len(X)}); got {len(times)}.")
    blocks = []
    for run, history in enumerate(histories):
        y = np.asarray(history, dtype=float)
        if y.ndim != 1 or np.isinf(y).any() or np.isnan(y).all():
            raise InputDataError(
                f"`histories[{run}]` must be a list with some numbers and no infinity. Remove the run."
            )
        if times is None:
            t = np.arange(1.0, len(y) + 1)
        else:
            t = np.asarray(times[run] if per_run else times[: len(y)], dtype=float)
        if t.shape != y.shape:
            raise InputDataError(f"`times` has {t.size} values for the {len(y)} of `histories[{run}]`. Give one each.")
        blocks.append(np.column_stack([np.full(len(y), run), t, y])[~np.isnan(y)])
    runs, t, y = np.vstack(blocks).T
    runs = runs.astype(int)
    return torch.column_stack([X[runs], torch.tensor(t)]), torch.tensor(y).unsqueeze(-1), runs


@dataclass(frozen=True)
class Histories:
    """Observations sorted by design and then by time, with repeated times averaged. Iterating gives each `(t, y)`.

    Attributes:
        training_rows: The training row of each observation.
        edges: Run `i` is the observations from `edges[i]` up to `edges[i + 1]`.
    """

    data: Observations
    training_rows: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, data: Observations, training_rows: np.ndarray) -> "Histories":
        order = np.lexsort([data.s, *data.x.T[::-1]])
        data = data[order]
        is_new_run = np.r_[True, (data.x[1:] != data.x[:-1]).any(axis=1)]
        is_new_time = np.r_[True, np.diff(data.s) > 0]
        if is_new_run.sum() >= MAX_ROWS // 2:
            raise InputDataError(
                f"`train_X` has {is_new_run.sum():,} designs, and the limit is {MAX_ROWS // 2 - 1:,}. Fit a subset."
            )
        firsts = np.flatnonzero(is_new_run | is_new_time)
        repeats = np.diff(firsts, append=len(data))
        y = np.add.reduceat(data.y, firsts) / repeats
        noise = np.add.reduceat(data.noise, firsts) / repeats**2
        edges = np.r_[np.flatnonzero(is_new_run[firsts]), len(firsts)]
        return cls(Observations(data.x[firsts], data.s[firsts], y, noise), training_rows[order[firsts]], edges)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, run: int) -> tuple[Array, Array]:
        span = slice(self.edges[run], self.edges[run + 1])
        return self.data.s[span], self.data.y[span]

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        return (self[run] for run in range(len(self)))

    @cached_property
    def counts(self) -> np.ndarray:
        """How many observations each run has."""
        return np.diff(self.edges)

    @cached_property
    def lasts(self) -> np.ndarray:
        """Each run's last observation."""
        return self.edges[1:] - 1

    @cached_property
    def stops(self) -> Array:
        """Each run's last time."""
        return self.data.s[self.lasts]

    @property
    def designs(self) -> Array:
        return self.data.x[self.lasts]

    def run_of(self, rows: np.ndarray) -> np.ndarray:
        """The run of each of these observations."""
        return np.searchsorted(self.lasts, rows)

    def nearest(self, run: int, times: Sequence[float] | Array) -> np.ndarray:
        """The observations of a run that are closest to these times."""
        t, _ = self[run]
        return self.edges[run] + np.abs(np.subtract.outer(times, t)).argmin(axis=1)

    def settling_time(self, converged: np.ndarray) -> float:
        """About when the converged runs' errors have died away, or else how long a typical run is."""
        settled = []
        for run in np.flatnonzero(converged).tolist():
            t, y = self[run]
            errors = np.abs(y - y[-1])
            settled.extend(t[errors > constants.SETTLED_ERROR * errors.max()][-1:])
        for times in (settled, positive_times(self.stops), positive_times(self.data.s)):
            if len(times) and np.median(times) > 0:
                return float(np.median(times))
        return 1.0

    def representative(self, converged: np.ndarray) -> np.ndarray:
        """The converged runs whose errors can stand for all runs'. There are none if only the quick ones converged."""
        candidates = converged & (self.counts >= constants.FEWEST_TO_JUDGE)
        if not candidates.any():
            return candidates
        as_long = self.stops >= np.median(self.stops[candidates])
        return candidates & (converged[as_long].mean() >= constants.REPRESENTATIVE_SHARE)


def positive_times(times: Array) -> Array:
    """Those after the start and before convergence."""
    return times[(times > 0) & (times < CONVERGED)]
