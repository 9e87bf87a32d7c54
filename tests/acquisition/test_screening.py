"""The value of a cheap run as a screen, against fine grids over what it may show."""

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from scipy.stats import norm

from mfbo.acquisition import LogScreeningIndex
from tests.acquisition.known import KnownModel, best_ratio, ei, tensor, value
from tests.helpers import at, condition, moments

BOTH = at([0.0, 0.0], [0, 1])[:, None]


def exact_index(correlation, best, cheap_cost, later_cost=1.0):
    """For a standard normal top level."""
    z = np.linspace(-8, 20, 5000)
    return best_ratio(ei(correlation * z, np.sqrt(1 - correlation**2), best), norm.pdf(z), cheap_cost, later_cost)


@pytest.mark.parametrize("best", [-2.0, 0.0, 2.0, 5.0, 12.0])
@pytest.mark.parametrize("correlation", [0.3, -0.9, 0.9965])
@pytest.mark.parametrize("cheap", [0.01, 0.3])
def test_the_index_holds_far_into_the_tail(best, correlation, cheap):
    model = KnownModel(lambda x, level: 7 * level, std=3.0, correlation=correlation)
    cheap_run, top_run = LogScreeningIndex(model, [2 * cheap, 2], best_f=7 + 3 * best)(BOTH).numpy()
    assert cheap_run == pytest.approx(np.log(1.5 * exact_index(abs(correlation), best, cheap)), abs=0.03)
    assert top_run == pytest.approx(np.log(1.5 * ei(0, 1, best)))


def test_a_cheap_level_that_is_exact_or_has_nothing_left_to_show():
    exact = LogScreeningIndex(KnownModel(correlation=1.0), [0.1, 1], best_f=1.0)
    assert value(exact, at([0.0], 0)) == pytest.approx(exact_index(1 - 1e-9, 1, 0.1), rel=0.03)
    silent = LogScreeningIndex(KnownModel(correlation=0.0), [0.1, 1], best_f=1.0)
    assert value(silent, at([0.0], 0)) == pytest.approx(ei(0, 1, 1) / 1.1, rel=1e-3)


def test_one_level_gives_improvement_over_cost():
    index = LogScreeningIndex(KnownModel(noises=[0]), [4], best_f=1.0)
    assert value(index, at([0.0], 0)) == pytest.approx(ei(0, 1, 1) / 4)


@pytest.mark.parametrize("bounds", [(1.5, np.inf), (-np.inf, -4.0), (0.5, 1.0), (-np.inf, 2.0)])
@pytest.mark.parametrize(("first", "second", "noise"), [(0.01, 0.999, 0), (0.9, 0.9, 0), (0.9, 0.9, 1), (0.99, 0.2, 0)])
def test_a_cheap_run_is_also_worth_what_it_shows_of_a_constraint(bounds, first, second, noise):
    z, seen = np.linspace(-8, 8, 400), second / np.sqrt(1 + noise)
    feasible = np.diff(norm.cdf(np.array(bounds)[:, None], seen * z, np.sqrt(1 - seen**2)), axis=0)[0]
    gains = np.outer(ei(first * z, np.sqrt(1 - first**2), 0.5), feasible)
    constraint = (KnownModel(correlation=second, noises=[noise, 0]), *bounds)
    cheap_run, top_run = LogScreeningIndex(
        KnownModel(correlation=first), [0.01, 1], best_f=0.5, constraints=[constraint]
    )(BOTH)
    assert cheap_run.item() == pytest.approx(np.log(best_ratio(gains, np.outer(*norm.pdf([z, z])), 0.01, 1)), abs=0.08)
    assert top_run.exp().item() == pytest.approx(ei(0, 1, 0.5) * np.diff(norm.cdf(bounds))[0])


@pytest.mark.parametrize("chained", [False, True])
@pytest.mark.parametrize("noises", [[0, 0, 0], [1.5, 0.5, 0]])
def test_noise_blurs_what_a_cheap_run_shows_and_a_chain_pays_for_every_later_level(noises, chained):
    costs = [0.05, 0.8, 1]
    index = LogScreeningIndex(KnownModel(correlation=0.95, noises=noises), costs, chained, best_f=1.0)
    for level in (0, 1):
        seen = 0.95 ** (2 - level) / np.sqrt(1 + noises[level])
        later = sum(costs[level + 1 :]) if chained else costs[-1]
        assert value(index, at([0.0], level)) == pytest.approx(exact_index(seen, 1, costs[level], later), rel=0.03)


def test_a_transform_scales_the_noise_too():
    model, transform = KnownModel(noises=[1, 0]), ScalarizedPosteriorTransform(tensor(-5))
    index = LogScreeningIndex(model, [0.02, 1], best_f=5.0, posterior_transform=transform)
    assert value(index, at([0.0], 0)) == pytest.approx(5 * exact_index(0.8 / 2**0.5, 1, 0.02), rel=0.03)


def test_a_cheap_run_that_may_fail_saves_the_later_cost():
    index = LogScreeningIndex(KnownModel(), [0.1, 1], best_f=1.0)
    risky = index.with_failure_risk(lambda x: tensor(0.5, 0.4).log().expand(len(x), 2), least_chance=0.3)
    assert risky(BOTH).exp().tolist() == pytest.approx(
        [0.4 * exact_index(0.8, 1, 0.1, 0.5), 0.4 * ei(0, 1, 1)], rel=0.03
    )


@pytest.mark.parametrize(
    ("level", "chained", "bounds", "best"),
    [
        (0, False, None, 1),
        (1, False, None, 2),
        (0, True, None, 2),
        (1, False, (-9, 9), 2),
        (1, False, (-9, 1), 1),
        (1, False, (3, 9), 1),
    ],
)
def test_a_pending_run_returns_its_prediction_which_counts_if_it_is_feasible_and_at_the_top(
    level, chained, bounds, best
):
    model = KnownModel(lambda x, level: 10 * x, noises=[0.5, 0.25])
    constrained = KnownModel(lambda x, level: 10 * x if bounds != (3, 9) else 5 - 15 * x, std=1e-3, correlation=0.0)
    pending, counted = at([0.2], level), 1 if chained else level
    mean, covariance = moments(model, at([0.2, 0.0, 0.0], [counted, 0, 1]))
    left = condition(mean, covariance, mean[:1], model.noises[counted].item())[1]
    std = left[1, 1] ** 0.5
    expected = [std * exact_index(left[0, 1] / std / (left[0, 0] + 0.5) ** 0.5, best / std, 0.1), ei(0, std, best)]
    constraints = [(constrained, *bounds)] if bounds else []
    index = LogScreeningIndex(model, [0.1, 1], chained, best_f=1.0, X_pending=pending, constraints=constraints)
    assert index(BOTH)[0].exp().item() == pytest.approx(expected[0], rel=0.08 if bounds else 0.03)
    assert index(BOTH)[1].exp().item() == pytest.approx(expected[1])


def test_a_design_is_not_run_below_a_level_that_it_has_and_a_chain_takes_one_step_at_a_time():
    model = KnownModel(noises=[0, 0, 0], runs=at([0.1, 0.2, 0.3], [0, 1, 2]))
    x, options = tensor([0.0], [0.1], [0.2], [0.3], [0.4]), {"X_pending": at([0.4], 1)}
    free, chained = (LogScreeningIndex(model, [1, 2, 3], flag, **options)._allowed(x).int() for flag in (False, True))
    assert free.tolist() == [[1, 1, 1], [0, 1, 1], [0, 0, 1], [0, 0, 0], [0, 0, 1]]
    assert torch.equal(chained, torch.eye(5, 3))
