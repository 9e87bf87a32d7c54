"""The parts of a result that need a model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import ChainedInputTransform, InputTransform, Log10, NumericToCategoricalEncoding

from mfbo.campaign.records import Run
from mfbo.campaign.snapshot import Snapshot
from mfbo.designs._spaces import Box, Pool
from mfbo.designs._variables import Array, Categorical, Real
from mfbo.models._data import spread
from mfbo.strategies.opening import initial_sizes
from mfbo.strategies.surrogates import Surrogates, build, fit, model_kind, training_data


def _modelled_levels(snapshot: Snapshot) -> list[int]:
    top = len(snapshot.problem.costs) - 1
    return sorted({top, *(row.level for row in snapshot.rows if row.status == "done")})


def final_model(snapshot: Snapshot) -> Any:
    """A model of all finished runs. A user's model function gets the data as they are, too."""
    situation, levels = snapshot.situation(), _modelled_levels(snapshot)
    if not situation.having("done"):
        return None
    kind = model_kind(situation, levels)
    U, Y = training_data(situation, levels, 0, curves=kind == "space-time")
    exact = snapshot.designs(situation)
    X = torch.tensor([[*exact[u[:-1].tobytes()], u[-1]] for u in U.numpy()], dtype=torch.float64)
    fidelities, transform = [situation.fidelity(level) for level in levels], _encoding(situation.space)
    model = build(
        kind, X, Y if snapshot.problem.maximize else -Y, fidelities, situation.noisy, input_transform=transform
    )
    return fit(model, situation.seed % 2**32)


def _encoding(space: Box | Pool) -> InputTransform | None:
    variables = dict(enumerate(space.variables if isinstance(space, Box) else []))
    steps: dict[str, InputTransform] = {}
    if logs := [i for i, variable in variables.items() if isinstance(variable, Real) and variable.log]:
        steps["log"] = Log10(logs)
    if sizes := {i: len(each.choices) for i, each in variables.items() if isinstance(each, Categorical)}:
        encoders: dict = {i: partial(torch.nn.functional.one_hot, num_classes=size) for i, size in sizes.items()}
        steps["choices"] = NumericToCategoricalEncoding(len(variables) + 1, sizes, encoders)
    return ChainedInputTransform(**steps) if steps else None


@torch.no_grad()
def posterior_means(snapshot: Snapshot, runs: Sequence[Run]) -> Array:
    """The AR1 model's estimate of these top-level runs' objective without their noise."""
    situation = replace(snapshot.situation(), noisy=True)
    model = Surrogates().output(situation, "ar1", _modelled_levels(snapshot)).target()
    u = situation.space.encode(np.array([run.x for run in runs]))
    means = model.posterior(torch.from_numpy(u)).mean[:, 0].numpy()
    return means if snapshot.problem.maximize else -means


@torch.no_grad()
def correlation_with_top(snapshot: Snapshot, level: int) -> float | None:
    situation = snapshot.situation()
    top, own = situation.having("done", [situation.top]), situation.having("done", [level])
    if level == situation.top or len(top) < 3 or len(own) < 3:
        return None
    model = Surrogates().output(replace(situation, noisy=False), "ar1", [level]).target()
    values = model.posterior(torch.from_numpy(np.array([each.u for each in top]))).mean[:, 0].numpy()
    seen = {each.u.tobytes(): each.values[0] for each in own}
    values = np.array([seen.get(each.u.tobytes(), value) for each, value in zip(top, values, strict=True)])
    targets = np.array([each.values[0] for each in top])
    return float(np.corrcoef(values, targets)[0, 1]) if spread(values) and spread(targets) else None


def looks_noisy(snapshot: Snapshot) -> bool:
    """Whether the top level's runs show noise. A jump looks the same, so this only prompts the user."""
    situation = snapshot.situation()
    if len(situation.having("done", [situation.top])) < 5:
        return False
    return Surrogates().output(situation, "ar1", _modelled_levels(snapshot)).estimates()[-1].noise > 0


def left_out(snapshot: Snapshot, level: int) -> bool:
    """Whether the automatic strategy's own initial design skips the level, which it then never runs."""
    situation = snapshot.situation()
    return situation.strategy == "auto" and situation.initial is None and not initial_sizes(situation)[level]
