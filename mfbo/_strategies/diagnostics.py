"""What the search's model says about a campaign so far."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo._hierarchy.observations import spread
from mfbo._strategies.models import Models
from mfbo._strategies.state import SearchState
from mfbo.designs._pool import Pool
from mfbo.designs._samplers import SAMPLERS
from mfbo.designs._variables import Array

SAMPLED, CONTENDERS, DRAWS = 2048, 256, 1000


def levels_with_runs(situation: SearchState, output: int = 0) -> list[int]:
    """Those with a value of this output, and the top."""
    return sorted({situation.top, *(each.level for each in situation.reporting(output))})


def estimates(situation: SearchState, models: Models, u: Array, levels: Sequence[int], output: int = 0) -> Array:
    """The objective at the last of these levels and at `n x width` features, without its noise."""
    model = models.hierarchy(situation, levels, output)
    return model.warp.inverse(model.fits[-1].solved.predict(u))


def looks_noisy(situation: SearchState, models: Models) -> bool:
    """Whether the top level's runs show noise. A jump looks the same, so this only prompts the user."""
    if len(situation.reporting(0, [situation.top])) < 5:
        return False
    return models.hierarchy(situation, levels_with_runs(situation)).fits[-1].solved.fitted.hyper.noise > 0


def beside_top(situation: SearchState, models: Models, level: int, output: int) -> tuple[Array, Array, np.ndarray]:
    """A level's values and the top's at the top level's designs, and where the former are runs and no predictions."""
    top, own = situation.reporting(output, [situation.top]), situation.reporting(output, [level])
    if level == situation.top or not top or len(own) < 3:
        return np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool)
    values = estimates(replace(situation, noisy=False), models, np.array([each.u for each in top]), [level], output)
    seen = {each.u.tobytes(): each.values[output] for each in own}
    values = np.array([seen.get(each.u.tobytes(), value) for each, value in zip(top, values, strict=True)])
    return values, np.array([each.values[output] for each in top]), np.array([each.u.tobytes() in seen for each in top])


def correlation_with_top(situation: SearchState, models: Models, level: int, output: int) -> float | None:
    values, targets, _ = beside_top(situation, models, level, output)
    return float(np.corrcoef(values, targets)[0, 1]) if len(values) > 2 and spread(values) and spread(targets) else None


@torch.no_grad()
def worth_of(situation: SearchState, models: Models, level: int) -> float | None:
    """How many times wider the top level's error bars would be without a level's runs, over the whole space."""
    levels = levels_with_runs(situation)
    if level not in levels[:-1] or len(situation.reporting(0, [situation.top])) < 3:
        return None
    model = models.hierarchy(situation, levels)
    runs, probes = model.train_inputs[0], torch.from_numpy(situation.typical_designs())
    points = torch.cat([runs, torch.nn.functional.pad(probes, (0, 1), value=model.target_fidelity)])
    prior = model.forward(points).covariance_matrix
    noises = [fit.solved.stage.jitter * fit.solved.level.frame.scale**2 for fit in model.fits]
    noise = torch.cat(noises) + 1e-10 * prior.diagonal()[: len(runs)]

    def variance(given: Tensor) -> float:
        rows = given.nonzero()[:, 0]
        factor = torch.linalg.cholesky(prior[rows][:, rows] + noise[rows].diag())
        explained = torch.linalg.solve_triangular(factor, prior[rows, len(runs) :], upper=False)
        return float((prior.diagonal()[len(runs) :] - explained.square().sum(0)).mean().clamp_min(1e-300))

    others = runs[:, -1] != situation.fidelity(level)
    return (variance(others) / variance(torch.ones_like(others))) ** 0.5


def typical_value(situation: SearchState, models: Models) -> float:
    """The median of the top level's predictions over the whole space."""
    return float(np.median(estimates(situation, models, situation.typical_designs(), levels_with_runs(situation))))


@torch.no_grad()
def expected_gain(situation: SearchState, models: Models, incumbent: Array, value: float) -> float:
    """By how much the best feasible design is expected to beat the features `incumbent`, whose objective is `value`."""
    levels, rng = levels_with_runs(situation), np.random.default_rng(0)
    u = _open_designs(situation, incumbent, rng)
    if not len(u):
        return 0.0
    model, constraints = models.hierarchy(situation, levels), models.constraints(situation, levels, automatic=True)
    best, success = float(model.warp(np.array(value))), models.success(situation, levels)
    chances = np.ones(len(u)) if success is None else success(torch.from_numpy(u))[:, -1].exp().numpy()
    mean, deviation = _marginals(model, u)
    promise = torch.special.log_ndtr((mean - best) / deviation) + deviation.log() + torch.from_numpy(chances).log()
    for each, lower, upper in constraints:
        mean, deviation = _marginals(each, u)
        for sign, end in ((1, lower), (-1, upper)):
            promise += 0.0 if end is None else torch.special.log_ndtr(sign * (mean - end) / deviation)
    chosen = promise.argsort(descending=True)[:CONTENDERS].numpy()
    feasible = rng.random((DRAWS, 1)) < chances[chosen]  # one draw for all, as designs that fail lie together
    for each, lower, upper in constraints:
        draws = _draws(each, u[chosen], rng)
        feasible &= (draws >= (-np.inf if lower is None else lower)) & (draws <= (np.inf if upper is None else upper))
    reached = np.where(feasible, _draws(model, u[chosen], rng), best).max(1)
    return float(np.where(reached > best, model.warp.inverse(reached) - value, 0.0).mean())


def _open_designs(situation: SearchState, incumbent: Array, rng: np.random.Generator) -> Array:
    """Designs that the top level could still run: the pool's, or some all over a box and near the incumbent."""
    space = situation.space
    if isinstance(space, Pool):
        u = space.u
    else:
        steps = 10 ** rng.uniform(-2.5, -0.5, (SAMPLED // 4, 1)) * rng.standard_normal((SAMPLED // 4, space.width))
        known = [each.u for each in situation.entries]
        u = np.vstack([space.sample(SAMPLED, rng, SAMPLERS["random"]), space.snap(incumbent + steps), known])
        u = np.unique(u[space.allows(u)], axis=0)
    closed = [*situation.having("done", [situation.top]), *situation.having("failed")]
    keys = {each.u.tobytes() for each in closed}
    return u[[row.tobytes() not in keys for row in u + 0.0]]


def _marginals(model: Any, u: Array) -> tuple[Tensor, Tensor]:
    distribution = model.target()(torch.from_numpy(u).unsqueeze(1))
    return distribution.mean[:, 0], distribution.covariance_matrix[:, 0, 0].sqrt()


def _draws(model: Any, u: Array, rng: np.random.Generator) -> Array:
    """`DRAWS x q` joint draws of the warped top level."""
    distribution = model.target()(torch.from_numpy(u))
    variances, directions = np.linalg.eigh(distribution.covariance_matrix.numpy())
    return distribution.mean.numpy() + rng.standard_normal((DRAWS, len(u))) * np.sqrt(variances.clip(0)) @ directions.T
