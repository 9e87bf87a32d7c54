"""A level's units, priors and kernels, against what the manual says of them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError
from scipy.stats import invgamma

from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.kernels import families_of
from mfbo._hierarchy.level import SolvedLevel
from mfbo._hierarchy.level_fit import _warm_start, fit_level
from mfbo._hierarchy.observations import bounding_box, last_rows, match_rows, noise_policy, std_of, used_inputs
from mfbo._hierarchy.parameters import Frame
from mfbo._hierarchy.priors import weak_prior
from mfbo._hierarchy.regressors import Regressors
from mfbo._hierarchy.spec import LevelSpec
from tests.helpers import finite_differences, monomials
from tests.hierarchy.levels import observations, rough, specs_of

ONE, NONE = Regressors.constant(1), Regressors.none(1)
PLAIN_SPECS = [LevelSpec(ONE, rho, ["matern52"], "none") for rho in (NONE, ONE)]
X = np.linspace(0, 1, 13)


def test_rows_are_sorted_and_only_repeats_of_exact_runs_are_dropped():
    data = observations(([2, 1, 2, 1, 1], [5, 4, 5, 3, 3]), ([1], [4]))
    assert data.distinct()[1].tolist() == [3, 1, 0, 5]
    assert replace(data, noise=np.array([0.1, 0, 0.1, 0, 0, 0])).distinct()[1].tolist() == [3, 1, 0, 2, 5]
    assert last_rows(data).tolist() == [0, 5]
    assert match_rows(np.array([[-0.0], [3.0], [1.0]]), np.array([[1.0], [0.0]])).tolist() == [1, -1, 0]


def test_two_exact_values_at_one_design_call_for_noise():
    clash = observations(([0, 1, 1], [5, 4, 3]))
    assert [noise_policy("auto", each) for each in (clash, clash[:2])] == ["learn", "auto"]
    for noise in ([0, 0.1, 0], [0, 0, 0.1], [0, 0.1, 0.1]):
        assert noise_policy("none", replace(clash, noise=np.array(noise))) == "none"
    with pytest.raises(InputDataError, match=r"Design \[1.0\]"):
        noise_policy("none", clash)


@pytest.mark.parametrize(
    ("lowest", "used"), [([0, 1, 2], [1, 0, 1]), ([0, 1], [1, 1, 1]), ([1, 1, 1], [1, 1, 1])], ids=str
)
def test_a_level_lacks_an_input_that_is_constant_in_three_rows_and_varies_above(lowest, used):
    data = observations(([[x, 5, 7] for x in lowest], lowest), ([[0, 6, 7]], [0]))
    assert (used_inputs(data, 0).tolist(), used_inputs(data, 1).all()) == (used, True)


def test_units_come_from_a_level_and_those_below_unless_they_give_none():
    data = observations(([1, 3], [2, 6]), ([7], [9]), ([], []))
    lowest = Frame.of(data, 0, None)
    top = Frame.of(data, 2, middle := Frame.of(data, 1, lowest))
    found = [[*each.centre, *each.width, each.offset, each.scale] for each in (lowest, middle, top)]
    np.testing.assert_allclose(found, [[2, 2, 4, 8**0.5], [4, 6, 9, 8**0.5], [4, 6, 9, 8**0.5]])
    lone = Frame.of(observations(([1], [2]), ([7], [6])), 0, None)
    assert [*lone.width, lone.offset, lone.scale] == pytest.approx([6, 2, 8**0.5])
    assert [Frame.of(observations(([1, 2], [y, y])), 0, None).scale for y in (-3, 0)] == [3, 1]
    assert (std_of(np.array([1e9, 1e9 + 1e-6])), bounding_box(np.ones((2, 1)))[1]) == (0, 1)


@pytest.mark.parametrize(
    ("rho", "rows", "coverage", "shape", "squares"),
    [
        (NONE, 5, 1.0, 0, 0.5 / 64),
        (ONE, 2, 3.0, 0, 0.5),
        (ONE, 3, 0.5, -0.25, 0.4 * 0.5 / 8 * 4),
        (ONE, 5, 0.01, -0.25, 0.4 * 0.5 / 64 * 25),
    ],
)
def test_the_weak_prior(rho, rows, coverage, shape, squares):
    prior = weak_prior(ONE, rho, rows, coverage)
    assert (prior.shape, 2 * prior.scale, prior.mean.any()) == (shape, pytest.approx(squares), False)
    np.testing.assert_allclose(prior.precision, np.diag([0, 0.1 * squares][: 1 + rho.size]))


def test_the_weak_prior_of_hardly_a_row_expects_the_level_below():
    for rows, precision in ((0, [1, 1]), (1, [0, 1])):
        prior = weak_prior(ONE, ONE, rows, 0.0)
        assert [*prior.mean, *prior.precision.diagonal(), prior.shape, prior.scale] == [0, 1, *precision, 1.5, 0.5]
    users = Regressors(1, 2, function=torch.exp)
    assert [weak_prior(users, users, rows, 1.0).flat for rows in (1, 2)] == [0, 2]
    assert not weak_prior(ONE, users, 1, 1.0).mean.any()


def test_a_linked_levels_prior_allows_for_how_much_of_the_level_below_its_rows_cover():
    data = observations((X, rough(X)), (X[2:7], 3 * rough(X[2:7]) + X[2:7]))
    specs = specs_of(2)
    solved = fit_level(data, specs[1], [fit_level(data, specs[0], [])]).solved
    coverage = min(rough(X[2:7]).std(ddof=1) / rough(X).std(ddof=1), 1)
    assert solved.system.prior.scale == pytest.approx(weak_prior(ONE, ONE, 5, coverage).scale)


@pytest.mark.parametrize(("rows", "shift"), [(1, 0), (2, 0), (3, 1 / 3), (4, 2 / 3), (9, 1)])
def test_a_difference_is_expected_to_be_smoother_as_its_rows_grow(rows, shift):
    for specs in (PLAIN_SPECS, specs_of(2)):
        lowest, upper = (replace(spec, kernels=["matern52", "gaussian"]) for spec in specs)
        found = [
            families_of(spec, np.ones(1), rows, np.ones(1, dtype=bool), link)
            for spec, link in ((lowest, "linear"), (upper, "averaged"), (upper, "linear"), (upper, "nonlinear"))
        ]
        assert [each[0].start[0] - np.log(0.4) for each in found[:3]] == pytest.approx([0, shift, shift])
        assert {len(each) for each in found} == {1 if rows < 4 else 2}


@pytest.mark.parametrize("degree", ["constant", "linear", "quadratic"])
def test_coefficients_in_the_unit_box_become_those_of_the_users_monomials(degree):
    rng = np.random.default_rng(0)
    x, centre, width = rng.normal(size=(12, 3)), rng.normal(size=3), rng.random(3) + 0.5
    regressors = Regressors.parse("trend", degree, torch.tensor(x))
    inside = regressors(torch.tensor(x), torch.tensor((x - centre) / width))
    assert regressors.size == {"constant": 1, "linear": 4, "quadratic": 10}[degree]
    np.testing.assert_allclose(monomials(x, regressors.size) @ regressors.to_user(centre, width), inside, atol=1e-12)


def test_a_warm_start_keeps_the_lengthscales_in_the_users_units():
    previous = fit_level(observations((X, rough(X))), PLAIN_SPECS[0], []).solved.parameters
    start = _warm_start(previous, replace(previous.frame, width=np.array([4.0])))
    np.testing.assert_allclose(4 * np.exp(start.theta), np.exp(previous.hyper.theta))


@pytest.fixture(scope="module", params=[True, False], ids=["nested", "apart"])
def top(request):
    x = X[::2] if request.param else np.linspace(0.03, 0.95, 7)
    return fit_hierarchy(observations((X, 5 * rough(X)), (x, 10 * rough(x) + np.cos(7 * x))), PLAIN_SPECS)[1].solved


def test_the_variance_is_its_posteriors_mean_or_a_quantile(top):
    mode_of_the_log = top.regression.best_variance if top.system.closed_form else top.hyper.variance
    posterior = invgamma(top.variance_shape, scale=top.variance_shape * mode_of_the_log)
    inflated = SolvedLevel(top.level, replace(top.parameters, variance_inflation=3.0))
    assert [top.variance, inflated.variance] == pytest.approx([posterior.mean(), 3 * posterior.mean()])
    assert SolvedLevel(top.level, top.parameters, quantile=0.2).variance == pytest.approx(posterior.ppf(0.2))


def test_rho_in_the_users_units_and_the_variance_that_it_passes_on(top):
    matrix, _ = top.level.to_user()
    root = (matrix @ top.regression.coefficient_root)[0]
    rho, error = top.scale_factor
    assert rho == pytest.approx((matrix @ top.regression.coefficients)[0])
    # Where the level below is uncertain, rho's own variance has been added to the system since.
    assert error == pytest.approx(np.sqrt(top.variance * root @ root), rel=1e-9 if top.system.closed_form else 0.2)
    below = top.level.below[0]
    passed_on = (rho**2 + error**2) * below.variance * below.frame.scale**2
    assert top.prior_variance == pytest.approx(top.variance + passed_on / top.frame.scale**2)


def test_probes_lie_between_two_designs_with_the_level_below_at_its_prediction(top):
    u, H = top.level.probes()
    x, below = u * top.frame.width + top.frame.centre, top.level.below[0]
    designs = np.unique(np.r_[X, top.level.data.x[:, 0]])
    between = (0.7 * designs[:, None] + 0.3 * designs)[~np.eye(len(designs), dtype=bool)]
    assert (np.abs(x - between).min(1) < 1e-12).all()
    assert len(np.unique(x)) > 16
    np.testing.assert_allclose(H, np.c_[np.ones(len(x)), below.frame.standardised(below.predict(x))], atol=1e-9)


def test_the_slopes_of_a_non_linear_link_are_those_of_its_mean():
    data = observations((X, rough(X)), (X[1:], np.exp(rough(X[1:]))))
    top = fit_hierarchy(data, specs_of(2, links=("nonlinear",)))[1].solved
    weights = top.regression.projection()[1]

    def mean(lower):
        R = top.hyper.matrix(np.vstack([np.c_[top.level.u[:, 0], lower / 12**0.5], top.level.u]))
        return top.regression.coefficients[1] * lower + R[:12, 12:] @ weights

    expected = finite_differences(mean, top.level.lower, 1e-3).diagonal()
    np.testing.assert_allclose(top.link_slopes(), expected, rtol=1e-3)


def test_only_a_polynomial_of_at_least_its_degree_spans_another():
    linear, users = Regressors(1, 2, 1), Regressors(1, 1, function=torch.exp)
    pairs = [(linear, ONE), (linear, linear), (ONE, linear), (users, ONE), (linear, users)]
    assert [first.spans(second) for first, second in pairs] == [True, True, False, False, False]


@pytest.mark.parametrize(("trend", "used"), [("constant", [True, False]), ("linear", [True, True])])
def test_a_level_that_lacks_an_input_is_known_exactly_at_the_designs_above_unless_its_trend_has_it(trend, used):
    low, top = np.c_[X, 0 * X], np.c_[X[::3], X[:5]]
    constant = Regressors.constant(2)
    lowest = LevelSpec(Regressors.parse("trend", trend, torch.tensor(low)), Regressors.none(2), ["matern52"], "none")
    specs = [lowest, LevelSpec(constant, constant, ["matern52"], "none")]
    below, above = fit_hierarchy(observations((low, rough(X)), (top, rough(X[::3]) + X[:5])), specs)
    assert (below.solved.used.tolist(), above.solved.used.all()) == (used, True)
    assert above.solved.system.closed_form == (trend == "constant")
