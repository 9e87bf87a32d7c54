import numpy as np
import pytest
from linear_operator.utils.errors import NotPSDError
from scipy.optimize import rosen, rosen_der

from mfbo._kriging.optimiser import minimise, minimise_stiff, natural_units

BOX = np.array([[-3.0, 3.0]] * 2)


def search(objective, start=(-1.2, 1.0), bounds=BOX, tolerance=1e-10, **options):
    points = []

    def watched(point):
        points.append(point.copy())
        return objective(point)

    return *minimise(watched, np.array(start), bounds, tolerance, **options), np.array(points)


def valley(point):
    return rosen(point), rosen_der(point)


def test_the_minimum_is_found_without_evaluating_the_start_twice():
    best, loss, points = search(valley)
    np.testing.assert_allclose([*best, loss], [1, 1, 0], atol=1e-4)
    assert (points == points[0]).all(1).sum() == 1


def test_the_start_and_all_steps_keep_to_the_bounds():
    best, _, points = search(valley, (5.0, -4.0), np.array([[-1.0, 0.5], [0.1, 2.0]]))
    np.testing.assert_allclose([points[0], best], [[0.5, 0.1], [0.5, 0.25]], atol=1e-4)


@pytest.mark.parametrize(("steepness", "step"), [(1e6, 1.0), (0.05, 0.2)])
def test_the_first_step_is_the_gradient_up_to_a_length_of_one(steepness, step):
    _, _, points = search(lambda x: (steepness * x @ x, 2 * steepness * x), (2.0, 0.0))
    np.testing.assert_allclose(points[1], [2 - step, 0])


def test_the_best_of_a_limited_number_of_evaluations_is_returned():
    best, loss, points = search(valley, evaluations=7)
    assert (len(points), loss, rosen(best)) == (7, min(map(rosen, points)), loss)


def test_a_search_ends_once_three_evaluations_lie_within_the_tolerance():
    _, _, points = search(valley, tolerance=0.02, start=(-2.5, -2.0))
    losses = np.array([rosen(point) for point in points])
    stalled = [losses[k - 3 : k].max() - losses[:k].min() < 0.02 for k in range(4, len(losses) + 1)]
    assert stalled == [False] * (len(stalled) - 1) + [True]


def test_a_singular_region_is_backed_away_from():
    def objective(point):
        if point[0] > 0.5:
            raise NotPSDError
        return 50 * (point[0] - 0.4) ** 2 + 50 * point[1] ** 2, 100 * (point - [0.4, 0])

    best, _, points = search(objective, (0.0, 0.1))
    assert points[:, 0].max() > 0.5
    np.testing.assert_allclose(best, [0.4, 0], atol=1e-4)


def funnel(point):
    """The first parameter has a curvature of 1e12 at its best, and far less a little way off."""
    stiff, soft = point[0] - 0.3, point[1:] - [2.0, -1.0]
    return 20 * np.log1p(stiff**2 / 4e-11) + soft @ soft / 2, np.r_[40 * stiff / (4e-11 + stiff**2), soft]


def test_the_natural_unit_of_a_stiff_parameter_is_measured_close_to_the_minimum():
    np.testing.assert_allclose(natural_units(funnel, np.array([0.3, 2.0, -1.0])), [1e-6, 1, 1], rtol=0.3)


def test_a_stiff_parameter_does_not_hold_the_others_back():
    point, _ = minimise_stiff(funnel, np.array([0.3001, 0.0, 0.0]), np.tile([-5.0, 5.0], (3, 1)), 0.01)
    np.testing.assert_allclose(point, [0.3, 2, -1], atol=0.15)  # where the loss is within the tolerance
