"""The maximiser, on criteria whose maximum is known."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

import mfbo
from mfbo.acquisition import LogScreeningIndex, LogStepOrStop, propose
from mfbo.acquisition import _constants as constants
from mfbo.acquisition._base import Criterion
from mfbo.acquisition._search import Region, _evolve, _linear_constraints, best_run
from mfbo.designs._box import Box
from tests.acquisition.known import KnownModel, tensor
from tests.helpers import at


class Formula(Criterion):
    """Each level's value is a function of the design. The known designs are better the larger their first input."""

    def __init__(self, functions, known):
        super().__init__(KnownModel(lambda x, level: x, runs=at(known, 1)))
        self.functions = functions

    def _by_level(self, x, others):
        return torch.stack([function(x) for function in self.functions], dim=-1)


def peak(*centre, height=0.0):
    return lambda x: height - (x - tensor(*centre)).square().sum(-1)


def bowl(*centre):
    return Formula([peak(*centre, height=-1), peak(*centre)], np.zeros((1, len(centre))))


def search(criterion, box, **options):
    return best_run(criterion, Region(box, **options), np.random.default_rng(0))


def test_the_best_level_is_searched_among_those_that_are_allowed():
    criterion, region = Formula([peak(0.2, 0.7, height=1), peak(0.8, 0.4)], [[0, 0]]), Region(Box([(0, 1)] * 2))
    for open_levels, level, design in (([True, True], 0, [0.2, 0.7]), ([False, True], 1, [0.8, 0.4])):
        best = best_run(
            criterion, region, np.random.default_rng(0), lambda x, own=open_levels: torch.tensor([own] * len(x))
        )
        assert (best.level, best.design.tolist()) == (level, pytest.approx(design, abs=0.01))
        assert best.log_value == criterion.functions[level](best.design)
    assert best_run(criterion, region, np.random.default_rng(0), lambda x: torch.zeros(len(x), 2, dtype=bool)) is None


@pytest.mark.parametrize("width", [2, 8])
def test_evolution_beats_as_many_random_designs_around_the_peak(width):
    rng, objective = np.random.default_rng(0), peak(*[0.5] * width)
    steps = rng.normal(size=(60, width))
    starts = 0.5 + 0.3 * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    found = _evolve(lambda u: objective(u[:, 0]), starts, Box([(0, 1)] * width), rng)
    sampled = 0.3 * (np.log(2) / 160) ** (1 / width)  # the median for the best of 160 in the ball of the starts
    assert np.median(np.linalg.norm(found - 0.5, axis=1)) < sampled


def test_each_generation_is_drawn_around_the_weighted_best_of_the_last():
    generations, objective = [], peak(*[0.45] * 9)

    def recorded(u):
        generations.append(u.view(300, constants.OFFSPRING, 9).numpy())
        return objective(u[:, 0])

    found = _evolve(recorded, np.full((300, 9), 0.5), Box([(0, 1)] * 9), np.random.default_rng(0))
    weights = np.log((constants.PARENTS + 0.5) / np.arange(1, constants.PARENTS + 1))
    centres, best, lengths = np.full((300, 1, 9), 0.5), 0.5, constants.FIRST_STEP
    for u in generations:
        np.testing.assert_allclose(u[:, :1], centres)
        np.testing.assert_allclose(u[:, 1], best)
        steps = np.linalg.norm(u - centres, axis=-1)
        # The mean square of a log-normal factor. Over 9,000 steps its standard error is 2%.
        assert np.mean((steps[:, 2:] / lengths) ** 2) == pytest.approx(np.exp(2 * constants.STEP_LOG_STD**2), rel=0.1)
        parents = np.arange(300)[:, None], np.linalg.norm(u - 0.45, axis=-1).argsort(1)[:, : constants.PARENTS]
        centres, best = np.average(u[parents], 1, weights, keepdims=True), u[parents][:, 0]
        lengths = constants.STEP_DECAY * np.average(steps[parents] ** 2, 1, weights, keepdims=True) ** 0.5
    np.testing.assert_allclose(found, best)


def test_a_narrow_peak_beside_the_best_run_is_found():
    def narrow(x):
        return torch.maximum(peak(*[0.1] * 6)(x), 1 + 1000 * peak(0.805, *[0.8] * 5)(x))

    best = search(Formula([narrow, narrow], [[0.8] * 6]), Box([(0, 1)] * 6))
    assert best.log_value > 1 - 1000 * 0.01**2


@pytest.mark.parametrize(("width", "polish"), [(11, False), (4, True)])
def test_a_gradient_search_takes_over_for_many_inputs_or_on_request(width, polish):
    centre = np.linspace(0.1, 0.9, width)
    np.testing.assert_allclose(search(bowl(*centre), Box([(0, 1)] * width), polish=polish).design, centre, atol=1e-4)


def test_the_reals_adapt_to_the_rounded_integers():
    box = Box([mfbo.Integer(0, 3), (0, 1), mfbo.Categorical(["a", "b"])])
    whole = box.encode(np.array([[1.0, 0, 0]]))[0, 0]

    def ridge(u):
        return u[..., 3] - 9 * (u[..., 0] - whole - 0.05) ** 2 - (u[..., 1] - u[..., 0]) ** 2

    best = search(Formula([ridge, ridge], np.zeros((1, 4))), box, polish=True)
    assert best.design.tolist() == pytest.approx([whole, whole, 0, 1], abs=1e-5)


def test_a_gradient_search_leaves_the_categories_alone():
    """Between the categories lies a higher peak, at another value of the real."""
    box = Box([(0, 1), mfbo.Categorical(["a", "b"])])

    def tilted(u):
        return -((u[..., 0] - 0.2 - 0.6 * u[..., 1]) ** 2) - (u[..., 1] - 0.7) ** 2 - u[..., 2]

    best = search(Formula([tilted, tilted], np.zeros((1, 3))), box, polish=True)
    assert best.design.tolist() == pytest.approx([0.8, 1, 0], abs=1e-6)


def test_known_designs_compete_only_within_the_bounds():
    criterion = LogStepOrStop(KnownModel(lambda x, level: x, runs=at([11.9, 12.5], 0)), [99, 1])
    assert propose(criterion, bounds=tensor([10], [12]), seed=0)[0].tolist() == [[11.9, 1]]


def test_linear_constraints_reach_botorch_as_they_are():
    rows = LinearConstraint([[1, 2], [1, -1]], [0.5, 0.25], [1.5, 0.25])
    inequalities, equalities = _linear_constraints(Box([(0, 1)] * 2, rows))
    lines = [np.r_[row, rhs] / abs(row[0].item()) for _, row, rhs in inequalities + equalities]
    np.testing.assert_allclose(lines, [[1, 2, 0.5], [-1, -2, -1.5], [1, -1, 0.25]], atol=1e-7)


def test_a_space_of_categories_alone():
    best = search(bowl(0, 1, 0), Box([mfbo.Categorical(["a", "b", "c"])]), polish=True)
    assert best.design.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("constraint", "polish", "nearest", "tolerance"),
    [
        (LinearConstraint([[1, 1]], ub=1), False, [0.5, 0.5], 0.01),
        (LinearConstraint([[1, 1]], ub=1), True, [0.5, 0.5], 1e-6),
        (LinearConstraint([[1, -1]], lb=0.2), True, [0.9, 0.7], 1e-6),
        (LinearConstraint([[1, -1]], ub=-0.2), True, [0.7, 0.9], 1e-6),
        (LinearConstraint([[1, 1]], 1.8, 1.9), True, [0.9, 0.9], 1e-6),
        (LinearConstraint([[1, -1]], 0.2, 0.2), False, [0.9, 0.7], 1e-6),
        (NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 0, 0.5), True, [0.5, 0.5], 0.01),
    ],
)
def test_a_maximum_on_the_border_of_the_input_constraints(constraint, polish, nearest, tolerance):
    box = Box([(0, 1)] * 2, constraint)
    design = search(bowl(0.8, 0.8), box, polish=polish).design.numpy()
    assert box.allows(design[None])[0]
    # The best of the wide sample is some 0.03 further from the peak than the border is.
    assert np.linalg.norm(design - 0.8) < np.linalg.norm(np.subtract(nearest, 0.8)) + tolerance


def test_a_criterion_that_is_not_a_number_is_reported():
    with pytest.raises(FloatingPointError, match="Formula is NaN"):
        best_run(Formula([peak(0), lambda x: x.log().sum(-1)], [[0]]), tensor([-1], [1]), np.random.default_rng(0))


@pytest.mark.parametrize(
    ("options", "nearest"),
    [
        ({}, [3, 11]),
        ({"inequality_constraints": [([1, 0], [-1.0, -1.0], -13)]}, [2.5, 10.5]),
        ({"inequality_constraints": [([0], [1.0], 2)]}, [3, 11]),
        ({"equality_constraints": [([0], [2.0], 4)]}, [2, 11]),
    ],
)
def test_propose_keeps_to_bounds_and_linear_constraints(options, nearest):
    criterion, grid = bowl(3, 11), torch.cartesian_prod(torch.arange(1, 5.1, 0.5), torch.arange(10, 12.1, 0.5)).double()
    for domain in ({"bounds": tensor([1, 10], [5, 12])}, {"candidates": grid}):
        X, _ = propose(criterion, seed=0, **domain, **options)
        assert X.tolist() == [pytest.approx([*nearest, 1], abs=1e-3)]


def test_rounding_neither_passes_a_bound_nor_loses_a_candidate():
    assert propose(bowl(9), bounds=tensor([0.3], [0.9]), seed=0)[0][0, 0] == 0.9  # 0.3 + (0.9 - 0.3) is more
    for coefficients, rhs in (([1.0, 1.0], 0.3), ([-1.0, -1.0], -0.3)):
        X, _ = propose(bowl(0, 0), candidates=tensor([0.1, 0.2]), equality_constraints=[([0, 1], coefficients, rhs)])
        assert len(X) == 1


def test_a_batch_is_chosen_with_the_earlier_runs_pending_and_depends_on_the_seed_alone():
    pending = at([0.5], 1)
    criterion = LogScreeningIndex(KnownModel(lambda x, level: -((x - 0.5) ** 2)), [0.1, 1], X_pending=pending, best_f=0)
    X, values = propose(criterion, 2, bounds=tensor([0], [1]), seed=0)
    assert torch.pdist(torch.cat([pending, X])).min() > 0.05
    assert values.logsumexp(0).item() == pytest.approx(criterion(X[None]).item())
    torch.testing.assert_close(criterion.X_pending, pending)
    assert torch.equal(propose(criterion, bounds=tensor([0], [1]), seed=0)[0], X[:1])


def test_a_pool_runs_out():
    criterion = LogStepOrStop(KnownModel(runs=at([0.0, 0.0, 0.75], [0, 1, 0])), [1, 10])
    assert sorted(propose(criterion, 5, candidates=tensor([0.0], [0.3], [0.75]))[0].tolist()) == [[0.3, 0], [0.75, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either `bounds` or `candidates`"),
        ({"bounds": tensor([0], [1]), "candidates": tensor([0])}, "either `bounds` or `candidates`"),
        ({"bounds": tensor([0], [1]), "q": 0}, "positive integer"),
        ({"bounds": tensor([0], [1]), "q": 1.5}, "positive integer"),
        ({"bounds": tensor([0, 0], [1, 1])}, "without the fidelity column"),
        ({"candidates": tensor([0, 0], [1, 1])}, "without the fidelity column"),
        ({"bounds": tensor([0], [1]), "inequality_constraints": [([0], [1.0], 2)]}, "No design"),
        ({"candidates": tensor([0], [1]), "inequality_constraints": [([0], [1.0], 2)]}, "No row"),
        ({"bounds": tensor([0], [1]), "inequality_constraints": [([1], [1.0], 0)]}, "needs indices"),
        ({"bounds": tensor([0], [1]), "inequality_constraints": [([-1], [1.0], 0)]}, "needs indices"),
        ({"bounds": tensor([0], [1]), "inequality_constraints": [([0], [1.0, 1.0], 0)]}, "needs indices"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        propose(bowl(0), **options)


def test_other_acquisition_functions_are_sent_to_botorch():
    with pytest.raises(TypeError, match="optimize_acqf_mixed"):
        propose(abs, bounds=tensor([0], [1]))
