"""Kernels as the likelihood search sees them: a vector of parameters, with bounds and a prior."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from botorch.sampling.pathwise import gen_kernel_features
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo._kriging.constants import FEATURES, IGNORED, LOG_LENGTHSCALE_BOUNDS, RAW_PARAMETER_REACH, START_SHIFTS
from mfbo._kriging.correlations import Array, Correlation, Pullback
from mfbo._kriging.lengthscale_prior import LengthscalePrior
from mfbo._kriging.paths import fourier, normal


def _no_paths(shape: torch.Size) -> Callable[[Tensor], Tensor]:
    raise NotImplementedError("Only the kernels of the public models have sample paths.")


@dataclass(frozen=True)
class Covariance:
    """A kernel at fixed parameters, on inputs in the centred unit box. `draw(shape)` gives random functions with it."""

    between: Callable[[Tensor, Tensor], Tensor]
    diagonal: Callable[[Tensor], Tensor]
    draw: Callable[[torch.Size], Callable[[Tensor], Tensor]] = _no_paths


class Family(ABC):
    """A kernel on the centred unit box, with parameters `theta`.

    Attributes:
        start, bounds: The `k` values of `theta` at the prior's centre, and its `k x 2` limits.
        fixed: Whether `theta` stays at `start`.
        scaled: Which entries of `theta` are log lengthscales to fit, or act like them.
        shifts: What to add to those entries of `start`, for a few starting points.
        proper: Whether the prior has a finite mass, so that there is a posterior to average over.
    """

    name: str
    start: Array
    bounds: Array
    scaled: np.ndarray
    fixed = False
    proper = False
    shifts: Sequence[float] = (0.0,)

    @property
    def free(self) -> np.ndarray:
        """Which entries of `theta` are fitted."""
        return (self.bounds[:, 0] < self.bounds[:, 1]) & (not self.fixed)

    @abstractmethod
    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        """The `n x n` matrix of `n x d` points, and its pullback to `theta`."""

    @abstractmethod
    def penalty(self, theta: Array) -> tuple[float, Array]:
        """Minus the log prior, and its gradient."""

    def precision(self) -> Array:
        """The inverse covariance of the free entries under a proper prior."""
        return np.zeros((0, 0))

    def uses(self, theta: Array, dim: int) -> np.ndarray:
        """Which of the `dim` inputs the kernel depends on."""
        return np.ones(dim, dtype=bool)

    @abstractmethod
    def at(self, theta: Array) -> Covariance:
        """The form for prediction."""


class Stationary(Family):
    """One of the built-in correlations, with `theta` the log of a lengthscale per input.

    Args:
        correlation: Its shape.
        dim: The number of inputs.
        prior: Whether the lengthscales have a prior.
        fixed: Log lengthscales to hold.
        shift: Moves the prior's centre.
        used: Which inputs it may depend on; by default all.
    """

    shifts = START_SHIFTS

    def __init__(
        self,
        correlation: Correlation,
        dim: int,
        prior: bool = True,
        fixed: Array | None = None,
        shift: float = 0.0,
        used: np.ndarray | None = None,
    ) -> None:
        self.name = correlation.name
        self._correlation = correlation
        self.fixed = fixed is not None
        self.proper = prior or self.fixed
        self.scaled = np.ones(dim, dtype=bool) if used is None or self.fixed else used
        weak = LengthscalePrior(int(self.scaled.sum()), shift)
        self._prior = weak if prior and not self.fixed else None
        self.start = np.where(self.scaled, weak.centre, IGNORED) if fixed is None else fixed
        self.bounds = np.where(self.scaled[:, None], LOG_LENGTHSCALE_BOUNDS, IGNORED)

    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        return self._correlation.matrix(u * np.exp(-theta))

    def penalty(self, theta: Array) -> tuple[float, Array]:
        loss, gradient = 0.0, np.zeros(len(theta))
        if self._prior:
            loss, gradient[self.scaled] = self._prior.penalty(theta[self.scaled])
        return loss, gradient

    def precision(self) -> Array:
        return self._prior.precision() if self._prior else np.zeros((0, 0))

    def uses(self, theta: Array, dim: int) -> np.ndarray:
        return theta[:dim] < IGNORED

    def at(self, theta: Array) -> Covariance:
        rates = torch.from_numpy(np.exp(-theta))

        def draw(shape: torch.Size) -> Callable[[Tensor], Tensor]:
            frequencies, weights = self._correlation.spectrum(len(rates))
            return fourier(frequencies * rates, weights, shape)

        return Covariance(
            lambda a, b: self._correlation(a * rates, b * rates), lambda a: a.new_ones(a.shape[:-1]), draw
        )


class Custom(Family):
    """A GPyTorch kernel. It sees inputs in the unit box, and `theta` is its trainable raw parameters."""

    def __init__(self, kernel: Kernel) -> None:
        self.name = type(kernel).__name__
        self._kernel = copy.deepcopy(kernel).to("cpu", torch.float64)
        self._raw = [parameter for parameter in self._kernel.parameters() if parameter.requires_grad]
        self.fixed = not self._raw
        self.start = _flatten([parameter.detach() for parameter in self._raw])
        self.bounds = self.start[:, None] + np.array(RAW_PARAMETER_REACH)
        self.scaled = np.ones(len(self.start), dtype=bool)

    def _load(self, theta: Array) -> None:
        parts = torch.tensor(theta).split([parameter.numel() for parameter in self._raw])
        for parameter, values in zip(self._raw, parts, strict=False):
            parameter.data = values.view_as(parameter)

    def _gradient(self, value: Tensor, weights: Tensor | None = None) -> Array:
        if not value.requires_grad:
            return np.zeros_like(self.start)
        return _flatten(list(torch.autograd.grad(value, self._raw, weights, materialize_grads=True)))

    def matrix(self, u: Array, theta: Array) -> tuple[Array, Pullback]:
        self._load(theta)
        with torch.enable_grad():
            values = self._kernel(torch.from_numpy(u + 0.5)).to_dense()
        return values.detach().numpy(), lambda slope: self._gradient(values, torch.from_numpy(slope))

    def penalty(self, theta: Array) -> tuple[float, Array]:
        self._load(theta)
        with torch.enable_grad():
            total = torch.zeros((), dtype=torch.float64)
            for _, module, prior, closure, _ in self._kernel.named_priors():
                total = total - prior.log_prob(closure(module)).sum()
        return total.item(), self._gradient(total)

    def kernel_at(self, theta: Array) -> Kernel:
        """A frozen copy of the kernel."""
        self._load(theta)
        return copy.deepcopy(self._kernel).requires_grad_(False)

    def at(self, theta: Array) -> Covariance:
        kernel = self.kernel_at(theta)

        def between(a: Tensor, b: Tensor) -> Tensor:
            batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
            return kernel(a.expand(*batch, -1, -1) + 0.5, b.expand(*batch, -1, -1) + 0.5).to_dense()

        def draw(shape: torch.Size) -> Callable[[Tensor], Tensor]:
            features = cache(lambda dim: gen_kernel_features(kernel, num_inputs=dim, num_outputs=FEATURES))
            weights = normal(*shape, FEATURES, 1)
            return lambda a: (features(a.shape[-1])(a + 0.5) @ weights).squeeze(-1)

        return Covariance(between, lambda a: kernel(a + 0.5, diag=True), draw)


def _flatten(tensors: list[Tensor]) -> Array:
    return np.concatenate([np.zeros(0), *(tensor.detach().numpy().ravel() for tensor in tensors)])
