"""What an LMC fit takes from an AR1 fit of the same data: its units, a start, and a second opinion."""

from collections.abc import Sequence

import numpy as np
import torch

from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.spec import LevelSpec
from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Family
from mfbo._kriging.process import Process
from mfbo._kriging.recursion import Recursion
from mfbo.kernels._coupling import Coupling
from mfbo.models._ar1.buffers import condition
from mfbo.models._covariance import marginals
from mfbo.models._lmc.system import LMCHyperparameters


class AR1Fit:
    """The `m` outputs as the levels of an AR1 model; without `search`, at its starting values.

    Attributes:
        offsets, scales: The `m` values that standardise the outputs.
        rho: The `m - 1` scale factors between standardised outputs.
        variance_inflation: The `m` factors by which averaging over the hyperparameters raises the fitted variances.
    """

    def __init__(self, specs: Sequence[LevelSpec], data: Observations, search: bool) -> None:
        fits = fit_hierarchy(data, specs) if search else condition(data, specs, [None] * len(specs))
        self._levels = [fit.solved for fit in fits]
        self._hypers = [each.hyper for each in self._levels]
        self._frames = [each.frame for each in self._levels]
        self.offsets, self.scales = np.array([(frame.offset, frame.scale) for frame in self._frames]).T
        self.rho = [float(each.system.rho_of(each.regression)[0]) for each in self._levels[1:]]
        self.variance_inflation = np.array([each.variance / each.hyper.variance for each in self._levels])

    @property
    def process(self) -> Process:
        """The posterior of the standardised outputs."""
        return Recursion([each.stage for each in self._levels])

    def correlation_signs(self, x: Array) -> Array:
        """The `m x m` signs of the correlations between the outputs' predictions at `n x d` designs."""
        count = len(self._levels)
        levels = torch.arange(count).unsqueeze(-1).expand(count, len(x))
        means = marginals(self.process, torch.from_numpy(x).expand(count, -1, -1), levels)[0].numpy()
        centred = means - means.mean(1, keepdims=True)
        return np.where(centred @ centred.T < 0, -1.0, 1.0)

    def as_lmc(self, coupling: Coupling, choices: Sequence[Sequence[Family]], width: Array) -> LMCHyperparameters:
        """What each level adds, as a latent process. That is the Markovian model already, and a guide for the others.

        Args:
            coupling: The structure. Its untied edges to the next level get rho, and the others zero.
            choices: The kernels that each latent process may have.
            width: The `d` sides of the box that the lengthscales are relative to.
        """
        families, thetas = [], []
        for hyper, frame, among in zip(self._hypers, self._frames, choices, strict=True):
            family = next(each for each in among if each.name == hyper.family.name)
            rescaled = np.clip(hyper.theta + np.log(frame.width / width), *family.bounds.T)
            families.append(family)
            thetas.append(family.start if family.fixed else rescaled)
        rho_by_edge: dict = {} if coupling.symmetric else {(k, k + 1): rho for k, rho in enumerate(self.rho)}
        couplings = [rho_by_edge.get(name, 0.0) for name in coupling.names]
        variances = np.array([hyper.variance for hyper in self._hypers])
        noise = variances * [hyper.noise for hyper in self._hypers]
        return LMCHyperparameters(families, np.array(thetas), np.r_[np.log(variances) / 2, couplings], noise)
