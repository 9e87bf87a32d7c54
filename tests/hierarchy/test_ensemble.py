"""The mixture over hyperparameters, against dense kriging and Student's distribution."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from mfbo._hierarchy import ensemble
from mfbo._hierarchy.ensemble import Ensemble, LevelDraws
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.mixture import WarpedMixture
from tests.hierarchy.levels import observations, rough, specs_of

X, NEW = np.linspace(0, 1, 9), np.array([[0.07], [0.56], [1.2]])


def with_fixed_kernels(fits, counts):
    levels = [
        LevelDraws(fit.form.warp, fit.solved.parameters, [fit.solved.parameters] * n)
        for fit, n in zip(fits, counts, strict=True)
    ]
    data = fits[0].rows.stacked([fit.rows for fit in fits])
    return Ensemble(data, [fit.solved.level.spec for fit in fits], levels)


def test_at_one_kernel_the_members_make_up_students_distribution_of_a_new_run():
    y = 20 + 5 * rough(X)
    (fit,) = fit_hierarchy(observations((X, y)), specs_of(1, noise="learn"))
    hyper = replace(fit.solved.hyper, noise=0.05)
    fit = fit.at(replace(fit.solved.parameters, hyper=hyper), fit.solved.level.spec, fit.rows, fit.form, [])
    K = hyper.matrix(np.r_[X, NEW[:, 0]][:, None] - 0.5) + 0.05 * np.eye(12) + 1e7  # 1e7 for a flat intercept
    gain, centred = np.linalg.solve(K[:9, :9], K[:9, 9:]).T, y - y.mean()
    squares = centred @ np.linalg.solve(K[:9, :9], centred) + 2 * fit.solved.system.prior.scale * y.var(ddof=1)
    scale = np.sqrt((K[9:, 9:] - gain @ K[:9, 9:]).diagonal() * squares / 8)
    model = with_fixed_kernels([fit], [64])
    means, variances = model.moments(NEW, 0)
    found = WarpedMixture(means, variances**0.5, model.member_warps(0)).quantile(0.9)
    np.testing.assert_allclose(stats.t.cdf(found, 8, y.mean() + gain @ centred, scale), 0.9, atol=1e-3)

    stated = Ensemble(model.data, [fit.solved.level.spec], [replace(model.levels[0], run_noise=7.0)]).moments(NEW, 0)[1]
    own_noise = 0.05 * stats.invgamma.ppf((np.arange(64) + 0.5) / 64, 4, scale=squares / 2)
    np.testing.assert_allclose(np.sort(variances - stated + 7, axis=0)[:, 0], own_noise, rtol=1e-5)


@pytest.mark.parametrize("counts", [(4, 16), (16, 4)])
def test_members_share_levels_and_each_is_its_own_hierarchy(counts):
    x = np.linspace(0.05, 0.9, 6)
    model = with_fixed_kernels(fit_hierarchy(observations((X, rough(X)), (x, 2 * rough(x) + x)), specs_of(2)), counts)
    assert [len({id(member[level]) for member in model._members}) for level in (0, 1)] == [counts[0], 16]
    np.testing.assert_allclose(model.moments(NEW, 1)[0], [member[1].predict(NEW) for member in model._members])
    assert all(member[1].level.below == (member[0],) for member in model._members)


def test_a_non_linear_link_takes_the_level_below_at_its_normal_quantiles():
    """The top level is the level below, exactly, so each member predicts that level's quantile."""
    fits = fit_hierarchy(observations((X, np.sin(7 * X)), (X, np.sin(7 * X))), specs_of(2, links=("nonlinear",)))
    model = with_fixed_kernels(fits, (1, 1))
    (lower, variance), (top, _) = model.moments(NEW[:2], 0), model.moments(NEW[:2], 1)
    scores = np.sort((top - lower) / variance**0.5, axis=0)
    np.testing.assert_allclose(scores.T, [stats.norm.ppf((np.arange(64) + 0.5) / 64)] * 2, atol=0.05)


def test_the_strata_of_different_quantities_are_nearly_independent():
    strata = np.array([ensemble._strata(64, column) for column in range(4)])
    np.testing.assert_allclose(np.sort(strata), [(np.arange(64) + 0.5) / 64] * 4)
    np.testing.assert_allclose(np.corrcoef(strata), np.eye(4), atol=0.125)


@pytest.mark.parametrize(("rows", "draws"), [(1, 64), (2, 64), (26, 32), (120, 8), (251, 1)])
def test_larger_levels_have_fewer_draws(rows, draws, monkeypatch):
    monkeypatch.setattr(ensemble, "METROPOLIS_SWEEPS", 0)
    x = np.linspace(0, 1, rows)
    assert len(Ensemble.of(fit_hierarchy(observations((x, rough(x))), specs_of(1))).levels[0].draws) == draws


@pytest.mark.parametrize("noisy", [False, True])
def test_the_draws_interpolate_if_the_best_fit_does(noisy, monkeypatch):
    monkeypatch.setattr(ensemble, "METROPOLIS_SWEEPS", 0)
    data = observations((X, rough(X)))
    exact, smooth = (fit_hierarchy(data, specs_of(1, noise=noise))[0] for noise in ("none", "learn"))
    rivals = [exact.solved.hyper, replace(exact.solved.hyper, noise=0.01)]
    draws = Ensemble.of([replace(smooth if noisy else exact, rivals=rivals)]).levels[0].draws
    kinds = {(draw.hyper.noise > 0, draw.rough) for draw in draws}
    assert kinds == ({(True, False)} if noisy else {(False, False), (True, True)})


def test_a_members_variances_and_its_draw_of_the_level_below_are_nearly_independent():
    fits = fit_hierarchy(observations((X, rough(X)), (X, np.exp(rough(X)) + X)), specs_of(2, links=("nonlinear",)))
    members = with_fixed_kernels(fits, (64, 64))._members
    drawn = [(lowest.variance, top.variance, top.stage.lower_score) for lowest, top in members]
    np.testing.assert_allclose(stats.spearmanr(drawn).statistic, np.eye(3), atol=0.125)
