"""The value of a cheap run as a screen, against fine grids over what it may show."""

import numpy as np
import pytest
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from scipy.stats import norm

from mfbo.acquisition import LogScreeningIndex


class Pair(Model):
    """Two standard normal levels with a given correlation, at any design."""

    num_outputs = 1

    def __init__(self, correlation):
        super().__init__()
        self.correlation = correlation

    def posterior(self, X, **options):
        covariance = torch.where(X[..., -1:] == X[..., -1:].mT, 1.0, torch.tensor(self.correlation).double())
        return GPyTorchPosterior(MultivariateNormal(0 * X[..., 0], covariance))


def indices(correlation, best, costs, constraints=()):
    options = {"levels": [0, 1], "X_observed": torch.tensor([[9.0, 1.0]]), "best_f": best, "constraints": constraints}
    return LogScreeningIndex(Pair(correlation), costs, **options)(torch.tensor([[[0.0, 0]], [[0, 1]]]).double()).numpy()


def improvement(z, correlation, best):
    left = np.sqrt(1 - correlation**2)
    score = (correlation * z - best) / left
    return left * (score * norm.cdf(score) + norm.pdf(score))


def best_ratio(gains, masses, costs):
    order = np.argsort(-gains)
    return np.log((np.cumsum((gains * masses)[order]) / (costs[0] + costs[1] * np.cumsum(masses[order]))).max())


@pytest.mark.parametrize("best", [-2.0, 0.0, 2.0, 5.0, 12.0])
@pytest.mark.parametrize("correlation", [0.3, 0.9, 0.9965])
@pytest.mark.parametrize("cheap", [0.01, 0.3])
def test_the_index_holds_far_into_the_tail(best, correlation, cheap):
    z = np.linspace(-8, 20, 20_000)
    exact = best_ratio(improvement(z, correlation, best), norm.pdf(z) * (z[1] - z[0]), [cheap, 1])
    assert indices(correlation, best, [cheap, 1])[0] == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("bounds", [(1.5, None), (None, -4.0), (0.5, 1.0), (None, 2.0)])
@pytest.mark.parametrize(("first", "second"), [(0.01, 0.999), (0.9, 0.9), (0.99, 0.2)])
def test_a_cheap_run_is_also_worth_what_it_shows_of_a_constraint(bounds, first, second):
    z = np.linspace(-8, 8, 600)
    lower, upper = (default if end is None else end for end, default in zip(bounds, (-np.inf, np.inf), strict=True))
    feasible = np.diff(norm.cdf([[lower], [upper]], second * z, np.sqrt(1 - second**2)), axis=0)[0]
    gains, masses = np.outer(improvement(z, first, 0.5), feasible).ravel(), np.outer(norm.pdf(z), norm.pdf(z)).ravel()
    masses /= masses.sum()
    exact = [best_ratio(gains, masses, [0.01, 1]), np.log(gains @ masses)]
    assert indices(first, 0.5, [0.01, 1], [(Pair(second), *bounds)]) == pytest.approx(exact, abs=0.08)


class Ladder(Model):
    """Standard normal levels with a given correlation between neighbours, and a noise variance at each."""

    num_outputs = 1

    def __init__(self, correlation, noises):
        super().__init__()
        self.correlation, self.noises = correlation, torch.tensor(noises, dtype=torch.float64)

    def posterior(self, X, observation_noise=False, **options):
        covariance = self.correlation ** (X[..., -1:] - X[..., -1:].mT).abs()
        noise = torch.diag_embed(self.noises[X[..., -1].long()]) * observation_noise
        return GPyTorchPosterior(MultivariateNormal(0 * X[..., 0], covariance + noise))


@pytest.mark.parametrize("chained", [False, True])
@pytest.mark.parametrize("noises", [[0, 0, 0], [1.5, 0.5, 0]])
def test_noise_blurs_what_a_cheap_run_shows_and_a_chain_pays_for_every_later_level(noises, chained):
    costs, z = [0.05, 0.8, 1], np.linspace(-8, 10, 20_000)
    options = {"levels": [0, 1, 2], "X_observed": torch.tensor([[9.0, 2.0]]), "best_f": 1.0}
    criterion = LogScreeningIndex(Ladder(0.95, noises), costs, chained, **options)
    for level in (0, 1):
        seen = 0.95 ** (2 - level) / np.sqrt(1 + noises[level])
        rest = sum(costs[level + 1 :]) if chained else costs[-1]
        exact = best_ratio(improvement(z, seen, 1.0), norm.pdf(z) * (z[1] - z[0]), [costs[level], rest])
        assert criterion(torch.tensor([[[0.0, level]]]).double()).item() == pytest.approx(exact, abs=0.03)
