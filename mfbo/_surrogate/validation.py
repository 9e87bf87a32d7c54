"""Cross-validation of a surrogate, by fitting it anew without each fold."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from mfbo._hierarchy.observations import match_rows, used_inputs
from mfbo._kriging.progress import working
from mfbo._surrogate.constants import FOLDS
from mfbo._surrogate.fitted import FittedRuns
from mfbo._surrogate.histories import target_rows
from mfbo.models import CrossValidation
from mfbo.models._validation import Folds, make_folds


@dataclass(frozen=True, repr=False)
class SurrogateValidation(CrossValidation):
    """A `CrossValidation` whose intervals need not be symmetric. `rows` count within the top level.

    Attributes:
        lower, upper: The 95% interval of each held-out run. `variance` is that of a Gaussian with as wide a one.
        probabilities: The predicted probability of a value below the observed one.
    """

    lower: Tensor
    upper: Tensor
    probabilities: Tensor

    @property
    def standardized_residuals(self) -> Tensor:
        return torch.special.ndtri(self.probabilities.clamp(1e-15, 1 - 1e-15))

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.lower, self.upper


@working("Validating")
def cross_validate(fitted: FittedRuns, folds: Folds, depth: int, seed: int) -> SurrogateValidation:
    data = fitted.runs.data
    fidelities = fitted.spec.fidelities
    level = len(fidelities) - 1
    top = data.at_level(fidelities[-1])
    if fitted.spec.kind == "space-time":
        top = data[target_rows(data, fidelities[-1])]
    parts = make_folds(min(FOLDS, len(top)) if folds is None else folds, np.arange(len(top)), seed)
    removed = data.s > (fidelities[-depth - 1] if depth < len(fidelities) else -np.inf)
    results = []
    for rows in parts:
        held = top[rows]
        same = np.zeros(len(data), dtype=bool)
        for fidelity in np.unique(data.s[removed]):
            own = data.s == fidelity
            used = used_inputs(data, fidelity)
            same[own] = match_rows(data.x[own][:, used], held.x[:, used]) >= 0
        if (match_rows(top.x, held.x) >= 0).all():
            raise ValueError("Cross-validation needs top-level runs of at least 2 different designs. Add some.")
        refit = fitted.without(same)
        probabilities = refit.distribution(held.x, level).probability_below(held.y)
        results.append(np.vstack([refit.predict(held.x, level, (0.025, 0.975)), probabilities]))
    rows = np.concatenate(parts)
    mean, lower, upper, probabilities = np.hstack(results)[:, rows.argsort()]
    variance = ((upper - lower) / (2 * ndtri(0.975))) ** 2
    columns = (np.sort(rows), top.y[np.sort(rows)], mean, variance, lower, upper, probabilities)
    return SurrogateValidation(*map(torch.from_numpy, columns))
