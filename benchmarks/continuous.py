"""`ContinuousFidelityGP` beside `SingleTaskMultiFidelityGP` at random fidelities, and as an extrapolator of meshes."""

import time
import warnings
from functools import partial

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.transforms import Normalize
from botorch.test_functions import AugmentedBranin, AugmentedHartmann, AugmentedRosenbrock
from scipy.stats import gmean, qmc

from benchmarks.common import parser, table
from benchmarks.prediction import accuracy
from benchmarks.regressors import fitted, predictor
from benchmarks.simulators import plate_stress
from mfbo.models import ContinuousFidelityGP

PROBLEMS = {
    "Branin": (AugmentedBranin(), 1, 40),
    "Hartmann": (AugmentedHartmann(), 1, 120),
    "Rosenbrock": (AugmentedRosenbrock(dim=4), 2, 50),
}
MESHES, REFERENCE = (6, 8, 11, 14, 20, 28), (112, 160)


def one_draw(problem, columns, rows, seed):
    """Each model's RMSE at the target, coverage and seconds to fit."""
    torch.manual_seed(seed)
    (low, high), fidelities = problem.bounds, list(range(problem.dim - columns, problem.dim))
    X, fresh = (low + (high - low) * torch.rand(count, problem.dim, dtype=torch.float64) for count in (rows, 500))
    fresh[:, fidelities] = 1
    Y, scaling = problem(X)[:, None], Normalize(problem.dim, bounds=problem.bounds)

    def peer(linear):
        options = {"data_fidelities": fidelities, "linear_truncated": linear, "input_transform": scaling}
        return fitted(SingleTaskMultiFidelityGP(X, Y, **options))

    def scored(build):
        began = time.perf_counter()
        try:
            model = build()
        except ModelFittingError:
            return [np.nan] * 3
        seconds = time.perf_counter() - began
        return [*accuracy(*predictor(model)(fresh), problem(fresh).numpy()), seconds]

    ours = ContinuousFidelityGP(X, Y, data_fidelities=fidelities)
    return [scored(build) for build in (ours.fit, partial(peer, True), partial(peer, False))]


def random_fidelities(seeds):
    """The peer is the more accurate of BoTorch's two kernels, over the draws that it could fit."""
    rows, failed = [], 0
    for name, case in PROBLEMS.items():
        draws = np.array([one_draw(*case, seed) for seed in seeds])
        (rmse, coverage, seconds), *peers = np.nanmedian(draws, axis=0)
        peer, failed = peers[np.nanargmin([each[0] for each in peers])], failed + np.isnan(draws[..., 0]).sum(0)
        rows.append([name, case[2], rmse / peer[0], coverage, peer[1], peer[2] / seconds])
    header = ["problem", "rows", "RMSE over BoTorch's", "coverage", "BoTorch's", "times faster"]
    table(header, [*rows, ["geometric mean", "", *gmean([row[2:] for row in rows]).tolist()]])
    table(["failed fits", "of BoTorch's linear kernel", "of its other kernel"], [list(map(str, failed))])


def mesh_study(designs):
    """Every design on every mesh. The truth is Richardson's first-order limit of two far finer meshes."""
    x = qmc.LatinHypercube(4, rng=0).random(designs)
    values = np.array([[plate_stress(u, count) for count in (*MESHES, *REFERENCE)] for u in x])
    truth = values[:, -1] + (values[:, -1] - values[:, -2]) * REFERENCE[0] / (REFERENCE[1] - REFERENCE[0])
    X = torch.tensor([[*u, 1 / count] for u in x for count in MESHES])
    model = ContinuousFidelityGP(X, torch.tensor(values[:, : len(MESHES)]).reshape(-1, 1), target=0).fit()
    rmse, coverage = accuracy(*predictor(model.target())(torch.tensor(x)), truth)
    finest = float(np.sqrt(np.mean((values[:, len(MESHES) - 1] - truth) ** 2)))
    table(
        ["RMSE of the finest mesh", "extrapolated", "coverage", "power"],
        [[finest, rmse, coverage, model.estimates().powers.item()]],
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--first-seed", type=int, default=100, help="the defaults were chosen on seeds below 100")
    options.add_argument("--parts", nargs="+", choices=["random", "mesh"], default=["random", "mesh"])
    arguments = options.parse_args()
    with warnings.catch_warnings(action="ignore"):
        if "random" in arguments.parts:
            random_fidelities(range(arguments.first_seed, arguments.first_seed + (3 if arguments.quick else 7)))
        if "mesh" in arguments.parts:
            mesh_study(4 if arguments.quick else 12)
