"""Checks that turn a campaign's arguments into its settings."""

import math
import numbers
import secrets
import warnings
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from mfbo._campaign.state.settings import FUNCTION, Objective, Policy, Problem, numbered_levels, plain_ends
from mfbo._strategies import STRATEGIES
from mfbo._strategies.state import MODELS, cost_of_result, exact_cost
from mfbo.designs._box import Box
from mfbo.designs._pool import Pool, read_pool
from mfbo.designs._samplers import SAMPLERS
from mfbo.designs._space import MAX_FEATURES
from mfbo.designs._variables import Ordered
from mfbo.tables._labelled import labelled

MAX_LEVELS, MAX_OBJECTIVES = 50, 4
GOALS = {start + end: start == "max" for start in ("min", "max") for end in ("", "imize", "imise")}


def positive(name: str, value: Any, zero: bool = False) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or value < 0 or (value == 0 and not zero):
        raise ValueError(f"`{name}` must be a finite number {'of at least' if zero else 'above'} 0, got {value!r}.")
    return float(value)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


def _listed(name: str, value: Any, what: str) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple | range) or not 0 < len(value) <= MAX_LEVELS:
        raise ValueError(f"`{name}` must be a list with {what} per level (at most {MAX_LEVELS}), got {value!r}.")
    return list(value)


def _whole(value: Any, least: int) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least


def in_level_order(name: str, values: Any, levels: Any) -> Any:
    """Values by the levels' names, as a list. Anything else is returned as it is."""
    given = values if isinstance(values, Mapping) else labelled(values)
    if given is None or levels is None or (given is not values and not set(given) & set(levels)):
        return values
    if set(given) != set(levels):
        raise ValueError(f"`{name}` has the levels {list(given)}, and `levels` has {list(levels)}. Give both alike.")
    return [given[level] for level in levels]


def check_space(bounds: Any, candidates: Any, labels: Any, input_constraints: Any) -> tuple[Box | Pool, int]:
    """The search space, and the number of its non-linear constraints."""
    if (bounds is None) == (candidates is None):
        raise ValueError("Give either `bounds`, to search a box, or `candidates`, to search a pool.")
    if bounds is None and input_constraints is not None:
        raise ValueError("`input_constraints` applies to `bounds`. Remove the infeasible rows from `candidates`.")
    if bounds is not None and labels is not None:
        raise ValueError("`labels` names columns of `candidates`. Leave it out with `bounds`.")
    space = read_pool(candidates, labels) if bounds is None else Box(bounds, input_constraints)
    if space.width > MAX_FEATURES:
        raise ValueError(
            f"`bounds` or `candidates` has {space.width} variables and choices; the limit is {MAX_FEATURES}."
        )
    if isinstance(space, Pool):
        return space, 0
    # The linear constraints' own check takes ordered values for a range.
    uncertain = space.rules or (space.polytope and any(isinstance(each, Ordered) for each in space.variables))
    if uncertain and not len(space.sample(32, np.random.default_rng(0), SAMPLERS["random"])):
        raise ValueError("No design within `bounds` was found that satisfies `input_constraints`. Loosen either.")
    return space, len(space.rules.constraints) if space.rules else 0


def check_objectives(objective: Any, maximize: Any, objectives: Any = None, worst: Any = None) -> list[Objective]:
    goals = {objective: "max" if _flag("maximize", maximize) else "min"} if isinstance(objective, str) else None
    if objectives is not None and (objective != "y" or maximize):
        raise ValueError("`objectives` replaces `objective` and `maximize`. Leave those out.")
    goals = goals if objectives is None else objectives
    if not isinstance(goals, Mapping) or not 1 <= len(goals) <= MAX_OBJECTIVES:
        raise ValueError(
            f"`objective` must be a name, or `objectives` up to {MAX_OBJECTIVES} names, each with 'min' or 'max'; got "
            f"{objective if objectives is None else objectives!r}."
        )
    worst = {} if worst is None else worst
    if not isinstance(worst, Mapping) or not set(worst) <= set(goals) or (worst and len(goals) == 1):
        raise ValueError(f"`worst` must give values by name for some of several `objectives`, got {worst!r}.")
    found = []
    for name, goal in goals.items():
        if not isinstance(goal, str) or goal.lower() not in GOALS:
            raise ValueError(f"`objectives` has {name!r}: {goal!r}. Give 'min' or 'max'.")
        limit = worst.get(name)
        if limit is not None and not (isinstance(limit, numbers.Real) and math.isfinite(limit)):
            raise ValueError(f"`worst` must be a finite number for {name!r}, got {limit!r}.")
        found.append(Objective(name, GOALS[goal.lower()], None if limit is None else float(limit)))
    return found


def check_problem(
    space: Box | Pool,
    rules: int,
    *,
    costs: Any,
    levels: Any,
    checkpoints: Any,
    objectives: list[Objective],
    constraints: Any,
    chained: Any,
) -> Problem:
    costs = in_level_order("costs", costs, levels)
    if checkpoints is not None:
        checkpoints = _listed("checkpoints", checkpoints, "an iteration count")
        if not all(_whole(each, 1) for each in checkpoints) or any(a >= b for a, b in pairwise(checkpoints)):
            raise ValueError(f"`checkpoints` must be increasing positive whole numbers, got {checkpoints}.")
        checkpoints = [int(each) for each in checkpoints]
        costs = np.diff([0, *checkpoints]) if costs is None else costs
    costs = [positive("costs", cost) for cost in _listed("costs", costs, "the cost of a run")]
    if checkpoints is not None and len(checkpoints) != len(costs):
        raise ValueError(f"`costs` has {len(costs)} entries. Give one per checkpoint, or leave it out.")
    chained = _flag("chained", chained) or checkpoints is not None
    if not chained and any(a > b for a, b in pairwise(costs)):
        warnings.warn(
            f"`costs` {costs} fall with the level. The order may be reversed: cheapest comes first.", stacklevel=3
        )
    names = _listed("levels", numbered_levels(len(costs)) if levels is None else levels, "a name")
    fidelities = None
    if all(isinstance(name, numbers.Real) and not isinstance(name, bool) for name in names):
        fidelities, names = [float(name) for name in names], [f"{name:.12g}" for name in names]
        if not np.isfinite(fidelities).all() or len(set(np.sign(np.diff(fidelities)))) > 1:
            raise ValueError(f"`levels` that are numbers must rise or fall steadily, got {levels!r}.")
    if (
        len(names) != len(costs)
        or not all(isinstance(name, str) and name for name in names)
        or len(set(names)) < len(names)
    ):
        raise ValueError(f"`levels` must be {len(costs)} distinct names, one per cost, got {levels!r}.")
    limits = _limits({} if constraints is None else constraints)
    taken = [*space.names, *(each.name for each in objectives), *limits]
    if objectives[0].name == "y" and "y" in space.names:
        raise ValueError('`objective` is called y unless you name it, and so is a variable. Add objective = "NAME".')
    if both := [each.name for each in objectives if each.name in limits and len(objectives) > 1]:
        raise ValueError(f"`constraints` has the objective {both[0]!r}. Give its limit as its `worst` value.")
    if not all(isinstance(name, str) and name.strip() for name in taken) or len(set(taken)) < len(taken):
        raise ValueError(f"The variables, `objective` and `constraints` need distinct, non-empty names, got {taken}.")
    return Problem(space, rules, costs, names, checkpoints, fidelities, objectives, limits, chained)


def _limits(constraints: Any) -> dict[str, tuple[float | None, float | None]]:
    remedy = "Give {name: (lower, upper)} with lower below upper, and None for one that is missing"
    if not isinstance(constraints, Mapping):
        raise ValueError(f"`constraints` is {constraints!r}. {remedy}.")
    limits = {}
    for name, pair in constraints.items():
        ends = [-math.inf, math.inf]
        if isinstance(pair, list | tuple) and len(pair) == 2:
            ends = [default if end is None else end for end, default in zip(pair, ends, strict=True)]
        if not all(isinstance(end, numbers.Real) for end in ends) or not ends[0] < ends[1] or np.isinf(ends).all():
            raise ValueError(f"`constraints` has {name!r}: {pair!r}. {remedy}.")
        lower, upper = plain_ends(ends)
        limits[name] = lower, upper
    return limits


def check_policy(
    problem: Problem, *, budget: Any, strategy: Any, model: Any, noisy: Any, initial: Any, seed: Any
) -> Policy:
    if not isinstance(strategy, str) or strategy not in STRATEGIES:
        raise ValueError(f"`strategy` must be one of {list(STRATEGIES)}, got {strategy!r}.")
    if not callable(model) and (not isinstance(model, str) or model not in MODELS):
        raise ValueError(f"`model` must be one of {list(MODELS)} or a function (train_X, train_Y), got {model!r}.")
    if isinstance(model, str) and model == "space-time" and problem.checkpoints is None:
        raise ValueError("model='space-time' needs `checkpoints`: the iteration counts at which a run can pause.")
    if isinstance(model, str) and model == "continuous" and (problem.fidelities is None or problem.checkpoints):
        raise ValueError(
            "model='continuous' needs `levels` that are numbers, such as mesh sizes, and no `checkpoints`."
        )
    if STRATEGIES[strategy].compares_levels and problem.chained:
        raise ValueError(f"strategy={strategy!r} picks levels freely, which chained levels forbid. Use 'auto'.")
    if STRATEGIES[strategy].compares_levels and len(problem.objectives) > 1:
        raise ValueError(f"strategy={strategy!r} takes one objective. Use 'auto'.")
    if seed is not None and not _whole(seed, 0):
        raise ValueError(f"`seed` must be a whole number of at least 0, or None, got {seed!r}.")
    if initial is not None:
        initial = _listed("initial", in_level_order("initial", initial, problem.levels), "a number of designs")
        if len(initial) != len(problem.costs) or not all(_whole(size, 0) and size <= 10_000 for size in initial):
            raise ValueError(f"`initial` must be {len(problem.costs)} whole numbers from 0 to 10,000, got {initial}.")
        if problem.chained and any(a < b for a, b in pairwise(initial)):
            raise ValueError(f"`initial` must not grow with the level when levels are chained, got {initial}.")
        initial = [int(size) for size in initial]
    seed = secrets.randbits(32) if seed is None else int(seed)
    budget = check_budget(problem, strategy, budget)
    return Policy(budget, strategy, FUNCTION if callable(model) else model, _flag("noisy", noisy), initial, seed)


def check_budget(problem: Problem, strategy: str, budget: Any) -> float:
    least = cost_of_result(list(map(exact_cost, problem.costs)), problem.chained or STRATEGIES[strategy].climbs)
    if exact_cost(positive("budget", budget)) < least:
        raise ValueError(f"`budget` is {budget}, below the {float(least):g} that one top-level result costs. Raise it.")
    return float(budget)
