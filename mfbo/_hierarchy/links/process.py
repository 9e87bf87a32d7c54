"""Each member's posterior process, and their average, in standardised units.

Level `t` is the sum over `j <= t` of `loading[t, j] * (intercept_j + delta_j)`, where a loading is the product of the
rhos in between, and `delta_0` is the lowest level's posterior given its own rows. All `K` members share that. Each is
then conditioned on the `n` rows of the levels above at once, under a flat prior on those levels' intercepts. A level
without rows has an intercept of zero. There are `m` levels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mfbo._hierarchy.level_fit import LevelFit
from mfbo._hierarchy.links.constants import NUGGET
from mfbo._hierarchy.links.draws import LinkDraws
from mfbo._hierarchy.observations import Observations
from mfbo._kriging.paths import Errors
from mfbo._kriging.process import Process, Projection, outer
from mfbo._kriging.recursion import Recursion


class _Points(NamedTuple):
    """Points before the upper levels' rows.

    Attributes:
        lowest: Their projection at the lowest level.
        inputs: For each link, `batch x q x d`; or `batch x 1 x d` for one design at several levels, as criteria ask.
        loadings: `K x batch x q x m`.
    """

    lowest: Projection
    inputs: Sequence[Tensor]
    loadings: Tensor


class _MemberTerms(NamedTuple):
    """With `V` and `U` as in `Kriging.predict`, each `K x batch x q x ...`."""

    lifted: _Points
    explained: Tensor
    intercept_error: Tensor


class Members:
    """Like a `Process`, but means and covariances have a first dimension of `K`. Without links there is one member.

    Args:
        ignored: A level above the lowest whose rows are left out.

    Attributes:
        noise, nugget: The `m` variances of a new run, averaged over the members.
    """

    def __init__(self, fits: Sequence[LevelFit], links: Sequence[LinkDraws], ignored: int | None = None) -> None:
        lowest = fits[0].solved.stage
        self._lowest, self._links = Recursion([lowest]), links
        self._loadings = torch.eye(len(fits), dtype=torch.float64).repeat(len(links[0]) if links else 1, 1, 1)
        for level, link in enumerate(links, 1):
            self._loadings[:, level] += link.rho.unsqueeze(1) * self._loadings[:, level - 1]

        one = self._loadings[:, 0, 0]
        noises = torch.stack([lowest.noise * one, *(link.noise_variance for link in links)], dim=1)
        own_nuggets = torch.stack([lowest.nugget * one, *(NUGGET * link.variance for link in links)], dim=1)
        nuggets = (self._loadings.square() @ own_nuggets.unsqueeze(-1)).squeeze(-1)
        stated = [fit.solved.level.stated_noise for fit in fits[1:]]
        self.noise = noises.mean(0) + one.new_tensor([0.0, *(each.sum() / max(len(each), 1) for each in stated)])
        self.nugget = nuggets.mean(0)

        rows = Observations.stacked([_standardised(fit) for fit in fits])
        x, s, y, stated_noise = map(torch.from_numpy, rows[(rows.s > 0) & (rows.s != ignored)].columns)
        self._with_rows = s.unique()
        self._first_rows = np.searchsorted(s.numpy(), range(1, len(fits))).tolist()
        self._data = self._lifted(x, s)
        self._solve(y, (noises + nuggets)[:, s] + stated_noise)

    def __len__(self) -> int:
        return len(self._loadings)

    def _solve(self, y: Tensor, noise: Tensor) -> None:
        data = self._data
        self._factor = torch.linalg.cholesky(self._prior_covariance(data, data) + torch.diag_embed(noise))
        differences = (y - data.loadings[..., 0] * data.lowest.mean).unsqueeze(-1)
        targets = torch.linalg.solve_triangular(self._factor, differences, upper=False)
        self._basis = torch.linalg.solve_triangular(self._factor, data.loadings[..., self._with_rows], upper=False)
        orthogonal, triangle = torch.linalg.qr(self._basis)
        identity = torch.eye(len(self._with_rows), dtype=torch.float64)
        self._intercept_root = torch.linalg.solve_triangular(triangle, identity, upper=True)
        self._intercepts = self._intercept_root @ (orthogonal.mT @ targets)
        self._residual = targets - self._basis @ self._intercepts

    def _lifted(self, x: Tensor, s: Tensor) -> _Points:
        lowest = self._lowest.project(x, torch.zeros_like(s))
        one_design = not x.requires_grad and bool((x == x[..., :1, :]).all())
        designs = x[..., :1, :] if one_design else x
        return _Points(lowest, [link.inputs(designs) for link in self._links], self._loadings[:, s])

    def _from_lowest(self, a: _Points, b: _Points) -> Tensor:
        """The lowest level's part in the prior covariance."""
        return outer(a.loadings[..., 0], b.loadings[..., 0]) * self._lowest.covariance(a.lowest, b.lowest)

    def _prior_covariance(self, a: _Points, b: _Points) -> Tensor:
        total = self._from_lowest(a, b)
        own = (link.covariance(*inputs) for link, *inputs in zip(self._links, a.inputs, b.inputs, strict=True))
        if self._links and a.inputs[0].shape[-2] == b.inputs[0].shape[-2] == 1:  # then one product takes all levels
            return total + a.loadings[..., 1:] * torch.cat(list(own), dim=-1) @ b.loadings[..., 1:].mT
        for level, covariance in enumerate(own, 1):
            total = total + outer(a.loadings[..., level], b.loadings[..., level]) * covariance
        return total

    def _with_data(self, points: _Points) -> Tensor:
        """`_prior_covariance` with the rows. It is most of an ask's work, so it skips the rows below each link."""
        data = self._data
        loadings = data.loadings.view(len(self), *[1] * (points.loadings.dim() - 3), *data.loadings.shape[1:])
        total = self._from_lowest(points, _Points(data.lowest, data.inputs, loadings))
        own = []
        for level, (link, first) in enumerate(zip(self._links, self._first_rows, strict=True), 1):
            u = points.inputs[level - 1]
            rows = data.inputs[level - 1].expand(loadings.shape[-2], -1)[first:]
            covariance = link.covariance(u.flatten(end_dim=-2), rows).unflatten(1, u.shape[:-1])
            own.append(pad(covariance * loadings[..., None, first:, level], (first, 0)))
        if own and own[0].shape[-2] == 1:
            return total + points.loadings[..., 1:] @ torch.cat(own, dim=-2)
        for level, covariance in enumerate(own, 1):
            total = total + points.loadings[..., level, None] * covariance
        return total

    def project(self, x: Tensor, s: Tensor) -> Projection:
        points = self._lifted(x, s)
        cross = self._with_data(points).flatten(1, -2)
        explained = torch.linalg.solve_triangular(self._factor.mT, cross, upper=True, left=False)
        basis = points.loadings[..., self._with_rows].flatten(1, -2)
        correction = (basis @ self._intercepts + explained @ self._residual).view(len(self), *s.shape)
        intercept_error = (basis - explained @ self._basis) @ self._intercept_root
        terms = _MemberTerms(points, explained.unflatten(1, s.shape), intercept_error.unflatten(1, s.shape))
        return Projection(x, s, points.loadings[..., 0] * points.lowest.mean + correction, terms)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """For points with the same number of batch dimensions."""
        first, second = a.parts, b.parts
        prior = self._prior_covariance(first.lifted, second.lifted)
        return prior - first.explained @ second.explained.mT + first.intercept_error @ second.intercept_error.mT

    def variance(self, a: Projection) -> Tensor:
        lifted, explained, intercept_error = a.parts
        total = lifted.loadings[..., 0].square() * self._lowest.variance(lifted.lowest)
        for level, (link, inputs) in enumerate(zip(self._links, lifted.inputs, strict=True), 1):
            u = inputs.unsqueeze(-2)
            total = total + lifted.loadings[..., level].square() * link.covariance(u, u)[..., 0, 0]
        return total - explained.square().sum(-1) + intercept_error.square().sum(-1)


def _standardised(fit: LevelFit) -> Observations:
    level = fit.solved.level
    return Observations(level.data.x, level.data.s, level.frame.standardised(level.data.y), level.stated_noise)


class Average(Process):
    """The Gaussian process with the mean and the covariance of the members' equal mixture.

    Its tails are not the mixture's: doubt about how bad a design is looks like a chance that it is good. Gains must
    therefore be averaged over the members.
    """

    def __init__(self, members: Members) -> None:
        self._members = members

    def project(self, x: Tensor, s: Tensor) -> Projection:
        points = self._members.project(x, s)
        return Projection(x, s, points.mean.mean(0), points)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        between = outer(a.parts.mean - a.mean, b.parts.mean - b.mean)
        return (self._members.covariance(a.parts, b.parts) + between).mean(0)

    def variance(self, a: Projection) -> Tensor:
        return (self._members.variance(a.parts) + (a.parts.mean - a.mean).square()).mean(0)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._members.noise[s]

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return self._members.nugget[s]

    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError("Only the public models give their prior.")

    def errors(self, shape: torch.Size) -> Errors:
        raise NotImplementedError("Only the public models have sample paths.")
