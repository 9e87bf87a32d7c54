"""The parts of an LMC fit: its loss, its starts, the rules of its race, and its variance inflation."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.optimize import brentq
from scipy.stats import invgamma, norm

from mfbo._kriging.constants import IGNORED
from mfbo._kriging.correlations import GAUSSIAN, MATERN52
from mfbo._kriging.families import Stationary
from mfbo._kriging.regression import Prior
from mfbo.kernels._coupling import Coupling
from mfbo.models import LMCGP, RecursiveAR1GP
from mfbo.models._lmc import constants, fitting
from mfbo.models._lmc.ar1_fit import AR1Fit
from mfbo.models._lmc.loss import LMCFit, LMCLoss, loadings_penalty
from mfbo.models._lmc.system import LMCHyperparameters, LMCSystem
from mfbo.models._lmc.variance_inflation import common_inflation
from tests.helpers import at, correlation, finite_differences, moments, stack, three_levels

MATERN, SMOOTH = Stationary(MATERN52, 2), Stationary(GAUSSIAN, 2)
THETAS = np.log([[0.3, 0.2], [0.2, 0.4], [0.25, 0.15]])
FIXED = Stationary(MATERN52, 2, fixed=THETAS[1])
START = LMCHyperparameters(
    [MATERN, FIXED, SMOOTH], THETAS, np.array([0.2, -0.4, -0.1, 0.6, -0.3, 0.25]), np.array([0.02, 0, 0.01])
)


def system_of(structure="symmetric", sizes=(7, 5, 4), bayesian=True):
    X, Y = (each.numpy() for each in three_levels(sizes=sizes, nested=False))
    s, known = X[:, 2].astype(int), np.linspace(0, 0.02, len(X))
    return LMCSystem(Coupling(structure, 3), X[:, :2], s, Y[:, 0], known, np.eye(3)[s], Prior.jeffreys(3), bayesian)


def symmetric_loadings(raw):
    a, b, c = raw[3:]
    return np.exp(raw[:3])[:, None] * np.array([[1, a, b], [a, 1, c], [b, c, 1]])


def dense_covariance(system, hyper):
    Q, K = symmetric_loadings(hyper.raw_loadings)[system.s], np.diag(hyper.noise[system.s] + system.known)
    for loading, family, theta in zip(Q.T, hyper.families, hyper.thetas, strict=True):
        K += np.outer(loading, loading) * correlation(family.name, system.u, system.u, np.exp(theta))
    return K


def dense_projection(K, H):
    information = H.T @ np.linalg.solve(K, H)
    whitened = np.linalg.solve(K, H)
    return np.linalg.inv(K) - whitened @ np.linalg.solve(information, whitened.T), information


def dense_penalty(Q, counts):
    """Minus the log density of the log variances and the slopes, up to a constant."""
    factor, total = np.linalg.cholesky(Q @ Q.T), 0.0
    for output, rows in enumerate(counts):
        variance, slopes = factor[output, output] ** 2, factor[output, :output] / factor.diagonal()[:output]
        if rows < 2:
            total -= invgamma.logpdf(variance, 1.5, scale=0.5) + np.log(variance) + norm.logpdf(slopes, 1).sum()
        else:
            total += 0.25 / (rows - 1) ** 3 / variance - norm.logpdf(slopes, scale=constants.SLOPE_STD).sum()
    return total


@pytest.mark.parametrize("sizes", [(7, 5, 4), (7, 2, 1), (7, 1, 3)])
@pytest.mark.parametrize("bayesian", [True, False])
def test_the_loss_and_its_gradient_are_the_dense_ones(bayesian, sizes):
    system = system_of(sizes=sizes, bayesian=bayesian)
    loss = LMCLoss(system, START)

    def dense(point):
        hyper = loss.hyper_at(point)
        K = dense_covariance(system, hyper)
        projection, information = dense_projection(K, system.H)
        total = (np.linalg.slogdet(K)[1] + system.y @ projection @ system.y) / 2
        total += sum(family.penalty(theta)[0] for family, theta in zip(hyper.families, hyper.thetas, strict=True))
        if bayesian:
            total += np.linalg.slogdet(information)[1] / 2
            total += dense_penalty(symmetric_loadings(hyper.raw_loadings), sizes)
        return total

    point = loss.origin + 0.1 * np.random.default_rng(0).normal(size=6 + 2 + 4)
    assert loss(point)[0] - loss(loss.origin)[0] == pytest.approx(dense(point) - dense(loss.origin), rel=1e-6, abs=1e-6)
    np.testing.assert_allclose(loss(point)[1], finite_differences(dense, point), rtol=1e-5, atol=1e-5)


def test_the_gradient_includes_the_nugget(monkeypatch):
    for module in ("system", "loss"):
        monkeypatch.setattr(f"mfbo.models._lmc.{module}.training_nugget", lambda stated, rows: 0.05)
    system = system_of({(0, 1): "a", (1, 2): "b", (2, 1): "c"})
    Q = symmetric_loadings(START.raw_loadings)
    np.testing.assert_allclose(
        system.jitter(Q, START.noise), (START.noise + 0.05 * np.diag(Q @ Q.T))[system.s] + system.known
    )
    loss = LMCLoss(system, START)
    np.testing.assert_allclose(loss(loss.origin)[1], finite_differences(lambda p: loss(p)[0], loss.origin), atol=1e-5)


@pytest.mark.parametrize("bayesian", [True, False])
def test_only_extreme_scales_are_pulled_back(bayesian):
    def penalty(*log_scales):
        return loadings_penalty(system_of(bayesian=bayesian), torch.tensor(log_scales), torch.eye(3).double()).item()

    free = constants.FREE_LOG_SCALE
    assert penalty(free + 3, -free - 1, free - 0.5) - penalty(0.0, 0.0, 0.0) == pytest.approx((9 + 1) / 2)


def test_an_overflow_and_an_output_without_variance_are_refused(monkeypatch):
    system = system_of("markovian")
    loss = LMCLoss(system, replace(START, raw_loadings=np.array([0, 0, -constants.MAX_LOG_SCALE - 1, 0, 0])))
    with pytest.raises(NotPSDError, match="run out of the range"):
        loss(loss.origin)
    loss = LMCLoss(system, replace(START, raw_loadings=np.zeros(5)))
    monkeypatch.setattr(system.coupling, "loadings", lambda raw: raw[:3].diag())
    with pytest.raises(NotPSDError, match="between the outputs"):
        loss(loss.origin)


def test_the_search_steps_in_standard_errors():
    system = system_of()
    loss = LMCLoss(system, START, fit_lengthscales=False)
    projection = dense_projection(dense_covariance(system, START), system.H)[0]
    slopes = finite_differences(
        lambda raw: dense_covariance(system, replace(START, raw_loadings=raw)) @ projection @ system.y,
        START.raw_loadings,
    )
    information = slopes @ projection @ slopes.T / 2
    steps = finite_differences(lambda point: loss.hyper_at(point).raw_loadings, loss.origin)
    assert steps.shape == (6 + 2, 6)
    metric = np.eye(6) + information / constants.STEP_IN_STANDARD_ERRORS**2
    np.testing.assert_allclose(steps[:6] @ metric @ steps[:6].T, np.eye(6), atol=1e-6)


def test_a_search_moves_only_what_is_free():
    loss = LMCLoss(system_of(), START)
    for field in ("thetas", "noise", "raw_loadings"):
        np.testing.assert_allclose(getattr(loss.hyper_at(loss.origin), field), getattr(START, field))
    found = loss.run(8)
    assert found.loss < loss(loss.origin)[0]
    assert (found.hyper.thetas != THETAS).all(1).tolist() == (found.hyper.noise > 0).tolist() == [True, False, True]


SIGNS = np.array([[1, -1, 1], [-1, 1, -1], [1, -1, 1]])


def starts(structure, choices=((MATERN, SMOOTH),) * 3, ar1=START):
    return list(fitting.starting_points(Coupling(structure, 3), ar1, choices, SIGNS))


def assert_start(start, lenders, couplings):
    assert [family.name for family in start.families] == [START.families[k].name for k in lenders]
    np.testing.assert_array_equal(start.thetas, THETAS[lenders])
    np.testing.assert_allclose(start.raw_loadings, [0.2, 0.2, 0.2, *couplings])


def test_the_starts_of_a_graph():
    strength = constants.START_COUPLING
    own, shared = starts("markovian")
    assert own is START
    assert_start(shared, [0, 0, 0], [-strength, -strength])
    own, shared, along, against = starts({(0, 1): "tied", (0, 2): "tied", (2, 0): "back"})
    assert own is START
    assert_start(along, [0, 1, 2], [-strength, strength])
    assert_start(against, [0, 1, 2], [strength, -strength])


def test_the_starts_of_a_symmetric_structure():
    shared, *rotated = starts("symmetric")
    assert_start(shared, [0, 0, 0], constants.START_COUPLING * np.array([-1, 1, -1]))
    expected = [(order, p) for order in ([0, 1, 2], [2, 0, 1], [1, 2, 0]) for p in constants.SYMMETRIC_START_COUPLINGS]
    for start, (lenders, strength) in zip(rotated, expected, strict=True):
        assert_start(start, lenders, [-strength, strength, -strength])


def test_a_start_borrows_only_what_the_options_and_the_lender_allow():
    lacking = replace(START, thetas=np.array([[-3.0, IGNORED], *THETAS[1:]]))
    shared = starts("markovian", [[MATERN], [FIXED], [SMOOTH]], lacking)[1]
    assert shared.families == [MATERN, FIXED, SMOOTH]
    np.testing.assert_array_equal(shared.thetas, [[-3, MATERN.start[1]], THETAS[1], [-3, SMOOTH.start[1]]])


@pytest.mark.parametrize("structure", ["markovian", "symmetric"])
def test_one_output_has_one_start(structure):
    assert [start is START for start in fitting.starting_points(Coupling(structure, 1), START, [], SIGNS)] == [True]


@pytest.fixture
def script(monkeypatch):
    """Replaces the local search. It stays at its start, whose loss is `script.loss(start)`, and is logged."""
    script = SimpleNamespace(loss=None, log=[])

    def search(system, start, fit_lengthscales=True):
        def run(evaluations):
            script.log.append((start, evaluations, fit_lengthscales))
            if (loss := script.loss(start)) is None:
                raise NotPSDError
            return LMCFit(start, loss)

        return SimpleNamespace(run=run)

    monkeypatch.setattr(fitting, "LMCLoss", search)
    return script


def test_the_race_drops_singular_hopeless_and_surplus_starts(script):
    script.loss, system = lambda start: start, system_of()
    first, second, third = ((rules.evaluations, rules.fit_lengthscales) for rules in constants.RACE)
    assert fitting.race(system, [5, None, 1, 4, 2, 3]) == [(1, 1)]
    assert script.log[6:] == [*((k, *second) for k in (1, 2, 3, 4)), (1, *third), (2, *third)]
    assert script.log[0] == (5, *first)
    script.log.clear()
    limit = 3 + constants.HOPELESS_GAP + constants.HOPELESS_GAP_PER_ROW * 16
    fitting.race(system, [3, limit + 0.1, limit - 0.1])
    assert [start for start, *_ in script.log[3:5]] == [3, limit - 0.1]
    assert len(script.log) == 3 + 2 + 2


def scripted_fit(choices=((MATERN,), (FIXED,), (SMOOTH,)), structure="markovian"):
    return fitting.fit(system_of(structure), START, [0.5, 0.5], choices, SIGNS)


def test_a_fit_with_no_sound_start_says_so(script):
    script.loss = lambda start: None
    with pytest.raises(NotPSDError, match="every starting value"):
        scripted_fit()


@pytest.mark.parametrize("structure", ["markovian", "symmetric"])
def test_only_a_structure_that_feeds_back_gets_the_start_for_that(script, monkeypatch, structure):
    special = replace(START)
    monkeypatch.setattr(fitting, "feedback_start", lambda *arguments: special)
    script.loss = lambda start: float(start is not special)
    assert (scripted_fit(structure=structure) is special) == (structure == "symmetric")


def test_each_latent_process_tries_the_other_kernel(script):
    def loss(start):
        swapped = (start.families[0] is SMOOTH) + (start.families[2] is MATERN)
        return 10 * (start.raw_loadings is not START.raw_loadings) - swapped + (start.families[1].name == "gaussian")

    script.loss = loss
    fixed = [FIXED, Stationary(GAUSSIAN, 2, fixed=THETAS[1])]
    found = scripted_fit([[MATERN, SMOOTH], fixed, [MATERN, SMOOTH]])
    assert found.families == [SMOOTH, FIXED, MATERN]
    np.testing.assert_allclose(found.thetas, THETAS + constants.GAUSSIAN_SHIFT * np.c_[[1, 0, -1]])
    np.testing.assert_array_equal(fitting.with_kernel(START, 1, fixed[1]).thetas, THETAS)


@pytest.mark.parametrize(("gain", "restarts"), [(0.9, 1), (1.1, constants.RESTARTS)])
def test_the_winner_restarts_while_that_pays(script, gain, restarts):
    def restarts_so_far():
        return sum(evaluations == constants.RESTART_EVALUATIONS for _, evaluations, _ in script.log)

    script.loss = lambda start: 7 - gain * constants.RESTART_GAIN * restarts_so_far()
    scripted_fit()
    assert restarts_so_far() == restarts


@pytest.fixture
def handed(monkeypatch):
    """Skips the search, so that a fit keeps its first start, and holds what the search was given."""
    handed = SimpleNamespace()

    def first_start(system, ar1, rho, choices, signs):
        vars(handed).update(ar1=ar1, rho=rho, signs=signs)
        return ar1

    monkeypatch.setattr("mfbo.models._lmc.model.fit", first_start)
    return handed


def opposed_levels():
    """The second level is against the first, and has a wider box. The first is noisy."""
    rng = np.random.default_rng(0)
    x, wider = np.linspace(0, 0.6, 30), np.linspace(0, 1.5, 9)
    cheap = 50 + np.sin(9 * x) + 0.1 * rng.normal(size=30)
    return stack((x, cheap), (np.r_[x[::6], wider[4:]], 50 - 3 * np.sin(9 * np.r_[x[::6], wider[4:]])))


@pytest.mark.parametrize("ranges", [None, 0.3])
def test_the_markovian_start_is_the_ar1_model_with_its_variance_inflation(handed, ranges):
    X, Y = three_levels(sizes=(14, 9, 6))
    options = {"kernel": "matern52", "ranges": ranges, "noise": "none"}
    ours = LMCGP(X, Y, **options).fit().estimates()
    theirs = RecursiveAR1GP(X, Y, tolerance=constants.AR1_OPTIONS["tolerance"], **options).fit().estimates()
    rho = [ours.couplings[t - 1, t] * (ours.scales[t] / ours.scales[t - 1]).item() for t in (1, 2)]
    np.testing.assert_allclose(rho, [level.rho.item() for level in theirs[1:]], rtol=1e-6)
    np.testing.assert_allclose(ours.scales**2, [level.variance for level in theirs], rtol=1e-6)
    np.testing.assert_allclose(ours.ranges, [level.ranges for level in theirs], rtol=1e-6)


def test_the_start_keeps_the_noise_the_signs_and_the_lengthscales_of_a_smaller_box(handed):
    X, Y = opposed_levels()
    options = {"kernel": "matern52", "noise": ["learn", "none"]}
    ours = LMCGP(X, Y, **options).fit().estimates()
    theirs = RecursiveAR1GP(X, Y, tolerance=constants.AR1_OPTIONS["tolerance"], **options).fit().estimates()
    np.testing.assert_array_equal(handed.signs, [[1, -1], [-1, 1]])
    np.testing.assert_allclose(ours.ranges[0], theirs[0].ranges, rtol=1e-6)
    # The AR1 model inflates its noise with its variance, and the LMC does not.
    most_likely_variance = np.exp(2 * handed.ar1.raw_loadings[0]) * Y[:30].var().item()
    assert ours.noise[0] / most_likely_variance == pytest.approx(theirs[0].noise / theirs[0].variance)


def test_the_signs_are_of_correlations_and_not_of_means():
    x = np.linspace(0, 1, 9)
    model = LMCGP(*stack((x, np.exp(3 * x)), (x, np.exp(-3 * x))), ranges=0.5, noise="none")
    ar1 = AR1Fit(model._specs, model._observations()[0], search=False)
    between = np.array([[0.45], [0.5], [0.55]])  # where both are below their means
    np.testing.assert_array_equal(ar1.correlation_signs(between), [[1, -1], [-1, 1]])


@pytest.mark.parametrize(("estimation", "factor"), [("bayesian", 9), ("maximum-likelihood", 1)])
def test_other_structures_share_one_factor_unless_by_maximum_likelihood(handed, monkeypatch, estimation, factor):
    monkeypatch.setattr("mfbo.models._lmc.model.common_inflation", lambda *arguments: 9.0)
    model = LMCGP(*three_levels(sizes=(8, 5)), structure="symmetric", ranges=0.3, estimation=estimation).fit()
    np.testing.assert_allclose(model.state.mixing, [*handed.ar1.raw_loadings[:2] + np.log(factor) / 2, 0])


@pytest.mark.parametrize("shift", [0.0, 2.0])
def test_the_common_factor_covers_the_mixture_with_the_ar1_fit(shift):
    X, Y = three_levels(sizes=(8, 5))
    first, second = (
        LMCGP(X, Y + each * X[:, 2:] * X[:, :1], ranges=0.3 + each / 10, kernel="matern52") for each in (0, shift)
    )
    centre, width, factors = np.array([0.3, 0.7]), np.array([0.6, 0.4]), np.array([1.2, 2.0])
    grid = np.stack(np.meshgrid(*[np.linspace(-0.475, 0.475, 20)] * 2), axis=-1).reshape(-1, 2)
    (mean, variance), (other_mean, other_variance) = (
        (each.ravel() for each in moments(model, at(centre + width * grid, 1)[:, None])) for model in (first, second)
    )

    def coverage(factor):
        ends = mean + np.sqrt(factor * variance) * norm.ppf([[0.025], [0.975]])
        own, other = norm.cdf(ends, mean, np.sqrt(2 * variance)), norm.cdf(ends, other_mean, np.sqrt(other_variance))
        return np.diff(own + constants.AR1_WEIGHT * (other - own), axis=0).mean()

    expected = brentq(lambda factor: coverage(factor) - 0.95, 0.1, 1e4)
    assert (expected > 2) == (shift > 0)
    found = common_inflation(first._process, second._process, centre, width, factors)
    assert found == pytest.approx(max(expected, 2), rel=0.05)  # a grid and a Sobol sequence differ by this much
