"""Changing a campaign's problem, and carrying its runs over."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations, islice
from typing import Any

import numpy as np

from mfbo._campaign.records import Row
from mfbo._campaign.state.arguments import check_budget, check_objectives, check_problem, check_space, in_level_order
from mfbo._campaign.state.settings import Objective, Policy, Problem, numbered_levels
from mfbo._campaign.state.snapshot import in_space
from mfbo._campaign.storage.encoding import differences, linear_constraints, plain_pool
from mfbo._campaign.storage.ledger import Ledger, with_verdict
from mfbo.designs._box import Box
from mfbo.designs._pool import Pool

SPACE_CHANGES = {"bounds", "candidates", "labels", "input_constraints"}


def revised(old: Problem, changes: Mapping[str, Any]) -> Problem:
    """The problem after the arguments of `Campaign.revise`."""
    space, rules = (_revised_space(old, changes)) if SPACE_CHANGES & set(changes) else (old.space, old.rules)
    levels, costs = changes.get("levels"), changes.get("costs")
    if isinstance(costs, Mapping):
        costs = in_level_order(
            "costs", dict(zip(old.levels, old.costs, strict=True)) | dict(costs), levels or old.levels
        )
    by_iterations = old.checkpoints is not None and old.costs == np.diff([0, *old.checkpoints]).tolist()
    if costs is None and not (by_iterations and "checkpoints" in changes):
        costs = old.costs
    if levels is None and (old.fidelities or old.levels != numbered_levels(len(old.levels))):
        levels = old.fidelities or old.levels
    return check_problem(
        space,
        rules,
        costs=costs,
        levels=levels,
        objectives=_revised_objectives(old, changes),
        constraints=_revised_limits(old, changes.get("constraints")),
        chained=old.chained,
        checkpoints=changes.get("checkpoints", old.checkpoints),
    )


def _revised_space(old: Problem, changes: Mapping[str, Any]) -> tuple[Box | Pool, int]:
    if isinstance(old.space, Pool):
        if "candidates" not in changes or "bounds" in changes:
            raise ValueError("This campaign searches a pool. Give all of its `candidates`, and no `bounds`.")
        return check_space(None, changes["candidates"], changes.get("labels"), changes.get("input_constraints"))
    bounds, names = changes.get("bounds", {}), old.space.names
    if not isinstance(bounds, Mapping):
        if not hasattr(bounds, "__len__") or len(bounds) != len(names):
            raise ValueError(f"`bounds` must have an entry for each of {names}, or be a dict of those that change.")
        bounds = dict(zip(names, bounds, strict=True))
    kept = old.space.named
    for name, entry in bounds.items():
        pair = entry.tolist() if hasattr(entry, "tolist") else entry
        ranged = isinstance(pair, list | tuple) and len(pair) == 2 and hasattr(kept.get(name), "step")
        kept[name] = replace(kept[name], low=pair[0], high=pair[1]) if ranged else entry  # type: ignore[type-var]
    constraints = linear_constraints(old.space) + (old.space.rules.constraints if old.space.rules else [])
    return check_space(kept, changes.get("candidates"), None, changes.get("input_constraints", constraints))


def _revised_objectives(old: Problem, changes: Mapping[str, Any]) -> list[Objective]:
    if "maximize" in changes:
        if len(old.objectives) > 1 or "objectives" in changes:
            raise ValueError("`maximize` is for one objective. Give each one's direction in `objectives`.")
        return check_objectives(old.objective, changes["maximize"], None, changes.get("worst"))
    goals = changes.get("objectives", {each.name: "max" if each.maximize else "min" for each in old.objectives})
    wanted = {(each.name, each.maximize) for each in check_objectives("y", False, goals)}
    kept = {
        each.name: each.worst for each in old.objectives if (each.name, each.maximize) in wanted and len(wanted) > 1
    }
    worst = changes.get("worst", {})
    return check_objectives("y", False, goals, kept | dict(worst) if isinstance(worst, Mapping) else worst)


def _revised_limits(old: Problem, changes: Any) -> Any:
    if changes is None:
        return old.constraints
    if not isinstance(changes, Mapping) or (old.constraints and not changes):
        raise ValueError("`constraints` must be {name: (lower, upper)} for those that change, or {name: None} to drop.")
    if unknown := [name for name, limits in changes.items() if limits is None and name not in old.constraints]:
        raise ValueError(f"`constraints` has no {unknown[0]!r} to drop. It has {list(old.constraints)}.")
    return {name: limits for name, limits in {**old.constraints, **changes}.items() if limits is not None}


def revise(ledger: Ledger, make: Callable[[Problem], Problem], policy: Policy | None = None) -> list[str]:
    """Store the problem that `make` builds from the present one, and return the names of the settings that changed."""
    with ledger.store.transaction(write=True) as tables:
        old, rows, solvers = tables.problem, tables.rows(), tables.solvers()
        new = make(old)
        if old.lacks_rules and not new.rules:
            raise ValueError("This campaign has non-linear input constraints, so only Python can revise it.")
        _check_compatible(old, new, rows)
        places = _places(old, new)
        moved = [_moved(old, new, row, places[row.level]) for row in rows]
        policy = policy or replace(tables.policy(), initial=_moved_sizes(tables.policy().initial, places, new))
        check_budget(new, policy.strategy, policy.budget)
        if before := differences(old, new):
            if "candidates" in before and isinstance(old.space, Pool):
                before["candidates"] = plain_pool(old.space)
            tables.log("revise", None, before)
            tables.put("notes", tables.get("notes") | {"dropped": []})
            by_place = dict(zip(places, solvers, strict=True))
            tables.put("solvers", [by_place.get(level) for level in range(len(new.levels))])
        if before or new.rules:  # the functions may have changed, unseen
            tables.put_problem(new)
            tables.save([after for row, after in zip(rows, moved, strict=True) if after != row])
        if policy != tables.policy():
            tables.put_policy(policy)
    if isinstance(new.space, Box):
        ledger.store.memory.rules = new.space.rules.constraints if new.space.rules else ()
    _warn_of_losses(old, new, rows, moved)
    return list(before)


def _check_compatible(old: Problem, new: Problem, rows: list[Row]) -> None:
    if set(old.space.names) != set(new.space.names) or type(old.space) is not type(new.space):
        raise ValueError(
            f"A revision must keep the variables {old.space.names}, and a box or a pool; got {new.space.names}. For "
            "others, start a new campaign and add the runs to it."
        )
    if (old.checkpoints is None) != (new.checkpoints is None):
        raise ValueError("A revision cannot add `checkpoints` to a campaign that has none, or take them away.")
    done = [row for row in rows if row.status == "done"]
    for each in new.objectives:
        if done and each.name not in old.outputs and not any(each.name in row.outputs for row in done):
            raise ValueError(f"No run has reported {each.name!r}, so it cannot become an objective.")
    for name in (name for output in new.outputs for name in [output, *new.error_names(output)]):
        if wrong := [row for row in done if not isinstance(row.outputs.get(name, 0.0), float)]:
            raise ValueError(f"Run {wrong[0].id} has {name} = {wrong[0].outputs[name]!r}, which is not a number.")


def _places(old: Problem, new: Problem) -> list[int]:
    """The new position of each level: by its checkpoint or name, or else by its cost."""
    count = len(old.levels)
    if len(new.levels) < count:
        raise ValueError("A revision cannot take a level away. The search stops using one that does not help.")
    if old.checkpoints and new.checkpoints:
        if not set(old.checkpoints) <= set(new.checkpoints):
            raise ValueError(f"`checkpoints` must keep {old.checkpoints}, since runs have been made to them.")
        return [new.checkpoints.index(each) for each in old.checkpoints]
    named = {k: new.levels.index(name) for k, name in enumerate(old.levels) if name in new.levels}
    if new.levels == numbered_levels(len(new.levels)):
        named = {}
    fitting = (
        list(places)
        for places in combinations(range(len(new.levels)), count)
        if all(places[k] == place for k, place in named.items())
    )
    options = list(islice(fitting, 10_000))
    if not options:
        raise ValueError(f"`levels` must keep the order of {old.levels}, since that is their order of accuracy.")
    if len(options) > 1:
        options = [places for places in options if [new.costs[place] for place in places] == old.costs]
    if len(options) != 1:
        raise ValueError(
            f"It is not clear which level is new. Give `levels` with the present names, {old.levels}, and a new name "
            "in its place among them."
        )
    return options[0]


def _moved(old: Problem, new: Problem, row: Row, level: int) -> Row:
    try:
        x = new.space.design(old.space.params(np.array(row.x))).tolist()
    except ValueError as error:
        raise ValueError(
            f"Run {row.id} would lose its design: {str(error).removeprefix('`x`: ')} Keep that value possible, or "
            "remove the run first."
        ) from None
    row = replace(row, x=x, level=level)
    return row if new.lacks_rules else with_verdict(new, row)


def _moved_sizes(sizes: list[int] | None, places: list[int], new: Problem) -> list[int] | None:
    """A new level gets no initial design of its own, except that the lowest needs runs, and chained ones must nest."""
    if sizes is None:
        return None
    moved = dict(zip(places, sizes, strict=True))
    above = [max((size for place, size in moved.items() if place >= level), default=0) for level in range(new.top + 1)]
    return [moved.get(level, size if new.chained or not level else 0) for level, size in enumerate(above)]


def _warn_of_losses(old: Problem, new: Problem, rows: list[Row], moved: list[Row]) -> None:
    left = sum(was and not still for was, still in zip(in_space(old, rows), in_space(new, moved), strict=True))
    if left:
        warnings.warn(
            f"{left} runs are now outside the search space. They are kept, but cannot be the result.", stacklevel=4
        )
    top = [row for row in moved if row.level == new.top and row.status == "done"]
    for name in (name for name in new.outputs if name not in old.outputs):
        if lacking := sum(name not in row.outputs for row in top):
            warnings.warn(
                f"{lacking} top-level runs did not report {name!r}, and cannot be the result until they are corrected.",
                stacklevel=4,
            )
