"""The cost to reach the optimum, for every strategy and the peers. Finished searches are kept, so it can resume."""

from functools import partial

import numpy as np

from benchmarks.common import Results, parser, table
from benchmarks.optimisers import CASES, HELD_OUT, baseline, mfsego, optuna_gp, ours, screening, trace
from mfbo._strategies import STRATEGIES

METHODS = {
    "baseline": baseline,
    "exact": partial(baseline, exact=True),
    "optuna": optuna_gp,
    **{strategy: partial(ours, strategy=strategy) for strategy in STRATEGIES},
    "mfsego": mfsego,
    "screening": screening,
}
PEERS = ("baseline", "exact", "optuna")


def seeds_for(method, case, arguments):
    if method in (("mfsego", "optuna") if case.bounds is None else ("screening",)):
        return []
    count = 1 if method == "screening" else 2 if arguments.quick else arguments.seeds
    count = min(count, 5) if method == "mfsego" else count  # it takes minutes a search
    return range(arguments.first_seed, arguments.first_seed + count)


def cell(runs, case):
    """The median with the nearest observed quartiles. If half never arrived, the median cost at which they stopped."""
    costs = [run["cost"] for run in runs]
    if np.isinf(np.median(costs)):
        return f"over {np.median([np.dot(run['runs'], case.costs) for run in runs if np.isinf(run['cost'])]):.0f}"
    low, high = np.quantile(costs, [0.25, 0.75], method="nearest")
    return f"{np.median(costs):.1f} ({low:.1f} to {high:.1f})" if len(costs) > 1 else f"{costs[0]:.1f}"


def plot(traces, path):
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(-(-len(traces) // 4), 4, figsize=(15, 3.4 * -(-len(traces) // 4)), layout="constrained")
    lines = {}
    for axes, (name, (case, methods)) in zip(grid.flat, traces.items(), strict=False):
        costs, floor = np.linspace(0, case.budget, 400), case.tolerance or 1e-3 * abs(case.optimum)
        for method, runs in methods.items():
            curves = [np.array([[0.0, np.inf], *run["curve"]]) for run in runs]
            regrets = [curve[np.searchsorted(curve[:, 0], costs, "right") - 1, 1] for curve in curves]
            low, middle, high = np.quantile(np.maximum(regrets, floor), [0.25, 0.5, 0.75], axis=0, method="nearest")
            ended = np.median([np.inf if np.isfinite(run["cost"]) else np.dot(run["runs"], case.costs) for run in runs])
            low, middle, high = (np.where(costs <= ended, values, np.nan) for values in (low, middle, high))
            colour = f"C{list(METHODS).index(method)}"
            (lines[method],) = axes.step(costs, middle, color=colour, where="post", lw=2.5 if method == "auto" else 1.2)
            axes.fill_between(costs, low, high, color=colour, alpha=0.08, step="post")
        axes.set(title=name, yscale="log", xlabel="cost", ylabel="regret, floored at the tolerance")
    for axes in grid.flat[len(traces) :]:
        axes.remove()
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines))
    figure.savefig(path, dpi=80)


def main(arguments):
    names = arguments.problems or (
        ["forrester", "duct"] if arguments.quick else list(HELD_OUT if arguments.held_out else CASES)
    )
    traces = {}
    for name in [name for name in names if arguments.data or name != "cof"]:
        traces[name] = (CASES | HELD_OUT)[name](0, arguments.data), {}
        for method in arguments.methods:
            kept = Results(arguments.out / "cost" / f"{name}-{method}.jsonl")
            for seed in seeds_for(method, traces[name][0], arguments):
                case = (CASES | HELD_OUT)[name](seed, arguments.data)
                run = kept.get((seed,), lambda c=case, m=method, s=seed: trace(c, METHODS[m](c, s)))
                traces[name][1].setdefault(method, []).append(run)
    costs = {name: {m: [run["cost"] for run in runs] for m, runs in each.items()} for name, (_, each) in traces.items()}
    print("Median cost (quartiles)\n")
    rows = [
        [name, *(cell(each[m], case) if m in each else "" for m in arguments.methods)]
        for name, (case, each) in traces.items()
    ]
    table(["problem", *arguments.methods], rows)
    if set(PEERS) & set(arguments.methods):
        print("Ratio to the best single-fidelity peer\n")
        others = [method for method in arguments.methods if method not in PEERS]
        medians = {name: {method: float(np.median(c)) for method, c in each.items()} for name, each in costs.items()}
        for each in medians.values():
            each["baseline"] = min(each.get(peer, np.inf) for peer in PEERS)
        rows = [
            [
                name,
                *(
                    f"{c[m] / c['baseline']:.2f}" if np.isfinite(c.get(m, np.inf) + c["baseline"]) else ""
                    for m in others
                ),
            ]
            for name, c in medians.items()
        ]
        table(["problem", *others], rows)
    plot(traces, arguments.out / ("regret-held-out.png" if arguments.held_out else "regret.png"))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=CASES | HELD_OUT)
    options.add_argument("--held-out", action="store_true", help="the problems on which no strategy was tuned")
    options.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options.add_argument("--seeds", type=int, default=10)
    options.add_argument("--first-seed", type=int, default=100, help="the defaults were chosen on seeds below 100")
    main(options.parse_args())
