"""Predicting new designs of the duct from a fixed number of iterations: many short runs, or a few full ones."""

import warnings

import numpy as np
import torch

from benchmarks.common import parser, stacked, table
from benchmarks.prediction import accuracy
from benchmarks.regressors import ar1, botorch_top_only, predictor
from mfbo.models import SpaceTimeGP
from mfbo.problems import Duct

BUDGET, FULL_RUNS, LENGTH = 3000, 4, 150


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


if __name__ == "__main__":
    duct_prediction(range(100, 102 if parser(__doc__).parse_args().quick else 108))
