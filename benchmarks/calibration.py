"""How often what a search believes and prints holds, on subsets of the real pools, after a budget of 10."""

from functools import partial

import numpy as np
import torch
from scipy.special import ndtr
from scipy.stats import rankdata

from benchmarks.common import Results, parser, real_names, table
from benchmarks.subsets import campaign_on, subset
from mfbo._campaign.results.findings import LITTLE, is_settled, snapshot_of
from mfbo._strategies.diagnostics import estimates
from mfbo._strategies.models import Models

BUDGET = 10


def predicted_rank(campaign, trial, value):
    """The probability that the search's model gave to a worse value than this top-level run's."""
    snapshot = snapshot_of(campaign.result())
    state = snapshot.search_state()
    model = campaign._asker._models(snapshot.problem).hierarchy(state, [0, 1])
    with torch.no_grad():
        means, variances = model.member_moments(torch.from_numpy(np.r_[state.space.u[trial.index], 1.0])[None])
    return float(ndtr((model.warp(np.array(-value)) - means.numpy()[:, 0]) / variances[:, 0, 0].sqrt().numpy()).mean())


def search(part, seed):
    """The result, the rows that were run at the top level, and `predicted_rank` of those after the second."""
    campaign, rows, ranks = campaign_on(part, seed, BUDGET), [], []
    while trials := campaign.ask():
        (trial,) = trials
        value = part.y[trial.index, trial.level]
        if trial.level and len(rows) >= 2:
            ranks.append(predicted_rank(campaign, trial, value))
        rows += [trial.index] * trial.level
        campaign.tell(trial, value)
    return campaign.result(), rows, ranks


def true_worth(result, part, rows):
    """The median error of a fit to the top level's runs alone, over that of the search's model, on the other rows."""
    state = snapshot_of(result).search_state()
    designs, values = np.delete(state.space.u, rows, axis=0), np.delete(part.y[:, 1], rows)
    alone, both = (np.median(np.abs(-estimates(state, Models(), designs, each) - values)) for each in ([1], [0, 1]))
    return float(alone / both)


def case(name, seed, folder):
    """What one search printed, beside the truth. Gains are shares of the best row's lead over the median one."""
    part = subset(name, seed, folder)
    result, rows, ranks = search(part, seed)
    top, level = part.y[:, 1], result.levels[0]
    lead = np.median(top) - top.min()
    judged = level.correlation is not None
    return {
        "correlation": [level.correlation, *level.correlation_interval] if judged else None,
        "true correlation": float(np.corrcoef(part.y.T)[0, 1]),
        "worth": [level.worth, *level.worth_interval] if judged else None,
        "true worth": true_worth(result, part, rows),
        "gain": [each / lead for each in (result.expected_gain, *result.gain_interval)],
        "true gain": float((result.fun - top.min()) / lead),
        "settled": bool(is_settled(result)),
        "ranks": ranks,
        "ran a worst row": bool((rankdata(top, "min")[rows] > 0.95 * len(top)).any()),
    }


def against_truth(cases, figure):
    """The printed values, the true ones, and how often the interval held."""
    known = [each for each in cases if each[figure] is not None]
    printed, lower, upper = np.array([each[figure] for each in known]).T
    true = np.array([each[f"true {figure}"] for each in known])
    return printed, true, float(np.mean((lower <= true) & (true <= upper)))


def share(flags):
    return f"{sum(flags)} of {len(flags)}"


def measures(cases):
    printed, true, held = against_truth(cases, "correlation")
    yield "`correlation`: the median error, and the 90th percentile", *np.quantile(abs(printed - true), [0.5, 0.9])
    yield "How often its 90% interval holds", held
    printed, true, held = against_truth(cases, "worth")
    factors = np.exp(abs(np.log(printed / true)))
    yield "`worth`: the median factor by which it is off, and the 90th percentile", *np.quantile(factors, [0.5, 0.9])
    yield "How often its 90% interval holds", held
    printed, true, held = against_truth(cases, "gain")
    for name, third in zip(("lowest", "middle", "highest"), np.array_split(printed.argsort(), 3), strict=True):
        label = f"`expected_gain` and what was left: their means in its {name} third"
        yield label, printed[third].mean(), true[third].mean()
    yield "How often its 90% interval holds", held
    for settled, words in ((True, '"Little is left to gain"'), (False, "Other searches")):
        little = [each["true gain"] < LITTLE for each in cases if each["settled"] == settled]
        yield f"{words}: how often under 1% was left", share(little)
    ranks = np.concatenate([each["ranks"] for each in cases])
    yield (
        "How often the 95% interval holds at the designs that the top level then runs",
        np.mean(abs(ranks - 0.5) < 0.475),
    )
    worst = [each["ran a worst row"] for each in cases if each["true correlation"] > 0.8]
    yield "Searches with a top-level run among the worst 5%, where the correlation is above 0.8", share(worst)


def main(arguments):
    cases = []
    for name in arguments.problems or real_names(arguments.real):
        kept = Results(arguments.out / "calibration" / f"{name}.jsonl")
        for seed in range(1 if arguments.quick else arguments.seeds):
            cases.append(kept.get((seed,), partial(case, name, seed, arguments.real)))
    rows = [
        [label, ", ".join(each if isinstance(each, str) else f"{each:.2g}" for each in figures)]
        for label, *figures in measures(cases)
    ]
    table([f"over {len(cases)} searches", "figure"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+")
    options.add_argument("--seeds", type=int, default=4)
    main(options.parse_args())
