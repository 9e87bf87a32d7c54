"""Checks on training data."""

from collections.abc import Sequence

import numpy as np
from botorch.exceptions import InputDataError
from torch import Tensor

from mfbo.kernels._levels import sorted_levels
from mfbo.models._constants import PLAUSIBLE_LEVELS


def _not_a_tensor(name: str, values: object) -> str:
    return (
        f"`{name}` must be a tensor, not {type(values).__name__}. Use torch.as_tensor({name}), or mfbo.Surrogate, "
        "which takes arrays and data frames."
    )


def check_tensor(values: object, name: str = "X") -> None:
    if not isinstance(values, Tensor):
        raise InputDataError(_not_a_tensor(name, values))


def is_column(index: object, width: int) -> bool:
    """Whether this indexes one of `width` columns, from either end."""
    return isinstance(index, int | np.integer) and -width <= int(index) < width


def check_training_data(train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor | None, max_rows: int) -> None:
    """Raise an error that names the argument, the row and the remedy."""
    columns = {"train_Y": train_Y} | ({} if train_Yvar is None else {"train_Yvar": train_Yvar})
    arguments = {"train_X": train_X, **columns}
    for name, values in arguments.items():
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
    for name, values in arguments.items():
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
    if levels is not None:
        return sorted_levels(levels)
    found = fidelities.unique()
    if len(found) > max(PLAUSIBLE_LEVELS, len(fidelities) / 2):
        raise InputDataError(
            f"The fidelity column of `train_X` has {len(found)} distinct values in {len(fidelities)} rows. Point "
            "`fidelity_feature` at the column of levels, or state them in `levels` if there really are so many. "
            "For a fidelity that can take any value, use ContinuousFidelityGP."
        )
    return found
