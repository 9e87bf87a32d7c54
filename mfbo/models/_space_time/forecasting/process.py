"""The posterior of the model in `system.py`, on `batch x q x d` designs `x` and `batch x q` times `s`.

Those are in the user's units, and the outputs are standardised.
"""

import math

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.dense import Dense
from mfbo._kriging.paths import FEATURES, Field, fourier, normal, product_spectrum
from mfbo._kriging.process import Kriging, outer
from mfbo._kriging.regression import later_nugget
from mfbo.kernels._space_time import CONVERGED, same_design
from mfbo.models._space_time import constants
from mfbo.models._space_time.constants import COMMON_SHARE
from mfbo.models._space_time.design_correlation import DesignCorrelation
from mfbo.models._space_time.forecasting.system import ForecastParameters, ForecastSystem
from mfbo.models._space_time.forecasting.table import ForecastTable
from mfbo.models._state import StateValues


def log_time(t: Tensor, knots: Array | Tensor) -> Tensor:
    earliest = constants.EARLIEST_SHARE * float(knots[0]) or 1e-300  # the first knot may be zero too
    return t.clamp(earliest, CONVERGED).log()


class ForecastProcess(Dense):
    """What a run that is stopped at some time would forecast for its target. At the time `target`, that target.

    Attributes:
        across: The shared error's correlation across designs.
        response_variance: Of the smooth response.
        idiosyncratic, usual_idiosyncratic: Each run's variance on top of that, and a new design's.
    """

    def __init__(
        self,
        system: ForecastSystem,
        parameters: ForecastParameters,
        table: ForecastTable,
        designs: Array,
        state: StateValues,
        target: float,
    ) -> None:
        inflation = system.variance_inflation
        self.x = torch.from_numpy(designs[table.run])
        self.s = torch.from_numpy(table.times)
        self.jitter = torch.from_numpy(inflation * system.noise(parameters))
        self.regression, _, _ = system.evaluate(parameters, gradient=False, variance_inflation=inflation)
        self.kriging = Kriging.of(self.regression, 1.0)
        self.across = DesignCorrelation.of(state, np.exp(-parameters.theta) / constants.LENGTHSCALE_RATIO, COMMON_SHARE)
        self.response_variance, idiosyncratic, self._shared, self._own = (inflation * parameters.variances).tolist()
        self.idiosyncratic = torch.from_numpy(idiosyncratic + inflation * system.excess(parameters))
        self.usual_idiosyncratic = float(self.idiosyncratic.median())
        self._response = parameters.family.at(parameters.theta)
        self._designs = torch.from_numpy(designs)
        self._target = target
        self._knots = torch.from_numpy(table.knots)
        self._log_amplitudes = torch.from_numpy(np.log(table.typical_std / state["scale"]))
        final_variances = system.std[system.is_final] ** 2
        self._final_noise = inflation * float(np.median(final_variances)) if len(final_variances) else 0.0

    def _amplitude(self, s: Tensor) -> Tensor:
        """Log-linear between the knots. After the last it stays until the target, as nothing has shown it to fall."""
        knots = self._knots
        inside = s.clamp(knots[0], knots[-1])
        right = torch.searchsorted(knots, inside.detach().contiguous()).clamp(1, len(knots) - 1)
        left = right - 1
        share = (inside - knots[left]) / (knots[right] - knots[left]).clamp_min(1e-300)  # there may be one knot
        amplitude = torch.lerp(self._log_amplitudes[left], self._log_amplitudes[right], share).exp()
        return torch.where(s < self._target, amplitude, 0.0)

    def _scaled_log_time(self, s: Tensor) -> Tensor:
        return log_time(s, self._knots).unsqueeze(-1) / constants.LOG_TIME_LENGTHSCALE

    def _idiosyncratic_at(self, x: Tensor) -> Tensor:
        matches = same_design(x, self._designs).to(x)
        return torch.where(matches.any(-1), matches @ self.idiosyncratic, self.usual_idiosyncratic)

    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        response = self.response_variance * self._response.between(self.across.unit(x1), self.across.unit(x2))
        idiosyncratic = torch.where(same_design(x1, x2), self._idiosyncratic_at(x1).unsqueeze(-1), 0.0)
        amplitudes = self._shared * outer(self._amplitude(s1), self._amplitude(s2))
        across_times = MATERN52(self._scaled_log_time(s1), self._scaled_log_time(s2))
        return response + idiosyncratic + amplitudes * across_times * self.across(x1, x2)

    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernel(x, s, self.x, self.s), x.new_ones(*s.shape, 1)

    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        return self.response_variance + self._idiosyncratic_at(x) + self._shared * self._amplitude(s).square()

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        is_final = (s >= self._target) & (s < CONVERGED)
        return torch.where(is_final, self._final_noise, self._own * self._amplitude(s).square())

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return later_nugget(None, constants.NUGGET_FACTOR * len(self.x), self.diagonal(x, s))

    def field(self, shape: torch.Size) -> Field:
        dim = self.x.shape[-1]
        response = self._response.draw(shape)
        common = fourier(*product_spectrum([1]), shape)
        local = fourier(*product_spectrum([dim, 1]), shape)
        frequencies = constants.WHITE_FREQUENCY * normal(FEATURES, dim)
        white = fourier(frequencies, torch.ones(FEATURES, dtype=torch.float64), shape)

        def values(x: Tensor, s: Tensor) -> Tensor:
            unit = self.across.unit(x)
            on_grid = (unit.detach() * constants.DESIGN_GRID).round() / constants.DESIGN_GRID
            target = math.sqrt(self.response_variance) * response(unit)
            target = target + self._idiosyncratic_at(x).sqrt() * white(on_grid)
            time = self._scaled_log_time(s)
            local_part = math.sqrt(1 - COMMON_SHARE) * local(torch.cat([self.across.scaled(x), time], -1))
            error = math.sqrt(COMMON_SHARE) * common(time) + local_part
            return target + math.sqrt(self._shared) * self._amplitude(s) * error

        return values
