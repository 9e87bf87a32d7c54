from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from mfbo.designs import nested_design
from mfbo.models import LMCGP, RecursiveAR1GP
from mfbo.models._lmc.loss import LMCLoss
from mfbo.models._lmc.system import LMCHyperparameters
from mfbo.problems import Mesh
from tests.helpers import ar1_prior, at, condition, correlation, finite_differences, moments, stack, three_levels

QUERY = at(np.random.default_rng(5).random((9, 2)), np.arange(9) % 3)
LOOP = {(0, 1): "in", (0, 2): "in", (1, 2): "loop", (2, 1): "loop"}
FIXED = {"kernel": "matern52", "ranges": [0.3, 0.2, 0.4]}


def dense_prior(each, X):
    """Levels from `m` on are the latent processes."""
    x, s, m = X[:, :-1].numpy(), X[:, -1].long().numpy(), len(each.P)
    Q = np.vstack([each.scales.numpy()[:, None] * each.P.numpy(), np.eye(m)])[s]
    parts = [np.outer(q, q) * correlation(k, x, x, r) for q, k, r in zip(Q.T, each.kernels, each.ranges, strict=True)]
    return np.r_[[trend.item() for trend in each.trends], np.zeros(m)][s], sum(parts)


@pytest.mark.parametrize("structure", ["markovian", "symmetric", LOOP])
def test_outputs_and_latent_processes_equal_the_dense_posterior(structure):
    X, Y = three_levels(nested=False)
    model = LMCGP(X, Y, structure=structure, noise=["learn", "none", "none"], universal=False, **FIXED).fit()
    each = model.estimates()
    noise, points = each.noise.numpy()[X[:, -1].long()], torch.cat([X, QUERY, at(QUERY[:, :2], 3 + 1)])
    mean, covariance = condition(*dense_prior(each, points), Y[:, 0].numpy(), noise)
    latent = model.latent_posterior(QUERY[:, :2], 1)
    np.testing.assert_allclose(np.r_[moments(model, QUERY)[0], latent.mean[:, 0]], mean, atol=1e-7)
    np.testing.assert_allclose(
        [moments(model, QUERY)[1], latent.covariance_matrix], [covariance[:9, :9], covariance[9:, 9:]], atol=1e-7
    )
    prior = dense_prior(each, at(np.zeros((3, 2)), [0, 1, 2]))[1]
    np.testing.assert_allclose(each.correlation, prior / np.sqrt(np.outer(prior.diagonal(), prior.diagonal())))


def test_the_markovian_model_is_ar1_at_matched_parameters():
    X, Y = three_levels()
    model = LMCGP(X, Y, universal=False, noise="none", **FIXED).fit()
    each, levels = model.estimates(), []
    for t in range(3):
        rho = [each.couplings[t - 1, t] * (each.scales[t] / each.scales[t - 1]).item()] if t else []
        trend = each.trends[t] - (rho[0] * each.trends[t - 1] if t else 0)
        variance = each.scales[t].item() ** 2
        levels.append(
            SimpleNamespace(rho=rho, trend=trend, variance=variance, kernel="matern52", ranges=each.ranges[t])
        )
    dense = condition(*ar1_prior(levels, torch.cat([X, QUERY])), Y[:, 0].numpy())
    for ours, expected in zip(moments(model, QUERY), dense, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-7)
    fitted = RecursiveAR1GP(X, Y, noise="none", **FIXED).fit().estimates()
    assert [level.rho[0] for level in levels[1:]] == pytest.approx([level.rho.item() for level in fitted[1:]], rel=0.02)


def test_the_universal_posterior_adds_the_uncertainty_of_the_coupling_as_ar1_does():
    X, Y = three_levels(sizes=(40, 6))
    far = at([[0.5, 0.5], [0.9, 0.1], [0.1, 0.9]], 1)
    options = {"kernel": "matern52", "ranges": [0.5, 0.5], "noise": "none"}

    def widening(kind):
        wide, narrow = (
            moments(kind(X, Y, universal=flag, **options).fit(), far)[1].diagonal() for flag in (True, False)
        )
        return wide / narrow

    assert widening(LMCGP).max() > 1.2
    np.testing.assert_allclose(widening(LMCGP), widening(RecursiveAR1GP), rtol=0.15)


@pytest.mark.parametrize(
    ("structure", "P", "couplings"),
    [
        ("markovian", np.linalg.inv([[1, 0, 0], [1.5, 1, 0], [0, -0.8, 1]]), [-1.5, 0.8]),
        ("symmetric", [[1, -0.5], [-0.5, 1]], [-0.5]),
        (LOOP, np.linalg.inv([[1, 0, 0], [-0.9, 1, 0.4], [-0.9, 0.4, 1]]), [0.9, -0.4]),
    ],
)
def test_couplings_are_recovered_from_simulated_data(structure, P, couplings):
    ranges, errors = [[0.08, 0.3], [0.3, 0.08], [0.15, 0.15]][: len(P)], []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = rng.random((60, 2))
        latent = [np.linalg.cholesky(correlation("matern52", x, x, r)) @ rng.normal(size=60) for r in ranges]
        outputs = np.array([1.0, 200.0, 0.01])[: len(P), None] * (np.array(P) @ latent) + 5
        model = LMCGP(*stack(*((x, y) for y in outputs)), structure=structure, kernel="matern52", noise="none").fit()
        found = list(model.estimates().couplings.values())
        if structure == "symmetric" and abs(found[0]) > 1:  # the same model, with the latent processes swapped
            found = [1 / found[0]]
        errors.append(np.array(found) / couplings)
    # A coupling is a ratio of two scales, and one draw of a process fixes its scale to about a fifth.
    assert np.abs(np.log(np.median(errors, axis=0))).max() < 2.5 * 0.2 * np.sqrt(2 / 3)


@pytest.mark.parametrize("structure", ["markovian", "symmetric"])
def test_maximum_likelihood_is_a_maximum_of_the_dense_likelihood(structure):
    X, Y = three_levels(sizes=(20, 14), nested=False)
    options = {"kernel": "matern52", "noise": "none", "estimation": "maximum-likelihood"}
    each = LMCGP(X, Y, structure=structure, **options).fit().estimates()

    def loss(moves):
        P = each.P + torch.tensor([[0, moves[0] * (structure == "symmetric")], [moves[0], 0]])
        factors, trends = (
            torch.tensor(np.exp(moves[1:7])),
            list(torch.stack(each.trends) + torch.tensor(moves[7:, None])),
        )
        moved = replace(each, P=P, scales=each.scales * factors[:2], ranges=each.ranges * factors[2:].view(2, 2))
        mean, covariance = dense_prior(replace(moved, trends=trends), X)
        gaps = Y[:, 0].numpy() - mean
        return (np.linalg.slogdet(covariance)[1] + gaps @ np.linalg.solve(covariance, gaps)) / 2

    assert minimize(loss, np.zeros(9), method="L-BFGS-B").fun > loss(np.zeros(9)) - 0.05


@pytest.mark.parametrize("structure", ["symmetric", LOOP])
def test_the_gradient_matches_finite_differences(structure):
    model = LMCGP(*three_levels(nested=False), structure=structure)
    data = model._observations()[0]
    state = model._choose(data, search=False)
    families = [each.families(state["width"], 9)[0] for each in model._level_options]
    hyper = LMCHyperparameters(families, state["thetas"] - 1.5, 0 * state["mixing"] + 0.3, np.array([0.01, 0, 0.02]))
    search = LMCLoss(model._system(data, state), hyper)
    point = search.origin + 0.05
    np.testing.assert_allclose(
        search(point)[1], finite_differences(lambda p: search(p)[0], point), rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize(("depth", "level"), [(1, 2), (3, 2), (1, 0)])
def test_cross_validation_equals_dense_kriging_without_the_fold(depth, level):
    X, Y = three_levels()
    model = LMCGP(X, Y, structure="symmetric", noise="none", **FIXED).fit()
    fold = [40, 43] if level else [2, 20]
    report = model.cross_validate([fold], depth=depth, level=level)
    keep = ~((X[:, None, :2] == X[fold, :2]).all(-1).any(-1) & (X[:, 2] > level - depth) & (X[:, 2] <= level))
    points = torch.cat([X[keep], X[fold]])
    vague = 1e6 * (points[:, 2:] == points[:, 2]).numpy()  # an unknown mean per output
    mean, covariance = condition(
        np.zeros(len(points)), dense_prior(model.estimates(), points)[1] + vague, Y[keep, 0].numpy()
    )
    np.testing.assert_allclose(report.mean, mean, atol=1e-4)
    np.testing.assert_allclose(report.variance, covariance.diagonal(), rtol=1e-3)


def test_each_output_has_its_own_trend():
    x = np.linspace(0, 10, 30)
    X, Y = stack((x, np.sin(3 * x)), (x[::2], 100 - 7 * x[::2] - 2 * np.sin(3 * x[::2])))
    model = LMCGP(X, Y, trend=["constant", "linear"]).fit()
    assert model.estimates().trends[1][1] == pytest.approx(-7, abs=0.01)
    assert model.estimates().couplings[0, 1] < 0
    assert f"correlations {model.estimates().correlation[1, 0]:.4g}, 1" in model.summary()


@pytest.mark.parametrize("structure", ["markovian", "symmetric"])
def test_cheap_runs_cut_the_error_on_the_mesh_problem_a_hundredfold(structure):
    problem, fresh = Mesh(), np.random.default_rng(0).random((500, 2))
    designs = nested_design(problem.design_bounds, (78, 14), existing=[None, [[0, 0], [0, 1], [1, 0], [1, 1]]], seed=0)
    X, Y = stack(*((x, problem(at(x, k))) for k, x in enumerate(designs)))
    ours, plain = (
        np.mean((model.fit().posterior(at(fresh, 1)).mean[:, 0] - problem(at(fresh, 1))).numpy() ** 2)
        for model in (LMCGP(X, Y, structure=structure), RecursiveAR1GP(X[78:], Y[78:]))
    )
    assert ours < plain / 100
