"""Runs that need no model: the initial design, space-filling runs, and the next step of a design that climbs."""

from collections.abc import Sequence

import numpy as np
import scipy

from mfbo._strategies.constants import SPACE_FILLING_CANDIDATES, SPACE_FILLING_SAMPLES
from mfbo._strategies.state import Entry, SearchState
from mfbo.designs._nested import nest
from mfbo.designs._pool import Pool


def initial_design(state: SearchState, sizes: Sequence[int]) -> list[Entry]:
    """The runs of the nested initial design that are still wanted, cheapest first. It is built around added runs."""
    added = [each for each in state.entries if each.origin == "added" and each.inside]
    initial = [each for each in state.entries if each.origin == "initial"]
    missing = np.maximum(sizes - np.bincount([each.level for each in added + initial], minlength=len(sizes)), 0)
    if not missing.any():
        return []
    done = [each for each in added if each.status == "done"]
    existing = [state.features([each for each in done if each.level == level]) for level in range(len(sizes))]
    nested_sizes = np.maximum.accumulate(sizes[::-1])[::-1].tolist()
    rng = np.random.default_rng([state.seed, 0])
    wanted = []
    for level, u in enumerate(
        nest(lambda count: state.rounded(state.space.sample(count, rng)), nested_sizes, existing)
    ):
        taken = {each.u.tobytes() for each in state.entries if each.level == level}
        free = [design for design in u[state.space.allows(u)] if design.tobytes() not in taken]
        wanted += [Entry(design, level, "pending", "initial") for design in free[: missing[level]]]
    return wanted


def space_filling_run(state: SearchState, level: int, rng: np.random.Generator, rationed: bool = False) -> Entry | None:
    """The permitted run at this level that is furthest from all others."""
    space = state.space
    used = state.features(state.entries)
    if isinstance(space, Pool):
        u = space.u
    else:
        u = np.vstack([state.rounded(space.sample(SPACE_FILLING_SAMPLES, rng)), used[space.allows(used)]])
    u = u[state.permitted(u, rationed or bool(state.with_status("pending")))[:, level]]
    if not len(u):
        return None
    u = u[rng.permutation(len(u))[:SPACE_FILLING_CANDIDATES]]
    clearances = scipy.spatial.distance.cdist(u, used).min(1, initial=np.inf)
    return Entry(u[clearances.argmax()], level, "pending", "chosen")


def continued_run(state: SearchState, any_origin: bool = False) -> Entry | None:
    """The next level of the latest design that the strategy chose, and that has not reached the top."""
    for entry in reversed(state.highest_runs().values()):
        wanted = entry.level < state.top and (any_origin or entry.origin == "chosen")
        if wanted and state.space.allows(entry.u[None])[0] and state.permits(entry.u, entry.level + 1):
            return Entry(entry.u, entry.level + 1, "pending", "chosen")
    return None
