"""`SpaceTimeGP`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import InputDataError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from mfbo.kernels._space_time import CONVERGED, check_times
from mfbo.kriging.correlations import FAMILIES, NAMES
from mfbo.kriging.dense import held_out
from mfbo.kriging.families import Stationary
from mfbo.kriging.process import Process, Rescaled
from mfbo.kriging.selection import rounded
from mfbo.kriging.threads import threads_for
from mfbo.models._base import MultiFidelityGP
from mfbo.models._data import MAX_ROWS, Observations, bounding_box, match_rows, spread
from mfbo.models._options import correlations, number, one_of
from mfbo.models._space_time import planner
from mfbo.models._space_time.clock import SIZE, MonteCarloClock, SolverClock, scaled
from mfbo.models._space_time.estimates import SpaceTimeEstimates, describe
from mfbo.models._space_time.first_stage import fit_clock
from mfbo.models._space_time.histories import Runs, flatten
from mfbo.models._space_time.process import Convergence
from mfbo.models._space_time.scatter import with_scatter
from mfbo.models._space_time.system import Hyper, System, fit_space, starting_point
from mfbo.models._state import State
from mfbo.models._validation import CrossValidation, Folds, make_folds, report


@dataclass(frozen=True)
class _Digest:
    """The runs, which have converged, the positions of the observations kept, and those as the model uses them."""

    runs: Runs
    converged: np.ndarray
    kept: np.ndarray
    data: Observations

    @property
    def run(self) -> np.ndarray:
        return np.searchsorted(self.runs.edges, self.kept, side="right") - 1


class SpaceTimeGP(MultiFidelityGP):
    """A solver's response over designs and time: the converged response plus an error that dies away.

    Give whole histories, of any lengths; rows with the same design are one run. The model finds the runs that have
    converged, and keeps the rows that matter. Times may come in any order, and values at a repeated time are averaged.
    `posterior` takes any time from zero on, and infinity for the converged response.

    Args:
        train_X: `n x (d+1)` designs with a column of iterations or times.
        train_Y: `n x 1` outputs.
        train_Yvar: `n x 1` known noise variances.
        input_transform: A BoTorch input transform. The model needs none.
        outcome_transform: A BoTorch outcome transform. The model needs none.
        fidelity_feature: The index of the time column.
        final_time: The time that `target()` predicts; by default the converged response.
        converged: Which runs have converged: `"auto"`, True or False for all, or `n` booleans in which any row marks
            its run.
        error: `"solver"` for a smooth error that is similar in similar designs, or `"monte-carlo"` for a running mean
            of as many samples as the time says.
        floor: Whether a solver's error levels off above zero.
        kernel: Of the converged response: `"matern52"`, `"matern52-tensor"`, `"gaussian"`, or `"auto"`.
        noise: `"auto"` measures each run's noise if the histories zigzag and `train_Yvar` is not given; `"none"` takes
            the zigzag as part of the solver's error.
        reduce: Whether to drop rows that add little. Without it, time and memory grow as for any exact GP.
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
        reduce: bool = True,
    ) -> None:
        options = {"final_time": final_time, "converged": converged, "error": error, "floor": floor, "kernel": kernel}
        options |= {"noise": one_of("noise", noise, ["auto", "none"]), "reduce": reduce}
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
            **dict.fromkeys(("offset", "scale", "settling", "family", "two_stage"), ()),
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

    def _converged(self, runs: Runs) -> np.ndarray:
        marks = self._options["converged"]
        if isinstance(marks, str):
            return (runs.stops >= CONVERGED) if self._sampled or self._options["floor"] else runs.flat()
        if isinstance(marks, bool):
            return np.full(len(runs), marks) | (runs.stops >= CONVERGED)
        marked = self._points(self._X[: len(marks)][marks], training=True)[0].detach().numpy()
        return (match_rows(runs.data.x[runs.lasts], marked) >= 0) | (runs.stops >= CONVERGED)

    def _digest(self, data: Observations, rows: np.ndarray | None = None) -> _Digest:
        runs = Runs.of(data, np.arange(len(data)) if rows is None else rows)
        if self._options["noise"] == "auto" and not self._sampled and not data.noise.any():
            runs = with_scatter(runs)
        converged, kept = self._converged(runs), np.arange(len(runs.data))
        if self._options["reduce"] and self._sampled and not runs.data.noise.any():
            kept = runs.lasts  # a running mean's earlier values tell nothing that its last does not
        elif self._options["reduce"]:
            kept = runs.reduced(converged)
        times, noise = runs.data.s.copy(), runs.data.noise + (0.0 if self._sampled else runs.restlessness(converged))
        times[runs.lasts[converged & (runs.stops < self._final_time)]] = CONVERGED
        return _Digest(runs, converged, kept, replace(runs.data, s=times, noise=noise)[kept])

    def _system(self, digest: _Digest, v: dict[str, Any]) -> System:
        clock = MonteCarloClock() if self._sampled else SolverClock(bool(self._options["floor"]), bool(v["two_stage"]))
        data, u = digest.data, (digest.runs.data.x[digest.runs.lasts] - v["centre"]) / v["width"]
        t = scaled(torch.from_numpy(data.s), v["settling"]).numpy()
        return System(clock, u, digest.run, t, (data.y - v["offset"]) / v["scale"], data.noise / v["scale"] ** 2)

    def _choose(self, digest: _Digest, search: bool) -> dict[str, Any]:
        """The state after a fit, or at starting values."""
        runs, converged = digest.runs, digest.converged
        finals, (centre, width) = runs.data.y[runs.lasts], bounding_box(runs.data.x)
        telling = np.diff(runs.edges) > 1 if self._sampled else runs.telling(converged)
        two_stage = len(runs.data) - len(runs) >= 20 if self._sampled else telling.any()
        scale = spread(finals) or spread(runs.data.y) or abs(finals[0]) or 1.0
        settling = runs.settling_time(converged & two_stage)
        v = {
            "centre": centre,
            "width": width,
            "offset": finals.mean(),
            "scale": scale,
            "settling": settling,
            "two_stage": two_stage,
        }
        system, families = self._system(digest, v), [Stationary(each, len(width)) for each in self._correlations]
        hyper = starting_point(families[0], system.clock.centre)
        if search:
            standard = replace(
                runs,
                data=replace(
                    runs.data, y=rounded((runs.data.y - v["offset"]) / scale), noise=runs.data.noise / scale**2
                ),
            )
            chosen = telling if two_stage else np.ones_like(telling)
            phi = fit_clock(system.clock, standard, chosen, converged & two_stage, settling)
            hyper = fit_space(replace(system, u=rounded(system.u), y=rounded(system.y)), families, phi, not two_stage)
        return v | {
            "family": NAMES.index(hyper.family.name),
            "theta": hyper.theta,
            "space": hyper.space,
            "phi": hyper.phi,
        }

    def _solve(self, digest: _Digest) -> tuple[Convergence, dict[str, Any]]:
        v = self.state.read() or self._choose(digest, search=False)
        hyper = Hyper(Stationary(FAMILIES[int(v["family"])], len(v["width"])), v["theta"], v["space"], v["phi"])
        with threads_for(len(digest.data)):
            usual_noise = float(digest.runs.data.noise.mean()) / v["scale"] ** 2
            units = (v["centre"], v["width"], v["settling"])
            return Convergence(self._system(digest, v), hyper, digest.data, *units, usual_noise), v

    def _estimate(self, data: Observations) -> Process:
        digest = self._digest(data)
        with threads_for(len(digest.data)):
            self.state.store(self._choose(digest, search=True))
        return self._rescaled(digest)

    def _build(self, data: Observations) -> Process:
        return self._rescaled(self._digest(data))

    def _rescaled(self, digest: _Digest) -> Process:
        process, v = self._solve(digest)
        return Rescaled(process, *torch.tensor([[v["offset"]], [v["scale"]]], dtype=torch.float64))

    def estimates(self) -> SpaceTimeEstimates:
        """The parameters, the runs that count as converged, and the rows in use."""
        digest = self._digest(*self._observations())
        (process, v), runs, times = self._solve(digest), digest.runs, digest.data.s
        hyper, ranges = process.hyper, torch.from_numpy(np.exp(v["theta"]) * v["width"])
        return SpaceTimeEstimates(
            mean=float(v["offset"] + v["scale"] * process.regression.coefficients[0]),
            variance=hyper.variance * v["scale"] ** 2,
            kernel=hyper.family.name,
            ranges=ranges,
            error_ranges=ranges * np.exp(hyper.space[1]),
            common=hyper.common,
            time=process.clock.values(torch.from_numpy(hyper.phi), v["settling"], v["scale"]),
            two_stage=bool(v["two_stage"]),
            designs=self._all_data()[0][runs.rows[runs.lasts]][:, self._design_columns],
            converged=torch.from_numpy(digest.converged),
            rows=torch.from_numpy(runs.rows[digest.kept]),
            times=torch.from_numpy(np.where(times < CONVERGED, times, np.inf)),
            noise=process.jitter * v["scale"] ** 2,
        )

    def summary(self) -> str:
        """`estimates()` as text."""
        return describe(self.estimates())

    def cross_validate(self, folds: Folds = None, *, seed: int = 0) -> CrossValidation:
        """Predict each run's last value without any of its rows, in closed form at the fitted covariance.

        Args:
            folds: None to leave out one run at a time, a number of random folds, or lists of the runs' last rows.
            seed: Draws the random folds.
        """
        digest = self._digest(*self._observations())
        (process, v), runs = self._solve(digest), digest.runs
        parts = [np.sort(part) for part in make_folds(folds, runs.rows[runs.lasts], seed, "runs' last rows")]
        blocks = [np.flatnonzero(np.isin(digest.run, part)) for part in parts]
        results = zip(held_out(process.regression, blocks), blocks, strict=True)
        errors, variances = np.hstack(
            [np.array(pair)[:, np.isin(digest.kept[rows], runs.lasts)] for pair, rows in results]
        )
        lasts = runs.lasts[np.concatenate(parts)]
        return report(runs.rows[lasts], runs.data.y[lasts], errors * v["scale"], variances * v["scale"] ** 2)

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
                self, number("budget", budget), checked, bounds, one_of("criterion", criterion, planner.CRITERIA), seed
            )
