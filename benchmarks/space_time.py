"""The space-time model on real histories: prediction at a fixed budget, and a campaign over checkpoints."""

import warnings

import numpy as np
import torch
from botorch.models import SingleTaskMultiFidelityGP

import mfbo
from benchmarks.common import parser, stacked, table
from benchmarks.prediction import accuracy
from benchmarks.regressors import ar1, botorch_top_only, design_scaling, fitted, predictor
from mfbo.models import SpaceTimeGP
from mfbo.problems import Duct

BUDGET, FULL_RUNS, LENGTH = 3000, 4, 150
CHECKPOINTS = (30, 60, 90, 150)


def kriging(x, y, fresh, truth):
    """The RMSE of our one-level model and of `SingleTaskGP`."""
    with warnings.catch_warnings(action="ignore"):
        fits = [method(stacked([x]), torch.tensor(y)[:, None]) for method in (ar1, botorch_top_only)]
    return [accuracy(*predict(fresh), truth)[0] for predict in fits]


def duct_draw(seed, stop):
    duct = Duct()
    order = np.random.default_rng(seed).permutation(len(duct.candidates))
    x, histories, spare = duct.candidates[order], duct.histories[order], BUDGET - FULL_RUNS * LENGTH
    if stop == "planned":
        pilot = SpaceTimeGP.from_histories(x[:FULL_RUNS], histories[:FULL_RUNS]).fit()
        stop = int(pilot.plan(spare, bounds=torch.tensor(np.array([x.min(0), x.max(0)]))).length)
    count = FULL_RUNS + spare // stop
    cut = [*histories[:FULL_RUNS], *histories[FULL_RUNS:count, :stop]]
    fresh, truth = torch.tensor(x[max(count, 100) :]), histories[max(count, 100) :, -1]
    ours = accuracy(*predictor(SpaceTimeGP.from_histories(x[:count], cut).fit().target())(fresh), truth)
    converged = kriging(x[: BUDGET // LENGTH], histories[: BUDGET // LENGTH, -1], fresh, truth)
    return stop, *ours, *converged, *kriging(x[:count], [history[-1] for history in cut], fresh, truth)


def duct_prediction(seeds):
    rows = []
    for stop in ("planned", 75, 50):
        draws = np.array([duct_draw(seed, stop) for seed in seeds])
        length, rmse, coverage, *peers = np.median(draws, axis=0)
        full, last = min(peers[:2]), min(peers[2:])
        rows.append([stop, length, rmse, draws[:, 1].max(), coverage, full, rmse / full, last, rmse / last])
    header = ["stop", "iteration", "RMSE", "worst", "coverage", "20 converged runs", "ratio", "last values", "ratio"]
    table(header, rows)


def lcbench_draw(seed, data, runs=60, full=6):
    """RMSE and coverage at epoch 50, for the runs that were cut and for unseen configurations."""
    rng = np.random.default_rng(seed)
    path = data / "lcbench" / "curves.csv"
    names, values = path.read_text().split("\n", 1)[0].split(",")[1:8], np.loadtxt(path, delimiter=",", skiprows=1)
    values = values[rng.permutation(len(values))]
    x, curves = values[:, 1:8].copy(), values[:, 9:]
    logs = np.isin(names, ["batch_size", "learning_rate", "max_units"])
    x[:, logs] = np.log(x[:, logs])
    cut = [
        curve[:stop] for curve, stop in zip(curves, [50] * full + list(rng.integers(10, 26, runs - full)), strict=False)
    ]
    ours = predictor(SpaceTimeGP.from_histories(x[:runs], cut, final_time=50).fit().target())
    # The peer is an exact GP, so it gets every fifth epoch back from each run's last.
    rows = np.array([[*x[i], t / 50, curve[t - 1]] for i, curve in enumerate(cut) for t in range(len(curve), 0, -5)])
    X, Y = torch.tensor(rows[:, :-1]), torch.tensor(rows[:, -1:])
    torch.manual_seed(seed)
    with warnings.catch_warnings(action="ignore"):
        peer = predictor(
            fitted(SingleTaskMultiFidelityGP(X, Y, iteration_fidelity=7, input_transform=design_scaling(X))), 1.0
        )
    last = np.sqrt(np.mean((np.array([curve[-1] for curve in cut[full:]]) - curves[full:runs, -1]) ** 2))
    groups = (slice(full, runs), slice(runs, None))
    return [
        [*accuracy(*ours(torch.tensor(x[g])), curves[g, -1]), *accuracy(*peer(torch.tensor(x[g])), curves[g, -1]), last]
        for g in groups
    ]


def lcbench(seeds, data):
    cut, unseen = np.median([lcbench_draw(seed, data) for seed in seeds], axis=0)
    header = ["epoch 50 of", "SpaceTimeGP", "coverage", "SingleTaskMultiFidelityGP", "coverage", "last value"]
    table(header, [["runs that were cut", *cut], ["unseen configurations", *unseen[:-1], ""]])


def iterations_to_best(seed, **options):
    duct = Duct()
    histories, spent = duct.histories, 0
    campaign = mfbo.Campaign(candidates=duct.candidates, budget=60 * LENGTH, seed=seed, **options)
    while trials := campaign.ask():
        (trial,) = trials
        start, stop = (0, LENGTH) if trial.stop is None else (trial.start, trial.stop)
        campaign.tell(trial, histories[trial.index, -1] if trial.stop is None else histories[trial.index, start:stop])
        spent += stop - start
        if stop == LENGTH and trial.index == histories[:, -1].argmin():
            return spent
    return np.inf


def campaigns(seeds):
    searches = {
        "EGO on full runs": {"costs": [LENGTH], "strategy": "ego"},
        "Step-or-Stop": {"checkpoints": CHECKPOINTS, "model": "space-time", "strategy": "step-or-stop"},
        "auto": {"checkpoints": CHECKPOINTS},
    }
    rows = []
    for name, options in searches.items():
        spent = [iterations_to_best(seed, **options) for seed in seeds]
        rows.append(
            [name, *(f"{v:.0f}" for v in (np.median(spent), *np.quantile(spent, [0.25, 0.75], method="nearest")))]
        )
    table(["search", "iterations to the best design", "lower quartile", "upper quartile"], rows)


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    duct_prediction(range(100, 102 if arguments.quick else 108))
    if arguments.data:
        lcbench(range(100, 101 if arguments.quick else 105), arguments.data)
    campaigns(range(100, 102 if arguments.quick else 120))
