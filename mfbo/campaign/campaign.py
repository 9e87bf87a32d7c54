"""Ask and tell."""

import logging
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from mfbo.campaign.arguments import check_budget, check_policy, check_problem, positive
from mfbo.campaign.outcomes import read_outcome
from mfbo.campaign.records import Row, Trial
from mfbo.campaign.result import Result, dropped_note
from mfbo.campaign.settings import FUNCTION, Policy, Problem, differences
from mfbo.campaign.snapshot import Snapshot, trial_of
from mfbo.campaign.store import CampaignFileError, Store, Tables
from mfbo.designs.internal import Bounds

if TYPE_CHECKING:
    from mfbo.strategies.models import Models
    from mfbo.strategies.planner import Plan
    from mfbo.strategies.situation import Situation

MAX_RUNS = 10_000
logger = logging.getLogger("mfbo")


class Campaign:
    """A cost-aware search that hands out runs and takes their results, in any order and from several processes.

    Args:
        bounds: A `(low, high)` pair, `Real`, `Integer` or `Categorical` per variable: a list, or a dict by name.
        costs: The cost of one run at each level alone, from least to most accurate.
        budget: The most to spend, initial design included.
        candidates: `n x d` designs to choose from, or a dict of such columns by name, in place of `bounds`.
        strategy: `"auto"`, `"step-or-stop"`, `"cost-weighted-ei"`, `"ego-cokriging"`, or `"ego"` (top level only).
        model: `"auto"`, `"ar1"`, `"markovian"`, `"symmetric"`, `"space-time"`, or a function `(train_X, train_Y)` that
            returns a BoTorch model. It gets designs in the unit cube with the level last, and standardised values to
            maximise. A model still in training mode is then fitted. For `result().model` it gets the user's units.
        maximize: Whether larger values are better.
        seed: The same seed and results give the same campaign.
        path: An SQLite file that keeps the campaign. If it holds this problem already, the campaign carries on, under
            the budget, strategy and model given now.
        levels: A name for each level.
        objective: The name of the objective.
        constraints: `{name: (lower, upper)}` for outputs that must lie within bounds at the top level; None leaves a
            side open. Every run must report them.
        input_constraints: `scipy.optimize.LinearConstraint`s on the design.
        chained: Whether each level needs the one before to have been run for that design.
        checkpoints: The iteration counts at which a solver can pause. They are chained levels, whose `costs` default
            to the added iterations, and whose runs return their history.
        noisy: Whether the top level is noisy. The result is then chosen by its predicted value.
        initial: The number of designs at each level in the initial design.
    """

    def __init__(
        self,
        bounds: Bounds | None = None,
        costs: Sequence[float] | None = None,
        budget: float | None = None,
        *,
        candidates: Any = None,
        strategy: str = "auto",
        model: str | Callable[..., Any] = "auto",
        maximize: bool = False,
        seed: int | None = None,
        path: str | os.PathLike[str] | None = None,
        levels: Sequence[str] | None = None,
        objective: str = "y",
        constraints: Mapping[str, tuple[float | None, float | None]] | None = None,
        input_constraints: Any = None,
        chained: bool = False,
        checkpoints: Sequence[int] | None = None,
        noisy: bool = False,
        initial: Sequence[int] | None = None,
    ) -> None:
        self._problem = problem = check_problem(
            bounds=bounds,
            candidates=candidates,
            input_constraints=input_constraints,
            costs=costs,
            levels=levels,
            checkpoints=checkpoints,
            objective=objective,
            maximize=maximize,
            constraints=constraints,
            chained=chained,
        )
        policy = check_policy(
            problem, budget=budget, strategy=strategy, model=model, noisy=noisy, initial=initial, seed=seed
        )
        self._builder, self._store = model if callable(model) else None, Store(path)
        with self._store.transaction(write=True, create=True) as tables:
            if tables.exist(self._store.name):
                tables.verify()
                if changed := differences(Problem(**tables.get("problem")), problem):
                    raise CampaignFileError(
                        f"{self._store.name} holds a campaign with other `{'`, `'.join(changed)}`. Choose another "
                        "`path`, or open that one with Campaign.load."
                    )
                stored = Policy(**tables.get("policy"))
                policy = replace(policy, seed=stored.seed) if seed is None else policy
                if policy == stored:
                    return
            else:
                tables.create()
                tables.put("problem", asdict(problem))
                tables.put("notes", {"dropped": [], "problems": []})
            tables.put("policy", asdict(policy))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, model: Callable[..., Any] | None = None) -> Self:
        """Open a stored campaign. One whose `model` was a function needs that function again."""
        campaign = cls._open(path)
        if (campaign._snapshot().policy.model == FUNCTION) != callable(model) or not (model is None or callable(model)):
            if model is None:
                raise ValueError(
                    f"{path} was made with a function as `model`. Use Campaign.load(path, model=function)."
                )
            raise ValueError("`model` is only for the function that a campaign was made with. Leave it out.")
        campaign._builder = model
        return campaign

    @classmethod
    def _open(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file for everything that needs no model."""
        campaign = cls.__new__(cls)
        campaign._builder, campaign._store = None, Store(path)
        with campaign._store.transaction() as tables:
            if not tables.exist(campaign._store.name):
                raise CampaignFileError(f"{campaign._store.name} is empty. Create a campaign first.")
            tables.verify()
            campaign._problem = Problem(**tables.get("problem"))
        return campaign

    def _read(self, tables: Tables) -> Snapshot:
        return Snapshot(
            self._problem, Policy(**tables.get("policy")), tables.rows(), tables.get("notes"), self._builder
        )

    def _snapshot(self) -> Snapshot:
        with self._store.transaction() as tables:
            return self._read(tables)

    @property
    def path(self) -> Path | None:
        return self._store.path

    @property
    def budget(self) -> float:
        """The most to spend. Assign to it to raise it."""
        return self._snapshot().policy.budget

    @budget.setter
    def budget(self, budget: float) -> None:
        with self._store.transaction(write=True) as tables:
            policy = Policy(**tables.get("policy"))
            tables.put("policy", asdict(replace(policy, budget=check_budget(self._problem, policy.strategy, budget))))

    def pending(self) -> list[Trial]:
        """The trials that were asked for and have no result yet. Their stated cost is held for them."""
        return [trial_of(self._problem, row) for row in self._snapshot().rows if row.status == "pending"]

    def result(self) -> Result:
        """What has been found so far."""
        return Result(self._snapshot())

    @cached_property
    def _models(self) -> "Models":
        from mfbo.strategies.models import Models

        return Models()

    def ask(self, n: int = 1) -> list[Trial]:
        """Up to `n` runs to make, chosen with the pending ones in mind.

        The list is empty when the budget or the pool is used up, or when what is left waits for a pending run.
        """
        from mfbo.strategies.planner import plan  # imports torch, which tell and result can do without

        if not isinstance(n, Integral) or n < 1:
            raise ValueError(f"`n` must be a whole number of at least 1, got {n!r}.")
        while True:
            before = self._snapshot()
            situation = before.situation()
            decided = plan(situation, min(int(n), MAX_RUNS - len(before.rows)), self._models)
            # The file stays unlocked while models are fitted, so another process may have asked in the meantime.
            with self._store.transaction(write=True) as tables:
                now = self._read(tables)
                if len(now.rows) == len(before.rows) and now.remaining >= before.remaining:
                    rows = self._hand_out(tables, now, situation, decided)
                    break
        for level in set(decided.dropped or ()) - set(now.notes["dropped"]):
            logger.info(dropped_note(self._problem.levels[level]))
        for problem in decided.problems:
            warnings.warn(problem, RuntimeWarning, stacklevel=2)
        return [trial_of(self._problem, row) for row in rows]

    def _hand_out(self, tables: Tables, now: Snapshot, situation: "Situation", decided: "Plan") -> list[Row]:
        designs = now.designs(situation)
        rows = []
        for number, entry in enumerate(decided.runs, len(now.rows)):
            x = designs.get(entry.u.tobytes()) or situation.space.decode(entry.u[None])[0].tolist()
            rows.append(Row(number, x, entry.level, "pending", entry.origin, self._problem.costs[entry.level]))
        tables.save(rows)
        notes = {
            "dropped": now.notes["dropped"] if decided.dropped is None else decided.dropped,
            "problems": list(dict.fromkeys(now.notes["problems"] + decided.problems))[:20],
        }
        if notes != now.notes:
            tables.put("notes", notes)
        return rows

    def tell(self, trial: Trial | int, y: Any, *, cost: float | None = None) -> None:
        """Record a result. With `path`, it is on disk when this returns.

        Args:
            trial: A pending trial, or its id.
            y: The objective. With `constraints`, a dict by name, or a list with the objective first. With
                `checkpoints`, each value may be the history of the added iterations or of all of them. NaN or infinity
                is recorded as a failure.
            cost: The measured cost, to charge in place of the stated one.
        """
        self._finish(trial, cost, lambda row: read_outcome(self._problem, row.level, y))

    def fail(self, trial: Trial | int, reason: str = "failed", *, cost: float | None = None) -> None:
        """Record that a run gave no result. It is charged, and the search steers away from it."""
        self._finish(trial, cost, lambda row: {"status": "failed", "reason": str(reason)})

    def _finish(self, trial: Trial | int, cost: float | None, outcome: Callable[[Row], dict[str, Any]]) -> None:
        number = trial.id if isinstance(trial, Trial) else trial
        if not isinstance(number, Integral) or isinstance(number, bool):
            raise TypeError(f"`trial` must be one trial from ask() or its id, got {trial!r}.")
        charge = {} if cost is None else {"cost": positive("cost", cost, zero=True)}
        with self._store.transaction(write=True) as tables:
            row = tables.row(int(number))
            if row is None or (isinstance(trial, Trial) and (trial.x.tolist(), trial.level) != (row.x, row.level)):
                raise ValueError(f"Trial {number} is not one that this campaign asked for. Use add() for other runs.")
            if row.status != "pending":
                raise ValueError(
                    f"Trial {number} is already recorded as {row.status}. Use add() for another run of it."
                )
            tables.save([replace(row, **outcome(row), **charge)])

    def add(self, x: Any, level: int | str, y: Any, *, cost: float = 0.0) -> None:
        """Record a run made elsewhere. It may lie outside the bounds, and is charged only if `cost` is given.

        Args:
            x: The design: its values in order, or a dict by name.
            level: An index or a name.
            y: As for `tell`.
            cost: What to take from the budget.
        """
        self._append([self._added(x, level, y, cost)])

    def _added(self, x: Any, level: int | str, y: Any, cost: float) -> Row:
        design, index = self._problem.space.design(x).tolist(), self._problem.level(level)
        outcome = read_outcome(self._problem, index, y)
        return Row(-1, design, index, origin="added", cost=positive("cost", cost, zero=True), **outcome)

    def _append(self, rows: Sequence[Row]) -> None:
        with self._store.transaction(write=True) as tables:
            count = tables.get("count")
            if count + len(rows) > MAX_RUNS:
                raise ValueError(f"A campaign holds at most {MAX_RUNS:,} runs, and this has {count:,}. Add fewer.")
            tables.save([replace(row, id=number) for number, row in enumerate(rows, count)])
