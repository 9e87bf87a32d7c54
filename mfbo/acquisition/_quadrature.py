"""The value of a cheap run as a screen, by quadrature over what it may show.

Each output is `mean + std * (correlation * z + sqrt(1 - correlation^2) * w)` at the top level, where `z` is the cheap
run's standardised outcome and `w` is independent of it. With `G(z)` the expected gain of a top-level run after `z`,

    index = max over A of  E[G(z); z in A] / (cheap cost + later cost * P(z in A)),

and the best set `A` of outcomes to go on after is one where `G` passes a threshold. The `N` nodes for `z` are placed
where a success would come from, so the sums hold however unlikely a success is. There are `m - 1` cheap levels.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from mfbo.acquisition import _constants as constants
from mfbo.acquisition._front import Cells
from mfbo.acquisition._gaussian import log_ei, log_pooled, log_prob_within, z_score


class OutputMoments(NamedTuple):
    """An output's `batch x 1` top-level mean and std, and its `batch x (m-1)` correlations with the cheap runs."""

    mean: Tensor
    std: Tensor
    correlations: Tensor

    def after(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The top-level mean and std once the cheap runs have shown `batch x (m-1) x N` outcomes."""
        explained = self.std * self.correlations
        unexplained = self.std * (1 - self.correlations.square()).sqrt()
        return self.mean.unsqueeze(-1) + explained.unsqueeze(-1) * z, unexplained.unsqueeze(-1)

    def weighted(self, weights: Tensor) -> "OutputMoments":
        """The mean of moments that have a first dimension of `K`, with `K x batch x 1` weights."""
        return OutputMoments(*((weights * each).sum(0) for each in self))


Limit = tuple[OutputMoments, float, float]
"""A constrained output, with its bounds."""


@cache
def _nodes(outputs: int) -> tuple[Tensor, Tensor]:
    """`outputs x N` points, and the log of the volume that each stands for."""
    if outputs == 1:
        reach = constants.GRID_HALF_WIDTH
        grid = torch.linspace(-reach, reach, constants.GRID_NODES, dtype=torch.float64)
        return grid[None], (grid[1] - grid[0]).log().expand(len(grid))
    draws = draw_sobol_normal_samples(outputs, constants.JOINT_NODES, dtype=torch.float64, seed=0).mT
    log_volumes = (math.log(constants.JOINT_STRETCH) - _log_density(draws)).sum(0) - math.log(constants.JOINT_NODES)
    return constants.JOINT_STRETCH * draws, log_volumes


def _log_density(z: Tensor) -> Tensor:
    return -(z.square() + math.log(2 * math.pi)) / 2


def _moments_above(threshold: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """About the mean and variance of a standard normal above a threshold: plain (1), or weighted by the excess (2)."""
    threshold = threshold.clamp(constants.MIN_Z, constants.MAX_Z)
    excess = 2 * order / ((threshold.square() + 4 * order).sqrt() + threshold)
    return threshold + excess, 1 / (1 + order / excess.square())


def _moments_within(output: OutputMoments, lower: float, upper: float) -> tuple[Tensor, Tensor]:
    """About the mean and variance of a standardised output between bounds: a tail's, or a narrow interval's."""
    low = z_score(max(lower, -constants.HUGE) - output.mean, output.std)
    high = z_score(min(upper, constants.HUGE) - output.mean, output.std)
    middle = (low + high) / 2
    mean, variance = _moments_above(torch.maximum(low, -high), order=1)
    mean = torch.where(low > -high, mean.minimum(middle), (-mean).maximum(middle))
    return mean, variance.minimum((high - low).square() / 12)


class Improvement:
    """Of one objective over the value `best`. `log_gain` is the `batch x 1` log of its mean."""

    def __init__(self, objective: OutputMoments, best: Tensor) -> None:
        self.objectives = [objective]
        self.log_gain = log_ei(objective.mean, objective.std, best)
        self._best = best

    def weighted(self, weights: Tensor) -> "Improvement":
        return Improvement(self.objectives[0].weighted(weights), (weights * self._best).sum(0))

    def log_gain_after(self, outcomes: Sequence[Tensor]) -> Tensor:
        return log_ei(*self.objectives[0].after(outcomes[0]), self._best.unsqueeze(-1))

    def moments_given_success(self) -> list[tuple[Tensor, Tensor]]:
        return [_moments_above((self._best - each.mean) / each.std, order=2) for each in self.objectives]


class HypervolumeImprovement:
    """The same for several objectives, within some `cells`. If those differ by member, `weighted` takes `typical`."""

    def __init__(self, objectives: Sequence[OutputMoments], cells: Cells, typical: Cells | None = None) -> None:
        self.objectives = objectives
        self._cells = cells
        self._typical = typical or cells
        self._mean = torch.cat([each.mean for each in objectives], dim=-1)
        self._std = torch.cat([each.std for each in objectives], dim=-1)
        self.log_gain = cells.log_gain(self._mean, self._std).unsqueeze(-1)

    def weighted(self, weights: Tensor) -> "HypervolumeImprovement":
        return HypervolumeImprovement([each.weighted(weights) for each in self.objectives], self._typical)

    def log_gain_after(self, outcomes: Sequence[Tensor]) -> Tensor:
        means, stds = zip(*(each.after(z) for each, z in zip(self.objectives, outcomes, strict=True)), strict=True)
        gain = self._cells[..., None, None].gain(torch.stack(means, dim=-1), torch.stack(stds, dim=-1))
        # Where that underflows, the floor makes the cheap run look useless.
        floor = self.log_gain.unsqueeze(-1) - constants.MAX_LOG_DROP
        return torch.where(gain > constants.UNDERFLOW, gain.clamp_min(constants.UNDERFLOW).log(), floor).maximum(floor)

    def moments_given_success(self) -> list[tuple[Tensor, Tensor]]:
        means, variances = self._cells.moments_given_success(self._mean, self._std)
        return list(zip(means.split(1, dim=-1), variances.split(1, dim=-1), strict=True))


Goal = Improvement | HypervolumeImprovement


def _outcomes(goal: Goal, limits: Sequence[Limit]) -> tuple[list[Tensor], Tensor]:
    """Each output's `batch x (m-1) x N` nodes for `z`, and the log probability that each node stands for."""
    outputs = [*goal.objectives, *(output for output, _, _ in limits)]
    successes = [*goal.moments_given_success(), *(_moments_within(*limit) for limit in limits)]
    standard_nodes, log_masses = _nodes(len(outputs))
    outcomes = []
    for output, (mean, variance), nodes in zip(outputs, successes, standard_nodes, strict=True):
        std = (1 - output.correlations.square() * (1 - variance)).sqrt().unsqueeze(-1)
        outcomes.append((output.correlations * mean).unsqueeze(-1) + std * nodes)
        log_masses = log_masses + std.log() + _log_density(outcomes[-1])
    return outcomes, log_masses


def _log_feasible_gain(goal: Goal, limits: Sequence[Limit]) -> Tensor:
    log_gain = goal.log_gain
    for output, lower, upper in limits:
        log_gain = log_gain + log_prob_within(output.mean, output.std, lower, upper)
    return log_gain


def log_screening_value_of_mixture(
    goal: Goal, limits: Sequence[Limit], log_cheap_costs: Tensor, log_later_costs: Tensor
) -> tuple[Tensor, Tensor]:
    """`log_screening_value` for moments with a first dimension of `K` members.

    Their gains are pooled. What screening makes of that is taken from one Gaussian, with their moments weighted by
    their parts in it. A quadrature for each would take `K` times as long, and assume that the member becomes known.
    """
    log_gains = _log_feasible_gain(goal, limits)
    weights = (constants.MEMBER_POWER * log_gains).softmax(0)
    typical_limits = [(output.weighted(weights), lower, upper) for output, lower, upper in limits]
    typical_gain, index = log_screening_value(goal.weighted(weights), typical_limits, log_cheap_costs, log_later_costs)
    log_gain = log_pooled(log_gains)
    return log_gain, index + (log_gain - typical_gain)


def log_screening_value(
    goal: Goal, limits: Sequence[Limit], log_cheap_costs: Tensor, log_later_costs: Tensor
) -> tuple[Tensor, Tensor]:
    """The `batch x 1` log gain of a top-level run, and the `batch x (m-1)` log index of screening it first."""
    log_gain = _log_feasible_gain(goal, limits)
    if not log_cheap_costs.shape[-1]:
        return log_gain, log_gain[..., :0]

    outcomes, log_masses = _outcomes(goal, limits)
    log_after = goal.log_gain_after(outcomes[: len(goal.objectives)])
    for (output, lower, upper), z in zip(limits, outcomes[len(goal.objectives) :], strict=True):
        log_after = log_after + log_prob_within(*output.after(z), lower, upper)

    # Go on after the j best outcomes, for each j. The whole gain is known exactly, so the nodes only share it out.
    log_after, order = log_after.sort(-1, descending=True)
    log_masses = log_masses.gather(-1, order)
    log_parts = log_after + log_masses
    if len(outcomes) > 1:  # the masses of random nodes take the correction that makes their gains add up
        log_masses = (log_parts.log_softmax(-1) + (log_gain.unsqueeze(-1) - log_after)).clamp_max(0)
    shares = log_parts.softmax(-1).cumsum(-1)
    chances = log_masses.exp().cumsum(-1)
    costs = log_cheap_costs.exp().unsqueeze(-1) + log_later_costs.exp().unsqueeze(-1) * chances
    return log_gain, log_gain + (shares / costs).amax(-1).log()
