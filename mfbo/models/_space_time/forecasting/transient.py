"""A run's value is its forecast plus a transient, which has yet to die away.

The transient is `e(x, t) - e(x, target)`, where `e` is Picheny and Ginsbourger's error. It has no mean, and is
independent of the forecast. Designs `x` are `batch x q x d` and times `s` are `batch x q`, in the user's units.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.dense import Dense
from mfbo._kriging.paths import Errors, Field
from mfbo._kriging.process import Kriging, Process, Projection
from mfbo._kriging.regression import Prior, Regression
from mfbo.models._space_time import constants
from mfbo.models._space_time.forecasting.process import ForecastProcess
from mfbo.models._space_time.time_covariance import TimeCovariance, scaled_time
from mfbo.models._state import StateValues


class TransientProcess(Dense):
    """Conditioned on the `n` standardised `values` at the forecasts' rows, less the forecasts' posterior mean."""

    def __init__(
        self, forecasts: ForecastProcess, values: Tensor, covariance: TimeCovariance, state: StateValues, target: float
    ) -> None:
        self.x = forecasts.x
        self.s = forecasts.s
        self._across = forecasts.across
        self._in_time = covariance
        self._phi = torch.from_numpy(state["phi"])
        self._settling = state["settling"]
        self._target = target
        self._scaled_target = scaled_time(torch.tensor(target, dtype=torch.float64), self._settling)
        transients = values - forecasts.project(self.x, self.s).mean
        noise = self.noise(self.x, self.s)
        variance = self.diagonal(self.x, self.s) + noise
        # A transient far beyond what the time covariance allows is that run's own.
        excess = (transients.square() - constants.EXCESS_RATIO * variance).clamp_min(0)
        self.jitter = noise + excess + constants.TRANSIENT_NUGGET * variance + 1e-200  # the rest may all be zero
        K = (self.kernel(self.x, self.s, self.x, self.s) + self.jitter.diag()).numpy()
        # A regressor of zeros stands for no mean.
        self.regression = Regression(K, np.zeros((len(K), 1)), transients.numpy(), Prior(np.zeros(1), np.eye(1)))
        self.kriging = Kriging.of(self.regression, 1.0)

    def _across_times(self, s1: Tensor, s2: Tensor) -> Tensor:
        t1 = scaled_time(s1, self._settling)
        t2 = scaled_time(s2, self._settling)
        end = self._scaled_target
        error = partial(self._in_time, self._phi)
        covariance = error(t1, t2) - error(t1, end) - error(end, t2) + error(end, end)
        return torch.where((s1 == self._target) | (s2 == self._target), 0.0, covariance)  # free of rounding

    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        return self._across(x1, x2) * self._across_times(s1.unsqueeze(-1), s2.unsqueeze(-2))

    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        return self._across_times(s, s).clamp_min(0)

    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernel(x, s, self.x, self.s), x.new_zeros(*s.shape, 1)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._in_time.noise(self._phi, scaled_time(s, self._settling))

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return constants.TRANSIENT_NUGGET * self.diagonal(x, s)

    def field(self, shape: torch.Size) -> Field:
        error = self._in_time.field(self._phi, self.x.shape[-1], self._across.common_share, shape)

        def values(x: Tensor, s: Tensor) -> Tensor:
            scaled = self._across.scaled(x)
            return error(scaled, scaled_time(s, self._settling)) - error(scaled, self._scaled_target.expand_as(s))

        return values


class ValueProcess(Process):
    """The sum of the two. A projection's `parts` are the forecast's projection and the transient's."""

    def __init__(self, forecast: Process, transient: Process) -> None:
        self._forecast = forecast
        self._transient = transient

    def project(self, x: Tensor, s: Tensor) -> Projection:
        forecast = self._forecast.project(x, s)
        transient = self._transient.project(x, s)
        return Projection(x, s, forecast.mean + transient.mean, (forecast, transient))

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self._forecast.covariance(a.parts[0], b.parts[0]) + self._transient.covariance(a.parts[1], b.parts[1])

    def variance(self, a: Projection) -> Tensor:
        return self._forecast.variance(a.parts[0]) + self._transient.variance(a.parts[1])

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._forecast.noise(x, s) + self._transient.noise(x, s)

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return self._forecast.nugget(x, s) + self._transient.nugget(x, s)

    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        mean, forecast_covariance = self._forecast.prior(x, s)
        _, transient_covariance = self._transient.prior(x, s)
        return mean, forecast_covariance + transient_covariance

    def errors(self, shape: torch.Size) -> Errors:
        forecast = self._forecast.errors(shape)
        transient = self._transient.errors(shape)
        return lambda a: forecast(a.parts[0]) + transient(a.parts[1])
