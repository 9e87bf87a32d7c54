"""The models that a strategy's criterion needs, from a campaign's runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from mfbo._hierarchy.choice import Choices
from mfbo._hierarchy.observations import Observations, spread
from mfbo._hierarchy.search_cache import SearchCache
from mfbo._kriging.classifier import SuccessClassifier
from mfbo._kriging.selection import Noise
from mfbo._strategies.partial import PartialModel
from mfbo._strategies.state import Entry, SearchState
from mfbo.acquisition._base import Constraint, Criterion
from mfbo.models._base import MultiFidelityGP
from mfbo.models._hierarchy import HierarchyModel
from mfbo.models._space_time.model import forecasts_of
from mfbo.models._spec import ModelSpec, tensors

LINKS, KERNELS = ("alike", "linear", "none"), ("matern52", "gaussian")
"""What a search chooses among. Its criteria need a joint Gaussian posterior, which a non-linear link does not give."""


def inputs(situation: SearchState, entries: Sequence[Entry]) -> Tensor:
    """The `n x (width+1)` features and fidelities."""
    u = np.array([each.u for each in entries]).reshape(len(entries), situation.space.width)
    return torch.from_numpy(np.column_stack([u, [situation.fidelity(each.level) for each in entries]]))


def observations(situation: SearchState, levels: Sequence[int], output: int = 0, curves: bool = False) -> Observations:
    """The finished runs at these levels, in order; with `curves`, a row for each iteration that they returned."""
    done = situation.reporting(output, levels)
    values = [(curves and each.curves[output]) or [each.values[output]] for each in done]
    X = inputs(situation, done).numpy().repeat(list(map(len, values)), axis=0)
    back = np.array([steps for each in values for steps in reversed(range(len(each)))])
    y = np.array([value for each in values for value in each], dtype=float)
    noise = np.square([each.errors[output] for each in done]).repeat(list(map(len, values)))
    return Observations(X[:, :-1], X[:, -1] - back, y, noise)


def model_kind(situation: SearchState, levels: Sequence[int], output: int = 0) -> str | Callable[..., Any]:
    """What models an output at these levels."""
    kind = "space-time" if situation.model == "auto" and situation.checkpoints else situation.model
    if output >= len(situation.worst) and (callable(kind) or kind == "space-time"):
        return "auto"
    if kind == "continuous":
        return kind
    if situation.reporting(output, [situation.top]) and (len(levels) > 1 or callable(kind)):
        return kind
    return "auto" if situation.model == "auto" else "ar1"


def recipe_of(situation: SearchState, kind: str, levels: Sequence[int], output: int = 0) -> ModelSpec:
    """For an objective, which is maximised, or for a constrained output."""
    noise: list[Noise] = ["auto"] * (len(levels) - 1)
    errors = [each.errors[output] for each in situation.reporting(output, levels[-1:])]
    noise.append("learn" if situation.noisy and not (errors and all(errors)) else "auto")
    # Only the objective's bad values are drawn in, so that a gain counts in full.
    tails = (-1, 1) if output >= len(situation.worst) else () if situation.strategy.compares_levels else (-1,)
    options = Choices(tails, LINKS, KERNELS, tuple(noise), repeatable=not situation.noisy)
    return ModelSpec(kind, [situation.fidelity(level) for level in levels], options, situation.distances)


def fit_users_model(builder: Callable[..., Any], X: Tensor, Y: Tensor, seed: int) -> Model:
    """Call a `model=` function, and fit its model unless it has done so."""
    model: Any = builder(X, Y)
    if not isinstance(model, Model):
        raise TypeError(f"`model` must return a BoTorch model, but returned {type(model).__name__}.")
    if isinstance(model, MultiFidelityGP):
        return model.fit() if model.training else model
    if isinstance(model, GP) and model.training:
        with torch.random.fork_rng(devices=[]):  # BoTorch's retries draw from the global generator
            torch.manual_seed(seed % 2**32)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


class Models:
    """Fits a campaign's models, and remembers enough that what has no new runs is not fitted again.

    With `plain`, every output gets the AR1 model, which is what a search falls back on.
    """

    def __init__(self, plain: bool = False) -> None:
        self._growing = SearchCache()
        self._latest: dict[tuple, tuple[bytes, Any]] = {}
        self._states: dict[tuple, dict[str, Tensor]] = {}
        self._plain = plain

    def __reduce__(self) -> Any:
        return Models, (self._plain,)  # what it remembers can be fitted again

    def _remembered(self, name: tuple, arrays: Sequence[np.ndarray], compute: Callable[[], Any]) -> Any:
        data = b"".join(array.tobytes() for array in arrays)
        if name not in self._latest or self._latest[name][0] != data:
            self._latest[name] = data, compute()
        return self._latest[name][1]

    def hierarchy(self, situation: SearchState, levels: Sequence[int], output: int = 0) -> HierarchyModel:
        """The automatic model of the objective (0) or of a constrained output."""
        recipe, data = recipe_of(situation, "auto", levels, output), observations(situation, levels, output)
        data = replace(data, s=np.searchsorted(recipe.fidelities, data.s))

        def fit() -> HierarchyModel:
            return HierarchyModel(self._growing.fit((output, *levels), data, recipe.options), recipe.fidelities)

        return self._remembered((recipe.options, output, *levels), (data.x, data.s, data.y, data.noise), fit)

    def _output(self, situation: SearchState, levels: Sequence[int], output: int, automatic: bool) -> tuple[Any, Any]:
        """The model of an output at levels that report it, and the warp of its values."""
        kind = "auto" if automatic else "ar1" if self._plain else model_kind(situation, levels, output)
        if kind == "auto" or (kind == "space-time" and situation.model == "auto"):
            model = self.hierarchy(situation, levels, output)
            return model, model.warp
        data = observations(situation, levels, output, curves=kind == "space-time")
        if callable(kind):
            X, Y = tensors(data)
            offset, scale = float(Y.mean()), spread(data.y) or 1.0
            return fit_users_model(kind, X, (Y - offset) / scale, situation.seed), lambda y: (y - offset) / scale
        recipe, key = recipe_of(situation, kind, levels, output), (output, *levels)
        if kind == "space-time":
            fitted: Any = recipe.fit(data)
            return forecasts_of(fitted.model), fitted.warps[-1]
        plain = recipe.build(data)
        if kind == "ar1" and key in self._states:
            plain.load_state_dict(self._states[key])
        self._states[key] = plain.fit().state_dict()
        return plain, np.asarray

    def output(
        self, situation: SearchState, levels: Sequence[int], output: int, automatic: bool = False
    ) -> tuple[Model, Callable[[float], float]]:
        """The model of an output at any of these levels, and the map from its values to that model's units."""
        own = situation.levels_of(output, levels)
        model, warp = self._output(situation, own, output, automatic)
        if own != list(levels):
            model = PartialModel(model, [situation.fidelity(level) for level in own])
        return model, lambda value: float(warp(np.array(value)))

    def constraints(self, situation: SearchState, levels: Sequence[int], automatic: bool = False) -> list[Any]:
        """A model of each constrained output that has been reported, with its bounds in that model's units."""
        found: list[Constraint] = []
        for output, limits in enumerate(situation.limits, len(situation.worst)):
            if situation.reporting(output, levels):
                model, warp = self.output(situation, levels, output, automatic)
                lower, upper = (None if end is None else warp(end) for end in limits)
                found.append((model, lower, upper if lower is None or upper is None else max(upper, lower + 1e-9)))
        return found

    def success(self, situation: SearchState, levels: Sequence[int]) -> Callable[[Tensor], Tensor] | None:
        """Maps `batch x width` features to the `batch x m` log probability that they run up to each level.

        A level is judged by its own runs, and by the successes above it. That it succeeds says nothing of those above.
        """
        classifiers: dict[int, SuccessClassifier] = {}
        for level in sorted({each.level for each in situation.having("failed")}):
            runs = [*situation.having("done", range(level, situation.top + 1)), *situation.having("failed", [level])]
            outcomes = {each.u.tobytes(): each for each in runs}.values()
            u, done = np.array([each.u for each in outcomes]), np.array([each.status == "done" for each in outcomes])
            classifiers[level] = self._remembered(("success", level), (u, done), partial(SuccessClassifier, u, done))
        if not classifiers:
            return None
        reached = torch.tensor([[float(k <= level) for level in levels] for k in classifiers], dtype=torch.float64)
        return lambda u: torch.stack([each.log_probability(u) for each in classifiers.values()], dim=-1) @ reached

    def criterion(
        self, kind_of_criterion: type[Criterion], situation: SearchState, levels: Sequence[int], **options: Any
    ) -> Criterion:
        """A criterion over these levels, with the outcome constraints and the chance of failure."""
        objectives = [self.output(situation, levels, output) for output in range(len(situation.worst))]
        if len(objectives) > 1:
            pairs = zip(objectives, situation.worst, strict=True)
            options["ref_point"] = [None if worst is None else warp(worst) for (_, warp), worst in pairs]
        criterion = kind_of_criterion(
            [model for model, _ in objectives] if len(objectives) > 1 else objectives[0][0],
            constraints=self.constraints(situation, levels),
            levels=[situation.fidelity(level) for level in levels],
            X_observed=inputs(situation, [each for each in situation.having("done", levels) if each.inside]),
            fidelity_feature=-1,
            **options,
        )
        if (success := self.success(situation, levels)) is None:
            return criterion
        done, failed = len(situation.having("done")), len(situation.having("failed"))
        return criterion.risking(success, least=done / (done + failed) / 2)
