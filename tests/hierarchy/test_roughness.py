"""Roughness and its length, against GPyTorch's Matérn kernel and dense kriging."""

import pickle

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

import mfbo
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._kriging.correlations import MATERN52
from mfbo._kriging.families import Stationary
from mfbo._kriging.roughness import rough_correlation, roughened
from tests.hierarchy.levels import observations, specs_of

X = np.linspace(0, 1, 30)
Y = np.sin(5 * X) + 0.2 * np.cos(2.7 * np.arange(30) ** 2)


def rough_fit(x, y):
    data = observations((x, y)).distinct()[0]
    return fit_hierarchy(data, specs_of(1, noise="learn", repeatable=True))[0]


def moments(fit, x):
    process, points = fit.solved.project(torch.tensor(x)[:, None])
    frame = fit.solved.frame
    return frame.offset + frame.scale * points.mean.numpy(), frame.scale**2 * process.variance(points).numpy()


def test_roughness_is_a_matern_process_in_the_inputs_used():
    u = 0.02 * torch.rand(2, 5, 3, dtype=torch.float64)
    smooth = Stationary(MATERN52, 3).at(np.zeros(3))
    rough = roughened(smooth, 0.25, np.array([True, False, True]), 0.01)
    expected = MaternKernel(1.5, active_dims=[0, 2]).double().initialize(lengthscale=0.01 * 3**0.5)(u, u[0])
    added = rough.between(u, u[0]) - smooth.between(u, u[0])
    np.testing.assert_allclose(added, 0.25 * expected.to_dense().detach(), atol=1e-6)
    np.testing.assert_allclose(rough.diagonal(u), 1.25)
    assert torch.autograd.gradcheck(lambda a: rough_correlation(a, u[0]), u.clone().requires_grad_(), atol=1e-3)


def test_a_rough_level_with_close_runs_is_dense_kriging():
    x, y = np.r_[X, X[7] + 1e-3], np.r_[Y, Y[7] + 0.01]
    fit = rough_fit(x, y)
    solved, new = fit.solved, X[7] + np.array([-2e-3, 5e-4, 0.015])
    u = np.r_[x, new][:, None] - 0.5
    r = np.abs(u - u.T) / solved.parameters.rough_length
    assert r[7, 30] < 1
    K = solved.hyper.matrix(u) + solved.hyper.noise * (1 + r) * np.exp(-r) + 1e6  # 1e6 for a flat intercept
    gain = np.linalg.solve(K[:31, :31], K[:31, 31:]).T
    variance = solved.variance * y.var(ddof=1) * (K[31:, 31:] - gain @ K[:31, 31:]).diagonal()
    np.testing.assert_allclose(moments(fit, new), [gain @ y, variance], rtol=1e-3)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize(("step", "shared"), [(1e-6, True), (0.3, False)])
def test_only_close_runs_that_differ_shorten_the_roughness(step, shared, refit):
    x, y = np.r_[X, X[7] + 1e-6], np.r_[Y, Y[7] + step]
    fit = rough_fit(x, y) if refit else rough_fit(X, Y).given(observations((x, y)).distinct()[0], [])
    _, (near, far) = moments(fit, X[20] + np.array([1e-4, 0.017]))
    assert (near < 0.01 * far) == shared
    assert far < 0.3**2  # the roughness has a standard deviation of 0.14
    np.testing.assert_allclose(moments(fit, x)[0], y, atol=1e-6)


def test_a_surrogates_interval_narrows_towards_a_run():
    surrogate = mfbo.Surrogate().fit([X, X[::3]], [Y, 2 * Y[::3] + X[::3]])
    assert "the levels above share" in surrogate.summary()
    for each in (surrogate, pickle.loads(pickle.dumps(surrogate))):
        widths = np.ptp(each.interval(X[9] + np.array([1e-6, 1e-4, 1e-3, 0.017])), axis=0)
        assert (np.diff(widths) > 0).all()
        assert widths[0] < 1e-3 * widths[-1]


def test_so_does_one_whose_best_fit_has_no_roughness():
    x = X[::4]
    surrogate = mfbo.Surrogate().fit(x, Y[::4])
    assert "noise   none" in surrogate.summary()
    near, far = np.ptp(surrogate.interval(x[3] + np.array([1e-6, 0.07])), axis=0)
    assert near < 1e-3 * far
