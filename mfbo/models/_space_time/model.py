"""`SpaceTimeGP`: BoTorch's model contract, on top of whichever `HistoryModel` is chosen."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import InputDataError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from mfbo._hierarchy.observations import Observations, match_rows
from mfbo._kriging.correlations import FAMILIES
from mfbo._kriging.dense import held_out
from mfbo._kriging.process import Process, Rescaled
from mfbo._kriging.threads import threads_for
from mfbo.kernels._space_time import CONVERGED, check_times
from mfbo.models._base import MultiFidelityGP
from mfbo.models._checks import check_tensor
from mfbo.models._constants import MAX_JOINT_ROWS
from mfbo.models._options import correlations, number, one_of
from mfbo.models._space_time import constants, planner
from mfbo.models._space_time.base import HistoryModel, SpaceTimeOptions, SpaceTimeSolution
from mfbo.models._space_time.choice import choose_model, picheny_options
from mfbo.models._space_time.estimates import SpaceTimeEstimates, describe
from mfbo.models._space_time.forecasting.model import ForecastingModel
from mfbo.models._space_time.histories import Histories, flatten
from mfbo.models._space_time.picheny.model import PichenyModel
from mfbo.models._space_time.time_covariance import PHI_SIZE
from mfbo.models._state import State, StateValues
from mfbo.models._validation import CrossValidation, Folds, make_folds, report


class SpaceTimeGP(MultiFidelityGP):
    """A solver's response over designs and time: the converged response plus an error that dies away.

    Give whole histories, of any lengths; rows with the same design are one run. Times may come in any order, and values
    at a repeated time are averaged. `posterior` takes any time from zero on, and infinity for the converged response.

    It is one of two models, and `summary()` says which and why. In the *forecasting model*, each run's trend, ringing
    and noise say where it is heading, and the longer runs show how far to trust that. *Picheny and Ginsbourger's model*
    has one error process for all runs, and takes a run that looks flat as converged. The first rule that applies
    chooses at each `fit`, and the choice holds until the next:

    1. `forecast=True` takes the forecasting model, and `forecast=False` Picheny and Ginsbourger's.
    2. An option that only theirs has takes theirs: `error="monte-carlo"`, `floor=True`, `noise="none"`, `reduce=False`,
       `reduce="last-three"`, or any `power`.
    3. The forecasting model is taken if a typical run has more than five values, and otherwise theirs. That is the
       median of the runs that stop before the longest, or of all if none does.

    Args:
        train_X: `n x (d+1)` designs with a column of iterations or times.
        train_Y: `n x 1` outputs.
        train_Yvar: `n x 1` known noise variances.
        input_transform: A BoTorch input transform. The model needs none.
        outcome_transform: A BoTorch outcome transform. The model needs none.
        fidelity_feature: The index of the time column.
        final_time: The time that `target()` predicts; by default the converged response.
        converged: Which runs are known to have converged: True or False for all, or `n` booleans in which any row
            marks its run. `"auto"` leaves it to the model.
        error: `"solver"` for a smooth error that is similar in similar designs, or `"monte-carlo"` for a running mean
            of as many samples as the time says.
        floor: Whether a solver's error levels off above zero.
        kernel: Of the converged response: `"matern52"`, `"matern52-tensor"`, `"gaussian"`, or `"auto"`.
        noise: `"auto"` measures each run's noise if the histories zigzag and `train_Yvar` is not given; `"none"` takes
            the zigzag as part of the solver's error.
        reduce: Whether to drop rows that add little. Without it, time and memory grow as for any exact GP.
            `"last-three"` keeps each run's last three values, as Picheny and Ginsbourger do; see also `near`.
        power: Holds the power of the error's decay, `exp(-(alpha t)^power)`. Their model has 1.
        forecast: Whether to use the forecasting model. `"auto"` leaves it to the rules above.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        fidelity_feature: int = -1,
        final_time: float | None = None,
        converged: str | bool | Sequence[bool] | Tensor = "auto",
        error: str = "solver",
        floor: bool = False,
        kernel: str = "auto",
        noise: str = "auto",
        reduce: bool | str = True,
        power: float | None = None,
        forecast: bool | str = "auto",
    ) -> None:
        options: dict[str, Any] = {
            "final_time": final_time,
            "converged": converged,
            "error": error,
            "floor": floor,
            "kernel": kernel,
            "noise": one_of("noise", noise, ["auto", "none"]),
            "reduce": one_of("reduce", reduce, ["last-three"]) if isinstance(reduce, str) else reduce,
            "power": None if power is None else number("power", power),
            "forecast": forecast,
        }
        if forecast not in (True, False, "auto") or (forecast is True and picheny_options(options)):
            raise ValueError(
                "`forecast` must be 'auto', False, or True without `error`, `floor`, `noise`, `reduce` and `power`."
            )
        self._max_rows = constants.MAX_HISTORY_ROWS if reduce else MAX_JOINT_ROWS
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, fidelity_feature, options)
        self._monte_carlo = one_of("error", error, ["solver", "monte-carlo"]) == "monte-carlo"
        check_times(self._X[:, self.fidelity_feature], "train_X", positive=self._monte_carlo)
        self._final_time = CONVERGED if final_time in (None, np.inf) else number("final_time", final_time)
        self._correlations = correlations(kernel)
        rows, dim = self._designs(self._X).shape
        if not isinstance(converged, bool) and not (isinstance(converged, str) and converged == "auto"):
            marks = np.asarray(converged)
            if marks.dtype != bool or marks.shape != (rows,):
                raise ValueError(f"`converged` must be 'auto', True, False, or one boolean per row ({rows}).")
            options["converged"] = torch.tensor(marks)
        self.state = State(
            **dict.fromkeys(("centre", "width", "theta"), (dim,)),
            **dict.fromkeys(("offset", "scale", "settling", "family", "two_stage", "forecast", "trust"), ()),
            sizes=(len(constants.SIZES_PRIOR),),
            space=constants.SPACE_START.shape,
            phi=(PHI_SIZE,),
        )

    @classmethod
    def from_histories(
        cls,
        X: Any,
        histories: Any,
        *,
        times: Any = None,
        converged: str | bool | Sequence[bool] | Tensor = "auto",
        **options: Any,
    ) -> Self:
        """Build the model from one history per design.

        Args:
            X: `N x d` designs.
            histories: `N` lists of values, of any lengths. NaN marks a missing value, so a padded matrix works too.
            times: The times of those values: one list for all runs, or one per run. By default 1, 2, 3, ...
            converged: As for the constructor, but with one boolean per run.
            **options: The constructor's other options.
        """
        train_X, train_Y, run = flatten(X, histories, times)
        if not isinstance(converged, str | bool):
            if np.shape(converged) != (len(histories),):
                raise ValueError(f"`converged` must be 'auto', True, False, or one boolean per run ({len(histories)}).")
            converged = torch.as_tensor(converged)[run]
        return cls(train_X, train_Y, converged=converged, **options)

    def _fidelities(self, column: Tensor) -> Tensor:
        check_times(column, "X", positive=self._monte_carlo)
        return column.clamp_max(CONVERGED)

    @property
    def target_fidelity(self) -> float:
        return self._final_time

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["arguments"]["converged"] = self._converged_option(len(self._X))
        return state

    def _migrate(self, state_dict: dict[str, Any], prefix: str) -> None:
        for name in ("forecast", "trust", "sizes"):  # earlier formats had only Picheny and Ginsbourger's model
            state_dict.setdefault(f"{prefix}state.{name}", torch.zeros_like(self.state.get_buffer(name)))

    def _designs(self, X: Tensor) -> Tensor:
        """Of training rows, after the input transform."""
        designs, _ = self._points(X, training=True)
        return designs.detach()

    def _converged_option(self, rows: int) -> str | bool | Tensor:
        """The option for so many rows. Those that were added since it was given are not marked."""
        marks = self._options["converged"]
        return torch.cat([marks, marks.new_zeros(rows - len(marks))]) if isinstance(marks, Tensor) else marks

    def _known_converged(self, histories: Histories) -> np.ndarray:
        """The runs that the user has declared converged, or given a value at infinity."""
        marks = self._options["converged"]
        is_infinite = histories.stops >= CONVERGED
        if not isinstance(marks, Tensor):
            return is_infinite | (marks is True)
        marked_designs = self._designs(self._X[: len(marks)][marks]).numpy()
        return is_infinite | (match_rows(histories.designs, marked_designs) >= 0)

    def _history_model(self, histories: Histories, state: StateValues | None) -> HistoryModel:
        """The model that a fitted `state` belongs to, or else the one that the rule chooses."""
        if state is None:
            kind, _ = choose_model(self._options, histories)
        else:
            kind = ForecastingModel if state["forecast"] else PichenyModel
        options = SpaceTimeOptions(
            target=self._final_time,
            correlations=self._correlations,
            known_converged=self._known_converged(histories),
            detect_converged=isinstance(self._options["converged"], str),
            monte_carlo=self._monte_carlo,
            **{name: self._options[name] for name in ("floor", "power", "noise", "reduce")},
        )
        with threads_for(0):
            return kind(histories, options)

    def _current_model(self) -> HistoryModel:
        """On all the data, with each observation's training row."""
        return self._history_model(Histories.of(*self._observations()), self.state.read())

    def _solve(self, model: HistoryModel) -> tuple[SpaceTimeSolution, StateValues]:
        with threads_for(len(model.histories)):
            state = self.state.read() or model.estimate(search=False)
            return model.solve(state), state

    def _estimate(self, data: Observations) -> Process:
        model = self._history_model(Histories.of(data, np.arange(len(data))), state=None)
        with threads_for(len(model.histories)):
            self.state.store(model.estimate(search=True))
        return self._process_of(model)

    def _build(self, data: Observations) -> Process:
        return self._process_of(self._history_model(Histories.of(data, np.arange(len(data))), self.state.read()))

    def _process_of(self, model: HistoryModel) -> Process:
        """The posterior in the user's units. That of the forecasts is kept for `forecasts_of`."""
        solution, state = self._solve(model)
        offset, scale = torch.tensor([[state["offset"]], [state["scale"]]], dtype=torch.float64)
        self._informative: Process = Rescaled(solution.informative, offset, scale)
        return Rescaled(solution.process, offset, scale)

    def estimates(self) -> SpaceTimeEstimates:
        """The parameters, the runs that look converged, and the rows in use."""
        return self._estimates_of(self._current_model())

    def _estimates_of(self, model: HistoryModel) -> SpaceTimeEstimates:
        solution, state = self._solve(model)
        scale = state["scale"]
        training_rows = model.histories.training_rows
        lengthscales = torch.from_numpy(np.exp(state["theta"]) * state["width"])
        X, _, _ = self._all_data()
        return SpaceTimeEstimates(
            mean=float(state["offset"] + scale * solution.regressions[0].coefficients[0]),
            variance=solution.variance * scale**2,
            kernel=FAMILIES[int(state["family"])].name,
            ranges=lengthscales,
            error_ranges=lengthscales * solution.lengthscale_ratio,
            common=solution.common_share,
            time=model.time_covariance(state).in_user_units(torch.from_numpy(state["phi"]), state["settling"], scale),
            two_stage=bool(state["two_stage"]),
            designs=X[training_rows[model.histories.lasts]][:, self._design_columns],
            converged=torch.from_numpy(solution.converged),
            rows=torch.from_numpy(training_rows[solution.kept]),
            times=torch.from_numpy(np.where(solution.times < CONVERGED, solution.times, np.inf)),
            noise=torch.from_numpy(solution.noise) * scale**2,
            trust=state["trust"] if state["forecast"] else None,
        )

    def near(self, x: Tensor, correlation: float) -> Self:
        """The same fit, given only the runs whose converged response correlates with that at `x` by more than this.

        With `reduce="last-three"`, that is the reduction of Picheny and Ginsbourger's section 6.2, for one `d` design.
        """
        check_tensor(x, "x")
        state = self.state.read()
        X, Y, Yvar = self._all_data()
        dim = len(self._design_columns)
        if state is None or x.shape != (dim,):
            raise ValueError(f"near() needs a fitted model, and one design of {dim} values.")
        inverse_lengthscales = torch.from_numpy(np.exp(-state["theta"]) / state["width"])
        centre, _ = self._points(self.target()._complete(x.double()[None]))
        kernel = FAMILIES[int(state["family"])]
        is_near = kernel(centre * inverse_lengthscales, self._designs(X) * inverse_lengthscales)[0] > correlation
        if not is_near.any():
            raise ValueError(f"No run correlates with `x` by more than {correlation}. Lower `correlation`.")
        per_row = {"train_X": X, "train_Y": Y, "train_Yvar": Yvar, "converged": self._converged_option(len(X))}
        selected = {name: values[is_near] for name, values in per_row.items() if isinstance(values, Tensor)}
        model = type(self)(**self.__getstate__()["arguments"] | selected)
        model.load_state_dict(self.state_dict())
        return model.eval()

    def summary(self) -> str:
        """Which model is in use and why, and `estimates()` as text."""
        model = self._current_model()
        chosen, reason = choose_model(self._options, model.histories)
        if not isinstance(model, chosen):
            reason = "its parameters were fitted with it; fit() would choose anew"
        return f"{model.name}, because {reason}\n{describe(self._estimates_of(model))}"

    def cross_validate(self, folds: Folds = None, *, seed: int = 0) -> CrossValidation:
        """Predict each run's last value without any of its rows, in closed form at the fitted covariance.

        Args:
            folds: None to leave out one run at a time, a number of random folds, or lists of the runs' last rows.
            seed: Draws the random folds.
        """
        model = self._current_model()
        histories = model.histories
        solution, state = self._solve(model)
        run_of_row = histories.run_of(solution.kept)
        is_last = np.diff(run_of_row, append=len(histories)) > 0
        lasts = solution.kept[is_last]
        run_folds = [
            np.sort(runs) for runs in make_folds(folds, histories.training_rows[lasts], seed, "runs' last rows")
        ]
        row_folds = [np.flatnonzero(np.isin(run_of_row, runs)) for runs in run_folds]
        # The regressions are independent, so their errors add up, as do their variances.
        parts = [np.hstack(held_out(regression, row_folds)) for regression in solution.regressions]
        errors, variances = np.sum(parts, axis=0)[:, is_last[np.concatenate(row_folds)]]
        runs = np.concatenate(run_folds)
        variances = np.maximum(
            variances - solution.excess_variance[runs], constants.LEAST_HELD_OUT_VARIANCE * variances
        )
        rows = lasts[runs]
        scale = state["scale"]
        return report(histories.training_rows[rows], histories.data.y[rows], errors * scale, variances * scale**2)

    def plan(
        self,
        budget: float,
        *,
        criterion: str = "imse",
        bounds: Tensor | None = None,
        lengths: Sequence[float] | None = None,
        seed: int = 0,
    ) -> planner.BudgetPlan:
        """Choose how many new runs to make, and how long, so that `target()` is predicted best afterwards.

        Args:
            budget: The total time to spend on the new runs.
            criterion: The variance to minimise over the box: its mean (`"imse"`) or its `"max-variance"`.
            bounds: `2 x d`; by default the box around the designs so far.
            lengths: The lengths to compare; by default up to 28 of the times seen, from a tenth of the longest on.
            seed: Draws the designs.
        """
        designs = self._X[:, self._design_columns]
        dim = len(self._design_columns)
        bounds = torch.stack(designs.aminmax(dim=0)) if bounds is None else torch.as_tensor(bounds, dtype=torch.float64)
        if bounds.shape != (2, dim) or not bounds.isfinite().all() or (bounds[0] > bounds[1]).any():
            raise InputDataError(f"`bounds` must be 2 x {dim} finite numbers, with the lower ones first.")
        if lengths is None:
            lengths = planner.default_lengths(self._X[:, self.fidelity_feature].numpy())
        if not len(lengths):
            raise ValueError("`lengths` is empty. List the times at which a run could stop.")
        lengths = [number("lengths", length) for length in lengths]
        budget = number("budget", budget)
        one_of("criterion", criterion, planner.CRITERIA)
        with threads_for(0):
            return planner.plan(forecasts_of(self), budget, lengths, bounds, criterion, seed)


def forecasts_of(model: SpaceTimeGP) -> SpaceTimeGP:
    """A model whose value at a time is what a run that is stopped there tells about its target.

    That, and not the value that it happens to show, is what a cheap run is worth.
    """
    _ = model._process  # building it sets `_informative`
    process = model._informative
    for added in model._added:
        process = model._extend(process, added)
    twin = model._twin()
    twin._cache = process
    return twin
