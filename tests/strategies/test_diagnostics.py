"""The figures that a result prints, against dense conditioning and simulation."""

import numpy as np
import pytest
import torch

import mfbo
from mfbo._campaign.results.findings import snapshot_of
from mfbo._hierarchy.warps import Identity
from mfbo._strategies.models import Models
from tests.helpers import at, condition

POOL = np.linspace(0, 1, 41)[:, None]


def result_of(functions, rows, **options):
    campaign = mfbo.Campaign(candidates=POOL, costs=[0.1, 1], budget=99, **options)
    for level, (function, own) in enumerate(zip(functions, rows, strict=True)):
        for x in POOL[own]:
            campaign.add(x, level, function(x[0]))
    result = campaign.result()
    situation = snapshot_of(result).situation()
    return result, situation, Models().hierarchy(situation, [0, 1])


def wave(x):
    return np.sin(11 * x) + 0.4 * np.abs(np.sin(17 * x))


@torch.no_grad()
def test_worth_is_a_ratio_of_deviations_with_and_without_the_level():
    cheap, top = np.arange(0, 41, 2), np.arange(0, 41, 10)
    result, situation, model = result_of([wave, lambda x: wave(x) + 0.3 * np.cos(5 * x)], [cheap, top])
    assert not any(fit.solved.noise for fit in model.fits)

    def deviation(*runs):
        X = torch.cat([*runs, at(situation.space.u, 1)])
        prior = model.forward(X).covariance_matrix.numpy()
        left = condition(np.zeros(len(X)), prior, np.zeros(len(X) - len(POOL)), 1e-10)[1]
        return np.sqrt(left.diagonal().mean())

    cheap_runs, top_runs = at(situation.space.u[cheap], 0), at(situation.space.u[top], 1)
    expected = deviation(top_runs) / deviation(cheap_runs, top_runs)
    assert expected > 2
    assert result.levels[0].worth == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("sign", [1, -1])
@torch.no_grad()
def test_the_expected_gain_is_in_the_users_units(sign):
    def decades(x):
        return sign * 1000 * np.exp(5 * np.sin(7 * x))

    cheap, top = np.r_[0:23, 33:41], np.r_[0:22:3, 34, 40]  # the least value lies in the gap
    result, situation, model = result_of([decades, decades], [cheap, top], maximize=sign < 0)
    assert not isinstance(model.warp, Identity)
    untried = model.target()(torch.from_numpy(np.delete(situation.space.u, top, axis=0)))
    mean, covariance = untried.mean.numpy(), untried.covariance_matrix.numpy()
    draws = np.random.default_rng(1).multivariate_normal(mean, covariance, 100_000, tol=1e-6)
    gains = (model.warp.inverse(draws.max(1)) + sign * result.fun).clip(0)  # the model maximises
    assert gains.mean() > 10 * gains.std() / 1000**0.5
    assert result.expected_gain == pytest.approx(gains.mean(), abs=4 * gains.std() / 1000**0.5)
