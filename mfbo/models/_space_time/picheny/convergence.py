"""Which runs have stopped moving, and which move far more than the others."""

from collections.abc import Iterator

import numpy as np

from mfbo._hierarchy.observations import std_of
from mfbo._kriging.correlations import Array
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time import constants
from mfbo.models._space_time.histories import Histories


def look_converged(histories: Histories) -> np.ndarray:
    """The runs with a flat tail. A run is flat at a turning point too, so most runs of about its length must agree."""
    std_between_runs = std_of(histories.data.y[histories.lasts]) or np.inf
    is_flat = np.array([_has_flat_tail(t, y, std_between_runs) for t, y in histories])
    return is_flat & [is_flat[peers].mean() > 0.5 for peers in _peers(histories)]


def _has_flat_tail(t: Array, y: Array, std_between_runs: float) -> bool:
    if t[-1] >= CONVERGED:
        return True
    if len(t) < constants.FEWEST_TO_JUDGE:
        return False
    start = int(np.searchsorted(t, t[0] + constants.TAIL_START * (t[-1] - t[0])))
    tail = y[min(start, len(t) - constants.FEWEST_IN_TAIL) :]
    return bool(np.ptp(tail) <= constants.CONVERGED_MOVE * min(np.ptp(y), std_between_runs))


def restless_variance(histories: Histories, converged: np.ndarray) -> Array:
    """For each run, by how much its late values' mean squared distance from its last exceeds what its peers' allows.

    Such a run's error is far outside the others', and taken at face value it would bend the whole response.
    """
    moves = np.array([np.mean((y[t >= constants.RESTLESS_START * t[-1]] - y[-1]) ** 2) for t, y in histories])
    groups = (moves[peers & (moves > 0)] for peers in _peers(histories))
    usual = np.array([np.median(group) if len(group) >= constants.FEWEST_PEERS else np.inf for group in groups])
    return np.where(converged, 0.0, (moves - constants.EXCESS_RATIO * usual).clip(0))


def _peers(histories: Histories) -> Iterator[np.ndarray]:
    """For each run, those of about its length."""
    stops = histories.stops
    return ((stops >= stop / constants.PEER_RATIO) & (stops <= stop * constants.PEER_RATIO) for stop in stops)
