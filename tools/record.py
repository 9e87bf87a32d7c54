"""Record predictions and proposed runs on seeded cases, to show whether a change to the code moves any result.

    python tools/record.py before.json                       with the earlier code on the path
    python tools/record.py after.json --against before.json

The cases use public names alone, so they run on any release since 0.2.0.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import mfbo
from mfbo import acquisition, models

PROBES = np.random.default_rng(1).random((16, 3))


def simulator(x: np.ndarray, level: int, top: int = 1) -> np.ndarray:
    exact = np.sin(5 * x[..., 0]) + np.cos(4 * x[..., 1]) * (1 + x[..., 2])
    error = 0.3 * np.sin(4 * x[..., 0] * x[..., 1]) + 0.1 * exact + 0.5
    return exact + (top - level) * error


def tables(sizes: list[int], nested: bool, noise: float = 0.0) -> tuple[list[np.ndarray], list[np.ndarray]]:
    rng = np.random.default_rng(0)
    shared = rng.random((sizes[0], 3))
    X = [shared[:size] if nested else rng.random((size, 3)) for size in sizes]
    return X, [simulator(x, level, len(sizes) - 1) + noise * rng.normal(size=len(x)) for level, x in enumerate(X)]


def tensors(sizes: list[int], nested: bool, noise: float = 0.0) -> tuple[torch.Tensor, torch.Tensor]:
    X, y = tables(sizes, nested, noise)
    fidelities = np.repeat(np.arange(1, len(sizes) + 1) / len(sizes), sizes)
    return torch.tensor(np.c_[np.vstack(X), fidelities]), torch.tensor(np.concatenate(y)).unsqueeze(-1)


def predictions(model) -> list:
    posterior = model.fit().target().posterior(torch.tensor(PROBES))
    return [posterior.mean, posterior.variance.sqrt()]


def fitted(kind: type, sizes: list[int], nested: bool, noise: float = 0.0, **options) -> list:
    model = kind(*tensors(sizes, nested, noise), **options)
    return [*predictions(model), model.cross_validate().mean]


def histories(length: int) -> tuple[np.ndarray, list[np.ndarray]]:
    x, times = np.random.default_rng(0).random((16, 3)), np.arange(1.0, length + 1)
    table = simulator(x, 1)[:, None] + np.exp(-5 * times / length) * np.cos(8 * times / length + 4 * x[:, :1])
    return x, [*table[:6], *table[6:, : length // 2]]


def space_time(length: int, **options) -> list:
    return predictions(models.SpaceTimeGP.from_histories(*histories(length), **options))


def surrogate(sizes: list[int], nested: bool, warp: Callable = np.asarray, noise: float = 0.0, **options) -> list:
    X, y = tables(sizes, nested, noise)
    model = mfbo.Surrogate(**options).fit(X, [warp(values) for values in y])
    return [model.predict(PROBES), *model.interval(PROBES)]


def proposals() -> list:
    model, found = models.RecursiveAR1GP(*tensors([20, 6], True)).fit(), []
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
    for kind in (acquisition.LogScreeningIndex, acquisition.LogStepOrStop, acquisition.LogCostWeightedEI):
        found += acquisition.propose(kind(model, [0.1, 1]), 2, bounds=bounds, seed=0)
    return found


def search(costs: list[float], budget: float, batch: int = 1, fails: bool = False, **options) -> list:
    campaign = mfbo.Campaign([(0, 1)] * 3, costs, budget, seed=0, **options)
    while trials := campaign.ask(batch):
        for trial in trials:
            value = float(simulator(trial.x, trial.level, len(costs) - 1))
            if fails and trial.x[2] > 0.8:
                campaign.tell(trial, float("nan"))
            elif "objectives" in options or "constraints" in options:
                campaign.tell(trial, {"y": value, "z": float(np.square(trial.x - 0.3).sum())})
            else:
                campaign.tell(trial, value)
    result = campaign.result()
    worth = [level.worth or 0.0 for level in result.levels]
    runs = [np.r_[run.x, run.level] for run in result.history]
    return [*runs, worth, [result.expected_gain or 0.0]]


CASES: dict[str, Callable[[], list]] = {
    "ar1-nested": partial(fitted, models.RecursiveAR1GP, [60, 24, 10], True),
    "ar1-apart": partial(fitted, models.RecursiveAR1GP, [40, 12], False, 0.05, rho="linear"),
    "ar1-papers": partial(fitted, models.RecursiveAR1GP, [30, 12], True, prior="jeffreys", criterion="concentrated"),
    "ar1-large": partial(fitted, models.RecursiveAR1GP, [400, 20], True),
    "lmc-markovian": partial(fitted, models.LMCGP, [30, 12, 6], False),
    "lmc-symmetric": partial(fitted, models.LMCGP, [24, 8], True, structure="symmetric"),
    "continuous": partial(fitted, models.ContinuousFidelityGP, [20, 10, 6], False),
    "space-time-paper": partial(space_time, 24, forecast=False),
    "space-time-forecast": partial(space_time, 40),
    "surrogate-warped": partial(surrogate, [50, 20, 8], True, lambda y: np.exp(2 * y)),
    "surrogate-nonlinear": partial(surrogate, [40, 12], False, noise=0.02, link="nonlinear"),
    "surrogate-sparse": partial(surrogate, [4200, 12], False, noise=0.05),
    "propose": proposals,
    "search-auto": partial(search, [0.05, 0.2, 1], 7),
    "search-constrained": partial(search, [0.2, 1], 7, 2, True, constraints={"z": (None, 0.6)}),
    "search-front": partial(search, [0.2, 1], 5, objectives={"y": "min", "z": "min"}),
    "search-step-or-stop": partial(search, [0.2, 1], 7, strategy="step-or-stop", model="ar1"),
}


def recorded(name: str, repeats: int) -> dict:
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            parts = CASES[name]()
        seconds.append(time.process_time() - began)
    values = np.concatenate([np.ravel(part.detach() if torch.is_tensor(part) else part) for part in parts])
    return {"values": values.tolist(), "seconds": min(seconds)}


def comparison(now: dict, before: dict) -> str:
    if len(now["values"]) != len(before["values"]):
        change = "another number of runs"
    else:
        change = f"largest change {np.abs(np.subtract(now['values'], before['values'])).max():.1e}"
    return f"{change}, time {now['seconds'] / before['seconds']:.2f} of before"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of the cases' names")
    parser.add_argument("--repeats", type=int, default=1, help="of each case, whose least processor time counts")
    arguments = parser.parse_args()
    earlier = json.loads(arguments.against.read_text()) if arguments.against else {}
    record = {}
    for name in (name for name in CASES if name.startswith(tuple(arguments.only))):
        record[name] = recorded(name, arguments.repeats)
        compared = comparison(record[name], earlier[name]) if name in earlier else ""
        print(f"{name:<22}{record[name]['seconds']:6.2f} s  {compared}", flush=True)
    arguments.file.write_text(json.dumps(record))


if __name__ == "__main__":
    main()
