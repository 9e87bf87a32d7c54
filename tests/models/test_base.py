"""What the models inherit: data, transforms, the target's view, and the likelihood. None of it needs a fit."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import InputDataError, ModelFittingError, UnsupportedError
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import AppendFeatures, InputPerturbation, Warp
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.utils.datasets import SupervisedDataset
from linear_operator.utils.errors import NotPSDError

from mfbo.models import RecursiveAR1GP
from mfbo.models._constants import CHUNK_POINTS, EAGER_POINTS, FLOOR_NUGGET_SHARE, JOINT_NUGGET_SHARE
from mfbo.models._covariance import joint, marginals
from tests.helpers import at, moments, three_levels

X, Y = three_levels(sizes=(8, 5))
Y = Y.exp()
NEW = at(np.random.default_rng(1).random((3, 2)), [0, 1, 1])
VALUES = torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64)
QUERY = at(np.random.default_rng(2).random((4, 2)), [0, 1, 0, 1])
TRANSFORMS = {"none": lambda: None, "linear": lambda: Standardize(1), "log": Log}


def build(X=X, Y=Y, Yvar=None, **options):
    return RecursiveAR1GP(X, Y, Yvar, kernel="matern52", ranges=0.3, noise="none", **options)


def assert_same(first, second, X=QUERY):
    first, second = first.posterior(X), second.posterior(X)
    torch.testing.assert_close([first.mean, first.variance], [second.mean, second.variance])


def transformed(name, values):
    return {"none": values, "linear": (values - Y.mean()) / Y.std(), "log": values.log()}[name]


@pytest.mark.parametrize("name", TRANSFORMS)
def test_training_data_and_fantasies_are_in_the_units_that_botorch_expects(name):
    model = build(outcome_transform=TRANSFORMS[name]()).fit()
    torch.testing.assert_close(model.train_targets, transformed(name, Y)[:, 0])
    target, shown = model.target(), "log" if name == "log" else "none"
    torch.testing.assert_close(target.train_inputs[0], X[8:, :2])
    torch.testing.assert_close(target.train_targets, transformed(shown, Y)[8:, 0])
    assert hasattr(target, "outcome_transform") == (name == "log") != target.gaussian
    for noise in (None, torch.full((3, 1), 0.1).double()):
        flat = None if noise is None else noise[:, 0]
        expected = model.condition_on_observations(NEW, VALUES, noise)
        targets = transformed(name, VALUES)[:, 0]
        assert_same(model.get_fantasy_model(NEW, targets, flat), expected)
        if name != "none":
            assert model.get_fantasy_model(NEW, targets[None], flat).batch_shape == ()
        assert model.get_fantasy_model(NEW, targets.expand(2, 3), flat).batch_shape == (2,)
        fantasy = target.get_fantasy_model(NEW[:, :2], transformed(shown, VALUES)[:, 0], flat)
        assert_same(fantasy.model, model.condition_on_observations(at(NEW[:, :2], 1), VALUES, noise))


def test_the_target_has_the_rows_that_are_at_its_fidelity_in_every_batch():
    batch = torch.stack([NEW, NEW.flip(0)])
    target = build().condition_on_observations(batch, VALUES).target()
    torch.testing.assert_close(target.train_inputs[0], torch.cat([X[8:], NEW[1:2]])[:, :2].expand(2, -1, -1))
    assert target.batch_shape == (2,)
    with pytest.raises(UnsupportedError, match="no single data set"):
        target.model.fit()


def test_the_target_is_the_model_at_the_top_level():
    model, top = build(X.roll(1, 1), fidelity_feature=-3).fit(), at(QUERY[:, :2], 1).roll(1, 1)
    target, double = model.target(), ScalarizedPosteriorTransform(torch.tensor([2.0]).double())
    other = build(X.roll(1, 1), 2 * Y, fidelity_feature=0).target()
    for view in (target, target.subset_output([0]), pickle.loads(pickle.dumps(target))):
        torch.testing.assert_close(view(QUERY[:, :2]).mean, model.posterior(top).mean[:, 0])
    torch.testing.assert_close(target.forward(QUERY[:, :2]).covariance_matrix, model.forward(top).covariance_matrix)
    for each, points in ((target, QUERY[:, :2]), (model, top)):
        torch.testing.assert_close(each.posterior(points, [0], False, double).mean, 2 * model.posterior(top).mean)
    other.load_state_dict(target.state_dict())
    torch.testing.assert_close(other.state_dict(), target.state_dict())
    for bad in (QUERY, QUERY[0, :2]):
        with pytest.raises(InputDataError, match="Leave out the fidelity column"):
            target.posterior(bad)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_new_data_keep_the_hyperparameters(name):
    model = build(outcome_transform=TRANSFORMS[name]()).fit()
    expected = build(X[1:], 2 * Y[1:], outcome_transform=copy.deepcopy(getattr(model, "outcome_transform", None)))
    expected.load_state_dict(model.state_dict())
    model.posterior(QUERY)
    model.set_train_data(targets=transformed(name, 2 * Y)[:, 0])
    model.set_train_data((X.flip(0),))
    torch.testing.assert_close([model.train_inputs[0], model.train_Y], [X.flip(0), 2 * Y])
    model.set_train_data(X[1:], transformed(name, 2 * Y)[1:, 0], strict=False)
    assert_same(model, expected)


def test_data_of_another_shape_or_level_are_refused():
    for model, inputs, targets, strict in [
        (build(), X[1:], Y[1:], True),
        (build(), None, Y[1:], True),
        (build(), X[1:], None, True),
        (build(Yvar=Y), X[1:], Y[1:], False),
        (build(), X[:, 1:], Y, False),
    ]:
        with pytest.raises(RuntimeError, match="Cannot change the data's shape"):
            model.set_train_data(inputs, targets, strict)
    with pytest.raises(InputDataError, match="not one of the model's levels"):
        build().set_train_data(X + 5)


@pytest.mark.parametrize("noise", [None, 0.5])
def test_a_refit_keeps_the_noise_of_added_rows_or_gives_them_their_levels(noise):
    Yvar = 0.1 + 0.2 * X[:, 2:]
    added = 0.1 + 0.2 * NEW[:, 2:] if noise is None else torch.full_like(VALUES, noise)
    model = build(Yvar=Yvar).fit().condition_on_observations(NEW, VALUES, None if noise is None else added)
    assert_same(pickle.loads(pickle.dumps(model)), model)
    assert_same(model.fit(), build(torch.cat([X, NEW]), torch.cat([Y, VALUES]), torch.cat([Yvar, added])).fit())


def test_conditioning_on_nothing_or_on_an_exact_repeat_changes_nothing():
    model = build().fit()
    assert_same(model.condition_on_observations(NEW[:0], VALUES[:0]), model)
    for noise in (None, torch.zeros(2, 1)):
        assert_same(model.condition_on_observations(X[[9, 9]], Y[[9, 9]], noise), model)


def test_a_copy_has_its_own_hyperparameters():
    model = build().fit()
    before = copy.deepcopy(model)
    model.subset_output([0]).load_state_dict(build(Y=5 * Y.sin()).fit().state_dict())
    assert_same(model.train().eval(), before)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda model: model.posterior(QUERY, [1]), ValueError, "`output_indices`"),
        (lambda model: model.posterior(QUERY[0]), InputDataError, "batch_shape x q x 3"),
        (lambda model: model.posterior(QUERY, None, -torch.ones(4, 1) / 2), InputDataError, "Noise must be"),
        (lambda model: model.posterior(QUERY, None, torch.ones(4)), InputDataError, "Noise must be"),
        (lambda model: model.posterior(QUERY, None, torch.tensor(1.0)), InputDataError, "Noise must be"),
        (lambda model: model.subset_output([1]), ValueError, "`idcs`"),
        (lambda model: model.condition_on_observations(NEW, VALUES[1:]), InputDataError, "one row per row"),
        (lambda model: model.condition_on_observations(NEW[0], VALUES), InputDataError, "one row per row"),
        (
            lambda model: model.condition_on_observations(NEW, (VALUES - 2).clamp(max=0)[None] ** -1),
            InputDataError,
            "in row 1",
        ),
        (lambda model: model.likelihood.noise, UnsupportedError, "keep their noise outside"),
        (lambda model: model.likelihood(torch.ones(2)), UnsupportedError, "keep their noise outside"),
        (lambda model: model.likelihood(model.forward(QUERY)), UnsupportedError, "keep their noise outside"),
        (lambda model: model.train().likelihood(model(QUERY)), UnsupportedError, "keep their noise outside"),
        (lambda model: setattr(model.likelihood, "noise", 1.0), UnsupportedError, "`train_Yvar`"),
        (lambda model: build(fidelity_feature=3), ValueError, "one of the 3 columns"),
        (lambda model: build(fidelity_feature=-4), ValueError, "one of the 3 columns"),
        (lambda model: build(fidelity_feature=2.0), ValueError, "one of the 3 columns"),
        (lambda model: build(Y=Y[:, 0]), InputDataError, "Use train_Y.unsqueeze"),
        (lambda model: build(Yvar=7.5 - torch.arange(13)[:, None]), InputDataError, "negative in row 8"),
        (lambda model: build(X.numpy()), TypeError, "must be a tensor"),
        (lambda model: build(X[:, 2:]), InputDataError, r"n x \(d\+1\)"),
        (lambda model: build(X[:, 2]), InputDataError, r"n x \(d\+1\)"),
        (lambda model: build(Y=-Y, outcome_transform=Log()).fit(), InputDataError, r"outcome_transform\(train_Y\)"),
    ],
)
def test_misuse(call, error, message):
    with pytest.raises(error, match=message):
        call(build().eval())


def test_the_likelihood_adds_the_models_own_noise():
    model = build(Yvar=0.1 + 0.2 * X[:, 2:]).eval()
    added = model.likelihood(model(QUERY)).variance - model(QUERY).variance
    np.testing.assert_allclose(added, [0.1, 0.3, 0.1, 0.3], atol=1e-7)


def test_one_noise_variance_serves_a_batch():
    model, batch = build(), QUERY.expand(3, 4, 3)
    added = model.posterior(batch, observation_noise=torch.tensor([0.5])).variance - model.posterior(batch).variance
    np.testing.assert_allclose(added, np.full((3, 4, 1), 0.5))


def test_a_fit_that_breaks_down_leaves_the_hyperparameters(monkeypatch):
    model = build().fit()
    before, other = copy.deepcopy(model), build(Y=5 * Y.sin()).fit()

    def break_down(data):
        model.load_state_dict(other.state_dict())
        raise NotPSDError("Singular.")

    monkeypatch.setattr(model, "_estimate", break_down)
    with pytest.raises(ModelFittingError, match=r"RecursiveAR1GP could not be fitted\. Singular"):
        model.fit()
    assert_same(model, before)


def test_input_transforms_that_repeat_rows_add_columns_or_have_parameters():
    shifts = torch.tensor([[0, 0, 0], [0.1, -0.1, 0]], dtype=torch.float64)
    perturbed = build(input_transform=InputPerturbation(shifts)).posterior(QUERY).mean
    torch.testing.assert_close(perturbed, build().posterior((QUERY[:, None] + shifts).view(-1, 3)).mean)

    def appending(column):
        return AppendFeatures(f=lambda X: X[..., None, [column]], transform_on_train=True)

    widened = build(input_transform=appending(2)).posterior(QUERY).mean
    torch.testing.assert_close(widened, build(X[:, [0, 1, 2, 2]]).posterior(QUERY[:, [0, 1, 2, 2]]).mean)
    for inputs, column, feature in ((X, 0, 2), (X.roll(1, 1), 0, 0)):
        with pytest.raises(UnsupportedError, match="keep the fidelity last"):
            build(inputs, input_transform=appending(column), fidelity_feature=feature).posterior(inputs)
    with pytest.warns(UserWarning, match="not fitted") as caught:
        build(input_transform=Warp(3, [0]))
    assert caught[0].filename == __file__
    normalize = Normalize(3)
    build(input_transform=normalize).train().posterior(QUERY)
    torch.testing.assert_close(normalize.bounds, torch.stack([X.amin(0), X.amax(0)]))


def test_dtypes_follow_the_user_and_integers_become_float64():
    model = build(X.float(), Y.float())
    assert model.train_inputs[0].dtype == model.posterior(QUERY.float()).mean.dtype == torch.float32
    assert pickle.loads(pickle.dumps(model.double())).train_targets.dtype == torch.float64
    whole = (X * torch.tensor([100, 100, 1])).long()
    assert build(whole).train_inputs[0].dtype == build(whole).posterior(whole).mean.dtype == torch.float64


def test_a_data_set_names_at_most_one_fidelity():
    data = SupervisedDataset(X, Y, feature_names=["a", "b", "s"], outcome_names=["y"])
    assert set(RecursiveAR1GP.construct_inputs(data, noise="none")) == {"train_X", "train_Y", "noise"}
    with pytest.raises(UnsupportedError, match="must name one column"):
        RecursiveAR1GP.construct_inputs(data, fidelity_features=[1, 2])


@pytest.mark.parametrize(("rows", "distinct"), [(9, 8), (20, 10)])
def test_a_column_with_too_many_values_is_not_taken_for_levels(rows, distinct):
    def model(count):
        return build(at(np.arange(rows), np.arange(rows) % count), torch.ones(rows, 1))

    assert len(model(distinct).levels) == distinct
    with pytest.raises(InputDataError, match=f"{distinct + 1} distinct values in {rows} rows"):
        model(distinct + 1)


def test_paths_of_the_target_undo_a_logarithm_and_outlive_a_refit():
    model = build(outcome_transform=Log()).fit()
    paths = draw_matheron_paths(model.target(), torch.Size([2]))
    model.set_train_data(targets=Y[:, 0])
    torch.testing.assert_close(paths(X[8:, :2]), Y[8:, 0].expand(2, -1), rtol=1e-4, atol=0)


def test_the_variance_shares_are_what_knowing_each_level_removes():
    inputs, outputs = three_levels(sizes=(8, 6, 4))
    model = build(inputs, outputs).fit()
    shares = model.variance_shares(QUERY[:, :2].view(2, 2, 2)).view(4, 3)
    for design, found in zip(QUERY[:, :2], shares, strict=True):
        covariance = moments(model, at(design.expand(3, 2), [0, 1, 2]))[1]
        np.testing.assert_allclose(found, np.linalg.cholesky(covariance)[-1] ** 2, rtol=1e-6)
    at_runs = model.variance_shares(inputs[:4, :2])
    assert ((at_runs >= 0) & (at_runs < 1e-9)).all()


class Independent:
    """A process whose mean and variance are its two inputs, with a nugget of ten."""

    def __init__(self):
        self.sizes = []

    def project(self, x, s):
        self.sizes.append(s.numel())
        return SimpleNamespace(x=x, s=s, mean=x[..., 0])

    def variance(self, points):
        return points.x[..., 1]

    def covariance(self, a, b):
        return torch.ones(a.s.shape[-1], b.s.shape[-1]).double().triu()  # asymmetric, as rounding leaves it

    def nugget(self, x, s):
        return torch.full_like(s, 10.0)


@pytest.mark.parametrize("count", [1, 2, EAGER_POINTS, EAGER_POINTS + 1])
def test_a_joint_covariance_is_symmetric_and_positive_and_a_large_one_waits(count):
    x, process = torch.rand(count, 2).double() + 1, Independent()
    x[0, 1] = -1
    mean, covariance = joint(process, x, x, x[:, 0], torch.tensor(3.0), batched=False)
    diagonal = x[:, 1].clamp_min(10 * FLOOR_NUGGET_SHARE) + 3 + (10 * JOINT_NUGGET_SHARE if count > 1 else 0)
    np.testing.assert_allclose([mean, covariance.diagonal()], [x[:, 0], diagonal], rtol=1e-12)
    assert process.sizes == [count]
    np.testing.assert_allclose(covariance.to_dense(), 0.5 + np.diag(diagonal - 0.5), rtol=1e-12)
    assert len(process.sizes) == (2 if count > EAGER_POINTS else 1)


@pytest.mark.parametrize(("batched", "sizes"), [(False, [CHUNK_POINTS, 2]), (True, [CHUNK_POINTS + 2])])
def test_marginals_come_in_chunks_unless_the_process_has_a_batch(batched, sizes):
    x, process = torch.rand(2, CHUNK_POINTS // 2 + 1, 2).double() + 1, Independent()
    torch.testing.assert_close(marginals(process, x, x[..., 0], batched), x.unbind(-1))
    assert process.sizes == sizes
