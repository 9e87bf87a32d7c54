"""Structures whose couplings feed back, on outputs that an AR1 model describes."""

import numpy as np
import pytest
import torch

from mfbo._kriging.constants import IGNORED
from mfbo._kriging.correlations import GAUSSIAN
from mfbo._kriging.families import Stationary
from mfbo.kernels._coupling import Coupling
from mfbo.models import LMCGP
from mfbo.models._lmc.constants import SHARE_OF_LIMIT
from mfbo.models._lmc.feedback_start import feedback_start
from mfbo.models._lmc.system import LMCHyperparameters
from tests.helpers import at, cheap_forrester, forrester, moments, stack

STDS, RHO = np.array([2.0, 300.0, 0.01, 1.0]), [1.5, -0.8, 0.0]


def both_ways(count):
    return [edge for k in range(count - 1) for edge in ((k, k + 1), (k + 1, k))]


def start_and_loadings(structure, families=None, thetas=None):
    families = families or [Stationary(GAUSSIAN, 2)] * 4
    ar1 = LMCHyperparameters(families, np.zeros((4, 2)) if thetas is None else thetas, np.log(STDS), np.zeros(4))
    coupling = Coupling(structure, 4)
    start = feedback_start(coupling, ar1, RHO)
    return start, coupling.loadings(torch.from_numpy(start.raw_loadings)).numpy()


def added_by_each_level(Q):
    """The loadings of each output less rho times the one below."""
    return Q - np.diag(RHO, -1) @ Q


def test_at_the_symmetric_start_a_level_adds_its_own_process_and_none_from_below():
    added = added_by_each_level(start_and_loadings("symmetric")[1])
    np.testing.assert_allclose(np.tril(added), np.diag(STDS), atol=1e-9)


def test_the_start_of_a_cycle_is_the_ar1_model_with_scales_no_smaller():
    added = added_by_each_level(start_and_loadings(both_ways(4))[1])
    np.testing.assert_allclose(added, np.diag(added.diagonal()), atol=1e-9)
    # Only level 2 adds less than it inherits, which a coefficient below its limit cannot express.
    np.testing.assert_allclose(added.diagonal()[[0, 1, 3]], STDS[[0, 1, 3]])
    assert added[2, 2] == pytest.approx(0.8 * 300 / (SHARE_OF_LIMIT / 2), rel=1e-5)  # two edges lead into it


def test_of_tied_edges_the_first_decides_and_a_missing_one_is_skipped():
    start, _ = start_and_loadings({(0, 1): "tied", (2, 3): "tied", (1, 0): "back"})
    coupling = Coupling({(0, 1): "tied", (2, 3): "tied", (1, 0): "back"}, 4)
    np.testing.assert_allclose(np.exp(start.raw_loadings[:4]), STDS)
    np.testing.assert_allclose(coupling.coefficients(torch.from_numpy(start.raw_loadings)), [1.5 * 2 / 300, 0])


def test_a_latent_process_starts_as_steep_as_all_that_leaks_into_its_level():
    thetas = np.log([[2.0, 0.5], [0.3, 0.9], [0.1, 0.2], [0.7, 0.4]])
    start, Q = start_and_loadings("symmetric", thetas=thetas)
    leaks, steepness = added_by_each_level(Q) / STDS[:, None], np.exp(-2 * start.thetas)
    np.testing.assert_allclose(steepness, np.exp(-2 * thetas) + np.triu(leaks, 1) ** 2 @ steepness)


def test_the_symmetric_start_shortens_only_lengthscales_that_are_fitted():
    thetas = np.array([[5.0, IGNORED], [5.0, 5.0], [-1.0, -1.0], [0.0, 0.0]])
    lacking, fixed = Stationary(GAUSSIAN, 2, used=np.array([True, False])), Stationary(GAUSSIAN, 2, fixed=thetas[1])
    start = start_and_loadings("symmetric", [lacking, fixed, *[Stationary(GAUSSIAN, 2)] * 2], thetas)[0]
    assert start.thetas[0, 0] < 5
    assert start.thetas[0, 1] == IGNORED
    np.testing.assert_allclose(start.thetas[1:], thetas[1:])


def cheap(x):
    return cheap_forrester(x[:, 0])


def with_two_inputs(x):
    return forrester(x[:, 0]) + 3 * np.sin(2 * x[:, 1])


def with_three_inputs(x):
    return forrester(x[:, 0]) + 2 * x[:, 1] + x[:, 2] ** 2


# For each level: its function, its number of rows, and how many of the three inputs vary in them.
HIERARCHIES = {
    "ignored inputs that vary": [(cheap, 21, 3), (with_three_inputs, 12, 3)],
    "an input more at each level": [
        (cheap, 21, 1),
        (with_two_inputs, 20, 2),
        (lambda x: 1.2 * with_two_inputs(x) + 2 * x[:, 2] ** 2, 12, 3),
    ],
    "a small last difference": [
        (cheap, 21, 1),
        (with_three_inputs, 20, 3),
        (lambda x: -0.8 * with_three_inputs(x) + x[:, 0] - x[:, 1], 10, 3),
    ],
}


@pytest.mark.parametrize(
    ("name", "structure"),
    [
        ("ignored inputs that vary", "symmetric"),
        ("ignored inputs that vary", both_ways(2)),
        ("an input more at each level", both_ways(3)),
        ("a small last difference", "symmetric"),
    ],
)
def test_a_hierarchy_whose_levels_ignore_inputs_is_found(name, structure):
    levels = HIERARCHIES[name]
    rng, data = np.random.default_rng(0), []
    for function, rows, varied in levels:
        x = np.full((rows, 3), 0.5)
        x[:, :varied] = rng.random((rows, varied))
        if function is cheap:
            x[:, 0] = np.linspace(0, 1, rows)
        data.append((x, function(x)))
    model = LMCGP(*stack(*data), structure=structure).fit()
    fresh, top = rng.random((200, 3)), levels[-1][0]
    errors = moments(model, at(fresh, len(levels) - 1))[0] - top(fresh)
    assert np.sqrt(np.mean(errors**2)) < 0.01 * top(fresh).std()
