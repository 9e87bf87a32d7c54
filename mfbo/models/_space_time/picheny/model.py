"""From histories to the state and the posterior of Picheny and Ginsbourger's model."""

from dataclasses import replace

import numpy as np
import torch

from mfbo._hierarchy.observations import bounding_box, std_of
from mfbo._kriging.correlations import NAMES
from mfbo._kriging.selection import rounded
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time import constants
from mfbo.models._space_time.base import HistoryModel, SpaceTimeOptions, SpaceTimeSolution, family_of
from mfbo.models._space_time.first_stage import RunDifferences, fit_time_covariance
from mfbo.models._space_time.histories import Histories
from mfbo.models._space_time.picheny.convergence import look_converged, restless_variance
from mfbo.models._space_time.picheny.noise import with_measured_noise
from mfbo.models._space_time.picheny.process import PichenyProcess
from mfbo.models._space_time.picheny.reduction import kept_rows
from mfbo.models._space_time.picheny.system import PichenyParameters, PichenySystem
from mfbo.models._space_time.time_covariance import scaled_time
from mfbo.models._state import StateValues


class PichenyModel(HistoryModel):
    """It suits short histories, since it reads no run's shape.

    Attributes:
        converged: `N` booleans. Such a run's last value counts as the converged response.
        kept, data: The positions of the observations in use, and those observations as they are used.
    """

    name = "Picheny and Ginsbourger's model"

    def __init__(self, histories: Histories, options: SpaceTimeOptions) -> None:
        if options.noise == "auto" and not options.monte_carlo and not histories.data.noise.any():
            histories = with_measured_noise(histories)
        super().__init__(histories, options)
        flat_means_converged = options.detect_converged and not options.monte_carlo and not options.floor
        self.converged = look_converged(histories) if flat_means_converged else options.known_converged
        self.kept = kept_rows(histories, self.converged, options)
        times = histories.data.s.copy()
        times[histories.lasts[self.converged & (histories.stops < options.target)]] = CONVERGED
        noise = histories.data.noise
        as_published = options.power is not None and options.noise == "none"
        if not options.monte_carlo and not as_published:
            noise = noise + restless_variance(histories, self.converged).repeat(histories.counts)
        self.data = replace(histories.data, s=times, noise=noise)[self.kept]

    def system(self, state: StateValues) -> PichenySystem:
        return PichenySystem(
            time_covariance=self.time_covariance(state),
            designs=self._unit_designs(state),
            run=self.histories.run_of(self.kept),
            t=scaled_time(torch.from_numpy(self.data.s), state["settling"]).numpy(),
            y=(self.data.y - state["offset"]) / state["scale"],
            known_noise=self.data.noise / state["scale"] ** 2,
        )

    def _first_stage_runs(self) -> np.ndarray:
        """The runs whose own histories fix the time parameters. If there are none, the fit is joint."""
        if not self.options.monte_carlo:
            return self.histories.representative(self.converged)
        increments = self.histories.counts - 1
        return (increments > 0) & (increments.sum() >= constants.FEWEST_INCREMENTS)

    def estimate(self, search: bool) -> StateValues:
        data = self.histories.data
        last_values = data.y[self.histories.lasts]
        first_stage_runs = self._first_stage_runs()
        two_stage = first_stage_runs.any()
        converged = self.converged & two_stage
        centre, width = bounding_box(data.x)
        state = {
            "centre": centre,
            "width": width,
            "offset": last_values.mean(),
            "scale": std_of(last_values) or std_of(data.y) or abs(last_values[0]) or 1.0,
            "settling": self.histories.settling_time(converged),
            "two_stage": two_stage,
            "forecast": False,
            "sizes": np.zeros(len(constants.SIZES_PRIOR)),
            "trust": 0.0,
        }
        system = self.system(state)
        families = self._families()
        if search:
            # A joint fit starts from a first stage on all runs.
            chosen = first_stage_runs if two_stage else np.ones_like(first_stage_runs)
            differences = RunDifferences.of(self._standardised_histories(state), chosen, converged, state["settling"])
            phi = fit_time_covariance(system.time_covariance, differences)
            system = replace(system, designs=rounded(system.designs), y=rounded(system.y))
            found = system.fit(families, phi, joint=not two_stage)
        else:
            family = families[0]
            found = PichenyParameters(family, family.start, constants.SPACE_START, system.time_covariance.start)
        family_index = NAMES.index(found.family.name)
        return state | {"family": family_index, "theta": found.theta, "space": found.space, "phi": found.phi}

    def solve(self, state: StateValues) -> SpaceTimeSolution:
        parameters = PichenyParameters(family_of(state), state["theta"], state["space"], state["phi"])
        usual_noise = float(self.histories.data.noise.mean()) / state["scale"] ** 2
        process = PichenyProcess(self.system(state), parameters, self.data, state, usual_noise)
        return SpaceTimeSolution(
            process=process,
            informative=process,
            regressions=[process.regression],
            kept=self.kept,
            times=self.data.s,
            noise=process.jitter.numpy(),
            converged=self.converged,
            excess_variance=np.zeros(len(self.histories)),
            variance=parameters.variance,
            lengthscale_ratio=float(np.exp(parameters.log_lengthscale_ratio)),
            common_share=parameters.common_share,
        )
