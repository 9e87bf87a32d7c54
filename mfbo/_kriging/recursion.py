"""The posterior of an autoregressive model, by one sweep over its levels.

A point at level `s` stands for `Z_min(s, t)(x)` after stage `t`. Each stage first lifts the points that reach its level
(`Z_t = rho Z_{t-1} + trend_t + delta_t`), then conditions all points on its data:

    mean_t = basis @ coefficients + V @ residual
    covariance_t = E[rho rho'] * covariance_{t-1} + variance_t * R_t - V V' + U U'

`V` and `U` are those of `Kriging.predict`. This is the block Cholesky factorisation of the joint covariance. Where the
level below is known at a stage's data, it is Le Gratiet's recursion.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo._kriging.families import Covariance
from mfbo._kriging.paths import Errors, normal, residual_weights
from mfbo._kriging.process import Kriging, Process, Projection, outer


class StageTerms(NamedTuple):
    """One stage's part in the covariance of `batch x q` points.

    Attributes:
        u: Their inputs in the stage's unit box.
        rho: `batch x q x k`, with `rho rho' = E[rho rho']`. Its first column is rho's mean.
        std: Of the stage's own process at points that reach it, and zero elsewhere.
        explained, coefficient_error: `V` and `U`.
    """

    u: Tensor
    rho: Tensor
    std: Tensor
    explained: Tensor
    coefficient_error: Tensor


class _Lifted(NamedTuple):
    """Points before a stage's data: `StageTerms`' first three, the regressors, and the mean of those left below."""

    u: Tensor
    rho: Tensor
    std: Tensor
    basis: Tensor
    kept_mean: Tensor


class _StageDraw(NamedTuple):
    """The random numbers of one stage in a sample path."""

    rho: Tensor
    own: Callable[[Tensor], Tensor]
    residual: Tensor
    coefficients: Tensor


@dataclass(frozen=True)
class Stage:
    """One level, solved.

    Attributes:
        regressors: Maps designs to their unit-box inputs, the trend's regressors and rho's.
        lower_shift: Added to the level below before rho multiplies it.
        rho_coefficients: Rho's coefficients as a column, then the columns of a root of their covariance.
        u: The `n x d` training inputs in the unit box.
        below: The earlier stages' terms at the training inputs, or None if the level below is known there.
        rho: `n x k`, as in `StageTerms`, at the training inputs.
        training_noise: The `n` noise variances of the training data, nugget included.
        noise, nugget: Variances of a new observation.
        lower_score: None for a linear link. A non-linear one takes the level below as known, this many standard
            deviations from its mean, and as the kernel's last input.
    """

    regressors: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
    covariance: Covariance
    variance: float
    kriging: Kriging
    lower_shift: float
    rho_coefficients: Tensor
    u: Tensor
    below: Sequence[StageTerms] | None
    rho: Tensor
    training_noise: Tensor
    noise: float
    nugget: float
    lower_score: float | None = None

    def lift(self, x: Tensor, reaches: Tensor, lower_mean: Tensor) -> _Lifted:
        """For `batch x q x d` designs, of which the `batch x q` mask marks those at this level or above."""
        u, trend, rho_basis = self.regressors(x)
        basis = torch.cat([trend, rho_basis * (lower_mean + self.lower_shift).unsqueeze(-1)], dim=-1)
        rho = rho_basis @ self.rho_coefficients
        if self.lower_score is not None:
            u = with_lower(u, lower_mean)
            rho = torch.zeros_like(rho)
        mask = reaches.to(x)
        std = mask * self.variance**0.5
        if reaches.all():
            return _Lifted(u, rho, std, basis, lower_mean.new_zeros(()))
        exactly_one = torch.eye(1, rho.shape[-1], dtype=x.dtype)[0]
        rho = torch.where(reaches.unsqueeze(-1), rho, exactly_one)
        return _Lifted(u, rho, std, basis * mask.unsqueeze(-1), (1 - mask) * lower_mean)


def with_lower(u: Tensor, lower: Tensor) -> Tensor:
    """The inputs of a non-linear link. Standardised values get the variance of a column of the unit box, 1/12."""
    return torch.cat([u, lower.unsqueeze(-1) / 12**0.5], dim=-1)


class Recursion(Process):
    """The posterior given the data of these stages, from the lowest level up. A projection's parts are `StageTerms`."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = tuple(stages)
        self._noise = torch.tensor([stage.noise for stage in stages], dtype=torch.float64)
        self._nugget = torch.tensor([stage.nugget for stage in stages], dtype=torch.float64)

    def project(self, x: Tensor, s: Tensor) -> Projection:
        points = self.origin(x, s)
        if x.shape[-2] > 1 and not x.requires_grad and (x == x[..., :1, :]).all():
            # One design at several levels, as the criteria ask for: the first stage is the same for all.
            first = self.advance(self.origin(x[..., :1, :], s[..., :1]))
            terms = StageTerms(*(part.expand(*s.shape, *part.shape[s.dim() :]) for part in first.parts[0]))
            points = Projection(x, s, first.mean.expand(s.shape), (terms,))
        for _ in self.stages[len(points.parts) :]:
            points = self.advance(points)
        return points

    @staticmethod
    def origin(x: Tensor, s: Tensor) -> Projection:
        """Points before the first stage."""
        return Projection(x, s, x.new_zeros(s.shape), ())

    def advance(self, points: Projection) -> Projection:
        """Take points through their next stage."""
        level = len(points.parts)
        stage = self.stages[level]
        reaches = points.s >= level
        lower_mean = points.mean
        if stage.lower_score:
            lower_mean = lower_mean + reaches * stage.lower_score * self.variance(points).clamp_min(0).sqrt()
        u, rho, std, basis, kept_mean = stage.lift(points.x, reaches, lower_mean)
        with_data = (std * stage.variance**0.5).unsqueeze(-1) * stage.covariance.between(u, stage.u)
        if stage.below is not None:
            with_data = with_data + rho @ stage.rho.mT * self._covariance(points.parts, stage.below)
        mean, explained, coefficient_error = stage.kriging.predict(with_data, basis)
        terms = StageTerms(u, rho, std, explained, coefficient_error)
        return Projection(points.x, points.s, kept_mean + mean, (*points.parts, terms))

    def _covariance(self, first: Sequence[StageTerms], second: Sequence[StageTerms]) -> Tensor:
        total = None
        for stage, a, b in zip(self.stages, first, second, strict=False):
            own = outer(a.std, b.std) * stage.covariance.between(a.u, b.u)
            own = own - a.explained @ b.explained.mT + a.coefficient_error @ b.coefficient_error.mT
            total = own if total is None else a.rho @ b.rho.mT * total + own
        assert total is not None
        return total

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self._covariance(a.parts, b.parts)

    def variance(self, a: Projection) -> Tensor:
        total = a.mean.new_zeros(())
        for stage, terms in zip(self.stages, a.parts, strict=False):
            own = terms.std.square() * stage.covariance.diagonal(terms.u)
            own = own - terms.explained.square().sum(-1) + terms.coefficient_error.square().sum(-1)
            total = terms.rho.square().sum(-1) * total + own
        return total

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._noise[s]

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return self._nugget[s]

    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        mean = x.new_zeros(s.shape)
        covariance = x.new_zeros(())
        for level, stage in enumerate(self.stages):
            u, rho, std, basis, kept_mean = stage.lift(x, s >= level, mean)
            mean = kept_mean + basis @ stage.kriging.coefficients
            own = outer(std, std) * stage.covariance.between(u, u)
            covariance = outer(rho[..., 0], rho[..., 0]) * covariance + own
        return mean, covariance

    def errors(self, shape: torch.Size) -> Errors:
        draws: list[_StageDraw] = []

        def error_at(parts: Sequence[StageTerms]) -> Tensor:
            total = torch.zeros((), dtype=torch.float64)
            for terms, draw in zip(parts, draws, strict=False):
                total = (terms.rho @ draw.rho).squeeze(-1) * total + terms.std * draw.own(terms.u)
                correction = terms.coefficient_error @ draw.coefficients - terms.explained @ draw.residual
                total = total + correction.squeeze(-1)
            return total

        for stage in self.stages:
            rho = normal(*shape, stage.rho.shape[1], 1)
            rho[..., 0, :] = 1.0  # the weight of rho's mean
            own = stage.covariance.draw(shape)
            at_data = stage.variance**0.5 * own(stage.u)
            if stage.below is not None:
                at_data = at_data + (stage.rho @ rho).squeeze(-1) * error_at(stage.below)
            residual = residual_weights(stage.kriging.factor, at_data, stage.training_noise)
            coefficients = normal(*shape, stage.kriging.coefficient_root.shape[1], 1)
            draws.append(_StageDraw(rho, own, residual, coefficients))
        return lambda points: error_at(points.parts)
