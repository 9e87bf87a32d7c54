"""The posterior of the model in `system.py`, on `batch x q x d` designs `x` and `batch x q` times `s`.

Those are in the user's units, and the outputs are standardised.
"""

import torch
from torch import Tensor

from mfbo._hierarchy.observations import Observations
from mfbo._kriging.dense import Dense
from mfbo._kriging.paths import Field
from mfbo._kriging.process import Kriging
from mfbo._kriging.regression import later_nugget
from mfbo.kernels._space_time import same_design
from mfbo.models._space_time import constants
from mfbo.models._space_time.design_correlation import DesignCorrelation
from mfbo.models._space_time.picheny.system import PichenyParameters, PichenySystem
from mfbo.models._space_time.time_covariance import scaled_time
from mfbo.models._state import StateValues


class PichenyProcess(Dense):
    """`data` are the system's rows in the user's units, and `usual_noise` is the known variance of a new one."""

    def __init__(
        self,
        system: PichenySystem,
        parameters: PichenyParameters,
        data: Observations,
        state: StateValues,
        usual_noise: float,
    ) -> None:
        self.x = torch.from_numpy(data.x)
        self.s = torch.from_numpy(data.s)
        self.jitter = torch.from_numpy(system.noise(parameters))
        self.regression, _, _ = system.evaluate(parameters, gradient=False)
        self.kriging = Kriging.of(self.regression, 1.0)
        self._variance = parameters.variance
        self._response = parameters.family.at(parameters.theta)
        self._across = DesignCorrelation.of(state, parameters.error_inverse_lengthscales, parameters.common_share)
        self._in_time = system.time_covariance
        self._phi = torch.from_numpy(parameters.phi)
        self._settling = state["settling"]
        self._usual_noise = usual_noise

    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        response = self._variance * self._response.between(self._across.unit(x1), self._across.unit(x2))
        across_runs = same_design(x1, x2) if self._in_time.independent_runs else self._across(x1, x2)
        t1 = scaled_time(s1, self._settling).unsqueeze(-1)
        t2 = scaled_time(s2, self._settling).unsqueeze(-2)
        return response + across_runs * self._in_time(self._phi, t1, t2)

    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        t = scaled_time(s, self._settling)
        return self._variance + self._in_time(self._phi, t, t)

    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernel(x, s, self.x, self.s), x.new_ones(*s.shape, 1)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._in_time.noise(self._phi, scaled_time(s, self._settling)) + self._usual_noise

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return later_nugget(None, constants.NUGGET_FACTOR * len(self.x), self.diagonal(x, s))

    def field(self, shape: torch.Size) -> Field:
        response = self._response.draw(shape)
        error = self._in_time.field(self._phi, self.x.shape[-1], self._across.common_share, shape)

        def values(x: Tensor, s: Tensor) -> Tensor:
            converged = self._variance**0.5 * response(self._across.unit(x))
            return converged + error(self._across.scaled(x), scaled_time(s, self._settling))

        return values
