"""The error's covariance over time, its first-stage fit, and the search that both models share."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize_scalar

from mfbo._kriging.correlations import GAUSSIAN, MATERN52
from mfbo._kriging.families import Stationary
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time import constants
from mfbo.models._space_time.first_stage import RunDifferences, fit_time_covariance
from mfbo.models._space_time.search import best_parameters, mode_to_mean
from mfbo.models._space_time.time_covariance import MonteCarloCovariance, SolverCovariance, scaled_time
from tests.models.space_time.helpers import PHI, assert_draws_have_covariance, error_covariance, error_std, runs_of

SOLVER, MONTE_CARLO = SolverCovariance(floor=True, power=None), MonteCarloCovariance()
BOTH = pytest.mark.parametrize("covariance", [SOLVER, MONTE_CARLO], ids=["solver", "monte-carlo"])
phi = torch.tensor(PHI)


def test_the_solvers_parameters_mean_what_their_prior_says():
    time = SolverCovariance(floor=False, power=None).in_user_units(phi, 1.0, 1.0)
    at_zero, at_one = error_std(np.array([0.0, 1.0]), time)
    lengthscale = (time["zeta"] + time["eta"]) ** 2 / time["eta"]  # one over the slope of the warped time
    found = at_one, np.log(at_zero / at_one), time["power"], lengthscale, time["eta"] / time["zeta"], time["nugget"]
    np.testing.assert_allclose(np.log(found), PHI[:6])
    assert time["floor"] == 0
    assert SOLVER.in_user_units(phi, 1.0, 1.0)["floor"] == pytest.approx(0.05)
    assert MONTE_CARLO.in_user_units(phi, 1.0, 1.0) == pytest.approx({"variance": 0.3**2})


@BOTH
def test_the_covariance_is_the_papers_in_the_users_units(covariance):
    t, time = np.array([0.5, 2, 7, 40, np.inf]), covariance.in_user_units(phi, settling=5.0, scale=3.0)
    scaled = scaled_time(torch.tensor(t), 5.0)
    dense = error_covariance(np.zeros((5, 1)), t, time)
    np.testing.assert_allclose(9 * covariance(phi, scaled[:, None], scaled), dense, rtol=1e-10)
    np.testing.assert_allclose(9 * covariance.noise(phi, scaled), time.get("nugget", 0) * dense.diagonal())


def test_the_prior_is_log_normal_and_options_hold_parameters():
    medians, stds, *bounds = constants.SOLVER_PRIOR.T
    prior = stats.norm(np.log(medians), stds)
    assert SOLVER.penalty(phi).item() == pytest.approx((prior.logpdf(prior.mean()) - prior.logpdf(PHI)).sum())
    np.testing.assert_allclose(SOLVER.bounds, np.log(bounds).T)
    held = SolverCovariance(floor=False, power=2.0)
    expected = SOLVER.bounds.copy()
    expected[2], expected[6] = np.log(2), np.log(medians[6])
    np.testing.assert_allclose(held.bounds, expected)
    np.testing.assert_allclose(np.exp(held.start), [*medians[:2], 2, *medians[3:]])
    assert np.flatnonzero(np.diff(MONTE_CARLO.bounds)).tolist() == [0]


@BOTH
def test_random_errors_have_that_covariance(covariance):
    x, t = np.array([[0.0], [0.0], [0.0], [0.7], [5.0]]), np.array([0.2, 0.5, 1.5, 0.5, 0.2])
    dense = error_covariance(x, t, covariance.in_user_units(phi, 1.0, 1.0), common=0.4)
    assert_draws_have_covariance(lambda shape: covariance.field(phi, 1, 0.4, shape)(*map(torch.tensor, (x, t))), dense)


def times_used(histories, converged, settling):
    differences = RunDifferences.of(histories, np.ones(len(histories), bool), np.array(converged), settling)
    pairs = zip(differences.times, differences.is_used, strict=True)
    return [[*(settling * t[:-1][used]).round().tolist(), float(t[-1])] for t, used in pairs]


def test_the_first_stage_spreads_twelve_times_from_the_burn_in_to_the_end_or_the_settling_time():
    histories = runs_of(np.zeros(100), np.zeros(66), np.zeros(8))
    assert times_used(histories, [True, False, False], 44.0) == [
        [*range(11, 45, 3), CONVERGED],
        [*range(11, 66, 5), 66 / 44],
        [4, 5, 6, 7, 8 / 44],
    ]
    # The burn-in leaves half of a typical run.
    assert times_used(runs_of(np.zeros(25), np.zeros(6), np.zeros(6)), [False] * 3, 100.0)[0][:-1] == [*range(3, 25, 2)]


def test_it_takes_forty_of_the_chosen_runs_evenly():
    histories = runs_of(*([run, 0] for run in range(81)))
    differences = RunDifferences.of(histories, np.arange(81) >= 2, np.zeros(81, bool), 2.0)
    assert differences.values[:, 0].tolist() == list(range(2, 81, 2))


def test_its_loss_is_that_of_each_runs_differences():
    rng, times = np.random.default_rng(0), [np.array([2.0, 3, 4]), np.array([1.0, 1.5, 1.75, 2])]
    values, noise = [rng.normal(size=len(t)) for t in times], 0.01 * rng.random(7)
    histories = runs_of(*zip(times, values, strict=True), noise=noise)
    differences = RunDifferences.of(histories, np.ones(2, bool), np.array([True, False]), 4.0)
    time, expected = SOLVER.in_user_units(phi, 4.0, 1.0), SOLVER.penalty(phi).item()
    for t, y, known in zip([np.array([2, 3, np.inf]), times[1]], values, np.split(noise, [3]), strict=True):
        K = error_covariance(np.zeros((len(t), 1)), t, time)
        K += np.diag(time["nugget"] * K.diagonal() + known)
        steps = np.diff(np.eye(len(t)), axis=0)
        expected -= stats.multivariate_normal(cov=steps @ K @ steps.T).logpdf(np.diff(y))
    assert differences.loss(SOLVER, phi).item() == pytest.approx(expected - 5 / 2 * np.log(2 * np.pi))


def test_the_first_stage_finds_the_least_loss():
    means = (3 * np.random.default_rng(0).normal(size=(10, 12))).cumsum(1) / np.arange(1, 13)
    differences = RunDifferences.of(runs_of(*means), np.ones(10, bool), np.zeros(10, bool), 12.0)

    def loss(log_std):
        return differences.loss(MONTE_CARLO, torch.tensor(np.r_[log_std, np.zeros(6)])).item()

    assert loss(fit_time_covariance(MONTE_CARLO, differences)[0]) < minimize_scalar(loss).fun + constants.TOLERANCE


def test_without_differences_it_returns_the_prior():
    differences = RunDifferences.of(runs_of([1], [2]), np.ones(2, bool), np.zeros(2, bool), 1.0)
    np.testing.assert_allclose(fit_time_covariance(SOLVER, differences), SOLVER.prior_mean)


@pytest.mark.parametrize("better", ["matern52", "gaussian"])
def test_the_search_starts_later_kernels_from_the_first_fit_and_keeps_the_best(better):
    families, optimum, starts = [Stationary(MATERN52, 1), Stationary(GAUSSIAN, 1)], np.array([0.5, 2.0, 9.0]), {}

    def evaluate(parameters, gradient):
        family, point = parameters
        if gradient:
            starts.setdefault(family.name, point.copy())
        return None, ((point - optimum) ** 2).sum() + (family.name != better), 2 * (point - optimum)

    bounds = np.array([(-5.0, 5.0), (1.0, 1.0)])
    family, point = best_parameters(evaluate, lambda *both: both, families, np.array([0.0, 1.0]), bounds, 1e-9)
    assert family.name == better
    np.testing.assert_allclose(point, [0.5, 2, 1], atol=1e-4)
    np.testing.assert_allclose(starts["matern52"], [families[0].start[0] + 1, 0, 1])
    np.testing.assert_allclose(starts["gaussian"], [0.5 - 0.6, 2, 1], atol=1e-4)


def test_a_fitted_variance_is_raised_to_its_posterior_mean():
    # A fitted variance of one from 21 runs means squares of 20, and the mean and 4 lengthscales leave 16 runs.
    assert mode_to_mean(21, 4) == pytest.approx(stats.invgamma(16 / 2, scale=20 / 2).mean())
    assert mode_to_mean(2, 1) == 3
