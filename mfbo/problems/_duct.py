"""A table of CFD runs."""

from collections.abc import Callable
from functools import cached_property, partial
from importlib.resources import files

import numpy as np

from mfbo.designs._variables import Array


def _read(name: str) -> Array:
    with (files("mfbo.problems") / "data" / name).open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:]


class Duct:
    """300 designs of a two-dimensional S-shaped duct, each solved by OpenFOAM on meshes of 180, 720 and 2,880 cells.

    Attributes:
        names: The five inputs.
        candidates: `300 x 5` designs.
        speed_std: `300 x 3`: the spread of the speed across the duct after the bend, on each mesh. Minimise it.
        pressure_drop: `300 x 3`, a natural constraint.
        costs: Proportional to the number of cells.
    """

    names = ("offset", "length", "bulge", "bulge_position", "exit_width")
    costs = (1 / 16, 1 / 4, 1.0)

    def __init__(self) -> None:
        self.candidates, self.speed_std, self.pressure_drop = np.split(_read("duct-designs.csv"), [5, 8], axis=1)

    @cached_property
    def histories(self) -> Array:
        """`300 x 150`: the finest mesh's `speed_std` at iterations 1 to 150."""
        return _read("duct-histories.csv")

    @property
    def optimal_value(self) -> float:
        return float(self.speed_std[:, -1].min())

    @property
    def functions(self) -> list[Callable[[np.ndarray], float]]:
        """One look-up of `speed_std` per mesh, for `minimize`."""
        return [partial(self._run, level) for level in range(len(self.costs))]

    def _run(self, level: int, x: np.ndarray) -> float:
        rows = np.flatnonzero((self.candidates == x).all(1))
        if not len(rows):
            raise ValueError(f"`x` must be a row of `candidates`, got {x}.")
        return float(self.speed_std[rows[0], level])
