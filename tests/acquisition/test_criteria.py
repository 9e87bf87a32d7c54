"""The papers' criteria and what all criteria share, against closed forms and simulation."""

import numpy as np
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models import GenericDeterministicModel, ModelListGP
from botorch.models.transforms import Log
from botorch.optim import optimize_acqf_mixed
from scipy.stats import norm

from mfbo.acquisition import LogCostWeightedEI, LogScreeningIndex, LogStepOrStop, LogTopLevelEI, propose
from mfbo.acquisition._constants import BASE_SAMPLES, FORBIDDEN, HOPELESS, OFF_TARGET
from mfbo.kernels._space_time import CONVERGED
from mfbo.models import RecursiveAR1GP
from tests.acquisition.known import KnownModel, best_ratio, ei, tensor, value
from tests.helpers import at, forrester, moments, stack

COSTS = [1.0, 10.0]
CRITERIA = {
    "ei": LogTopLevelEI,
    "cost-weighted": lambda model, **options: LogCostWeightedEI(model, COSTS, **options),
    "step-or-stop": lambda model, **options: LogStepOrStop(model, COSTS, **options),
    "screening": lambda model, **options: LogScreeningIndex(model, COSTS, **options),
}
RUNS = at([0.1, 0.4, 0.7, 0.9, 0.1, 0.4], [0, 0, 0, 0, 1, 1])
MODEL = KnownModel(lambda x, level: 2 * x + 100 * (1 - level), std=0.5, runs=RUNS)
LIMITED = KnownModel(lambda x, level: x + 50 * (1 - level), std=0.2)


def test_single_runs_of_each_model_match_the_closed_forms(case):
    x = case.points(1)[:, :2]
    mean, covariance = moments(case.model, at(x.expand(2, 2), case.levels))
    std = covariance.diagonal() ** 0.5
    best = mean + std
    cheap, dear = ei(mean, std, best)
    shown = moments(case.model, at(x, 2), observation_noise=True)[1].item() ** 0.5
    z, explained = np.linspace(-8, 8, 4000), abs(covariance[0, 1]) / shown
    index = best_ratio(ei(mean[1] + explained * z, (std[1] ** 2 - explained**2) ** 0.5, best[1]), norm.pdf(z), *COSTS)

    def values(name, best_f):
        criterion = CRITERIA[name](case.model, levels=case.levels, best_f=best_f)
        return [value(criterion, at(x, level)) for level in case.levels]

    assert values("ei", best[1]) == pytest.approx([0, dear], rel=1e-4)
    assert values("cost-weighted", best) == pytest.approx([cheap, dear / 10], rel=1e-4)
    assert values("step-or-stop", best[1]) == pytest.approx([dear / 11, 0], rel=1e-4)
    assert values("screening", best[1]) == pytest.approx([index, dear / 10], rel=0.03)


@pytest.mark.parametrize("bounds", [None, (0.4, 0.7)])
def test_batches_pending_runs_and_constraints_match_monte_carlo(bounds):
    rng, x, size = np.random.default_rng(0), np.array([0.6, 0.45, 0.7]), 100_000
    f, g = (rng.multivariate_normal(*moments(model, at(x, 1)), size) for model in (MODEL, LIMITED))
    feasible = True if bounds is None else (g >= bounds[0]) & (g <= bounds[1])
    gains = np.diff(np.maximum.accumulate((f - 0.9).clip(0) * feasible, axis=1)).sum(1)
    options = {"best_f": 0.9, "X_pending": at(x[:1], 0), "constraints": [(LIMITED, *bounds)] if bounds else []}
    gain = value(LogTopLevelEI(MODEL, **options), at(x[1:], 1))
    # The criterion's own draws are quasi-random, and so do better than one standard error of as many random ones.
    assert gain == pytest.approx(gains.mean(), abs=gains.std() / BASE_SAMPLES**0.5)
    options["X_pending"] = at(x[:1], 1)
    assert value(LogStepOrStop(MODEL, COSTS, **options), at(x[1:] + 1e-9, 0)) == pytest.approx(gain / 11)
    weighted = LogCostWeightedEI(MODEL, COSTS, **options | {"best_f": [100.9, 0.9]})
    assert [value(weighted, at(x[1:], level)) for level in (0, 1)] == pytest.approx([gain, gain / 10])


@pytest.mark.parametrize("name", CRITERIA)
def test_gradients(name):
    criterion = CRITERIA[name](MODEL, X_pending=at([0.2], 1), constraints=[(LIMITED, 0.3, None)])
    x, level = tensor([[0.5], [0.8]]).requires_grad_(), torch.full((1, 2, 1), float(name == "ei"))
    assert torch.autograd.gradcheck(lambda x: criterion(torch.cat([x, level], -1)), x, rtol=5e-3, atol=1e-3)


def test_each_model_gives_gradients_and_a_batch_of_new_runs(case):
    pending = case.points(2, seed=4)
    criterion = LogStepOrStop(case.model, COSTS, levels=case.levels, X_pending=pending)
    x, level = case.points(1, 1)[..., :2].clone().requires_grad_(), tensor([[2]])
    # A smaller step would measure the rounding errors of a variance that is a difference of large terms.
    assert torch.autograd.gradcheck(lambda x: criterion(torch.cat([x, level], -1)), x, eps=1e-4, rtol=5e-3, atol=1e-3)
    X, _ = propose(criterion, 3, candidates=torch.cat([case.points(10), pending, case.X[-2:]])[:, :2])
    assert len(torch.cat([case.X, pending, X]).unique(dim=0)) == len(case.X) + 5


@pytest.mark.parametrize("name", ["cost-weighted", "step-or-stop", "screening"])
def test_botorchs_mixed_optimiser_and_input_constructors(name):
    kind = type(CRITERIA[name](MODEL))
    inputs = get_acqf_input_constructor(kind)(model=MODEL, training_data=None, target_fidelities={1: 1.0}, costs=COSTS)
    criterion, levels = kind(**inputs), [{1: 0.0}, {1: 1.0}]
    X, found = optimize_acqf_mixed(criterion, tensor([0, 0], [1, 1]), 1, 1, levels, raw_samples=16)
    assert X.tolist() == [[1, 0]]
    assert found.item() == pytest.approx(CRITERIA[name](MODEL)(X[None]).item())


def test_axs_weights_and_limits_become_one_objective_and_constraints(cases):
    construct, members = get_acqf_input_constructor(LogTopLevelEI), [cases(name).model for name in ("ar1", "lmc")]
    model, transform = ModelListGP(*members), ScalarizedPosteriorTransform(tensor(0, -2), 3.0)
    limits = tensor([2, 0], [1, 0], [-2, 0], [-1, 0], [0, 0.5]), tensor([8], [5], [2], [3], [1])
    inputs = construct(model=model, posterior_transform=transform, constraints_tuple=limits, target_fidelities={2: 8.0})
    assert [(type(own), *ends) for own, *ends in inputs["constraints"]] == [
        (type(members[0]), -1, 4),
        (type(members[1]), None, 2),
    ]
    assert (type(inputs["model"]), inputs["fidelity_feature"], list(inputs["levels"])) == (type(members[1]), 2, [2, 8])
    assert (inputs["posterior_transform"].weights.tolist(), inputs["posterior_transform"].offset) == ([-2], 3)
    assert construct(model=cases("continuous").model, target_fidelities={2: 8.0})["levels"] == [8]
    assert construct(model=MODEL, constraints_tuple=(tensor([2]), tensor([1])))["constraints"] == [(MODEL, None, 0.5)]
    for options in (
        {"constraints": [abs]},
        {"posterior_transform": ScalarizedPosteriorTransform(tensor(1, 1))},
        {"target_fidelities": {2: 8.0, 1: 1.0}},
        {"target_fidelities": {2: 2.0}, "levels": [2, 8]},
    ):
        with pytest.raises(UnsupportedError):
            construct(model=model, **options)


@pytest.mark.parametrize(
    ("bounds", "best"),
    [
        ((-9, 9), 0.8),
        ((None, 0.3), 0.2),
        ((0.3, None), 0.8),
        ((0.1, 0.2), 0.2),
        ((0.2, 0.4), 0.8),
        ((0.5, None), 0.2 - 3 * (0.6 + 0.5)),
    ],
)
def test_the_incumbent_is_the_best_feasible_top_level_run(bounds, best):
    criterion = LogTopLevelEI(MODEL, constraints=[(LIMITED, *bounds)])
    lower, upper = -9 if bounds[0] is None else bounds[0], bounds[1] or 9
    chance = np.diff(norm.cdf([lower, upper], 0.5, 0.2))[0]
    assert value(criterion, at([0.5], 1)) == pytest.approx(ei(1, 0.5, best) * chance)


def test_the_incumbents_of_cheap_levels_of_levels_without_runs_and_of_a_transform():
    X = at([0.5, 0.5], [0, 1])[:, None]
    assert LogCostWeightedEI(MODEL, COSTS)(X).exp().tolist() == pytest.approx([ei(1, 0.5, 1.8), ei(1, 0.5, 0.8) / 10])
    assert value(LogTopLevelEI(MODEL, X_observed=RUNS[:4]), X[1]) == pytest.approx(ei(1, 0.5, 1.8))
    minimising = LogTopLevelEI(MODEL, posterior_transform=ScalarizedPosteriorTransform(tensor(-1)))
    assert value(minimising, X[1]) == pytest.approx(ei(-1, 0.5, -0.2))


def test_a_margin_and_a_risk_of_failure_leave_the_original_as_it_is():
    criterion, X = LogTopLevelEI(MODEL), at([0.5], 1)
    assert criterion.lead_over(np.array([[0.0], [0.25], [3.0]])) == pytest.approx(0.3)
    assert value(criterion.with_margin(0.3), X) == pytest.approx(ei(1, 0.5, 1.1))
    risky = criterion.with_failure_risk(lambda x: (x * tensor(1, 0.5)).log(), least_chance=0.2)
    assert value(risky, X) == pytest.approx(0.25 * ei(1, 0.5, 0.8))
    assert risky(at([0.2], 1)[None]).item() == pytest.approx(FORBIDDEN * np.log(2))
    assert value(criterion, X) == pytest.approx(ei(1, 0.5, 0.8))


@pytest.mark.parametrize("name", CRITERIA)
def test_a_design_that_is_ruled_out_loses_to_any_other_however_sure_the_model_is(name):
    criterion = CRITERIA[name](KnownModel(lambda x, level: x, std=1e-7, runs=at([0.5], 1)))
    risky = criterion.with_failure_risk(lambda x: (1 - x).log().expand(-1, 2), least_chance=0.3)
    X = at([0.8, 0.1, 0.2], name == "ei")[:, None]
    ruled_out, worse, better = risky(X)
    assert ruled_out < worse < better
    if name == "ei":
        assert better.item() == pytest.approx(HOPELESS * (1 + np.log(-(3e6**2) / 2 / HOPELESS)))


@pytest.mark.parametrize(
    ("levels", "fidelities", "gaps"), [([2, 6], [6, 5, 8], [0, 0.25, 0.5]), ([CONVERGED], [4, 9, 3], [0, 0, 0.5])]
)
def test_top_level_improvement_slopes_down_away_from_the_top(levels, fidelities, gaps):
    criterion = LogTopLevelEI(KnownModel(runs=at([0.1, 0.2], [2, 4])), levels=levels, best_f=0.0)
    values = criterion(at([0.5] * 3, fidelities)[:, None]).numpy()
    np.testing.assert_allclose(values, np.log(ei(0, 1, 0)) - OFF_TARGET * np.array(gaps), rtol=1e-5)


def test_which_runs_each_criterion_asks_for():
    x, pending = tensor([-0.0], [0.1], [0.7], [0.9], [0.5]), at([-0.0, 0.9], [0, 1])
    allowed = {name: kind(MODEL, X_pending=pending)._allowed(x).int().tolist() for name, kind in CRITERIA.items()}
    assert allowed["ei"] == [[0, 1], [0, 0], [0, 1], [0, 0], [0, 1]]
    assert allowed["cost-weighted"] == [[0, 1], [0, 0], [0, 1], [0, 0], [1, 1]]
    assert allowed["step-or-stop"] == [[0, 0], [0, 0], [0, 1], [0, 0], [1, 0]]


def test_step_or_stop_continues_a_partly_run_design_that_no_search_would_hit():
    criterion = LogStepOrStop(MODEL, [1.0, 2.0])
    X, values = propose(criterion, bounds=tensor([0], [1]), seed=0)
    assert (X.tolist(), values.exp().item()) == ([[0.9, 1.0]], pytest.approx(ei(1.8, 0.5, 0.8) / 2))
    assert (criterion(at([0.9, 0.91, 0.4], [0, 1, 1])[:, None]) < FORBIDDEN / 2).all()


@pytest.mark.parametrize(
    ("kind", "objectives"),
    [(LogTopLevelEI, 1), (LogCostWeightedEI, 1), (LogScreeningIndex, 1), (LogTopLevelEI, 2), (LogScreeningIndex, 2)],
)
def test_an_unused_level_an_ignored_input_and_batches_change_no_value(kind, objectives):
    """So what holds for two levels, one input and single runs holds in general."""

    def build(levels, ignored):
        def widened(X):
            return torch.cat([X[..., :1], *[1 - X[..., :1]] * ignored, X[..., 1:]], dim=-1)

        models = [MODEL, KnownModel(lambda x, level: level - x**2)]
        limited = KnownModel(lambda x, level: x * level, std=0.2, noises=[0.1, 0.01])
        costs = GenericDeterministicModel(lambda X: (1 + X[..., :1]) * (1 + 9 * X[..., -1:]))
        criterion = kind(
            models if objectives > 1 else MODEL,
            **{} if kind is LogTopLevelEI else {"costs": costs},
            levels=levels,
            constraints=[(limited, 0.3, 0.8)],
            X_observed=widened(RUNS),
            X_pending=widened(at([0.55] if kind is LogTopLevelEI else [0.55, 0.2, 0.85, 0.0], 1)),
        ).with_failure_risk(lambda x: -x[..., :1] * (1 + tensor(*levels)), least_chance=0.1)
        return lambda X: criterion(widened(X))

    X = at([0.3, 0.5, 0.6, 0.65, 0.75, 0.45], 1 if kind is LogTopLevelEI else [0, 1, 0, 0, 1, 1])
    plain = build([0, 1], 0)
    together = build([0, 0.25, 0.5, 1], 2)(X.view(3, 2, 1, 2)).flatten()
    assert together.tolist() == pytest.approx([plain(run[None, None]).item() for run in X])


def test_the_fidelity_may_be_any_column():
    x = np.linspace(0, 1, 6)
    X, Y = stack((x, forrester(x) + x), (x[::2], forrester(x[::2])))
    last, first = RecursiveAR1GP(X, Y).fit(), RecursiveAR1GP(X.flip(-1), Y, fidelity_feature=0).fit()
    runs = at([0.95, 0.9], [0, 1])[None]
    for kind in CRITERIA.values():
        assert kind(first)(runs.flip(-1)).item() == pytest.approx(kind(last)(runs).item())


@pytest.mark.parametrize("scale", [1.0, 1e-8])
def test_of_two_equal_gains_the_cheaper_wins(scale):
    values = LogCostWeightedEI(KnownModel(std=scale), COSTS, best_f=[2 * scale] * 2)(at([0.3, 0.3], [0, 1])[:, None])
    assert values.tolist() == pytest.approx(np.log(scale * ei(0, 1, 2) / np.array(COSTS)))


def test_a_hopeless_incumbent_leaves_a_slope():
    X = at([0.3], 0)[None].requires_grad_()
    slope = torch.autograd.grad(LogStepOrStop(MODEL, COSTS, best_f=0.6 + 400 * 0.5)(X), X)[0][..., 0]
    assert slope.item() == pytest.approx(400 * 2 / 0.5, rel=1e-3)  # that of -z^2 / 2


@pytest.mark.parametrize("kind", [LogCostWeightedEI, LogStepOrStop, LogScreeningIndex])
def test_costs_may_depend_on_the_design(kind):
    costs = GenericDeterministicModel(lambda X: (X[..., :1] - 0.5) * (1 + 9 * X[..., 1:]))
    assert value(kind(MODEL, costs), at([0.72], 0)) == pytest.approx(value(kind(MODEL, COSTS), at([0.72], 0)) / 0.22)
    with pytest.raises(ValueError, match="not positive"):
        value(kind(MODEL, costs), at([0.5], 0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LogStepOrStop(MODEL, [1.0]), "`costs` must be 2 positive"),
        (lambda: LogCostWeightedEI(MODEL, [0.0, 1.0]), "`costs` must be 2 positive"),
        (lambda: LogCostWeightedEI(MODEL, [1.0, np.inf]), "`costs` must be 2 positive"),
        (lambda: LogCostWeightedEI(MODEL, COSTS, best_f=1.0), "2 finite numbers"),
        (lambda: LogCostWeightedEI(MODEL, COSTS, best_f=[1.0, np.nan]), "2 finite numbers"),
        (lambda: LogTopLevelEI(MODEL, best_f=[1.0, 2.0]), "one finite number"),
        (lambda: LogTopLevelEI(MODEL, best_f=np.nan), "one finite number"),
        (lambda: LogTopLevelEI(MODEL, constraints=[(MODEL, 1, 1)]), "lower below upper"),
        (lambda: LogTopLevelEI(MODEL, constraints=[(MODEL, None, None)]), "at least one"),
        (lambda: LogTopLevelEI(MODEL, constraints=[(MODEL, 1)]), "must be a list of"),
        (lambda: LogTopLevelEI(MODEL, constraints=[(abs, 0, 1)]), "must be a list of"),
        (lambda: LogTopLevelEI(GenericDeterministicModel(abs)), "`X_observed` is needed"),
        (lambda: LogTopLevelEI(KnownModel(runs=RUNS[None])), "`X_observed` is needed"),
        (lambda: LogStepOrStop(GenericDeterministicModel(abs), COSTS, X_observed=RUNS), "`levels` is needed"),
        (lambda: LogTopLevelEI(MODEL)(torch.zeros(1, 1, 3)), "must have 2 columns"),
        (lambda: LogTopLevelEI(MODEL, X_pending=torch.zeros(1, 3))(RUNS[:1]), "must be k x 2"),
        (lambda: LogTopLevelEI(MODEL, X_pending=RUNS[None])(RUNS[:1]), "must be k x 2"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, InputDataError), match=message):
        call()


def test_a_posterior_that_is_not_gaussian_is_refused():
    with pytest.raises(UnsupportedError, match="transform `train_Y` yourself"):
        LogTopLevelEI(RecursiveAR1GP(*stack(([0.0, 1.0], [1.0, 2.0])), outcome_transform=Log()))


def test_with_one_fidelity_in_the_data_the_penalty_is_per_unit_of_it():
    model = KnownModel(lambda x, level: 0 * x, std=1.0, runs=at([0.1, 0.4], 1))
    found = LogTopLevelEI(model, best_f=0.0, levels=[1.0])(at([0.5], 0.75).unsqueeze(1))
    assert found.item() == pytest.approx(np.log(ei(0, 1, 0)) - OFF_TARGET / 4, rel=1e-5)


def test_the_method_names_of_0_2_0_still_work():
    criterion, X = LogTopLevelEI(MODEL), at([0.5], 1).unsqueeze(1)
    assert criterion.demanding(margin=0.3)(X) == criterion.with_margin(0.3)(X) < criterion(X)
    halved = criterion.risking(success=lambda x: x.new_full((*x.shape[:-1], 2), 0.5).log(), least=0.1)
    assert (halved(X) - criterion(X)).exp().item() == pytest.approx(0.5)
