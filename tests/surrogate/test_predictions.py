"""What a surrogate predicts, against the functions and distributions that its data came from."""

import numpy as np
import pytest
from scipy.stats import qmc

import mfbo
from mfbo.designs import nested_design
from tests.helpers import ar1_sample, cheap_forrester, forrester, rmse

GRID = np.linspace(0, 1, 200)


def bowl(x):
    return (x[:, 0] - 0.3) ** 2 + 2 * (x[:, 1] - 0.4) ** 2 + 0.3 * np.sin(4 * (x[:, 0] - 0.3)) ** 2


def bowls(seed, distort=lambda y, x: y, sizes=(50, 15)):
    """Two levels of a smooth function, seen through `distort`, and fresh designs."""
    low, top = nested_design([(0, 1)] * 2, sizes, seed=seed)
    outputs = [distort(0.8 * bowl(low) + 0.1 * low[:, 0] - 0.05, low), distort(bowl(top), top)]
    return [low, top], outputs, np.random.default_rng(seed).random((300, 2))


def covered(surrogate, x, truth, probability=0.95):
    lower, upper = surrogate.interval(x, probability)
    return np.mean((lower <= truth) & (truth <= upper))


@pytest.mark.parametrize("top_rows", [3, 10])
def test_intervals_hold_their_probability_on_data_from_the_model(top_rows):
    shares = []
    for seed in range(16):
        X, y, x, truth = ar1_sample(np.random.default_rng(seed), 4, (30, top_rows), 100)
        surrogate = mfbo.Surrogate(link="linear").fit(X, y)
        shares.append([covered(surrogate, x, truth, probability) for probability in (0.5, 0.95)])
    # The share of one data set varies by about 0.2 and 0.1, and these are three standard errors of the mean.
    assert (np.abs(np.mean(shares, axis=0) - [0.5, 0.95]) < [0.15, 0.075]).all()


@pytest.mark.parametrize("seed", range(2))
def test_outputs_that_span_decades(seed):
    X, y, x = bowls(seed, lambda y, x: 10 ** (5 * y))
    surrogate = mfbo.Surrogate().fit(X, y)
    assert np.median(np.abs(np.log10(surrogate.predict(x)) - 5 * bowl(x))) < 0.05  # of seven decades
    assert surrogate.summary().count("logarithm") == 2
    assert "logarithm" not in mfbo.Surrogate(warp="none").fit(X, y).summary()


@pytest.mark.parametrize("penalty", [1e6, -1e30])
def test_a_penalty_value_does_not_spoil_the_rest(penalty):
    X, y, x = bowls(0, lambda y, x: np.where(x.sum(1) > 1.4, penalty, y), (60, 20))
    surrogate, inside = mfbo.Surrogate().fit(X, y), x[x.sum(1) < 1.1]
    assert np.median(np.abs(surrogate.predict(inside) - bowl(inside))) < 0.2 * bowl(inside).std()
    assert "squashed" in surrogate.summary()
    predictions = surrogate.predict(x) / penalty
    assert predictions.max() < 1.01  # undoing the warp must not invent values far past the penalty


@pytest.mark.parametrize("seed", range(3))
def test_gaussian_outputs_with_a_linear_link_are_left_alone(seed):
    X, y, _, _ = ar1_sample(np.random.default_rng(seed), 3, (40, 12))
    summary = mfbo.Surrogate().fit(X, y).summary()
    assert (summary.count("warp    none"), summary.count("non-linear")) == (2, 0)


@pytest.mark.parametrize("distort", [lambda y, x: y, lambda y, x: np.exp(6 * y)], ids=["plain", "warped"])
def test_units_and_signs_do_not_matter(distort):
    X, y, x = bowls(1, distort, (25, 8))
    first = mfbo.Surrogate().fit(X, y)
    stretch = np.array([1e3, 1e-2])
    second = mfbo.Surrogate().fit([each * stretch for each in X], [-4 * y[0] + 3, -0.5 * y[1] + 64])
    lower, upper = first.interval(x)
    # The draws of the ranges differ, by a small part of the uncertainty that they stand for.
    assert (np.abs((second.predict(x * stretch) - 64) / -0.5 - first.predict(x)) < 0.1 * (upper - lower)).all()


def wave(x):
    return np.sin(8 * np.pi * x)


@pytest.mark.parametrize("nested", [True, False])
def test_a_non_linear_link(nested):
    low = np.linspace(0, 1, 50)
    top = low[np.linspace(0, 49, 14).round().astype(int)] if nested else np.linspace(0, 1, 14)
    data = [low, top], [wave(low), (top - np.sqrt(2)) * wave(top) ** 2]
    surrogate, truth = mfbo.Surrogate().fit(*data), (GRID - np.sqrt(2)) * wave(GRID) ** 2
    assert (
        rmse(surrogate.predict(GRID), truth)
        < 0.05
        < rmse(mfbo.Surrogate(link="linear").fit(*data).predict(GRID), truth)
    )
    assert "non-linear in level 0" in surrogate.summary()


def test_a_non_linear_link_passes_on_the_doubt_about_the_level_below():
    low = np.linspace(0, 0.6, 25)
    surrogate = mfbo.Surrogate(link="nonlinear").fit([low, low[::2]], [wave(low), np.exp(wave(low[::2]))])
    below, top = (np.ravel(surrogate.interval([0.68], 0.5, level=level)) for level in (0, 1))
    assert np.ptp(top) > 0.7 * np.ptp(np.exp(below))


@pytest.mark.parametrize("seed", range(2))
def test_a_middle_level_with_a_non_linear_link_is_not_taken_for_noise(seed):
    def middle(x):
        return (x - 1.4) * wave(x) ** 2

    X = [each[:, 0] for each in nested_design([(0, 1)], (40, 15, 6), seed=seed)]
    y = [wave(X[0]), middle(X[1]), middle(X[2]) * X[2] + X[2] ** 2]
    surrogate = mfbo.Surrogate().fit(X, y)
    for level in range(3):
        np.testing.assert_allclose(surrogate.predict(X[level], level=level), y[level], atol=1e-3)
    assert rmse(surrogate.predict(GRID, level=1), middle(GRID)) < 0.2 * middle(GRID).std()


@pytest.mark.parametrize("shared", [True, False])
def test_roughness_that_the_top_level_shares_is_told_from_noise(shared):
    rng = np.random.default_rng(0)
    x, rough = rng.random((200, 1)), 0.2 * rng.normal(size=200)
    top = 2 * np.sin(30 * x[:, 0]) + 2 * rough * shared + x[:, 0]
    surrogate = mfbo.Surrogate().fit([x, x[:15]], [np.sin(30 * x[:, 0]) + rough, top[:15]])
    assert rmse(surrogate.predict(x[15:]), top[15:]) < 0.2  # half the roughness at the top
    assert ("the levels above share" in surrogate.summary()) == shared


def test_the_interval_of_a_noisy_level_includes_the_noise():
    rng = np.random.default_rng(0)
    x = rng.random(300)
    lower, upper = mfbo.Surrogate().fit(x, np.sin(5 * x) + 0.1 * rng.normal(size=300)).interval(GRID)
    assert np.median(upper - lower) == pytest.approx(2 * 1.96 * 0.1, rel=0.15)


def test_importance_matches_ishigamis_total_indices():
    x = np.pi * (2 * qmc.Sobol(3, rng=0).random(256) - 1)
    low = np.sin(x[:, 0]) + 7 * np.sin(x[:, 1]) ** 2
    top = low + 0.1 * x[:, 2] ** 4 * np.sin(x[:, 0])
    found = mfbo.Surrogate().fit([x, x[:160]], [low, top[:160]]).importance()
    assert found == pytest.approx({"x0": 0.5576, "x1": 0.4424, "x2": 0.2437}, abs=0.03)


@pytest.mark.parametrize("depth", [None, 1])
def test_cross_validation_is_a_new_fit_without_the_fold(depth):
    low = np.linspace(0, 1, 11)
    top = low[::2]
    report = (
        mfbo.Surrogate().fit([low, top], [cheap_forrester(low), forrester(top)]).cross_validate([[3, 1]], depth=depth)
    )
    kept = [low if depth else np.delete(low, [2, 6]), np.delete(top, [1, 3])]
    refit = mfbo.Surrogate().fit(kept, [cheap_forrester(kept[0]), forrester(kept[1])])
    np.testing.assert_allclose(
        [report.mean, *report.bounds], [refit.predict(top[[1, 3]]), *refit.interval(top[[1, 3]])]
    )
    assert report.rmse == pytest.approx(rmse(refit.predict(top[[1, 3]]), forrester(top[[1, 3]])))
    for probability in (0.2, 0.6, 0.95):
        assert report.coverage(probability) == covered(refit, top[[1, 3]], forrester(top[[1, 3]]), probability)


@pytest.mark.parametrize("top", [[0.5], [0.2, 0.8]])
@pytest.mark.parametrize("constant", [False, True])
def test_very_little_data(top, constant):
    low = np.linspace(0, 1, 9)
    outputs = [0 * low + 3, np.full(len(top), 5.0)] if constant else [cheap_forrester(low), forrester(np.array(top))]
    surrogate = mfbo.Surrogate().fit([low, top], outputs)
    lower, upper = surrogate.interval(GRID)
    np.testing.assert_allclose(surrogate.predict(top), outputs[1], atol=1e-4)
    assert (np.isfinite(upper - lower) & (lower < upper)).all()
