"""Error and coverage of the top-level prediction, beside the peers."""

import warnings
from functools import partial

import numpy as np
import torch
from scipy.stats import gmean

from benchmarks.common import FORMULAS, POOLS, Results, dataset, parser, table
from benchmarks.regressors import OURS, PEERS


def accuracy(mean, variance, truth):
    """The RMSE, and the share of the truth inside the 95% interval."""
    errors = mean - truth
    return float(np.sqrt(np.mean(errors**2))), float(np.mean(errors**2 <= 1.96**2 * variance))


def score(method, name, seed, data):
    X, Y, x, truth = dataset(name, seed, data)
    torch.manual_seed(seed)
    with warnings.catch_warnings(action="ignore" if method in PEERS else "default"):
        return accuracy(*(OURS | PEERS)[method](X, Y)(x), truth)


def main(arguments, methods=(*OURS, *PEERS)):
    names = [name for name in FORMULAS | POOLS if arguments.data or name != "cof"]
    names, seeds = (names[:3], range(1)) if arguments.quick else (names, range(5))
    kept = Results(arguments.out / "prediction-peers.jsonl")

    def median(method, name):
        runs = {(method, name, seed): partial(score, method, name, seed, arguments.data) for seed in seeds}
        return np.median([kept.get(key, run) if method in PEERS else run() for key, run in runs.items()], axis=0)

    rmse, coverage = np.array([[median(method, name) for method in methods] for name in names]).transpose(2, 0, 1)
    best = rmse[:, [method in PEERS for method in methods]].min(1)
    ratios = rmse / best[:, None]
    print("RMSE over the best peer's\n")
    rows = [[name, low, *row] for name, low, row in zip(names, best, ratios, strict=True)]
    table(["problem", "best peer's RMSE", *methods], [*rows, ["geometric mean", "", *gmean(ratios)]])
    print("Coverage of the 95% interval\n")
    rows = [[name, *row] for name, row in zip(names, coverage, strict=True)]
    table(["problem", *methods], [*rows, ["mean", *coverage.mean(0)]])


if __name__ == "__main__":
    main(parser(__doc__).parse_args())
