"""The order in which a campaign's next runs are decided."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mfbo.acquisition import LogCostWeightedEI, LogStepOrStop, LogTopLevelEI
from mfbo.acquisition._base import Criterion
from mfbo.acquisition._screening import LogScreeningIndex
from mfbo.acquisition._search import Region, best_run
from mfbo.designs._spaces import Pool
from mfbo.kriging.threads import threads_for
from mfbo.strategies.evidence import early_margin, margin_against_polishing, useful_levels
from mfbo.strategies.opening import filler, initial_design, unfinished
from mfbo.strategies.situation import LINK_RUNS, Entry, Situation
from mfbo.strategies.surrogates import Surrogates, inputs, model_kind


@dataclass
class Plan:
    """The runs to hand out, the levels judged useless (None if none were judged), and what went wrong."""

    runs: list[Entry] = field(default_factory=list)
    dropped: list[int] | None = None
    problems: list[str] = field(default_factory=list)


def plan(situation: Situation, count: int, surrogates: Surrogates) -> Plan:
    """Up to `count` runs. They depend on the situation alone."""
    result, chooser = Plan(), None
    opening = initial_design(situation)
    with threads_for(len(situation.entries)):
        while len(result.runs) < count and situation.prices[-1] <= situation.remaining:
            entry = next((each for each in opening if situation.permitted(each.u[None])[0, each.level]), None)
            if entry is None and situation.climbs and situation.strategy in ("ego", "ego-cokriging"):
                entry = unfinished(situation)
            if entry is None:
                chooser = chooser or _Chooser(situation, surrogates, result)
                entry = chooser.choose(situation, np.random.default_rng([situation.seed, 1, len(situation.entries)]))
            if entry is None:
                break
            opening = [each for each in opening if each is not entry]
            result.runs.append(entry)
            situation = situation.after(entry)
    return result


class _Chooser:
    """Fits the models once, and then picks runs by the strategy's criterion."""

    def __init__(self, situation: Situation, surrogates: Surrogates, result: Plan) -> None:
        self._result, self._criterion = result, None
        self._levels = [situation.top] if situation.strategy == "ego" else list(range(situation.top + 1))
        self._waiting = len(situation.having("done", self._levels)) < 2
        if self._waiting:
            return
        for fallback in (False, True):
            try:
                self._criterion = self._fit(situation, surrogates, fallback)
                return
            except Exception as error:  # noqa: BLE001 (a user's model can raise anything; the error is reported)
                instead = "space-filling runs" if fallback else "the AR1 model"
                result.problems.append(
                    f"A model fit failed ({type(error).__name__}: {error}). Going on with {instead}."
                )

    def _fit(self, situation: Situation, surrogates: Surrogates, fallback: bool) -> Criterion:
        model = None
        if situation.strategy == "auto" and not situation.chained and not fallback:
            self._levels, model = useful_levels(situation, surrogates)
            self._result.dropped = [
                k
                for k in range(situation.top)
                if k not in self._levels and len(situation.having("done", [k])) >= LINK_RUNS
            ]
        levels = self._levels
        kind = "ar1" if fallback else model_kind(situation, levels)
        if model is None or kind != "ar1":
            model = surrogates.output(situation, kind, levels)
        # A polynomial would extrapolate into regions where runs fail, and draw the search there.
        plain = fallback or bool(situation.having("failed"))
        if situation.model == "auto" and kind == "ar1" and len(levels) > 1 and not plain:
            model = model._with_likeliest_trend()
        costs = [situation.costs[level] for level in levels]
        options: dict = {
            "constraints": surrogates.constraints(situation, kind, levels),
            "levels": [situation.fidelity(level) for level in levels],
            "X_observed": inputs(situation, situation.having("done", levels)),
            "fidelity_feature": -1,
        }
        if situation.strategy == "auto":
            criterion = LogScreeningIndex(model, costs, situation.chained, **options)
            return criterion._demanding(early_margin(situation, criterion))
        if situation.strategy == "step-or-stop":
            return LogStepOrStop(model, costs, **options)
        if situation.strategy == "cost-weighted-ei":
            return LogCostWeightedEI(model, costs, **options)
        return LogTopLevelEI(model, **options)

    def choose(self, situation: Situation, rng: np.random.Generator) -> Entry | None:
        if self._criterion is not None:
            try:
                entry = self._best(self._criterion, situation, rng, rationed=True)
                if (
                    entry is not None
                    and situation.strategy == "auto"
                    and (margin := margin_against_polishing(situation, entry))
                ):
                    entry = self._best(self._criterion._demanding(margin), situation, rng, rationed=True)
                if entry is None and not situation.having("pending"):
                    entry = self._best(self._criterion, situation, rng, rationed=False)
                if entry is not None or situation.having("pending"):
                    return entry
            except (FloatingPointError, torch.linalg.LinAlgError) as error:
                self._result.problems.append(
                    f"The search for a run failed ({error}). Going on with space-filling runs."
                )
                self._criterion = None
        return self._without_model(situation, rng)

    def _without_model(self, situation: Situation, rng: np.random.Generator) -> Entry | None:
        first = 0 if situation.climbs else situation.top
        if self._waiting and situation.having("pending"):  # results are on their way, so spend little until then
            return filler(situation, 0 if situation.climbs else self._levels[0], rng)
        return (unfinished(situation, any_origin=True) if situation.climbs else None) or filler(situation, first, rng)

    def _best(
        self, criterion: Criterion, situation: Situation, rng: np.random.Generator, rationed: bool
    ) -> Entry | None:
        whole = situation.climbs and isinstance(criterion, LogTopLevelEI)  # it picks a design to take all the way up
        criterion.set_X_pending(inputs(situation, situation.having("pending", None if whole else self._levels)))

        def allowed(x: Tensor) -> Tensor:
            mask = situation.permitted(x.numpy(), rationed and not whole)
            if whole:
                mask[:, -1] = mask[np.arange(len(mask)), _next_levels(situation, x.numpy())]
            return torch.from_numpy(mask[:, self._levels])

        space = situation.space
        found = best_run(
            criterion, torch.from_numpy(space.u) if isinstance(space, Pool) else Region(space), rng, allowed
        )
        if found is None:
            return None
        u = found[0].numpy() + 0.0
        return Entry(
            u, int(_next_levels(situation, u[None])[0]) if whole else self._levels[found[1]], "pending", "chosen"
        )


def _next_levels(situation: Situation, designs: np.ndarray) -> np.ndarray:
    above = {key: each.level + 1 for key, each in situation.highest().items()}
    return np.array([min(above.get(row.tobytes(), 0), situation.top) for row in designs + 0.0], dtype=int)
