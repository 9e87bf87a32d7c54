"""Predicting where unfinished runs end, and campaigns that stop runs early, beside the peers."""

import warnings
from functools import cache, partial

import numpy as np
import torch
from scipy.stats import gmean, spearmanr

import mfbo
from benchmarks.common import Results, parser, stacked, table
from benchmarks.optimisers import BUDGET, baseline, costs_to_targets, lookup
from mfbo.models import RecursiveAR1GP, SpaceTimeGP
from mfbo.problems import Duct

FULL, CUT = 4, 36
CURVES = ("taskset_lstm128", "taskset_vrnn64")
CHECKPOINTS = {"duct": [30, 60, 90, 150], "lcbench": [5, 15, 50], **dict.fromkeys(CURVES, [5, 15, 50])}  # noqa: RUF024


def formula(name):
    """Designs, histories and their limits."""
    x = np.random.default_rng(0).random((400, 4))
    a, b, c, d = x.T[..., None]
    if name == "drift":
        t, limits = np.arange(1.0, 151), np.sin(3 * a) + b**2 + 0.5 * c
        return x[:, :3], limits + 8 * np.exp(-t / 3) + 0.02 * (1 + b) * np.exp(-t / 60), limits[:, 0]
    t, limits = np.arange(1.0, 301), np.sin(5 * a) + np.cos(4 * b) + 0.5 * np.sin(6 * a * c + 3 * d)
    return (
        x,
        limits + 2 * np.exp(-t / 40) * np.cos(2 * np.pi * t * (0.6 + 0.4 * a + 0.4 * c) / 25 + 2 * b),
        limits[:, 0],
    )


@cache
def data_of(name, data, real):
    """Designs, histories, and the values to predict."""
    if name in ("drift", "ringing"):
        return formula(name)
    if name == "duct":
        x, histories = Duct().candidates, Duct().histories
    elif name == "lcbench":
        columns = mfbo.tables.read_table(data / "lcbench" / "curves.csv")
        logs = ("batch_size", "learning_rate", "max_units")
        x = np.column_stack([np.log(v) if key in logs else v for key, v in list(columns.items())[1:8]])
        histories = np.column_stack(list(columns.values())[9:])
    else:
        columns = mfbo.tables.read_table(real / "curves" / f"{name}.csv")
        x, histories = (np.column_stack([v for key, v in columns.items() if key[0] == first]) for first in "xt")
    x = x[:, np.ptp(x, axis=0) > 0]
    return (x - x.min(0)) / np.ptp(x, axis=0), histories, histories[:, -1]


def one_draw(name, cut, seed, arguments):
    """Each method's error over the rule of thumb's, and its coverage."""
    x, histories, targets = data_of(name, arguments.data, arguments.real)
    rows = np.random.default_rng(seed).permutation(len(x))[: FULL + CUT]
    x, histories, truth = x[rows], histories[rows], targets[rows[FULL:]]
    seen, final = [*histories[:FULL], *histories[FULL:, :cut]], 50 if name in ("lcbench", *CURVES) else None

    def error(values):
        return 1 - spearmanr(values, truth)[0] if name in CURVES else np.sqrt(np.mean((values - truth) ** 2))

    def gaussian(model):
        posterior = model.fit().target().posterior(torch.tensor(x[FULL:, None]))
        mean, deviation = posterior.mean.flatten().numpy(), posterior.covariance_matrix.flatten().sqrt().numpy()
        return mean, mean - 1.96 * deviation, mean + 1.96 * deviation

    surrogate = mfbo.Surrogate().fit_histories(x, seen, final_time=final)
    lasts = torch.tensor(np.r_[histories[:, cut - 1], histories[:FULL, -1]])[:, None]
    found = [
        gaussian(SpaceTimeGP.from_histories(x, seen, final_time=final)),
        (surrogate.predict(x[FULL:]), *surrogate.interval(x[FULL:])),
        gaussian(SpaceTimeGP.from_histories(x, seen, final_time=final, forecast=False)),
        gaussian(RecursiveAR1GP(stacked([x, x[:FULL]]), lasts)),
    ]
    rule = min(error(histories[FULL:, cut - 1]), error(histories[FULL:, cut // 2 : cut].mean(1)))
    return [[error(mean) / rule, np.mean((lower <= truth) & (truth <= upper))] for mean, lower, upper in found]


def predictions(names, arguments):
    cuts = {"duct": (30, 50, 75), "drift": (40,), "ringing": (60,)}
    cases = [(name, cut) for name in [*names, "drift", "ringing"] for cut in cuts.get(name, (15,))]
    seeds = range(100, 101 if arguments.quick else 105)
    found = np.array([np.median([one_draw(*case, seed, arguments) for seed in seeds], axis=0) for case in cases])
    rows = [
        [name, cut, *(f"{a:.2f} ({b:.2f})" for a, b in each)] for (name, cut), each in zip(cases, found, strict=True)
    ]
    rows.append(["geometric mean", "", *(f"{value:.2f}" for value in gmean(found[..., 0]))])
    table(["histories", "cut at", "SpaceTimeGP", "Surrogate", "forecast=False", "AR1 on last values"], rows)


# Each search yields `(cost in full runs, 1 for a finished run or else 0, value)`.


def ours(x, histories, checkpoints, seed, **options):
    length = checkpoints[-1]
    campaign = mfbo.Campaign(candidates=x, checkpoints=checkpoints, budget=BUDGET * length, seed=seed, **options)
    while trials := campaign.ask():
        (trial,) = trials
        part = histories[trial.index, trial.start : trial.stop]
        campaign.tell(trial, part)
        yield len(part) / length, int(trial.stop == length), part[-1]


def botorch(x, histories, checkpoints, seed):
    yield from ((1.0, 1, value) for _, _, value in baseline(lookup(x, histories[:, -1:], [1.0], BUDGET), seed))


def hyperband(x, histories, checkpoints, seed):
    """Optuna's TPE and Hyperband pruner. A suggestion is moved to the nearest row that has not been run."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    length, free = checkpoints[-1], list(range(len(x)))
    pruner = optuna.pruners.HyperbandPruner(checkpoints[0], length, reduction_factor=3)
    sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True)
    study = optuna.create_study(sampler=sampler, pruner=pruner, study_name=f"seed {seed}")
    while free:
        trial = study.ask()
        wanted = [trial.suggest_float(f"x{i}", 0, 1) for i in range(x.shape[1])]
        history = histories[free.pop(int(np.square(x[free] - wanted).sum(1).argmin()))]
        for step, value in enumerate(history, 1):
            trial.report(value, step)
            if step < length and trial.should_prune():
                break
        study.tell(trial, *((value,) if step == length else (None, optuna.trial.TrialState.PRUNED)))
        yield step / length, int(step == length), value


SEARCHES = {
    "auto": ours,
    "space-time": partial(ours, model="space-time"),
    "BoTorch on full runs": botorch,
    "Optuna with Hyperband": hyperband,
}


def campaigns(names, arguments):
    means = []
    for name in names:
        x, histories, finals = data_of(name, arguments.data, arguments.real)
        targets = np.sort(finals)[[round(0.03 * len(x)) - 1, round(0.01 * len(x)) - 1, 0]]
        case, means = lookup(x, histories[:, -2:], [0, 1], BUDGET), [*means, []]
        for method in arguments.methods:
            kept = Results(arguments.out / "checkpoints" / f"{name}-{method}.jsonl")

            def search(seed, runs=partial(SEARCHES[method], x, histories, CHECKPOINTS[name]), ends=(case, targets)):  # noqa: B008
                return costs_to_targets(*ends, runs(seed))

            seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
            means[-1].append(float(np.mean([kept.get((seed,), partial(search, seed))["costs"] for seed in seeds])))
    rows = [[name, *each] for name, each in zip(names, means, strict=True)]
    table(["full runs' worth to the targets", *arguments.methods], [*rows, ["geometric mean", *gmean(means).tolist()]])


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument(
        "--parts", nargs="+", choices=["predictions", "campaigns"], default=["predictions", "campaigns"]
    )
    options.add_argument("--methods", nargs="+", choices=SEARCHES, default=list(SEARCHES))
    options.add_argument("--seeds", type=int, default=10)
    options.add_argument("--first-seed", type=int, default=100, help="the defaults were chosen on seeds below 100")
    given = options.parse_args()
    tables = ["duct", *["lcbench"] * bool(given.data), *(CURVES if given.real else ())]
    with warnings.catch_warnings(action="ignore"):
        for part in given.parts:
            {"predictions": predictions, "campaigns": campaigns}[part](tables, given)
