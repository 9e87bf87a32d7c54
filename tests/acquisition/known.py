"""A model whose posterior is written down, and the textbook formulas that the criteria are held to."""

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from scipy.stats import norm

from tests.helpers import at

LENGTHSCALE = 0.2


class KnownModel(Model):
    """Over one input and the levels 0, 1, ..., which have one `noises` entry each. `runs` count as its training inputs.

    Its mean is `mean(x, level)`, and its covariance `std^2 gaussian(x - x') correlation^|level - level'|`.
    """

    num_outputs = 1

    def __init__(self, mean=lambda x, level: 0 * x, std=1.0, correlation=0.8, noises=(0, 0), runs=None):
        super().__init__()
        self.mean, self.std, self.correlation = mean, std, correlation
        self.noises = torch.tensor(noises, dtype=torch.float64)
        self.levels = list(range(len(noises)))
        self.train_inputs = (at([9.0], self.levels[-1]) if runs is None else runs,)

    def posterior(self, X, observation_noise=False, posterior_transform=None):
        x, level = X[..., :1], X[..., -1:].detach()
        covariance = self.std**2 * (-(((x - x.mT) / LENGTHSCALE) ** 2) / 2).exp()
        covariance = covariance * self.correlation ** (level - level.mT).abs()
        if observation_noise:
            covariance = covariance + torch.diag_embed(self.noises[level[..., 0].long()])
        posterior = GPyTorchPosterior(MultivariateNormal(self.mean(x, level)[..., 0], DenseLinearOperator(covariance)))
        return posterior if posterior_transform is None else posterior_transform(posterior)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def value(criterion, X):
    """Of one batch of runs, without the logarithm."""
    return criterion(X[None]).exp().item()


def ei(mean, std, best):
    z = (mean - best) / std
    return std * (z * norm.cdf(z) + norm.pdf(z))


def hypervolume_ei(front, reference, means, stds):
    """For two objectives, by strips: the area above each step of the front's staircase."""
    front = np.array(
        sorted(point for point in np.reshape(front, (-1, 2)).tolist() if np.greater(point, reference).all())
    )
    total, left = 0.0, reference[0]
    for k, right in enumerate([*front.reshape(-1, 2)[:, 0], 1e3]):
        floor = max([reference[1], *front.reshape(-1, 2)[k:, 1]])
        total = total + (ei(means[0], stds[0], left) - ei(means[0], stds[0], right)) * ei(means[1], stds[1], floor)
        left = right
    return total


def best_ratio(gains, masses, cheap_cost, later_cost):
    """The gain per cost of the best rule for going on, from the gain after each outcome and its probability."""
    order = np.argsort(-gains.ravel())
    gains, masses = gains.ravel()[order], masses.ravel()[order] / masses.sum()
    return (np.cumsum(gains * masses) / (cheap_cost + later_cost * np.cumsum(masses))).max()
