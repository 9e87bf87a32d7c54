"""The hypervolume that a run adds to a Pareto front, for `M` independent Gaussian objectives that are all maximised.

What the front does not dominate is cut into `K` boxes. A value covers the length `clip(Y, lower, upper) - lower` of a
box's side, whose mean is `EI(lower) - EI(upper)`. The expected improvement is the sum over the boxes of the product
over their sides.
"""

import functools
import math
from typing import Any

import torch
from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.probability.utils import log_ndtr
from torch import Tensor

from mfbo.acquisition._constants import HUGE, LOG_ZERO, MAX_ERFC_ARGUMENT, MAX_Z, REFERENCE_MARGIN, TINY
from mfbo.acquisition._gaussian import log_ei, z_score


def inferred_reference(values: Tensor) -> Tensor:
    """A reference point for the `n x M` values of some designs."""
    ranges = values.amax(0) - values.amin(0)
    worst = values[is_non_dominated(values)].amin(0)
    return worst - REFERENCE_MARGIN * torch.where(ranges > 0, ranges, worst.abs() + 1)


def _log_share_left(log_whole: Tensor, log_part: Tensor) -> Tensor:
    """`log(1 - part / whole)`."""
    return (-(log_part - log_whole).clamp_max(-TINY).expm1()).log()


class Cells:
    """Boxes that fill what is not yet dominated, between `batch x K x M` corners. An empty box pads a short list."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower = lower
        self.upper = upper

    def __getitem__(self, index: tuple[Any, ...]) -> "Cells":
        """Indexes the batch dimensions."""
        return Cells(self.lower[*index, :, :], self.upper[*index, :, :])

    def _log_sides(self, mean: Tensor, std: Tensor) -> Tensor:
        """The `batch x K x M` log expected length of each side that `batch x 1 x M` values cover."""
        open_ended = self.upper.isinf()
        past_lower = log_ei(mean, std, self.lower)
        past_upper = log_ei(mean, std, torch.where(open_ended, self.lower, self.upper))
        sides = past_lower + torch.where(open_ended, 0.0, _log_share_left(past_lower, past_upper))
        return torch.where(self.upper > self.lower, sides, LOG_ZERO)

    def log_gain(self, mean: Tensor, std: Tensor) -> Tensor:
        """The `batch` log expected hypervolume improvement of `batch x M` means and standard deviations."""
        return self._log_sides(mean.unsqueeze(-2), std.unsqueeze(-2)).sum(-1).logsumexp(-1)

    def gain(self, mean: Tensor, std: Tensor) -> Tensor:
        """The exponential of `log_gain`. It is several times faster, and underflows far in the tail."""
        rate = 1 / (math.sqrt(2) * std.unsqueeze(-2))

        def scaled_ei(end: Tensor) -> Tensor:
            """In units of `std / sqrt(2 pi)`."""
            z = ((end.clamp_max(HUGE) - mean.unsqueeze(-2)) * rate).clamp_max(MAX_ERFC_ARGUMENT)
            return torch.addcmul((-z * z).exp(), z, z.erfc(), value=-math.sqrt(math.pi))

        sides = (scaled_ei(self.lower) - scaled_ei(self.upper)).clamp_min(0)
        volumes = functools.reduce(torch.mul, sides.unbind(-1))
        return volumes.sum(-1) * (std / math.sqrt(2 * math.pi)).prod(-1)

    @torch.no_grad()
    def moments_given_success(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch x M` means and rough variances of the standardised objectives, weighted by their improvement."""
        mean, std = mean.unsqueeze(-2), std.unsqueeze(-2)
        log_sides = self._log_sides(mean, std)
        past_lower = log_ndtr(z_score(mean - self.lower, std))
        log_inside = past_lower + _log_share_left(past_lower, log_ndtr(z_score(mean - self.upper, std)))
        # By Stein's lemma, E[z * length] is std times the probability of ending inside the side.
        cell_means = (log_inside + std.log() - log_sides).clamp_max(math.log(MAX_Z)).exp()
        cell_variances = 1 / (1 + cell_means.square() / 2)
        weights = log_sides.sum(-1).softmax(-1).unsqueeze(-1)
        overall = (weights * cell_means).sum(-2)
        return overall, (weights * (cell_variances + (cell_means - overall.unsqueeze(-2)).square())).sum(-2)


class Front:
    """`P x M` values, and the reference point that an improvement must beat in every objective."""

    def __init__(self, values: Tensor, reference: Tensor) -> None:
        self.values = values
        self.reference = reference
        self.cells = Cells(*self._corners(values))
        self._latest: tuple[Tensor, Cells] | None = None

    def _corners(self, values: Tensor) -> Tensor:
        """The `2 x K x M` lower and upper corners of the cells."""
        values = values[(values > self.reference).all(-1)]
        if len(values) and len(self.reference) > 1:
            return FastNondominatedPartitioning(self.reference, values).get_hypercell_bounds()
        lower = torch.cat([self.reference[None], values]).amax(0, keepdim=True)
        return torch.stack([lower, torch.full_like(lower, math.inf)])

    def with_others(self, others: Tensor) -> Cells:
        """The cells once `batch x k x M` more values have joined the front. Minus infinity marks one that has not."""
        others = others.detach()
        if self._latest is None or not torch.equal(self._latest[0], others):
            corners = [self._corners(torch.cat([self.values, each])) for each in others.reshape(-1, *others.shape[-2:])]
            most = max(each.shape[1] for each in corners)
            padded = [torch.cat([each, self.reference.expand(2, most - each.shape[1], -1)], dim=1) for each in corners]
            self._latest = others, Cells(*torch.stack(padded, dim=1).view(2, *others.shape[:-2], most, -1))
        return self._latest[1]


def unexpanded(runs: Tensor) -> Tensor:
    """`batch x k x (d+1)` runs, with a size of one in each batch dimension along which they are all the same."""
    for dim in range(runs.dim() - 2):
        first = runs.narrow(dim, 0, 1)
        runs = first if torch.equal(first.expand_as(runs), runs) else runs
    return runs
