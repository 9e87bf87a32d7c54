from types import SimpleNamespace

import gpytorch
import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st

from mfbo.kernels import AR1Kernel, LMCKernel, MonteCarloKernel, SpaceTimeKernel
from mfbo.kernels._coupling import Coupling
from mfbo.kernels._levels import join, level_indices, sorted_levels, split
from tests.helpers import ar1_prior, at, correlation, three_levels

FOUR_MODULES = {(0, 1): "in", (0, 2): "in", (1, 2): "loop", (2, 1): "loop", (1, 3): "out", (2, 3): "out"}
X = at(np.random.default_rng(0).random((12, 2)), np.arange(12) % 3)


def matern(length, variance=None):
    kernel = MaternKernel().double()
    kernel.lengthscale = torch.tensor(length, dtype=torch.float64)
    if variance is not None:
        kernel = ScaleKernel(kernel).double()
        kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    return kernel


def dense(kernel, X):
    return kernel(X).to_dense().detach().numpy()


KERNELS = {
    "ar1": lambda: AR1Kernel([matern(0.5, 1.0) for _ in range(3)], levels=[1, 2, 3]),
    "markovian": lambda: LMCKernel([matern(0.5) for _ in range(3)], levels=[1, 2, 3]),
    "symmetric": lambda: LMCKernel([matern(0.5) for _ in range(3)], levels=[1, 2, 3], structure="symmetric"),
    "space-time": lambda: SpaceTimeKernel(matern(0.5, 1.0), matern(0.5), alpha=0.5, floor=0.01, power=1.0),
    "monte-carlo": lambda: MonteCarloKernel(matern(0.5, 1.0)),
}


def test_ar1_is_kennedy_and_ohagans_covariance():
    rho, lengths, variances = [[], [1.5, -1.0, 0.3], [-0.7, 0.2, 0.4]], [0.3, 0.5, 0.8], [2.0, 0.5, 0.1]
    kernel = AR1Kernel(
        list(map(matern, lengths, variances)),
        rho=rho[1:],
        regressors=lambda x: torch.cat([torch.ones_like(x[..., :1]), x], dim=-1),
    )
    levels = [
        SimpleNamespace(rho=r, trend=[0.0], kernel="matern52", ranges=length, variance=variance)
        for r, length, variance in zip(rho, lengths, variances, strict=True)
    ]
    np.testing.assert_allclose(dense(kernel, X), ar1_prior(levels, X)[1], atol=1e-12)


def test_the_markovian_structure_is_ar1_at_matched_parameters():
    lengths, scales, b = [0.3, 0.5, 0.8], np.array([2.0, 0.5, 0.1]), np.array([3.0, -4.0])
    lmc = LMCKernel(list(map(matern, lengths)), scales=scales, coefficients=b)
    ar1 = AR1Kernel(list(map(matern, lengths, scales**2)), rho=b * scales[1:] / scales[:-1])
    np.testing.assert_allclose(dense(lmc, X), dense(ar1, X), atol=1e-12)


def test_the_four_module_graph_gives_the_printed_matrix():
    a, b, c = 0.7, 0.4, -1.3
    kernel = LMCKernel(
        [RBFKernel() for _ in range(4)], structure=FOUR_MODULES, scales=[1, 2, 3, 4], coefficients=[a, b, c]
    )
    printed = [
        [1, 0, 0, 0],
        [a / (1 - b), 1 / (1 - b**2), b / (1 - b**2), 0],
        [a / (1 - b), b / (1 - b**2), 1 / (1 - b**2), 0],
        [2 * a * c / (1 - b), c / (1 - b), c / (1 - b), 1],
    ]
    np.testing.assert_allclose(kernel.P.detach(), printed, atol=1e-12)
    np.testing.assert_allclose(kernel.Q.detach(), np.diag([1, 2, 3, 4]) @ printed, atol=1e-12)


@pytest.mark.parametrize(("structure", "count"), [("markovian", 7), ("symmetric", 10), (FOUR_MODULES, 7)])
def test_parameter_counts(structure, count):
    assert LMCKernel([RBFKernel() for _ in range(4)], structure=structure).raw_loadings.numel() == count


@given(st.lists(st.floats(-50, 50), min_size=6, max_size=6))
def test_a_graph_full_of_cycles_stays_invertible(raw):
    edges = [(i, j) for i in range(3) for j in range(3) if i != j]
    kernel = LMCKernel([RBFKernel() for _ in range(3)], structure=edges)
    kernel.raw_loadings.data[3:] = torch.tensor(raw)
    assert 0 < torch.linalg.det(kernel.P) < 1e8


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        ("chain", "must be 'markovian'"),
        ([(0, 2)], "from 0 to 1"),
        ([(-1, 0)], "from 0 to 1"),
        ([(0, 1, 1)], "from 0 to 1"),
        ([(0, 1.0)], "from 0 to 1"),
        ([(1, 1)], "to itself"),
        ([(0, 1), (0, 1)], "twice"),
        ([0, 1], "has the edge 0"),
        ({(0, 1): 0.5}, "Map it to a name"),
    ],
)
def test_a_malformed_graph_is_refused(structure, message):
    with pytest.raises(ValueError, match=message):
        LMCKernel([RBFKernel(), RBFKernel()], structure=structure)


def test_the_symmetric_structure_lists_its_lower_triangle_by_rows():
    kernel = LMCKernel([RBFKernel()] * 4, structure="symmetric", scales=[1, 2, 3, 4], coefficients=[1, 2, 3, 4, 5, 6])
    np.testing.assert_allclose(kernel.P.detach(), [[1, 1, 2, 4], [1, 1, 3, 5], [2, 3, 1, 6], [4, 5, 6, 1]])


@pytest.mark.parametrize(
    ("structure", "count", "limits", "feeds_back", "separable"),
    [
        ("markovian", 3, [np.inf] * 2, False, True),
        ("symmetric", 1, [], False, True),
        ("symmetric", 2, [np.inf], True, False),
        ({(0, 1): "a", (0, 2): "a", (1, 2): "b"}, 3, [np.inf] * 2, False, False),
        ([(0, 1), (1, 0), (1, 2), (2, 1), (3, 1)], 4, [0.5, 1, 1, 0.5, np.inf], True, False),
        ({(0, 1): "a", (1, 0): "a", (1, 2): "b", (2, 1): "c"}, 3, [0.5, 1, 0.5], True, False),
    ],
)
def test_what_follows_from_a_structure(structure, count, limits, feeds_back, separable):
    coupling = Coupling(structure, count)
    np.testing.assert_allclose(coupling.limits, limits, rtol=2e-6)
    assert (coupling.feeds_back, coupling.separable) == (feeds_back, separable)


def test_the_raw_loadings_keep_the_meaning_that_state_dicts_rely_on():
    coupling = Coupling({(0, 1): "free", (1, 2): "loop", (2, 1): "loop", (0, 3): "tied", (2, 3): "tied"}, 4)
    scales, coefficients = torch.tensor([2.0, 5, 3, 7]).double(), torch.tensor([0.3, -0.6, 1.5]).double()
    raw = coupling.parameters(scales, coefficients).requires_grad_()
    np.testing.assert_allclose(raw.detach(), [*scales.log(), 0.3 * 5 / 2, np.arctanh(-0.6), 1.5], rtol=1e-5)
    torch.testing.assert_close(coupling.coefficients(raw), coefficients)
    assert torch.autograd.gradcheck(coupling.loadings, raw)


def test_the_default_starting_values():
    np.testing.assert_array_equal(AR1Kernel([RBFKernel()] * 3).rho.detach(), [[1], [1]])
    np.testing.assert_allclose(LMCKernel([RBFKernel()] * 2).Q.detach(), [[1, 0], [0.1, 1]])
    edges = [(i, j) for i in range(12) for j in range(12) if i != j]
    np.testing.assert_allclose(LMCKernel([RBFKernel()] * 12, structure=edges).P.inverse()[0, 1].item(), -1 / 12)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (AR1Kernel, {"rho": [1, 2]}, r"above the lowest \(1\)"),
        (AR1Kernel, {"rho": [[1, 2]]}, "one entry per level"),
        (AR1Kernel, {"rho": 1.0}, "one entry per level"),
        (AR1Kernel, {"regressors": torch.exp}, "needs `rho`"),
        (AR1Kernel, {"levels": [0, 1, 2]}, "one GPyTorch kernel per level"),
        (LMCKernel, {"scales": [1, 0]}, "2 positive numbers"),
        (LMCKernel, {"scales": [1]}, "2 positive numbers"),
        (LMCKernel, {"coefficients": [1, 2]}, "1 finite numbers"),
        (LMCKernel, {"coefficients": [np.nan]}, "1 finite numbers"),
        (LMCKernel, {"structure": [(0, 1), (1, 0)], "coefficients": [0.5, -1]}, "on a cycle"),
    ],
)
def test_bad_options(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind([RBFKernel(), RBFKernel()], **options)


@pytest.mark.parametrize("kind", [AR1Kernel, LMCKernel])
def test_batched_kernels_have_parameters_per_output_and_load_shared_ones(kind):
    single = kind([RBFKernel() for _ in range(3)]).double()
    batched = kind([RBFKernel(batch_shape=torch.Size([2])) for _ in range(3)]).double()
    ((name, parameter),) = single.named_parameters(recurse=False)
    parameter.data += 0.3
    batched.load_state_dict({**batched.state_dict(), name: parameter.data})
    getattr(batched, name).data[1] -= 0.3
    np.testing.assert_allclose(dense(batched, X), [dense(single, X), dense(kind([RBFKernel()] * 3).double(), X)])


def test_the_fidelity_may_be_any_column():
    moved = X[:, [0, 2, 1]]
    for column in (1, -2):
        kernel = AR1Kernel([matern(0.5)] * 3, fidelity_feature=column)
        np.testing.assert_allclose(dense(kernel, moved), dense(AR1Kernel([matern(0.5)] * 3), X))
    torch.testing.assert_close(join(*split(moved, 1), 1), moved)
    assert join(X[:, :2], torch.zeros(5, 1), 0).shape == (5, 12, 3)
    assert join(X.view(2, 6, 3), torch.zeros(()), 0).shape == (2, 6, 4)


@pytest.mark.parametrize("levels", [[], [1, 1], [0, np.inf], [[0, 1]]])
def test_bad_levels(levels):
    with pytest.raises(InputDataError, match="distinct finite numbers"):
        sorted_levels(levels)


@pytest.mark.parametrize(
    ("levels", "index", "near", "far"),
    [([50, 0, 10], 0, 9e-4, 11e-4), ([0, 10], 0, 9e-4, 11e-4), ([0], 0, 9e-5, 11e-5), ([1e7, 1e7 + 10], 1, 1.9, 2.1)],
)
def test_a_fidelity_is_forgiven_its_rounding_and_no_more(levels, index, near, far):
    levels = sorted_levels(levels)
    assert level_indices(levels[index] + torch.tensor([-near, near]).double(), levels).tolist() == [index] * 2
    with pytest.raises(InputDataError, match="is not one of the model's levels"):
        level_indices(levels[index, None] + far, levels)


def test_the_space_time_formula():
    x, t = X[:, :2].numpy(), np.r_[np.arange(11.0), np.inf]
    kernel = SpaceTimeKernel(matern(0.5, 2.0), matern(0.3), sigma=1.5, alpha=0.2, zeta=0.3, eta=0.1, floor=0.05)
    s, a = np.where(np.isinf(t), 0, 1.5 * np.exp(-0.2 * t) + 0.05), 1 / (0.3 + 0.1 * t[:, None])
    error = np.outer(s, s) * correlation("matern52", x, x, 0.3) * correlation("matern52", a, a, 1.0)
    np.testing.assert_allclose(dense(kernel, at(x, t)), 2 * correlation("matern52", x, x, 0.5) + error, atol=1e-10)
    with pytest.raises(ValueError, match="time -1 in row 0"):
        dense(kernel, at(x, t - 1))


def test_the_monte_carlo_kernel_is_the_covariance_of_running_means():
    t = np.array([2, 5, 10])
    means = (3 * np.random.default_rng(0).normal(size=(100_000, 2, 10))).cumsum(-1)[..., t - 1] / t
    points = at([0.1] * 3 + [0.9] * 3, np.tile(t, 2))
    errors = dense(MonteCarloKernel(matern(0.5), variance=9.0), points) - dense(matern(0.5), points[:, :1])
    np.testing.assert_allclose(errors, np.cov(means.reshape(-1, 6).T), atol=0.06)


@pytest.mark.parametrize("name", KERNELS)
def test_batches_and_diagonals_agree_with_the_matrix(name):
    kernel, points = KERNELS[name](), X + torch.tensor([0, 0, 1])
    full = dense(kernel, points)
    np.testing.assert_allclose(kernel(points, diag=True).detach(), full.diagonal(), atol=1e-10)
    np.testing.assert_allclose(dense(kernel, points.view(2, 6, 3)), [full[:6, :6], full[6:, 6:]], atol=1e-10)


@pytest.mark.parametrize("name", KERNELS)
def test_a_stock_model_can_learn_with_it(name):
    train_X, train_Y = three_levels()
    model = SingleTaskGP(train_X + torch.tensor([0, 0, 1]), train_Y, covar_module=KERNELS[name]())
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def likelihood():
        return mll.train()(model(*model.train_inputs), model.train_targets).item()

    before = likelihood()
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 10}})
    assert likelihood() > before + 0.1
