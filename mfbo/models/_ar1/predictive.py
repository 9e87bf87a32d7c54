"""The predictive distribution with every level's coefficients and variance integrated out.

Given the variances and the scale factors, the posterior is Gaussian, with the trends integrated exactly. Those
parameters are drawn from their normal inverse-gamma posterior (Le Gratiet, *Bayesian analysis of hierarchical
multi-fidelity codes*, section 5), and the Gaussians are mixed.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.special import gammainccinv, ndtri
from scipy.stats import qmc
from torch import Tensor

from mfbo._hierarchy.level import SolvedLevel, process_at
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.parameters import KnownValues, LevelParameters
from mfbo._hierarchy.regressors import Regressors
from mfbo._hierarchy.spec import LevelSpec
from mfbo._kriging.process import Process
from mfbo._kriging.threads import threads_for
from mfbo.models._ar1.buffers import condition, values_of
from mfbo.models._constants import BISECTIONS, LEAST_UNIFORM
from mfbo.models._covariance import marginals


class BayesianPredictive:
    """A mixture of Gaussians over `q` points, with one component per draw of the variances and scale factors.

    Get one from `RecursiveAR1GP.predictive`. The trends are integrated exactly. Densities and quantiles are each
    point's own; samples are joint.
    """

    def __init__(self, levels: Sequence[SolvedLevel], x: Tensor, s: Tensor, draws: int, seed: int) -> None:
        self._levels, self._x, self._s = levels, x.detach(), s
        sizes = [1 + solved.level.spec.rho.size for solved in levels]
        uniform = qmc.Sobol(sum(sizes), rng=seed).random_base2(math.ceil(math.log2(draws)))
        by_level = np.split(uniform.clip(LEAST_UNIFORM, 1 - LEAST_UNIFORM), np.cumsum(sizes)[:-1], axis=1)
        self._draws = list(zip(*map(_draw, levels, by_level), strict=True))
        moments = [marginals(process, self._x, s) for process in self._processes(range(len(self._draws)))]
        self._means = torch.stack([mean for mean, _ in moments], dim=-1)
        self._stds = torch.stack([variance for _, variance in moments], dim=-1).sqrt()

    def _processes(self, which: Sequence[int]) -> Iterator[Process]:
        matrices = [solved.hyper.matrix(solved.system.u) for solved in self._levels]
        with threads_for(max(map(len, matrices))):
            for index in which:
                yield process_at(self._levels, self._draws[index], matrices)

    @property
    def mean(self) -> Tensor:
        """`q`."""
        return self._means.mean(-1)

    def _scores(self, value: Tensor | float) -> Tensor:
        return (torch.as_tensor(value, dtype=torch.float64).unsqueeze(-1) - self._means) / self._stds

    def log_prob(self, value: Tensor | float) -> Tensor:
        """The log density of each point at `sample_shape x q` values."""
        terms = -0.5 * self._scores(value).square() - self._stds.log()
        return terms.logsumexp(-1) - math.log(len(self._draws) * math.sqrt(2 * math.pi))

    def cdf(self, value: Tensor | float) -> Tensor:
        """The distribution function of each point at `sample_shape x q` values."""
        return torch.special.ndtr(self._scores(value)).mean(-1)

    def quantile(self, probability: Tensor | Sequence[float] | float) -> Tensor:
        """The `sample_shape x q` quantiles at `sample_shape` probabilities."""
        p = torch.as_tensor(probability, dtype=torch.float64).unsqueeze(-1)
        if not ((p > 0) & (p < 1)).all():
            raise ValueError(f"`probability` must lie strictly between 0 and 1, got {probability}.")
        low, high = (self._means + self._stds * torch.special.ndtri(p).unsqueeze(-1)).aminmax(dim=-1)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            short = self.cdf(middle) < p
            low, high = torch.where(short, middle, low), torch.where(short, high, middle)
        return (low + high) / 2

    def sample(self, count: int, *, seed: int | None = None) -> Tensor:
        """`count x q` joint samples."""
        rng = np.random.default_rng(seed)
        chosen = rng.integers(len(self._draws), size=count)
        samples = torch.from_numpy(rng.standard_normal((count, len(self._x))))
        used = np.unique(chosen).tolist()
        for index, process in zip(used, self._processes(used), strict=True):
            points = process.project(self._x, self._s)
            rows = torch.from_numpy(chosen == index)
            values, vectors = torch.linalg.eigh(process.covariance(points, points))
            samples[rows] = points.mean + samples[rows] * values.clamp_min(0).sqrt() @ vectors.mT
        return samples

    def __getstate__(self) -> dict[str, Any]:
        # Plain values, so that a pickle is independent of the classes' insides.
        levels = [
            _pickled_level(each.level.data, each.level.spec, each.level.spec.kernels, each.parameters)
            for each in self._levels
        ]
        return vars(self) | {"_levels": levels, "_draws": [list(map(vars, draw)) for draw in self._draws]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_deviations" in state:
            state = _from_release_0_2(state)
        levels = state["_levels"]
        data = Observations.stacked([Observations(**level["data"]) for level in levels])
        specs = [
            LevelSpec(Regressors(**each["trend"]), Regressors(**each["rho"]), each["kernels"], nugget=each["nugget"])
            for each in levels
        ]
        vars(self).update(state)
        self._levels = [fit.solved for fit in condition(data, specs, [level["values"] for level in levels])]
        self._draws = [tuple(KnownValues(**values) for values in draw) for draw in state["_draws"]]


def _pickled_level(data: Observations, spec: Any, kernels: Any, parameters: LevelParameters) -> dict[str, Any]:
    return {
        "data": vars(data),
        "trend": vars(spec.trend),
        "rho": vars(spec.rho),
        "kernels": kernels if isinstance(kernels, Kernel) else (),
        "nugget": spec.nugget,
        "values": values_of(parameters),
    }


def _from_release_0_2(state: dict[str, Any]) -> dict[str, Any]:
    """Up to then the solved levels themselves were pickled. They load as bare namespaces."""
    levels = []
    for old in state["_levels"]:
        parameters = LevelParameters(old.fitted.frame, old.fitted.prior, old.fitted.hyper, old.fitted.degrees)
        levels.append(_pickled_level(old.level.data, old.level.options, old.level.options.kernel, parameters))
    draws = [list(map(vars, draw)) for draw in state["_draws"]]
    stds = state.pop("_deviations")
    return state | {"_levels": levels, "_draws": draws, "_stds": stds}


def _draw(solved: SolvedLevel, uniform: np.ndarray) -> list[KnownValues]:
    """Map `draws x (1 + q)` uniform numbers to the posterior of the variance and of rho's `q` coefficients."""
    first = solved.level.spec.trend.size
    scale = solved.parameters.variance_inflation * (solved.squares / 2)
    variances = scale / gammainccinv(solved.variance_shape, uniform[:, 0])
    # Without a closed form, rho's uncertainty does not come from the variance alone, so it is not scaled by it.
    stds = np.sqrt(variances[:, None] if solved.system.closed_form else solved.variance)
    errors = stds * ndtri(uniform[:, 1:]) @ solved.regression.coefficient_root[first:, first:].T
    return list(map(KnownValues, variances, solved.regression.coefficients[first:] + errors))
