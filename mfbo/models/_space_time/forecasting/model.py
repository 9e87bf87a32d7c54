"""From histories to the state and the posterior of the forecasting model."""

from dataclasses import replace

import numpy as np
import torch

from mfbo._hierarchy.observations import bounding_box, std_of
from mfbo._kriging.correlations import NAMES, Array
from mfbo._kriging.selection import rounded
from mfbo.models._space_time import constants
from mfbo.models._space_time.base import HistoryModel, SpaceTimeOptions, SpaceTimeSolution, family_of, standardised
from mfbo.models._space_time.first_stage import RunDifferences, fit_time_covariance
from mfbo.models._space_time.forecasting.process import ForecastProcess, log_time
from mfbo.models._space_time.forecasting.system import PRIOR_SIZES, ForecastParameters, ForecastSystem
from mfbo.models._space_time.forecasting.table import tabulate_forecasts
from mfbo.models._space_time.forecasting.transient import TransientProcess, ValueProcess
from mfbo.models._space_time.forecasting.trust import estimate_trust
from mfbo.models._space_time.histories import Histories
from mfbo.models._state import StateValues


class ForecastingModel(HistoryModel):
    """Each run's own forecast is the observation, so a run that merely looks flat is not taken as converged."""

    name = "The forecasting model"

    def __init__(self, histories: Histories, options: SpaceTimeOptions) -> None:
        super().__init__(histories, options)
        self.table = tabulate_forecasts(histories, options.known_converged, options.target)

    def system(self, state: StateValues) -> ForecastSystem:
        table = self.table
        amplitude = np.exp(np.interp(table.times, table.knots, np.log(table.typical_std / state["scale"])))
        return ForecastSystem(
            designs=self._unit_designs(state),
            run=table.run,
            log_times=log_time(torch.from_numpy(table.times), table.knots).numpy(),
            y=standardised(table.forecasts(state["trust"]), state),
            std=np.minimum(table.std / state["scale"], constants.LARGEST),
            amplitude=np.where(table.is_final, 0.0, amplitude),
            is_final=table.is_final,
            latest=table.latest,
        )

    def _converged(self, scale: float) -> np.ndarray:
        """This informs only the user and the time parameters."""
        if not self.options.detect_converged:
            return self.options.known_converged
        table = self.table
        to_come = (
            np.abs(self.histories.data.y[table.kept] - table.forecasts(1.0)) + constants.CONVERGED_STDS * table.std
        )
        return self.options.known_converged | (to_come[table.latest] < constants.CONVERGED_MOVE * scale)

    def _robust_scale(self, forecasts: Array) -> float:
        """How much the runs' last forecasts differ, or how unsure they are if that is more."""
        distances = np.abs(forecasts - np.median(forecasts))
        usual_distance = np.quantile(distances, constants.SCALE_QUANTILE, method="lower")
        scale = max(usual_distance, np.median(self.table.std[self.table.latest]))
        if scale > constants.LEAST_SCALE * abs(np.median(forecasts)):
            return scale
        return distances.max() or std_of(self.histories.data.y) or abs(forecasts[0]) or 1.0

    def estimate(self, search: bool) -> StateValues:
        trust = estimate_trust(self.table)
        forecasts = self.table.forecasts(trust)[self.table.latest]
        scale = self._robust_scale(forecasts)
        converged = self.histories.representative(self._converged(scale))
        centre, width = bounding_box(self.histories.data.x)
        state = {
            "centre": centre,
            "width": width,
            "offset": np.median(forecasts),
            "scale": scale,
            "settling": self.histories.settling_time(converged),
            "two_stage": converged.any(),
            "forecast": True,
            "space": np.zeros_like(constants.SPACE_START),
            "trust": trust,
        }
        families = self._families()
        time_covariance = self.time_covariance(state)
        if search:
            system = self.system(state)
            chosen = converged if converged.any() else system.ordinary_runs()
            differences = RunDifferences.of(self._standardised_histories(state), chosen, converged, state["settling"])
            phi = fit_time_covariance(time_covariance, differences)
            found = replace(system, designs=rounded(system.designs), y=rounded(system.y)).fit(families)
        else:
            phi = time_covariance.start
            found = ForecastParameters(families[0], families[0].start, PRIOR_SIZES)
        family_index = NAMES.index(found.family.name)
        return state | {"family": family_index, "theta": found.theta, "sizes": found.sizes, "phi": phi}

    def solve(self, state: StateValues) -> SpaceTimeSolution:
        target = self.options.target
        parameters = ForecastParameters(family_of(state), state["theta"], state["sizes"])
        forecasts = ForecastProcess(self.system(state), parameters, self.table, self.histories.designs, state, target)
        values = torch.from_numpy(standardised(self.histories.data.y[self.table.kept], state))
        transient = TransientProcess(forecasts, values, self.time_covariance(state), state, target)
        return SpaceTimeSolution(
            process=ValueProcess(forecasts, transient),
            informative=forecasts,
            regressions=[forecasts.regression, transient.regression],
            kept=self.table.kept,
            times=self.table.times,
            noise=forecasts.jitter.numpy(),
            converged=self._converged(state["scale"]),
            excess_variance=(forecasts.idiosyncratic - forecasts.usual_idiosyncratic).numpy(),
            variance=forecasts.response_variance,
            lengthscale_ratio=constants.LENGTHSCALE_RATIO,
            common_share=constants.COMMON_SHARE,
        )
