"""Checks on training data, and the scalings that free a fit from its units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from botorch.exceptions import InputDataError
from torch import Tensor

from mfbo.kernels.internal import sorted_levels
from mfbo.kriging.correlations import Array
from mfbo.kriging.selection import Noise

MAX_ROWS = 10_000


def _not_a_tensor(name: str, values: object) -> str:
    return (
        f"`{name}` must be a tensor, not {type(values).__name__}. Use torch.as_tensor({name}), or mfbo.Surrogate, "
        "which takes arrays and data frames."
    )


def check_tensor(values: object, name: str = "X") -> None:
    if not isinstance(values, Tensor):
        raise InputDataError(_not_a_tensor(name, values))


def check_training_data(train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor | None, max_rows: int) -> None:
    """Raise an error that names the argument, the row and the remedy."""
    columns = {"train_Y": train_Y} | ({} if train_Yvar is None else {"train_Yvar": train_Yvar})
    for name, values in {"train_X": train_X, **columns}.items():
        if not isinstance(values, Tensor):
            raise TypeError(_not_a_tensor(name, values))
    if train_X.dim() > 2:
        raise InputDataError(
            f"`train_X` has shape {tuple(train_X.shape)}, but batches of data sets are not supported. Build one model "
            "per data set; to validate a model, call its cross_validate()."
        )
    if train_X.dim() < 2 or train_X.shape[1] < 2:
        raise InputDataError(
            f"`train_X` must be n x (d+1), got shape {tuple(train_X.shape)}. Give the design columns and a fidelity "
            "column."
        )
    rows = len(train_X)
    if not rows:
        raise InputDataError("`train_X` has no rows. Give at least one observation.")
    if rows > max_rows:
        raise InputDataError(f"`train_X` has {rows:,} rows, and the limit is {max_rows:,}. Fit a subset of the rows.")
    for name, values in columns.items():
        if values.dim() != 2 or values.shape[1] != 1:
            remedy = f"Use {name}.unsqueeze(-1)." if values.dim() == 1 else "Build one model per output (ModelListGP)."
            raise InputDataError(f"`{name}` must be n x 1, got shape {tuple(values.shape)}. {remedy}")
        if len(values) != rows:
            raise InputDataError(f"`{name}` has {len(values)} rows and `train_X` has {rows}. Give one row per run.")
    for name, values in {"train_X": train_X, **columns}.items():
        check_finite(name, values)
    if train_Yvar is not None and (train_Yvar < 0).any():
        row = int((train_Yvar < 0).nonzero()[0, 0])
        raise InputDataError(f"`train_Yvar` is negative in row {row}. Give variances, with 0 for an exact run.")


def check_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity in `batch x n x k` values."""
    if not values.isfinite().all():
        row = int((~values.isfinite()).nonzero()[0, -2])
        raise InputDataError(f"`{name}` has NaN or infinity in row {row}. Remove that row, or correct the value.")


def find_levels(fidelities: Tensor, levels: Sequence[float] | Tensor | None) -> Tensor:
    """The sorted levels: those stated, or else the distinct values of the fidelity column."""
    if levels is None:
        found = fidelities.unique()
        if len(found) > max(8, len(fidelities) / 2):
            raise InputDataError(
                f"The fidelity column of `train_X` has {len(found)} distinct values in {len(fidelities)} rows. Point "
                "`fidelity_feature` at the column of levels, or state them in `levels` if there really are so many. "
                "For a fidelity that can take any value, use ContinuousFidelityGP."
            )
        return found
    return sorted_levels(levels)


@dataclass(frozen=True)
class Observations:
    """Rows of training data: `n x d` designs, and `n` fidelities, outputs and known noise variances."""

    x: Array
    s: np.ndarray
    y: Array
    noise: Array

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: np.ndarray) -> "Observations":
        return Observations(self.x[rows], self.s[rows], self.y[rows], self.noise[rows])

    def distinct(self) -> tuple["Observations", np.ndarray]:
        """Sort the rows, so that their order cannot change a fit, and drop repeats of an exact run.

        Returns:
            The observations, and the original row of each.
        """
        table = np.column_stack([self.s, self.x, self.y, self.noise])
        order = np.lexsort(table.T[::-1])
        repeat = np.r_[False, (table[order[1:]] == table[order[:-1]]).all(1)] & (self.noise[order] == 0)
        return self[order[~repeat]], order[~repeat]


def match_rows(x: Array, among: Array) -> np.ndarray:
    """For each row of `x`, the index of an equal row of `among`, or -1."""
    index = {row.tobytes(): i for i, row in enumerate(among + 0.0)}  # adding zero turns -0.0 into 0.0
    return np.array([index.get(row.tobytes(), -1) for row in x + 0.0], dtype=int)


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
    """Which inputs a level has. It lacks those that are constant in it and below it, yet vary in a level above.

    Two rows share a value by chance too easily to show that.
    """
    x = data.x[data.s <= level]
    if len(x) < 3 or not np.ptp(x, axis=0).any():
        return np.ones(data.x.shape[1], dtype=bool)
    return (np.ptp(x, axis=0) > 0) | (np.ptp(data.x, axis=0) == 0)


def spread(y: Array) -> float:
    """The standard deviation of outputs, or zero if they differ by no more than rounding."""
    if len(y) < 2 or np.ptp(y) <= 1e-14 * np.abs(y).max():
        return 0.0
    return float(y.std(ddof=1))
