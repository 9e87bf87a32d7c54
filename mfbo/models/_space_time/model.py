"""`SpaceTimeGP`."""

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
from mfbo.models._checks import MAX_ROWS, check_tensor
from mfbo.models._options import correlations, number, one_of
from mfbo.models._space_time import planner
from mfbo.models._space_time.clock import SIZE
from mfbo.models._space_time.estimates import SpaceTimeEstimates, describe
from mfbo.models._space_time.histories import Runs, flatten
from mfbo.models._space_time.methods import Forecasting, Method, Options, Parametric, Solution, Values
from mfbo.models._space_time.readings import have_shapes
from mfbo.models._state import State
from mfbo.models._validation import CrossValidation, Folds, make_folds, report


class SpaceTimeGP(MultiFidelityGP):
    """A solver's response over designs and time: the converged response plus an error that dies away.

    Give whole histories, of any lengths; rows with the same design are one run. Each run's trend, ringing and
    noise say where it is heading, and the longer runs show how far to trust that. Times may come in any order,
    and values at a repeated time are averaged.
    `posterior` takes any time from zero on, and infinity for the converged response.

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
        forecast: Whether to read each run's shape. Otherwise the model is their error process alone, under which a run
            that looks flat has converged. `"auto"` reads it if most runs have six values, unless `error`, `floor`,
            `noise`, `reduce` or `power` is given, which are that process's options.
    """

    _max_rows = 2_000_000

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
        options = {"final_time": final_time, "converged": converged, "error": error, "floor": floor, "kernel": kernel}
        options |= {"noise": one_of("noise", noise, ["auto", "none"]), "reduce": reduce}
        options |= {"power": None if power is None else number("power", power), "forecast": forecast}
        if isinstance(reduce, str):
            one_of("reduce", reduce, ["last-three"])
        self._parametric = error != "solver" or floor or noise == "none" or reduce in (False, "last-three") or power
        if forecast not in (True, False, "auto") or (forecast is True and self._parametric):
            raise ValueError(
                "`forecast` must be 'auto', False, or True without `error`, `floor`, `noise`, `reduce` and `power`."
            )
        self._max_rows = self._max_rows if reduce else MAX_ROWS // 2
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, fidelity_feature, options)
        self._sampled = one_of("error", error, ["solver", "monte-carlo"]) == "monte-carlo"
        check_times(self._X[:, self.fidelity_feature], "train_X", positive=self._sampled)
        self._final_time = CONVERGED if final_time in (None, np.inf) else number("final_time", final_time)
        self._correlations = correlations(kernel)
        designs = self._points(self._X, training=True)[0].detach().numpy()
        if not isinstance(converged, bool) and not (isinstance(converged, str) and converged == "auto"):
            marks = np.asarray(converged)
            if marks.dtype != bool or marks.shape != (len(designs),):
                raise ValueError(f"`converged` must be 'auto', True, False, or one boolean per row ({len(designs)}).")
            options["converged"] = torch.tensor(marks)
        self.state = State(
            **dict.fromkeys(("centre", "width", "theta"), (designs.shape[1],)),
            **dict.fromkeys(("offset", "scale", "settling", "family", "two_stage", "forecast", "trust"), ()),
            sizes=(6,),
            space=(3,),
            phi=(SIZE,),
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
        check_times(column, "X", positive=self._sampled)
        return column.clamp_max(CONVERGED)

    @property
    def target_fidelity(self) -> float:
        return self._final_time

    def __getstate__(self) -> dict[str, Any]:
        state, marks = super().__getstate__(), self._options["converged"]
        if isinstance(marks, Tensor):  # a fit may have taken in more rows since
            state["arguments"]["converged"] = torch.cat([marks, marks.new_zeros(len(self._X) - len(marks))])
        return state

    def _migrate(self, state_dict: dict[str, Any], prefix: str) -> None:
        for name, shape in {"forecast": (), "trust": (), "sizes": (6,)}.items():  # earlier fits read no shapes
            state_dict.setdefault(f"{prefix}state.{name}", torch.zeros(shape, dtype=torch.float64))

    def _marks(self, runs: Runs) -> np.ndarray:
        """The runs that the user has declared converged."""
        marks, infinite = self._options["converged"], runs.stops >= CONVERGED
        if isinstance(marks, str | bool):
            return infinite | (marks is True)
        marked = self._points(self._X[: len(marks)][marks], training=True)[0].detach().numpy()
        return (match_rows(runs.data.x[runs.lasts], marked) >= 0) | infinite

    def _method(self, data: Observations, rows: np.ndarray | None = None, fitting: bool = False) -> Method:
        """A fitted model keeps the method that it was fitted with."""
        runs, given = Runs.of(data, np.arange(len(data)) if rows is None else rows), self._options
        detect, fitted = isinstance(given["converged"], str), None if fitting else self.state.read()
        shared = {key: given[key] for key in ("floor", "power", "noise", "reduce")}
        options = Options(self._final_time, self._correlations, self._marks(runs), detect, self._sampled, **shared)
        wanted = given["forecast"] is True or (given["forecast"] and not self._parametric and have_shapes(runs))
        with threads_for(0):
            return (Forecasting if (fitted["forecast"] if fitted else wanted) else Parametric)(runs, options)

    def _solve(self, method: Method) -> tuple[Solution, Values]:
        with threads_for(len(method.runs)):
            v = self.state.read() or method.choose(search=False)
            return method.solve(v), v

    def _estimate(self, data: Observations) -> Process:
        method = self._method(data, fitting=True)
        with threads_for(len(method.runs)):
            self.state.store(method.choose(search=True))
        return self._rescaled(method)

    def _build(self, data: Observations) -> Process:
        return self._rescaled(self._method(data))

    def _rescaled(self, method: Method) -> Process:
        solution, v = self._solve(method)
        units = torch.tensor([[v["offset"]], [v["scale"]]], dtype=torch.float64)
        self._informative: Process = Rescaled(solution.informative, *units)
        return Rescaled(solution.process, *units)

    def estimates(self) -> SpaceTimeEstimates:
        """The parameters, the runs that look converged, and the rows in use."""
        method = self._method(*self._observations())
        (solution, v), runs = self._solve(method), method.runs
        ranges = torch.from_numpy(np.exp(v["theta"]) * v["width"])
        return SpaceTimeEstimates(
            mean=float(v["offset"] + v["scale"] * solution.systems[0].coefficients[0]),
            variance=solution.variance * v["scale"] ** 2,
            kernel=FAMILIES[int(v["family"])].name,
            ranges=ranges,
            error_ranges=ranges * solution.range_ratio,
            common=solution.common,
            time=solution.clock.values(torch.from_numpy(v["phi"]), v["settling"], v["scale"]),
            two_stage=bool(v["two_stage"]),
            designs=self._all_data()[0][runs.rows[runs.lasts]][:, self._design_columns],
            converged=torch.from_numpy(solution.converged),
            rows=torch.from_numpy(runs.rows[solution.kept]),
            times=torch.from_numpy(np.where(solution.times < CONVERGED, solution.times, np.inf)),
            noise=torch.from_numpy(solution.noise) * v["scale"] ** 2,
            trust=v["trust"] if v["forecast"] else None,
        )

    def near(self, x: Tensor, correlation: float) -> Self:
        """The same fit, given only the runs whose converged response correlates with that at `x` by more than this.

        With `reduce="last-three"`, that is the reduction of Picheny and Ginsbourger's section 6.2, for one `d` design.
        """
        check_tensor(x, "x")
        v, (X, Y, Yvar) = self.state.read(), self._all_data()
        if v is None or x.shape != (X.shape[1] - 1,):
            raise ValueError(f"near() needs a fitted model, and one design of {X.shape[1] - 1} values.")
        rates = torch.from_numpy(np.exp(-v["theta"]) / v["width"])
        centre, designs = self._points(self.target()._complete(x.double()[None]))[0], self._points(X, training=True)[0]
        close = FAMILIES[int(v["family"])](centre * rates, designs * rates)[0] > correlation
        if not close.any():
            raise ValueError(f"No run correlates with `x` by more than {correlation}. Lower `correlation`.")
        state = self.__getstate__()
        arguments = state["arguments"] | {"train_X": X[close], "train_Y": Y[close]}
        arguments["train_Yvar"] = None if Yvar is None else Yvar[close]
        if isinstance(marks := arguments["converged"], Tensor):
            arguments["converged"] = torch.cat([marks, marks.new_zeros(len(X) - len(marks))])[close]
        model = type(self)(**arguments)
        model.load_state_dict(state["state_dict"])
        return model.eval()

    def summary(self) -> str:
        """`estimates()` as text."""
        return describe(self.estimates())

    def cross_validate(self, folds: Folds = None, *, seed: int = 0) -> CrossValidation:
        """Predict each run's last value without any of its rows, in closed form at the fitted covariance.

        Args:
            folds: None to leave out one run at a time, a number of random folds, or lists of the runs' last rows.
            seed: Draws the random folds.
        """
        method = self._method(*self._observations())
        (solution, v), runs = self._solve(method), method.runs
        run = np.searchsorted(runs.edges, solution.kept, side="right") - 1
        lasts = np.flatnonzero(np.diff(run, append=len(runs)))
        parts = [np.sort(part) for part in make_folds(folds, runs.rows[solution.kept[lasts]], seed, "runs' last rows")]
        blocks, order = [np.flatnonzero(np.isin(run, part)) for part in parts], np.concatenate(parts)
        chosen = np.isin(np.concatenate(blocks), lasts)
        errors, variances = np.sum([np.hstack(held_out(system, blocks)) for system in solution.systems], 0)[:, chosen]
        variances = np.maximum(variances - solution.excess[order], 1e-12 * variances)
        rows = solution.kept[lasts[order]]
        return report(runs.rows[rows], runs.data.y[rows], errors * v["scale"], variances * v["scale"] ** 2)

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
        designs, times = self._X[:, self._design_columns], self._X[:, self.fidelity_feature].unique().numpy()
        bounds = torch.stack(designs.aminmax(dim=0)) if bounds is None else torch.as_tensor(bounds, dtype=torch.float64)
        if bounds.shape != (2, designs.shape[1]) or not bounds.isfinite().all() or (bounds[0] > bounds[1]).any():
            raise InputDataError(f"`bounds` must be 2 x {designs.shape[1]} finite numbers, with the lower ones first.")
        if lengths is None:
            times = times[(times > 0) & (times < CONVERGED)]
            wanted = np.linspace(0.1, 1, 28) * times.max(initial=0.0)
            lengths = np.unique(times[np.abs(times - wanted[:, None]).argmin(1)]).tolist() if len(times) else []
        if not len(lengths):
            raise ValueError("`lengths` is empty. List the times at which a run could stop.")
        checked = [number("lengths", length) for length in lengths]
        with threads_for(0):
            return planner.plan(
                forecasts_of(self),
                number("budget", budget),
                checked,
                bounds,
                one_of("criterion", criterion, planner.CRITERIA),
                seed,
            )


def forecasts_of(model: SpaceTimeGP) -> SpaceTimeGP:
    """A model whose value at a time is what a run that is stopped there tells about its target.

    That, and not the value that it happens to show, is what a cheap run is worth.
    """
    _ = model._process
    twin, process = model._twin(), model._informative
    for added in model._added:
        process = model._extend(process, added)
    twin._cache = process
    return twin
