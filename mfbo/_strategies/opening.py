"""Runs that need no model: the initial design, and space-filling runs while there is nothing to fit."""

from collections.abc import Sequence

import numpy as np
import scipy

from mfbo._strategies.state import Entry, SearchState
from mfbo.designs._nested import nest
from mfbo.designs._pool import Pool


def initial_design(situation: SearchState, sizes: Sequence[int]) -> list[Entry]:
    """The runs of the nested initial design that are still wanted, cheapest first. It is built around added runs."""
    space = situation.space
    added = [each for each in situation.entries if each.origin == "added" and each.inside]
    initial = [each for each in situation.entries if each.origin == "initial"]
    counts = np.bincount([each.level for each in added + initial], minlength=len(sizes))
    if (counts >= sizes).all():
        return []
    added = [each for each in added if each.status == "done"]
    existing = [np.array([e.u for e in added if e.level == k]).reshape(-1, space.width) for k in range(len(sizes))]
    rng = np.random.default_rng([situation.seed, 0])
    wanted = []
    nested = np.maximum.accumulate(sizes[::-1])[::-1].tolist()
    for level, u in enumerate(nest(lambda count: situation.rounded(space.sample(count, rng)), nested, existing)):
        taken = {each.u.tobytes() for each in situation.entries if each.level == level}
        free = [row for row in u[space.allows(u)] if row.tobytes() not in taken]
        wanted += [Entry(row, level, "pending", "initial") for row in free[: max(0, sizes[level] - counts[level])]]
    return wanted


def filler(situation: SearchState, level: int, rng: np.random.Generator, rationed: bool = False) -> Entry | None:
    """The permitted run at this level that is furthest from all others."""
    space, used = situation.space, np.array([each.u for each in situation.entries]).reshape(-1, situation.space.width)
    if isinstance(space, Pool):
        u = space.u
    else:
        u = np.vstack([situation.rounded(space.sample(64, rng)), used[space.allows(used)]])
    u = u[situation.permitted(u, rationed or bool(situation.having("pending")))[:, level]]
    if not len(u):
        return None
    u = u[rng.permutation(len(u))[:256]]
    return Entry(
        u[scipy.spatial.distance.cdist(u, used).min(1).argmax() if len(used) else 0], level, "pending", "chosen"
    )


def unfinished(situation: SearchState, any_origin: bool = False) -> Entry | None:
    """The next level of a design that the strategy chose, and that has not reached the top."""
    for entry in reversed(situation.highest().values()):
        wanted = entry.level < situation.top and (any_origin or entry.origin == "chosen")
        if (
            wanted
            and situation.space.allows(entry.u[None])[0]
            and situation.permitted(entry.u[None])[0, entry.level + 1]
        ):
            return Entry(entry.u, entry.level + 1, "pending", "chosen")
    return None
