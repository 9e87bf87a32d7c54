"""The figures that a result prints, against dense conditioning and simulation."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.special import ndtr

import mfbo
from mfbo._campaign.results.findings import gain_words, is_settled, snapshot_of
from mfbo._hierarchy.warps import Identity
from mfbo._strategies.beliefs import Estimate, joint_draws
from mfbo._strategies.diagnostics import beside_top, estimates, looks_noisy, typical_value
from mfbo._strategies.gain import GainLeft, gain_left
from mfbo._strategies.level_figures import correlation_with_top, level_worth
from mfbo._strategies.models import Models
from mfbo.designs._pool import Pool
from tests.helpers import at, correlation
from tests.strategies.states import failed, run, runs, state_of

POOL = np.linspace(0, 1, 41)[:, None]


def result_of(functions, rows, **options):
    campaign = mfbo.Campaign(candidates=POOL, costs=[0.1, 1], budget=99, **options)
    for level, (function, own) in enumerate(zip(functions, rows, strict=True)):
        for x in POOL[own]:
            campaign.add(x, level, function(x[0]))
    result = campaign.result()
    state = snapshot_of(result).search_state()
    return result, state, Models().beliefs(state, [0, 1])


def wave(x):
    return np.sin(11 * x) + 0.4 * np.abs(np.sin(17 * x))


def drawn_pool(rng, dim, r, top_runs):
    """A pool of 150 whose levels are Gaussian processes. 50 have a cheap run, and the best of those a top-level one."""
    x = rng.random((150, dim))
    cheap, own = (np.linalg.cholesky(correlation("matern52", x, x, 0.3 * dim**0.5)) @ rng.normal(size=(150, 2))).T
    top = 5 + 30 * (r * cheap + (1 - r**2) ** 0.5 * own)
    entries = [run(x[row], 0, cheap[row]) for row in range(50)]
    chosen = np.argsort(-cheap[:50])[:top_runs]
    entries += [run(x[row], 1, top[row]) for row in chosen]
    return state_of(entries, space=Pool(list(map(str, range(dim))), x, {}, {})), cheap, top, chosen


def test_the_intervals_hold_on_simulated_pools():
    rng, held = np.random.default_rng(0), []
    for r in (0.0, 0.5, 0.8, 0.9, 0.97, 0.995):
        state, cheap, top, chosen = drawn_pool(rng, 4, r, 8)
        models, rest, best = Models(), np.delete(np.arange(150), chosen), chosen[top[chosen].argmax()]
        errors = [np.median(abs(estimates(state, models, state.space.u, each) - top)[rest]) for each in ([1], [0, 1])]
        pairs = [
            (correlation_with_top(state, models, 0, 0), np.corrcoef(cheap, top)[0, 1]),
            (level_worth(state, models, 0), errors[0] / errors[1]),
            (gain_left(state, models, state.space.u[best], top[best]).estimate, top.max() - top[best]),
        ]
        held.append([found.lower <= truth <= found.upper for found, truth in pairs])
    assert (np.sum(held, axis=0) >= 3).all()  # 90% intervals do so 999 times in 1,000
    assert np.sum(held) >= 12


@pytest.mark.parametrize("top_runs", [6, 12])
def test_the_searchs_intervals_hold_with_many_inputs_and_a_weak_link(top_runs):
    rng, covered = np.random.default_rng(0), []
    for _ in range(5):
        state, _, top, chosen = drawn_pool(rng, 14, 0.6, top_runs)
        model, rest = Models().hierarchy(state, [0, 1]), np.delete(np.arange(150), chosen)
        X = torch.from_numpy(np.c_[state.space.u, np.ones(150)])[rest, None]
        means, variances = (each.flatten(1).numpy() for each in model.member_moments(X))
        covered.append(abs(ndtr((model.warp(top[rest]) - means) / variances**0.5).mean(0) - 0.5) < 0.475)
    assert np.mean(covered) > 0.8  # five pools give the share to about 0.05


@pytest.mark.parametrize("noise", [0.0, 0.7])
def test_the_correlation_is_over_the_whole_space_in_the_users_units_and_counts_noise(noise):
    x = np.linspace(0, 1, 400)
    cheap, top = np.sin(6 * x), np.exp(1.5 * (np.sin(6 * x) + np.cos(11 * x)))
    rows = np.r_[0:400:13, 20:120:9]  # more of them where the levels disagree
    entries = [replace(run(x[row], 0, cheap[row]), errors=[noise]) for row in range(0, 400, 2)]
    found = correlation_with_top(state_of(entries + [run(x[row], 1, top[row]) for row in rows]), Models(), 0, 0)
    expected = np.corrcoef(cheap, top)[0, 1] * cheap.std() / np.hypot(cheap.std(), noise)
    assert found.value == pytest.approx(expected, abs=0.1)  # 128 designs give it to about 0.05
    assert 0.05 < found.upper - found.lower < 0.35


@pytest.mark.parametrize("level", [0, 1])
def test_worth_is_the_ratio_of_the_errors_of_two_fits(level):
    x = np.linspace(0, 1, 200)
    useful = runs(x[::5], level, wave) + runs(x[[0, 90, 199]], 1 - level, lambda x: x**2)
    state = state_of(useful + runs(x[::33], 2, lambda x: wave(x) + 0.1 * x), costs=(1, 2, 3))
    found = [level_worth(state, Models(), each) for each in (level, 1 - level)]
    assert found[0].value > 3  # seven runs cannot follow the wave, and forty can
    assert level == 0 or found[1].lower < 1.5


def test_joint_draws_have_the_members_moments_even_at_a_repeated_design():
    state = state_of(runs(POOL[::8, 0], 0, wave) + runs([0.1, 0.5, 0.7, 0.95], 1, wave))
    model, u = Models().beliefs(state, [0, 1]), np.array([[0.3], [0.3], [0.85]])
    draws = joint_draws(model, u, [0, -1], np.random.default_rng(0)).reshape(-1, 6)
    posterior = model.posterior(torch.cat([at(u, 0), at(u, 1)]))
    covariance = posterior.covariance_matrix.numpy()
    stds = covariance.diagonal() ** 0.5
    np.testing.assert_allclose((draws.mean(0) - posterior.mean[:, 0].numpy()) / stds, 0, atol=0.13)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(stds, stds), 0, atol=0.35)
    assert Estimate.mean_of(np.arange(101.0) ** 2) == (3350, 25, 9025)
    assert Estimate.median_of(np.arange(101.0) ** 2).value == 2500


@pytest.mark.parametrize("sign", [1, -1])
@torch.no_grad()
def test_the_expected_gain_is_in_the_users_units(sign):
    def decades(x):
        return sign * 1000 * np.exp(5 * np.sin(7 * x))

    cheap, top = np.r_[0:23, 33:41], np.r_[0:22:3, 34, 40]  # the least value lies in the gap
    result, state, model = result_of([decades, decades], [cheap, top], maximize=sign < 0)
    assert not isinstance(model.warp, Identity)
    untried = (each.numpy() for each in model.member_moments(at(np.delete(state.space.u, top, axis=0), 1)))
    rng = np.random.default_rng(1)
    draws = np.vstack([rng.multivariate_normal(*each, 3000, tol=1e-6) for each in zip(*untried, strict=True)])
    gains = (model.warp.inverse(draws.max(1)) + sign * result.fun).clip(0, abs(result.fun))  # the model maximises
    assert gains.mean() > 10 * gains.std() / 1000**0.5
    assert np.mean(gains < result.gain_interval[1]) < 0.98
    assert np.mean(gains <= result.gain_interval[1]) > 0.92
    assert result.expected_gain == pytest.approx(gains.mean(), abs=4 * gains.std() / 1000**0.5)


def test_a_level_is_set_beside_the_top_by_its_runs_and_otherwise_by_its_predictions():
    cheap, top = runs(np.linspace(0, 1, 11), 0, np.sin), runs([0.0, 0.25, 1.0], 1, lambda x: x**3)
    own, values, was_run = beside_top(state_of(cheap + top), Models(), 0, 0)
    np.testing.assert_allclose(own, np.sin([0, 0.25, 1]), atol=1e-3)
    assert (values.tolist(), was_run.tolist()) == ([0, 0.25**3, 1], [True, False, True])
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
    gain = gain_left(state, Models(), np.array([0.5]), 1.0).estimate.value
    assert gain == pytest.approx(2 * reach - 1, abs=0.08)  # four top-level runs leave some doubt about the link


@pytest.mark.parametrize(("count", "shift", "bounded"), [(7, 0, True), (6, 0, False), (7, 0.02, False)])
def test_the_gain_stops_at_zero_if_ten_runs_have_not_passed_it(count, shift, bounded):
    x = np.linspace(0, 0.5, count)
    y = shift - 0.01 - np.resize([0, 1.0, 0.3, 0.9, 0.1], count)  # too rough to say where it might pass zero
    entries = [run(x[row], level, y[row]) for level, rows in enumerate([range(count), (0, 1, 2)]) for row in rows]
    found = gain_left(state_of(entries), Models(), x[:1], y[0]).estimate
    assert (found.upper <= 0.01) == bounded
    assert found.value > 0


def test_zero_is_no_bound_once_a_design_is_sure_to_pass_it():
    def line(x):
        return x - 0.51

    state = state_of(runs(np.linspace(0, 0.5, 9), 0, line) + runs([0, 0.2, 0.3, 0.5], 1, line))
    assert gain_left(state, Models(), np.array([0.5]), line(0.5)).estimate.value == pytest.approx(0.5, abs=0.05)


def test_little_is_left_only_if_the_mean_and_the_upper_end_are_both_small():
    result, _, _ = result_of([np.square, np.square], [np.arange(0, 41, 4), np.arange(0, 41, 10)])
    lead = np.median(snapshot_of(result).search_state().typical_designs() ** 2)
    for mean, upper, settled in ((0.009, 0.009, True), (0.011, 0.009, False), (0.009, 0.011, False)):
        result._gain = GainLeft(Estimate(0, 0, 0), Estimate(mean * lead, 0, upper * lead))
        assert is_settled(result) == settled
    assert gain_words(result) == "0 (probably at most 0, if y cannot pass zero)"


def test_nothing_is_to_gain_once_every_candidate_has_finished_or_failed():
    space = Pool(["x"], np.array([[0.0], [0.5], [1.0]]), {}, {})
    state = state_of([*runs([0, 0.5], 1, float), failed(1, 0)], space=space)
    assert gain_left(state, None, np.array([0.5]), 0.5).estimate == (0, 0, 0)


def test_two_outputs_draws_come_from_independent_members():
    moments = torch.arange(8.0).double().view(8, 1), torch.full((8, 1, 1), 1e-6).double()
    model, rng = SimpleNamespace(levels=[0], member_moments=lambda X: moments), np.random.default_rng(0)
    first, second = (joint_draws(model, np.zeros((1, 1)), [0], rng).ravel() for _ in range(2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.15  # 1,024 draws give it to 0.03


def test_the_correlation_undoes_the_cheap_levels_warp_too():
    def skewed(x):
        return -np.exp(4 * np.sin(7 * x))

    state, models = state_of(runs(np.linspace(0, 1, 30), 0, skewed) + runs(np.linspace(0, 1, 15), 1, skewed)), Models()
    assert not isinstance(models.hierarchy(state, [0, 1]).fits[0].form.warp, Identity)
    assert correlation_with_top(state, models, 0, 0).value == pytest.approx(1, abs=0.03)
