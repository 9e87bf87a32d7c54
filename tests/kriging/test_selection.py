"""The choice of a kernel and of noise, against searches on a grid and the documented handicaps."""

from dataclasses import replace

import numpy as np
import pytest
from linear_operator.utils.errors import NotPSDError

from mfbo._kriging import constants
from mfbo._kriging.correlations import GAUSSIAN, MATERN52
from mfbo._kriging.families import Stationary
from mfbo._kriging.likelihood import Hyperparameters, KrigingLoss, KrigingSystem, Profile
from mfbo._kriging.regression import Prior
from mfbo._kriging.selection import Selection, _with_little_noise, polish, rounded
from tests.helpers import correlation

FAMILIES = [Stationary(MATERN52, 1), Stationary(GAUSSIAN, 1)]


def system_of(rows, noise=0.0, nugget=1e-12, function=lambda u: np.sin(14 * u) + np.abs(u)):
    u = np.linspace(-0.5, 0.5, rows)
    y = function(u) + noise * np.random.default_rng(0).normal(size=rows)
    return KrigingSystem(u[:, None], y, np.ones((rows, 1)), np.zeros((rows, 0)), None, 0 * u, Prior.jeffreys(1), nugget)


def selection(noise="auto", families=FAMILIES):
    return Selection(families, noise, "restricted", 1e-5)


def hyper_at(log_lengthscale, noise=0.0, variance=1.0, family=FAMILIES[0]):
    return Hyperparameters(family, np.array([log_lengthscale]), noise, variance, np.zeros(0))


def loss_of(system, hyper):
    return system.profile(hyper, "restricted", 0).loss


def test_no_point_of_a_grid_beats_the_fit():
    system = system_of(14)
    best, fits = selection("none").fit(system)
    grid = [hyper_at(each, family=family) for family in FAMILIES for each in np.linspace(-4, -1.3, 60)]
    assert loss_of(system, best) <= min(loss_of(system, each) for each in grid) + 1e-4
    assert [(each.family.name, each.noise) for each in fits] == [("matern52", 0), ("gaussian", 0)]


@pytest.mark.parametrize(
    ("option", "noise", "variance", "handicap"),
    [("auto", 0, 1, 0), ("auto", 0, 1e7, 6), ("auto", 1e-6, 20, 3), ("auto", 1e-4, 0.05, 3 + 5), ("learn", 1e-6, 1, 3)],
)
def test_the_handicaps_of_fits_that_do_not_interpolate(option, noise, variance, handicap):
    fit = Profile(hyper_at(0.0, noise, variance), 1.5, None)
    assert selection(option)._handicapped_loss(system_of(10), fit) == 1.5 + handicap


@pytest.mark.parametrize("rows", [60, 300])
@pytest.mark.parametrize(
    ("option", "std", "noisy"), [("auto", 0, 0), ("auto", 0.1, 1), ("none", 0.1, 0), ("learn", 0, 1)]
)
def test_noise_is_found_where_it_is_and_as_the_option_says(rows, option, std, noisy):
    best, fits = selection(option).fit(system_of(rows, std, function=lambda u: np.sin(14 * u)))
    assert (best.noise > 0, bool(fits)) == (noisy, rows <= 250)
    if noisy and std:
        assert (best.noise * best.variance) ** 0.5 == pytest.approx(std, rel=4 / (2 * rows) ** 0.5)


@pytest.mark.parametrize(
    ("option", "noise", "reused"),
    [("auto", 0, 1), ("auto", 0.1, 1), ("none", 0, 1), ("none", 0.1, 0), ("learn", 0, 0), ("learn", 0.1, 1)],
)
def test_many_rows_start_from_a_previous_fit_if_its_noise_is_allowed(option, noise, reused, monkeypatch):
    monkeypatch.setattr(constants, "SUBSET_ROWS", 12)
    starts = selection(option)._warm_starts(system_of(30), hyper_at(-2.345, noise))
    assert sorted(each.family.name for each in starts) == ["gaussian", "matern52"]
    assert [each.theta[0] == -2.345 for each in starts] == [reused] * 2


@pytest.mark.parametrize(("kernel", "previous_noise"), [("matern52", 0.0), ("matern52", 1e-3), ("gaussian", 1e-3)])
def test_many_rows_leave_a_previous_fit_of_the_wrong_kernel_or_noise(kernel, previous_noise, monkeypatch):
    monkeypatch.setattr(constants, "MANY_ROWS", 20)
    system = system_of(120)
    root = np.linalg.cholesky(correlation(kernel, system.u, system.u, 0.05) + 3e-3 * np.eye(120))
    system = replace(system, y=30 * root @ np.random.default_rng(0).normal(size=120))
    best, _ = selection().fit(system, hyper_at(np.log(0.04), previous_noise))
    assert (best.family.name, best.noise > 0) == (kernel, True)
    assert np.exp(best.theta[0]) == pytest.approx(0.05, rel=0.5)


def test_a_start_that_is_singular_is_shortened_and_one_that_stays_so_is_reported():
    gaussian = selection("none", FAMILIES[1:])
    assert gaussian.guess(system_of(40, nugget=0.0)).theta[0] == pytest.approx(np.log(0.4) - 3)
    twice = system_of(5, nugget=-1e-3)[np.array([0, 0, 1])]
    with pytest.raises(NotPSDError, match="singular at every starting value"):
        gaussian.fit(twice)


def test_the_probe_for_noise_is_a_share_of_the_leave_one_out_variance():
    system = system_of(8)
    R = correlation("matern52", system.u, system.u, np.exp(-1.0))
    precisions = [
        1 / (1 - R[k, rest] @ np.linalg.solve(R[np.ix_(rest, rest)], R[k, rest]))
        for k, rest in enumerate(~np.eye(8, dtype=bool))
    ]
    assert _with_little_noise(system, hyper_at(-1.0)).noise == pytest.approx(0.3 / np.mean(precisions))


@pytest.mark.parametrize(
    ("criterion", "kernel", "moves"), [("restricted", True, 1), ("restricted", False, 0), ("leave-one-out", True, 0)]
)
def test_polishing_maximises_the_likelihood_in_the_variance_and_rho(criterion, kernel, moves):
    system = system_of(12)
    lower = np.sin(14 * system.u) + 0.1 * np.cos(40 * system.u)
    covariance = 0.01 * correlation("matern52", system.u, system.u, 0.05)
    system = replace(system, H=np.c_[system.H, lower], G=system.H, lower_covariance=covariance, prior=Prior.jeffreys(2))
    found = polish(system, replace(hyper_at(-1.0), rho=np.array([0.5])), criterion, 1e-9, kernel)
    loss = KrigingLoss(system, found, "restricted", kernel=bool(moves), rho=True)
    np.testing.assert_allclose(loss(loss.origin)[1], 0, atol=1e-3)
    assert (found.theta[0] != -1) == moves


def test_rounding_drops_only_the_bits_in_which_units_differ():
    values = np.array([0.1, -0.7, 1 / 3])
    np.testing.assert_array_equal(rounded(values * 1e3 / 7 * 7 / 1e3), rounded(values))
    np.testing.assert_allclose(rounded(values), values, atol=1e-10, rtol=0)
