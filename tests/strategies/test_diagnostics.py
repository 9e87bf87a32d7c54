"""The figures that a result prints, against dense conditioning and simulation."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mfbo
from mfbo._campaign.results.findings import snapshot_of
from mfbo._hierarchy.warps import Identity
from mfbo._strategies.diagnostics import (
    beside_top,
    correlation_with_top,
    expected_gain,
    level_worth,
    looks_noisy,
    typical_value,
)
from mfbo._strategies.models import Models
from mfbo.designs._pool import Pool
from tests.helpers import at, condition
from tests.strategies.states import failed, runs, state_of

POOL = np.linspace(0, 1, 41)[:, None]


def result_of(functions, rows, **options):
    campaign = mfbo.Campaign(candidates=POOL, costs=[0.1, 1], budget=99, **options)
    for level, (function, own) in enumerate(zip(functions, rows, strict=True)):
        for x in POOL[own]:
            campaign.add(x, level, function(x[0]))
    result = campaign.result()
    state = snapshot_of(result).search_state()
    return result, state, Models().hierarchy(state, [0, 1])


def wave(x):
    return np.sin(11 * x) + 0.4 * np.abs(np.sin(17 * x))


@torch.no_grad()
def test_worth_allows_for_the_noise_of_the_levels_runs():
    x = np.linspace(0, 1, 41)
    cheap = [replace(each, errors=[20.0]) for each in runs(x, 0, lambda x: 50 * wave(x))]
    state, models = state_of(cheap + runs(x[::10], 1, lambda x: 50 * wave(x))), Models()
    model = models.hierarchy(state, [0, 1])
    designs = at(state.typical_designs(), 1)

    def std(X, noise):
        prior = model.forward(torch.cat([X, designs])).covariance_matrix.numpy()
        return np.sqrt(condition(np.zeros(len(prior)), prior, np.zeros(len(X)), noise)[1].diagonal().mean())

    top = at(x[::10], 1)
    expected = std(top, 1e-7) / std(torch.cat([at(x, 0), top]), np.r_[np.full(41, 400.0), np.full(5, 1e-7)])
    assert level_worth(state, models, 0) == pytest.approx(expected, rel=0.01)


@torch.no_grad()
def test_worth_is_a_ratio_of_stds_with_and_without_the_level():
    cheap, top = np.arange(0, 41, 2), np.arange(0, 41, 10)
    result, state, model = result_of([wave, lambda x: wave(x) + 0.3 * np.cos(5 * x)], [cheap, top])
    assert not any(fit.solved.noise for fit in model.fits)

    def std(*runs):
        X = torch.cat([*runs, at(state.space.u, 1)])
        prior = model.forward(X).covariance_matrix.numpy()
        left = condition(np.zeros(len(X)), prior, np.zeros(len(X) - len(POOL)), 1e-10)[1]
        return np.sqrt(left.diagonal().mean())

    cheap_runs, top_runs = at(state.space.u[cheap], 0), at(state.space.u[top], 1)
    expected = std(top_runs) / std(cheap_runs, top_runs)
    assert expected > 2
    assert result.levels[0].worth == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("sign", [1, -1])
@torch.no_grad()
def test_the_expected_gain_is_in_the_users_units(sign):
    def decades(x):
        return sign * 1000 * np.exp(5 * np.sin(7 * x))

    cheap, top = np.r_[0:23, 33:41], np.r_[0:22:3, 34, 40]  # the least value lies in the gap
    result, state, model = result_of([decades, decades], [cheap, top], maximize=sign < 0)
    assert not isinstance(model.warp, Identity)
    untried = model.target()(torch.from_numpy(np.delete(state.space.u, top, axis=0)))
    mean, covariance = untried.mean.numpy(), untried.covariance_matrix.numpy()
    draws = np.random.default_rng(1).multivariate_normal(mean, covariance, 100_000, tol=1e-6)
    gains = (model.warp.inverse(draws.max(1)) + sign * result.fun).clip(0)  # the model maximises
    assert gains.mean() > 10 * gains.std() / 1000**0.5
    assert result.expected_gain == pytest.approx(gains.mean(), abs=4 * gains.std() / 1000**0.5)


def test_a_level_is_set_beside_the_top_by_its_runs_and_otherwise_by_its_predictions():
    cheap, top = runs(np.linspace(0, 1, 11), 0, np.sin), runs([0.0, 0.25, 1.0], 1, lambda x: x**3)
    own, values, was_run = beside_top(state_of(cheap + top), Models(), 0, 0)
    np.testing.assert_allclose(own, np.sin([0, 0.25, 1]), atol=1e-3)
    assert (values.tolist(), was_run.tolist()) == ([0, 0.25**3, 1], [True, False, True])
    exact = np.corrcoef(np.sin([0, 0.25, 1]), values)[0, 1]
    assert correlation_with_top(state_of(cheap + top), Models(), 0, 0) == pytest.approx(exact, abs=1e-3)
    assert correlation_with_top(state_of(cheap[::5] + top), Models(), 0, 0) is not None
    flat_cheap, flat_top = (runs([0.0, 0.25, 1.0], level, np.ones_like) for level in (0, 1))
    for entries in (cheap, cheap[:2] + top, cheap + top[:2], flat_cheap + top, cheap + flat_top):
        assert correlation_with_top(state_of(entries), Models(), 0, 0) is None
    assert correlation_with_top(state_of(cheap + top), Models(), 1, 0) is None


def test_worth_needs_a_cheap_level_with_runs_and_three_at_the_top():
    cheap, top = runs(POOL[::4, 0], 0, wave), runs(POOL[::20, 0], 2, wave)
    state, early = (state_of(entries, costs=(1, 2, 3)) for entries in (cheap + top, cheap + top[:2]))
    assert [level_worth(state, Models(), level) is None for level in range(3)] == [False, True, True]
    assert level_worth(early, Models(), 0) is None


def test_the_typical_value_is_the_median_and_noise_is_noticed():
    smooth, rng = state_of(runs(POOL[::4, 0], 1, np.square)), np.random.default_rng(0)
    assert typical_value(smooth, Models()) == pytest.approx(np.median(smooth.typical_designs() ** 2), abs=1e-3)
    assert not looks_noisy(smooth, Models())
    repeats = runs([0.0, 0.0, 0.5, 1.0, 1.0], 1, lambda x: x + 0.1 * rng.normal())
    assert [looks_noisy(state_of(entries), Models()) for entries in (repeats, repeats[:4])] == [True, False]


@pytest.mark.parametrize(
    ("limits", "failures", "reach"),
    [
        ((None, None), [], 1),
        ((None, 0.7), [], 0.7),
        ((0.55, 0.6), [], 0.6),
        ((None, None), [0.65, 0.7, 0.8, 0.9, 1], 0.62),
    ],
)
def test_the_expected_gain_of_a_line_ends_where_designs_are_infeasible_or_fail(limits, failures, reach):
    done = runs(POOL[: 25 if failures else None : 4, 0], 0, lambda x: [2 * x, x]) + runs(
        [0, 0.2, 0.3, 0.5], 1, lambda x: [2 * x, x]
    )
    state = state_of(done + [failed(x, 0) for x in failures], limits=[limits])
    gain = expected_gain(state, Models(), np.array([0.5]), 1.0)
    assert gain == pytest.approx(2 * reach - 1, abs=0.08 if failures else 0.02)


def test_nothing_is_to_gain_once_every_candidate_has_finished_or_failed():
    space = Pool(["x"], np.array([[0.0], [0.5], [1.0]]), {}, {})
    state = state_of([*runs([0, 0.5], 1, float), failed(1, 0)], space=space)
    assert expected_gain(state, None, np.array([0.5]), 0.5) == 0
