"""BoTorch's own acquisition functions and optimisers on each of our models."""

from functools import cache, partial

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qMultiFidelityKnowledgeGradient,
    qMultiFidelityLowerBoundMaxValueEntropy,
)
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import qNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.generation import MaxPosteriorSampling
from botorch.models import AffineFidelityCostModel, ModelListGP
from botorch.models.transforms import Standardize
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler

BOUNDS = torch.tensor([[0.0, 0.0, 2.0], [1.0, 1.0, 8.0]], dtype=torch.float64)
# With some SciPy releases BoTorch climbs from all starts as one problem, in which the best start can get worse.
APART = {"maxiter": 4, "max_optimization_problem_aggregation_size": 1}
QUICK = {"num_restarts": 2, "raw_samples": 32, "options": APART, "retry_on_optimization_warning": False}
project = partial(project_to_target_fidelity, target_fidelities={2: 8.0}, d=3)
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")


def sampler(count=32):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def top(case):
    return case.X[case.X[:, 2] == 8], case.Y[case.X[:, 2] == 8].max()


def cost_aware(case):
    return {"project": project, "cost_aware_utility": InverseCostWeightedUtility(AffineFidelityCostModel({2: 1.0}))}


STOCK = {
    "LogEI": lambda case: LogExpectedImprovement(case.model, top(case)[1]),
    "qLogEI": lambda case: qLogExpectedImprovement(case.model, top(case)[1], sampler()),
    "qLogNEI": lambda case: qLogNoisyExpectedImprovement(case.model, top(case)[0], sampler()),
    "entropy": lambda case: qMultiFidelityLowerBoundMaxValueEntropy(
        case.model, case.points(30)[:, :2], **cost_aware(case)
    ),
    "Thompson": lambda case: PathwiseThompsonSampling(case.model),
}


def assert_beats_chance(acquisition, candidate, rivals):
    with torch.no_grad():
        assert acquisition(candidate[None]) >= acquisition(rivals.unsqueeze(1)).quantile(0.7)


LEVELS = [{2: 2.0}, {2: 8.0}]


@pytest.mark.parametrize("name", STOCK)
def test_each_criterion_can_be_climbed(case, name):
    acquisition = STOCK[name](case)
    candidate = optimize_acqf(acquisition, BOUNDS, 1, fixed_features={2: 8.0}, **QUICK)[0]
    assert_beats_chance(acquisition, candidate, project(case.points(20)))


def test_the_optimisers_over_levels_and_over_a_pool(case):
    acquisition, pool = STOCK["LogEI"](case), case.points(40)
    candidate = optimize_acqf_mixed(acquisition, BOUNDS, 1, fixed_features_list=LEVELS, **QUICK)[0]
    assert_beats_chance(acquisition, candidate, pool)
    assert_beats_chance(acquisition, optimize_acqf_discrete(acquisition, 1, pool)[0], pool)


@pytest.mark.parametrize("name", ["qLogEI", "qLogNEI", "entropy"])
def test_batches(case, name):
    acquisition = STOCK[name](case)
    batch = optimize_acqf_discrete(acquisition, 2, case.points(20), return_acq_values=False)[0]
    acquisition.set_X_pending(batch[:1])
    second = batch[None, 1:].requires_grad_()
    assert torch.autograd.grad(acquisition(second), second)[0].isfinite().all()


def test_knowledge_gradient(case):
    current = case.model.posterior(project(case.points(50))).mean.max()
    acquisition = qMultiFidelityKnowledgeGradient(case.model, 2, current_value=current, **cost_aware(case))
    starts = case.points(2, 3)
    batch, value = optimize_acqf(
        acquisition, BOUNDS, 1, batch_initial_conditions=starts, fixed_features={2: 2.0}, **QUICK
    )
    assert batch[0, 2] == 2
    assert value > acquisition(torch.cat([starts[..., :2], torch.full((2, 3, 1), 2.0)], dim=-1)).max()


def test_the_target_is_an_ordinary_model(case):
    target, (baseline, _), pool = case.model.target(), top(case), case.points(300)[:, :2]
    for acquisition in (
        qLogNoisyExpectedImprovement(target, baseline[:, :2], sampler()),
        PathwiseThompsonSampling(target),
    ):
        assert_beats_chance(acquisition, optimize_acqf(acquisition, BOUNDS[:, :2], 1, **QUICK)[0], pool)
    drawn = MaxPosteriorSampling(target)(pool, 32)
    assert target.posterior(drawn).mean.mean() > target.posterior(pool).mean.quantile(0.7)


@cache
def pair_of(case):
    """The objective, and a second output that is about `x[0] - 0.5`."""
    second = case.X[:, :1] - 0.5 + 0.01 * case.Y
    return ModelListGP(case.model, case.build(second, outcome_transform=Standardize(1)).fit())


def test_a_constraint_from_a_model_list(case):
    pair = pair_of(case)
    objective, constraints = GenericMCObjective(lambda Y, X=None: Y[..., 0]), [lambda Y: -Y[..., 1]]
    acquisition = qLogNoisyExpectedImprovement(pair, top(case)[0], sampler(), objective, constraints=constraints)
    assert optimize_acqf(acquisition, BOUNDS, 1, fixed_features={2: 8.0}, **QUICK)[0][0, 0] > 0.45
    X = project(case.points(2))
    Y = (pair.posterior(X).mean + 2 * pair.posterior(X).variance.sqrt()).detach()  # values that the model allows
    assert pair.fantasize(X, sampler(4)).posterior(X).mean.shape == (4, 2, 2)
    torch.testing.assert_close(pair.condition_on_observations([X, X], Y).posterior(X).mean, Y, atol=0.02, rtol=0)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
def test_hypervolume_improvement(case):
    """Its log form asks the same of a model, but first spends a minute compiling C++."""
    acquisition = qNoisyExpectedHypervolumeImprovement(pair_of(case), [-4.0, -1.0], top(case)[0], sampler(8))
    candidate = optimize_acqf(acquisition, BOUNDS, 1, fixed_features={2: 8.0}, **QUICK)[0]
    assert_beats_chance(acquisition, candidate, project(case.points(40)))
