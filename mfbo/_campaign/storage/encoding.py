"""Problems and runs in the plain forms that a campaign file holds, and format 1's forms in those of format 2."""

import base64
import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy

from mfbo._campaign.records import Row
from mfbo._campaign.state.settings import Objective, Problem, plain_ends
from mfbo._campaign.state.snapshot import Snapshot
from mfbo.designs._box import Box
from mfbo.designs._pool import Pool
from mfbo.designs._variables import plain_variables, variables_from_plain

Plain = dict[str, Any]


def linear_constraints(space: Box | Pool) -> list[Any]:
    polytope = space.polytope if isinstance(space, Box) else None
    return [] if polytope is None else [scipy.optimize.LinearConstraint(polytope.A, polytope.lower, polytope.upper)]


def plain_problem(problem: Problem) -> Plain:
    """A pool is large, so it has a record of its own, and here only a digest."""
    space, linear = problem.space, None
    for each in linear_constraints(space):
        linear = {"A": each.A.tolist(), "lower": plain_ends(each.lb), "upper": plain_ends(each.ub)}
    return {
        "bounds": plain_variables(space.named) if isinstance(space, Box) else None,
        "candidates": _digest(space) if isinstance(space, Pool) else None,
        "input_constraints": linear,
        "rules": problem.rules,
        "costs": problem.costs,
        "levels": problem.levels,
        "checkpoints": problem.checkpoints,
        "fidelities": problem.fidelities,
        "objectives": list(map(asdict, problem.objectives)),
        "constraints": [[name, *limits] for name, limits in problem.constraints.items()],
        "chained": problem.chained,
    }


def _digest(pool: Pool) -> str:
    text = json.dumps([pool.names, pool.choices, pool.labels])
    return hashlib.sha256(text.encode() + pool.x.astype("<f8").tobytes()).hexdigest()


def plain_pool(pool: Pool) -> Plain:
    numbers = base64.b64encode(pool.x.astype("<f8").tobytes()).decode()  # far quicker to read than a list
    return {"names": pool.names, "x": numbers, "choices": pool.choices, "labels": pool.labels}


def pool_from(plain: Plain) -> Pool:
    x = np.frombuffer(base64.b64decode(plain["x"]), dtype="<f8").reshape(-1, len(plain["names"]))
    return Pool(plain["names"], x, plain["choices"], plain["labels"])


def problem_from(plain: Plain, pool: Callable[[], Pool], rules: Sequence[Any]) -> Problem:
    """`rules` are the non-linear input constraints, which are used if the problem has as many."""
    constraints = list(rules) if len(rules) == plain["rules"] else []
    if (linear := plain["input_constraints"]) is not None:
        A, lower, upper = (np.array(linear[key], dtype=float) for key in ("A", "lower", "upper"))
        ends = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        constraints.append(scipy.optimize.LinearConstraint(A, *ends))
    return Problem(
        space=pool() if plain["bounds"] is None else Box(variables_from_plain(plain["bounds"]), constraints),
        objectives=[Objective(**each) for each in plain["objectives"]],
        constraints={name: (lower, upper) for name, lower, upper in plain["constraints"]},
        **{key: plain[key] for key in ("rules", "costs", "levels", "checkpoints", "fidelities", "chained")},
    )


def problem_from_format_1(plain: Plain) -> Problem:
    def pool() -> Pool:
        return Pool(list(plain["candidates"]), np.column_stack(list(plain["candidates"].values())), {}, {})

    objectives = [{"name": plain["objective"], "maximize": plain["maximize"]}]
    return problem_from(plain | {"rules": 0, "fidelities": None, "objectives": objectives}, pool, ())


def row_from_format_1(plain: Plain, problem: Problem) -> Row:
    return Row(
        **{key: plain[key] for key in ("id", "x", "level", "status", "origin", "cost", "reason")},
        stated=problem.costs[plain["level"]],
        outputs=dict(zip(problem.outputs, plain["values"], strict=False)),
        curves={problem.objective: plain["curve"]} if plain["curve"] else {},
        start=problem.span(plain["level"])[0],
    )


def snapshot_from_format_1(old: Snapshot) -> Snapshot:
    """From one that 0.1.0 pickled, whose problem and rows have format 1's keys as their attributes."""
    problem = problem_from_format_1(vars(old.problem))
    rows = [row_from_format_1(vars(row), problem) for row in old.rows]
    counts = {"runs": len(rows), "next": len(rows), "amendments": 0}
    return Snapshot(problem, old.policy, rows, old.notes, counts, old.builder)


def settings_of(problem: Problem) -> Plain:
    """The problem under the names of `Campaign`'s arguments, with a pool as its digest."""
    plain = plain_problem(problem)
    if len(problem.objectives) == 1:
        plain |= {"objective": problem.objective, "maximize": problem.objectives[0].maximize, "objectives": None}
    return {"objective": None, "maximize": None} | plain


def differences(stored: Problem, given: Problem) -> Plain:
    """The stored value of each setting in which two problems differ."""
    old, new = settings_of(stored), settings_of(given)
    return {name: value for name, value in old.items() if json.dumps(value) != json.dumps(new[name])}
