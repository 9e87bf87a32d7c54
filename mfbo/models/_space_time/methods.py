"""The two ways from runs to a posterior: by the runs' own forecasts, or by the paper's error process alone."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mfbo._hierarchy.observations import bounding_box, spread
from mfbo._kriging.correlations import FAMILIES, NAMES, Array, Correlation
from mfbo._kriging.families import Stationary
from mfbo._kriging.process import Process
from mfbo._kriging.regression import Regression
from mfbo._kriging.selection import rounded
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time import outlook_system, readings
from mfbo.models._space_time.clock import Clock, MonteCarloClock, SolverClock, scaled
from mfbo.models._space_time.first_stage import fit_clock
from mfbo.models._space_time.histories import FLAT, Runs
from mfbo.models._space_time.outlook_process import Forecasts, Sum, Transient, axes_of, log_time
from mfbo.models._space_time.outlook_system import OutlookSystem, Sizes, fit_sizes
from mfbo.models._space_time.process import Convergence
from mfbo.models._space_time.scatter import with_scatter
from mfbo.models._space_time.system import Hyper, System, fit_space, starting_point

Values = dict[str, Any]
"""A model's state."""


@dataclass(frozen=True)
class Options:
    """The model's options. `marks` are the runs that are known to have converged, and `detect` allows finding more."""

    target: float
    correlations: Sequence[Correlation]
    marks: np.ndarray
    detect: bool
    sampled: bool
    floor: bool
    power: float | None
    noise: str
    reduce: bool | str


@dataclass(frozen=True)
class Solution:
    """A posterior in standard units, and what `estimates` and `cross_validate` need of it.

    Attributes:
        informative: The process of what a run tells about its target.
        systems: Independent parts whose sum is the `kept` observations.
        excess: For each run, the variance that only its own values have shown it to have.
    """

    process: Process
    informative: Process
    systems: list[Regression]
    kept: np.ndarray
    times: Array
    noise: Array
    converged: np.ndarray
    excess: Array
    variance: float
    range_ratio: float
    common: float
    clock: Clock


class Method(ABC):
    def __init__(self, runs: Runs, options: Options) -> None:
        self.runs, self.options = runs, options

    @abstractmethod
    def choose(self, search: bool) -> Values:
        """The state after a fit, or at starting values."""

    @abstractmethod
    def solve(self, v: Values) -> Solution: ...

    def _families(self) -> list[Stationary]:
        return [Stationary(each, self.runs.data.x.shape[1]) for each in self.options.correlations]

    def _unit_designs(self, v: Values) -> Array:
        return (self.runs.data.x[self.runs.lasts] - v["centre"]) / v["width"]

    def _standard_runs(self, v: Values) -> Runs:
        data = self.runs.data
        y = rounded(((data.y - v["offset"]) / v["scale"]).clip(-1e60, 1e60))
        return replace(self.runs, data=replace(data, y=y, noise=data.noise / v["scale"] ** 2))

    def _solver_clock(self, v: Values) -> SolverClock:
        return SolverClock(self.options.floor, self.options.power or (None if v["two_stage"] else 1.0))


def _family(v: Values) -> Stationary:
    return Stationary(FAMILIES[int(v["family"])], len(v["width"]))


class Parametric(Method):
    """Picheny and Ginsbourger's model. It suits short histories, since it reads no run's shape."""

    def __init__(self, runs: Runs, options: Options) -> None:
        sampled = options.sampled
        if options.noise == "auto" and not sampled and not runs.data.noise.any():
            runs = with_scatter(runs)
        super().__init__(runs, options)
        self.converged = runs.flat() if options.detect and not (sampled or options.floor) else options.marks
        self.kept = np.arange(len(runs.data))
        if options.reduce == "last-three":
            self.kept = self.kept[runs.lasts.repeat(np.diff(runs.edges)) - self.kept < 3]
        elif options.reduce and sampled and not runs.data.noise.any():
            self.kept = runs.lasts  # a running mean's earlier values tell nothing that its last does not
        elif options.reduce:
            self.kept = runs.reduced(self.converged)
        plain = sampled or (options.power is not None and options.noise == "none")
        times, noise = runs.data.s.copy(), runs.data.noise + (0.0 if plain else runs.restlessness(self.converged))
        times[runs.lasts[self.converged & (runs.stops < options.target)]] = CONVERGED
        self.data = replace(runs.data, s=times, noise=noise)[self.kept]

    def system(self, v: Values) -> System:
        clock = MonteCarloClock() if self.options.sampled else self._solver_clock(v)
        data, run = self.data, np.searchsorted(self.runs.edges, self.kept, side="right") - 1
        t, y = scaled(torch.from_numpy(data.s), v["settling"]).numpy(), (data.y - v["offset"]) / v["scale"]
        return System(clock, self._unit_designs(v), run, t, y, data.noise / v["scale"] ** 2)

    def choose(self, search: bool) -> Values:
        runs, converged, sampled = self.runs, self.converged, self.options.sampled
        finals, (centre, width) = runs.data.y[runs.lasts], bounding_box(runs.data.x)
        telling = np.diff(runs.edges) > 1 if sampled else runs.telling(converged)
        two_stage = len(runs.data) - len(runs) >= 20 if sampled else telling.any()
        scale = spread(finals) or spread(runs.data.y) or abs(finals[0]) or 1.0
        v = {"centre": centre, "width": width, "offset": finals.mean(), "scale": scale, "two_stage": two_stage}
        v |= {"settling": runs.settling_time(converged & two_stage), "forecast": 0, "sizes": np.zeros(6), "trust": 0}
        system, families = self.system(v), self._families()
        hyper = starting_point(families[0], system.clock.centre.clip(*system.clock.bounds.T))
        if search:
            chosen = telling if two_stage else np.ones_like(telling)
            phi = fit_clock(system.clock, self._standard_runs(v), chosen, converged & two_stage, v["settling"])
            hyper = fit_space(replace(system, u=rounded(system.u), y=rounded(system.y)), families, phi, not two_stage)
        return v | {
            "family": NAMES.index(hyper.family.name),
            "theta": hyper.theta,
            "space": hyper.space,
            "phi": hyper.phi,
        }

    def solve(self, v: Values) -> Solution:
        hyper, usual_noise = Hyper(_family(v), v["theta"], v["space"], v["phi"]), self.runs.data.noise.mean()
        units = (v["centre"], v["width"], v["settling"])
        process = Convergence(self.system(v), hyper, self.data, *units, float(usual_noise) / v["scale"] ** 2)
        return Solution(
            process=process,
            informative=process,
            systems=[process.regression],
            kept=self.kept,
            times=self.data.s,
            noise=process.jitter.numpy(),
            converged=self.converged,
            excess=np.zeros(len(self.runs)),
            variance=hyper.variance,
            range_ratio=float(np.exp(hyper.space[1])),
            common=hyper.common,
            clock=process.clock,
        )


class Forecasting(Method):
    """Each run's own forecast is the observation, and no run is declared converged."""

    def __init__(self, runs: Runs, options: Options) -> None:
        super().__init__(runs, options)
        self.rows = readings.read(runs, options.marks, options.target)

    def system(self, v: Values) -> OutlookSystem:
        rows, scale = self.rows, v["scale"]
        y, doubt = (
            ((rows.values(v["trust"]) - v["offset"]) / scale).clip(-1e60, 1e60),
            (rows.doubt / scale).clip(0, 1e60),
        )
        typical = np.exp(np.interp(rows.times, rows.knots, np.log(rows.typical / scale)))
        log_times = log_time(torch.from_numpy(rows.times), torch.from_numpy(rows.knots)).numpy()
        return OutlookSystem(self._unit_designs(v), rows.run, log_times, y, doubt, typical, rows.final, rows.latest)

    def _converged(self, v: Values) -> np.ndarray:
        """This only informs the user, and the time parameters."""
        rows = self.rows
        left = np.abs(self.runs.data.y[rows.kept] - rows.values(1.0)) + 2 * rows.doubt
        return self.options.marks | (self.options.detect & (left[rows.latest] < FLAT * v["scale"]))

    def choose(self, search: bool) -> Values:
        runs, rows, trust = self.runs, self.rows, self.rows.trust()
        finals, (centre, width) = rows.values(trust)[rows.latest], bounding_box(runs.data.x)
        # Quantiles, since some runs may have diverged.
        gaps = np.abs(finals - np.median(finals))
        scale = max(np.quantile(gaps, 0.75, method="lower"), np.median(rows.doubt[rows.latest]))
        scale = (
            scale
            if scale > 1e-14 * abs(np.median(finals))
            else gaps.max() or spread(runs.data.y) or abs(finals[0]) or 1.0
        )
        v = {"centre": centre, "width": width, "offset": np.median(finals), "scale": scale, "trust": trust}
        system, families, telling = self.system(v), self._families(), runs.telling(self._converged(v))
        v |= {"two_stage": telling.any(), "settling": runs.settling_time(telling), "forecast": 1, "space": np.zeros(3)}
        clock, sizes = self._solver_clock(v), Sizes(families[0], families[0].start, outlook_system.CENTRE)
        phi = clock.centre.clip(*clock.bounds.T)
        if search:
            oddity = system.oddities.sum(0)
            ordinary = oddity <= np.quantile(oddity, 0.75) + outlook_system.ORDINARY**2
            phi = fit_clock(
                clock, self._standard_runs(v), telling if telling.any() else ordinary, telling, v["settling"]
            )
            parts = {name: rounded(getattr(system, name)) for name in ("u", "y")}
            sizes = fit_sizes(replace(system, **parts), families)
        return v | {"family": NAMES.index(sizes.family.name), "theta": sizes.theta, "sizes": sizes.logs, "phi": phi}

    def solve(self, v: Values) -> Solution:
        rows, data, sizes = self.rows, self.runs.data[self.rows.kept], Sizes(_family(v), v["theta"], v["sizes"])
        axes, clock = axes_of(v["centre"], v["width"], sizes, self.options.target), self._solver_clock(v)
        forecasts = Forecasts(self.system(v), sizes, axes, data.x, rows.times, rows.knots, rows.typical / v["scale"])
        values = torch.from_numpy(((data.y - v["offset"]) / v["scale"]).clip(-1e60, 1e60))
        gaps = values - forecasts.project(forecasts.x, forecasts.s).mean
        transient = Transient(clock, v["phi"], v["settling"], axes, forecasts.x, forecasts.s, gaps)
        return Solution(
            process=Sum(forecasts, transient),
            informative=forecasts,
            systems=[forecasts.regression, transient.regression],
            kept=rows.kept,
            times=rows.times,
            noise=forecasts.jitter.numpy(),
            converged=self._converged(v),
            excess=(forecasts.peculiar - forecasts.usual).numpy(),
            variance=forecasts.response,
            range_ratio=outlook_system.RANGE_RATIO,
            common=outlook_system.COMMON,
            clock=clock,
        )
