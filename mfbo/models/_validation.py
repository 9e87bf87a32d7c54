"""Folds for cross-validation, and its report."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from mfbo._kriging.correlations import Array

Folds = int | Sequence[Sequence[int]] | None


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """Predictions of `m` held-out observations, in the units after `outcome_transform` if that is not linear.

    Attributes:
        rows: Their rows in the training data, ascending.
        observed: Their values.
        mean: The prediction of each, made without its fold.
        variance: The variance of that prediction's error, noise included.
    """

    rows: Tensor
    observed: Tensor
    mean: Tensor
    variance: Tensor

    @property
    def residuals(self) -> Tensor:
        """Observed minus predicted."""
        return self.observed - self.mean

    @property
    def standardized_residuals(self) -> Tensor:
        """Standard normal, if the model is right."""
        return self.residuals / self.variance.sqrt()

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the 95% intervals."""
        margin = ndtri(0.975) * self.variance.sqrt()
        return self.mean - margin, self.mean + margin

    @property
    def rmse(self) -> float:
        return float(self.residuals.square().mean().sqrt())

    @property
    def q2(self) -> float:
        """The share of the observations' variance that was predicted; NaN if they are all equal."""
        total = float(self.observed.var(correction=0))
        return 1 - self.rmse**2 / total if total else float("nan")

    @property
    def max_ae(self) -> float:
        """The largest absolute error."""
        return float(self.residuals.abs().max())

    @property
    def rimse(self) -> float:
        """The root of the mean predicted variance: what the model expects `rmse` to be."""
        return float(self.variance.mean().sqrt())

    def coverage(self, probability: float = 0.95) -> float:
        """The share of observations inside their interval of this probability."""
        if not 0 < probability < 1:
            raise ValueError(f"`probability` must lie strictly between 0 and 1, got {probability}.")
        return float((self.standardized_residuals.abs() <= ndtri((1 + probability) / 2)).double().mean())

    def __repr__(self) -> str:
        return (
            f"CrossValidation({len(self.rows)} points: root mean squared error {self.rmse:.3g}, largest "
            f"{self.max_ae:.3g}, {self.q2:.1%} of the variance explained, {self.coverage():.0%} in the 95% interval)"
        )


def report(rows: np.ndarray, observed: Array, errors: Array, variances: Array) -> CrossValidation:
    """Sort held-out rows. An error is the observed value minus its prediction."""
    order = np.argsort(rows)
    columns = (rows, observed, observed - errors, variances)
    return CrossValidation(*(torch.from_numpy(column[order]) for column in columns))


def make_folds(folds: Folds, rows: np.ndarray, seed: int, what: str = "rows of the top level") -> list[np.ndarray]:
    """Turn the option `folds` into positions in `rows`, the training rows that may be held out."""
    if len(rows) < 2:
        raise ValueError(f"Cross-validation needs at least 2 {what}, and there are {len(rows)}. Add some.")
    if folds is None:
        return list(np.arange(len(rows))[:, None])
    if isinstance(folds, int | np.integer):
        if not 2 <= folds <= len(rows):
            raise ValueError(f"`folds` must be between 2 and the {len(rows)} {what}, got {folds}.")
        return np.array_split(np.random.default_rng(seed).permutation(len(rows)), folds)
    if not hasattr(folds, "__len__") or not len(folds) or not all(np.ndim(fold) == 1 and len(fold) for fold in folds):
        raise ValueError(f"`folds` must be None, a count, or a list of non-empty lists of rows, got {folds!r}.")
    position = {row: index for index, row in enumerate(rows.tolist())}
    listed = [int(row) for fold in folds for row in fold]
    if unknown := [row for row in listed if row not in position]:
        raise ValueError(f"`folds` names row {unknown[0]}, which is not one of the {what}. List only those.")
    if len(set(listed)) < len(listed) or max(map(len, folds)) == len(rows):
        raise ValueError("`folds` must name each row at most once, and no fold may hold them all.")
    return [np.array([position[int(row)] for row in fold]) for fold in folds]
