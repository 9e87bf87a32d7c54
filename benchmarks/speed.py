"""Times on one thread, beside the peers. Run nothing else meanwhile."""

import warnings
from functools import partial

import numpy as np
import torch
from botorch.acquisition import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import AffineFidelityCostModel, SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf_mixed
from scipy.linalg import lapack

import mfbo
from benchmarks import regressors
from benchmarks.common import by_level, dataset, parser, seconds, table
from mfbo._kriging.regression import Regression
from mfbo.models import RecursiveAR1GP, SpaceTimeGP
from mfbo.problems import Duct, Hartmann6, Mesh


def inversion_seconds(rows):
    """The time to invert a matrix through its Cholesky factor."""
    matrix = np.eye(rows) + 0.5
    return seconds(lambda: lapack.dpotri(lapack.dpotrf(matrix, lower=1)[0], lower=1), 7)


def floor_seconds(function):
    """The time that the factorisations and inversions made by a call would take on their own."""
    calls, solve, slope = [], Regression.__init__, Regression.slope
    Regression.__init__ = lambda self, K, *rest: (calls.append((len(K), False)), solve(self, K, *rest))[1]
    Regression.slope = lambda self, *rest: (calls.append((len(self.factor), True)), slope(self, *rest))[1]
    try:
        function()
    finally:
        Regression.__init__, Regression.slope = solve, slope
    total = 0.0
    for rows, inverted in set(calls):
        matrix = np.eye(rows) + 0.5
        step = partial(lapack.dpotri, lapack.dpotrf(matrix, lower=1)[0]) if inverted else partial(lapack.dpotrf, matrix)
        total += calls.count((rows, inverted)) * seconds(partial(step, lower=1), 7)
    return total


def fits(quick):
    """Returns the time of BoTorch's last fit."""
    rows = []
    for name, sizes in [("park", (100, 20)), ("borehole", (400, 80)), ("borehole", (1000, 200))][: 1 if quick else 3]:
        X, Y, _, _ = dataset(name, 0, sizes=sizes)
        ours, peers = seconds(partial(regressors.ar1, X, Y), 5 if sizes[0] < 1000 else 1), [""] * 5
        if sizes[0] < 1000:
            repeats = 3 if sizes[0] < 400 else 1
            smt, stock = (
                seconds(partial(f, X, Y), repeats) for f in (regressors.smt_mfk, regressors.botorch_multi_fidelity)
            )
            single = seconds(partial(regressors.smt_mfk, X, Y, n_start=1), repeats)
            surrogate = seconds(partial(mfbo.Surrogate().fit, *by_level(X, Y)), 3)
            peers = [smt / ours, single / ours, stock / ours, surrogate, stock / surrogate]
        floor = floor_seconds(partial(regressors.ar1, X, Y))
        rows.append(
            [f"{name}, {sizes[0]} + {sizes[1]}", ours, *peers, ours / inversion_seconds(sizes[0]), ours / floor]
        )
    columns = ["SMT over it", "SMT, one start", "BoTorch", "Surrogate (s)", "BoTorch over it"]
    table(["fit", "AR1 (s)", *columns, "AR1 in inversions", "over the floor"], rows)
    return stock


def entropy_iteration(X, Y):
    """A step of BoTorch's multi-fidelity loop, with its default candidate count and a modest search."""
    model = regressors.fitted(SingleTaskMultiFidelityGP(X, -Y, data_fidelities=[2]))
    criterion = qMultiFidelityLowerBoundMaxValueEntropy(
        model,
        torch.rand(1000, 2, dtype=torch.float64),
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({2: 0.98}, fixed_cost=0.01)),
        project=partial(project_to_target_fidelity, target_fidelities={2: 1.0}, d=3),
    )
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
    optimize_acqf_mixed(criterion, bounds, 1, 10, [{2: 0.0}, {2: 1.0}], raw_samples=512)


def suggestions():
    """The median time of a default campaign's choices on mesh, and of BoTorch's on the same data."""
    problem, times = Mesh(), []
    campaign = mfbo.Campaign(problem.design_bounds, problem.costs, 12, seed=0)
    while True:
        trials, history = [], campaign.result().history
        ours = seconds(lambda trials=trials: trials.extend(campaign.ask()))
        if not trials:
            return np.median(times, axis=0)
        if sum(run.level for run in history) >= 2:
            data = torch.tensor([[*run.x, run.level, run.y] for run in history], dtype=torch.float64)
            times.append((ours, seconds(partial(entropy_iteration, data[:, :3], data[:, 3:]))))
        campaign.tell(trials[0], problem.functions[trials[0].level](trials[0].x))


def asks(sizes):
    """The mean of six asks in a row on Hartmann-6, the first included, in Cholesky factorisations of 1,000 rows."""
    problem, matrix, times = Hartmann6(), np.eye(1000) + 0.5, []
    campaign = mfbo.Campaign(problem.design_bounds, problem.costs, 1000, seed=0)
    designs = np.random.default_rng(0).random((sizes[0], 6))
    for level, size in enumerate(sizes):
        for x in designs[:size]:
            campaign.add(x, level, problem.functions[level](x))
    for _ in range(6):
        times.append(seconds(campaign.ask))
        (trial,) = campaign.pending()
        campaign.tell(trial, problem.functions[trial.level](trial.x))
    return float(np.mean(times)), float(np.mean(times)) / seconds(partial(np.linalg.cholesky, matrix), 15)


def leave_one_out():
    X, Y, _, _ = dataset("borehole", 0, sizes=(400, 80))
    model = RecursiveAR1GP(X, Y).fit()

    def refit():
        for row in range(400, 480):
            keep = torch.arange(480) != row
            other = RecursiveAR1GP(X[keep], Y[keep])
            other.load_state_dict(model.state_dict())
            other.posterior(X[row : row + 1])

    return seconds(model.cross_validate, 5), seconds(refit)


def main(arguments):
    torch.manual_seed(0)
    regressors.ar1(*dataset("forrester", 0)[:2])  # imports and caches are not part of a fit
    stock_fit = fits(arguments.quick)
    pairs = {"one suggestion on mesh; BoTorch's entropy search": suggestions()}
    sizes = [(300, 25), (2900, 100)][: 1 if arguments.quick else 2]
    table(["an ask with", "seconds", "factorisations"], [[f"{a} + {b} runs", *asks((a, b))] for a, b in sizes])
    if not arguments.quick:
        pairs["leave-one-out at 400 + 80; refitting at fixed ranges"] = leave_one_out()
        duct, data = Duct(), dataset("duct", 0)[:2]
        peer = seconds(partial(regressors.botorch_multi_task, *data))
        for name in ("markovian", "symmetric"):
            pairs[f"{name} LMC on duct; MultiTaskGP"] = seconds(partial(getattr(regressors, name), *data), 3), peer
        ours = seconds(lambda: SpaceTimeGP.from_histories(duct.candidates, duct.histories).fit())
        pairs["space-time on 45,000 rows; BoTorch at 400 + 80"] = ours, stock_fit
    table(["task; compared with", "ours (s)", "theirs (s)", "ratio"], [[k, a, b, b / a] for k, (a, b) in pairs.items()])


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(parser(__doc__).parse_args())
