"""The posterior over designs and time."""

import numpy as np
import torch
from torch import Tensor

from mfbo._hierarchy.observations import Observations
from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.dense import Dense
from mfbo._kriging.paths import Field
from mfbo._kriging.process import Kriging
from mfbo._kriging.regression import later_nugget
from mfbo.kernels._space_time import same_design
from mfbo.models._space_time.clock import scaled
from mfbo.models._space_time.system import Hyper, System


class Convergence(Dense):
    """Standardised outputs, over designs and times in the user's units."""

    def __init__(
        self,
        system: System,
        hyper: Hyper,
        data: Observations,
        centre: Array,
        width: Array,
        settling: float,
        known: float,
    ) -> None:
        self.x, self.s, self.jitter = (torch.from_numpy(part) for part in (data.x, data.s, system.jitter(hyper)))
        self.regression = system.evaluate(hyper, gradient=False)[0]
        self.kriging = Kriging.of(self.regression, 1.0)
        self.clock, self.hyper, self._settling, self._known = system.clock, hyper, settling, known
        self._centre, self._width, self._phi = map(torch.from_numpy, (centre, width, hyper.phi))
        self._response, self._rates = (
            hyper.family.at(hyper.theta),
            torch.from_numpy(np.exp(-hyper.theta - hyper.space[1])),
        )

    def _unit(self, x: Tensor) -> Tensor:
        return (x - self._centre) / self._width

    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        u1, u2, common = self._unit(x1), self._unit(x2), self.hyper.common
        if self.clock.independent:
            across = same_design(x1, x2)
        else:
            across = common + (1 - common) * MATERN52(u1 * self._rates, u2 * self._rates)
        t1, t2 = scaled(s1, self._settling).unsqueeze(-1), scaled(s2, self._settling).unsqueeze(-2)
        return self.hyper.variance * self._response.between(u1, u2) + across * self.clock.covariance(self._phi, t1, t2)

    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        t = scaled(s, self._settling)
        return self.hyper.variance + self.clock.covariance(self._phi, t, t)

    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernel(x, s, self.x, self.s), x.new_ones(*s.shape, 1)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self.clock.noise(self._phi, scaled(s, self._settling)) + self._known

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return later_nugget(None, 100 * len(self.x), self.diagonal(x, s))

    def field(self, shape: torch.Size) -> Field:
        response = self._response.draw(shape)
        errors = self.clock.field(self._phi, len(self._rates), self.hyper.common, shape)

        def values(x: Tensor, s: Tensor) -> Tensor:
            u = self._unit(x)
            return self.hyper.variance**0.5 * response(u) + errors(u * self._rates, scaled(s, self._settling))

        return values
