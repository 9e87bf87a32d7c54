"""`N` histories as `n` rows: what a run's own shape said of its target at some time, and how sure that was.

Every run has a row at its end. The longest also have rows at the times where the others stop, which show how such
forecasts turn out.
"""

from dataclasses import dataclass

import numpy as np

from mfbo._kriging.correlations import Array
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time import constants
from mfbo.models._space_time.forecasting.shapes import forecast_from_shapes
from mfbo.models._space_time.histories import Histories


@dataclass(frozen=True)
class ForecastTable:
    """Rows that are sorted by run and time, in the user's units.

    Attributes:
        kept: Their positions in the histories.
        is_final: Whether a row shows the target itself, so that its only error is noise.
        latest: Each run's last row.
        level, extrapolation: A row's present value without ringing and noise, and how far it expects to move on.
        std: Of its forecast, known noise included.
        knots, typical_std: Some times, and a typical run's std at each.
    """

    kept: np.ndarray
    run: np.ndarray
    times: Array
    is_final: np.ndarray
    latest: np.ndarray
    level: Array
    extrapolation: Array
    std: Array
    knots: Array
    typical_std: Array

    def forecasts(self, trust: float) -> Array:
        """If that share of each extrapolation comes true."""
        return self.level + trust * self.extrapolation


def tabulate_forecasts(histories: Histories, known_converged: np.ndarray, target: float) -> ForecastTable:
    data = histories.data
    ends = _last_rows(histories, data.s <= target)
    lengths = data.s[_last_rows(histories, (data.s <= target) & (data.s < CONVERGED))]
    long_runs = np.argsort(-lengths, kind="stable")[: constants.LONG_RUNS]
    stops = common_stops(lengths)
    earlier = [_earlier_rows(histories, run, stops, lengths[run]) for run in long_runs]
    kept = np.unique(np.concatenate([ends, *earlier]))
    latest = np.searchsorted(kept, ends)
    times = data.s[kept]
    is_converged = np.isin(kept, histories.lasts[known_converged]) | (times >= CONVERGED)
    is_final = is_converged | (times >= target)

    level, extrapolation, std = _forecast_rows(histories, kept, ~is_converged, target)
    is_shapeless = np.isnan(std)
    std[is_shapeless] = _later_movement(histories, long_runs, times[is_shapeless])
    std[is_shapeless & is_final] = 0.0

    # The long runs give the typical std its course in time, and the unfinished runs its size.
    knots = np.unique(np.r_[lengths.max() * constants.KNOTS, stops])
    typical_std = _typical_std(histories, long_runs, lengths, knots, target)
    is_informative = ~is_final & ~is_shapeless & (std > 0)
    unfinished = latest[is_informative[latest]]
    if len(unfinished):
        log_ratios = np.log(std[unfinished]) - np.interp(times[unfinished], knots, np.log(typical_std))
        typical_std = typical_std * np.exp(np.median(log_ratios))
    return ForecastTable(
        kept=kept,
        run=histories.run_of(kept),
        times=np.where(is_converged, np.maximum(times, target), times),
        is_final=is_final,
        latest=latest,
        level=level,
        extrapolation=extrapolation,
        std=np.sqrt(np.minimum(std, constants.LARGEST_STD) ** 2 + data.noise[kept]),
        knots=knots,
        typical_std=typical_std,
    )


def common_stops(lengths: Array) -> Array:
    """A few times at which short runs stop, or might. Runs can be compared only at common times."""
    short = lengths[lengths < constants.CLEARLY_SHORTER * lengths.max()]
    if not len(short):
        return lengths.max() * constants.LIKELY_STOP_KNOTS
    if len(np.unique(short)) > constants.MOST_EARLIER_TIMES:
        return np.quantile(short, constants.EARLIER_QUANTILES, method="nearest")
    return np.unique(short)


def _last_rows(histories: Histories, is_early: np.ndarray) -> np.ndarray:
    """Each run's last observation among the early ones, or else its first."""
    firsts = histories.edges[:-1]
    return firsts + np.maximum(np.add.reduceat(is_early.astype(int), firsts) - 1, 0)


def _earlier_rows(histories: Histories, run: int, times: Array, length: float) -> np.ndarray:
    """A run's observations near those of the times that are clearly before its end."""
    limit = constants.CLEARLY_SHORTER * length
    rows = histories.nearest(run, times[times < limit])
    return rows[histories.data.s[rows] < limit]


def _forecast_rows(
    histories: Histories, rows: np.ndarray, is_open: np.ndarray, target: float
) -> tuple[Array, Array, Array]:
    """The level, extrapolation and std from each row's run up to that row. One that is not open is its own value."""
    data = histories.data
    firsts = histories.edges[histories.run_of(rows[is_open])]
    spans = map(slice, firsts, rows[is_open] + 1)
    found = forecast_from_shapes([(data.s[span], data.y[span]) for span in spans], target)
    level = data.y[rows]
    extrapolation = np.zeros(len(rows))
    std = np.zeros(len(rows))
    level[is_open] = found.level
    extrapolation[is_open] = found.forecast - found.level
    std[is_open] = found.std
    return level, extrapolation, np.hypot(std, constants.TRUST_STD * extrapolation)


def _later_movement(histories: Histories, runs: np.ndarray, times: Array) -> Array:
    """How far these runs still moved after each of the times."""
    moves = [np.interp(times, t, y) - y[-1] for t, y in (histories[run] for run in runs)]
    return np.quantile(np.abs(moves), constants.MOVEMENT_QUANTILE, axis=0)


def _typical_std(histories: Histories, long_runs: np.ndarray, lengths: Array, knots: Array, target: float) -> Array:
    """The median std of a few of the longest runs at each knot. It is positive, and never grows with time."""
    count = np.count_nonzero(lengths > constants.TYPICAL_LENGTH * lengths.max())
    runs = long_runs[: np.clip(count, 1, constants.TYPICAL_RUNS)]
    rows = np.concatenate([histories.nearest(run, np.minimum(knots, lengths[run])) for run in runs])
    _, _, stds = _forecast_rows(histories, rows, histories.data.s[rows] < CONVERGED, target)
    std = np.median(stds.reshape(len(runs), len(knots)), axis=0)
    std = np.where(np.isnan(std), _later_movement(histories, runs, knots), std)
    least = constants.LEAST_TYPICAL_STD * (std.max() or np.abs(histories.data.y).max() or 1.0)
    return np.maximum.accumulate(std[::-1])[::-1].clip(least)
