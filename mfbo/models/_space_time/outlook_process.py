"""The posterior of the runs' forecasts, and that of their values: the forecast plus what has yet to die away."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfbo._kriging.correlations import MATERN52, Array
from mfbo._kriging.dense import Dense
from mfbo._kriging.paths import FEATURES, Errors, Field, fourier, normal, product_spectrum
from mfbo._kriging.process import Kriging, Process, Projection, outer
from mfbo._kriging.regression import Prior, Regression, later_nugget
from mfbo.kernels._space_time import CONVERGED, same_design
from mfbo.models._space_time.clock import Clock, scaled
from mfbo.models._space_time.outlook_system import COMMON, RANGE_RATIO, TIME_RANGE, OutlookSystem, Sizes, widening


@dataclass(frozen=True)
class Axes:
    """The designs' `centre` and `width`, the shared error's inverse ranges in those units, and the `target` time."""

    centre: Tensor
    width: Tensor
    rates: Tensor
    target: float

    def unit(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.width

    def across(self, x1: Tensor, x2: Tensor) -> Tensor:
        return COMMON + (1 - COMMON) * MATERN52(self.unit(x1) * self.rates, self.unit(x2) * self.rates)


def axes_of(centre: Array, width: Array, sizes: Sizes, target: float) -> Axes:
    rates = np.exp(-sizes.theta) / RANGE_RATIO
    return Axes(torch.from_numpy(centre), torch.from_numpy(width), torch.from_numpy(rates), target)


def log_time(t: Tensor, knots: Tensor) -> Tensor:
    return t.clamp(float(knots[0]) / 4 or 1e-300, CONVERGED).log()


class Forecasts(Dense):
    """What a run that is stopped at some time would forecast for its target. At the target's time, that target."""

    def __init__(
        self, system: OutlookSystem, sizes: Sizes, axes: Axes, x: Array, times: Array, knots: Array, typical: Array
    ) -> None:
        factor = widening(*system.u.shape)
        self.x, self.s, self._axes = torch.from_numpy(x), torch.from_numpy(times), axes
        self.jitter, self.regression = (
            torch.from_numpy(factor * system.jitter(sizes)),
            system.evaluate(sizes, factor)[0],
        )
        self.kriging = Kriging.of(self.regression, 1.0)
        self.response, peculiar, self._shared, self._own = (factor * sizes.variances).tolist()
        self._kernel, self._designs = sizes.family.at(sizes.theta), self.x[system.latest]
        self.peculiar = torch.from_numpy(peculiar + factor * system.excess(sizes))
        self.usual = float(self.peculiar.median())
        self._knots, self._log_typical = torch.from_numpy(knots), torch.from_numpy(np.log(typical))
        self._last_noise = factor * float(np.median(system.doubt[system.final] ** 2)) if system.final.any() else 0.0

    def _typical(self, t: Tensor) -> Tensor:
        """Log-linear between the knots. After the last it stays, since nothing has shown that it falls."""
        knots, at = self._knots, t.clamp(self._knots[0], self._knots[-1])
        right = torch.searchsorted(knots, at.detach().contiguous()).clamp(1, max(len(knots) - 1, 1)) % len(knots)
        share = (at - knots[right - 1]) / (knots[right] - knots[right - 1]).clamp_min(1e-300)
        return torch.lerp(self._log_typical[right - 1], self._log_typical[right], share).exp() * (t < self._axes.target)

    def _peculiar(self, x: Tensor) -> Tensor:
        known = same_design(x, self._designs).to(x)
        return known @ self.peculiar + (1 - known.sum(-1)) * self.usual

    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        axes, (t1, t2) = self._axes, (log_time(s, self._knots).unsqueeze(-1) / TIME_RANGE for s in (s1, s2))
        errors = self._shared * outer(self._typical(s1), self._typical(s2)) * MATERN52(t1, t2) * axes.across(x1, x2)
        peculiar = same_design(x1, x2) * self._peculiar(x1).unsqueeze(-1)
        return self.response * self._kernel.between(axes.unit(x1), axes.unit(x2)) + peculiar + errors

    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernel(x, s, self.x, self.s), x.new_ones(*s.shape, 1)

    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        return self.response + self._peculiar(x) + self._shared * self._typical(s).square()

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._own * self._typical(s).square() + self._last_noise * ((s >= self._axes.target) & (s < CONVERGED))

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return later_nugget(None, 100 * len(self.x), self.diagonal(x, s))

    def field(self, shape: torch.Size) -> Field:
        axes, dim = self._axes, self.x.shape[-1]
        response, common = self._kernel.draw(shape), fourier(*product_spectrum([1]), shape)
        similar = fourier(*product_spectrum([dim, 1]), shape)
        apart = fourier(1e9 * normal(FEATURES, dim), torch.ones(FEATURES, dtype=torch.float64), shape)

        def values(x: Tensor, s: Tensor) -> Tensor:
            u, t = axes.unit(x), log_time(s, self._knots).unsqueeze(-1) / TIME_RANGE
            error = math.sqrt(COMMON) * common(t) + math.sqrt(1 - COMMON) * similar(torch.cat([u * axes.rates, t], -1))
            error = math.sqrt(self._shared) * self._typical(s) * error
            # Rounding must not make two designs of one, as these frequencies would magnify it.
            own = apart((u.detach() * 2**40).round() / 2**40)
            return math.sqrt(self.response) * response(u) + self._peculiar(x).sqrt() * own + error

        return values


class Transient(Dense):
    """A run's value less its forecast: Picheny and Ginsbourger's error, less what is left of it at the target."""

    def __init__(
        self, clock: Clock, phi: Array, settling: float, axes: Axes, x: Tensor, s: Tensor, gaps: Tensor
    ) -> None:
        self.x, self.s, self._clock, self._phi, self._settling, self._axes = (
            x,
            s,
            clock,
            torch.from_numpy(phi),
            settling,
            axes,
        )
        self._end = scaled(torch.tensor(axes.target, dtype=torch.float64), settling)
        prior = self.diagonal(x, s) + self.noise(x, s)
        # A gap far beyond what the clock allows is that run's own.
        self.jitter = self.noise(x, s) + (gaps.square() - 9 * prior).clamp_min(0) + 1e-10 * prior + 1e-200
        K = (self.kernel(x, s, x, s) + self.jitter.diag()).numpy()
        self.regression = Regression(K, np.zeros((len(K), 1)), gaps.numpy(), Prior(np.zeros(1), np.eye(1), 0.0, 0.0))
        self.kriging = Kriging.of(self.regression, 1.0)

    def _in_time(self, s1: Tensor, s2: Tensor) -> Tensor:
        t1, t2, end = scaled(s1, self._settling), scaled(s2, self._settling), self._end

        def between(a: Tensor, b: Tensor) -> Tensor:
            return self._clock.covariance(self._phi, a, b)

        covariance = between(t1, t2) - between(t1, end) - between(end, t2) + between(end, end)
        return covariance * ((s1 != self._axes.target) & (s2 != self._axes.target))

    def kernel(self, x1: Tensor, s1: Tensor, x2: Tensor, s2: Tensor) -> Tensor:
        return self._axes.across(x1, x2) * self._in_time(s1.unsqueeze(-1), s2.unsqueeze(-2))

    def diagonal(self, x: Tensor, s: Tensor) -> Tensor:
        return self._in_time(s, s).clamp_min(0)

    def against_data(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernel(x, s, self.x, self.s), x.new_zeros(*s.shape, 1)

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self._clock.noise(self._phi, scaled(s, self._settling))

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return 1e-10 * self.diagonal(x, s)

    def field(self, shape: torch.Size) -> Field:
        errors = self._clock.field(self._phi, self.x.shape[-1], COMMON, shape)

        def values(x: Tensor, s: Tensor) -> Tensor:
            z = self._axes.unit(x) * self._axes.rates
            return errors(z, scaled(s, self._settling)) - errors(z, self._end.expand_as(s))

        return values


class Sum(Process):
    """Of two independent processes."""

    def __init__(self, first: Process, second: Process) -> None:
        self.terms = first, second

    def project(self, x: Tensor, s: Tensor) -> Projection:
        first, second = (term.project(x, s) for term in self.terms)
        return Projection(x, s, first.mean + second.mean, (first, second))

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self.terms[0].covariance(a.parts[0], b.parts[0]) + self.terms[1].covariance(a.parts[1], b.parts[1])

    def variance(self, a: Projection) -> Tensor:
        return self.terms[0].variance(a.parts[0]) + self.terms[1].variance(a.parts[1])

    def noise(self, x: Tensor, s: Tensor) -> Tensor:
        return self.terms[0].noise(x, s) + self.terms[1].noise(x, s)

    def nugget(self, x: Tensor, s: Tensor) -> Tensor:
        return self.terms[0].nugget(x, s) + self.terms[1].nugget(x, s)

    def prior(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        (mean, covariance), (other_mean, other_covariance) = (term.prior(x, s) for term in self.terms)
        return mean + other_mean, covariance + other_covariance

    def errors(self, shape: torch.Size) -> Errors:
        first, second = (term.errors(shape) for term in self.terms)
        return lambda a: first(a.parts[0]) + second(a.parts[1])
