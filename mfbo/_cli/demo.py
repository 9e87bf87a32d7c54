"""`mfbo demo`."""

import math
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from importlib.util import find_spec
from statistics import fmean
from typing import Any

from mfbo._campaign.minimize import minimize
from mfbo._campaign.results.result import Result
from mfbo._cli.replies import Reply, counted

BUDGETS = {"mesh": 12, "duct": 30, "forrester": 8, "monte-carlo": 16, "time-step": 14, "hartmann6": 20, "useless": 25}
"""The duct's is that of the benchmarks on real problems."""
DUCT_LIMIT = -45
"""On the pressure drop, as in the OpenFOAM tutorial. It excludes the three most even designs, so it matters."""
DUCT_SEEDS = 5
"""As many as take about a minute."""
DUCT_OPENING = 5
"""The top-level search's first runs, as for the benchmarks' peers. Its default is more than the duct needs, and so
would flatter the other search."""
OURS, TOP_ONLY = "multi-fidelity", "top level only"
STRATEGIES = {OURS: "auto", TOP_ONLY: "ego"}


@dataclass(frozen=True)
class DemoProblem:
    """What to search, and the words that introduce it. `options` are `minimize`'s, and `openings` its `initial`."""

    functions: Sequence[Callable[..., Any]]
    options: dict[str, Any]
    optimum: float
    introduction: str
    openings: dict[str, list[int]] = field(default_factory=dict)


@dataclass(frozen=True)
class Finish:
    """How a search ended: its distance from the optimum, infinite without a feasible run, and what it had spent."""

    gap: float
    cost: float

    def beats(self, other: "Finish") -> bool:
        """The nearer one does. Only between two that reached the optimum does the cost decide."""
        return self.cost < other.cost if self.gap == other.gap == 0 else self.gap < other.gap

    def __str__(self) -> str:
        if self.gap == 0:
            return f"reached it for {self.cost:.3g}"
        return "found nothing feasible" if math.isinf(self.gap) else f"ended {self.gap:.3g} from it"


def demo(arguments: Namespace) -> Reply:
    """Optimise a test problem, beside a search on the top level alone. duct is real CFD runs, with a constraint."""
    name, seeds = arguments.problem, _seeds(arguments)
    results, finishes = {}, {}
    for seed in seeds:
        if len(seeds) > 1 and not arguments.json:
            print(f"searching with seed {seed} ({seeds.index(seed) + 1} of {len(seeds)})", file=sys.stderr, flush=True)
        problem = _duct() if name == "duct" else _formula(name, seed)
        shown = len(seeds) == 1 and not arguments.json
        results[seed] = {label: _search(problem, label, seed, shown) for label in STRATEGIES}
        finishes[seed] = {label: _finish(result, problem.optimum) for label, result in results[seed].items()}
    ours, ego = results[seeds[0]].values()
    lines = [problem.introduction, f"\nthe {OURS} search with seed {seeds[0]}", ours.summary(), ""]
    lines += [*_table(finishes), "", verdict(list(finishes.values()))]
    if find_spec("matplotlib"):
        _plot(results, problem.optimum, f"mfbo-{name}.png")
        lines.append(f"plot: mfbo-{name}.png")
    ours.report(f"mfbo-{name}.html", title=f"The {name} problem")
    lines.append(f"report of seed {seeds[0]}: mfbo-{name}.html")
    data = {
        "optimum": problem.optimum,
        "x": ours.best and ours.best.params,
        "fun": ours.fun,
        "ego": ego.fun,
        "levels": list(map(asdict, ours.levels)),
        "constraints": problem.options.get("constraints", {}),
        "seeds": [_record(seed, *results[seed].values()) for seed in seeds],
    }
    return Reply(data, "\n".join(lines))


def _seeds(arguments: Namespace) -> range:
    count = arguments.seeds
    if count is None:
        count = DUCT_SEEDS if arguments.problem == "duct" else 1
    if count < 1:
        raise ValueError(f"--seeds must be at least 1, got {count}.")
    return range(arguments.seed, arguments.seed + count)


def _formula(name: str, seed: int) -> DemoProblem:
    from mfbo import problems

    kind = getattr(problems, name.title().replace("-", ""))
    problem = kind(seed=seed) if kind is problems.MonteCarlo else kind()
    options = {"bounds": problem.design_bounds, "costs": problem.costs, "budget": BUDGETS[name]}
    introduction = f"{name}: the optimum is {problem.optimal_value:.6g}, and the budget {BUDGETS[name]}"
    return DemoProblem(problem.functions, options, problem.optimal_value, introduction)


def _duct() -> DemoProblem:
    from mfbo.problems import Duct

    duct, budget = Duct(), BUDGETS["duct"]
    rows = {tuple(design): row for row, design in enumerate(duct.candidates)}
    feasible = duct.pressure_drop[:, -1] <= DUCT_LIMIT
    optimum = float(duct.speed_std[feasible, -1].min())

    def run(level: int, design: dict[str, float]) -> dict[str, float]:
        at = rows[tuple(design.values())], level
        return {"speed_std": duct.speed_std[at], "pressure_drop": duct.pressure_drop[at]}

    options = {
        "candidates": dict(zip(duct.names, duct.candidates.T, strict=True)),
        "levels": ["coarse", "medium", "fine"],
        "costs": duct.costs,
        "budget": budget,
        "objective": "speed_std",
        "constraints": {"pressure_drop": (None, DUCT_LIMIT)},
        "callback": lambda result: result.fun == optimum,
    }
    introduction = (
        f"duct: of {len(rows)} designs, each solved by OpenFOAM on three meshes, find the one with the most even flow\n"
        f"(the least speed_std) among the {feasible.sum()} whose pressure_drop is at most {DUCT_LIMIT}.\n"
        f"The optimum is {optimum:.6g}. A search is stopped when it runs that design on the fine mesh,\n"
        f"or has spent {budget}. A run on that mesh costs 1, and the search on it alone opens with {DUCT_OPENING}."
    )
    functions = [partial(run, level) for level in range(len(duct.costs))]
    return DemoProblem(functions, options, optimum, introduction, {TOP_ONLY: [0, 0, DUCT_OPENING]})


def _search(problem: DemoProblem, label: str, seed: int, shown: bool) -> Result:
    options: dict[str, Any] = problem.options | {"strategy": STRATEGIES[label], "initial": problem.openings.get(label)}
    result = minimize(problem.functions, seed=seed, progress=shown, **options)
    if result.interrupted:
        raise KeyboardInterrupt
    return result


def _finish(result: Result, optimum: float) -> Finish:
    return Finish(math.inf if result.fun is None else abs(result.fun - optimum), result.cost)


def _table(finishes: Mapping[int, Mapping[str, Finish]]) -> list[str]:
    rows = [("seed", *STRATEGIES), *((str(seed), *map(str, each.values())) for seed, each in finishes.items())]
    return [f"{seed:>4}  {ours:<24}{top_only}" for seed, ours, top_only in rows]


def verdict(finishes: Sequence[Mapping[str, Finish]]) -> str:
    """Who did better on how many seeds and, if any search reached the optimum, what that cost."""
    ours, theirs = ([each[label] for each in finishes] for label in STRATEGIES)
    won, lost = sum(map(Finish.beats, ours, theirs)), sum(map(Finish.beats, theirs, ours))
    tied = len(finishes) - won - lost
    text = f"The {OURS} search did better on {won} of {counted(len(finishes), 'seed')}, and worse on {lost}."
    text += f" On {tied} they tied." * bool(tied)
    hits = [sum(each.gap == 0 for each in side) for side in (ours, theirs)]
    costs = [fmean(each.cost for each in side) for side in (ours, theirs)]
    if min(hits) == len(finishes):
        percent = round(100 * (costs[0] / costs[1] - 1))
        change = f"{abs(percent)}% {'more' if percent > 0 else 'less'}" if percent else "the same"
        return f"{text}\nOn average it reached the optimum for {costs[0]:.3g} against {costs[1]:.3g}: {change}."
    if any(hits):  # a search that missed would have needed more, so there is no saving to state
        spent = f"spent {costs[0]:.3g} against {costs[1]:.3g} on average"
        return f"{text}\nIt reached the optimum on {hits[0]} against {hits[1]}, and {spent}."
    return text


def _plot(results: Mapping[int, Mapping[str, Result]], optimum: float, path: str) -> None:
    from mfbo._campaign.results.figures.progress import progress, progress_by_seed

    if len(results) == 1:
        (only,) = results.values()
        figure = progress(only[OURS], {TOP_ONLY: only[TOP_ONLY]}, optimum=optimum)
    else:
        figure = progress_by_seed(results, optimum)
    figure.savefig(path, dpi=100)


def _record(seed: int, ours: Result, ego: Result) -> dict[str, Any]:
    return {"seed": seed, "fun": ours.fun, "cost": ours.cost, "ego": ego.fun, "ego_cost": ego.cost}
