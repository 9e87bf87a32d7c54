"""Data that has hurt users of other tools, for every model with levels."""

from functools import partial
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError

from mfbo.models import LMCGP, RecursiveAR1GP
from tests.helpers import at, cheap_forrester, forrester, moments, stack, three_levels

MODELS = {"ar1": RecursiveAR1GP, "markovian": LMCGP, "symmetric": partial(LMCGP, structure="symmetric")}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)

CHEAP, GRID = np.linspace(0, 1, 21), np.linspace(0, 1, 41)
DEAR = CHEAP[[0, 4, 8, 12, 16, 20]]


def each_case(name, values, structures=("markovian", "symmetric")):
    """The AR1 model meets every value. An LMC fit is far dearer, so its structures take turns."""
    pairs = [*zip(cycle(["ar1"]), enumerate(values)), *zip(cycle(structures), enumerate(values))]
    cases = [pytest.param(MODELS[model], value, id=f"{model}-{index}") for model, (index, value) in pairs]
    return pytest.mark.parametrize(("make", name), cases)


def data(cheap=cheap_forrester, x=CHEAP, top=DEAR):
    return stack((x, cheap(x)), (top, forrester(top)))


def rmse(model):
    return np.sqrt(np.mean((moments(model, at(GRID, 1))[0] - forrester(GRID)) ** 2))


def assert_usable(model, X):
    X = X.clone().requires_grad_()
    posterior = model.posterior(X.unsqueeze(1))
    (posterior.mean + posterior.covariance_matrix.sqrt()).sum().backward()
    assert posterior.mean.isfinite().all()
    assert ((posterior.covariance_matrix > 0) & posterior.covariance_matrix.isfinite()).all()
    assert X.grad.isfinite().all()


@each_case("top", [[0.5], [0.2, 0.8], [0.1, 0.5, 0.9]], ["symmetric", "markovian"])
def test_very_few_expensive_points_give_wide_intervals(make, top):
    mean, covariance = moments(make(*data(x=np.linspace(0, 1, 50), top=np.array(top))).fit(), at(GRID, 1))
    assert np.mean(np.abs(mean - forrester(GRID)) < 3 * np.sqrt(covariance.diagonal())) > 0.7
    assert np.sqrt(covariance.diagonal().mean()) > 0.5


@each_case("nested", [True, False])
def test_every_level_interpolates(make, nested):
    X, Y = three_levels(sizes=(16, 10, 7), nested=nested)
    mean, covariance = moments(make(X, Y).fit(), X)
    np.testing.assert_allclose(mean, Y[:, 0], atol=1e-4)
    assert covariance.diagonal().max() < 1e-7


@each_case("nested", [False, True])
def test_row_order_does_not_matter_and_covariances_are_positive_semi_definite(make, nested):
    (X, Y), order = three_levels(0, (16, 8), nested), np.random.default_rng(0).permutation(24)
    points = torch.cat([X[::3], at(np.random.default_rng(1).random((10, 2)), np.arange(10) % 2)])
    first, second = moments(make(X, Y).fit(), points), moments(make(X[order], Y[order]).fit(), points)
    np.testing.assert_array_equal(first[0], second[0])
    assert np.linalg.eigvalsh(first[1])[0] > 0


@each_case("precision", [(1e-9, torch.float64), (0.0, torch.float64), (1e-9, torch.float32)])
def test_repeated_and_nearly_repeated_rows(make, precision):
    gap, dtype = precision
    X, Y = (each.to(dtype) for each in data(x=np.r_[CHEAP, 0.5 + gap], top=np.r_[DEAR, 0.4 + gap]))
    model = make(X, Y).fit()
    assert_usable(model, X)
    assert model.posterior(X).mean.dtype == dtype
    assert rmse(model) < 1


@every_model
def test_one_design_with_two_outputs_is_noise(make):
    X, Y = data(top=np.r_[DEAR, DEAR[2]])
    Y[-1] += 1.0
    model = make(X, Y).fit()
    assert Y[-1].item() - 1 < moments(model, X[-1:])[0][0] < Y[-1].item()
    assert moments(model, X[-1:], observation_noise=True)[1] > moments(model, X[-1:])[1] + 0.05
    with pytest.raises(InputDataError, match="two different outputs"):
        make(X, Y, noise="none").fit()


@each_case(
    "changes", [((1e-8, 0.0), (1e5, -1e3), 1e4), ((1e6, 1e9), (-1.0, 0.0), 1.0), ((-3.0, 7.0), (-1e-4, 1.0), 1e4)]
)
def test_units_and_signs_do_not_matter(make, changes):
    units, cheap, width = changes
    (X, Y), (scale, offset), stretch = three_levels(sizes=(16, 8)), units, torch.tensor([width, 1.0, 1.0])
    query = at(np.random.default_rng(1).random((5, 2)), 1)
    mean, covariance = moments(make(X, Y).fit(), query)
    changed = torch.where(X[:, 2:] == 1, scale * Y + offset, cheap[0] * Y + cheap[1])
    other_mean, other_covariance = moments(make(X * stretch, changed).fit(), query * stretch)
    np.testing.assert_allclose((other_mean - offset) / scale, mean, atol=2e-3)
    np.testing.assert_allclose(other_covariance.diagonal() / scale**2, covariance.diagonal(), rtol=0.02)


@each_case("cheap", [lambda x: -forrester(x), lambda x: forrester(x) - 100, forrester])
def test_a_cheap_level_that_is_the_function_in_disguise(make, cheap):
    assert rmse(make(*data(cheap)).fit()) < 0.05


@every_model
def test_a_constant_cheap_level_does_no_harm(make):
    X, Y = data(lambda x: 0 * x + 3, top=CHEAP[::2])
    assert rmse(make(X, Y).fit()) < 1.1 * rmse(RecursiveAR1GP(X[21:], Y[21:]).fit()) + 0.02


@every_model
def test_a_constant_input_and_a_constant_output(make):
    X, Y = data()
    X = torch.cat([torch.full_like(Y, 7.0), X], dim=1)
    assert_usable(make(X, Y).fit(), X + torch.tensor([0, 0.01, 0]))
    flat = make(X, 0 * Y + 5).fit()
    assert_usable(flat, X)
    np.testing.assert_allclose(moments(flat, X + torch.tensor([0, 0.01, 0]))[0], 5.0)


@each_case("seed", [0, 1])
def test_a_noisy_cheap_level_is_smoothed_and_the_top_interpolated(make, seed):
    x = np.linspace(0, 1, 81)
    X, Y = data(lambda x: cheap_forrester(x) + 0.5 * np.random.default_rng(seed).normal(size=81), x, x[::10])
    mean = moments(make(X, Y).fit(), X)[0]
    assert np.std(mean[:81] - cheap_forrester(x)) < 0.25
    np.testing.assert_allclose(mean[81:], Y[81:, 0], atol=1e-3)


@pytest.mark.parametrize("make", [RecursiveAR1GP, LMCGP])
def test_any_level_values_in_any_column(make):
    X, Y = three_levels(sizes=(12, 8, 5))
    make = partial(make, kernel="matern52", noise="none")
    expected = moments(make(X, Y).fit().target(), X[:, :2] + 0.01)[0]
    model = make(torch.column_stack([16 * 4 ** X[:, 2], X[:, :2]]), Y, fidelity_feature=0).fit()
    np.testing.assert_allclose(moments(model.target(), X[:, :2] + 0.01)[0], expected)
    with pytest.raises(InputDataError, match=r"100 is not one of the model's levels: 16, 64, 256"):
        model.posterior(torch.tensor([[100.0, 0.5, 0.5]]))


@each_case("levels", [[0, 1, 2], [-1, 0, 1], [0, 0.5, 1]])
def test_a_level_without_data(make, levels):
    model = make(*data(), levels=levels, kernel="matern52").fit()
    assert_usable(model, at([0.3] * 3, levels))
    assert rmse(model) < 4


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, Y: (X, Y.index_fill(0, torch.tensor(3), np.nan)), "`train_Y` has NaN or infinity in row 3. Remove"),
        (lambda X, Y: (X.index_fill(0, torch.tensor(5), np.inf), Y), "`train_X` has NaN or infinity in row 5. Remove"),
        (lambda X, Y: (X, Y[:, 0]), r"`train_Y` must be n x 1.*unsqueeze"),
        (lambda X, Y: (X, Y.repeat(1, 2)), r"`train_Y` must be n x 1.*one model per output"),
        (lambda X, Y: (X, Y[1:]), "`train_Y` has 26 rows and `train_X` has 27"),
        (lambda X, Y: (X[:0], Y[:0]), "`train_X` has no rows"),
        (lambda X, Y: (X, Y, -Y.abs()), "`train_Yvar` is negative in row 0"),
        (lambda X, Y: (X[None], Y[None]), "cross_validate"),
        (lambda X, Y: (X.flip(1), Y), "`fidelity_feature`"),
        (lambda X, Y: (X[:1].expand(10**9, 2), Y[:1].expand(10**9, 1)), "the limit is"),
    ],
)
@every_model
def test_bad_data(make, spoil, message):
    with pytest.raises(InputDataError, match=message):
        make(*spoil(*data()))


@every_model
def test_a_smooth_function_in_large_units_can_be_sampled_at_its_own_data(make):
    X, Y = data(top=CHEAP[::2])
    points = torch.cat([X, X + torch.tensor([1e-5, 0])])
    samples = make(X, 1e6 * Y).fit().posterior(points).rsample(torch.Size([4]))
    np.testing.assert_allclose(samples[:, : len(Y)] / 1e6, Y.expand(4, -1, -1), atol=1e-2)


@each_case("seed", range(3))
def test_a_cheap_level_that_ignores_some_inputs(make, seed):
    def top(x):
        return forrester(x[:, 0]) + 2 * x[:, 1] + x[:, 2] ** 2

    x, cheap = np.random.default_rng(seed).random((212, 3)), np.c_[CHEAP, np.full((21, 2), 0.5)]
    model = make(*stack((cheap, cheap_forrester(CHEAP)), (x[:12], top(x[:12])))).fit()
    assert np.std(moments(model, at(x[12:], 1))[0] - top(x[12:])) < 0.05


@every_model
def test_arrays_and_data_frames_are_pointed_to_surrogate(make):
    model = make(*data())
    for X in (np.ones((2, 2)), pd.DataFrame(np.ones((2, 2)))):
        for call in (model.posterior, model.target().posterior, model.variance_shares):
            with pytest.raises(InputDataError, match=r"mfbo\.Surrogate"):
                call(X)
