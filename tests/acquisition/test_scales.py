"""The hypervolume in the user's units, against simulation of the unwarped values."""

import pickle

import numpy as np
import pytest
import torch
from scipy.stats import norm, qmc

from mfbo._hierarchy.warps import Identity, Logarithm, Squash
from mfbo.acquisition import LogHypervolumeIndex, LogStepOrStop, LogTopLevelEI
from tests.acquisition.known import KnownModel, best_ratio, tensor, value
from tests.helpers import at, moments

COSTS, REFERENCE = [0.1, 1.0], np.array([-1.0, -1.2])
RUN_AT, TYPICAL = np.array([0.1, 0.4, 0.9]), np.linspace(0, 1, 41)
MEANS, STDS, CORRELATIONS = [lambda x, level: 2 * x, lambda x, level: 1 - 2 * x**2], [0.5, 0.8], [0.95, 0.6]
MODELS = [KnownModel(*each, runs=at(RUN_AT, 1)) for each in zip(MEANS, STDS, CORRELATIONS, strict=True)]
WARPS = [Logarithm(3.0, -1.0), Squash(-30.0, 0.6, 2.0, 2.0, 0.4)]


def predicted(x):
    return np.column_stack([mean(np.array(x), 1) for mean in MEANS])


def unwarped(z, warps=WARPS):
    return np.stack([warp.inverse(z[..., k]) for k, warp in enumerate(warps)], axis=-1)


def area(points, reference):
    """What `draws x n x 2` points dominate."""
    points = np.maximum(points, reference)
    points = np.take_along_axis(points, np.argsort(-points[..., :1], axis=1), axis=1)
    heights = np.diff(np.maximum.accumulate(points[..., 1], axis=1), prepend=reference[1])
    return ((points[..., 0] - reference[0]) * heights).sum(1)


def shares_gained(draws, reference):
    """What the last of `draws x n x 2` warped values adds, as a share of the box up to the best plausible values."""
    points = unwarped(np.concatenate([np.tile(predicted(RUN_AT), (len(draws), 1, 1)), draws], axis=1))
    reference, best = unwarped(np.array([reference, predicted(TYPICAL).max(0) + 2 * np.array(STDS)]))
    return (area(points, reference) - area(points[:, :-1], reference)) / (best - reference).prod()


def drawn(x):
    """`draws x len(x) x 2` top-level values."""
    normals = norm.ppf(qmc.Sobol(2 * len(x), rng=0).random(2**13)).reshape(-1, 2, len(x))
    posteriors = [moments(model, at(x, 1)) for model in MODELS]
    draws = [mean + normals[:, k] @ np.linalg.cholesky(covariance).T for k, (mean, covariance) in enumerate(posteriors)]
    return np.stack(draws, axis=-1)


def converted(criterion, inferred=(False, False), warps=WARPS):
    return criterion.in_users_units([warp.inverse for warp in warps], inferred, TYPICAL[:, None])


@pytest.mark.parametrize("x", [[0.0], [0.25], [0.62], [1.0], [0.72, 0.5, 0.2]], ids=str)
def test_the_gain_equals_a_simulation_in_the_users_units(x):
    """The slopes' errors of up to 15% have both signs within a piece. Pending runs have only 128 draws."""
    gain = pytest.approx(shares_gained(drawn(x), REFERENCE).mean(), rel=0.1 if x[1:] else 0.03)
    options = {"ref_point": REFERENCE, "X_pending": at(x[:-1], 0)}
    assert value(converted(LogTopLevelEI(MODELS, **options)), at(x[-1:], 1)) == gain
    assert 1.1 * value(converted(LogStepOrStop(MODELS, COSTS, **options)), at(x[-1:], 0)) == gain
    if not x[1:]:
        assert value(converted(LogHypervolumeIndex(MODELS, COSTS, **options)), at(x, 1)) == gain


@pytest.mark.parametrize("x", [0.25, 0.62])
def test_a_cheap_run_is_worth_the_best_rule_for_going_on_in_the_users_units(x):
    shown, hidden = (norm.ppf(qmc.Sobol(2, rng=seed).random(size)) for seed, size in ((0, 1024), (1, 128)))
    correlations = np.array(CORRELATIONS)
    draws = predicted([x]) + STDS * (correlations * shown[:, None] + np.sqrt(1 - correlations**2) * hidden)
    gains = shares_gained(draws.reshape(-1, 1, 2), REFERENCE).reshape(len(shown), -1).mean(1)
    index = converted(LogHypervolumeIndex(MODELS, COSTS, ref_point=REFERENCE))
    assert value(index, at([x], 0)) == pytest.approx(best_ratio(gains, np.ones_like(gains), *COSTS), rel=0.06)


@pytest.mark.parametrize("x", [0.0, 0.62, 1.0])
@pytest.mark.parametrize("lower", [-9.0, 0.14])
def test_an_open_reference_gives_the_mean_gain_over_the_likely_ones(x, lower):
    """They come from the designs that are predicted to be feasible."""
    limit = KnownModel(lambda x, level: abs(x - 0.25), std=1e-3)
    criterion = LogTopLevelEI(MODELS, ref_point=[REFERENCE[0], None], constraints=[(limit, lower, None)])
    typical, front = predicted(TYPICAL[limit.mean(TYPICAL, 1) > lower])[:, 1], predicted(RUN_AT)[:, 1]
    chances = {np.median(typical): 0.7, np.quantile(typical, 0.25): 0.25, front.min() - 0.3 * np.ptp(front): 0.05}
    gain = sum(chance * shares_gained(drawn([x]), [REFERENCE[0], worst]).mean() for worst, chance in chances.items())
    assert value(converted(criterion, inferred=(False, True)), at([x], 1)) == pytest.approx(gain, rel=0.04)


@pytest.mark.parametrize("factor", [1e-150, 1e150])
def test_the_users_units_change_no_value(factor):
    index, X = LogHypervolumeIndex(MODELS, COSTS), at([0.3, 0.6], [0, 1])[:, None]
    unwarps = [lambda z, warp=warp: factor * (warp.inverse(z) + 1e3) for warp in WARPS]
    rescaled = index.in_users_units(unwarps, (True, True), TYPICAL[:, None])
    torch.testing.assert_close(rescaled(X), converted(index, (True, True))(X))
    torch.testing.assert_close(pickle.loads(pickle.dumps(rescaled._front)).scales, rescaled._front.scales)


@pytest.mark.parametrize(
    ("mean", "std", "worst"),
    [(lambda x, level: 0 * x, 0.0, None), (MEANS[0], 0.5, 300.0), (MEANS[0], 0.5, -290.0), (MEANS[0], 1e-9, 1e9)],
    ids=["constant", "beyond the warp's bound", "far below", "far above"],
)
@pytest.mark.parametrize("warp", [Identity(), *WARPS], ids=lambda warp: warp.kind)
def test_extreme_cases_keep_a_value_and_a_slope(mean, std, worst, warp):
    models = [KnownModel(mean, std, runs=at(RUN_AT, 1)), MODELS[1]]
    index = LogHypervolumeIndex(models, COSTS, ref_point=[worst, None], X_pending=at([0.3], 1))
    X = at([0.55, 0.55], [0, 1])[:, None].requires_grad_()
    values = converted(index, (worst is None, True), [warp, WARPS[1]])(X)
    assert values.isfinite().all()
    assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


def test_gradients():
    index, x = converted(LogTopLevelEI(MODELS), (True, True)), tensor([[0.3]], [[0.55]]).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: index(torch.cat([x, torch.ones_like(x)], -1)), x)
