"""The cost to reach good designs on real problems, beside the peers. Finished searches are kept, so it can resume."""

import json
from functools import partial
from pathlib import Path

from benchmarks.common import parser
from benchmarks.comparison import by_seed, measure_and_compare
from benchmarks.optimisers import BUDGET, Case, baseline, costs_to_targets, optuna_gp, ours
from benchmarks.simulators import SIMULATORS
from benchmarks.subset_peers import MULTI_FIDELITY, SINGLE_FIDELITY
from benchmarks.subsets import measure, search, subset
from mfbo._strategies import STRATEGIES

STORED = json.loads(Path(__file__).with_name("real.json").read_text())
"""For a pool, each peer's figures from seed 0 on. For a simulator, its targets and each peer's mean of five seeds."""
ON_POOLS = {**{name: partial(search, strategy=name) for name in STRATEGIES}, **SINGLE_FIDELITY, **MULTI_FIDELITY}
ON_SIMULATORS = {
    **{name: partial(ours, strategy=name) for name in STRATEGIES},
    "BoTorch": partial(baseline, most_initial=10),
    "exact BoTorch": partial(baseline, exact=True, most_initial=10),
    "Optuna": optuna_gp,
}
MARKS = {"GIBBON": "s", "weighted EI": "^", "screening": "o", "exact BoTorch": "x", "Optuna": "+"}


def simulator(name):
    function, inputs, costs = SIMULATORS[name]
    functions = [partial(function, level=level) for level in range(len(costs))]
    return Case(functions, costs, STORED["simulators"][name]["targets"][-1], 0.0, BUDGET, [(0, 1)] * inputs)


def on_pool(name, method, seed, folder):
    part = subset(name, seed, folder)
    return measure(part, ON_POOLS[method](part, seed))


def on_simulator(name, method, seed):
    case = simulator(name)
    return costs_to_targets(case, STORED["simulators"][name]["targets"], ON_SIMULATORS[method](case, seed))


def pools(names, arguments):
    """The ratios on the pools, by peer and then by pool."""
    seeds = range(arguments.first_seed, arguments.first_seed + (1 if arguments.quick else arguments.seeds))
    stored = {name: by_seed(STORED["pools"][name]) for name in names}
    run = partial(on_pool, folder=arguments.real)
    return measure_and_compare(_among(arguments.methods, ON_POOLS), stored, run, seeds, arguments.out / "subsets")


def simulators(names, arguments):
    """The same on the simulators. A stored mean stands for every seed, so the error over seeds lacks its scatter."""
    start = arguments.first_simulator_seed
    seeds = range(start, start + (1 if arguments.quick else arguments.simulator_seeds))
    means = {name: STORED["simulators"][name]["peers"] for name in names}
    stored = {name: {peer: dict.fromkeys(seeds, cost) for peer, cost in means[name].items()} for name in names}
    methods = _among(arguments.methods, ON_SIMULATORS)
    return measure_and_compare(methods, stored, on_simulator, seeds, arguments.out / "real")


def _among(methods, available):
    """The first method, and those of the others that can run on this kind of problem."""
    return [methods[0], *(peer for peer in methods[1:] if peer in available)]


def plot(groups, path):
    """A panel for each group's ratios: a bar for the one to BoTorch, and a mark for each other peer's."""
    import matplotlib.pyplot as plt

    heights = [len(ratios["BoTorch"]) + 1 for ratios in groups.values()]
    layout = {"figsize": (7.5, 1.3 + 0.23 * sum(heights)), "height_ratios": heights, "layout": "constrained"}
    figure, panels = plt.subplots(len(groups), sharex=True, squeeze=False, **layout)
    for axes, (title, ratios) in zip(panels[:, 0], groups.items(), strict=True):
        _draw(axes, ratios)
        axes.set_title(title, loc="left", fontsize=10)
    ticks = [0.05, 0.1, 0.2, 0.5, 1, 2, 5]
    low, high = axes.get_xlim()
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.set(xlim=(low, max(high, 2)), xlabel="mfbo's cost to good designs over the peer's; right of 1 the peer wins")
    handles = {each.get_label(): each for axes in figure.axes for each in axes.get_legend_handles_labels()[0]}
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def _draw(axes, ratios):
    names = sorted(ratios["BoTorch"], key=lambda name: -ratios["BoTorch"][name].value)
    values = [ratios["BoTorch"][name].value for name in names]
    labels = [f"{name}  {value:.2f}" for name, value in zip(names, values, strict=True)]
    axes.barh(labels, [value - 1 for value in values], left=1, color="#9ecae9", label="single-fidelity BoTorch")
    for index, (peer, mark) in enumerate(MARKS.items(), 1):
        if found := ratios.get(peer):
            points = [(found[name].value, row) for row, name in enumerate(names) if name in found]
            axes.plot(*zip(*points, strict=True), mark, color=f"C{index}", ms=5, label=peer)
    axes.axvline(1, color="0.2")
    axes.set(xscale="log", ylim=(-0.7, len(names) - 0.3))


def main(arguments):
    names, first = (
        arguments.problems or [*(STORED["pools"] if arguments.real else ()), *SIMULATORS],
        arguments.methods[0],
    )
    groups = {}
    if first in ON_POOLS and (chosen := [name for name in names if name not in SIMULATORS]):
        groups["random subsets of pools"] = pools(chosen, arguments)
    if first in ON_SIMULATORS and (chosen := [name for name in names if name in SIMULATORS]):
        groups["simulators"] = simulators(chosen, arguments)
    if shown := {title: ratios for title, ratios in groups.items() if "BoTorch" in ratios}:
        plot(shown, arguments.out / "real.png")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=[*STORED["pools"], *SIMULATORS])
    options.add_argument(
        "--methods",
        nargs="+",
        choices=ON_POOLS | ON_SIMULATORS,
        default=["auto"],
        help="the one to compare with the stored peers, then peers to measure anew",
    )
    options.add_argument("--seeds", type=int, default=4)
    options.add_argument("--first-seed", type=int, default=0, help="the peers are stored for 0 to 3; tune on others")
    options.add_argument("--simulator-seeds", type=int, default=5)
    options.add_argument("--first-simulator-seed", type=int, default=100, help="tune on seeds below 100")
    given = options.parse_args()
    if not given.real and set(given.problems or ()) - set(SIMULATORS):
        options.error("the pools need --real FOLDER")
    main(given)
