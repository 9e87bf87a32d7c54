"""The criteria with several objectives, against simulation."""

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from scipy.stats import norm

from mfbo.acquisition import (
    LogCostWeightedEI,
    LogHypervolumeIndex,
    LogScreeningIndex,
    LogStepOrStop,
    LogTopLevelEI,
    propose,
)
from mfbo.models import RecursiveAR1GP
from tests.helpers import at, moments

COSTS, REFERENCE = [0.1, 1.0], np.array([-1.0, -1.2, -0.9])
DESIGNS = np.random.default_rng(0).random((9, 2))
TRAIN = torch.cat([at(DESIGNS, 0), at(DESIGNS[:5], 1)])
NEW = np.array([[0.35, 0.45], [0.3, 0.55], [0.42, 0.4]])


@pytest.fixture(scope="module")
def models():
    """Three objectives and a constrained output."""
    a, b, s = TRAIN.T
    outputs = [(5 * a + k).sin() * (3 * b + 2 * k).cos() + 0.2 * s * (7 * b + k).sin() for k in range(4)]
    return [RecursiveAR1GP(TRAIN, y[:, None], kernel="matern52").fit() for y in outputs]


def volumes(points):
    """What `draws x n x M` points dominate, by slices along the last objective."""
    points = np.maximum(points, REFERENCE[: points.shape[-1]])
    if points.shape[-1] == 1:
        return points.max((1, 2)) - REFERENCE[0]
    points = np.take_along_axis(points, np.argsort(-points[..., -1:], axis=1), axis=1)
    depths = -np.diff(points[..., -1], append=REFERENCE[points.shape[-1] - 1])
    return sum(depth * volumes(points[:, : k + 1, :-1]) for k, depth in enumerate(depths.T))


def added(front, rivals):
    """What the last of `draws x k x M` values adds to the front and to the others."""
    points = np.concatenate([np.broadcast_to(front, (len(rivals), *front.shape)), rivals], axis=1)
    return volumes(points) - volumes(points[:, :-1])


def predicted(models, x):
    return np.column_stack([moments(model, at(x, 1))[0] for model in models])


def value(criterion, X):
    return criterion(X[None]).exp().item()


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("pending", [0, 2])
@pytest.mark.parametrize("constrained", [False, True])
def test_the_gain_equals_a_monte_carlo_estimate(models, count, pending, constrained):
    rng, x = np.random.default_rng(0), NEW[: pending + 1]
    draws = np.stack([rng.multivariate_normal(*moments(model, at(x, 1)), 40_000) for model in models], axis=-1)
    upper = np.quantile(draws[:, -1, -1], 0.7) if constrained else 1e3
    known = predicted(models, DESIGNS[:5])
    front, values = known[known[:, -1] <= upper, :count], np.where(draws[..., -1:] <= upper, draws[..., :count], -9.0)
    options = {"ref_point": REFERENCE[:count], "constraints": [(models[-1], None, upper)] * constrained}
    options["X_pending"] = at(x[:-1], 1) if pending else None
    gain, scatter = added(front, values).mean(), 0.15 if pending else 0.04  # pending runs are averaged over 128 draws
    assert value(LogTopLevelEI(models[:count], **options), at(x[-1:], 1)) == pytest.approx(gain, rel=scatter)
    assert value(LogStepOrStop(models[:count], COSTS, **options), at(x[-1:], 0)) == pytest.approx(
        gain / 1.1, rel=scatter
    )
    # The index takes pending runs to return their predictions, which leaves less doubt about their neighbours.
    believed = predicted(models, x)
    for k, model in enumerate(models):
        deviation = np.linalg.inv(moments(model, at(x, 1))[1])[-1, -1] ** -0.5
        draws[..., k] = believed[:, k] + deviation * rng.normal(size=(len(draws), 1)) * (np.arange(len(x)) == pending)
    gain = added(front, np.where(draws[..., -1:] <= upper, draws[..., :count], -9.0)).mean()
    index = LogHypervolumeIndex(models[:count], COSTS, **options)
    assert value(index, at(x[-1:], 1)) == pytest.approx(gain, rel=0.08)


@pytest.mark.parametrize("cheap", [0.01, 0.1])
def test_a_cheap_run_is_worth_the_best_rule_for_going_on(models, cheap):
    rng, front, x = np.random.default_rng(0), predicted(models[:2], DESIGNS[:5]), NEW[:1]
    shown = norm.ppf(np.stack(np.meshgrid(*[np.arange(0.5, 30) / 30] * 2), axis=-1).reshape(-1, 1, 2))
    values = np.zeros((len(shown), 300, 2))
    for k, model in enumerate(models[:2]):
        mean, covariance = moments(model, at(x.repeat(2, 0), [0, 1]))
        moved = covariance[0, 1] / covariance[0, 0] ** 0.5
        left = (covariance[1, 1] - moved**2) ** 0.5
        values[..., k] = mean[1] + moved * shown[..., k] + left * rng.normal(size=values.shape[:2])
    gains = np.sort(added(front, values.reshape(-1, 1, 2)).reshape(len(shown), -1).mean(1))[::-1]
    best = (gains.cumsum() / (cheap * len(gains) + np.arange(1, len(gains) + 1))).max()
    index = LogHypervolumeIndex(ModelListGP(*models[:2]), [cheap, 1], ref_point=REFERENCE[:2])
    assert value(index, at(x, 0)) == pytest.approx(best, rel=0.12)


def test_one_objective_gives_the_criteria_of_one_objective(models):
    X, options = at(NEW, [0, 1, 0])[:, None], {"constraints": [(models[-1], None, 0.6)], "X_pending": TRAIN[7:8] + 0.0}
    options["X_pending"][:, 2] = 1
    for several, one in ((LogHypervolumeIndex, LogScreeningIndex), (LogStepOrStop, LogStepOrStop)):
        ours = several([models[0]], COSTS, ref_point=[-5.0], **options)
        torch.testing.assert_close(ours(X), one(models[0], COSTS, **options)(X))


def test_gradients_and_a_batch_in_one_call(models):
    index, x = LogHypervolumeIndex(models[:2], COSTS), torch.tensor(NEW[:, None], requires_grad=True)
    level = torch.tensor([0.0, 1, 0]).double().view(3, 1, 1)
    assert torch.autograd.gradcheck(lambda x: index(torch.cat([x[1:2], level[1:2]], -1)), x, rtol=5e-3, atol=1e-3)
    assert torch.autograd.grad(index(torch.cat([x, level], -1)).sum(), x)[0].isfinite().all()
    X, values = propose(index, 3, bounds=torch.tensor([[0.0, 0], [1, 1]]).double(), seed=0)
    assert torch.pdist(X).min() > 1e-3
    assert values[0] >= index(at(np.random.default_rng(0).random((200, 2)), 0)[:, None]).max() - 0.05


def test_bad_arguments(models):
    for build, message in [
        (lambda: LogHypervolumeIndex(models[:2], COSTS, ref_point=[0.0]), "`ref_point`"),
        (lambda: LogHypervolumeIndex(models[:2], COSTS, best_f=0.0), "`best_f` is for one model"),
        (lambda: LogHypervolumeIndex(models + models, COSTS), "1 to 4"),
        (lambda: LogCostWeightedEI(models[:2], COSTS), "LogHypervolumeIndex"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
