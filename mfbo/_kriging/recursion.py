"""The posterior of an autoregressive model, by one sweep over its levels.

A point at level `s` stands for `Z_min(s, t)(x)` after stage `t`. Each stage first moves the points that reach its level
(`Z_t = rho Z_{t-1} + delta_t`), then conditions all points on its data. This is the block Cholesky factorisation of
the joint covariance. Where the level below is known at a stage's data, it is Le Gratiet's recursion.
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
    """What one stage did to `batch x q` points.

    Attributes:
        u: Their inputs in the stage's unit box.
        factors: `batch x q x k`. The covariance so far is multiplied by `factors factors'`, which is `E[rho rho']`.
        weight: The standard deviation of the stage's own process at points that reach it, and zero elsewhere.
        explained, doubtful: `V` and `U` of `Kriging.predict`.
    """

    u: Tensor
    factors: Tensor
    weight: Tensor
    explained: Tensor
    doubtful: Tensor


@dataclass(frozen=True)
class Stage:
    """One level, solved.

    Attributes:
        regressors: Maps designs to their unit-box inputs, the trend's regressors and rho's.
        shift: Added to the level below before rho multiplies it.
        rho: `q x k`: rho's coefficients, then the columns of a root of their covariance.
        u: The training inputs in the unit box.
        below: The earlier stages' steps at the training inputs, or None if the level below is known there.
        factors: `n x k`, as in `StageTerms`, at the training inputs.
        jitter: The `n` noise variances of the training data, nugget included.
        noise, nugget: Variances of a new observation.
        shock: None for a linear link. A non-linear one takes the level below as known, this many standard deviations
            from its mean, and as the kernel's last input.
    """

    regressors: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
    covariance: Covariance
    variance: float
    kriging: Kriging
    shift: float
    rho: Tensor
    u: Tensor
    below: Sequence[StageTerms] | None
    factors: Tensor
    jitter: Tensor
    noise: float
    nugget: float
    shock: float | None = None


def with_lower(u: Tensor, lower: Tensor) -> Tensor:
    """The inputs of a non-linear link. Standardised values get about the spread of a column of the unit box."""
    return torch.cat([u, lower.unsqueeze(-1) / 12**0.5], dim=-1)


class Recursion(Process):
    """The posterior given the data of these stages, from the lowest level up."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = tuple(stages)
        self._noise = torch.tensor([stage.noise for stage in stages], dtype=torch.float64)
        self._nugget = torch.tensor([stage.nugget for stage in stages], dtype=torch.float64)

    def project(self, x: Tensor, s: Tensor) -> Projection:
        points = self.origin(x, s)
        if x.shape[-2] > 1 and not x.requires_grad and (x == x[..., :1, :]).all():
            # One design at several levels, as the criteria ask for: the first stage is the same for all.
            first = self.advance(self.origin(x[..., :1, :], s[..., :1]))
            step = StageTerms(*(part.expand(*s.shape, *part.shape[s.dim() :]) for part in first.parts[0]))
            points = Projection(x, s, first.mean.expand(s.shape), (step,))
        for _ in self.stages[len(points.parts) :]:
            points = self.advance(points)
        return points

    @staticmethod
    def origin(x: Tensor, s: Tensor) -> Projection:
        """Points before the first stage."""
        return Projection(x, s, x.new_zeros(s.shape), ())

    def advance(self, points: Projection) -> Projection:
        """Take points through their next stage."""
        steps, mean = points.parts, points.mean
        stage, reaches = self.stages[len(steps)], points.s >= len(steps)
        if stage.shock:
            mean = mean + reaches * stage.shock * self.variance(points).clamp_min(0).sqrt()
        u, factors, weight, basis, kept = _move(stage, points.x, reaches, mean)
        cross = (weight * stage.variance**0.5).unsqueeze(-1) * stage.covariance.between(u, stage.u)
        if stage.below is not None:
            cross = cross + factors @ stage.factors.mT * self._fold(steps, stage.below)
        moved, explained, doubtful = stage.kriging.predict(cross, basis)
        return Projection(
            points.x, points.s, kept + moved, (*steps, StageTerms(u, factors, weight, explained, doubtful))
        )

    def _fold(self, first: Sequence[StageTerms], second: Sequence[StageTerms]) -> Tensor:
        total = None
        for stage, a, b in zip(self.stages, first, second, strict=False):
            own = outer(a.weight, b.weight) * stage.covariance.between(a.u, b.u)
            own = own - a.explained @ b.explained.mT + a.doubtful @ b.doubtful.mT
            total = own if total is None else a.factors @ b.factors.mT * total + own
        assert total is not None
        return total

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self._fold(a.parts, b.parts)

    def variance(self, a: Projection) -> Tensor:
        total = a.mean.new_zeros(())
        for stage, step in zip(self.stages, a.parts, strict=False):
            own = step.weight.square() * stage.covariance.diagonal(step.u)
            own = own - step.explained.square().sum(-1) + step.doubtful.square().sum(-1)
            total = step.factors.square().sum(-1) * total + own
        return total

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._noise[s]

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return self._nugget[s]

    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = x.new_zeros(s.shape), x.new_zeros(())
        for level, stage in enumerate(self.stages):
            u, factors, weight, basis, kept = _move(stage, x, s >= level, mean)
            mean = kept + basis @ stage.kriging.coefficients
            own = outer(weight, weight) * stage.covariance.between(u, u)
            covariance = outer(factors[..., 0], factors[..., 0]) * covariance + own
        return mean, covariance

    def errors(self, shape: torch.Size) -> Errors:
        draws: list[tuple[Tensor, Callable[[Tensor], Tensor], Tensor, Tensor]] = []

        def fold(steps: Sequence[StageTerms]) -> Tensor:
            total = torch.zeros((), dtype=torch.float64)
            for step, (rho, own, weights, doubt) in zip(steps, draws, strict=False):
                total = (step.factors @ rho).squeeze(-1) * total + step.weight * own(step.u)
                total = total + (step.doubtful @ doubt - step.explained @ weights).squeeze(-1)
            return total

        for stage in self.stages:
            rho, own = normal(*shape, stage.rho.shape[1], 1), stage.covariance.draw(shape)
            rho[..., 0, :] = 1.0
            values = stage.variance**0.5 * own(stage.u)
            if stage.below is not None:
                values = values + (stage.factors @ rho).squeeze(-1) * fold(stage.below)
            weights = residual_weights(stage.kriging.factor, values, stage.jitter)
            draws.append((rho, own, weights, normal(*shape, stage.kriging.spread.shape[1], 1)))
        return lambda a: fold(a.parts)


def _move(stage: Stage, x: Tensor, reaches: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The inputs, factors and weights of a `StageTerms`, the regressors, and the mean of points that stay below."""
    u, trend, scaling = stage.regressors(x)
    basis = torch.cat([trend, scaling * (mean + stage.shift).unsqueeze(-1)], dim=-1)
    factors, mask = scaling @ stage.rho, reaches.to(x)
    if stage.shock is not None:
        u, factors = with_lower(u, mean), torch.zeros_like(factors)
    if reaches.all():
        return u, factors, mask * stage.variance**0.5, basis, mean.new_zeros(())
    unchanged = torch.eye(1, factors.shape[-1], dtype=x.dtype)[0]
    factors = torch.where(reaches.unsqueeze(-1), factors, unchanged)
    return u, factors, mask * stage.variance**0.5, basis * mask.unsqueeze(-1), (1 - mask) * mean
