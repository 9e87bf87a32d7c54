"""One level's `n` rows, and their likelihood under draws of its link.

Each draw builds on one of `A` members of the levels below, its *ancestor*. With that one's posterior at the rows,

    y ~ N(intercept + rho * lower_mean, rho^2 * lower_covariance + cov(delta) + noise),

and the intercept is integrated out under a flat prior. In the mean, rho also has some Gaussian *play* around the draw's
value, which is integrated out too. A difference that is easy to predict fixes rho to more digits than a sampler finds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mfbo._hierarchy.level_fit import LevelFit
from mfbo._hierarchy.links.constants import LIKELIHOOD_ROWS, NUGGET, REVERSED, RHO_PLAY
from mfbo._hierarchy.links.draws import LinkDraws
from mfbo._hierarchy.links.process import Members
from mfbo._kriging.progress import tick


class Verdicts(NamedTuple):
    """On `K` draws. The two columns are for each draw and for its reversal.

    Attributes:
        logs: The log of the likelihood times the prior chance of the sign, up to a constant.
        rho_means, rho_stds: The posterior of rho with its play. The `K` stds hold for both signs.
    """

    logs: Tensor
    rho_means: Tensor
    rho_stds: Tensor


@dataclass(frozen=True)
class LinkRows:
    """`n x d` designs, `n` standardised outputs and stated variances, and each ancestor's view of the level below.

    Attributes:
        lower_means, lower_covariances: `A x n` and `A x n x n`.
        lower_scales: The `A` standard deviations of the level below over the space.
    """

    x: Tensor
    y: Tensor
    stated_noise: Tensor
    lower_means: Tensor
    lower_covariances: Tensor
    lower_scales: Tensor

    @classmethod
    def of(cls, fits: Sequence[LevelFit], links_below: Sequence[LinkDraws]) -> Self:
        """For the last of some fitted levels."""
        level = fits[-1].solved.level
        rows = np.sort(np.random.default_rng(0).permutation(len(level.data))[:LIKELIHOOD_ROWS])
        x = torch.from_numpy(level.data.x[rows])
        y = torch.from_numpy(level.frame.standardised(level.data.y[rows]))
        below = Members(fits[:-1], links_below)
        points = below.project(x, torch.full((len(x),), len(links_below)))
        covariances = below.covariance(points, points) + below.nugget[-1] * torch.eye(len(x))
        scales = links_below[-1].scale if links_below else x.new_ones(1)
        return cls(x, y, torch.from_numpy(level.stated_noise[rows]), points.mean, covariances, scales)

    def lower_variances(self) -> Tensor:
        """The `A` expected sample variances of the level below over two or more rows."""
        count = len(self.y)
        trace = self.lower_covariances.diagonal(dim1=1, dim2=2).sum(1)
        uncertain = (trace - self.lower_covariances.sum((1, 2)) / count) / (count - 1)
        return self.lower_means.var(1) + uncertain.clamp_min(0)

    def judged(self, draws: LinkDraws, ancestors: Tensor) -> Verdicts:
        tick()
        u = draws.inputs(self.x)
        covariance = draws.covariance(u, u) + draws.rho.square().view(-1, 1, 1) * self.lower_covariances[ancestors]
        own_noise = draws.noise_variance + NUGGET * draws.variance
        covariance.diagonal(dim1=1, dim2=2).add_(own_noise.unsqueeze(1) + self.stated_noise)
        factor, failed = torch.linalg.cholesky_ex(covariance)

        lower = draws.rho.unsqueeze(1) * self.lower_means[ancestors]
        columns = torch.stack([torch.ones_like(lower), lower, self.y - lower, self.y + lower], dim=-1)
        ones, others = torch.linalg.solve_triangular(factor, columns, upper=False).split([1, 3], dim=-1)
        information = ones.square().sum(1, keepdim=True)
        slope, targets = (others - ones * (ones * others).sum(1, keepdim=True) / information).split([1, 2], dim=-1)

        play = RHO_PLAY * (1 - draws.correlation.square()).sqrt().unsqueeze(1)
        slope = play.unsqueeze(1) * slope
        precision = 1 + slope.square().sum(1)
        shifts = (slope * targets).sum(1) / precision
        squares = (targets - slope * shifts.unsqueeze(1)).square().sum(1) + shifts.square()
        log_determinant = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        log_determinant = log_determinant + information[:, 0].log() + precision.log()
        logs = self.y.new_tensor([1 - REVERSED, REVERSED]).log() - (log_determinant + squares) / 2
        rho = draws.rho.unsqueeze(1)
        return Verdicts(
            logs.masked_fill(failed.unsqueeze(1) > 0, -torch.inf),
            rho * (self.y.new_tensor([1, -1]) + play * shifts),
            (rho * play / precision.sqrt())[:, 0],
        )
