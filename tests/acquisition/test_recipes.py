"""The set-ups that BoTorch and Ax users bring with them."""

import math
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import MOMF
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    _get_hv_value_function,
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.cross_validation import loo_cv
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import AffineFidelityCostModel, GenericDeterministicModel, ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.optim.initializers import gen_one_shot_kg_initial_conditions
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import AugmentedHartmann
from botorch.test_functions.multi_objective_multi_fidelity import MOMFBraninCurrin
from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from mfbo.acquisition import LogTopLevelEI
from mfbo.kernels import AR1Kernel, LMCKernel, SpaceTimeKernel
from mfbo.models import LMCGP, ContinuousFidelityGP, RecursiveAR1GP
from tests.acquisition.test_stock import BOUNDS, QUICK
from tests.helpers import moments, three_levels

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning", "ignore:.*numerical issues")
CUBE = torch.tensor([[0.0] * 7, [1.0] * 7], dtype=torch.float64)


def test_knowledge_gradient_over_a_continuous_fidelity():
    problem, X = AugmentedHartmann(negate=True), torch.rand(16, 7, dtype=torch.float64)
    model = ContinuousFidelityGP(X, problem(X)[:, None], outcome_transform=Standardize(m=1), data_fidelities=[6])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    at_target = FixedFeatureAcquisitionFunction(PosteriorMean(model), 7, [6], [1])
    criterion = qMultiFidelityKnowledgeGradient(
        model,
        num_fantasies=4,
        current_value=optimize_acqf(at_target, CUBE[:, :6], 1, **QUICK)[1],
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({6: 1.0}, fixed_cost=5.0)),
        project=partial(project_to_target_fidelity, target_fidelities={6: 1.0}, d=7),
    )
    inner = {"num_inner_restarts": 2, "raw_inner_samples": 32}
    starts = gen_one_shot_kg_initial_conditions(criterion, CUBE, 2, 2, 16, options=inner)
    batch, value = optimize_acqf(criterion, CUBE, 2, batch_initial_conditions=starts, **QUICK)
    assert batch.shape == (2, 7)
    assert value > criterion(starts).max()


def two_outputs():
    X = torch.rand(12, 3, dtype=torch.float64)
    return X, MOMFBraninCurrin(negate=True)(X)


def cost(X):
    return (4 * X[..., -1:]).exp()


def listed(X, Y):
    model = ModelListGP(*(ContinuousFidelityGP(X, y[:, None], torch.full_like(y[:, None], 1e-6)) for y in Y.T))
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model


def test_momf_with_the_fidelity_as_a_third_objective():
    X, Y = two_outputs()
    Y, reference = torch.cat([Y, X[:, -1:]], dim=-1), torch.tensor([-5.0, 0, 0]).double()
    cells, sampler = FastNondominatedPartitioning(reference, Y), SobolQMCNormalSampler(torch.Size([16]), seed=0)
    criterion = MOMF(listed(X, Y), reference, cells, sampler, cost_call=cost)
    value = optimize_acqf(criterion, CUBE[:, :3], 1, **QUICK)[1]
    assert value > criterion(torch.rand(40, 1, 3).double()).quantile(0.7)


def test_hypervolume_knowledge_gradient():
    model, reference = listed(*two_outputs()), torch.tensor([-5.0, 0]).double()
    volume = _get_hv_value_function(model, reference, use_posterior_mean=True)
    current = optimize_acqf(FixedFeatureAcquisitionFunction(volume, 3, [2], [1]), CUBE[:, :2], 3, **QUICK)[1]
    criterion = qMultiFidelityHypervolumeKnowledgeGradient(
        model,
        reference,
        {2: 1.0},
        num_fantasies=2,
        num_pareto=3,
        current_value=current,
        cost_aware_utility=InverseCostWeightedUtility(GenericDeterministicModel(cost)),
        project=partial(project_to_target_fidelity, target_fidelities={2: 1.0}, d=3),
    )
    options = QUICK | {"options": {"maxiter": 3, "num_inner_restarts": 2, "raw_inner_samples": 16}}
    candidate, value = optimize_acqf(criterion, CUBE[:, :3], 1, **options)
    assert (candidate.shape, math.isfinite(value)) == ((1, 3), True)


def test_the_likelihood_gives_the_right_noise_or_names_the_way(case):
    X = case.points(3)
    noisy = case.model.likelihood(case.model(X))
    np.testing.assert_allclose(noisy.covariance_matrix, moments(case.model, X, observation_noise=True)[1], atol=1e-10)
    with pytest.raises(UnsupportedError, match="cross_validate"):
        loo_cv(case.model)


def test_top_level_improvement_asks_for_the_top_level(case):
    criterion = LogTopLevelEI(case.model)
    assert optimize_acqf_mixed(criterion, BOUNDS, 1, fixed_features_list=[{2: 2.0}, {2: 8.0}], **QUICK)[0][0, 2] == 8


@pytest.mark.parametrize("kind", [RecursiveAR1GP, LMCGP])
def test_a_continuous_fidelity_is_sent_to_its_model(kind):
    X, Y = two_outputs()
    with pytest.raises((ValueError, InputDataError), match="ContinuousFidelityGP"):
        kind(X, Y[:, :1])


def test_a_list_of_targets_with_a_logarithm(case):
    logged, x = case.build(case.Y.exp(), outcome_transform=Log()).fit(), case.points(3)[:, :2]
    both = ModelListGP(case.model.target(), logged.target()).posterior(x)
    mean, covariance = moments(case.model.target(), x)
    np.testing.assert_allclose(both.mean, np.c_[mean, np.exp(mean + covariance.diagonal() / 2)], rtol=2e-3)


def test_new_training_data_and_a_subset_of_outputs(case):
    model, X = case.build().fit(), case.points(3)
    np.testing.assert_allclose(moments(model.subset_output([0]), X)[0], moments(model, X)[0])
    model.set_train_data(case.X[1:], case.Y[1:, 0], strict=False)
    fewer = case.kind(case.X[1:], case.Y[1:], **case.options)
    fewer.load_state_dict(case.model.state_dict())
    np.testing.assert_allclose(moments(model, X)[0], moments(fewer, X)[0], atol=1e-8)


KERNELS = {
    "ar1": lambda parts: AR1Kernel(parts, levels=[2, 8]),
    "lmc": lambda parts: LMCKernel(parts, levels=[2, 8]),
    "space-time": lambda parts: SpaceTimeKernel(*parts, alpha=0.2),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_serves_two_outputs_and_says_what_to_normalise(name):
    X, Y = three_levels(sizes=(14, 7))
    X[:, 2], Y = 2 + 6 * X[:, 2], torch.cat([Y, Y.square()], dim=-1)

    def build(Y, **options):
        parts = [ScaleKernel(MaternKernel(batch_shape=Y.shape[1:] if Y.shape[1] > 1 else torch.Size())) for _ in "ab"]
        return SingleTaskGP(X, Y, torch.full_like(Y, 1e-4), covar_module=KERNELS[name](parts), **options)

    query = X[:3] + torch.tensor([0.1, 0.1, 6])
    both = build(Y).posterior(query)
    for k in range(2):
        alone = build(Y[:, k, None]).posterior(query)
        torch.testing.assert_close((both.mean[:, k], both.variance[:, k]), (alone.mean[:, 0], alone.variance[:, 0]))
    model = build(Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs={"options": {"maxiter": 5}})
    torch.testing.assert_close(model.posterior(X).mean, Y, atol=0.05, rtol=0)
    own, kernel = dict(build(Y[:, :1]).covar_module.named_parameters(recurse=False)), model.covar_module
    kernel.load_state_dict(kernel.state_dict() | own)  # as 0.1.0 saved them: one value for both outputs
    assert all((getattr(kernel, key) == value).all() for key, value in own.items())
    with nullcontext() if name == "space-time" else pytest.raises(InputDataError, match="indices="):
        build(Y[:, :1], input_transform=Normalize(3)).posterior(query)
