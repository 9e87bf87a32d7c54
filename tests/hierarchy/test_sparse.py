"""A lowest level of too many rows for an exact fit. The sizes are scaled down."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import mfbo
from mfbo._hierarchy import constants, sparse
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.level_fit import Form, fit_level
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.warps import Identity, Logarithm
from tests.helpers import rmse
from tests.hierarchy.levels import observations, specs_of


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(constants, "LARGEST_EXACT", 120)


def wave(x):
    return np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1])


@pytest.mark.parametrize("outputs", [np.asarray, lambda y: np.exp(5 * y)], ids=["plain", "decades"])
def test_all_rows_average_the_noise_away_and_intervals_keep_it(outputs, tmp_path):
    rng = np.random.default_rng(0)
    x, new = rng.random((5000, 2)), rng.random((500, 2))
    cheap, noisy = (outputs(wave(each) + 0.2 * rng.normal(size=len(each))) for each in (x, new))
    X, y = [x, new[:12]], [cheap, outputs(wave(new[:12]) + 0.3 * new[:12, 0])]
    surrogate, few = mfbo.Surrogate().fit(X, y), mfbo.Surrogate().fit([x[:120], X[1]], [cheap[:120], y[1]])
    steps = outputs(wave(new) + 0.1) - outputs(wave(new))  # so that errors count alike in every decade
    errors = [np.median(np.abs(each.predict(new, level=0) - outputs(wave(new))) / steps) for each in (surrogate, few)]
    assert errors[0] < errors[1] / 3  # 42 times the rows could give a sixth
    lower, upper = surrogate.interval(new, 0.8, level=0)
    assert np.mean((lower < noisy) & (noisy < upper)) == pytest.approx(0.8, abs=0.1)
    truth = outputs(wave(new) + 0.3 * new[:, 0])
    assert rmse(surrogate.predict(new), truth) < rmse(few.predict(new), truth)
    surrogate.save(tmp_path / "large.json")
    loaded = mfbo.Surrogate.load(tmp_path / "large.json")
    np.testing.assert_allclose(loaded.interval(new, 0.8, level=0), [lower, upper], rtol=1e-6)
    assert "condensed into 120" in loaded.summary()


def test_many_repeats_of_a_few_designs():
    rng = np.random.default_rng(0)
    x = rng.random((30, 2)).repeat(40, axis=0)
    surrogate = mfbo.Surrogate().fit(x, wave(x) + 0.2 * rng.normal(size=len(x)))
    assert rmse(surrogate.predict(x), wave(x)) < 1.5 * 0.2 / 40**0.5


@pytest.mark.parametrize(("count", "noise"), [(10, 0.01), (20, 1.0)])
def test_kriging_on_the_pseudo_observations_gives_the_dense_fitc_mean(monkeypatch, count, noise):
    """Few designs make FITC's correction matter, and much noise the sharpening. Each is held to a fifth of its size."""
    monkeypatch.setattr(constants, "CHUNK", 70)
    rng = np.random.default_rng(0)
    x, designs = rng.random((200, 2)), rng.random((count, 2))
    data = Observations(x, np.zeros(200, dtype=int), wave(x) + 0.3 * np.abs(np.sin(15 * x[:, 0])), np.zeros(200))
    fit = fit_level(data[:25], specs_of(1, dim=2)[0], [])
    hyper, frame = fit.solved.hyper, fit.solved.frame
    whole = hyper.family.matrix((np.vstack([designs, x]) - frame.centre) / frame.width, hyper.theta)[0]
    K, cross, own = whole[:count, :count], whole[count:, :count], whole[count:, count:]
    projected = cross @ np.linalg.solve(K, cross.T)
    fitc = cross.T @ np.linalg.solve(projected + np.diag((own - projected).diagonal() + noise), data.y)
    uncorrected = cross.T @ np.linalg.solve(projected + noise * np.eye(200), data.y)

    values, shares = sparse.pseudo_observations(fit.solved, x, data.y, np.full(200, noise), designs)
    smoother = K @ np.linalg.inv(K + np.diag(shares))
    without_the_step = uncorrected if noise < 1 else smoother @ fitc
    assert rmse(smoother @ values, fitc) < rmse(without_the_step, fitc) / 5


def test_the_sample_has_the_extremes_and_half_of_it_may_go_to_the_designs_above():
    x = np.linspace(0, 1, 400)
    order = sparse._by_priority(observations((x, np.sin(5 * x))), np.r_[x[200:300], 0.0, 0.12345][:, None])
    assert order[:62].tolist() == [np.sin(5 * x).argmin(), np.sin(5 * x).argmax(), 0, *range(200, 259)]
    assert sorted(order[62:]) == list(range(400))


@pytest.mark.parametrize("warp", [Identity(), Logarithm(-2.0, 1.0)])
def test_a_design_that_is_repeated_becomes_its_mean_with_that_means_variance(warp):
    """With the designs as inducing points FITC is exact. Half of the noise is stated, in the user's units."""
    designs, rng = np.linspace(0, 1, 8), np.random.default_rng(0)
    x = designs.repeat(50)
    z = 3 + np.sin(9 * x) + 0.1 * rng.normal(size=400)
    rows = observations((x, warp.inverse(z)))
    rows = replace(rows, noise=0.005 * np.exp(-2 * warp.log_slope(rows.y)))
    fit = fit_level(rows[::4], specs_of(1, noise="learn")[0], [], Form(warp, "linear"))
    learnt = fit.solved.hyper.noise * fit.solved.variance * fit.solved.frame.scale**2
    found = sparse.with_all_rows(fit, rows, designs[:, None])
    assert found.run_noise == pytest.approx(learnt + 0.005)
    np.testing.assert_allclose(found.solved.level.data.noise, (learnt + 0.005) / 50, rtol=1e-6)
    np.testing.assert_allclose(found.solved.level.data.y, z.reshape(8, 50).mean(1), atol=0.002)
    assert found.solved.noise == 0


@pytest.mark.parametrize("rows", [120, 121, 300])
def test_only_past_the_limit_the_lowest_level_is_replaced_and_keeps_the_designs_above(rows):
    x = np.linspace(0, 1, rows)
    lowest, top = fit_hierarchy(observations((x, np.sin(9 * x)), (x[::20], np.sin(9 * x[::20]) + x[::20])), specs_of(2))
    assert (len(lowest.rows), len(top.rows), np.isin(x[::20], lowest.rows.x).all()) == (120, len(x[::20]), True)
    assert (lowest.run_noise is None) == (rows == 120)


@pytest.mark.parametrize("roughness", [0.0, 0.2])
def test_one_row_past_the_limit_makes_no_step(roughness):
    rng = np.random.default_rng(0)
    x = rng.random((400, 2))
    cheap = wave(2 * x) + roughness * rng.normal(size=400)
    top = 2 * cheap + x[:, 0]
    errors = []
    for rows in (120, 121):
        surrogate = mfbo.Surrogate(link="linear").fit([x[:rows], x[:12]], [cheap[:rows], top[:12]])
        misses = np.abs(pickle.loads(pickle.dumps(surrogate)).predict(x) - top)
        errors.append(np.median(misses[121:]))
        assert np.median(misses[12:120]) < 0.1 * errors[-1]  # the cheap level was run there
    assert errors[1] < 3 * errors[0]  # leaving out half the rows would cost far more than tenfold
