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


def log_screening_value(
    objective: Outlook, best: Tensor, limits: Sequence[tuple[Outlook, float, float]], first: Tensor, rest: Tensor
) -> tuple[Tensor, Tensor]:
    """The `batch x 1` log gain of a top-level run, and the `batch x (m-1)` log gain per cost of screening it first.

    Args:
        objective: To maximise.
        best: The value to improve on.
        limits: Each constrained output, with its bounds.
        first: The log costs of the cheap runs.
        rest: The log costs of going on after them.
    """
    gain = log_ei(objective.mean, objective.deviation, best)
    for outlook, lower, upper in limits:
        gain = gain + log_within(outlook.mean, outlook.deviation, lower, upper)
    if not objective.correlations.shape[-1]:
        return gain, objective.correlations
    outlooks = [objective, *(outlook for outlook, _, _ in limits)]
    successes = [_given_success((best - objective.mean) / objective.deviation, 2), *(_given_within(*v) for v in limits)]
    (points, masses), outcomes = _nodes(len(outlooks)), []
    for outlook, (centre, variance), nodes in zip(outlooks, successes, points, strict=True):
        width = (1 - outlook.correlations.square() * (1 - variance)).sqrt().unsqueeze(-1)
        outcomes.append((outlook.correlations * centre).unsqueeze(-1) + width * nodes)
        masses = masses + width.log() + _log_density(outcomes[-1])
    worth = log_ei(*objective.after(outcomes[0]), best.unsqueeze(-1))
    for (outlook, lower, upper), z in zip(limits, outcomes[1:], strict=True):
        worth = worth + log_within(*outlook.after(z), lower, upper)
    # Go on after the k best outcomes, for each k. The whole gain is known exactly, so the nodes only share it out.
    order = worth.argsort(-1, descending=True)
    worth, masses = worth.gather(-1, order), masses.gather(-1, order)
    shares = (worth + masses).softmax(-1).cumsum(-1)
    if limits:
        chances = ((worth + masses).log_softmax(-1) + (gain.unsqueeze(-1) - worth)).clamp_max(0).exp().cumsum(-1)
    else:
        chances = masses.exp().cumsum(-1)
    costs = first.exp().unsqueeze(-1) + rest.exp().unsqueeze(-1) * chances
    return gain, gain + (shares / costs).amax(-1).log()
