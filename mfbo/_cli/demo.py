"""`mfbo demo`."""

from argparse import Namespace
from dataclasses import asdict
from functools import partial
from importlib.util import find_spec
from typing import Any

from mfbo._campaign.minimize import minimize
from mfbo._cli.replies import Reply

BUDGETS = {"mesh": 12, "duct": 12, "forrester": 8, "monte-carlo": 16, "time-step": 14, "hartmann6": 20, "useless": 25}


def _by_name(function: Any, design: dict[str, float]) -> float:
    return function(list(design.values()))


def demo(arguments: Namespace) -> Reply:
    """Optimise a test problem, beside a search on the top level alone. duct is a table of real CFD runs."""
    from mfbo import problems

    name, budget = arguments.problem, BUDGETS[arguments.problem]
    kind = getattr(problems, name.title().replace("-", ""))
    problem: Any = kind(seed=arguments.seed) if kind is problems.MonteCarlo else kind()
    functions = problem.functions
    options: dict[str, Any] = {"costs": problem.costs, "budget": budget, "seed": arguments.seed}
    if name == "duct":
        options |= {"candidates": dict(zip(problem.names, problem.candidates.T, strict=True)), "objective": "speed_std"}
        functions = [partial(_by_name, function) for function in functions]
        options |= {"levels": ["coarse", "medium", "fine"]}
    else:
        options["bounds"] = problem.design_bounds
    results = [minimize(functions, strategy=each, progress=not arguments.json, **options) for each in ("auto", "ego")]
    if any(result.interrupted for result in results):
        raise KeyboardInterrupt
    (ours, ego), optimum = results, problem.optimal_value
    gaps = [abs(result.fun - optimum) for result in results]
    winner = "neither" if gaps[0] == gaps[1] else "multi-fidelity" if gaps[0] < gaps[1] else "top level only"
    lines = [
        f"{name}: the optimum is {optimum:.6g}, and the budget {budget}",
        "\nmulti-fidelity",
        ours.summary(),
        "\ntop level only",
        ego.summary().split("\n")[0] + f", after {len(ego.history)} top-level runs",
        f"\ncloser to the optimum: {winner} ({gaps[0]:.3g} against {gaps[1]:.3g})",
    ]
    if find_spec("matplotlib"):
        from mfbo import plots

        plots.progress(ours, {"top level only": ego}, optimum=optimum).savefig(f"mfbo-{name}.png", dpi=100)
        lines.append(f"plot: mfbo-{name}.png")
    ours.report(f"mfbo-{name}.html", title=f"The {name} problem")
    lines.append(f"report: mfbo-{name}.html")
    best = ours.best and ours.best.params
    data = {"optimum": optimum, "x": best, "fun": ours.fun, "ego": ego.fun, "levels": list(map(asdict, ours.levels))}
    return Reply(data, "\n".join(lines))
