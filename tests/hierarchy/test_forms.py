"""The average over the top level's warps, against quadrature and the functions that the data came from."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

import mfbo
from mfbo._hierarchy import forms
from mfbo._hierarchy.ensemble import Ensemble
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.forms import weighted_forms
from mfbo._hierarchy.level_fit import Form, fit_level
from mfbo._hierarchy.warp_priors import Listed, Origins, warp_priors
from mfbo._hierarchy.warps import Identity, Logarithm, Squash
from tests.hierarchy.levels import observations, rough, specs_of

X = np.linspace(0, 1, 25)
TAILS = (-1, 1)


def decades(x):
    """From 1e-6 to about 1."""
    return 10 ** (3 * np.sin(2.6 * x - 1.4) - 3 + 0.1 * np.sin(9 * x))


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_posterior_of_an_origin_is_that_of_dense_quadrature(sign):
    x = X[::3]
    y = np.exp(2 * rough(x))
    solved = fit_level(observations((x, sign * y)), specs_of(1)[0], [], Form(Logarithm(0.0, sign), "linear")).solved
    gaps = np.geomspace(np.diff(np.sort(y))[0] / 100, np.ptp(y), 3000)
    z = np.log(y - y.min() + gaps[:, None])
    centred = z - z.mean(1, keepdims=True)
    precision = np.linalg.inv(solved.hyper.matrix(solved.system.u) + 1e6)  # 1e6 for a flat intercept
    squares = (centred @ precision * centred).sum(1) + 2 * solved.system.prior.scale * z.var(1, ddof=1)
    log_prior = np.log(gaps * np.ptp(z, axis=1))
    cumulative = softmax(log_prior - 8 * z.mean(1) - 4 * np.log(squares)).cumsum()
    posterior = Origins(sign * y, sign, 0.0).given(solved)
    for quantile in (0.1, 0.5, 0.9):
        gap = y.min() - sign * posterior.at(quantile).origin
        assert np.interp(gap, gaps, cumulative) == pytest.approx(quantile, abs=0.08)


def test_the_level_below_adds_a_mass_of_one_to_its_own_kind_of_warp():
    y = np.exp(3 * rough(X[::3]))
    solved = fit_level(observations((X[::3], y)), specs_of(1)[0], []).solved
    alone, carried = (warp_priors(y, TAILS, warp) for warp in (Identity(), Logarithm(0.0, 1.0)))
    gains = [b.given(solved).total - a.given(solved).total for a, b in zip(alone, carried, strict=True)]
    assert np.delete(gains, 2) == pytest.approx(0)
    assert gains[2] > np.log(10)  # a new warp has a tenth of that mass, and less still near the extreme


def test_the_origins_of_smooth_levels_are_found_far_more_finely_than_the_first_grid():
    data = observations((X, 7e-6 + decades(X) ** 0.9), (X[2::3], decades(X[2::3])))
    (low,), (top, *_) = weighted_forms(fit_hierarchy(data, specs_of(2, tails=TAILS, kernels=("gaussian",))))
    assert low.fit.form.warp.origin == pytest.approx(7e-6, abs=0.01 * decades(X).min() ** 0.9)
    assert top.fit.form.warp.origin == pytest.approx(0, abs=0.01 * decades(X[2::3]).min())


def test_intervals_hold_over_six_decades_where_the_top_level_has_seen_four():
    top, new = X[7:20:2], np.linspace(0.01, 0.99, 50)
    surrogate = mfbo.Surrogate().fit([X, top], [decades(X) * (0.7 + 0.3 * X), decades(top)])
    lower, upper = surrogate.interval(new)
    assert np.mean((lower < decades(new)) & (decades(new) < upper)) > 0.85
    assert (decades(new) > 5 * decades(top).max()).any()
    np.testing.assert_allclose(surrogate.predict(new[25:]), decades(new[25:]), rtol=0.3)


def test_each_member_has_its_own_warp_and_passes_through_the_runs():
    x, y = X[::3], np.exp(1.5 * rough(X[::3]))
    data = observations((X[:24:2] + 0.02, rough(X[:24:2] + 0.02)), (x, y))
    model = Ensemble.of(fit_hierarchy(data, specs_of(2, tails=TAILS)))
    warps = model.member_warps(1)
    assert len(set(warps)) > 10
    values = [warp.inverse(mean) for warp, mean in zip(warps, model.moments(x[:, None], 1)[0], strict=True)]
    np.testing.assert_allclose(values, [y] * 64, rtol=1e-4)


def test_values_that_cluster_do_not_make_a_squash_certain():
    """The output has three steps, and eight of the twelve runs lie on the middle one."""
    rng = np.random.default_rng(0)
    x = rng.random((12, 4))
    y = np.r_[-1, -1, np.zeros(8), 1, 1] + 0.02 * np.linspace(-1, 1, 12)[[3, 8, 0, 5, 10, 1, 7, 11, 2, 6, 9, 4]]
    x[:, 0] = (y + 1.1) / 2.2 + 0.1 * np.cos(np.arange(12) ** 2)
    surrogate = mfbo.Surrogate().fit(x, y)
    assert "other kinds have" in surrogate.summary()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(surrogate)).interval(x / 2), surrogate.interval(x / 2))


def test_a_warp_that_only_the_level_below_needs_is_not_forced_on_the_top():
    x = X[1::3]
    data = observations((X, np.exp(4 * np.sin(17 * X))), (x, np.sin(7 * x)))
    low, top = fit_hierarchy(data, specs_of(2, tails=TAILS))
    forced = fit_level(data, top.solved.level.spec, [low], replace(top.form, warp=Logarithm(-1.05, 1.0)))
    assert isinstance(weighted_forms([low, forced])[1][0].fit.form.warp, Identity)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_reach_follows_the_level_below_as_far_as_that_has_been_seen(sign):
    data = observations((X, sign * np.sin(2 * X - 1)), (X[8:17], 3 * np.sin(2 * X[8:17] - 1)))
    least, most = Ensemble.of(fit_hierarchy(data, specs_of(2))).reach(np.array([[0.0], [0.5], [0.9], [1.2]]), 1)
    np.testing.assert_allclose(least, 3 * np.sin([-1, -1 / 3, -1 / 3, -1 / 3]), rtol=0.02)
    np.testing.assert_allclose(most, 3 * np.sin([1 / 3, 1 / 3, 0.8, 1]), rtol=0.02)


def test_an_outlier_of_the_level_below_does_not_extend_the_reach():
    data = observations((X, np.where(X > 0.9, 50.0, X)), (X[:13:2], 2 * X[:13:2]))
    low = fit_level(data, specs_of(2)[0], [], Form(Squash(0.0, 0.0, 0.875, 50.0, 0.1), "linear"))
    model = Ensemble.of([low, fit_level(data, specs_of(2)[1], [low])])
    assert model.reach(np.array([[1.0]]), 1)[1] == pytest.approx([2 * 0.875], rel=0.01)


def test_a_kinds_weight_is_the_root_of_its_prior_times_its_integrated_evidence(monkeypatch):
    y = np.exp(0.5 * rough(X[::2]))
    data, specs = observations((X[::2], y)), specs_of(1, tails=TAILS)
    odds = {Identity(): 1.0, Logarithm(0.0, 1.0): 0.2}
    monkeypatch.setattr(forms, "warp_priors", lambda *_: [Listed(y, warp, np.log([odds[warp]])) for warp in odds])
    fits = [fit_level(data, specs[0], [], Form(warp, "linear")) for warp in odds]
    roots = np.sqrt([odds[fit.form.warp] * np.exp(fit.evidence + fit.occam) for fit in fits])
    found = {form.fit.form.warp: form.weight for form in forms.weighted_forms(fit_hierarchy(data, specs))[0]}
    assert [found[warp] for warp in odds] == pytest.approx(roots / roots.sum(), rel=1e-5)


def test_the_new_squashes_share_the_prior_of_one_kind():
    y = np.exp(3 * rough(X))
    squashes = warp_priors(y, TAILS, Identity())[-1]
    masses = np.exp(squashes.log_masses + squashes.warps.log_placement(y))
    assert masses.sum() == pytest.approx(0.1 * np.exp(-0.1 * 25))
