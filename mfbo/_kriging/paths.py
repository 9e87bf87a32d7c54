"""Random functions from a prior, by random Fourier features, and the step that conditions them on data.

Draws come from torch's global generator, as BoTorch's own paths do.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Errors = Callable[[Any], Tensor]
"""Maps a `Projection` of `batch x q` points to draws of the process minus its mean. Their shape broadcasts with it."""
Field = Callable[[Tensor, Tensor], Tensor]
"""The same for designs and fidelities, before conditioning."""

FEATURES = 4000
OCTAVES = 10


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def spectrum(dim: int, smooth: bool) -> tuple[Tensor, Tensor]:
    """`FEATURES x dim` frequencies of the Gaussian (`smooth`) or Matérn 5/2 correlation, and their weights.

    Data remove the low frequencies from a posterior, so the rare high ones carry it. They are oversampled by stretching
    equal shares of the draws by growing factors, and weighted back.
    """
    draws = _draws(dim, smooth, stretched=True)
    return draws, _weights(draws, smooth)


def _stretches(smooth: bool) -> Tensor:
    return (1.2 if smooth else 2.0) ** torch.arange(OCTAVES, dtype=torch.float64)


def _draws(dim: int, smooth: bool, stretched: bool) -> Tensor:
    draws = normal(FEATURES, dim) / (1.0 if smooth else normal(FEATURES, 5).square().mean(-1, keepdim=True).sqrt())
    return draws * _stretches(smooth)[torch.arange(FEATURES) % OCTAVES, None] if stretched else draws


def _weights(draws: Tensor, smooth: bool) -> Tensor:
    dim, squares = draws.shape[-1], draws.square().sum(-1, keepdim=True) / _stretches(smooth) ** 2
    logs = (-squares / 2 if smooth else -(5 + dim) / 2 * (squares / 5).log1p()) - dim * _stretches(smooth).log()
    return OCTAVES * logs.softmax(-1)[:, 0]


def product_spectrum(dims: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The same for a product of Matérn 5/2 correlations. Each frequency is oversampled in one of the factors."""
    chosen, blocks, ratios = torch.randint(len(dims), (FEATURES, 1)), [], []
    for index, dim in enumerate(dims):
        blocks.append(torch.where(chosen == index, _draws(dim, False, True), _draws(dim, False, False)))
        ratios.append(1 / _weights(blocks[-1], False))
    return torch.cat(blocks, dim=-1), 1 / torch.stack(ratios).mean(0)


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
