"""Which model each output gets, and what the criteria are given."""

import pickle

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP

from mfbo._strategies.models import Models, fit_users_model, model_kind, model_spec, observations, warped_tails
from mfbo._strategies.partial import PartialModel
from mfbo.acquisition import LogTopLevelEI
from mfbo.acquisition._constants import FORBIDDEN
from mfbo.models import LMCGP, RecursiveAR1GP
from tests.acquisition.known import KnownModel, tensor
from tests.helpers import at, forrester, moments, stack
from tests.strategies.states import failed, run, runs, state_of

X = np.linspace(0, 1, 7)


def two_levels(function):
    return runs(X, 0, function) + runs(X[::2], 1, function)


def test_observations_have_a_row_for_each_run_or_for_each_iteration():
    entries = [run(0.1, 0, 3, curves=[[1, 2, 3]], errors=[0.5]), run(0.2, 1, 4), run(0.3, 0, np.nan), run(0.4, 1)]
    for curves, rows in (
        (False, [[0.1, 5, 3, 0.25], [0.2, 9, 4, 0]]),
        (True, [[0.1, 3, 1, 0.25], [0.1, 4, 2, 0.25], [0.1, 5, 3, 0.25], [0.2, 9, 4, 0]]),
    ):
        data = observations(state_of(entries, checkpoints=[5, 9]), [0, 1], curves=curves)
        assert np.column_stack([data.x, data.s, data.y, data.noise]).tolist() == rows


@pytest.mark.parametrize(
    ("options", "kinds"),
    [
        ({}, ["auto", "auto", "auto", "auto"]),
        ({"checkpoints": [5, 9]}, ["space-time", "auto", "auto", "auto"]),
        ({"model": "space-time"}, ["space-time", "auto", "ar1", "ar1"]),
        ({"model": "symmetric"}, ["symmetric", "symmetric", "ar1", "ar1"]),
        ({"model": "continuous"}, ["continuous"] * 4),
        ({"model": abs}, [abs, "auto", abs, "ar1"]),
    ],
)
def test_the_model_of_the_objective_of_a_constraint_of_one_level_and_before_a_top_level_run(options, kinds):
    entries = [run(0.5, 0, 1, 1), run(0.5, 1, 1, 1)]
    state, early = (state_of(each, limits=[(0, 1)], **options) for each in (entries, entries[:1]))
    found = model_kind(state, [0, 1]), model_kind(state, [0, 1], 1), model_kind(state, [1]), model_kind(early, [0, 1])
    assert list(found) == kinds


def test_which_tails_are_warped():
    for strategy, objective in (("auto", (-1,)), ("cost-weighted-ei", ())):
        state = state_of(strategy=strategy, worst=[None, None], limits=[(0, 1)])
        assert [warped_tails(state, output) for output in range(3)] == [objective, objective, (-1, 1)]


@pytest.mark.parametrize(
    ("noisy", "errors", "top"),
    [(False, [0], "auto"), (True, [], "learn"), (True, [1, 0], "learn"), (True, [1, 1], "auto")],
)
def test_a_noisy_top_level_learns_its_noise_unless_every_run_states_it(noisy, errors, top):
    entries = [run(0.5, 0, 1), *(run(0.5, 1, 1, errors=[error]) for error in errors)]
    choices = model_spec(state_of(entries, noisy=noisy), "auto", [0, 1]).choices
    assert (list(choices.noise), choices.repeatable) == (["auto", top], not noisy)


def test_a_users_model_is_fitted_unless_it_has_been():
    train = stack((X, np.sin(5 * X)), (X[::2], np.sin(5 * X[::2])))
    lengthscale = SingleTaskGP(*train).covar_module.lengthscale
    assert not torch.equal(fit_users_model(SingleTaskGP, *train, seed=2**40).covar_module.lengthscale, lengthscale)
    assert torch.equal(
        fit_users_model(lambda *data: SingleTaskGP(*data).eval(), *train, 0).covar_module.lengthscale, lengthscale
    )
    assert not fit_users_model(RecursiveAR1GP, *train, 0).training
    with pytest.raises(TypeError, match="returned tuple"):
        fit_users_model(lambda *data: data, *train, 0)


@pytest.mark.parametrize("scale", [30, 0])
def test_a_users_model_gets_standardised_values(scale):
    given = []
    state = state_of(two_levels(lambda x: 5 + scale * x), model=lambda X, Y: given.append(Y[:, 0]) or KnownModel())
    warp = Models().output(state, [0, 1], 0)[1]
    assert given[0].tolist() == pytest.approx([warp(each.values[0]) for each in state.entries])
    assert warp(5 + scale / 2) == pytest.approx(0)
    assert given[0].std().item() == pytest.approx(1 if scale else 0, abs=0.05)  # with n or with n - 1
    assert scale or warp(6) == 1
    assert warp.inverse(warp(7.0)) == pytest.approx(7)


def test_models_are_remembered_until_their_runs_change_and_the_fallback_is_ar1():
    models, state = Models(), state_of(two_levels(forrester), model="markovian")
    first = models.hierarchy(state, [0, 1])
    assert models.hierarchy(state.after(run(0.5, 1)), [0, 1]) is first
    assert models.beliefs(state, [0, 1]).num_members == 2 * first.num_members
    assert len(models.hierarchy(state.after(run(0.5, 1, 2.0)), [0, 1]).train_targets) == len(state.entries) + 1
    assert isinstance(models.output(state, [0, 1], 0)[0], LMCGP)
    fallback = pickle.loads(pickle.dumps(Models(plain=True)))
    assert all(isinstance(fallback.output(state, [0, 1], 0)[0], RecursiveAR1GP) for _ in range(2))


def test_a_search_reads_histories_only_if_the_space_time_model_is_asked_for():
    entries = [
        run(x, k, x + 2.0**-t, curves=[(x + 2.0 ** -np.arange(1, t + 1)).tolist()])
        for k, t in ((0, 3), (1, 6))
        for x in X[k :: 1 + k]
    ]
    for model, last_values in (("auto", True), ("space-time", False)):
        state, models = state_of(entries, checkpoints=[3, 6], model=model), Models()
        fitted, warp = models.output(state, [0, 1], 0)
        assert (fitted is models.hierarchy(state, [0, 1])) == last_values
        assert moments(fitted, at([0.5], 6))[0][0] == pytest.approx(warp(0.5 + 2.0**-6), abs=0.02)


def test_a_level_that_does_not_report_an_output_shows_nothing_of_it():
    inner, runs_at = KnownModel(lambda x, level: x + level, noises=[0, 0, 0]), at([0.1, 0.2, 0.3], [0, 1, 2])
    mean, covariance = moments(PartialModel(inner, [0, 2]), runs_at)
    between = moments(inner, runs_at)[1][0, 2]
    np.testing.assert_allclose(mean, [0.1, 2.2, 2.3])
    np.testing.assert_allclose(covariance, [[1, 0, between], [0, 1, 0], [between, 0, 1]])
    state = state_of(runs(X, 0, lambda x: np.nan) + runs(X, 1, np.sin))
    model = Models().output(state, [0, 1], 0)[0]
    assert (model.num_outputs, moments(model, at([0.4, 0.4], [0, 1]))[1][0, 1]) == (1, 0)


def test_a_criterion_gets_limits_and_worst_values_in_its_models_units_and_only_runs_inside_the_space():
    def outputs(x):
        return [np.sin(3 * x), -np.exp(12 * x), np.exp(12 * x), x, np.nan]

    entries = [*runs(np.linspace(0, 1, 13), 1, outputs), *runs([1.05], 1, outputs, inside=False)]
    state = state_of(entries, worst=[None, -np.exp(6)], limits=[(np.exp(3), None), (0.5, 0.5), (0, 1)])
    criterion = Models().criterion(LogTopLevelEI, state, [1])
    (growing, lower, upper), (_, *equal) = criterion._constraints
    assert (lower, upper) == (pytest.approx(moments(growing, at([0.25], 1))[0][0], rel=1e-3), np.inf)
    assert lower != pytest.approx(np.exp(3))
    assert 0 < equal[1] - equal[0] < 1e-8
    assert criterion._front.reference[1] == pytest.approx(
        moments(criterion._objectives[1], at([0.5], 1))[0][0], rel=1e-3
    )
    assert criterion._designs.max() == 1


def test_a_skewed_objective_is_traded_off_in_the_users_units():
    """In the logarithm, the gaps of the front look alike. In the user's units, most of the area is in the last one."""

    def outputs(x):
        return np.array([x, -np.exp(12 * x)])

    def area(x):
        lift, price = outputs(np.sort(x))
        return np.diff(lift, prepend=0) @ (price + np.exp(12))

    done, x = np.array([0, 0.05, 0.1, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7, 0.75, 0.95, 1]), np.linspace(0, 1, 101)
    state = state_of(runs(done, 1, outputs), worst=[0.0, -np.exp(12)])
    gains = np.array([area(np.append(done, each)) for each in x]) - area(done)
    values = Models().criterion(LogTopLevelEI, state, [1])(at(x, 1)[:, None])
    assert gains[values.argmax()] > 0.9 * gains.max()


def test_without_worst_values_the_middle_of_the_front_comes_first_and_then_its_ends():
    """The gaps at the ends are the widest, so a reference beyond the front would put them first."""

    def best_next(done):
        state = state_of(runs(done, 1, lambda x: [x, 1 - x]), worst=[None, None])
        x = np.linspace(0, 1, 41)
        return x[Models().criterion(LogTopLevelEI, state, [1])(at(x, 1)[:, None]).argmax()]

    assert 0.4 < best_next(np.array([0, 0.25, 0.3, 0.4, 0.6, 0.7, 0.75, 1])) < 0.6
    assert abs(best_next(np.linspace(0.25, 0.75, 21)) - 0.5) > 0.3


def test_a_level_is_judged_by_its_own_runs_and_the_successes_above():
    x = np.linspace(0, 1, 21)
    cheap = [failed(each, 0) if each < 0.2 else run(each, 0, 1) for each in x[(x < 0.2) | (x > 0.7)]]
    top = [failed(each, 1) if each > 0.7 else run(each, 1, 1) for each in x[x > 0.25]]
    assert Models().log_success(state_of(top[:3]), [0, 1]) is None
    chances = Models().log_success(state_of(cheap + top), [0, 1])(tensor([0.05], [0.4], [0.9])).exp()
    np.testing.assert_allclose(chances, [[0, 0], [1, 1], [1, 0]], atol=0.15)


def test_a_design_below_half_the_campaigns_rate_of_success_is_ruled_out():
    state = state_of([*runs(X[:4], 1, np.sin), failed(0.8, 1), failed(1, 1), run(0.1, 1)])
    models, x = Models(), torch.linspace(0.51, 0.79, 200, dtype=torch.float64)[:, None]
    chances = models.log_success(state, [1])(x)[:, 0].exp()
    values = models.criterion(LogTopLevelEI, state, [1])(at(x, 1)[:, None])
    assert chances.min() < 1 / 3 < chances.max()
    assert (values[chances > 1 / 3] > FORBIDDEN / 1e4).all()
    assert (values[chances < 0.33] < FORBIDDEN / 1e3).all()


def test_a_design_that_has_passed_a_level_is_sure_to():
    entries = [*runs([0.2, 0.5, 0.6], 0, forrester), *runs([0.2], 1, forrester), failed(0.6001, 0), failed(0.9, 1)]
    chances = (
        Models().log_success(state_of(entries), [0, 1])(torch.tensor([[0.6], [0.60005], [0.2]], dtype=float)).exp()
    )
    assert (chances[0, 0], chances[2, 1]) == (1, 1)
    assert max(chances[1, 0], chances[0, 1]) < 0.9


def three_levels():
    entries = runs(np.linspace(0, 1, 9), 0, np.sin) + runs([0.1, 0.8], 1, np.exp) + runs([0.3, 0.6], 2, np.square)
    return state_of(entries, costs=(1, 2, 3))


def test_a_silent_level_shows_nothing_in_any_member():
    state = three_levels()
    fidelities = [state.fidelity(level) for level in range(3)]
    model, X = Models().hierarchy(state, [0, 2]), at(np.full(3, 0.95), fidelities)
    _, covariance = PartialModel(model, fidelities[::2]).member_moments(X)
    assert (covariance[:, 1, [0, 2]] == 0).all()
    torch.testing.assert_close(covariance[:, ::2, ::2], model.member_moments(X[::2])[1])


def test_a_levels_correlation_with_the_top_is_the_product_of_the_links_above_it():
    model = Models().hierarchy(three_levels(), [0, 1, 2])
    first, second = (link.correlation.numpy() for link in model.links)
    np.testing.assert_allclose(model.link_correlations(), np.c_[first * second, second, np.ones(16)])
