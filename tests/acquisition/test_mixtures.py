"""The criteria on a mixture of Gaussian members, against closed forms and simulation."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from mfbo._strategies.models import Models
from mfbo.acquisition import LogHypervolumeIndex, LogScreeningIndex, LogTopLevelEI
from mfbo.acquisition._quadrature import Improvement, OutputMoments, log_screening_value, log_screening_value_of_mixture
from tests.helpers import at
from tests.strategies.states import runs, state_of

X = at(np.array([0.33, 0.62, 0.9]), 1)


@pytest.fixture(scope="module")
def models():
    def outputs(x, shift):
        return [np.sin(6 * x + shift), np.cos(5 * x - shift)]

    cheap = runs(np.linspace(0, 1, 9), 0, lambda x: outputs(x, 0.5))
    state = state_of(cheap + runs([0.0, 0.5, 0.75], 1, lambda x: outputs(x, 0)), limits=[(0, None)])
    return [Models().hierarchy(state, [0, 1], output) for output in (0, 1)]


def draws_of(model, X, seed):
    """`K x 20,000 x q`."""
    rng = np.random.default_rng(seed)
    moments = zip(*(each.detach().numpy() for each in model.member_moments(X)), strict=True)
    return np.array([rng.multivariate_normal(mean, covariance, 20_000, tol=1e-6) for mean, covariance in moments])


def pooled(gains):
    return np.sqrt(gains).mean(0) ** 2


def test_the_members_have_the_models_moments(models):
    means, covariances = (each.numpy() for each in models[0].member_moments(X))
    posterior = models[0].posterior(X)
    np.testing.assert_allclose(posterior.mean[:, 0], means.mean(0))
    np.testing.assert_allclose(posterior.covariance_matrix, covariances.mean(0) + np.cov(means.T, ddof=0), atol=1e-8)
    orders = [model.links[0].correlation.argsort().tolist() for model in models]
    assert orders[0] != orders[1]  # or their pairs would stand for outputs that are linked alike


@pytest.mark.parametrize("kind", [LogTopLevelEI, LogScreeningIndex])
def test_the_gain_is_the_squared_mean_of_the_members_roots(models, kind):
    (mean, variance), (limited, limited_variance) = (
        [each.flatten(1).numpy() for each in model.member_moments(X.unsqueeze(1))] for model in models
    )
    z = (mean - 0.8) / variance**0.5
    gains = variance**0.5 * (z * norm.cdf(z) + norm.pdf(z)) * norm.cdf(limited / limited_variance**0.5)
    options = {"costs": [0.1, 1]} if kind is LogScreeningIndex else {}
    criterion = kind(models[0], best_f=0.8, constraints=[(models[1], 0, None)], **options)
    np.testing.assert_allclose(criterion(X.unsqueeze(1)).exp(), pooled(gains), rtol=1e-5)


def test_a_pending_run_is_drawn_from_the_same_member(models):
    runs = at(np.array([0.2, 0.33]), 1)
    pending, own = draws_of(models[0], runs, 0).T
    expected = pooled((own - np.maximum(pending, 0.3)).clip(0).mean(0))
    value = LogTopLevelEI(models[0], best_f=0.3, X_pending=runs[:1])(runs[1:]).exp()
    assert float(value) == pytest.approx(expected, rel=0.3)  # each member has eight draws of the pending run
    assert expected < 0.5 * pooled((own - 0.3).clip(0).mean(0))


def test_the_hypervolume_is_pooled_over_the_members(models):
    first, second = (draws_of(model, X[:1], seed)[..., 0] for seed, model in enumerate(models))
    expected = pooled(((first - 0.5).clip(0) * (second + 2).clip(0)).mean(1))  # no run has passed 0.5
    options = {"ref_point": [0.5, -2]}
    for criterion in (LogHypervolumeIndex(models, [0.1, 1], **options), LogTopLevelEI(models, **options)):
        assert float(criterion(X[:1]).exp()) == pytest.approx(expected, rel=0.03)
    assert LogTopLevelEI(models, X_pending=X[:1] - torch.tensor([0.01, 0]), **options)(X[:1]).exp() < expected / 4


def test_screening_is_judged_by_the_members_that_promise_the_gain():
    def goal(means, correlations):
        means, correlations = (torch.tensor(each).double().unsqueeze(-1) for each in (means, correlations))
        return Improvement(OutputMoments(means, torch.ones_like(means), correlations), torch.tensor(0.0))

    costs = torch.tensor([0.01]).log(), torch.zeros(1)
    for promising, other in ((0.9, 0.0), (0.0, 0.9)):
        alone = log_screening_value(goal(-1.0, promising), [], *costs)
        mixed = log_screening_value_of_mixture(goal([-1.0, -12.0], [promising, other]), [], *costs)
        np.testing.assert_allclose(torch.cat(mixed), torch.cat(alone) - np.log(4), atol=1e-6)


@pytest.mark.parametrize("count", [1, 2])
def test_no_member_expects_a_gain_from_repeating_a_pending_run(models, count):
    kind, options = (
        (LogScreeningIndex, {"best_f": -2}) if count == 1 else (LogHypervolumeIndex, {"ref_point": [-2] * 2})
    )
    model, pending = models[0] if count == 1 else models, at(np.array([0.2]), 1)
    beside = pending + torch.tensor([1e-6, 0])
    alone, after = (kind(model, [0.1, 1], X_pending=each, **options)(beside).exp() for each in (None, pending))
    assert after < 1e-3 * alone


def improvement(mean, std, best):
    z = (mean - best) / std
    return std * (z * norm.cdf(z) + norm.pdf(z))


def test_an_output_with_fewer_members_repeats_them_all(models):
    objective, limited = models[0], models[1].resampled(2)
    (mean, variance), (own, own_variance) = (
        [each.flatten(1).numpy() for each in model.member_moments(X.unsqueeze(1))] for model in (objective, limited)
    )
    gains = np.tile(improvement(mean, variance**0.5, 0.8), (2, 1)) * norm.cdf(own / own_variance**0.5)
    criterion = LogTopLevelEI(objective, best_f=0.8, constraints=[(limited, 0, None)])
    np.testing.assert_allclose(criterion(X.unsqueeze(1)).exp(), pooled(gains), rtol=1e-5)


def test_screening_weighs_the_members_by_the_roots_of_their_gains():
    def goal(means, correlations):
        means, correlations = (torch.tensor(each).double().unsqueeze(-1) for each in (means, correlations))
        return Improvement(OutputMoments(means, torch.ones_like(means), correlations), torch.tensor(0.0))

    means, correlations, costs = np.array([-1, -2.0]), np.array([0.3, 0.95]), (torch.tensor([-4.0]), torch.zeros(1))
    roots = improvement(means, 1, 0) ** 0.5
    gain, index = log_screening_value(goal(*(roots @ each / roots.sum() for each in (means, correlations))), [], *costs)
    _, found = log_screening_value_of_mixture(goal(means, correlations), [], *costs)
    assert float(found) == pytest.approx(float(index - gain) + 2 * np.log(roots.mean()))


def test_a_pending_run_is_taken_to_return_each_members_mean(models):
    runs = at(np.array([0.2, 0.33]), 1)
    mean, covariance = (each.numpy() for each in models[0].member_moments(runs))
    std = (covariance[:, 1, 1] - covariance[:, 0, 1] ** 2 / covariance[:, 0, 0]) ** 0.5
    value = LogScreeningIndex(models[0], [0.1, 1], best_f=0.0, X_pending=runs[:1])(runs[1:]).exp()
    assert float(value) == pytest.approx(pooled(improvement(mean[:, 1], std, mean[:, 0].clip(0))), rel=1e-3)
