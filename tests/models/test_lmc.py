"""Whole fits of `LMCGP`."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from mfbo.designs import nested_design
from mfbo.models import LMCGP, RecursiveAR1GP
from mfbo.problems import Mesh
from tests.helpers import at, correlation, stack, three_levels

LOOP = {(0, 1): "in", (0, 2): "in", (1, 2): "loop", (2, 1): "loop"}


def dense_prior(each, X):
    x, s = X[:, :-1].numpy(), X[:, -1].long().numpy()
    Q = (each.scales.numpy()[:, None] * each.P.numpy())[s]
    parts = [np.outer(q, q) * correlation(k, x, x, r) for q, k, r in zip(Q.T, each.kernels, each.ranges, strict=True)]
    return np.array([trend.item() for trend in each.trends])[s], sum(parts)


def test_the_markovian_fit_finds_the_ar1_fits_rho():
    X, Y = three_levels()
    options = {"kernel": "matern52", "ranges": [0.3, 0.2, 0.4], "noise": "none"}
    ours, theirs = (kind(X, Y, **options).fit().estimates() for kind in (LMCGP, RecursiveAR1GP))
    rho = [ours.couplings[t - 1, t] * (ours.scales[t] / ours.scales[t - 1]).item() for t in (1, 2)]
    assert rho == pytest.approx([level.rho.item() for level in theirs[1:]], rel=0.02)


@pytest.mark.parametrize(
    ("structure", "P", "couplings"),
    [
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


def test_a_slope_and_a_negative_coupling_are_found():
    x = np.linspace(0, 10, 30)
    X, Y = stack((x, np.sin(3 * x)), (x[::2], 100 - 7 * x[::2] - 2 * np.sin(3 * x[::2])))
    model = LMCGP(X, Y, trend=["constant", "linear"]).fit()
    assert model.estimates().trends[1][1] == pytest.approx(-7, abs=0.01)
    assert model.estimates().couplings[0, 1] < 0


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
