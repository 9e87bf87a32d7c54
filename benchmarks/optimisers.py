"""Searches that run until they reach a problem's optimum. Each yields `(cost, level, value)` for every run."""

import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann, SixHumpCamel, StyblinskiTang
from scipy.stats import qmc

import mfbo
from benchmarks.common import pool
from benchmarks.regressors import fitted
from mfbo import problems

BUDGET = 30
"""On the real problems, in top-level runs."""


@dataclass
class Case:
    """A problem to minimise. It is reached by a top-level value within `tolerance` of `optimum`."""

    functions: list
    costs: Any
    optimum: float
    tolerance: float
    budget: float
    bounds: Any = None
    candidates: Any = None

    @property
    def top(self):
        return len(self.costs) - 1


def formula(problem, tolerance, budget):
    return Case(problem.functions, problem.costs, problem.optimal_value, tolerance, budget, problem.design_bounds)


def lookup(x, y, costs, budget):
    rows = {row.tobytes(): values for row, values in zip(x, y, strict=True)}
    functions = [lambda design, k=k: float(rows[design.tobytes()][k]) for k in range(len(costs))]
    return Case(functions, costs, float(y[:, -1].min()), 0.0, budget, candidates=x)


def stock(problem, tolerance, budget, cheap):
    """A BoTorch test function on the unit cube, under `cheap(function, u)` at a twentieth of the cost."""
    low, high = problem.bounds

    def top(u):
        return problem(low + (high - low) * torch.tensor(u)[None]).item()

    return Case(
        [partial(cheap, top), top], (0.05, 0.95), problem.optimal_value, tolerance, budget, [(0, 1)] * problem.dim
    )


def cof(data):
    x, y = pool("cof", data)
    return lookup(x, -y, (0.072, 1.0), 60)


CASES = {
    "forrester": lambda seed, data: formula(problems.Forrester(), 0.01, 20),
    "mesh": lambda seed, data: formula(problems.Mesh(), 0.05, 40),
    "monte-carlo": lambda seed, data: formula(problems.MonteCarlo(seed=seed), 0.05, 40),
    "time-step": lambda seed, data: formula(problems.TimeStep(), 0.05, 40),
    "hartmann6": lambda seed, data: formula(problems.Hartmann6(), 0.2, 60),
    "useless": lambda seed, data: formula(problems.Useless(), 0.05, 40),
    "cof": lambda seed, data: cof(data),
    "duct": lambda seed, data: lookup(*pool("duct", data), problems.Duct.costs, 60),
}
# No default of a strategy was chosen on these.
HELD_OUT = {
    "mesh-3": lambda seed, data: formula(problems.Mesh(levels=3), 0.05, 40),
    "ishigami": lambda seed, data: formula(problems.Ishigami(), 0.1, 50),
    "misleading": lambda seed, data: stock(
        SixHumpCamel(), 0.02, 50, lambda f, u: f(u) + 8 * np.exp(-30 * (u - 0.5) @ (u - 0.5))
    ),
    "shifted": lambda seed, data: stock(StyblinskiTang(3), 3.0, 60, lambda f, u: f(0.03 + 0.9 * u)),
    "rippled": lambda seed, data: stock(Hartmann(3), 0.02, 40, lambda f, u: 2 * f(u) + 0.4 * np.sin(20 * u).sum()),
}


def ours(case, seed, **options):
    campaign = mfbo.Campaign(case.bounds, case.costs, case.budget, candidates=case.candidates, seed=seed, **options)
    while trials := campaign.ask():
        for trial in trials:
            value = case.functions[trial.level](trial.x)
            campaign.tell(trial, value)
            yield case.costs[trial.level], trial.level, value


def with_failures_as_worst(values):
    values = np.array(values, dtype=float)
    return np.where(
        np.isfinite(values), values, values[np.isfinite(values)].max() if np.isfinite(values).any() else 0.0
    )


def baseline(case, seed, exact=False, most_initial=100):
    """`SingleTaskGP` and `LogExpectedImprovement` on the top level. `exact` fixes the noise at a tiny value."""
    torch.manual_seed(seed)
    if case.bounds is None:
        low, span = case.candidates.min(0), np.ptp(case.candidates, axis=0)
        rows = np.random.default_rng(seed).permutation(len(case.candidates)).tolist()
        queue, rows = list(case.candidates[rows[:5]]), rows[5:]
    else:
        low, span = np.array(case.bounds)[:, 0], np.ptp(case.bounds, axis=1)
        queue = list(low + span * qmc.LatinHypercube(len(low), rng=seed).random(min(2 * len(low) + 2, most_initial)))
    designs, values = [], []
    while True:
        if not queue:
            X, Y = (
                torch.tensor((np.array(designs) - low) / span),
                -torch.tensor(with_failures_as_worst(values))[:, None],
            )
            noise = torch.full_like(Y, 1e-6 * Y.var().item() or 1e-6) if exact else None
            with warnings.catch_warnings(action="ignore"):
                criterion = LogExpectedImprovement(fitted(SingleTaskGP(X, Y, noise)), Y.max())
                if case.bounds is None:
                    scores = criterion(torch.tensor((case.candidates[rows] - low) / span)[:, None])
                    queue = [case.candidates[rows.pop(int(scores.argmax()))]]
                else:
                    box = torch.stack([torch.zeros(len(low)), torch.ones(len(low))]).double()
                    queue = [low + span * optimize_acqf(criterion, box, 1, 10, 512)[0][0].numpy()]
        designs.append(queue.pop(0))
        values.append(case.functions[-1](designs[-1]))
        yield case.costs[-1], case.top, values[-1]


def optuna_gp(case, seed):
    """Optuna's `GPSampler` on the top level, told that the function is deterministic."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        initial = min(2 * len(case.bounds) + 2, 10)
        sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=initial, deterministic_objective=True)
    study, values = optuna.create_study(sampler=sampler), []
    while True:
        trial = study.ask()
        values.append(
            case.functions[-1](np.array([trial.suggest_float(f"x{i}", *ends) for i, ends in enumerate(case.bounds)]))
        )
        study.tell(trial, float(with_failures_as_worst(values)[-1]) if np.isfinite(values).any() else np.inf)
        yield case.costs[-1], case.top, values[-1]


class _Enough(BaseException):
    """Leaves a peer's own loop."""


def mfsego(case, seed, runs=150, limit=120):
    """smt-optim's MFSEGO, stopped at the optimum, after `runs` runs, or after `limit` seconds of processor time."""
    import smt_optim

    made, end = [], time.process_time() + limit

    def run(level, x):
        value = case.functions[level](np.clip(np.ravel(x), *np.array(case.bounds).T))
        made.append((case.costs[level], level, value))
        if (
            len(made) >= runs
            or time.process_time() > end
            or (level == case.top and value - case.optimum <= case.tolerance)
        ):
            raise _Enough
        return value

    functions = [partial(run, level) for level in range(len(case.costs))]
    with suppress(_Enough), warnings.catch_warnings(action="ignore"):
        options = {"max_iter": runs, "max_budget": case.budget, "driver_kwargs": {"seed": seed}, "verbose": False}
        smt_optim.minimize(functions, np.array(case.bounds), "mfsego", list(case.costs), **options)
    return made


def screening(case, seed):
    """Run every row of a pool at the cheapest level, then the top level in that order."""
    cheap = [case.functions[0](x) for x in case.candidates]
    yield from ((case.costs[0], 0, value) for value in cheap)
    for row in np.argsort(cheap):
        yield case.costs[-1], case.top, case.functions[-1](case.candidates[row])


def trace(case, runs):
    """Follow a search to the optimum or the end of the budget.

    Returns:
        The cost on reaching the optimum (infinite if never), the runs made per level, and `[cost, regret]` after each
        top-level run.
    """
    spent, counts, curve, regret = 0.0, [0] * len(case.costs), [], np.inf
    for cost, level, value in runs:
        spent += cost
        if spent > case.budget + 1e-9:
            break
        counts[level] += 1
        if level == case.top:
            regret = min(regret, value - case.optimum)
            curve.append([spent, regret])
            if regret <= case.tolerance:
                return {"cost": spent, "runs": counts, "curve": curve}
    return {"cost": np.inf, "runs": counts, "curve": curve}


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
