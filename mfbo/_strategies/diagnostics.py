"""What the search's model says about a campaign so far. The objective is maximised, and `u` holds features."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo._hierarchy.observations import std_of
from mfbo._kriging.constants import TINY
from mfbo._strategies import constants
from mfbo._strategies.models import Models
from mfbo._strategies.state import SearchState
from mfbo.designs._pool import Pool
from mfbo.designs._samplers import SAMPLERS
from mfbo.designs._variables import Array


def levels_with_runs(state: SearchState, output: int = 0) -> list[int]:
    """Those with a value of this output, and the top."""
    return sorted({state.top, *(each.level for each in state.reporting(output))})


def estimates(state: SearchState, models: Models, u: Array, levels: Sequence[int], output: int = 0) -> Array:
    """An output at the last of these levels and at `n x width` features, without its noise."""
    model = models.hierarchy(state, levels, output)
    return model.warp.inverse(model.fits[-1].solved.predict(u))


def looks_noisy(state: SearchState, models: Models) -> bool:
    """Whether the top level's runs show noise. A jump looks the same, so this only prompts the user."""
    if len(state.reporting(0, [state.top])) < constants.MIN_RUNS_FOR_NOISE:
        return False
    return models.hierarchy(state, levels_with_runs(state)).fits[-1].solved.hyper.noise > 0


def beside_top(state: SearchState, models: Models, level: int, output: int) -> tuple[Array, Array, np.ndarray]:
    """A level's values and the top's at the top level's designs, and where the former are runs and no predictions."""
    top = state.reporting(output, [state.top])
    own = state.reporting(output, [level])
    if level == state.top or not top or len(own) < constants.MIN_RUNS_TO_COMPARE:
        return np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool)
    predicted = estimates(replace(state, noisy=False), models, state.features(top), [level], output)
    by_design = {each.u.tobytes(): each.values[output] for each in own}
    observed = np.array([by_design.get(each.u.tobytes(), np.nan) for each in top])
    was_run = ~np.isnan(observed)
    return np.where(was_run, observed, predicted), np.array([each.values[output] for each in top]), was_run


def correlation_with_top(state: SearchState, models: Models, level: int, output: int) -> float | None:
    own, top, _ = beside_top(state, models, level, output)
    defined = len(own) >= constants.MIN_RUNS_TO_COMPARE and std_of(own) and std_of(top)
    return float(np.corrcoef(own, top)[0, 1]) if defined else None


@torch.no_grad()
def level_worth(state: SearchState, models: Models, level: int) -> float | None:
    """How many times wider the top level's error bars would be without a level's runs, over the whole space.

    It is the root of the ratio of the mean posterior variances, at the same hyperparameters.
    """
    levels = levels_with_runs(state)
    if level not in levels[:-1] or len(state.reporting(0, [state.top])) < constants.MIN_RUNS_TO_COMPARE:
        return None
    model = models.hierarchy(state, levels)
    runs = model.train_inputs[0]
    probes = torch.nn.functional.pad(torch.from_numpy(state.typical_designs()), (0, 1), value=model.target_fidelity)
    prior = model.forward(torch.cat([runs, probes])).covariance_matrix
    noises = [fit.solved.stage.training_noise * fit.solved.frame.scale**2 for fit in model.fits]
    noise = torch.cat(noises) + constants.WORTH_NUGGET * prior.diagonal()[: len(runs)]

    def mean_variance(rows: Tensor) -> float:
        factor = torch.linalg.cholesky(prior[rows][:, rows] + noise[rows].diag())
        explained = torch.linalg.solve_triangular(factor, prior[rows, len(runs) :], upper=False)
        return float((prior.diagonal()[len(runs) :] - explained.square().sum(0)).mean().clamp_min(TINY))

    rows = torch.arange(len(runs))
    return (mean_variance(rows[runs[:, -1] != state.fidelity(level)]) / mean_variance(rows)) ** 0.5


def typical_value(state: SearchState, models: Models) -> float:
    """The median of the top level's predictions over the whole space."""
    return float(np.median(estimates(state, models, state.typical_designs(), levels_with_runs(state))))


@torch.no_grad()
def expected_gain(state: SearchState, models: Models, incumbent: Array, value: float) -> float:
    """By how much the best feasible design is expected to beat the features `incumbent`, whose objective is `value`.

    The most promising designs are drawn jointly, and the best of each draw is taken back to the user's units.
    """
    rng = np.random.default_rng(0)
    u = _open_designs(state, incumbent, rng)
    if not len(u):
        return 0.0
    levels = levels_with_runs(state)
    model = models.hierarchy(state, levels)
    constraints = models.constraints(state, levels, automatic=True)
    log_success = models.log_success(state, levels)
    chances = np.ones(len(u)) if log_success is None else log_success(torch.from_numpy(u))[:, -1].exp().numpy()
    best = float(model.warp(np.array(value)))

    mean, std = _marginals(model, u)
    log_scores = torch.special.log_ndtr((mean - best) / std) + std.log() + torch.from_numpy(chances).log()
    for constrained, lower, upper in constraints:
        mean, std = _marginals(constrained, u)
        log_scores += torch.special.log_ndtr((mean - lower) / std)
        log_scores += torch.special.log_ndtr((upper - mean) / std)
    contenders = log_scores.argsort(descending=True)[: constants.GAIN_CONTENDERS].numpy()

    feasible = rng.random((constants.GAIN_DRAWS, 1)) < chances[contenders]  # one for all, as failures lie together
    for constrained, lower, upper in constraints:
        draws = _joint_draws(constrained, u[contenders], rng)
        feasible &= (draws >= lower) & (draws <= upper)
    reached = np.where(feasible, _joint_draws(model, u[contenders], rng), best).max(1)
    return float(np.where(reached > best, model.warp.inverse(reached) - value, 0.0).mean())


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


def _marginals(model: Any, u: Array) -> tuple[Tensor, Tensor]:
    """The warped top level's mean and standard deviation at each design."""
    distribution = model.target()(torch.from_numpy(u).unsqueeze(1))
    return distribution.mean[:, 0], distribution.covariance_matrix[:, 0, 0].sqrt()


def _joint_draws(model: Any, u: Array, rng: np.random.Generator) -> Array:
    """`GAIN_DRAWS x len(u)` values of the warped top level."""
    distribution = model.target()(torch.from_numpy(u))
    variances, directions = np.linalg.eigh(distribution.covariance_matrix.numpy())
    normals = rng.standard_normal((constants.GAIN_DRAWS, len(u)))
    return distribution.mean.numpy() + normals * np.sqrt(variances.clip(0)) @ directions.T
