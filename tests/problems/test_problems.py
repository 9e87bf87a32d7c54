import numpy as np
import pytest
import torch
from botorch.test_functions import Hartmann

from mfbo import problems
from tests.helpers import at

WITH_OPTIMUM = ["Forrester", "Mesh", "MonteCarlo", "TimeStep", "Useless", "Hartmann6", "Ishigami"]


@pytest.mark.parametrize("name", WITH_OPTIMUM)
def test_the_published_optimum_is_attained_and_not_beaten(name):
    problem = getattr(problems, name)()
    assert problem(problem.optimizers).item() == pytest.approx(problem.optimal_value, abs=1e-6)
    x = np.random.default_rng(0).uniform(*np.array(problem.design_bounds).T, (5000, problem.dim - 1))
    assert problem(at(x, len(problem.costs) - 1)).min() > problem.optimal_value
    negated = getattr(problems, name)(negate=True)
    assert negated(problem.optimizers).item() == pytest.approx(negated.optimal_value, abs=1e-6)


@pytest.mark.parametrize(
    ("problem", "x", "values"),
    [
        (problems.Forrester(), [0.0], [2 * np.sin(-4) - 10, 4 * np.sin(-4)]),
        (problems.Park(), [0.5, 0.5, 0.5, 0.5], [9.35407, 8.92613]),
        (problems.Currin(), [0.5, 0.5], [7.44248, 7.40512]),
        (problems.Borehole(), [0.1, 25050, 89335, 1050, 89.55, 760, 1400, 10950], [56.39872, 70.87291]),
        (problems.Ishigami(), [np.pi / 2, np.pi / 2, 1.0], [1.0, 8.0, 8.1]),
    ],
)
def test_values_at_each_level(problem, x, values):
    assert [function(np.array(x)) for function in problem.functions] == pytest.approx(values, abs=1e-5)


def test_the_cheap_levels_of_branin():
    x = np.array([0.2, 0.6])  # the bottom of the bowl
    coarse, medium, exact = (function(x) for function in problems.Mesh(levels=3).functions)
    assert [coarse, medium, problems.Mesh().functions[0](x)] == pytest.approx([exact / 4, 3 * exact / 8, exact / 2])
    early = 0.64 * exact + 12 * np.sin(4.6) * np.cos(-2.8) + 15 * np.sin(3.6) * np.cos(-1.8)
    assert problems.TimeStep().functions[0](x) == pytest.approx(early)
    noisy = problems.MonteCarlo(seed=0)(at(np.tile(x, (4000, 1)), 0))
    assert (noisy.mean().item(), noisy.std().item()) == pytest.approx((exact, 2.0), abs=0.1)


def test_hartmann_matches_botorch():
    x = torch.rand(5, 6, dtype=torch.float64)
    torch.testing.assert_close(problems.Hartmann6()(at(x, 1)), Hartmann()(x), atol=1e-6, rtol=0)


def test_the_duct_table():
    duct = problems.Duct()
    np.testing.assert_allclose(np.corrcoef(duct.speed_std.T)[2], [0.90, 0.97, 1], atol=0.006)
    np.testing.assert_allclose(duct.histories[:, -1], duct.speed_std[:, -1], rtol=1e-5)
    assert duct.functions[1](duct.candidates[7]) == duct.speed_std[7, 1]
    with pytest.raises(ValueError, match="row of `candidates`"):
        duct.functions[0](np.zeros(5))
