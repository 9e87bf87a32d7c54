"""Rows grouped into runs: which runs have converged, and which rows are worth keeping."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from mfbo._hierarchy.observations import Observations, spread
from mfbo._kriging.correlations import Array
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._checks import MAX_ROWS

KEEP_ALL = 100
"""Up to this many rows, none is dropped."""
ROW_BUDGET = 500
"""Beyond this many kept rows, a run adds only its last."""
FLAT = 0.01
"""A run has converged if its last fifth moves by less than this share of its whole change and of the runs' spread."""


def flatten(X: Any, histories: Any, times: Any) -> tuple[Tensor, Tensor, np.ndarray]:
    """`train_X`, `train_Y` and each row's run, from `N x d` designs and ragged histories. NaN marks a missing value."""
    X = torch.as_tensor(X, dtype=torch.float64)
    if X.dim() != 2 or len(X) != len(histories) or not len(X):
        raise InputDataError(
            f"`X` must be N x d with a row per history ({len(histories)}), got shape {tuple(X.shape)}."
        )
    shared = times is None or (len(times) and np.ndim(times[0]) == 0)
    if not shared and len(times) != len(X):
        raise InputDataError(f"`times` must be one list for all runs, or one per run ({len(X)}); got {len(times)}.")
    blocks = []
    for run, history in enumerate(histories):
        y = np.asarray(history, dtype=float)
        if y.ndim != 1 or np.isinf(y).any() or np.isnan(y).all():
            raise InputDataError(
                f"`histories[{run}]` must be a list with some numbers and no infinity. Remove the run."
            )
        t = (
            np.arange(1.0, len(y) + 1)
            if times is None
            else np.asarray(times[: len(y)] if shared else times[run], float)
        )
        if t.shape != y.shape:
            raise InputDataError(f"`times` has {t.size} values for the {len(y)} of `histories[{run}]`. Give one each.")
        blocks.append(np.column_stack([np.full(len(y), run), t, y])[~np.isnan(y)])
    runs, t, y = np.vstack(blocks).T
    return torch.column_stack([X[runs.astype(int)], torch.tensor(t)]), torch.tensor(y).unsqueeze(-1), runs.astype(int)


@dataclass(frozen=True)
class Runs:
    """Observations sorted by design and then by time, with repeated times averaged.

    Attributes:
        rows: The training row of each observation.
        edges: Run `i` is the observations from `edges[i]` up to `edges[i + 1]`.
    """

    data: Observations
    rows: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, data: Observations, rows: np.ndarray) -> "Runs":
        order = np.lexsort([data.s, *data.x.T[::-1]])
        data, rows = data[order], rows[order]
        new_run = np.r_[True, (data.x[1:] != data.x[:-1]).any(1)]
        firsts = np.flatnonzero(new_run | np.r_[True, np.diff(data.s) > 0])
        counts = np.diff([*firsts, len(data)])
        y, noise = np.add.reduceat(data.y, firsts) / counts, np.add.reduceat(data.noise, firsts) / counts**2
        edges = np.r_[np.flatnonzero(new_run[firsts]), len(firsts)]
        if len(edges) > MAX_ROWS // 2:
            raise InputDataError(
                f"`train_X` has {len(edges) - 1:,} designs, and the limit is {MAX_ROWS // 2 - 1:,}. Fit a subset."
            )
        return cls(Observations(data.x[firsts], data.s[firsts], y, noise), rows[firsts], edges)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def lasts(self) -> np.ndarray:
        return self.edges[1:] - 1

    @cached_property
    def stops(self) -> Array:
        return self.data.s[self.lasts]

    def of_run(self, run: int) -> tuple[Array, Array]:
        """Its times and values."""
        span = slice(self.edges[run], self.edges[run + 1])
        return self.data.s[span], self.data.y[span]

    def nearest(self, run: int, times: Sequence[float] | Array) -> np.ndarray:
        """The observations of a run that are closest to these times."""
        return self.edges[run] + np.abs(self.of_run(run)[0] - np.reshape(times, (-1, 1))).argmin(1)

    def flat(self) -> np.ndarray:
        """Which runs have stopped moving."""
        between, verdicts = spread(self.data.y[self.lasts]) or np.inf, []
        for t, y in map(self.of_run, range(len(self))):
            tail = y[min(int(np.searchsorted(t, t[0] + 0.8 * (t[-1] - t[0]))), len(t) - 3) :]
            verdicts.append(t[-1] >= CONVERGED or (len(t) >= 5 and np.ptp(tail) <= FLAT * min(np.ptp(y), between)))
        # A run also looks flat at a turning point, so most runs of about its length must agree.
        flat = np.array(verdicts)
        return flat & [flat[peers].mean() > 0.5 for peers in self._peers()]

    def _peers(self) -> Iterator[np.ndarray]:
        """For each run, those of about its length."""
        stops = self.stops
        return ((stops >= stop / 1.25) & (stops <= stop * 1.25) for stop in stops)

    def restlessness(self, converged: np.ndarray) -> Array:
        """A variance for each observation: by how much its run's last quarter moves more than thrice as its peers' do.

        Such a run's error is far outside the others', and taken at face value it would bend the whole response.
        """
        moves = np.array([np.mean((y[t >= 0.75 * t[-1]] - y[-1]) ** 2) for t, y in map(self.of_run, range(len(self)))])
        groups = (moves[peers & (moves > 0)] for peers in self._peers())
        usual = np.array([np.median(group) if len(group) >= 5 else np.inf for group in groups])
        return np.repeat((moves - 9 * usual).clip(0) * ~converged, np.diff(self.edges))

    def settling_time(self, converged: np.ndarray) -> float:
        """About when the converged runs' errors have fallen a thousandfold, or else how long a typical run is."""
        times = []
        for t, y in map(self.of_run, np.flatnonzero(converged).tolist()):
            errors = np.abs(y - y[-1])
            times += t[errors > 1e-3 * errors.max()][-1:].tolist()
        finite = self.data.s[(self.data.s > 0) & (self.data.s < CONVERGED)]
        stops = self.stops[(self.stops > 0) & (self.stops < CONVERGED)]
        return next(
            (float(np.median(each)) for each in (times, stops, finite) if len(each) and np.median(each) > 0), 1.0
        )

    def telling(self, converged: np.ndarray) -> np.ndarray:
        """The converged runs whose errors can stand for all runs'. There are none if only the quick ones converged."""
        telling = converged & (np.diff(self.edges) > 4)
        typical = telling.any() and converged[self.stops >= np.median(self.stops[telling])].mean() >= 0.75
        return telling & typical

    def reduced(self, converged: np.ndarray) -> np.ndarray:
        """The observations to model: each run's last, and the longer runs at the times where others stop.

        Runs can be compared only at common times. Earlier values add little, and mislead wherever the error is not as
        smooth as the model says. Two are kept all the same when no converged run shows where the others are heading.
        """
        if len(self.data) <= KEEP_ALL:
            return np.arange(len(self.data))
        stops, shares = np.unique(self.stops[~converged]), [] if self.telling(converged).any() else [0.8, 0.6]
        if len(stops) > 6:
            stops = np.quantile(self.stops[~converged], [0.1, 0.5, 0.9], method="nearest")
        elif not len(stops):
            stops = self.settling_time(converged) * np.array([0.3, 0.45, 0.6, 0.8])
        rank = np.full(len(self.data), np.inf)
        for place, run in enumerate(np.argsort(-self.stops, kind="stable")):
            shorter = stops[stops < self.stops[run]]
            np.minimum.at(rank, self.nearest(run, shorter), 1 if place < 20 else 4 + place / len(self))
            for priority, share in enumerate(shares, 2):
                np.minimum.at(rank, self.nearest(run, [share * self.stops[run]]), priority)
        rank[self.lasts] = 0
        return np.sort(np.argsort(rank, kind="stable")[: min(np.isfinite(rank).sum(), max(ROW_BUDGET, len(self)))])
