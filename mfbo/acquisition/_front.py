"""The hypervolume that a run adds to a Pareto front, for `M` independent Gaussian objectives that are all maximised.

What the front does not dominate is cut into `K` boxes. A value covers the length `clip(Y, lower, upper) - lower` of a
box's side, whose mean is `EI(lower) - EI(upper)`. The expected improvement is the sum over the boxes of the product
over their sides. On a `Scale`, a side's length is a weighted sum of such lengths, one for each piece between knots.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.probability.utils import log_ndtr
from torch import Tensor
from torch.nn.functional import pad

from mfbo.acquisition._constants import HUGE, LOG_ZERO, MAX_ERFC_ARGUMENT, MAX_Z, REFERENCE_MARGIN, TINY
from mfbo.acquisition._gaussian import log_ei, z_score
from mfbo.acquisition._scales import Scale


def inferred_reference(values: Tensor) -> Tensor:
    """A reference point for the `n x M` values of some designs."""
    ranges = values.amax(0) - values.amin(0)
    worst = values[is_non_dominated(values)].amin(0)
    return worst - REFERENCE_MARGIN * torch.where(ranges > 0, ranges, worst.abs() + 1)


def _log_share_left(log_whole: Tensor, log_part: Tensor) -> Tensor:
    """`log(1 - part / whole)`."""
    return (-(log_part - log_whole).clamp_max(-TINY).expm1()).log()


class Sides(NamedTuple):
    """The boxes' sides along one objective, cut into `G` pieces on which its scale is straight.

    Attributes:
        starts: The `batch x G` rising starts of the pieces. The last piece has no end.
        slopes: What a unit of each counts for, `batch x G`.
        first, stop: The `batch x K` first piece of each side, and the one after its last.
    """

    starts: Tensor
    slopes: Tensor
    first: Tensor
    stop: Tensor

    def log_sums(self, log_beyond: Tensor) -> Tensor:
        """The `batch x K` log amount on each side, by the scale, from the `batch x G` log amount beyond each start."""
        shares = pad(_log_share_left(log_beyond[..., :-1], log_beyond[..., 1:]), (0, 1))
        pieces = log_beyond + shares + self.slopes.log()
        # The gradient of `logcumsumexp` is lost to rounding far in the tail.
        tails = torch.stack(list(accumulate(pieces.unbind(-1)[::-1], torch.logaddexp))[::-1], dim=-1)
        open_ended = self.stop == tails.shape[-1]
        past_lower, past_upper = (
            tails.gather(-1, index.expand(*tails.shape[:-1], -1))
            for index in (self.first, torch.where(open_ended, self.first, self.stop))
        )
        sides = past_lower + torch.where(open_ended, 0.0, _log_share_left(past_lower, past_upper))
        return torch.where(self.stop > self.first, sides, LOG_ZERO)

    def log_lengths(self, mean: Tensor, std: Tensor) -> Tensor:
        """The `batch x K` log expected length of each side that `batch x 1` values cover."""
        return self.log_sums(log_ei(mean, std, self.starts))

    def lengths(self, mean: Tensor, std: Tensor) -> Tensor:
        """The exponential of `log_lengths`."""
        z = ((self.starts - mean) / (math.sqrt(2) * std)).clamp(-HUGE, MAX_ERFC_ARGUMENT)
        scaled_ei = torch.addcmul((-z * z).exp(), z, z.erfc(), value=-math.sqrt(math.pi))
        pieces = torch.arange(self.starts.shape[-1], device=z.device).unsqueeze(-1)
        on_side = (self.first.unsqueeze(-2) <= pieces) & (pieces < self.stop.unsqueeze(-2))
        slope_changes = pad(on_side * self.slopes.unsqueeze(-1), (0, 0, 1, 0)).diff(dim=-2)
        return torch.einsum("...g,...gk->...k", scaled_ei, slope_changes).clamp_min(0) * (std / math.sqrt(2 * math.pi))


def _cut_sides(scale: Scale, lower: Tensor, upper: Tensor, values: Tensor) -> Sides:
    """For `batch x K` ends of sides, which are among the knots and the front's `batch x P` values, or infinite."""
    knots = scale.knots.expand(*values.shape[:-1], -1)
    starts = torch.cat([knots, values.clamp_min(scale.knots[0])], dim=-1)
    starts = starts.unique() if starts.dim() == 1 else starts.sort().values
    slopes = scale.slopes[torch.searchsorted(scale.knots, starts, right=True) - 1]
    return Sides(starts, slopes, *(torch.searchsorted(starts, end.contiguous()) for end in (lower, upper)))


class Cells:
    """Boxes that fill what is not yet dominated, by their `batch x K x M` lower corners and each objective's sides.

    An empty box pads a short list.
    """

    def __init__(self, lower: Tensor, sides: Sequence[Sides]) -> None:
        self.lower = lower
        self.sides = sides

    def __getitem__(self, index: tuple[Any, ...]) -> "Cells":
        """Indexes the batch dimensions."""
        return Cells(self.lower[*index, :, :], [Sides(*(part[*index, :] for part in each)) for each in self.sides])

    def _by_objective(self, mean: Tensor, std: Tensor) -> Iterator[tuple[Sides, Tensor, Tensor]]:
        return zip(self.sides, mean.split(1, dim=-1), std.split(1, dim=-1), strict=True)

    def _log_sides(self, mean: Tensor, std: Tensor) -> Tensor:
        """The `batch x K x M` log expected length of each side that `batch x M` values cover."""
        return torch.stack([sides.log_lengths(*own) for sides, *own in self._by_objective(mean, std)], dim=-1)

    def log_gain(self, mean: Tensor, std: Tensor) -> Tensor:
        """The `batch` log expected hypervolume improvement of `batch x M` means and standard deviations."""
        return self._log_sides(mean, std).sum(-1).logsumexp(-1)

    def gain(self, mean: Tensor, std: Tensor) -> Tensor:
        """The exponential of `log_gain`. It is several times faster, and underflows far in the tail."""
        lengths = [sides.lengths(*own) for sides, *own in self._by_objective(mean, std)]
        return functools.reduce(torch.mul, lengths).sum(-1)

    @torch.no_grad()
    def moments_given_success(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch x M` means and rough variances of the standardised objectives, weighted by their improvement."""
        log_sides = self._log_sides(mean, std)
        # By Stein's lemma, E[z * length] is std times the mean slope, which is zero outside the side.
        log_moments = [
            sides.log_sums(log_ndtr(z_score(own_mean - sides.starts, own_std))) + own_std.log()
            for sides, own_mean, own_std in self._by_objective(mean, std)
        ]
        cell_means = (torch.stack(log_moments, dim=-1) - log_sides).clamp_max(math.log(MAX_Z)).exp()
        cell_variances = 1 / (1 + cell_means.square() / 2)
        weights = log_sides.sum(-1).softmax(-1).unsqueeze(-1)
        overall = (weights * cell_means).sum(-2)
        return overall, (weights * (cell_variances + (cell_means - overall.unsqueeze(-2)).square())).sum(-2)


class Front:
    """`P x M` values, and the reference point that an improvement must beat in every objective.

    Lengths are in the values' own units, or by each objective's scale, whose first knot is its reference.
    """

    def __init__(self, values: Tensor, reference: Tensor, scales: Sequence[Scale] = ()) -> None:
        self.values = values[is_non_dominated(values)]
        self.reference = reference
        self.scales = scales or [Scale(each, torch.ones_like(each)) for each in reference.split(1)]
        self.cells = self._cells(self._corners(self.values), self.values)
        self._latest: tuple[Tensor, Cells] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2.0 knew no scales, and stored its cells in another form."""
        Front.__init__(self, state["values"], state["reference"], state.get("scales", ()))

    def _corners(self, values: Tensor) -> Tensor:
        """The `2 x K x M` lower and upper corners of the cells."""
        values = values[(values > self.reference).all(-1)]
        if len(values) and len(self.reference) > 1:
            return FastNondominatedPartitioning(self.reference, values).get_hypercell_bounds()
        lower = torch.cat([self.reference[None], values]).amax(0, keepdim=True)
        return torch.stack([lower, torch.full_like(lower, math.inf)])

    def _cells(self, corners: Tensor, values: Tensor) -> Cells:
        """From the `2 x batch x K x M` corners that `batch x P x M` values give."""
        by_objective = zip(self.scales, corners[0].unbind(-1), corners[1].unbind(-1), values.unbind(-1), strict=True)
        return Cells(corners[0], [_cut_sides(*each) for each in by_objective])

    def with_others(self, others: Tensor) -> Cells:
        """The cells once `batch x k x M` more values have joined the front. Minus infinity marks one that has not."""
        others = others.detach()
        if self._latest is None or not torch.equal(self._latest[0], others):
            batch = others.shape[:-2]
            values = torch.cat([self.values.expand(*batch, -1, -1), others], dim=-2)
            corners = [self._corners(each) for each in values.reshape(-1, *values.shape[-2:])]
            most = max(each.shape[1] for each in corners)
            padded = [torch.cat([each, self.reference.expand(2, most - each.shape[1], -1)], dim=1) for each in corners]
            self._latest = others, self._cells(torch.stack(padded, dim=1).view(2, *batch, most, -1), values)
        return self._latest[1]


def unexpanded(runs: Tensor) -> Tensor:
    """`batch x k x (d+1)` runs, with a size of one in each batch dimension along which they are all the same."""
    for dim in range(runs.dim() - 2):
        first = runs.narrow(dim, 0, 1)
        runs = first if torch.equal(first.expand_as(runs), runs) else runs
    return runs
