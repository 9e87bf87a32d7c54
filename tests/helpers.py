"""Data for the tests, and dense NumPy references that share no code with the package."""

import numpy as np
import torch


def forrester(x):
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


def cheap_forrester(x):
    return 0.5 * forrester(x) + 10 * (x - 0.5) - 5


FORRESTER = [lambda x: cheap_forrester(x[0]), lambda x: forrester(x[0])]


def bowl(x):
    """Least, at zero, at (0.3, 0.4)."""
    return (x[0] - 0.3) ** 2 + 2 * (x[1] - 0.4) ** 2 + 0.3 * np.sin(4 * (x[0] - 0.3)) ** 2


BOWL = [lambda x: 0.8 * bowl(x) + 0.1 * x[0] - 0.05, bowl]


def at(x, level):
    """Designs with a fidelity column."""
    x = np.asarray(x, dtype=float)
    x = x[:, None] if x.ndim == 1 else x
    return torch.tensor(np.c_[x, np.broadcast_to(level, len(x))])


def stack(*levels):
    """`train_X` and `train_Y` from an `(x, y)` pair per level."""
    X = torch.cat([at(x, level) for level, (x, _) in enumerate(levels)])
    return X, torch.tensor(np.concatenate([np.ravel(y) for _, y in levels]), dtype=torch.float64)[:, None]


def three_levels(seed=0, sizes=(24, 14, 9), nested=True):
    rng = np.random.default_rng(seed)
    x = rng.random((sizes[0], 2))
    designs = [x[:n] if nested else rng.random((n, 2)) for n in sizes]

    def value(x, level):
        y = np.sin(5 * x[:, 0]) + np.cos(4 * x[:, 1])
        for k in range(level):
            y = (1.5 - k + 0.5 * x[:, 0]) * y + 0.4 * np.sin((6 + k) * x[:, 1] + 3 * x[:, 0]) + k
        return y

    return stack(*((x, value(x, level)) for level, x in enumerate(designs)))


def histories(count=12, length=40, seed=0):
    """Designs, their limits, and a `count x length` table of a damped oscillation towards those."""
    x, t = np.random.default_rng(seed).random((count, 2)), np.arange(1.0, length + 1)
    limits = np.sin(5 * x[:, 0]) + np.cos(4 * x[:, 1])
    return x, limits, limits[:, None] + np.exp(-t / 4) * np.cos(t / 3 + 4 * x[:, :1] + 2 * x[:, 1:])


def moments(model, X, **options):
    posterior = model.posterior(X, **options)
    return posterior.mean[..., 0].detach().numpy(), posterior.covariance_matrix.detach().numpy()


def correlation(name, a, b, ranges):
    gaps = np.abs(np.asarray(a)[:, None] - np.asarray(b)[None]) / np.asarray(ranges)
    if name == "gaussian":
        return np.exp(-(gaps**2).sum(-1) / 2)
    r = np.sqrt(5) * (gaps if name == "matern52-tensor" else np.sqrt((gaps**2).sum(-1, keepdims=True)))
    return ((1 + r + r**2 / 3) * np.exp(-r)).prod(-1)


def monomials(x, size):
    """The first `size` of 1, x1, ..., xd, x1^2, x1 x2, ..."""
    squares = [x[:, i] * x[:, j] for i in range(x.shape[1]) for j in range(i, x.shape[1])]
    return np.column_stack([np.ones(len(x)), x, *squares])[:, :size]


def condition(mean, covariance, y, noise=0.0):
    """The moments of the other entries of a Gaussian vector, given that its first ones plus noise are `y`."""
    n = len(y)
    gain = np.linalg.solve(covariance[:n, :n] + np.eye(n) * noise, covariance[:n, n:]).T
    return mean[n:] + gain @ (y - mean[:n]), covariance[n:, n:] - gain @ covariance[:n, n:]


def ar1_prior(levels, X):
    """Kennedy and O'Hagan's joint mean and covariance, from each level's `LevelEstimates` or the like."""
    x, s = np.asarray(X)[:, :-1], np.asarray(X)[:, -1]
    mean, covariance = np.zeros(len(x)), np.zeros((len(x), len(x)))
    for t, level in enumerate(levels):
        reach = 1.0 * (s >= t)
        for u, above in enumerate(levels[t + 1 :], t + 1):
            reach = reach * np.where(s >= u, monomials(x, len(above.rho)) @ np.asarray(above.rho), 1.0)
        mean += reach * (monomials(x, len(level.trend)) @ np.asarray(level.trend))
        covariance += level.variance * np.outer(reach, reach) * correlation(level.kernel, x, x, level.ranges)
    return mean, covariance


def finite_differences(function, point, step=1e-6):
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


def drive(campaign, functions, batch=1):
    while trials := campaign.ask(batch):
        for trial in trials:
            campaign.tell(trial, functions[trial.level](trial.x))
    return campaign.result()


class Case:
    levels = (2.0, 8.0)

    def __init__(self, name):
        from mfbo.models import LMCGP, ContinuousFidelityGP, RecursiveAR1GP, SpaceTimeGP

        if name == "space-time":
            x, _, table = histories(12, 8)
            model = SpaceTimeGP.from_histories(x, [*table[:5, 1::2], *table[5:, 1:2]], times=[2, 4, 6, 8])
            self.X, self.Y = model.train_inputs[0], model.train_Y
        elif name == "shapes":
            x, _, table = histories(12, 16)
            model = SpaceTimeGP.from_histories(x, [*table[:5], *table[5:, :8]], times=np.arange(1, 17) / 2)
            self.X, self.Y = model.train_inputs[0], model.train_Y
        else:
            self.X, self.Y = three_levels(sizes=(14, 7), nested=name == "lmc")
            self.X[:, 2] = 2 + 6 * self.X[:, 2]
        self.kind, extra = {
            "ar1": (RecursiveAR1GP, {}),
            "lmc": (LMCGP, {"structure": "symmetric"}),
            "continuous": (ContinuousFidelityGP, {"target": 8}),
        }.get(name, (SpaceTimeGP, {"final_time": 8}))
        self.options = {"kernel": "matern52", **extra}
        self.model = self.build().fit()

    def build(self, Y=None, **options):
        return self.kind(self.X, self.Y if Y is None else Y, **self.options, **options)

    def points(self, *shape, seed=0):
        """Random designs at alternating levels."""
        count = int(np.prod(shape))
        return at(np.random.default_rng(100 + seed).random((count, 2)), np.resize(self.levels, count)).view(*shape, 3)


def ar1_sample(rng, dim, sizes, fresh=200):
    """Nested designs and outputs of two levels drawn from an AR1 model, then fresh designs and their top level."""
    x = rng.random((sizes[0] + fresh, dim))
    ranges = 0.4 * np.sqrt(dim) * np.exp(0.5 * rng.normal(size=(2, dim)) + [[-0.3], [0.3]])
    low, difference = (
        np.linalg.cholesky(correlation("matern52", x, x, each) + 1e-10 * np.eye(len(x))) @ rng.normal(size=len(x))
        for each in ranges
    )
    top = rng.uniform(0.5, 2) * low + 0.3 * difference
    return [x[:n] for n in sizes], [low[: sizes[0]], top[: sizes[1]]], x[sizes[0] :], top[sizes[0] :]


def rmse(predicted, truth):
    return float(np.sqrt(np.mean((np.ravel(predicted) - np.ravel(truth)) ** 2)))
