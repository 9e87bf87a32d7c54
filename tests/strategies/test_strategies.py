from collections import defaultdict

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskMultiFidelityGP
from scipy.optimize import LinearConstraint

import mfbo
from mfbo._strategies import STRATEGIES
from mfbo.designs import nested_design
from tests.helpers import FORRESTER, drive, forrester, histories

LINE = {"bounds": [(0, 1)], "costs": [0.1, 0.9], "seed": 0}


def levels_by_design(result):
    levels = defaultdict(list)
    for run in result.history:
        levels[run.x.tobytes()].append(run.level)
    return list(levels.values())


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_each_strategy_finds_the_optimum_within_the_budget(strategy):
    result = drive(mfbo.Campaign(**LINE, budget=12, strategy=strategy), FORRESTER)
    assert result.fun == pytest.approx(-6.02074, abs=0.02)
    assert 11 <= result.cost <= 12
    paths = levels_by_design(result)
    assert all(len(set(path)) == len(path) for path in paths)
    if strategy in ("step-or-stop", "ego-cokriging"):
        assert all(path in ([0], [0, 1]) for path in paths)
    if strategy in ("ego", "ego-cokriging"):
        assert all(path == ([1] if strategy == "ego" else [0, 1]) for path in paths[10:])


def one_run(functions=FORRESTER, top=(0, 2, 4, 6, 7, 8, 10), **options):
    """At the top level, after runs from which Forrester's minimum can be seen."""
    campaign, x = mfbo.Campaign(**LINE, budget=0.9, initial=[0, 0], **options), np.linspace(0, 1, 11)
    for level, designs in enumerate((x, x[list(top)])):
        for design in designs:
            campaign.add([design], level, functions[level]([design]))
    result = drive(campaign, functions)
    assert result.history[-1].x[0] == pytest.approx(0.757, abs=0.04)
    return result


@pytest.mark.parametrize("model", ["markovian", "symmetric"])
def test_lmc_models(model):
    result = one_run(model=model)
    assert isinstance(result.model, mfbo.models.LMCGP)
    assert not result.notes


def test_a_stock_model_from_a_function():
    def build(train_X, train_Y):
        assert 0 <= train_X.min() <= train_X.max() <= 1
        return SingleTaskMultiFidelityGP(train_X, train_Y, data_fidelities=[1])

    result = one_run(model=build)
    assert not result.notes
    assert isinstance(result.model, SingleTaskMultiFidelityGP)


def test_a_fit_that_fails_is_reported_and_the_search_goes_on():
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError.*AR1"):
        result = one_run(model=lambda X, Y: 1 / 0)
    assert "ZeroDivisionError" in result.notes[0]


def test_the_same_seed_gives_the_same_campaign_and_leaves_global_generators_alone():
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (
        drive(mfbo.Campaign(**{**LINE, "seed": s}, budget=4), FORRESTER, 2).history for s in (1, 1, 2)
    )
    assert first == again != other
    assert torch.equal(states[0], torch.get_rng_state())
    np.testing.assert_array_equal(states[1], np.random.get_state()[1])


@pytest.mark.parametrize(("scale", "shift"), [(1.0, -100.0), (-1.0, 0.0), (1e-8, 0.0)])
def test_a_cheap_level_in_other_units_helps_but_never_becomes_the_result(scale, shift):
    functions = [lambda x: scale * forrester(x[0]) + shift, lambda x: abs(scale) * forrester(x[0])]
    result = one_run(functions, top=(0, 2, 4, 5, 10))  # which alone would point to the other valley
    assert result.fun / abs(scale) == pytest.approx(-6.02074, abs=0.1)
    assert result.levels[0].correlation == pytest.approx(np.sign(scale), abs=0.01)


def test_a_useless_level_is_dropped_and_the_user_is_told():
    functions = [lambda x: np.sin(23 * x[0]) * np.cos(17 * x[1]), lambda x: ((x - 0.3) ** 2).sum()]
    campaign = mfbo.Campaign([(0, 1)] * 2, [0.1, 0.9], 3, seed=0, levels=["rough", "fine"], initial=[0, 0])
    for level, designs in enumerate(nested_design([(0, 1)] * 2, [40, 14], seed=0)):
        for x in designs:
            campaign.add(x, level, functions[level](x))
    result = drive(campaign, functions)
    assert (result.levels[0].dropped, result.levels[0].cost) == (True, 0)
    assert "Level rough is not being used" in result.summary()
    assert result.levels[0].worth_interval[0] < 1 < result.levels[0].worth_interval[1]
    assert result.fun < 1e-3


def test_nearly_free_runs_do_not_go_on_for_ever():
    pool = np.linspace(0, 1, 200)[:, None]
    campaign = mfbo.Campaign(candidates=pool, costs=[0.001, 1], budget=3, seed=0, strategy="cost-weighted-ei")
    result = drive(campaign, FORRESTER, 8)
    assert result.levels[1].runs == 2
    assert result.levels[0].runs <= 20 + 20 * 3


@pytest.mark.parametrize("strategy", ["auto", "ego"])
def test_chained_levels_wait_for_the_one_before(strategy):
    campaign = mfbo.Campaign([(0, 1)], [0.05, 0.2, 1], 7, chained=True, strategy=strategy, seed=0)
    finished = set()
    while trials := campaign.ask(3):
        assert all(not trial.level or (trial.x[0], trial.level - 1) in finished for trial in trials)
        for trial in trials:
            campaign.tell(trial, forrester(trial.x[0]) + (2 - trial.level) * trial.x[0])
            finished.add((trial.x[0], trial.level))
    assert campaign.result().levels[2].runs >= 3


def test_checkpoints_charge_the_added_iterations_and_learn_from_histories():
    x, limits, table = histories(40)
    options = {"checkpoints": [6, 15, 40], "model": "space-time", "budget": 330, "seed": 0}
    result = mfbo.minimize(lambda u, a, b: table[(x == u).all(1), a:b], candidates=x, progress=False, **options)
    assert result.best.index == limits.argmin()
    assert all(run.cost == run.stop - run.start == len(run.curve) for run in result.history)
    assert len(result.model.train_Y) == result.cost
    assert result.levels[0].runs > 2 * result.levels[2].runs
    assert not result.notes


def test_existing_expensive_runs_are_kept_and_the_design_is_built_around_them():
    campaign, existing = mfbo.Campaign(**LINE, budget=4), [0.1, 1 / 3, 0.5, 0.7, 0.9]
    for x in existing:
        campaign.add([x], 1, forrester(x))
    trials = campaign.ask(5)
    assert [(trial.x[0], trial.level) for trial in trials] == [(x, 0) for x in existing]
    assert (campaign.result().x[0], campaign.result().cost) == (0.7, 0)


@pytest.mark.parametrize("lower", [-np.inf, 0.8], ids=["inequality", "equality"])
def test_a_linear_constraint_on_the_inputs(lower):
    functions = [lambda x: ((x - 0.6) ** 2).sum() + 0.1 * x[0], lambda x: ((x - 0.6) ** 2).sum()]
    constraint = LinearConstraint([[1, 1]], lower, 0.8)
    result = drive(mfbo.Campaign([(0, 1)] * 2, [0.1, 0.9], 5, input_constraints=constraint, seed=0), functions)
    assert all(lower - 1e-8 <= run.x.sum() <= 0.8 + 1e-8 for run in result.history)
    assert result.fun == pytest.approx(0.08, abs=0.005)


@pytest.mark.parametrize("strategy", ["auto", "step-or-stop"])
def test_an_outcome_constraint(strategy):
    functions = [lambda x, f=f: {"y": f(x), "size": 10 * x[0]} for f in FORRESTER]
    result = drive(mfbo.Campaign(**LINE, budget=10, constraints={"size": (None, 5)}, strategy=strategy), functions)
    assert result.x[0] == pytest.approx(0.1426, abs=0.02)


def test_a_pool_that_runs_out():
    campaign = mfbo.Campaign(
        candidates=[[0.1], [0.5], [0.75], [0.5]], costs=[0.1, 0.9], budget=100, maximize=True, seed=0
    )
    result = drive(campaign, FORRESTER, 2)
    assert sorted(run.index for run in result.history if run.level) == [0, 1, 2]
    assert (result.best.index, campaign.ask()) == (1, [])


def test_variables_of_every_kind():
    bounds = {
        "rate": mfbo.Real(1e-4, 1, log=True),
        "layers": mfbo.Integer(1, 6),
        "kind": mfbo.Categorical(["a", "b", "c"]),
    }

    def loss(p):
        return (np.log10(p["rate"]) + 2) ** 2 + (p["layers"] - 4) ** 2 / 3 + (p["kind"] != "b")

    result = mfbo.minimize([lambda p: 0.8 * loss(p) + 1, loss], bounds, [0.05, 1], 9, seed=0, progress=False)
    assert result.best.params == {"rate": pytest.approx(0.01, rel=0.5), "layers": 4, "kind": "b"}
    assert result.model.target().posterior(torch.tensor(result.x)[None]).mean.item() == pytest.approx(
        result.fun, abs=1e-3
    )


def test_the_automatic_model_learns_a_quadratic_difference_from_few_runs():
    def cheap(x):
        return np.sin(5 * x[..., 0]) * np.cos(4 * x[..., 1])

    def top(x):
        return cheap(x) + 6 * (x[..., 0] - 0.3) ** 2 + 4 * (x[..., 1] - 0.7) ** 2

    errors = []
    for seed in range(3):
        x, campaign = np.random.default_rng(seed).random((300, 2)), mfbo.Campaign([(0, 1)] * 2, [0.01, 1], 9)
        for level, (function, count) in enumerate([(cheap, 70), (top, 9)]):
            for design in x[:count]:
                campaign.add(design, level, function(design))
        errors.append(np.std(campaign.result().surrogate.predict(x) - top(x)) / top(x).std())
    assert np.median(errors) < 0.01  # nine runs determine the six coefficients and rho
