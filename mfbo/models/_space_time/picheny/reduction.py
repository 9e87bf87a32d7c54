"""Which observations the model keeps (Picheny and Ginsbourger, section 6)."""

import numpy as np

from mfbo._kriging.correlations import Array
from mfbo.models._space_time import constants
from mfbo.models._space_time.base import SpaceTimeOptions
from mfbo.models._space_time.histories import Histories


def kept_rows(histories: Histories, converged: np.ndarray, options: SpaceTimeOptions) -> np.ndarray:
    """Their positions in the histories, ascending."""
    rows = np.arange(len(histories.data))
    if not options.reduce:
        return rows
    if options.reduce == "last-three":
        return rows[histories.lasts.repeat(histories.counts) - rows < 3]
    if options.monte_carlo and not histories.data.noise.any():
        return histories.lasts  # a running mean's earlier values tell nothing that its last does not
    if len(rows) <= constants.KEEP_ALL:
        return rows
    return _rows_at_common_times(histories, converged)


def _rows_at_common_times(histories: Histories, converged: np.ndarray) -> np.ndarray:
    """Each run's last, and the longer runs' at the times where others stop.

    Runs can be compared only at common times. Earlier values add little, and mislead wherever the error is not as
    smooth as the model says. Two are kept all the same when no converged run shows where the others are heading.
    """
    common_times = _common_times(histories, converged)
    longest_first = np.argsort(-histories.stops, kind="stable")
    at_common_times = [
        histories.nearest(run, common_times[common_times < histories.stops[run]]) for run in longest_first
    ]
    # Groups of rows, in the order in which they get a share of the budget.
    groups = [histories.lasts, np.sort(np.concatenate(at_common_times[: constants.FIRST_SERVED]))]
    if not histories.representative(converged).any():
        for share in constants.EARLIER_SHARES:
            groups += [histories.nearest(run, [share * stop]) for run, stop in enumerate(histories.stops)]
    groups += at_common_times[constants.FIRST_SERVED :]
    ranked = list(dict.fromkeys(np.concatenate(groups)))
    return np.sort(ranked[: max(constants.ROW_BUDGET, len(histories))])


def _common_times(histories: Histories, converged: np.ndarray) -> Array:
    """A few times at which unfinished runs stop, or might."""
    stops = histories.stops[~converged]
    if not len(stops):
        return histories.settling_time(converged) * constants.LIKELY_STOPS
    if len(np.unique(stops)) > constants.MOST_STOPS:
        return np.quantile(stops, constants.STOP_QUANTILES, method="nearest")
    return np.unique(stops)
