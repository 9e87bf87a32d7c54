"""Random functions from a prior, by random Fourier features, and the step that conditions them on data.

A stationary correlation is `E[cos(w . (x - x'))]` over its spectrum of frequencies `w`: a normal distribution for the
Gaussian correlation, and Student's with 5 degrees of freedom for Matérn 5/2. Data remove the low frequencies from a
posterior, so the rare high ones carry it. They are oversampled by stretching equal shares of the draws by growing
factors, and weighted back.

Draws come from torch's global generator, as BoTorch's own paths do.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mfbo._kriging.constants import FEATURES, GAUSSIAN_STRETCH, MATERN_STRETCH, OCTAVES

Errors = Callable[[Any], Tensor]
"""Maps a `Projection` of `batch x q` points to draws of the process minus its mean. Their shape broadcasts with it."""
Field = Callable[[Tensor, Tensor], Tensor]
"""The same for designs and fidelities, before conditioning."""


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def spectrum(dim: int, gaussian: bool) -> tuple[Tensor, Tensor]:
    """`FEATURES x dim` frequencies of the Gaussian or the Matérn 5/2 correlation, and their `FEATURES` weights."""
    frequencies = _stretched(_frequencies(dim, gaussian), gaussian)
    return frequencies, _weights(frequencies, gaussian)


def product_spectrum(dims: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The same for a product of Matérn 5/2 correlations. Each frequency is oversampled in one of the factors."""
    oversampled = torch.randint(len(dims), (FEATURES, 1))
    blocks = []
    for index, dim in enumerate(dims):
        stretched = _stretched(_frequencies(dim, gaussian=False), gaussian=False)
        blocks.append(torch.where(oversampled == index, stretched, _frequencies(dim, gaussian=False)))
    density_ratios = torch.stack([1 / _weights(block, gaussian=False) for block in blocks])
    return torch.cat(blocks, dim=-1), 1 / density_ratios.mean(0)


def _frequencies(dim: int, gaussian: bool) -> Tensor:
    draws = normal(FEATURES, dim)
    return draws if gaussian else draws / normal(FEATURES, 5).square().mean(-1, keepdim=True).sqrt()


def _stretches(gaussian: bool) -> Tensor:
    return (GAUSSIAN_STRETCH if gaussian else MATERN_STRETCH) ** torch.arange(OCTAVES, dtype=torch.float64)


def _stretched(frequencies: Tensor, gaussian: bool) -> Tensor:
    return frequencies * _stretches(gaussian)[torch.arange(FEATURES) % OCTAVES, None]


def _weights(frequencies: Tensor, gaussian: bool) -> Tensor:
    """The spectrum's density over that of the equal mixture of its stretched copies."""
    dim = frequencies.shape[-1]
    squares = frequencies.square().sum(-1, keepdim=True) / _stretches(gaussian) ** 2
    log_densities = -squares / 2 if gaussian else -(5 + dim) / 2 * (squares / 5).log1p()
    log_densities = log_densities - dim * _stretches(gaussian).log()
    return OCTAVES * log_densities.softmax(-1)[:, 0]


def fourier(frequencies: Tensor, weights: Tensor, shape: torch.Size) -> Callable[[Tensor], Tensor]:
    """`shape` random functions from `batch x q x d` inputs to `batch x q` values."""
    amplitudes = (weights / len(weights)).sqrt().unsqueeze(-1) * normal(*shape, len(weights), 1) * math.sqrt(2)
    phases = 2 * math.pi * torch.rand(len(weights), dtype=torch.float64)
    return lambda z: (torch.cos(z @ frequencies.mT + phases) @ amplitudes).squeeze(-1)


def residual_weights(factor: Tensor, values: Tensor, noise: Tensor) -> Tensor:
    """`L^-1 (values + noise draws)` as `... x n x 1`. Subtracting `V` times it conditions a draw (Matheron's rule)."""
    observed = values + noise.sqrt() * torch.randn_like(values)
    if factor.dim() > 2:
        return torch.linalg.solve_triangular(factor, observed.unsqueeze(-1), upper=False)
    rows = observed.reshape(math.prod(observed.shape[:-1]), len(factor))
    return torch.linalg.solve_triangular(factor, rows.mT, upper=False).mT.reshape(*observed.shape, 1)
