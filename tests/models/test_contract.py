"""What BoTorch expects of a model, for each of ours."""

import copy
import pickle
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from tests.helpers import Case, condition, moments

NAMES = ["ar1", "lmc", "space-time", "shapes", "continuous"]
unshifted_case = cache(Case)


def assert_same(first, second, X, atol=1e-10):
    for a, b in zip(moments(first, X), moments(second, X), strict=True):
        np.testing.assert_allclose(a, b, atol=atol)


def prior_variance(case):
    """Rounding and the nugget are proportional to it. A nearly additive fit can have a millionfold the data's."""
    return case.model.forward(case.points(2)).variance.max().item()


def test_fit_gpytorch_mll_is_fit(case):
    model = case.build()
    assert np.isfinite(moments(model, case.points(3))[1]).all()
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_same(model, case.model, case.points(4))


def test_a_list_fits_its_models_and_their_targets(cases):
    case = cases("ar1")
    model, target = case.build(), case.build().target()
    for each in map(ModelListGP, (model, target)):
        fit_gpytorch_mll(SumMarginalLogLikelihood(each.likelihood, each))
    assert_same(model, case.model, case.points(4))
    assert_same(target.model, case.model, case.points(4))


def test_batches_and_large_queries_agree_with_one_joint_query(case):
    X = case.points(1200)
    large, (mean, covariance) = case.model.posterior(X), moments(case.model, X[:12])
    batched = moments(case.model, X[:12].view(2, 2, 3, 3))
    rounding = 1e-10 + 1e-14 * prior_variance(case)
    np.testing.assert_allclose(batched[0].ravel(), mean, atol=rounding)
    np.testing.assert_allclose(batched[1][1, 0], covariance[6:9, 6:9], atol=rounding)
    np.testing.assert_allclose(large.variance[:12, 0], covariance.diagonal(), atol=rounding)
    np.testing.assert_allclose(large.covariance_matrix[:12, :12], covariance, atol=rounding)
    with pytest.raises(InputDataError, match=r"model.target\(\)"):
        case.model.posterior(X[:, :2])


@pytest.mark.parametrize("noise", [None, 0.01])
def test_conditioning_is_dense_gaussian_conditioning(case, noise):
    new, query, Y = case.points(3), case.points(4, seed=1), torch.randn(3, 1, dtype=torch.float64)
    mean, covariance = moments(case.model, torch.cat([new, query]))
    added = (
        (moments(case.model, new, observation_noise=True)[1] - covariance[:3, :3]).diagonal()
        if noise is None
        else noise
    )
    given = None if noise is None else torch.full_like(Y, noise)
    first = case.model.condition_on_observations(new[:1], Y[:1], noise=None if given is None else given[:1])
    both = first.condition_on_observations(new[1:], Y[1:], noise=None if given is None else given[1:])
    # The reference conditions on a joint covariance, whose diagonal has a part of the nugget.
    atol = 1e-7 + 1e-12 * prior_variance(case) / np.linalg.eigvalsh(covariance[:3, :3] + added * np.eye(3))[0]
    for ours, dense in zip(moments(both, query), condition(mean, covariance, Y[:, 0].numpy(), added), strict=True):
        np.testing.assert_allclose(ours, dense, atol=atol)
    if noise is None:
        both.fit()
    assert len(both.train_inputs[0]) == len(case.X) + 3 == len(case.model.train_inputs[0]) + 3


def test_a_cheap_fantasy_moves_the_top_level(case):
    X = case.points(5, 1, 1)[::2, 0]
    fantasy = case.model.fantasize(X, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    posterior = fantasy.target().posterior(X[..., :2])
    assert fantasy.batch_shape == (4, 3)
    assert fantasy.train_inputs[0].shape == (4, 3, len(case.X) + 1, 3)
    assert (posterior.mean.std(0) > 1e-3).all()
    assert (posterior.variance < case.model.target().posterior(X[..., :2]).variance).all()


def test_gradients_of_posteriors_and_fantasies(case):
    X, query = case.points(2), case.points(2, seed=1)

    def outputs(x, Y, z):
        model = case.model.condition_on_observations(torch.cat([x, X[:, 2:]], -1), Y)
        posteriors = [each.posterior(torch.cat([z, query[:, 2:]], -1)) for each in (case.model, model)]
        return tuple(part for each in posteriors for part in (each.mean, each.covariance_matrix))

    arguments = (X[:, :2].clone(), torch.randn(2, 1, dtype=torch.float64), query[:, :2].clone())
    # A shorter step would magnify the rounding of a fit with a large prior variance.
    assert torch.autograd.gradcheck(
        outputs, [each.requires_grad_() for each in arguments], eps=1e-4, atol=1e-4, fast_mode=True
    )


@pytest.mark.parametrize(("name", "conditioned"), [*product(NAMES, [False]), ("ar1", True)])
def test_paths_have_the_posteriors_moments(cases, name, conditioned):
    model, X = cases(name).model, cases(name).points(4)
    if conditioned:
        model = model.condition_on_observations(X[:1] + torch.tensor([0.05, 0, 0]), torch.ones(1, 1).double())
    paths = [draw_matheron_paths(model, torch.Size([300])) for _ in range(4)]
    samples, (mean, covariance) = torch.cat([path(X) for path in paths]).numpy(), moments(model, X)
    scale = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(samples.mean(0) / scale, mean / scale, atol=0.12)
    np.testing.assert_allclose(np.cov(samples.T / scale[:, None]), covariance / np.outer(scale, scale), atol=0.3)
    np.testing.assert_allclose(paths[0](X[2:]), samples[:300, 2:], atol=1e-8)


def test_linear_transforms_change_nothing_and_a_logarithm_is_undone(case):
    X = case.points(4)
    transformed = case.build(input_transform=Normalize(3), outcome_transform=Standardize(1)).fit()
    assert_same(transformed, case.model, X, atol=1e-4)
    torch.testing.assert_close(transformed.train_inputs[0], case.X)
    added = moments(transformed, X, observation_noise=torch.ones(4, 1))[1] - moments(transformed, X)[1]
    np.testing.assert_allclose(added, case.Y.var().item() * np.eye(4), atol=1e-10)
    mean, covariance = moments(case.model, X)
    logged = case.build(case.Y.exp(), outcome_transform=Log()).fit()
    np.testing.assert_allclose(logged.posterior(X).mean[:, 0], np.exp(mean + covariance.diagonal() / 2), rtol=1e-3)


def test_copies_state_dicts_and_casts(case):
    X, other = case.points(3), case.build()
    case.model.posterior(X.clone().requires_grad_())
    other.load_state_dict(case.model.state_dict())
    for model in (other, copy.deepcopy(case.model), copy.deepcopy(case.model).to(torch.float32)):
        assert_same(model, case.model, X)
    fewer = case.kind(case.X[1:], case.Y[1:], **case.options)
    fewer.load_state_dict(case.model.state_dict())
    rows = [-9, -1]  # of histories, the last ones of two runs
    np.testing.assert_allclose(moments(fewer, case.X[rows])[0], case.Y[rows, 0], atol=0.05)
    with pytest.raises(ValueError, match="Upgrade mfbo"):
        other.load_state_dict({**case.model.state_dict(), "format_version": torch.tensor(99)})


def test_a_pickle_is_small_and_names_nothing_private(case):
    content = pickle.dumps(case.model)
    assert_same(pickle.loads(content), case.model, case.points(3))
    assert len(content) < 30_000
    assert b"mfbo._" not in content
    assert b"mfbo.models._" not in content


def test_construct_inputs(case):
    data = SupervisedDataset(case.X.roll(1, 1), case.Y, feature_names=["s", "a", "b"], outcome_names=["y"])
    model = case.kind(**case.kind.construct_inputs(data, fidelity_features=[0]), **case.options).fit()
    assert_same(model.target(), case.model.target(), case.points(3)[:, :2])


@pytest.mark.parametrize(
    ("name", "version"), [*product(["ar1", "lmc", "space-time"], [1, 2, 3]), ("shapes", 3), ("continuous", 3)]
)
@pytest.mark.usefixtures("_unshifted")
def test_a_stored_model_predicts_what_it_did_when_it_was_saved(name, version):
    saved = torch.load(Path(__file__).parents[1] / "fixtures" / f"models-v{version}.pt", weights_only=False)[name]
    rebuilt = unshifted_case(name).build()
    rebuilt.load_state_dict(saved["state_dict"])
    for model in (saved["model"], rebuilt, pickle.loads(pickle.dumps(rebuilt.target())).model):
        mean, covariance = moments(model, saved["X"])
        np.testing.assert_allclose(np.c_[mean, covariance], np.c_[saved["mean"], saved["covariance"]], atol=1e-7)
    assert b"mfbo.models._" not in pickle.dumps(rebuilt.target())
