"""What is left to gain. The objective is maximised, and `u` holds features."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo._strategies import constants
from mfbo._strategies.beliefs import Estimate, joint_draws
from mfbo._strategies.diagnostics import levels_with_runs
from mfbo._strategies.models import Models, warped_limits
from mfbo._strategies.state import SearchState
from mfbo.acquisition._gaussian import log_ei, log_mean, log_prob_within
from mfbo.designs._pool import Pool
from mfbo.designs._samplers import SAMPLERS
from mfbo.designs._variables import Array
from mfbo.models._hierarchy import HierarchyModel

Limit = tuple[HierarchyModel, float, float]


class GainLeft(NamedTuple):
    """The `estimate` may take zero for a bound on the objective, and `unbounded` does not."""

    estimate: Estimate
    unbounded: Estimate


@torch.no_grad()
def gain_left(state: SearchState, models: Models, incumbent: Array, value: float) -> GainLeft:
    """By how much the best feasible design beats the features `incumbent`, whose objective is `value`.

    The most promising designs are drawn jointly, and the best of each draw is taken back to the user's units.
    """
    rng = np.random.default_rng(0)
    u = _open_designs(state, incumbent, rng)
    if not len(u):
        return GainLeft(Estimate(0.0, 0.0, 0.0), Estimate(0.0, 0.0, 0.0))
    levels = levels_with_runs(state)
    model = models.beliefs(state, levels)
    limits = _limits(state, models)
    log_success = models.log_success(state, levels)
    log_chances = np.zeros(len(u)) if log_success is None else log_success(torch.from_numpy(u))[:, -1].numpy()
    best = float(model.warp(np.array(value)))

    log_scores = log_mean(log_ei(*_marginals(model, u), torch.tensor(best)), 0).numpy() + log_chances
    for constrained, lower, upper in limits:
        log_scores += log_mean(log_prob_within(*_marginals(constrained, u), lower, upper), 0).numpy()
    contenders = np.argsort(-log_scores)[: constants.GAIN_CONTENDERS]

    luck = rng.random((constants.BELIEF_DRAWS, 1))  # one for all designs, as failures lie together
    feasible = luck < np.exp(log_chances[contenders])
    for constrained, lower, upper in limits:
        draws = joint_draws(constrained, u[contenders], [-1], rng)[:, 0]
        feasible &= (draws >= lower) & (draws <= upper)
    reached = np.where(feasible, model.warp.inverse(joint_draws(model, u[contenders], [-1], rng)[:, 0]), value)
    gains = (reached.max(1) - value).clip(0)
    room = max(_ceiling(state, reached) - value, 0)
    return GainLeft(Estimate.mean_of(np.minimum(gains, room)), Estimate.mean_of(gains))


def _ceiling(state: SearchState, draws: Array) -> float:
    """Zero, if no run has passed it and no design is sure to. An error, a mass or a time has that bound.

    The model does not know it, and the best of many uncertain designs would often lie beyond.
    """
    values = [each.values[0] for each in state.reporting(0)]
    stay_below = len(values) >= constants.MIN_RUNS_FOR_BOUND and max(values) <= 0
    return 0.0 if stay_below and (draws > 0).mean(0).max() < constants.SURE_TO_PASS else math.inf


def _limits(state: SearchState, models: Models) -> list[Limit]:
    limits = []
    for output, ends in enumerate(state.limits, state.num_objectives):
        if state.reporting(output) and ends != (None, None):
            model = models.beliefs(state, levels_with_runs(state, output), output)
            limits.append((model, *warped_limits(model.warp, *ends)))
    return limits


def _open_designs(state: SearchState, incumbent: Array, rng: np.random.Generator) -> Array:
    """Designs that the top level could still run: the pool's, or some all over a box and near the incumbent."""
    space = state.space
    if isinstance(space, Pool):
        u = space.u
    else:
        lengths = 10 ** rng.uniform(*constants.GAIN_LOG10_STEPS, (constants.GAIN_NEARBY_SAMPLES, 1))
        nearby = space.snap(incumbent + lengths * rng.standard_normal((len(lengths), space.width)))
        wide = space.sample(constants.GAIN_SAMPLES, rng, SAMPLERS["random"])
        u = np.vstack([wide, nearby, state.features(state.entries)])
        u = np.unique(u[space.allows(u)], axis=0)
    closed = {each.u.tobytes() for each in [*state.with_status("done", [state.top]), *state.with_status("failed")]}
    return u[[design.tobytes() not in closed for design in u + 0.0]]


def _marginals(model: HierarchyModel, u: Array) -> tuple[Tensor, Tensor]:
    """The warped top level's `K x n` means and standard deviations."""
    X = torch.nn.functional.pad(torch.from_numpy(u), (0, 1), value=model.target_fidelity)
    parts = [model.member_moments(part.unsqueeze(1)) for part in X.split(constants.GAIN_CHUNK)]
    means, covariances = (torch.cat(each, dim=1) for each in zip(*parts, strict=True))
    return means[..., 0], covariances[..., 0, 0].sqrt()
