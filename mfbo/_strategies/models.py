"""The models that a strategy's criterion needs, from a campaign's runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from mfbo._hierarchy.links.constants import PLENTY
from mfbo._hierarchy.observations import Observations, std_of
from mfbo._hierarchy.search_cache import StoredFits
from mfbo._hierarchy.spec import Choices
from mfbo._hierarchy.warps import Identity, Warp
from mfbo._kriging.classifier import SuccessClassifier
from mfbo._kriging.selection import Noise
from mfbo._strategies.constants import BELIEF_TRUST, KERNELS, LEAST_SUCCESS_SHARE, LINKS, MIN_LIMITS_WIDTH
from mfbo._strategies.partial import PartialModel
from mfbo._strategies.state import Entry, SearchState
from mfbo.acquisition._base import Criterion
from mfbo.designs._variables import Array
from mfbo.models._base import MultiFidelityGP
from mfbo.models._hierarchy import HierarchyModel, fit_for_search
from mfbo.models._space_time.model import forecasts_of
from mfbo.models._spec import ModelSpec, tensors


def model_inputs(state: SearchState, entries: Sequence[Entry]) -> Tensor:
    """The `n x (width+1)` features and fidelities."""
    return torch.from_numpy(
        np.column_stack([state.features(entries), [state.fidelity(each.level) for each in entries]])
    )


def observations(state: SearchState, levels: Sequence[int], output: int = 0, curves: bool = False) -> Observations:
    """The finished runs at these levels, in order; with `curves`, a row for each iteration that they returned."""
    done = state.reporting(output, levels)
    histories = [each.curves[output] if curves and each.curves[output] else [each.values[output]] for each in done]
    lengths = [len(history) for history in histories]
    X = model_inputs(state, done).numpy().repeat(lengths, axis=0)
    steps_before_end = np.array([steps for length in lengths for steps in reversed(range(length))])
    y = np.array([value for history in histories for value in history], dtype=float)
    noise = np.square([each.errors[output] for each in done]).repeat(lengths)
    return Observations(X[:, :-1], X[:, -1] - steps_before_end, y, noise)


def model_kind(state: SearchState, levels: Sequence[int], output: int = 0) -> str | Callable[..., Any]:
    """What models an output at these levels."""
    kind = "space-time" if state.model == "auto" and state.checkpoints else state.model
    if state.is_constraint(output) and (callable(kind) or kind == "space-time"):
        return "auto"
    has_enough = state.reporting(output, [state.top]) and (len(levels) > 1 or callable(kind))
    if has_enough or kind == "continuous":
        return kind
    return "auto" if state.model == "auto" else "ar1"


def warped_tails(state: SearchState, output: int) -> tuple[int, ...]:
    """Which tails a warp may draw in: -1 for the low values, 1 for the high ones."""
    if state.is_constraint(output):
        return (-1, 1)
    if state.strategy.compares_levels:  # it needs each level in the user's units
        return ()
    return (-1,)  # only the bad values, so that a gain counts in full


def model_spec(state: SearchState, kind: str, levels: Sequence[int], output: int = 0) -> ModelSpec:
    """For an objective, which is maximised, or for a constrained output."""
    noise: list[Noise] = ["auto"] * len(levels)
    errors = [each.errors[output] for each in state.reporting(output, levels[-1:])]
    if state.noisy and not (errors and all(errors)):
        noise[-1] = "learn"
    choices = Choices(warped_tails(state, output), LINKS, KERNELS, tuple(noise), repeatable=not state.noisy)
    return ModelSpec(kind, [state.fidelity(level) for level in levels], choices, state.distances)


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


@dataclass(frozen=True)
class Standardisation:
    """What a user's model gets in place of a warp."""

    offset: float
    scale: float

    def __call__(self, y: Array) -> Array:
        return (y - self.offset) / self.scale

    def inverse(self, z: Array) -> Array:
        return self.offset + self.scale * z


def warped_limits(warp: Warp | Standardisation, lower: float | None, upper: float | None) -> tuple[float, float]:
    """A constraint's bounds in its model's units."""
    low = -math.inf if lower is None else float(warp(np.array(lower)))
    high = math.inf if upper is None else float(warp(np.array(upper)))
    return low, max(high, low + MIN_LIMITS_WIDTH)


class Models:
    """Fits a campaign's models, and remembers enough that what has no new runs is not fitted again.

    With `plain`, every output gets the AR1 model, which is what a search falls back on.
    """

    def __init__(self, plain: bool = False) -> None:
        self._stored_fits: StoredFits = {}
        self._latest: dict[tuple, tuple[bytes, Any]] = {}
        self._state_dicts: dict[tuple, dict[str, Tensor]] = {}
        self._plain = plain

    def __reduce__(self) -> Any:
        return Models, (self._plain,)  # what it remembers can be fitted again

    def _remembered(self, name: tuple, arrays: Sequence[np.ndarray], compute: Callable[[], Any]) -> Any:
        data = b"".join(array.tobytes() for array in arrays)
        if name not in self._latest or self._latest[name][0] != data:
            self._latest[name] = data, compute()
        return self._latest[name][1]

    def hierarchy(self, state: SearchState, levels: Sequence[int], output: int = 0) -> HierarchyModel:
        """The automatic model of the objective (0) or of a constrained output."""
        spec = model_spec(state, "auto", levels, output)
        data = observations(state, levels, output)

        def fit() -> HierarchyModel:
            return fit_for_search(data, spec, self._stored_fits, [(output, level) for level in levels])

        return self._remembered((spec.choices, output, *levels), data.columns, fit)

    def beliefs(self, state: SearchState, levels: Sequence[int], output: int = 0) -> HierarchyModel:
        """The same with enough members for an interval, and with less trust in the runs."""
        model = self.hierarchy(state, levels, output)
        name = ("beliefs", state.noisy, output, *levels)
        return self._remembered(
            name, observations(state, levels, output).columns, partial(model.resampled, PLENTY, BELIEF_TRUST)
        )

    def _fit_output(self, state: SearchState, levels: Sequence[int], output: int) -> tuple[Any, Any]:
        """The model of an output at levels that report it, and the warp of its values."""
        kind = "ar1" if self._plain else model_kind(state, levels, output)
        if kind == "auto" or (kind == "space-time" and state.model == "auto"):
            hierarchy = self.hierarchy(state, levels, output)
            return hierarchy, hierarchy.warp
        data = observations(state, levels, output, curves=kind == "space-time")
        if callable(kind):
            X, Y = tensors(data)
            offset = float(Y.mean())
            scale = std_of(data.y) or 1.0
            return fit_users_model(kind, X, (Y - offset) / scale, state.seed), Standardisation(offset, scale)
        spec = model_spec(state, kind, levels, output)
        if kind == "space-time":
            fitted: Any = spec.fit(data)
            return forecasts_of(fitted.model), fitted.warps[-1]
        model = spec.build(data)
        key = (output, *levels)
        if kind == "ar1" and key in self._state_dicts:  # levels without new runs are then not fitted again
            model.load_state_dict(self._state_dicts[key])
        self._state_dicts[key] = model.fit().state_dict()
        return model, Identity()

    def output(self, state: SearchState, levels: Sequence[int], output: int) -> tuple[Model, Warp | Standardisation]:
        """The model of an output at any of these levels, and the map from its values to that model's units."""
        modelled = state.modelled_levels(output, levels)
        model, warp = self._fit_output(state, modelled, output)
        if modelled != list(levels):
            model = PartialModel(model, [state.fidelity(level) for level in modelled])
        return model, warp

    def constraints(self, state: SearchState, levels: Sequence[int]) -> list[tuple[Model, float, float]]:
        """A model of each constrained output that has been reported, with its bounds in that model's units."""
        constraints = []
        for output, ends in enumerate(state.limits, state.num_objectives):
            if state.reporting(output, levels):
                model, warp = self.output(state, levels, output)
                constraints.append((model, *warped_limits(warp, *ends)))
        return constraints

    def log_success(self, state: SearchState, levels: Sequence[int]) -> Callable[[Tensor], Tensor] | None:
        """Maps `batch x width` features to the `batch x len(levels)` log probability that they run up to each level.

        A level is judged by its own runs, and by the successes above it. That it succeeds says nothing of those above.
        A design that has passed a level is sure to, or a search would bisect the edge of a failing region for ever.
        """
        classifiers: dict[int, SuccessClassifier] = {}
        passed: list[Tensor] = []
        for level in sorted({each.level for each in state.with_status("failed")}):
            runs = [*state.with_status("done", range(level, state.top + 1)), *state.with_status("failed", [level])]
            by_design = {each.u.tobytes(): each for each in runs}  # a failure prevails, as it comes later
            runs = list(by_design.values())
            data = state.features(runs), np.array([each.status == "done" for each in runs])
            classifiers[level] = self._remembered(("success", level), data, partial(SuccessClassifier, *data))
            passed.append(torch.from_numpy(data[0][data[1]]))
        if not classifiers:
            return None
        on_the_way = torch.tensor([[own <= level for level in levels] for own in classifiers], dtype=torch.float64)

        def log_chances(u: Tensor) -> Tensor:
            by_level = [
                classifier.log_probability(u).masked_fill((u.unsqueeze(-2) == designs).all(-1).any(-1), 0.0)
                for classifier, designs in zip(classifiers.values(), passed, strict=True)
            ]
            return torch.stack(by_level, dim=-1) @ on_the_way

        return log_chances

    def criterion(self, kind: type[Criterion], state: SearchState, levels: Sequence[int], **options: Any) -> Criterion:
        """A criterion over these levels, with the outcome constraints and the chance of failure."""
        models, warps = zip(
            *(self.output(state, levels, output) for output in range(state.num_objectives)), strict=True
        )
        if state.num_objectives > 1:
            pairs = zip(warps, state.worst, strict=True)
            options["ref_point"] = [None if worst is None else float(warp(np.array(worst))) for warp, worst in pairs]
        criterion = kind(
            models if state.num_objectives > 1 else models[0],
            constraints=self.constraints(state, levels),
            levels=[state.fidelity(level) for level in levels],
            X_observed=model_inputs(state, [each for each in state.with_status("done", levels) if each.inside]),
            fidelity_feature=-1,
            **options,
        )
        if state.num_objectives > 1:
            inferred = [worst is None for worst in state.worst]
            criterion = criterion.in_users_units([warp.inverse for warp in warps], inferred, state.typical_designs())
        if (log_success := self.log_success(state, levels)) is None:
            return criterion
        done = len(state.with_status("done"))
        success_rate = done / (done + len(state.with_status("failed")))
        return criterion.with_failure_risk(log_success, least_chance=LEAST_SUCCESS_SHARE * success_rate)
