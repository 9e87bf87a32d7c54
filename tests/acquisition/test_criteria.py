import numpy as np
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import GenericDeterministicModel
from botorch.models.transforms import Log
from botorch.optim import optimize_acqf_mixed
from scipy.optimize import brentq
from scipy.stats import norm

from mfbo.acquisition import LogCostWeightedEI, LogScreeningIndex, LogStepOrStop, LogTopLevelEI, propose
from mfbo.models import RecursiveAR1GP
from tests.helpers import at, forrester, moments, stack

COSTS, BOX = [1.0, 10.0], torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
CRITERIA = {
    "ei": lambda case, **options: LogTopLevelEI(case.model, **options),
    "cost-weighted": lambda case, **options: LogCostWeightedEI(case.model, COSTS, levels=case.levels, **options),
    "step-or-stop": lambda case, **options: LogStepOrStop(case.model, COSTS, levels=case.levels, **options),
    "screening": lambda case, **options: LogScreeningIndex(case.model, COSTS, levels=case.levels, **options),
}


def draws(model, X, seed=0):
    return np.random.default_rng(seed).multivariate_normal(*moments(model, X), 200_000)


def value(criterion, X):
    return criterion(X[None]).exp().item()


def test_single_runs_match_monte_carlo(case):
    x = case.points(1)[:, :2]
    samples = draws(case.model, at(x.expand(2, 2), case.levels))
    best = samples.mean(0) + 0.5 * samples.std(0)
    cheap, dear = (samples - best).clip(0).mean(0)
    assert value(CRITERIA["ei"](case, best_f=best[1]), at(x, 8)) == pytest.approx(dear, rel=0.02)
    assert value(CRITERIA["step-or-stop"](case, best_f=best[1]), at(x, 2)) == pytest.approx(dear / 11, rel=0.02)
    weighted = CRITERIA["cost-weighted"](case, best_f=best)
    assert [value(weighted, at(x, level)) for level in case.levels] == pytest.approx([cheap, dear / 10], rel=0.02)


def test_batches_pending_runs_and_constraints_match_monte_carlo(case):
    x = torch.tensor([[0.50, 0.50], [0.55, 0.42], [0.44, 0.58]], dtype=torch.float64)
    other = case.build(torch.sin(9 * case.X[:, :1] * case.X[:, 1:2]) + 0.1 * case.Y).fit()
    f, g = draws(case.model, at(x, 8)), draws(other, at(x, 8), seed=1)
    best, limits = f.mean() - f.std(), np.quantile(g, [0.1, 0.8])
    for constraints, feasible in (([], True), ([(other, *limits)], (g >= limits[0]) & (g <= limits[1]))):
        gains = np.diff(np.maximum.accumulate((f - best).clip(0) * feasible, axis=1).mean(0))
        options = {"best_f": best, "X_pending": at(x[:1], 2), "constraints": constraints}
        assert value(CRITERIA["ei"](case, **options), at(x[1:], 8)) == pytest.approx(gains.sum(), rel=0.05)
        assert value(CRITERIA["step-or-stop"](case, **options), at(x[1:], 2)) == pytest.approx(
            gains.sum() / 11, rel=0.05
        )
        weighted = CRITERIA["cost-weighted"](case, **{**options, "best_f": [0.0, best]})
        assert value(weighted, at(x[1:], 8)) == pytest.approx(gains.sum() / 10, rel=0.05)


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("q", [1, 2])
def test_gradients(case, name, q):
    criterion = CRITERIA[name](case, X_pending=case.points(q - 1, seed=3), constraints=[(case.model, -1.0, None)])
    x = case.points(2, q)[..., :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: criterion(torch.cat([x, 2 + 0 * x[..., :1].detach()], -1)), x, rtol=5e-3, atol=1e-3
    )


def test_the_screening_index_is_the_gittins_index(case):
    x = case.points(1)[:, :2]
    mean, covariance = moments(case.model, at(x.expand(2, 2), case.levels))
    best, explained = mean[1] + covariance[1, 1] ** 0.5, covariance[0, 1] ** 2 / covariance[0, 0]
    left = (covariance[1, 1] - explained) ** 0.5
    z = (mean[1] + explained**0.5 * norm.ppf(np.arange(0.5, 20_000) / 20_000) - best) / left
    later = left * (z * norm.cdf(z) + norm.pdf(z))
    index = brentq(lambda rate: (later - 10 * rate).clip(0).mean() - rate, 1e-12, 10)
    criterion = LogScreeningIndex(case.model, COSTS, levels=case.levels, best_f=best)
    assert [value(criterion, at(x, level)) for level in case.levels] == pytest.approx(
        [index, later.mean() / 10], rel=0.06
    )


@pytest.mark.parametrize("name", CRITERIA)
def test_one_call_returns_a_feasible_batch_of_new_runs(case, name):
    pending, below = case.points(2, seed=4), [(torch.tensor([0, 1]), torch.tensor([-1.0, -1.0]), -0.9)]
    criterion = CRITERIA[name](case, X_pending=pending)
    for domain in ({"bounds": BOX}, {"candidates": case.points(30)[:, :2]}):
        X, values = propose(criterion, 3, inequality_constraints=below, seed=0, **domain)
        assert X.shape == (3, 3)
        assert (X[:, :2].sum(1) <= 0.9 + 1e-8).all()
        assert (
            torch.pdist(torch.cat([case.X, pending, X]).unique(dim=0)).numel()
            == torch.pdist(torch.cat([case.X, pending, X])).numel()
        )
        assert values.logsumexp(0).item() == pytest.approx(criterion(X[None]).item(), abs=1e-4)
    torch.testing.assert_close(criterion.X_pending, pending)


@pytest.mark.parametrize("name", ["cost-weighted", "step-or-stop", "screening"])
def test_botorchs_mixed_optimiser_and_input_constructors(case, name):
    kind = type(CRITERIA[name](case))
    inputs = get_acqf_input_constructor(kind)(
        model=case.model,
        training_data=None,
        target_fidelities={2: 8.0},
        X_pending=None,
        costs=COSTS,
        levels=case.levels,
    )
    bounds, levels = torch.column_stack([BOX, torch.tensor(case.levels)]), [{2: level} for level in case.levels]
    X, found = optimize_acqf_mixed(kind(**inputs), bounds, 2, 2, levels, raw_samples=32, options={"maxiter": 10})
    assert found > kind(**inputs)(at(case.points(20)[:, :2], 2).view(10, 2, 3)).median()
    assert name != "step-or-stop" or X[:, 2].tolist() == [2, 2]


@pytest.fixture(scope="module")
def shifted():
    """Minus Forrester's function, under a cheap level that is 100 higher."""
    x = np.linspace(0, 1, 13)
    return RecursiveAR1GP(*stack((x, 100 - forrester(x)), (x[::4], -forrester(x[::4])))).fit()


def test_the_incumbent_comes_from_the_top_level(shifted):
    X = at([0.7], 1)
    assert value(LogTopLevelEI(shifted), X) == pytest.approx(
        value(LogTopLevelEI(shifted, best_f=-forrester(2 / 3)), X), rel=1e-4
    )
    minimising = LogTopLevelEI(shifted, posterior_transform=ScalarizedPosteriorTransform(-torch.ones(1).double()))
    assert value(minimising, X) < 1e-6


def test_step_or_stop_continues_a_partly_run_design_that_no_search_would_hit(shifted):
    criterion = LogStepOrStop(shifted, [1.0, 1.0])
    assert propose(criterion, bounds=BOX[:, :1], seed=0)[0].tolist() == [[0.75, 1.0]]
    ei = LogTopLevelEI(shifted)(at([0.75], 1)[None])
    assert criterion(at([0.75], 1)[None]).item() == pytest.approx(ei.item())
    assert (criterion(torch.cat([at([0.75], 0), at([0.76], 1), at([1.0], 1)])[:, None]) < -1e7).all()


@pytest.mark.parametrize("scale", [1.0, 1e-8])
def test_of_two_equal_gains_the_cheaper_wins(scale):
    x = np.linspace(0, 1, 6)
    model = RecursiveAR1GP(*stack((x, scale * forrester(x)), (x, scale * forrester(x)))).fit()
    best = moments(model, at([0.3, 0.3], [0, 1]))[0] + 2 * np.sqrt(moments(model, at([0.3, 0.3], [0, 1]))[1].diagonal())
    values = LogCostWeightedEI(model, COSTS, best_f=best)(at([0.3, 0.3], [0, 1])[:, None])
    assert values[1] < values[0] < 0
    assert (values[0] - values[1]).item() == pytest.approx(np.log(10), abs=0.3)


def test_a_hopeless_incumbent_leaves_a_slope(shifted):
    X = at([0.3, 0.55], 0)[:, None].requires_grad_()
    mean, covariance = moments(shifted, at([0.3], 1))
    values = LogStepOrStop(shifted, COSTS, best_f=mean[0] + 40 * covariance[0, 0] ** 0.5)(X)
    assert values.isfinite().all()
    assert (torch.autograd.grad(values.sum(), X)[0][..., 0].abs() > 1).all()


def test_costs_may_depend_on_the_design(shifted):
    costs = GenericDeterministicModel(lambda X: (1 + X[..., :1]) * (1 + 9 * X[..., 1:]))
    for kind in (LogCostWeightedEI, LogStepOrStop):
        assert value(kind(shifted, costs), at([0.72], 0)) == pytest.approx(
            value(kind(shifted, COSTS), at([0.72], 0)) / 1.72
        )


def test_a_pool_runs_out(shifted):
    assert propose(LogStepOrStop(shifted, COSTS), 5, candidates=torch.tensor([[0.0], [0.3], [0.75]]).double())[
        0
    ].shape == (2, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: LogStepOrStop(model, [1.0]), "`costs` must be 2 positive"),
        (lambda model: LogCostWeightedEI(model, [0.0, 1.0]), "`costs` must be 2 positive"),
        (lambda model: LogTopLevelEI(model, constraints=[(model, 1, 0)]), "lower below upper"),
        (lambda model: propose(LogTopLevelEI(model), bounds=BOX), "without the fidelity column"),
        (lambda model: propose(LogTopLevelEI(model)), "either `bounds` or `candidates`"),
        (
            lambda model: propose(LogTopLevelEI(model), bounds=BOX[:, :1], inequality_constraints=[([0], [1.0], 2)]),
            "No design",
        ),
    ],
)
def test_bad_arguments(shifted, call, message):
    with pytest.raises(ValueError, match=message):
        call(shifted)


def test_a_posterior_that_is_not_gaussian_is_refused():
    with pytest.raises(UnsupportedError, match="transform `train_Y` yourself"):
        LogTopLevelEI(RecursiveAR1GP(*stack(([0.0, 1.0], [1.0, 2.0])), outcome_transform=Log()))
