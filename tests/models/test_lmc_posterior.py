"""`LMCGP` at stored hyperparameters, against dense computations."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from mfbo.models import LMCGP
from mfbo.models._lmc import constants
from tests.helpers import ar1_prior, at, condition, correlation, finite_differences, moments, three_levels

QUERY = at(np.random.default_rng(5).random((6, 2)), np.arange(6) % 3)
LOOP = {(0, 1): "in", (0, 2): "in", (1, 2): "loop", (2, 1): "loop"}
OFFSETS, SCALES, NOISE = np.array([0.5, -1.0, 2.0]), np.array([1.5, 0.7, 3.0]), np.array([0.02, 0.0, 0.01])
CENTRE, WIDTH = np.array([0.4, 0.6]), np.array([0.8, 1.3])
LENGTHSCALES = np.array([[0.3, 0.2], [0.2, 0.4], [0.25, 0.15]])
KERNELS = ["matern52", "gaussian", "matern52"]
RAW = np.array([0.2, -0.4, -0.1, 0.6, -0.3, 0.25])
COUPLINGS = {"markovian": 2, "symmetric": 3, "loop": 2}


def loadings(structure, raw):
    """`Q` in the user's units, by the formulas of Garland et al."""
    scales, (a, b), identity = np.exp(raw[:3]), raw[3:5], np.eye(3)
    if structure == "symmetric":
        P = np.array([[1, a, b], [a, 1, raw[5]], [b, raw[5], 1]])
    elif structure == "markovian":
        P = np.linalg.inv(identity - np.diag([a, b] * scales[:2] / scales[1:], -1))
    else:
        loop = np.tanh(b) * (1 - 1e-6)
        P = np.linalg.inv(identity - [[0, 0, 0], [a, 0, loop], [a, loop, 0]])
    return (SCALES * scales)[:, None] * P


def covariance(structure, X, raw=RAW):
    """Levels from 3 on are the latent processes."""
    x, s = X[:, :-1].numpy(), X[:, -1].long().numpy()
    Q = np.vstack([loadings(structure, raw), np.eye(3)])[s]
    return sum(np.outer(Q[:, k], Q[:, k]) * correlation(KERNELS[k], x, x, LENGTHSCALES[k]) for k in range(3))


def stored(structure, X, Y, Yvar=None, **options):
    model = LMCGP(X, Y, Yvar, structure=LOOP if structure == "loop" else structure, levels=[0, 1, 2], **options)
    units = {"centre": CENTRE, "width": WIDTH, "offsets": OFFSETS, "scales": SCALES}
    latents = {"families": [0, 1, 0], "thetas": np.log(LENGTHSCALES / WIDTH)}
    model.state.store(units | latents | {"mixing": RAW[: 3 + COUPLINGS[structure]], "noise": NOISE})
    return model


def data(sizes=(8, 6, 5), nested=False):
    """With each row's known noise, and its whole noise."""
    X, Y = three_levels(sizes=sizes, nested=nested)
    known = np.linspace(0.01, 0.03, len(X))
    return X, Y, torch.tensor(known)[:, None], known + (NOISE * SCALES**2)[X[:, -1].long()]


def indicators(X):
    return np.eye(6)[X[:, -1].long(), :3]


def least_squares(K, H, y, precision=0.0):
    return np.linalg.solve(H.T @ np.linalg.solve(K, H) + precision, H.T @ np.linalg.solve(K, y))


@pytest.mark.parametrize("structure", COUPLINGS)
def test_outputs_and_latent_processes_equal_the_dense_posterior(structure):
    X, Y, Yvar, noise = data()
    model = stored(structure, X, Y, Yvar, universal=False)
    trend = least_squares(covariance(structure, X) + np.diag(noise), indicators(X), Y[:, 0].numpy())
    found = [model.posterior(QUERY), *(model.latent_posterior(QUERY[:, :2], k) for k in range(3))]
    for posterior, query in zip(found, [QUERY, *(at(QUERY[:, :2], 3 + k) for k in range(3))], strict=True):
        points = torch.cat([X, query])
        mean, expected = condition(indicators(points) @ trend, covariance(structure, points), Y[:, 0].numpy(), noise)
        np.testing.assert_allclose(posterior.mean[:, 0], mean, atol=1e-8)
        np.testing.assert_allclose(posterior.covariance_matrix, expected, atol=1e-8)


@pytest.mark.parametrize("structure", COUPLINGS)
def test_the_universal_posterior_is_linear_in_the_trends_and_the_raw_loadings(structure):
    X, Y, Yvar, noise = data()
    y, n, points = Y[:, 0].numpy(), len(X), torch.cat([X, QUERY])
    prior, H = covariance(structure, points), indicators(points)
    K = prior[:n, :n] + np.diag(noise)
    trend = least_squares(K, H[:n], y)
    weights = np.linalg.solve(K, y - H[:n] @ trend)
    slopes = finite_differences(lambda raw: covariance(structure, points, raw)[:, :n] @ weights, RAW).T
    expected = condition(H @ trend, prior + 1e6 * H @ H.T + slopes @ slopes.T, y, noise)[1]
    mean, found = moments(stored(structure, X, Y, Yvar), QUERY)
    np.testing.assert_allclose(mean, H[n:] @ trend + prior[n:, :n] @ weights, atol=1e-8)
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=1e-5)


def test_the_markovian_model_is_ar1_at_matched_parameters():
    model = stored("markovian", *data()[:2])
    each, levels = model.estimates(), []
    for t in range(3):
        rho = [each.couplings[t - 1, t] * (each.scales[t] / each.scales[t - 1]).item()] if t else []
        trend = each.trends[t] - (rho[0] * each.trends[t - 1] if t else 0)
        latent = {"variance": each.scales[t].item() ** 2, "kernel": each.kernels[t], "ranges": each.ranges[t]}
        levels.append(SimpleNamespace(rho=rho, trend=trend, **latent))
    prior, (mean, expected) = model.forward(QUERY), ar1_prior(levels, QUERY)
    np.testing.assert_allclose(prior.mean, mean, atol=1e-9)
    np.testing.assert_allclose(prior.covariance_matrix, expected, atol=1e-9)


@pytest.mark.parametrize("rows", range(5))
def test_an_output_with_under_four_rows_gets_a_process_of_its_own_where_couplings_feed_back(rows):
    X, Y, Yvar, noise = data((8, 4, rows))
    points = torch.cat([X, QUERY])
    x, top = points[:, :2].numpy(), indicators(points)[:, 2] * SCALES[2]
    lengthscales = 0.4 * np.sqrt(2) * WIDTH / constants.OWN_LENGTHSCALE_RATIO
    own = [*constants.OWN_VARIANCES, 0][rows] * np.outer(top, top) * correlation("matern52", x, x, lengthscales)
    prior, model = covariance("loop", points) + own, stored("loop", X, Y, Yvar)
    np.testing.assert_allclose(model.forward(points).covariance_matrix, prior, atol=1e-9)
    offsets, H = indicators(points) @ OFFSETS, indicators(points) * SCALES
    trends = H @ np.diag([1e6, 1e6, 1e6 if rows else 1 / constants.EMPTY_INTERCEPT_PRECISION]) @ H.T
    np.testing.assert_allclose(
        moments(model, QUERY)[0], condition(offsets, prior + trends, Y[:, 0].numpy(), noise)[0], atol=1e-4
    )


@pytest.mark.parametrize(
    ("structure", "options"),
    [("markovian", {}), ("loop", {"universal": False}), ("loop", {"estimation": "maximum-likelihood"})],
)
def test_no_other_output_does(structure, options):
    model = stored(structure, *data((8, 4, 2))[:2], **options)
    np.testing.assert_allclose(model.forward(QUERY).covariance_matrix, covariance(structure, QUERY), atol=1e-9)


def test_each_output_has_its_own_trend_under_a_vague_prior():
    X, Y, Yvar, noise = data((8, 2, 5))  # two rows cannot fix a plane, so the prior counts
    trends = stored("markovian", X, Y, Yvar, trend=["constant", "linear", lambda x: 1e-4 * x]).estimates().trends
    x, s = X[:, :2].numpy(), X[:, 2].long().numpy()
    H = block_diag(np.ones((8, 1)), np.c_[np.ones(2), (x[8:10] - CENTRE) / WIDTH], 1e-4 * x[10:]) * SCALES[s, None]
    precision = np.diag([0, 0, *[constants.POLYNOMIAL_PRECISION] * 2, *[constants.USER_TREND_PRECISION] * 2])
    y = Y[:, 0].numpy() - OFFSETS[s]
    c = least_squares(covariance("markovian", X) + np.diag(noise), H, y, precision)
    slopes = SCALES[1] * c[2:4] / WIDTH
    np.testing.assert_allclose(trends[0], OFFSETS[0] + SCALES[0] * c[0])
    np.testing.assert_allclose(trends[1], np.r_[OFFSETS[1] + SCALES[1] * c[1] - slopes @ CENTRE, slopes], rtol=1e-6)
    np.testing.assert_allclose(trends[2], SCALES[2] * c[4:] + [OFFSETS[2], 0], rtol=1e-6)


def test_the_estimates_are_in_the_users_units():
    X, Y, Yvar, noise = data((8, 1, 5))
    model = stored("symmetric", X, Y, Yvar, universal=False)
    each, Q = model.estimates(), loadings("symmetric", RAW)
    stds, usual_noise = np.linalg.norm(Q, axis=1), [noise[:8].mean(), noise[8], noise[9:].mean()]
    np.testing.assert_allclose(each.scales[:, None] * each.P, Q)
    np.testing.assert_allclose(each.covariance, Q @ Q.T)
    np.testing.assert_allclose(each.correlation, Q @ Q.T / np.outer(stds, stds))
    np.testing.assert_allclose(each.ranges, LENGTHSCALES)
    np.testing.assert_allclose(each.noise, usual_noise)
    assert (each.couplings, each.kernels) == ({(0, 1): 0.6, (0, 2): -0.3, (1, 2): 0.25}, KERNELS)
    assert "gaussian kernel, ranges 0.2, 0.4" in model.summary()
    assert "row of P     0.6, 1, 0.25" in model.summary()
    added = moments(model, QUERY[:3], observation_noise=True)[1] - moments(model, QUERY[:3])[1]
    np.testing.assert_allclose(added, np.diag(usual_noise), atol=1e-8)


@pytest.mark.parametrize(("depth", "level"), [(1, None), (2, 2), (3, 2), (2, 1), (1, 0)])
def test_cross_validation_equals_dense_kriging_without_the_fold(depth, level):
    X, Y, Yvar, noise = data(nested=True)
    output = 2 if level is None else level
    folds = np.array([[0, 3], [1, 4]]) + [0, 8, 14][output]
    report = stored("symmetric", X, Y, Yvar).cross_validate(folds.tolist(), depth=depth, level=level)
    for fold in folds:
        same_design = (X[:, None, :2] == X[fold, :2]).all(-1).any(-1)
        keep = ~(same_design & (X[:, 2] > output - depth) & (X[:, 2] <= output)).numpy()
        points = torch.cat([X[keep], X[fold]])
        prior = covariance("symmetric", points) + 1e6 * indicators(points) @ indicators(points).T
        mean, expected = condition(np.zeros(len(points)), prior, Y[keep, 0].numpy(), noise[keep])
        np.testing.assert_allclose(report.mean[np.isin(report.rows, fold)], mean, atol=1e-4)
        np.testing.assert_allclose(report.variance[np.isin(report.rows, fold)], expected.diagonal() + noise[fold], 1e-4)


def test_bad_arguments():
    model = stored("markovian", *data()[:2])
    for latent in (-1, 3, 1.0):
        with pytest.raises(ValueError, match="`latent` must be from 0 to 2"):
            model.latent_posterior(QUERY[:, :2], latent)
    for depth in (0, 4, 1.0):
        with pytest.raises(ValueError, match="`depth` must be between 1 and the 3 levels"):
            model.cross_validate(depth=depth)
    for option in ("estimation", "kernel"):
        with pytest.raises(ValueError, match=f"`{option}` must be one of"):
            LMCGP(*data()[:2], **{option: "best"})
