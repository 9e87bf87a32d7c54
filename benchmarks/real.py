"""The cost to reach good designs on real problems, beside the peers. Finished searches are kept, so it can resume."""

import json
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.common import Results, parser, real_pool, table
from benchmarks.optimisers import Case, baseline, lookup, optuna_gp, ours
from benchmarks.simulators import SIMULATORS
from mfbo._strategies import STRATEGIES

BUDGET = 30
REFERENCE = json.loads(Path(__file__).with_name("real.json").read_text())
"""Each problem's three targets, and the figure of BoTorch's default search from 12 seeds, or 5 for a simulator."""
SET_ASIDE = ("polarizability", "hoip_full", "taskset_vrnn64", "wing")
"""No default of a strategy was chosen on these."""
PEERS = {"exact BoTorch": partial(baseline, exact=True, most_initial=10), "Optuna": optuna_gp}
METHODS = {
    **{strategy: partial(ours, strategy=strategy) for strategy in STRATEGIES},
    "BoTorch": partial(baseline, most_initial=10),
    **PEERS,
}


def case_of(name, folder):
    if name in SIMULATORS:
        function, inputs, costs = SIMULATORS[name]
        functions = [partial(function, level=level) for level in range(len(costs))]
        return Case(functions, costs, REFERENCE[name]["targets"][-1], 0.0, BUDGET, [(0, 1)] * inputs)
    x, y, facts = real_pool(name, folder)
    x = x[:, np.ptp(x, axis=0) > 0]
    return lookup((x - x.min(0)) / np.ptp(x, axis=0), -y if facts["maximize"] else y, facts["costs"], BUDGET)


def costs_to_targets(case, targets, runs):
    """What was spent when a top-level run first met each target, or the budget if none did; and the runs per level."""
    reached, spent, counts = np.full(len(targets), np.inf), 0.0, [0] * len(case.costs)
    for cost, level, value in runs:
        spent += cost
        counts[level] += 1
        if level == case.top:
            reached[np.isinf(reached) & (value <= np.array(targets) + 1e-9)] = spent
        if spent >= BUDGET or np.isfinite(reached).all():
            break
    return {"costs": np.minimum(reached, BUDGET).tolist(), "runs": counts}


def figures(name, method, arguments):
    """One figure for each seed."""
    if method == "Optuna" and name not in SIMULATORS:
        return []
    case, kept = case_of(name, arguments.real), Results(arguments.out / "real" / f"{name}-{method}.jsonl")
    count = 1 if arguments.quick else arguments.simulator_seeds if name in SIMULATORS else arguments.seeds

    def search(seed):
        return costs_to_targets(case, REFERENCE[name]["targets"], METHODS[method](case, seed))

    seeds = range(arguments.first_seed, arguments.first_seed + count)
    return [np.mean(kept.get((seed,), partial(search, seed))["costs"]) for seed in seeds]


def plot(ratios, path):
    import matplotlib.pyplot as plt

    names = sorted(ratios, key=lambda name: -ratios[name][1])
    figure, axes = plt.subplots(figsize=(7, 0.9 + 0.26 * len(names)), layout="constrained")
    axes.bar_label(axes.barh(names, [ratios[name][1] for name in names]), fmt="%.2f", padding=-26, color="white")
    axes.axvline(1, color="0.2")
    axes.set(xlabel="cost to reach good designs, where the best single-fidelity search needs 1", xlim=(0, 1.1))
    figure.savefig(path, dpi=100)


def main(arguments):
    names = arguments.problems or [name for name in REFERENCE if arguments.real or name in SIMULATORS]
    first, rows, ratios = arguments.methods[0], [], {}
    for name in names:
        found = {method: figures(name, method, arguments) for method in arguments.methods}
        means = {method: float(np.mean(values)) for method, values in found.items() if values}
        stored = REFERENCE[name]["baseline"]
        best = min([stored, *(means[method] for method in ("BoTorch", *PEERS) if method in means)])
        ratios[name] = [means.get(first, np.nan) / stored, means.get(first, np.nan) / best]
        error = float(np.std(found[first], ddof=1) / np.sqrt(len(found[first]))) if len(found[first]) > 1 else np.nan
        rows.append([name, stored, *(means.get(each, "") for each in found), *ratios[name], error / stored])
    table(["problem", "stored BoTorch", *arguments.methods, "over stored", "over the best peer", "its error"], rows)
    groups = {"all": names, "set aside": [name for name in names if name in SET_ASIDE]}
    groups["the others"] = [name for name in names if name not in SET_ASIDE]
    rows = [[label, *gmean([ratios[name] for name in group])] for label, group in groups.items() if group]
    table(["geometric mean", "over stored", "over the best peer"], rows)
    plot(ratios, arguments.out / "real.png")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=REFERENCE)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=["auto", *PEERS])
    options.add_argument("--seeds", type=int, default=12)
    options.add_argument("--simulator-seeds", type=int, default=5)
    options.add_argument("--first-seed", type=int, default=100, help="the defaults were chosen on seeds below 100")
    main(options.parse_args())
