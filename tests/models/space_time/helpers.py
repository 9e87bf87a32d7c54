"""Small histories, models at stated parameters, and dense references."""

import numpy as np
import torch

from mfbo._hierarchy.observations import Observations
from mfbo.models import SpaceTimeGP
from mfbo.models._space_time.first_stage import RunDifferences, fit_time_covariance
from mfbo.models._space_time.histories import Histories
from tests.helpers import at, correlation, histories

QUERY = at(np.random.default_rng(5).random((6, 2)), [3.0, 7.5, 12.0, 30.0, np.inf, np.inf])
PHI = np.log([0.3, 1.5, 1.3, 0.7, 2.0, 0.02, 0.05])


def runs_of(*runs, noise=0.0):
    """`Histories` in this order, each from values at the times 1, 2, 3, ... or from a tuple of times and values."""
    runs = [run if isinstance(run, tuple) else (np.arange(1, len(run) + 1), run) for run in runs]
    t, y = (np.concatenate(part).astype(float) for part in zip(*runs, strict=True))
    x = np.repeat(np.arange(len(runs), dtype=float), [len(times) for times, _ in runs])[:, None]
    return Histories.of(Observations(x, t, y, noise + np.zeros(len(y))), np.arange(len(y)))


def of_lengths(*lengths):
    """Histories that fall steadily."""
    return runs_of(*(-np.arange(length) for length in lengths))


def from_table(table, **options):
    return SpaceTimeGP.from_histories(np.arange(len(table))[:, None], table, **options)


def ragged(**options):
    """Four runs of 40 values, which converge, six of 12 and six of 7."""
    x, _, table = histories(16)
    return SpaceTimeGP.from_histories(x, [*table[:4], *table[4:10, :12], *table[10:, :7]], **options)


def with_noise(model, variances, **options):
    X = model.train_inputs[0]
    return SpaceTimeGP(X, model.train_Y, torch.tensor(variances + np.zeros(len(X)))[:, None], **options)


def starting_state(model):
    return model._current_model().estimate(search=False)


def holding(model, **values):
    """The model as if a fit had found these entries of its state."""
    model.state.store(starting_state(model) | values)
    model.on_change()
    return model


def first_stage_of(model, chosen, converged):
    """The `phi` that these runs alone give, in a fitted model's units."""
    inner, state = model._current_model(), model.state.read()
    differences = RunDifferences.of(inner._standardised_histories(state), chosen, converged, state["settling"])
    return fit_time_covariance(inner.time_covariance(state), differences)


def error_std(t, time):
    return np.where(np.isinf(t), 0, time["sigma"] * np.exp(-((time["alpha"] * t) ** time["power"])) + time["floor"])


def error_covariance(x, t, time, lengthscales=1.0, common=0.0):
    """The paper's, from the parameters in `SpaceTimeEstimates.time`."""
    if "variance" in time:
        return time["variance"] / np.maximum.outer(t, t) * (x[:, None] == x).all(-1)
    warped = 1 / (time["zeta"] + time["eta"] * t[:, None])
    across_designs = common + (1 - common) * correlation("matern52", x, x, lengthscales)
    return (
        np.outer(error_std(t, time), error_std(t, time)) * across_designs * correlation("matern52", warped, warped, 1)
    )


def ordinary_kriging(K, y, noise=0.0):
    """The mean and covariance of the entries after the first `len(y)`, by the bordered system."""
    n = len(y)
    bordered = np.block([[K[:n, :n] + np.eye(n) * noise, np.ones((n, 1))], [np.ones(n), 0]])
    right = np.vstack([K[:n, n:], np.ones(len(K) - n)])
    weights = np.linalg.solve(bordered, right)
    return y @ weights[:n], K[n:, n:] - right.T @ weights


def restricted_loss(K, y):
    """Minus the log density of `y`'s differences, up to a constant."""
    differences = np.diff(np.eye(len(y)), axis=0)
    K, y = differences @ K @ differences.T, differences @ y
    return (np.linalg.slogdet(K)[1] + y @ np.linalg.solve(K, y)) / 2


def assert_draws_have_covariance(draw, covariance):
    """`draw(shape)` gives random functions' values.

    A covariance from 1,200 draws has a standard error of up to 0.04 of the two stds. That from the random features is
    the same, or less over three sets of them. The bound is four times both together.
    """
    draws = torch.cat([draw(torch.Size([400])) for _ in range(3)]).numpy()
    stds = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    np.testing.assert_allclose(draws.T @ draws / len(draws) / stds, covariance / stds, atol=0.2)
