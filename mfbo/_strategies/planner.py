"""The order in which a campaign's next runs are decided."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from mfbo._kriging.progress import working
from mfbo._strategies import STRATEGIES
from mfbo._strategies.opening import initial_design, unfinished
from mfbo._strategies.state import Entry, SearchState, cost_of_result
from mfbo.designs._pool import Pool

if TYPE_CHECKING:  # it imports torch, as the chooser does, which the initial design can do without
    from mfbo._strategies.models import Models


@dataclass
class Plan:
    """The runs to hand out, the levels judged useless (None if none were judged), and what went wrong."""

    runs: list[Entry] = field(default_factory=list)
    dropped: list[int] | None = None
    problems: list[str] = field(default_factory=list)


@working("Choosing the next run")
def plan(situation: SearchState, count: int, models: Callable[[], "Models"]) -> Plan:
    """Up to `count` runs. They depend on the situation alone."""
    strategy = STRATEGIES[situation.strategy.name]
    sizes = strategy.initial_sizes(situation) if situation.initial is None else situation.initial
    result, opening, chooser = Plan(), None, None
    while len(result.runs) < count and situation.prices[-1] <= situation.remaining and not _used_up(situation):
        opening = initial_design(situation, sizes) if opening is None else opening
        rng = np.random.default_rng([situation.seed, 1, len(situation.entries)])
        entry = next((each for each in opening if situation.permitted(each.u[None])[0, each.level]), None)
        if entry is None and situation.finishes:
            entry = unfinished(situation)
        if entry is None:
            entry = strategy.without_criterion(situation, rng)
        if entry is None:
            from mfbo._strategies.chooser import Chooser

            chooser = chooser or Chooser(strategy, situation, models())
            entry = chooser.choose(situation, rng)
            result.dropped, result.problems = chooser.dropped, chooser.problems
        if entry is None:
            break
        opening = [each for each in opening if each is not entry]
        result.runs.append(entry)
        situation = situation.after(entry)
    return result


def _used_up(situation: SearchState) -> bool:
    """Whether no run is permitted, where that can be seen without a model."""
    space = situation.space
    if isinstance(space, Pool) and len(space.u) <= len(situation.entries):
        closed = {each.u.tobytes() for each in situation.entries if each.level == situation.top}
        return not situation.permitted(space.u)[[u.tobytes() not in closed for u in space.u]].any()
    if situation.climbs and cost_of_result(situation.prices, True) > situation.remaining:  # no new design can start
        begun = np.array([each.u for each in situation.entries]).reshape(-1, space.width)
        return not situation.permitted(begun).any()
    return False
