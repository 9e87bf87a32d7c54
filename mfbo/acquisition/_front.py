"""The hypervolume that a run adds to a Pareto front, for independent Gaussian objectives that are all maximised."""

import functools
import math

import torch
from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.probability.utils import log_ndtr
from torch import Tensor

from mfbo.acquisition._gaussian import log_ei

MARGIN = 0.3
"""An inferred reference point lies this share of each objective's range beyond the front's worst value. With much
less, a front that starts narrow is never extended."""
NOTHING = -1e12
"""The log of no gain. It is finite, so that gradients are."""


def inferred_reference(values: Tensor) -> Tensor:
    """From the `n x M` values of some designs."""
    ranges = values.amax(0) - values.amin(0)
    worst = values[is_non_dominated(values)].amin(0)
    return worst - MARGIN * torch.where(ranges > 0, ranges, worst.abs() + 1)


class Cells:
    """Boxes that fill what is not yet dominated, between `batch x K x M` corners. An empty box pads a short list."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper

    def __getitem__(self, index: object) -> "Cells":
        """Indexes the batch dimensions."""
        at = (*index, slice(None), slice(None))  # type: ignore[misc]
        return Cells(self.lower[at], self.upper[at])

    def _log_sides(self, mean: Tensor, deviation: Tensor) -> Tensor:
        """The `batch x K x M` log expected length of each side that a value covers."""
        mean, deviation, open_ended = mean.unsqueeze(-2), deviation.unsqueeze(-2), self.upper.isinf()
        past_lower = log_ei(mean, deviation, self.lower)
        past_upper = log_ei(mean, deviation, torch.where(open_ended, self.lower, self.upper))
        ratio = (past_upper - past_lower).clamp_max(-1e-300)
        sides = past_lower + torch.where(open_ended, 0.0, (-ratio.expm1()).log())
        return torch.where(self.upper > self.lower, sides, NOTHING)

    def log_gain(self, mean: Tensor, deviation: Tensor) -> Tensor:
        """The `batch` log expected hypervolume improvement of `batch x M` means and deviations."""
        return self._log_sides(mean, deviation).sum(-1).logsumexp(-1)

    def plain_gain(self, mean: Tensor, deviation: Tensor) -> Tensor:
        """The exponential of `log_gain`. It is several times faster, and zero beyond some 25 deviations."""
        mean, rate = mean.unsqueeze(-2), 1 / (math.sqrt(2) * deviation.unsqueeze(-2))

        def past(end: Tensor) -> Tensor:
            z = ((end.clamp_max(1e100) - mean) * rate).clamp_max(25.0)
            return torch.addcmul((-z * z).exp(), z, z.erfc(), value=-math.sqrt(math.pi))

        volumes = functools.reduce(torch.mul, (past(self.lower) - past(self.upper)).clamp_min(0).unbind(-1))
        return volumes.sum(-1) * (deviation / math.sqrt(2 * math.pi)).prod(-1)

    @torch.no_grad()
    def given_success(self, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """About the `batch x M` means and variances of the standardised objectives, weighted by their improvement."""
        sides = self._log_sides(mean, deviation)
        low, high = (
            ((end - mean.unsqueeze(-2)) / deviation.unsqueeze(-2)).clamp(-1e6, 1e6) for end in (self.lower, self.upper)
        )
        inside = log_ndtr(-low) + (-(log_ndtr(-high) - log_ndtr(-low)).clamp_max(-1e-300).expm1()).log()
        centres = (inside + deviation.log().unsqueeze(-2) - sides).clamp_max(math.log(1e6)).exp()  # by Stein's lemma
        weights = sides.sum(-1).softmax(-1).unsqueeze(-1)
        centre = (weights * centres).sum(-2)
        return centre, (weights * (1 / (1 + centres.square() / 2) + (centres - centre.unsqueeze(-2)).square())).sum(-2)


class Front:
    """`P x M` values, and the reference point that an improvement must beat in every objective."""

    def __init__(self, values: Tensor, reference: Tensor) -> None:
        self.values, self.reference = values, reference
        self.cells = Cells(*self._corners(values))
        self._latest: tuple[Tensor, Cells] | None = None

    def _corners(self, values: Tensor) -> Tensor:
        values = values[(values > self.reference).all(-1)]
        if len(values) and len(self.reference) > 1:
            return FastNondominatedPartitioning(self.reference, values).get_hypercell_bounds()
        lower = torch.cat([self.reference[None], values]).amax(0, keepdim=True)
        return torch.stack([lower, torch.full_like(lower, math.inf)])

    def with_others(self, others: Tensor) -> Cells:
        """The cells once `batch x k x M` more values have joined the front. Minus infinity marks one that has not."""
        if not others.shape[-2]:
            return self.cells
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
