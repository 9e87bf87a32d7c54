"""The predictive distribution with every level's coefficients and variance integrated out."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.special import gammainccinv, ndtri
from scipy.stats import qmc
from torch import Tensor

from mfbo._hierarchy.level import Given, Solved, at_values
from mfbo._kriging.process import Process
from mfbo._kriging.threads import threads_for
from mfbo.models._covariance import marginals


class BayesianPredictive:
    """A mixture of Gaussians over `q` points, with one component per draw of the variances and scale factors.

    Get one from `RecursiveAR1GP.predictive`. The trends are integrated exactly. Densities and quantiles are each
    point's own; samples are joint.
    """

    def __init__(self, levels: Sequence[Solved], x: Tensor, s: Tensor, draws: int, seed: int) -> None:
        self._levels, self._x, self._s = levels, x.detach(), s
        sizes = [1 + solved.level.options.rho.size for solved in levels]
        uniform = qmc.Sobol(sum(sizes), rng=seed).random_base2(math.ceil(math.log2(draws))).clip(1e-10, 1 - 1e-10)
        self._draws = list(zip(*map(_draw, levels, np.split(uniform, np.cumsum(sizes)[:-1], axis=1)), strict=True))
        moments = [marginals(process, self._x, s) for process in self._processes(range(len(self._draws)))]
        self._means = torch.stack([mean for mean, _ in moments], dim=-1)
        self._deviations = torch.stack([variance for _, variance in moments], dim=-1).sqrt()

    def _processes(self, which: Sequence[int]) -> Iterator[Process]:
        matrices = [each.fitted.hyper.family.matrix(each.system.u, each.fitted.hyper.theta)[0] for each in self._levels]
        with threads_for(max(map(len, matrices))):
            for index in which:
                yield at_values(self._levels, self._draws[index], matrices)

    @property
    def mean(self) -> Tensor:
        """`q`."""
        return self._means.mean(-1)

    def _scores(self, value: Tensor | float) -> Tensor:
        return (torch.as_tensor(value, dtype=torch.float64).unsqueeze(-1) - self._means) / self._deviations

    def log_prob(self, value: Tensor | float) -> Tensor:
        """The log density of each point at `sample_shape x q` values."""
        terms = -0.5 * self._scores(value).square() - self._deviations.log()
        return terms.logsumexp(-1) - math.log(len(self._draws) * math.sqrt(2 * math.pi))

    def cdf(self, value: Tensor | float) -> Tensor:
        """The distribution function of each point at `sample_shape x q` values."""
        return torch.special.ndtr(self._scores(value)).mean(-1)

    def quantile(self, probability: Tensor | Sequence[float] | float) -> Tensor:
        """The `sample_shape x q` quantiles at `sample_shape` probabilities."""
        p = torch.as_tensor(probability, dtype=torch.float64).unsqueeze(-1)
        if not ((p > 0) & (p < 1)).all():
            raise ValueError(f"`probability` must lie strictly between 0 and 1, got {probability}.")
        low, high = (self._means + self._deviations * torch.special.ndtri(p).unsqueeze(-1)).aminmax(dim=-1)
        for _ in range(60):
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
            points, rows = process.project(self._x, self._s), torch.from_numpy(chosen == index)
            values, vectors = torch.linalg.eigh(process.covariance(points, points))
            samples[rows] = points.mean + samples[rows] * values.clamp_min(0).sqrt() @ vectors.mT
        return samples


def _draw(solved: Solved, uniform: np.ndarray) -> list[Given]:
    """Map `draws x (1 + q)` uniform numbers to the normal inverse-gamma posterior."""
    regression, first = solved.regression, solved.level.options.trend.size
    scale = (
        max(regression.squares, 1e-300) / 2
        if solved.system.closed_form
        else solved.shape * solved.fitted.hyper.variance
    )
    variances = solved.fitted.widening * scale / gammainccinv(solved.shape, uniform[:, 0])
    # Without a closed form, rho's uncertainty does not come from the variance alone, so it is not scaled by it.
    scales = variances[:, None] if solved.system.closed_form else solved.variance
    deviations = np.sqrt(scales) * ndtri(uniform[:, 1:]) @ regression.coefficient_root[first:, first:].T
    return [Given(v, regression.coefficients[first:] + gap) for v, gap in zip(variances, deviations, strict=True)]
