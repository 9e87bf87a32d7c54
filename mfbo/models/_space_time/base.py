"""What `SpaceTimeGP` asks of each of its two models.

A model turns `N` histories over `d` inputs into a state, and a state into a posterior. The state is what a `state_dict`
holds, so its keys are fixed:

    centre, width   `d` each, which map the designs into the centred unit box
    offset, scale   standardise the outputs
    settling        the unit of time
    family, theta   the response's correlation, as a position in `FAMILIES`, and its `d` log lengthscales
    phi             the parameters of the `TimeCovariance`
    two_stage       whether `phi` came from converged runs' own histories
    forecast        whether the forecasting model was fitted
    space           the other parameters of Picheny and Ginsbourger's model
    sizes, trust    the other parameters of the forecasting model
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfbo._kriging.correlations import FAMILIES, Array, Correlation
from mfbo._kriging.families import Stationary
from mfbo._kriging.process import Process
from mfbo._kriging.regression import Regression
from mfbo._kriging.selection import rounded
from mfbo.models._space_time import constants
from mfbo.models._space_time.histories import Histories
from mfbo.models._space_time.time_covariance import MonteCarloCovariance, SolverCovariance, TimeCovariance
from mfbo.models._state import StateValues


@dataclass(frozen=True)
class SpaceTimeOptions:
    """`SpaceTimeGP`'s options, checked.

    Attributes:
        target: The time to predict.
        known_converged: `N` booleans.
        detect_converged: Whether the model may find more such runs.
    """

    target: float
    correlations: Sequence[Correlation]
    known_converged: np.ndarray
    detect_converged: bool
    monte_carlo: bool
    floor: bool
    power: float | None
    noise: str
    reduce: bool | str


@dataclass(frozen=True)
class SpaceTimeSolution:
    """A posterior of standardised outputs, and what `estimates` and `cross_validate` need of it.

    Attributes:
        process: Of a run's value.
        informative: Of what a run tells about its target.
        regressions: Independent parts whose sum is the kept observations. The first holds the response.
        kept: The positions of those `n` observations in the histories.
        times, noise: The time at which each is used, and its variance on the diagonal.
        converged: `N` booleans.
        excess_variance: For each run, the variance that only its own values have shown it to have.
        variance: Of the response.
        lengthscale_ratio, common_share: Of the error across designs, as in `DesignCorrelation`.
    """

    process: Process
    informative: Process
    regressions: list[Regression]
    kept: np.ndarray
    times: Array
    noise: Array
    converged: np.ndarray
    excess_variance: Array
    variance: float
    lengthscale_ratio: float
    common_share: float


class HistoryModel(ABC):
    """A model of these histories. `name` is what `summary()` calls it."""

    name: str

    def __init__(self, histories: Histories, options: SpaceTimeOptions) -> None:
        self.histories = histories
        self.options = options

    @abstractmethod
    def estimate(self, search: bool) -> StateValues:
        """The state after a fit; or without `search`, at starting values."""

    @abstractmethod
    def solve(self, state: StateValues) -> SpaceTimeSolution:
        """Condition on the histories."""

    def time_covariance(self, state: StateValues) -> TimeCovariance:
        if self.options.monte_carlo:
            return MonteCarloCovariance()
        power = self.options.power
        if power is None and not state["two_stage"]:
            power = 1.0  # only converged runs show the whole decay
        return SolverCovariance(self.options.floor, power)

    def _families(self) -> list[Stationary]:
        dim = self.histories.data.x.shape[1]
        return [Stationary(correlation, dim) for correlation in self.options.correlations]

    def _unit_designs(self, state: StateValues) -> Array:
        return (self.histories.designs - state["centre"]) / state["width"]

    def _standardised_histories(self, state: StateValues) -> Histories:
        data = self.histories.data
        data = replace(data, y=rounded(standardised(data.y, state)), noise=data.noise / state["scale"] ** 2)
        return replace(self.histories, data=data)


def standardised(y: Array, state: StateValues) -> Array:
    return ((y - state["offset"]) / state["scale"]).clip(-constants.LARGEST, constants.LARGEST)


def family_of(state: StateValues) -> Stationary:
    return Stationary(FAMILIES[int(state["family"])], len(state["width"]))
