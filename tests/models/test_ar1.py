import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError
from gpytorch.kernels import MaternKernel, PeriodicKernel
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import invgamma, norm
from scipy.stats import t as student

from mfbo.models import ConjugatePrior, RecursiveAR1GP
from tests.helpers import ar1_prior, at, condition, correlation, moments, monomials, stack, three_levels

QUERY = at(np.random.default_rng(5).random((9, 2)), np.arange(9) % 3)
FIXED = {"kernel": "matern52", "ranges": [[0.3, 0.4], 0.3, 0.25], "noise": "none", "nugget": 0.0}
PAPER = {**FIXED, "rho": "linear", "trend": "constant", "prior": "jeffreys"}


def dense_posterior(levels, X, Y, query, noise=0.0):
    return condition(*ar1_prior(levels, torch.cat([X, query])), Y[:, 0].numpy(), noise)


@given(
    seed=st.integers(0, 1000),
    nested=st.booleans(),
    rho=st.sampled_from(["constant", "linear"]),
    trend=st.sampled_from([None, "constant", "linear", "quadratic"]),
    kernel=st.sampled_from(["matern52", "matern52-tensor"]),
)
def test_simple_cokriging_equals_dense_kennedy_ohagan(seed, nested, rho, trend, kernel):
    X, Y = three_levels(seed, nested=nested)
    model = RecursiveAR1GP(X, Y, rho=rho, trend=trend, universal=False, **{**FIXED, "kernel": kernel}).fit()
    for ours, dense in zip(moments(model, QUERY), dense_posterior(model.estimates(), X, Y, QUERY), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-8, rtol=0)


@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.parametrize("known", [True, False])
def test_with_noise_the_posterior_is_still_exact(nested, known):
    X, Y = three_levels(sizes=(40, 20, 12), nested=nested)
    Y, Yvar = Y + 0.1 * torch.randn_like(Y), 0.02 * torch.rand_like(Y) if known else None
    model = RecursiveAR1GP(X, Y, Yvar, noise="auto" if known else "learn", nugget=0.0, universal=False).fit()
    levels = model.estimates()
    noise = Yvar[:, 0].numpy() if known else np.array([each.noise for each in levels])[X[:, -1].long()]
    for ours, dense in zip(moments(model, QUERY), dense_posterior(levels, X, Y, QUERY, noise), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-7)


def test_the_prior_is_the_dense_one():
    model = RecursiveAR1GP(*three_levels(), rho="linear").fit()
    prior, (mean, covariance) = model.forward(QUERY), ar1_prior(model.estimates(), QUERY)
    np.testing.assert_allclose(prior.mean, mean, atol=1e-8)
    np.testing.assert_allclose(prior.covariance_matrix, covariance, rtol=1e-8)


def test_priors_can_be_mixed_and_give_the_conjugate_posterior_in_the_users_units():
    X, Y = three_levels()
    X[:, :2], Y = 50 * X[:, :2] + 7, 30 * Y - 100
    prior = ConjugatePrior(
        mean=[1.0, 0.01, 0.0, 5.0, 0.1, 0.0], covariance=[0.1, 1e-3, 1e-3, 9, 1, 1], shape=3, scale=40
    )
    options = {**FIXED, "ranges": 15.0, "rho": "linear", "prior": ["jeffreys", prior, "weak"]}
    low, middle, _ = RecursiveAR1GP(X, Y, **options).fit().estimates()
    x, y, F = X[24:38, :2].numpy(), Y[24:38, 0].numpy(), monomials(X[24:38, :2].numpy(), 3)
    H, R, V = np.c_[F * Y[:14].numpy(), F], correlation("matern52", x, x, 15.0), np.diag(prior.covariance)
    marginal, gap = np.linalg.inv(R + H @ V @ H.T), y - H @ prior.mean
    Q = 2 * 40 + gap @ marginal @ gap
    np.testing.assert_allclose([*middle.rho, *middle.trend], prior.mean + V @ H.T @ marginal @ gap, rtol=1e-6)
    np.testing.assert_allclose(middle.covariance, Q / 18 * (V - V @ H.T @ marginal @ H @ V), rtol=1e-5)
    assert (middle.Q, middle.a, low.a) == pytest.approx((Q, 3 + 14 / 2, 23 / 2))


@pytest.fixture(scope="module")
def simulated():
    """A model, and the dense moments at `QUERY` for plain Monte Carlo draws from its parameters' posterior."""
    X, Y = three_levels(sizes=(20, 15, 13))
    rng, by_level = np.random.default_rng(0), []
    model = RecursiveAR1GP(X, Y, **PAPER).fit()
    for t, level in enumerate(model.estimates()):
        x, y = X[X[:, 2] == t, :2].numpy(), Y[X[:, 2] == t, 0].numpy()
        H = np.c_[monomials(x, 3) * Y[X[:, 2] == t - 1][: len(x)].numpy(), np.ones(len(x))] if t else np.ones((20, 1))
        inverse = np.linalg.inv(correlation("matern52", x, x, level.ranges))
        covariance = np.linalg.inv(H.T @ inverse @ H)
        best = covariance @ H.T @ inverse @ y
        squares = (y - H @ best) @ inverse @ (y - H @ best)
        variances = invgamma.rvs((len(x) - H.shape[1]) / 2, scale=squares / 2, size=3000, random_state=rng)
        draws = best + np.sqrt(variances)[:, None] * rng.multivariate_normal(0 * best, covariance, 3000)
        by_level.append(
            [replace(level, rho=c[:-1], trend=c[-1:], variance=v) for c, v in zip(draws, variances, strict=True)]
        )
    means, covariances = zip(
        *(dense_posterior(levels, X, Y, QUERY) for levels in zip(*by_level, strict=True)), strict=True
    )
    return model, np.array(means), np.array(covariances)


def test_the_universal_posterior_matches_monte_carlo(simulated):
    model, means, covariances = simulated
    (mean, covariance), total = moments(model, QUERY), covariances.mean(0) + np.cov(means.T)
    scale = np.sqrt(total.diagonal())
    np.testing.assert_allclose(mean / scale, means.mean(0) / scale, atol=0.05)
    np.testing.assert_allclose(covariance / np.outer(scale, scale), total / np.outer(scale, scale), atol=0.04)


def test_the_bayesian_predictive_matches_monte_carlo(simulated):
    model, means, covariances = simulated
    predictive, deviations = model.predictive(QUERY, draws=256), np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    probabilities = [0.01, 0.3, 0.975]
    for p, values in zip(probabilities, predictive.quantile(probabilities), strict=True):
        np.testing.assert_allclose(norm.cdf(values, means, deviations).mean(0), p, atol=0.06 * min(p, 1 - p) + 0.001)
        np.testing.assert_allclose(
            predictive.log_prob(values).exp(), norm.pdf(values, means, deviations).mean(0), rtol=0.08
        )
    total = covariances.mean(0) + np.cov(means.T)
    scale = np.sqrt(np.outer(total.diagonal(), total.diagonal()))
    np.testing.assert_allclose(np.cov(predictive.sample(20_000, seed=0).T) / scale, total / scale, atol=0.08)


def test_the_predictive_of_data_that_are_not_nested_is_near_the_universal_posterior():
    model = RecursiveAR1GP(*three_levels(sizes=(40, 25, 20), nested=False), kernel="matern52").fit()
    low, high = model.predictive(QUERY, draws=64).quantile([0.16, 0.84]).numpy()
    mean, covariance = moments(model, QUERY)
    assert ((low < mean) & (mean < high)).all()
    np.testing.assert_allclose((high - low) / 2, np.sqrt(covariance.diagonal()), rtol=0.3)


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize(("nested", "noisy"), [(True, False), (False, False), (True, True)])
@pytest.mark.parametrize("folds", [None, [[39, 44, 41], [50, 40]]])
def test_cross_validation_equals_refitting(depth, nested, noisy, folds):
    X, Y = three_levels(sizes=(24, 15, 12), nested=nested)
    Yvar, options = torch.full_like(Y, 1e-3) if noisy else None, {**PAPER, "tolerance": 1e-10}
    report = RecursiveAR1GP(X, Y, Yvar, **options).fit().cross_validate(folds, depth=depth)
    for fold in folds or [[40], [47]]:
        keep = ~((X[:, None, :2] == X[fold, :2]).all(-1).any(-1) & (X[:, 2] > 2 - depth))
        refit = RecursiveAR1GP(X[keep], Y[keep], Yvar[keep] if noisy else None, **options).fit()
        mean, covariance = moments(refit, X[fold], observation_noise=True)
        own, tolerance = np.searchsorted(report.rows.numpy(), fold), 1e-7 if nested and not noisy else 1e-3
        np.testing.assert_allclose(report.mean[own], mean, atol=tolerance)
        np.testing.assert_allclose(report.variance[own], covariance.diagonal(), rtol=10 * tolerance)


def test_the_reports_figures():
    X, Y = three_levels()
    report = RecursiveAR1GP(X, Y).fit().cross_validate(3, seed=1)
    errors, variance = (Y[38:, 0] - report.mean).numpy(), report.variance.numpy()
    assert report.rows.tolist() == list(range(38, 47))
    assert report.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert report.q2 == pytest.approx(1 - (errors**2).sum() / (9 * Y[38:].numpy().var()))
    assert (report.max_ae, report.rimse) == pytest.approx((np.abs(errors).max(), np.sqrt(variance.mean())))
    assert report.coverage(0.5) == np.mean(np.abs(errors) <= 0.67449 * np.sqrt(variance))


def test_variance_shares_are_what_knowing_each_level_removes():
    model, x = RecursiveAR1GP(*three_levels(), **FIXED).fit(), QUERY[:1, :2]
    covariance = moments(model, at(x.expand(3, 2), [0, 1, 2]))[1]
    left = [condition(np.zeros(3), covariance, np.zeros(known))[1][-1, -1] for known in range(3)]
    np.testing.assert_allclose(model.variance_shares(x)[0], -np.diff([*left, 0]), rtol=1e-8)


@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
def test_the_kernel_and_ranges_of_simulated_data_are_found(kernel):
    rng = np.random.default_rng(0)
    x = rng.random((120, 2))
    y = np.linalg.cholesky(correlation(kernel, x, x, [0.15, 0.4]) + 1e-13 * np.eye(120)) @ rng.normal(size=120)
    (level,) = RecursiveAR1GP(*stack((x, y))).fit().estimates()
    assert (level.kernel, level.noise) == (kernel, 0)
    np.testing.assert_allclose(level.ranges, [0.15, 0.4], rtol=0.25)


def test_the_leave_one_out_criterion_minimises_that_error():
    X, Y = three_levels(sizes=(25,))
    options = {"kernel": "matern52", "prior": "jeffreys", "noise": "none", "range_prior": False}
    model = RecursiveAR1GP(X, Y, criterion="leave-one-out", **options).fit()
    ranges = model.estimates()[0].ranges
    for factor in ([1.2, 1], [0.8, 1], [1, 1.2], [1, 0.8]):
        other = RecursiveAR1GP(X, Y, ranges=[(ranges * torch.tensor(factor)).tolist()], **options)
        assert other.cross_validate().rmse > model.cross_validate().rmse


def test_a_gpytorch_kernel_is_fitted_like_the_built_in_one_and_left_untouched():
    (X, Y), kernel = three_levels(), MaternKernel(ard_num_dims=2)
    options = {"range_prior": False, "noise": "none", "tolerance": 1e-7}
    ours, theirs = (RecursiveAR1GP(X[:38], Y[:38], kernel=k, **options).fit() for k in ("matern52", kernel))
    np.testing.assert_allclose(
        moments(theirs, at(QUERY[:, :2], 1))[0], moments(ours, at(QUERY[:, :2], 1))[0], atol=2e-3
    )
    assert not kernel.raw_lengthscale.any()


def test_a_periodic_kernel_and_the_users_regressors_extrapolate():
    x, kernel = np.linspace(0, 1, 25), PeriodicKernel().double()
    kernel.period_length = 0.33
    X, Y = stack((x, np.sin(6 * np.pi * x)), (x[::3], x[::3] ** 3 * np.sin(6 * np.pi * x[::3]) + 2 * np.exp(x[::3])))
    model = RecursiveAR1GP(X, Y, kernel=[kernel, "auto"], rho=lambda x: x**3, trend=["constant", torch.exp]).fit()
    assert moments(model, at([1.4], 1))[0] == pytest.approx(1.4**3 * np.sin(8.4 * np.pi) + 2 * np.exp(1.4), abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_noise_beyond_the_size_where_a_subset_starts_the_search(seed):
    rng = np.random.default_rng(seed)
    x, noise = rng.random((400, 2)), 0.05 * rng.normal(size=400)
    X, Y = stack((x, np.sin(6 * x[:, 0]) * x[:, 1] + noise))
    cold, warm = RecursiveAR1GP(X, Y).fit(), RecursiveAR1GP(X[:-5], Y[:-5])
    warm.load_state_dict(cold.state_dict())
    assert [model.fit().estimates()[0].noise for model in (cold, warm)] == pytest.approx([noise.var()] * 2, rel=0.1)


def test_the_summary_shows_the_estimates():
    model = RecursiveAR1GP(*three_levels()).fit()
    assert f"level below  {model.estimates()[2].rho.item():.5g} +-" in model.summary().split("level 2: 9 rows")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": "cubic"}, "`rho` must be one of"),
        ({"rho": ["linear"] * 3}, "one per level above the lowest"),
        ({"trend": lambda x: x[:, 0]}, "`trend` must map"),
        ({"kernel": "rbf"}, "`kernel` must be one of"),
        ({"kernel": MaternKernel(), "ranges": 1.0}, "`ranges` does not apply"),
        ({"ranges": -1.0}, "`ranges` must be a positive"),
        ({"prior": ConjugatePrior(mean=[0.0], covariance=[1.0], shape=1, scale=1)}, "Give 1 for rho"),
        ({"criterion": "ml"}, "`criterion`"),
        ({"noise": 0.1}, "`noise`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        RecursiveAR1GP(*three_levels(), **options)


def test_too_few_rows_for_a_flat_prior():
    with pytest.raises(InputDataError, match="prior='weak'"):
        RecursiveAR1GP(*three_levels(sizes=(10, 2)), prior="jeffreys").fit()


def test_only_levels_from_the_lowest_changed_one_up_are_fitted_again():
    X, Y = three_levels()
    state = RecursiveAR1GP(X, Y).fit().state_dict()
    for level in range(3):
        state[f"states.{level}.widening"] = torch.tensor(77.0)  # a mark, which a new fit removes

    def refitted(Y, **options):
        model = RecursiveAR1GP(X, Y, **options)
        model.load_state_dict(state)
        return [model.fit().state_dict()[f"states.{level}.widening"].item() != 77 for level in range(3)]

    assert refitted(Y) == [False, False, False]
    assert refitted(Y + 0.01 * (X[:, 2:] == 1)) == [False, True, True]
    assert refitted(Y, noise=["auto", "auto", "none"]) == [False, False, True]


@pytest.mark.parametrize(
    ("options", "inflated"),
    [({}, True), ({"prior": "jeffreys"}, False), ({"range_prior": False}, False), ({"ranges": 0.4}, False)],
)
def test_only_fitted_ranges_under_the_weak_priors_inflate_the_variance(options, inflated):
    model = RecursiveAR1GP(*three_levels(sizes=(8,)), kernel="matern52", **options).fit()
    assert (model.state_dict()["states.0.widening"].item() != pytest.approx(1, abs=1e-4)) == inflated


@pytest.mark.parametrize("options", [{"rho": "linear"}, {"kernel": MaternKernel(), "nugget": 1e-6}])
def test_a_pickled_predictive_draws_the_same_and_names_no_inner_class(options):
    predictive = RecursiveAR1GP(*three_levels(nested=False), **options).fit().predictive(QUERY, draws=4)
    content = pickle.dumps(predictive)
    np.testing.assert_allclose(pickle.loads(content).sample(6, seed=0), predictive.sample(6, seed=0), atol=1e-6)
    assert content.count(b"mfbo.") == 1


def test_the_predictive_of_one_level_is_students_distribution_at_the_inflated_variance():
    model, x = RecursiveAR1GP(*three_levels(sizes=(9,)), kernel="matern52").fit(), at(QUERY[:2, :2], 0)
    (mean, covariance), (level,) = moments(model, x), model.estimates()
    scale = np.sqrt(covariance.diagonal() * (level.a - 1) / level.a)
    assert model.state_dict()["states.0.widening"] > 1.1
    np.testing.assert_allclose(
        student.cdf(model.predictive(x, draws=128).quantile(0.9), 2 * level.a, mean, scale), 0.9, atol=1e-3
    )
