"""Models of a campaign's runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from mfbo import models
from mfbo.acquisition._base import Constraint
from mfbo.models._base import MultiFidelityGP
from mfbo.models._data import spread
from mfbo.strategies.situation import Entry, Situation


def inputs(situation: Situation, entries: Sequence[Entry]) -> Tensor:
    """The `n x (width+1)` features and fidelities."""
    rows = [np.append(each.u, situation.fidelity(each.level)) for each in entries]
    return torch.from_numpy(np.array(rows).reshape(len(entries), situation.space.width + 1))


def training_data(situation: Situation, levels: Sequence[int], output: int, curves: bool) -> tuple[Tensor, Tensor]:
    """The finished runs at these levels; with `curves`, a row for each iteration that they returned."""
    done = situation.having("done", levels)
    X, values = inputs(situation, done), [(curves and each.curve) or [each.values[output]] for each in done]
    X = X.repeat_interleave(torch.tensor([len(each) for each in values]), dim=0)
    X[:, -1] -= torch.from_numpy(np.concatenate([np.arange(len(each))[::-1] for each in values]))
    return X, torch.from_numpy(np.concatenate(values)).unsqueeze(-1)


def model_kind(situation: Situation, levels: Sequence[int]) -> Any:
    """What models the objective at these levels."""
    if not situation.having("done", [situation.top]) or (len(levels) == 1 and isinstance(situation.model, str)):
        return "ar1"
    if situation.model == "auto":
        return "ar1" if situation.checkpoints is None else "space-time"
    return situation.model


def build(kind: Any, X: Tensor, Y: Tensor, fidelities: Sequence[float], noisy: bool, **options: Any) -> Any:
    """A model of this kind, not yet fitted."""
    if callable(kind):
        model = kind(X, Y)
        if not isinstance(model, Model):
            raise TypeError(f"`model` must return a BoTorch model, but returned {type(model).__name__}.")
        return model
    if kind == "space-time":
        return models.SpaceTimeGP(X, Y, final_time=fidelities[-1], **options)
    options |= {"levels": fidelities, "noise": ["auto"] * (len(fidelities) - 1) + ["learn" if noisy else "auto"]}
    return models.RecursiveAR1GP(X, Y, **options) if kind == "ar1" else models.LMCGP(X, Y, structure=kind, **options)


def fit(model: Any, seed: int) -> Any:
    """Fit a model, unless the user's function has done so."""
    if isinstance(model, MultiFidelityGP):
        return model.fit() if model.training else model
    if isinstance(model, GP) and model.training:
        with torch.random.fork_rng(devices=[]):  # BoTorch's retries draw from the global generator
            torch.manual_seed(seed)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


class Surrogates:
    """Fits models, and remembers the AR1 fits so that levels without new runs are not fitted again."""

    def __init__(self) -> None:
        self._states: dict[tuple, dict[str, Tensor]] = {}

    def output(self, situation: Situation, kind: Any, levels: Sequence[int], output: int = 0) -> Any:
        """A fitted model of the objective (0) or a constrained output, over features and fidelities."""
        X, Y = training_data(situation, levels, output, curves=kind == "space-time")
        if callable(kind):
            Y = (Y - Y.mean()) / (spread(Y.numpy()) or 1.0)
        model = build(kind, X, Y, [situation.fidelity(level) for level in levels], situation.noisy)
        return self._refit(model, (output, *levels)) if kind == "ar1" else fit(model, situation.seed % 2**32)

    def _refit(self, model: Any, key: tuple) -> Any:
        if key in self._states:
            model.load_state_dict(self._states[key])
        self._states[key] = model.fit().state_dict()
        return model

    def constraints(self, situation: Situation, kind: Any, levels: Sequence[int]) -> list[Constraint]:
        """A model per constrained output, and one of where runs fail."""
        kind = kind if kind in ("markovian", "symmetric") else "ar1"
        found: list[Constraint] = [
            (self.output(situation, kind, levels, output), *limits) for output, limits in enumerate(situation.limits, 1)
        ]
        if situation.having("failed"):
            finished = [*situation.having("done"), *situation.having("failed")]
            outcomes = {each.u.tobytes(): each for each in finished}.values()  # a failure at any level counts
            X = inputs(situation, list(outcomes))
            X[:, -1] = situation.fidelity(situation.top)
            Y = torch.tensor([[float(each.status == "done")] for each in outcomes], dtype=torch.float64)
            found.append((self._refit(models.RecursiveAR1GP(X, Y, kernel="matern52"), ("success",)), 0.6, None))
        return found
