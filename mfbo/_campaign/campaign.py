"""Ask and tell."""

import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, Self

from mfbo._campaign.execution.asking import Asker
from mfbo._campaign.records import Amendment, Row, Trial
from mfbo._campaign.results.result import Result
from mfbo._campaign.state.arguments import check_objectives, check_policy, check_problem, check_space
from mfbo._campaign.state.outcomes import with_failure, with_outcome
from mfbo._campaign.state.settings import FUNCTION, Problem
from mfbo._campaign.state.snapshot import trial_of
from mfbo._campaign.storage.ledger import Ledger, added_row
from mfbo._campaign.storage.opening import start
from mfbo._campaign.storage.revision import revise, revised
from mfbo.designs._box import Bounds, split_constraints
from mfbo.designs._pool import Pool, read_pool


class Campaign:
    """A cost-aware search that hands out runs and takes their results, in any order and from several processes.

    Args:
        bounds: A `(low, high)` pair, `Real`, `Integer`, `Ordered` or `Categorical` per variable: a list, or a dict by
            name. Equal ends make a constant.
        costs: The cost of one run at each level alone, from least to most accurate.
        budget: The most to spend, initial design included.
        candidates: Designs to choose from, in place of `bounds`: an `n x d` array, a data frame or a dict of columns.
            A column of text is a category.
        labels: The columns of `candidates` that name the rows and are no variables. By default, those with names such
            as `id`, and text that differs in every row.
        strategy: `"auto"`, `"step-or-stop"`, `"cost-weighted-ei"`, `"ego-cokriging"`, or `"ego"` (top level only).
        model: `"auto"`, `"ar1"`, `"markovian"`, `"symmetric"`, `"space-time"`, `"continuous"`, or a function
            `(train_X, train_Y)` that returns a BoTorch model. It gets designs in the unit cube with the level last,
            and standardised values to maximise. A model still in training mode is then fitted. For `result().model` it
            gets the user's units.
        maximize: Whether larger values are better.
        seed: The same seed and results give the same campaign.
        path: An SQLite file that keeps the campaign. If it holds this problem already, the campaign carries on, under
            the budget, strategy and model given now.
        levels: A name for each level, or a number such as its mesh size.
        objective: The name of the objective.
        objectives: In its place, `{name: "min" or "max"}` for up to four. The result is then their Pareto front.
        worst: The worst acceptable value of some of those, by name. The search looks for no trade-off beyond it.
        constraints: `{name: (lower, upper)}` for outputs that must lie within bounds at the top level; None leaves a
            side open. A cheaper level may leave them out.
        input_constraints: SciPy's `LinearConstraint`s and `NonlinearConstraint`s on the design. A function gets it as
            an array that can also be indexed by name.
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
        labels: Sequence[str] | None = None,
        strategy: str = "auto",
        model: str | Callable[..., Any] = "auto",
        maximize: bool = False,
        seed: int | None = None,
        path: str | os.PathLike[str] | None = None,
        levels: Sequence[str] | Sequence[float] | None = None,
        objective: str = "y",
        objectives: Mapping[str, str] | None = None,
        worst: Mapping[str, float] | None = None,
        constraints: Mapping[str, tuple[float | None, float | None]] | None = None,
        input_constraints: Any = None,
        chained: bool = False,
        checkpoints: Sequence[int] | None = None,
        noisy: bool = False,
        initial: Sequence[int] | None = None,
    ) -> None:
        problem = check_problem(
            *check_space(bounds, candidates, labels, input_constraints),
            costs=costs,
            levels=levels,
            checkpoints=checkpoints,
            objectives=check_objectives(objective, maximize, objectives, worst),
            constraints=constraints,
            chained=chained,
        )
        policy = check_policy(
            problem, budget=budget, strategy=strategy, model=model, noisy=noisy, initial=initial, seed=seed
        )
        self._attach(Ledger(path, split_constraints(input_constraints)[1]), model)
        start(self._ledger, problem, policy, seed is not None, lambda: _whole_pool(candidates, labels))

    def _attach(self, ledger: Ledger, model: Any) -> None:
        self._ledger, self._asker = ledger, Asker(ledger)
        ledger.builder = model if callable(model) else None

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, model: Callable[..., Any] | None = None, input_constraints: Any = None
    ) -> Self:
        """Open a stored campaign.

        A file holds no functions. So give `model` again if it was one, and `input_constraints` if some are non-linear.
        """
        rules = split_constraints(input_constraints)[1]
        ledger = Ledger.open(path, rules)
        snapshot = ledger.snapshot()
        if model is None and snapshot.policy.model == FUNCTION:
            raise ValueError(f"{path} was made with a function as `model`. Use Campaign.load(path, model=function).")
        if model is not None and not (callable(model) and snapshot.policy.model == FUNCTION):
            raise ValueError("`model` is only for the function that a campaign was made with. Leave it out.")
        if len(rules) != snapshot.problem.rules:
            raise ValueError(
                f"{path} has {snapshot.problem.rules} non-linear input constraints, and {len(rules)} were given. Use "
                "Campaign.load(path, input_constraints=...) with those that it was made with."
            )
        campaign = cls.__new__(cls)
        campaign._attach(ledger, model)
        return campaign

    @property
    def path(self) -> Path | None:
        return self._ledger.store.path

    @property
    def budget(self) -> float:
        """The most to spend. Assign to it to raise it."""
        return self._ledger.snapshot().policy.budget

    @budget.setter
    def budget(self, budget: float) -> None:
        self._ledger.set_budget(budget)

    def pending(self) -> list[Trial]:
        """The trials that were asked for and have no result yet. Their stated cost is held for them."""
        snapshot = self._ledger.snapshot()
        return [trial_of(snapshot.problem, row) for row in snapshot.rows if row.status == "pending"]

    def result(self) -> Result:
        """What has been found so far."""
        return Result(self._ledger.snapshot())

    def ask(self, n: int = 1) -> list[Trial]:
        """Up to `n` runs to make, chosen with the pending ones in mind.

        The list is empty when the budget or the pool is used up, or when what is left waits for a pending run.
        """
        if not isinstance(n, Integral) or n < 1:
            raise ValueError(f"`n` must be a whole number of at least 1, got {n!r}.")
        return self._asker.ask(int(n))

    def tell(self, trial: Trial | int, y: Any, *, cost: float | None = None, x: Any = None) -> None:
        """Record a result. With `path`, it is on disk when this returns; if the file is locked, this waits.

        Args:
            trial: A pending trial, or its id.
            y: The objective; or the outputs as a dict or a Series, or as a list with the objective first. Outputs that
                the campaign does not use are kept, and `NAME_se` is the standard error of `NAME`. With `checkpoints`,
                each value may be the history of the added iterations or of all of them. NaN or infinity is recorded
                as a failure.
            cost: The measured cost, to charge in place of the stated one.
            x: The design that was really run, if it is not the trial's.
        """
        self._ledger.finish(trial, lambda problem, row: with_outcome(problem, row, y), cost, x)

    def fail(self, trial: Trial | int, reason: str = "failed", *, cost: float | None = None) -> None:
        """Record that a run gave no result. It is charged, and the search steers away from it."""
        self._ledger.finish(trial, lambda problem, row: with_failure(row, str(reason)), cost)

    def add(self, x: Any, level: int | str, y: Any, *, cost: float = 0.0) -> None:
        """Record a run made elsewhere. One outside the search space informs the model, but cannot be the result.

        Args:
            x: The design: its values in order, or by name as a dict or a row of a data frame.
            level: An index or a name.
            y: As for `tell`.
            cost: What to take from the budget.
        """
        self._ledger.append(lambda problem: [added_row(problem, x, level, y, cost)])

    def correct(self, trial: Trial | int, y: Any = None, *, cost: float | None = None, x: Any = None) -> None:
        """Replace a finished run's result or failure, its cost, or its design. The arguments are those of `tell`.

        A dict needs only the outputs that change.
        """
        if y is None and cost is None and x is None:
            raise ValueError("Give what to correct: `y`, `cost` or `x`.")

        def outcome(problem: Problem, row: Row) -> Row:
            return row if y is None else with_outcome(problem, row, y, correcting=True)

        self._ledger.correct(trial, outcome, cost, x)

    def remove(self, trial: Trial | int) -> None:
        """Forget a pending or finished run, and refund its cost. Its design can be asked for again."""
        self._ledger.remove([trial])

    def retry(self, trial: Trial | int) -> None:
        """Offer a failed run again, when its design was not at fault. It is pending, and the next `ask` returns it."""
        self._ledger.retry([trial])

    def revise(
        self,
        *,
        bounds: Bounds | None = None,
        candidates: Any = None,
        labels: Sequence[str] | None = None,
        input_constraints: Any = None,
        costs: Sequence[float] | Mapping[str, float] | None = None,
        levels: Sequence[str] | Sequence[float] | None = None,
        checkpoints: Sequence[int] | None = None,
        constraints: Mapping[str, tuple[float | None, float | None] | None] | None = None,
        maximize: bool | None = None,
        objectives: Mapping[str, str] | None = None,
        worst: Mapping[str, float | None] | None = None,
    ) -> None:
        """Change the problem, and keep all runs and pending trials. What is not given stays as it is.

        Args:
            bounds: A dict of the variables that change, or a list of all. A `(low, high)` pair keeps a variable's
                kind, scale and step.
            candidates, labels: The whole new pool, with the same variables.
            input_constraints: All of them; an empty list drops them.
            costs: A list of all, or a dict of those that change. Runs keep what they were charged.
            levels: To add a level anywhere, list its name among the present ones, and give its cost too.
            checkpoints: The present ones and more.
            constraints: The limits that change or are new; None drops a constraint.
            maximize: The objective's direction.
            objectives: All of them. A new one must be an output that runs have reported.
            worst: The values that change; None leaves one to be inferred.
        """
        given = {"bounds": bounds, "candidates": candidates, "labels": labels, "input_constraints": input_constraints}
        given |= {"costs": costs, "levels": levels, "checkpoints": checkpoints, "constraints": constraints}
        given |= {"maximize": maximize, "objectives": objectives, "worst": worst}
        changes = {name: value for name, value in given.items() if value is not None}
        revise(self._ledger, lambda old: revised(old, changes))

    def amendments(self) -> list[Amendment]:
        """What was corrected, removed, offered again or revised, oldest first."""
        with self._ledger.store.transaction() as tables:
            return tables.amendments()


def ledger_of(campaign: Campaign) -> Ledger:
    return campaign._ledger


def _whole_pool(candidates: Any, labels: Any) -> Pool | None:
    try:
        return None if candidates is None or labels is not None else read_pool(candidates, labels=())
    except ValueError:  # its labels are text, which format 1 never held
        return None
