"""The value of a cheap run as a screen, by quadrature over what it may show.

Each output is `mean + deviation * (correlation * z + sqrt(1 - correlation^2) * w)` at the top level, where `z` is the
cheap run's standardised outcome. The nodes for `z` are placed where a success would come from, so the sums hold
however unlikely a success is.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from mfbo.acquisition._front import Cells
from mfbo.acquisition._gaussian import log_ei, log_within

NODES, JOINT_NODES = 24, 256
REACH = 4.0
"""The half-width of the grid for one output, in the standard deviations of `_given_success`."""
STRETCH = 1.3
"""How much wider than those the nodes for several outputs are spread."""


class Outlook(NamedTuple):
    """An output's `batch x 1` top-level mean and deviation, and its `batch x (m-1)` correlations with cheap runs."""

    mean: Tensor
    deviation: Tensor
    correlations: Tensor

    def after(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The top-level mean and deviation once the cheap runs have shown `batch x (m-1) x k` outcomes."""
        moved = (self.deviation * self.correlations).unsqueeze(-1)
        left = self.deviation * (1 - self.correlations.square()).sqrt()
        return self.mean.unsqueeze(-1) + moved * z, left.unsqueeze(-1)


@cache
def _nodes(outputs: int) -> tuple[Tensor, Tensor]:
    """`outputs x k` points, and the log of the volume that each stands for."""
    if outputs == 1:
        grid = torch.linspace(-REACH, REACH, NODES, dtype=torch.float64)
        return grid[None], (grid[1] - grid[0]).log().expand(NODES)
    draws = draw_sobol_normal_samples(outputs, JOINT_NODES, dtype=torch.float64, seed=0).mT
    return STRETCH * draws, (math.log(STRETCH) - _log_density(draws)).sum(0) - math.log(JOINT_NODES)


def _log_density(z: Tensor) -> Tensor:
    return -(z.square() + math.log(2 * math.pi)) / 2


def _given_success(threshold: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """About the mean and variance of a standard normal above a threshold: plain (1), or weighted by the excess (2)."""
    threshold = threshold.clamp(-1e3, 1e6)
    excess = 2 * order / ((threshold.square() + 4 * order).sqrt() + threshold)
    return threshold + excess, 1 / (1 + order / excess.square())


def _given_within(outlook: Outlook, lower: float, upper: float) -> tuple[Tensor, Tensor]:
    low, high = (
        ((end - outlook.mean) / outlook.deviation).clamp(-1e6, 1e6) for end in (max(lower, -1e100), min(upper, 1e100))
    )
    centre, variance = _given_success(torch.maximum(low, -high), 1)
    centre = torch.where(low > -high, centre.minimum((low + high) / 2), (-centre).maximum((low + high) / 2))
    return centre, variance.minimum((high - low).square() / 12)


class Improvement:
    """Of one objective over the value `best`."""

    def __init__(self, objective: Outlook, best: Tensor) -> None:
        self.outlooks, self._best = [objective], best

    def log_gain(self) -> Tensor:
        return log_ei(self.outlooks[0].mean, self.outlooks[0].deviation, self._best)

    def log_gain_after(self, outcomes: Sequence[Tensor]) -> Tensor:
        return log_ei(*self.outlooks[0].after(outcomes[0]), self._best.unsqueeze(-1))

    def given_success(self) -> list[tuple[Tensor, Tensor]]:
        return [_given_success((self._best - self.outlooks[0].mean) / self.outlooks[0].deviation, 2)]


class Hypervolume:
    """That several objectives add within some `cells`."""

    def __init__(self, objectives: Sequence[Outlook], cells: Cells) -> None:
        self.outlooks, self._cells = list(objectives), cells
        self._moments = [torch.cat(part, dim=-1) for part in list(zip(*objectives, strict=True))[:2]]
        self._gain = cells.log_gain(*self._moments).unsqueeze(-1)

    def log_gain(self) -> Tensor:
        return self._gain

    def log_gain_after(self, outcomes: Sequence[Tensor]) -> Tensor:
        after = [outlook.after(z) for outlook, z in zip(self.outlooks, outcomes, strict=True)]
        gain = self._cells[..., None, None].plain_gain(*(torch.stack(each, -1) for each in zip(*after, strict=True)))
        # Where that underflows, the floor makes the cheap run look useless.
        floor = self._gain.unsqueeze(-1) - 30
        return torch.where(gain > 1e-250, gain.clamp_min(1e-250).log(), floor).maximum(floor)

    def given_success(self) -> list[tuple[Tensor, Tensor]]:
        centres, variances = self._cells.given_success(*self._moments)
        return list(zip(centres.split(1, dim=-1), variances.split(1, dim=-1), strict=True))


def log_screening_value(
    goal: Improvement | Hypervolume, limits: Sequence[tuple[Outlook, float, float]], first: Tensor, rest: Tensor
) -> tuple[Tensor, Tensor]:
    """The `batch x 1` log gain of a top-level run, and the `batch x (m-1)` log gain per cost of screening it first.

    Args:
        goal: What counts as a gain.
        limits: Each constrained output, with its bounds.
        first: The log costs of the cheap runs.
        rest: The log costs of going on after them.
    """
    gain, size = goal.log_gain(), len(goal.outlooks)
    for outlook, lower, upper in limits:
        gain = gain + log_within(outlook.mean, outlook.deviation, lower, upper)
    outlooks = [*goal.outlooks, *(outlook for outlook, _, _ in limits)]
    if not outlooks[0].correlations.shape[-1]:
        return gain, outlooks[0].correlations
    successes = [*goal.given_success(), *(_given_within(*each) for each in limits)]
    (points, masses), outcomes = _nodes(len(outlooks)), []
    for outlook, (centre, variance), nodes in zip(outlooks, successes, points, strict=True):
        width = (1 - outlook.correlations.square() * (1 - variance)).sqrt().unsqueeze(-1)
        outcomes.append((outlook.correlations * centre).unsqueeze(-1) + width * nodes)
        masses = masses + width.log() + _log_density(outcomes[-1])
    worth = goal.log_gain_after(outcomes[:size])
    for (outlook, lower, upper), z in zip(limits, outcomes[size:], strict=True):
        worth = worth + log_within(*outlook.after(z), lower, upper)
    # Go on after the k best outcomes, for each k. The whole gain is known exactly, so the nodes only share it out.
    order = worth.argsort(-1, descending=True)
    worth, masses = worth.gather(-1, order), masses.gather(-1, order)
    shares = (worth + masses).softmax(-1).cumsum(-1)
    if len(outlooks) > 1:
        chances = ((worth + masses).log_softmax(-1) + (gain.unsqueeze(-1) - worth)).clamp_max(0).exp().cumsum(-1)
    else:
        chances = masses.exp().cumsum(-1)
    costs = first.exp().unsqueeze(-1) + rest.exp().unsqueeze(-1) * chances
    return gain, gain + (shares / costs).amax(-1).log()
