"""`Surrogate` on real pools, beside the peers and its top level alone; over decades; on AR1 data; and its links."""

import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.stats import gmean, norm

import mfbo
from benchmarks import regressors
from benchmarks.common import FORMULAS, Results, by_level, dataset, parser, real_names, real_pool, stacked, table
from benchmarks.prediction import accuracy

PEERS = ("SingleTaskMultiFidelityGP", "SingleTaskGP", *(["SMT MFK"] if find_spec("smt") else []))
PROBABILITIES = (0.5, 0.8, 0.95)


def rmse(predicted, truth):
    return float(np.sqrt(np.mean((predicted - truth) ** 2)))


def coverage(surrogate, x, truth, probability=0.95):
    lower, upper = surrogate.interval(x, probability)
    return float(np.mean((lower <= truth) & (truth <= upper)))


def scores(X, Y, x, truth):
    """The RMSE and the coverage of a surrogate of these levels."""
    surrogate = mfbo.Surrogate().fit(X, Y)
    return rmse(surrogate.predict(x), truth), coverage(surrogate, x, truth)


def pool_data(name, seed, folder):
    """80 rows at the cheapest level and 12 of them at the top, and up to 400 others with their top-level values."""
    x, y, _ = real_pool(name, folder)
    order = np.random.default_rng(seed).permutation(len(x))
    fresh = order[80:480]
    return [x[order[:80]], x[order[:12]]], [y[order[:80], 0], y[order[:12], -1]], x[fresh], y[fresh, -1]


def pool_score(method, name, seed, folder):
    X, Y, x, truth = pool_data(name, seed, folder)
    if method == "Surrogate":
        return scores(X, Y, x, truth)
    torch.manual_seed(seed)
    predict = (regressors.OURS | regressors.PEERS)[method](stacked(X), torch.tensor(np.concatenate(Y))[:, None])
    return accuracy(*predict(torch.tensor(x)), truth)


def pools(arguments):
    methods, seeds, names = ("Surrogate", "AR1", *PEERS), range(1 if arguments.quick else 5), real_names(arguments.real)
    kept = Results(arguments.out / "surrogate-peers.jsonl")

    def median(method, name):
        runs = {(method, name, seed): partial(pool_score, method, name, seed, arguments.real) for seed in seeds}
        return np.median([kept.get(key, run) if method in PEERS else run() for key, run in runs.items()], axis=0)

    errors, shares = np.array([[median(method, name) for method in methods] for name in names]).transpose(2, 0, 1)
    ratios = errors / errors[:, 2:].min(1, keepdims=True)
    print("RMSE over the best peer's, and the coverage of the 95% interval\n")
    rows = [[name, *a, *b] for name, a, b in zip(names, ratios, shares, strict=True)]
    table(["pool", *methods, *methods], [*rows, ["mean", *gmean(ratios), *shares.mean(0)]])


def beside_the_top_level(cases, seeds):
    """A table of `cases`, each of which maps a seed to data. It gives means, since a median hides a bad seed."""
    rows = []
    for name, data_of in cases.items():
        sets = map(data_of, seeds)
        found = [[*scores(X, Y, *rest), *scores(X[1], Y[1], *rest)] for X, Y, *rest in sets]
        errors, shares, errors_alone, _ = np.transpose(found)
        ratios = errors / errors_alone
        rows.append([name, shares.mean(), shares.min(), gmean(ratios), ratios.max()])
    shares, _, ratios, _ = np.array([row[1:] for row in rows]).T
    header = ["problem", "coverage", "on the worst seed", "RMSE over the top level's alone", "on the worst seed"]
    table(header, [*rows, ["mean", shares.mean(), "", gmean(ratios), ""]])


def alone(arguments):
    cases = {name: partial(pool_data, name, folder=arguments.real) for name in real_names(arguments.real)}
    beside_the_top_level(cases, range(1 if arguments.quick else 10))


def decades_data(dim, rows, top_rows, seed):
    """Ten to the power of a smooth random function that spans six, and of one that is correlated with it."""
    rng = np.random.default_rng([seed, dim])
    x = rng.random((rows + 300, dim))

    def waves(lengthscale):
        frequencies = rng.normal(size=(dim, 200)) / (lengthscale * np.sqrt(dim))
        return np.cos(x @ frequencies + rng.uniform(0, 2 * np.pi, 200)) @ rng.normal(size=200)

    response, error = waves(0.35), waves(0.5)
    cheap, top = 10 ** (6 / np.ptp(response) * np.array([0.9 * response + 0.15 * error, response]))
    return [x[:rows], x[:top_rows]], [cheap[:rows], top[:top_rows]], x[rows:], top[rows:]


def decades(arguments):
    sizes = [(2, 40, 8), (4, 80, 12)]
    cases = {"{} inputs, {} + {} rows".format(*each): partial(decades_data, *each) for each in sizes}
    beside_the_top_level(cases, range(1 if arguments.quick else 10))


def simulated(dim, top_rows, seed):
    """Two nested levels with Matérn 5/2 kernels. The ranges, rho and the difference's size are drawn too."""
    rng, rows = np.random.default_rng([1000 + seed, dim, top_rows]), 10 * dim + 20
    x, processes = rng.random((rows + 200, dim)), []
    for shift in (-0.3, 0.3):
        z = x / (0.4 * np.sqrt(dim) * np.exp(shift + 0.5 * rng.normal(size=dim)))
        r = np.sqrt(5) * cdist(z, z)
        matrix = (1 + r + r**2 / 3) * np.exp(-r) + 1e-10 * np.eye(len(x))
        processes.append(np.linalg.cholesky(matrix) @ rng.normal(size=len(x)))
    top = rng.uniform(0.5, 2) * processes[0] + 10 ** rng.uniform(-1, 0) * processes[1]
    return [x[:rows], x[:top_rows]], [processes[0][:rows], top[:top_rows]], x[rows:], top[rows:]


def calibration(arguments):
    rows = []
    for dim, top_rows, draws in [(d, *each) for d in (2, 6) for each in ((3, 80), (5, 60), (12, 30), (30, 20))]:
        shares = []
        for seed in range(2 if arguments.quick else draws):
            X, Y, x, truth = simulated(dim, top_rows, seed)
            surrogate = mfbo.Surrogate().fit(X, Y)
            mean, variance = regressors.ar1(stacked(X), torch.tensor(np.concatenate(Y))[:, None])(torch.tensor(x))
            misses = np.abs(mean - truth) / np.sqrt(variance)
            gaussian = [np.mean(misses <= norm.ppf(0.5 + p / 2)) for p in PROBABILITIES]
            shares.append([*(coverage(surrogate, x, truth, p) for p in PROBABILITIES), *gaussian])
        error = np.std(shares, axis=0, ddof=1)[:3].max() / np.sqrt(len(shares))
        rows.append([dim, top_rows, len(shares), *np.mean(shares, axis=0), error])
    columns = [f"{model} {p:.0%}" for model in ("Surrogate", "AR1") for p in PROBABILITIES]
    table(["inputs", "top rows", "draws", *columns, "standard error"], rows)


def emukit_rmse(X, Y, x, truth):
    """Emukit's non-linear model, set up as in its tutorial."""
    from emukit.multi_fidelity.convert_lists_to_array import convert_x_list_to_array, convert_xy_lists_to_arrays
    from emukit.multi_fidelity.models.non_linear_multi_fidelity_model import (
        NonLinearMultiFidelityModel,
        make_non_linear_kernels,
    )
    from GPy.kern import RBF

    np.random.seed(0)
    data = convert_xy_lists_to_arrays([each[:, None] for each in X], [each[:, None] for each in Y])
    model = NonLinearMultiFidelityModel(*data, 2, make_non_linear_kernels(RBF, 2, 1), optimization_restarts=5)
    for level in model.models:
        level.Gaussian_noise.variance.fix(0)
    model.optimize()
    return rmse(model.predict(convert_x_list_to_array([x[:, None]] * 2)[len(x) :])[0][:, 0], truth)


def wave_data(seed):
    """`sin(8 pi x)` at 50 even points, and `(x - sqrt 2) sin^2(8 pi x)` at 14 of them: spread evenly, or at random."""
    low, x = np.linspace(0, 1, 50), np.linspace(0, 1, 500)
    rows = np.random.default_rng(seed).permutation(50)[:14] if seed else np.linspace(0, 49, 14).round().astype(int)
    top, truth = ((each - np.sqrt(2)) * np.sin(8 * np.pi * each) ** 2 for each in (low[rows], x))
    return [low, low[rows]], [np.sin(8 * np.pi * low), top], x, truth


def links(arguments):
    rows = []
    for seed in range(1 if arguments.quick else 6):
        X, Y, x, truth = wave_data(seed)
        ours = [rmse(mfbo.Surrogate(link=link).fit(X, Y).predict(x), truth) for link in ("auto", "linear")]
        rows.append(
            [f"random {seed}" if seed else "even", *ours, emukit_rmse(X, Y, x, truth) if arguments.emukit else ""]
        )
    table(["the 14 points", "Surrogate", "with a linear link", "Emukit"], rows)
    rows = []
    for name in [name for name in FORMULAS if name != "ishigami"]:
        ratios = []
        for seed in range(1 if arguments.quick else 5):
            X, Y, x, truth = dataset(name, seed)
            free, linear = (mfbo.Surrogate(link=link).fit(*by_level(X, Y)) for link in ("auto", "linear"))
            errors = [rmse(linear.predict(x), truth), rmse(regressors.ar1(X, Y)(x)[0], truth)]
            ratios.append([*(rmse(free.predict(x), truth) / np.array(errors)), coverage(free, x, truth)])
        rows.append([name, *gmean(ratios)])
    table(["problem", "RMSE over a linear link's", "over AR1's", "coverage"], rows)


PARTS = {"pools": pools, "alone": alone, "decades": decades, "calibration": calibration, "links": links}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options.add_argument("--emukit", action="store_true", help="compare with Emukit, which must be installed")
    given = options.parse_args()
    with warnings.catch_warnings(action="ignore"):
        for part in [part for part in given.parts if given.real or part not in ("pools", "alone")]:
            PARTS[part](given)
