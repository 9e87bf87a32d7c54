"""Runs that need no model: the initial design, and space-filling runs while there is nothing to fit."""

import numpy as np
from scipy.spatial.distance import cdist

from mfbo.designs._nested import nest
from mfbo.designs._spaces import Pool
from mfbo.strategies.situation import LINK_RUNS, Entry, Situation, cost_of_result

CHEAP_DESIGNS = ((10, 1.5), (20, 0.5))
"""The lowest level starts with up to 10 designs per input for 1.5 top-level runs, or up to 20 for half of one."""


def initial_sizes(situation: Situation) -> list[int]:
    """How many designs each level starts with: few at the top, and more wherever they are cheap."""
    if situation.initial is not None:
        return list(situation.initial)
    prices, dim, top = [float(price) for price in situation.prices], len(situation.space.names), situation.top
    whole = float(cost_of_result(situation.prices, situation.climbs))
    affordable = situation.budget / whole
    if situation.strategy == "ego" or not top:
        count = max(1, min(2 * dim + 2, 10, int(affordable / 2)))
        return [count if situation.chained else 0] * top + [count]
    # The automatic strategy does better to let its model place all top-level runs but the first.
    sizes = [1 if situation.strategy == "auto" else max(1, min(3, int(affordable / 3)))]
    for level in reversed(range(top)):
        runs = min(whole, situation.budget / 8) / (sum(prices[: level + 1]) if situation.climbs else prices[level])
        wanted = max(min(per_input * dim, share * runs, 200) for per_input, share in CHEAP_DESIGNS)
        sizes.insert(0, max(sizes[0], int(wanted + 1e-9 if level == 0 else min(3 * dim + 3, 0.75 * runs))))
    if situation.strategy == "auto" and not situation.chained:
        sizes[1:-1] = [size if size >= LINK_RUNS else 0 for size in sizes[1:-1]]
    return sizes


def initial_design(situation: Situation) -> list[Entry]:
    """The runs of the nested initial design that are still wanted, cheapest first. It is built around added runs."""
    sizes, space = initial_sizes(situation), situation.space
    counts = np.bincount([each.level for each in situation.entries if each.origin != "chosen"], minlength=len(sizes))
    if (counts >= sizes).all():
        return []
    added = [each for each in situation.entries if each.origin == "added" and each.status == "done"]
    existing = [np.array([e.u for e in added if e.level == k]).reshape(-1, space.width) for k in range(len(sizes))]
    rng = np.random.default_rng([situation.seed, 0])
    wanted = []
    nested = np.maximum.accumulate(sizes[::-1])[::-1].tolist()
    for level, u in enumerate(nest(lambda count: space.sample(count, rng), nested, existing)):
        taken = {each.u.tobytes() for each in situation.entries if each.level == level}
        free = [row for row in u[space.allows(u)] if row.tobytes() not in taken]
        wanted += [Entry(row, level, "pending", "initial") for row in free[: max(0, sizes[level] - counts[level])]]
    return wanted


def filler(situation: Situation, level: int, rng: np.random.Generator) -> Entry | None:
    """The permitted run at this level that is furthest from all others."""
    space, used = situation.space, np.array([each.u for each in situation.entries]).reshape(-1, situation.space.width)
    u = space.u if isinstance(space, Pool) else np.vstack([space.sample(64, rng), used[space.allows(used)]])
    u = u[situation.permitted(u, rationed=bool(situation.having("pending")))[:, level]]
    if not len(u):
        return None
    u = u[rng.permutation(len(u))[:256]]
    return Entry(u[cdist(u, used).min(1).argmax() if len(used) else 0], level, "pending", "chosen")


def unfinished(situation: Situation, any_origin: bool = False) -> Entry | None:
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
