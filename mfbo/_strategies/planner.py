"""The order in which a campaign's next runs are decided."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from mfbo._kriging.progress import working
from mfbo._strategies import STRATEGIES
from mfbo._strategies.model_free import continued_run, initial_design
from mfbo._strategies.state import Entry, SearchState
from mfbo.designs._pool import Pool

if TYPE_CHECKING:  # it imports torch, as the chooser does, which the initial design can do without
    from mfbo._strategies.models import Models


@dataclass
class Plan:
    """The runs to hand out, the levels that have faded out of use (None if none were judged), and what went wrong."""

    runs: list[Entry] = field(default_factory=list)
    faded: list[int] | None = None
    problems: list[str] = field(default_factory=list)


@working("Choosing the next run")
def plan(state: SearchState, count: int, models: Callable[[], "Models"]) -> Plan:
    """Up to `count` runs. They depend on the state alone."""
    if count < 1 or state.prices[-1] > state.remaining:  # spares the initial design
        return Plan()
    strategy = STRATEGIES[state.strategy.name]
    sizes = strategy.initial_sizes(state) if state.initial is None else state.initial
    result = Plan()
    initial = initial_design(state, sizes)
    chooser = None
    while len(result.runs) < count and _can_go_on(state):
        rng = np.random.default_rng([state.seed, 1, len(state.entries)])
        entry = next((each for each in initial if state.permits(each.u, each.level)), None)
        if entry is None and state.finishes:
            entry = continued_run(state)
        if entry is None:
            entry = strategy.model_free_run(state, rng)
        if entry is None:
            from mfbo._strategies.chooser import Chooser

            chooser = chooser or Chooser(strategy, state, models())
            entry = chooser.choose(state, rng)
            result.faded = chooser.faded
            result.problems = chooser.problems
        if entry is None:
            break
        initial = [each for each in initial if each is not entry]
        result.runs.append(entry)
        state = state.after(entry)
    return result


def _can_go_on(state: SearchState) -> bool:
    """False if no run is permitted, where that can be seen without a model."""
    if state.prices[-1] > state.remaining:
        return False
    space = state.space
    if isinstance(space, Pool) and len(space.u) <= len(state.entries):
        closed = {each.u.tobytes() for each in state.entries if each.level == state.top}
        return bool(state.permitted(space.u)[[u.tobytes() not in closed for u in space.u]].any())
    can_start = state.result_price <= state.remaining
    return can_start or bool(state.permitted(state.features(state.entries)).any())
