"""The posterior and the fit of Picheny and Ginsbourger's model, against dense computations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit

from mfbo._hierarchy.priors import weak_squares
from mfbo._kriging.correlations import MATERN52
from mfbo._kriging.families import Stationary
from mfbo.models import SpaceTimeGP
from mfbo.models._space_time.picheny.system import PichenyParameters, PichenySystem
from mfbo.models._space_time.search import mode_to_mean
from mfbo.models._space_time.time_covariance import MonteCarloCovariance, SolverCovariance
from tests.helpers import at, condition, correlation, finite_differences, histories, moments
from tests.models.space_time.helpers import (
    PHI,
    QUERY,
    assert_draws_have_covariance,
    error_covariance,
    first_stage_of,
    holding,
    ordinary_kriging,
    ragged,
    restricted_loss,
    with_noise,
)

STATE = {"theta": np.log([0.4, 0.6]), "space": np.array([0.3, -0.4, -0.6]), "phi": PHI, "scale": 1.7}
STATE |= {"centre": np.array([0.3, 0.6]), "width": np.array([0.8, 1.5])}
FAMILY = Stationary(MATERN52, 2)


def stated(**options):
    return holding(ragged(forecast=False, **options), **STATE)


def dense_prior(estimates, points):
    x, t = points[:, :-1].numpy(), points[:, -1].numpy()
    errors = error_covariance(x, t, estimates.time, estimates.error_ranges, estimates.common)
    return estimates.variance * correlation(estimates.kernel, x, x, estimates.ranges) + errors


def dense_posterior(model, query, keep=slice(None)):
    """From the rows in use, or some of them."""
    estimates = model.estimates()
    X = at(model.train_inputs[0][estimates.rows, :-1], estimates.times)[keep]
    y = model.train_Y[estimates.rows, 0].numpy()[keep]
    return ordinary_kriging(dense_prior(estimates, torch.cat([X, query])), y, estimates.noise.numpy()[keep])


def assert_moments(found, expected):
    for ours, dense in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"floor": True}, {"converged": False}, {"error": "monte-carlo"}])
def test_the_posterior_equals_the_dense_one(options):
    model = stated(**options)
    estimates = model.estimates()
    assert_moments(moments(model, QUERY), dense_posterior(model, QUERY))
    assert_moments(moments(model.target(), QUERY[4:, :2]), dense_posterior(model, QUERY[4:]))
    assert_moments([model.posterior(QUERY[:, None]).variance.ravel()], [dense_posterior(model, QUERY)[1].diagonal()])
    prior = model.forward(QUERY)
    assert_moments([prior.mean, prior.covariance_matrix], [estimates.mean, dense_prior(estimates, QUERY)])
    assert estimates.mean == pytest.approx(dense_posterior(model, at([[1e3, 1e3]], np.inf))[0].item())


def test_noise_is_the_known_noise_plus_a_share_of_the_errors_variance():
    model = holding(with_noise(ragged(), 0.03, power=1, noise="none"), **STATE)
    estimates = model.estimates()

    def expected(t):
        return 0.03 + 0.02 * error_covariance(np.zeros((len(t), 1)), t.numpy(), estimates.time).diagonal()

    np.testing.assert_allclose(estimates.noise, expected(estimates.times), rtol=1e-6)
    added = moments(model, QUERY, observation_noise=True)[1] - moments(model, QUERY)[1]
    np.testing.assert_allclose(added.diagonal(), expected(QUERY[:, -1]), rtol=1e-6)
    assert_moments(moments(model, QUERY), dense_posterior(model, QUERY))


def test_exact_values_get_a_hundred_times_the_usual_nugget():
    estimates = (model := stated(error="monte-carlo")).estimates()
    X = model.train_inputs[0][estimates.rows]
    expected = 100 * 4 * 16 * np.finfo(float).eps * dense_prior(estimates, X).diagonal()
    np.testing.assert_allclose(estimates.noise, expected)


def test_random_functions_have_the_prior_covariance():
    model = holding(ragged(forecast=False), **STATE | {"space": np.array([-1.0, -0.4, -0.6])})
    points = at([[0.2, 0.2], [0.2, 0.2], [0.4, 0.3], [0.3, 0.2]], [1, 9, 1, 1e30])
    process, dense = model._process.base, dense_prior(model.estimates(), points) / 1.7**2
    assert_draws_have_covariance(lambda shape: process.field(shape)(points[:, :2], points[:, 2]), dense)


def small_system(covariance, runs):
    rng, run = np.random.default_rng(0), np.arange(3 * runs - 1) // 3
    t, y = np.resize([0.3, 0.6, 1.0], len(run)), rng.normal(size=runs)[run] + 0.3 * rng.normal(size=len(run))
    return PichenySystem(covariance, rng.random((runs, 2)) - 0.5, run, t, y, 0.01 * rng.random(len(run)))


def dense_loss(system, point):
    theta, (log_variance, log_ratio, logit), phi = point[:2], point[2:5], torch.tensor(point[5:])
    x, runs, time = system.designs[system.run], len(system.designs), system.time_covariance.in_user_units(phi, 1, 1)
    errors = error_covariance(x, system.t, time, np.exp(theta + log_ratio), expit(logit))
    K = np.exp(log_variance) * correlation("matern52", x, x, np.exp(theta)) + errors
    K += np.diag(time.get("nugget", 0) * errors.diagonal() + system.known_noise)
    prior_shape = {2: 1.0, 3: 0.5}.get(runs, 0.0)  # which with the runs' half each, less one, is at least 1.5
    penalty = prior_shape * log_variance + weak_squares(runs) / 2 / np.exp(log_variance)
    penalty -= stats.norm.logpdf([log_ratio, logit], scale=[1.5, 2]).sum()
    return (
        restricted_loss(K, system.y) + penalty + FAMILY.penalty(theta)[0] + system.time_covariance.penalty(phi).item()
    )


@pytest.mark.parametrize("runs", [2, 3, 6])
@pytest.mark.parametrize("covariance", [SolverCovariance(True, None), MonteCarloCovariance()], ids=["solver", "mean"])
def test_the_loss_and_its_gradient_equal_the_dense_ones(covariance, runs):
    system, point = small_system(covariance, runs), np.r_[STATE["theta"], STATE["space"], PHI]
    _, loss, gradient = system.evaluate(PichenyParameters.unpack(FAMILY, point))
    _, other_loss, _ = system.evaluate(PichenyParameters.unpack(FAMILY, point / 2), gradient=False)
    assert loss - other_loss == pytest.approx(dense_loss(system, point) - dense_loss(system, point / 2))
    np.testing.assert_allclose(gradient, finite_differences(lambda p: dense_loss(system, p), point), atol=1e-5)


@pytest.mark.parametrize("joint", [False, True])
def test_the_fit_reaches_the_best_variance_and_then_raises_it_to_its_mean(joint):
    system = small_system(SolverCovariance(True, None), 9)
    found = system.fit([FAMILY], PHI, joint)
    assert np.array_equal(found.phi, PHI) != joint
    mode = found.space - [np.log(mode_to_mean(9, 2)), 0, 0]
    losses = [system.evaluate(replace(found, space=mode + np.array([step, 0, 0])))[1] for step in (0, -0.5, 0.5)]
    assert np.argmin(losses) == 0


def test_the_time_parameters_come_from_converged_runs_alone_or_else_from_a_joint_fit():
    model = ragged(forecast=False, kernel="matern52").fit()
    converged = model.estimates().converged.numpy()
    np.testing.assert_array_equal(model.state.phi, first_stage_of(model, converged, converged))
    assert model.estimates().time["power"] != 1
    model = ragged(forecast=False, kernel="matern52", converged=False).fit()
    assert np.abs(model.state.phi.numpy() - first_stage_of(model, np.ones(16, bool), np.zeros(16, bool))).max() > 0.01
    assert model.estimates().time["power"] == 1


def test_a_running_means_earlier_values_are_screened_by_its_last():
    rng, t = np.random.default_rng(0), np.arange(1, 21)
    x, limits, _ = histories(30)
    table = limits[:, None] + 0.5 * rng.normal(size=(30, 20)).cumsum(1) / t
    model = SpaceTimeGP.from_histories(x, table, error="monte-carlo", kernel="matern52").fit()
    estimates = model.estimates()
    assert len(estimates.rows) == 30
    assert estimates.time["variance"] == pytest.approx(0.25, rel=4 * np.sqrt(2 / (30 * 11)))  # 11 differences a run
    query = torch.cat([QUERY[4:], at(x[:2], np.inf)])
    K = dense_prior(estimates, torch.cat([model.train_inputs[0], query]))
    assert_moments(moments(model, query), ordinary_kriging(K, table.ravel()))


@pytest.mark.parametrize("folds", [None, 3])
def test_cross_validation_leaves_out_whole_runs(folds):
    model = stated()
    estimates, X = model.estimates(), model.train_inputs[0]
    lasts = np.cumsum([40] * 4 + [12] * 6 + [7] * 6) - 1
    parts = lasts[:, None] if folds is None else [lasts[start::3][::-1].tolist() for start in range(3)]
    report = model.cross_validate(folds and parts)
    assert report.rows.tolist() == lasts.tolist()
    for part in parts[:3]:
        rows = np.sort(part)
        used = [estimates.rows.tolist().index(row) for row in rows]
        keep = ~np.isin(X[estimates.rows, 0], X[rows, 0])
        mean, covariance = dense_posterior(model, at(X[rows, :2], estimates.times[used]), keep)
        variance = covariance.diagonal() + estimates.noise[used].numpy()
        assert_moments([each[np.isin(lasts, rows)] for each in (report.mean, report.variance)], [mean, variance])


def test_near_keeps_the_fit_and_only_the_runs_nearby():
    marks = torch.arange(len(ragged().train_Y)) < 80
    model = holding(with_noise(ragged(), 1e-3, reduce="last-three", power=1, converged=marks), **STATE)
    estimates, x = model.estimates(), model.train_inputs[0][0, :2] + 0.02
    designs = model.train_inputs[0][estimates.rows, :2]
    is_near = correlation("matern52", designs, x[None], estimates.ranges)[:, 0] > 0.6
    near = model.near(x, 0.6)
    assert 0 < is_near.sum() < len(is_near)
    assert near.estimates().times.tolist() == estimates.times[is_near].tolist()
    assert_moments(moments(near, QUERY), dense_posterior(near, QUERY))
    assert near.estimates().time == estimates.time
    with pytest.raises(ValueError, match="No run correlates"):
        model.near(x + 50, 0.6)
    for call in (lambda: model.near(x[:1], 0.6), lambda: ragged().near(x, 0.6)):
        with pytest.raises(ValueError, match="a fitted model, and one design of 2 values"):
            call()


@pytest.mark.parametrize("criterion", ["imse", "max-variance"])
def test_the_planner_scores_each_length_by_the_variance_that_would_remain(criterion):
    model, bounds = stated(), np.array([[0.3, 0.5], [0.9, 0.5]])  # a line, which 512 probes fill evenly
    plan = model.plan(41, criterion=criterion, bounds=bounds, lengths=[2, 10, 41, 42])
    assert list(plan.scores) == [2, 10, 41]
    assert plan.scores[plan.length] == min(plan.scores.values())
    assert plan.designs.shape == (41 // plan.length, 2) == (plan.runs, 2)
    assert ((bounds[0] <= plan.designs.numpy()) & (plan.designs.numpy() <= bounds[1])).all()
    points = torch.cat([at(plan.designs, plan.length), at(np.linspace(*bounds, 513), np.inf)])
    noise = (moments(model, points[:1], observation_noise=True)[1] - moments(model, points[:1])[1]).item()
    left = condition(*dense_posterior(model, points), np.zeros(plan.runs), noise)[1].diagonal()
    # The two sets of probes are a step apart at most.
    expected = left.mean() if criterion == "imse" else left.max()
    assert plan.scores[plan.length] == pytest.approx(expected, abs=2 * np.abs(np.diff(left)).max())
