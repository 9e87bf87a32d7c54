"""Rows of training data, and what can be read from them without a model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from botorch.exceptions import InputDataError

from mfbo._hierarchy.constants import CONSTANT_OUTPUTS, FEWEST_TO_SHOW_INPUTS
from mfbo._kriging.correlations import Array
from mfbo._kriging.selection import Noise


@dataclass(frozen=True)
class Observations:
    """Rows of training data: `n x d` designs, and `n` fidelities, outputs and known noise variances."""

    x: Array
    s: np.ndarray
    y: Array
    noise: Array

    @classmethod
    def stacked(cls, blocks: Sequence["Observations"]) -> "Observations":
        return cls(*map(np.concatenate, zip(*(block.columns for block in blocks), strict=True)))

    @property
    def columns(self) -> tuple[Array, np.ndarray, Array, Array]:
        return self.x, self.s, self.y, self.noise

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: np.ndarray) -> "Observations":
        return Observations(self.x[rows], self.s[rows], self.y[rows], self.noise[rows])

    def at_level(self, level: float) -> "Observations":
        return self[self.s == level]

    def tobytes(self) -> bytes:
        return b"".join(column.tobytes() for column in self.columns)

    def distinct(self) -> tuple["Observations", np.ndarray]:
        """Sort the rows, so that their order cannot change a fit, and drop repeats of an exact run.

        Returns:
            The observations, and the original row of each.
        """
        table = np.column_stack([self.s, self.x, self.y, self.noise])
        order = np.lexsort(table.T[::-1])
        equals_previous = np.r_[False, (table[order[1:]] == table[order[:-1]]).all(1)]
        kept = order[~(equals_previous & (self.noise[order] == 0))]
        return self[kept], kept


def match_rows(x: Array, among: Array) -> np.ndarray:
    """For each row of `x`, the index of an equal row of `among`, or -1."""
    index = {row.tobytes(): i for i, row in enumerate(among + 0.0)}  # adding zero turns -0.0 into 0.0
    return np.array([index.get(row.tobytes(), -1) for row in x + 0.0], dtype=int)


def last_rows(data: Observations) -> np.ndarray:
    """The row of each design's highest fidelity."""
    order = np.argsort(-data.s, kind="stable")
    return np.sort(order[np.unique(data.x[order], axis=0, return_index=True)[1]])


def noise_policy(noise: Noise, data: Observations) -> Noise:
    """Settle the option `noise` for sorted observations of one level, in which a design may have two outputs."""
    clash = (data.x[1:] == data.x[:-1]).all(1) & (data.noise[1:] + data.noise[:-1] == 0)
    if clash.any() and noise == "none":
        raise InputDataError(
            f"Design {data.x[clash.argmax()].tolist()} has two different outputs at a level declared free of noise. "
            "Use noise='learn', give positive variances in `train_Yvar`, or remove one of the rows."
        )
    return "learn" if clash.any() else noise


def bounding_box(x: Array) -> tuple[Array, Array]:
    """The centre and width of each column. A constant column gets a width of one."""
    low, high = x.min(0), x.max(0)
    return (low + high) / 2, np.where(high > low, high - low, 1.0)


def used_inputs(data: Observations, level: int) -> np.ndarray:
    """Which inputs a level has. It lacks those that are constant in it and below it, yet vary in a level above."""
    x = data.x[data.s <= level]
    if len(x) < FEWEST_TO_SHOW_INPUTS or not np.ptp(x, axis=0).any():
        return np.ones(data.x.shape[1], dtype=bool)
    return (np.ptp(x, axis=0) > 0) | (np.ptp(data.x, axis=0) == 0)


def std_of(y: Array) -> float:
    """The standard deviation of outputs, or zero if they differ by no more than rounding."""
    if len(y) < 2 or np.ptp(y) <= CONSTANT_OUTPUTS * np.abs(y).max():
        return 0.0
    return float(y.std(ddof=1))
