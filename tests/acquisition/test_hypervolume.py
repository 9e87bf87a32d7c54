"""The criteria with several objectives, against the area above a staircase and against simulation."""

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.model import ModelList
from scipy.stats import norm

from mfbo.acquisition import (
    LogCostWeightedEI,
    LogHypervolumeIndex,
    LogScreeningIndex,
    LogStepOrStop,
    LogTopLevelEI,
    propose,
)
from mfbo.acquisition._constants import BASE_SAMPLES
from mfbo.acquisition._front import Front, inferred_reference, unexpanded
from tests.acquisition.known import KnownModel, best_ratio, hypervolume_ei, tensor, value
from tests.helpers import at, condition, moments

COSTS, REFERENCE = [0.1, 1.0], np.array([-1.0, -1.2, -0.9])
RUNS = at([0.1, 0.4, 0.9, 0.6], [1, 1, 1, 0])
MEANS = [lambda x, level: 2 * x, lambda x, level: 1 - 2 * x**2, lambda x, level: (x - 0.5) ** 2]
STDS, CORRELATIONS = [0.5, 0.8, 0.4], [0.95, 0.6, 0.8]
MODELS = [KnownModel(*each, runs=RUNS) for each in zip(MEANS, STDS, CORRELATIONS, strict=True)]
LIMITED = KnownModel(lambda x, level: x, std=0.3)


def predicted(x, count=2):
    return np.column_stack([mean(np.array(x), 1) for mean in MEANS[:count]])


FRONT = predicted([0.1, 0.4, 0.9])


def volumes(points):
    """What `draws x n x M` points dominate, by slices along the last objective."""
    points = np.maximum(points, REFERENCE[: points.shape[-1]])
    if points.shape[-1] == 1:
        return points.max((1, 2)) - REFERENCE[0]
    points = np.take_along_axis(points, np.argsort(-points[..., -1:], axis=1), axis=1)
    depths = -np.diff(points[..., -1], append=REFERENCE[points.shape[-1] - 1])
    return sum(depth * volumes(points[:, : k + 1, :-1]) for k, depth in enumerate(depths.T))


@pytest.mark.parametrize("front", [FRONT, FRONT[:1], FRONT - 9], ids=["three", "one", "none"])
def test_the_gain_is_the_area_above_the_staircase(front):
    cells, mean, std = Front(torch.tensor(front), tensor(-1, -1.2)).cells, tensor(0.7, 0.2), tensor(0.5, 0.8)
    exact = hypervolume_ei(front, REFERENCE[:2], mean.numpy(), std.numpy())
    assert (cells.log_gain(mean, std).exp().item(), cells.gain(mean, std).item()) == pytest.approx((exact, exact))


@pytest.mark.parametrize(
    ("count", "pending", "bounds"),
    [(2, 0, (0.3, 0.7)), (3, 0, (-9, 9)), (2, 2, (-9, 9)), (2, 2, (0.3, 0.7)), (3, 1, (0.3, 0.7))],
)
def test_the_gain_equals_a_monte_carlo_estimate(count, pending, bounds):
    rng, x, size = np.random.default_rng(0), [0.72, 0.5, 0.62][2 - pending :], 10_000
    draws = np.stack([rng.multivariate_normal(*moments(each, at(x, 1)), size) for each in [*MODELS, LIMITED]], axis=-1)
    feasible = (bounds[0] <= draws[..., -1:]) & (draws[..., -1:] <= bounds[1])
    front = predicted([each for each in (0.1, 0.4, 0.9) if bounds[0] <= each <= bounds[1]], count)
    points = np.concatenate([np.tile(front, (size, 1, 1)), np.where(feasible, draws[..., :count], -9)], axis=1)
    gains = volumes(points) - volumes(points[:, :-1])
    # The criterion's own draws are quasi-random, and so do better than one standard error of as many random ones.
    error = gains.std() * (4 / size**0.5 + (BASE_SAMPLES**-0.5 if pending else 0))
    options = {"ref_point": REFERENCE[:count], "constraints": [(LIMITED, *bounds)], "X_pending": at(x[:-1], 0)}
    gain = value(LogTopLevelEI(MODELS[:count], **options), at(x[-1:], 1))
    assert gain == pytest.approx(gains.mean(), abs=error)
    if count == 2:
        assert value(LogStepOrStop(MODELS[:count], COSTS, **options), at(x[-1:], 0)) == pytest.approx(gain / 1.1)


def test_a_run_that_may_fail_gains_less():
    risky = LogTopLevelEI(MODELS[:2], ref_point=REFERENCE[:2]).with_failure_risk(
        lambda x: (x * tensor(1, 0.5)).log(), 0.1
    )
    assert value(risky, at([0.6], 1)) == pytest.approx(
        0.3 * hypervolume_ei(FRONT, REFERENCE[:2], predicted([0.6])[0], STDS)
    )


@pytest.mark.parametrize(("level", "upper", "joins"), [(1, 9, True), (0, 9, False), (1, 0.65, False)])
def test_the_index_takes_a_pending_run_to_return_its_prediction(level, upper, joins):
    X, limit = at([0.7, 0.55], [level, 1]), (KnownModel(lambda x, level: x, std=1e-3), None, upper)
    stds = [condition(*moments(model, X), np.zeros(1))[1].item() ** 0.5 for model in MODELS[:2]]
    front = predicted([x for x in [0.1, 0.4, 0.9, *[0.7] * joins] if x < upper])
    index = LogHypervolumeIndex(MODELS[:2], COSTS, ref_point=REFERENCE[:2], X_pending=X[:1], constraints=[limit])
    assert value(index, X[1:]) == pytest.approx(hypervolume_ei(front, REFERENCE[:2], predicted([0.55])[0], stds))


@pytest.mark.parametrize("cheap", [0.01, 0.1])
@pytest.mark.parametrize("drop", [0, 1.5, 4])
def test_a_cheap_run_is_worth_the_best_rule_for_going_on(cheap, drop):
    """The grid must reach far out, since the gain of a poor design comes from the tails."""
    lowered = [lambda x, level, mean=mean: mean(x, level) - drop * (x == 0.55) for mean in MEANS]
    models = [KnownModel(*each, runs=RUNS) for each in zip(lowered, STDS[:2], CORRELATIONS, strict=False)]
    z, stds, correlations = np.linspace(-6, 12, 300), np.array(STDS[:2]), np.array(CORRELATIONS[:2])
    first, second = predicted([0.55]).T - drop + np.outer(stds * correlations, z)
    gains = hypervolume_ei(FRONT, REFERENCE[:2], (first[:, None], second), stds * np.sqrt(1 - correlations**2))
    index = LogHypervolumeIndex(ModelList(*models), [cheap, 1], ref_point=REFERENCE[:2])
    assert value(index, at([0.55], 0)) == pytest.approx(
        best_ratio(gains, np.outer(*norm.pdf([z, z])), cheap, 1), rel=0.03
    )


def test_a_hopeless_design_keeps_a_value_and_a_slope():
    models = [KnownModel(mean, std=1e-3, runs=RUNS) for mean in MEANS[:2]]
    X = at([0.5, 0.5], [0, 1])[:, None].requires_grad_()
    cheap_run, top_run = values = LogHypervolumeIndex(models, COSTS, ref_point=[3, 3])(X)
    assert top_run < -1e6
    assert cheap_run <= top_run + np.log(10) + 1e-6  # at most the whole gain for the cheap run's cost
    assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


@pytest.mark.parametrize(
    ("mean", "tolerance"), [((0.7, 0.2), 0.25), ((-1, -1), 0.25), ((-9, -14), 0.02), ((30, 40), 0.02)]
)
def test_the_nodes_follow_the_outcomes_that_improve_the_front(mean, tolerance):
    z = np.arange(-5.99, 22, 0.02)
    first, second = mean[0] + 0.5 * z, mean[1] + 0.8 * z
    weights = hypervolume_ei(FRONT, REFERENCE[:2], (first[:, None], second), (1e-9, 1e-9)) * np.outer(*norm.pdf([z, z]))
    marginals = np.array([weights.sum(1), weights.sum(0)]) / weights.sum()
    cells = Front(torch.tensor(FRONT), tensor(-1, -1.2)).cells
    means, variances = cells.moments_given_success(tensor(*mean), tensor(0.5, 0.8))
    np.testing.assert_allclose(means, marginals @ z, atol=0.005)
    np.testing.assert_allclose(variances.sqrt(), np.sqrt(marginals @ z**2 - (marginals @ z) ** 2), rtol=tolerance)


def test_the_inferred_reference_point():
    values = tensor([0, 4, -2], [1, 2, -2], [-9, 0, -2])  # the last is dominated, and the third objective is constant
    assert inferred_reference(values).tolist() == pytest.approx([0 - 0.3 * 10, 2 - 0.3 * 4, -2 - 0.3 * 3])
    for upper, x in ((0.7, [0.1, 0.4, 0.6]), (0.0, [0.1, 0.4, 0.6, 0.9])):  # the feasible designs, if there are any
        front = LogTopLevelEI(MODELS[:2], ref_point=[-7, None], constraints=[(LIMITED, None, upper)])._front
        second = predicted(x)[:, 1]
        assert front.reference.tolist() == pytest.approx([-7, second.min() - 0.3 * np.ptp(second)])


def test_each_batch_has_its_own_other_runs():
    X = torch.stack([at([0.7, 0.55], 1), at([0.2, 0.55], 1)])
    index = LogHypervolumeIndex(MODELS[:2], COSTS)
    assert index(X).tolist() == pytest.approx([index(each[None]).item() for each in X])
    assert (unexpanded(X).shape, unexpanded(X[:, None, :1].expand(2, 3, 2, 2)).shape) == ((2, 2, 2), (2, 1, 2, 2))


def test_one_objective_gives_the_criteria_of_one_objective():
    X, options = (
        at([0.3, 0.6, 0.7], [0, 1, 0])[:, None],
        {"constraints": [(LIMITED, None, 0.6)], "X_pending": at([0.5], 1)},
    )
    for several, one in ((LogHypervolumeIndex, LogScreeningIndex), (LogStepOrStop, LogStepOrStop)):
        model = MODELS[0] if several is LogHypervolumeIndex else MODELS[:1]
        torch.testing.assert_close(
            several(model, COSTS, ref_point=[-5.0], **options)(X), one(MODELS[0], COSTS, **options)(X)
        )


def test_gradients_and_a_batch_in_one_call(cases):
    index, x = LogHypervolumeIndex(MODELS[:2], COSTS), tensor([[0.3]], [[0.55]]).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: index(torch.cat([x, tensor([[0]], [[1]])], -1)), x, rtol=5e-3, atol=1e-3)
    fitted, pool = ModelListGP(cases("ar1").model, cases("lmc").model), cases("ar1").points(20)
    index = LogHypervolumeIndex(fitted, COSTS)
    X, values = propose(index, 3, candidates=pool[:, :2])
    assert torch.pdist(X).min() > 1e-3
    assert values[0] >= index(pool[:, None]).max() - 1e-6


def test_bad_arguments():
    for build, message in [
        (lambda: LogHypervolumeIndex(MODELS[:2], COSTS, ref_point=[0.0]), "`ref_point` must"),
        (lambda: LogHypervolumeIndex(MODELS[:2], COSTS, ref_point=[0.0, np.inf]), "`ref_point` must"),
        (lambda: LogHypervolumeIndex(MODELS[:2], COSTS, best_f=0.0), "`best_f` is for one model"),
        (lambda: LogTopLevelEI(MODELS[0], ref_point=[0.0]), "`best_f` is for one model"),
        (lambda: LogHypervolumeIndex(MODELS + MODELS[:2], COSTS), "1 to 4"),
        (lambda: LogHypervolumeIndex([], COSTS), "1 to 4"),
        (lambda: LogTopLevelEI(MODELS, posterior_transform=abs), "no `posterior_transform`"),
        (lambda: LogTopLevelEI([ModelList(*MODELS)]), "must have one output"),
        (lambda: LogCostWeightedEI(MODELS[:2], COSTS), "LogHypervolumeIndex"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
    assert LogHypervolumeIndex(MODELS + MODELS[:1], COSTS).model.num_outputs == 4
