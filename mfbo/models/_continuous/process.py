"""The posterior over designs and continuous fidelities."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.dense import Dense
from mfbo._kriging.likelihood import Hyperparameters, KrigingSystem
from mfbo._kriging.paths import Field
from mfbo._kriging.process import Kriging
from mfbo._kriging.regression import later_nugget
from mfbo.models._continuous.constants import NUGGET_FACTOR


class ContinuousProcess(Dense):
    """Standardised outputs. `features` maps designs and fidelities to the kernel's inputs `u`."""

    def __init__(
        self,
        system: KrigingSystem,
        hyper: Hyperparameters,
        x: Tensor,
        s: Tensor,
        features: Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        self.x, self.s = x, s
        self._features = features
        self._variance = hyper.variance
        self._kernel = hyper.family.at(hyper.theta)
        self.regression = system.solve(hyper.matrix(system.u), hyper)
        self.kriging = Kriging.of(self.regression, hyper.variance)
        self.jitter = torch.from_numpy((hyper.noise + system.nugget) * hyper.variance + system.known_noise)
        self._noise = hyper.noise * hyper.variance + float(np.mean(system.known_noise))

    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        return self._variance * self._kernel.between(self._features(x1, s1), self._features(x2, s2))

    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        return self._variance * self._kernel.diagonal(self._features(x, s))

    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernel(x, s, self.x, self.s), x.new_ones(*s.shape, 1)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return torch.full_like(s, self._noise)

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return later_nugget(None, NUGGET_FACTOR * len(self.x), self.diagonal(x, s))

    def field(self, shape: torch.Size) -> Field:
        values = self._kernel.draw(shape)
        return lambda x, s: self._variance**0.5 * values(self._features(x, s))
