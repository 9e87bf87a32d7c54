"""`Surrogate`."""

import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

from mfbo._hierarchy.spec import Choices
from mfbo._kriging.correlations import Array
from mfbo._surrogate import files
from mfbo._surrogate.fitted import FittedRuns
from mfbo._surrogate.histories import read_histories
from mfbo._surrogate.runs import check_repeats, far_outside, read_runs
from mfbo._surrogate.summary import describe
from mfbo._surrogate.validation import SurrogateValidation, cross_validate
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._options import NOISES, number, one_of, per_level
from mfbo.models._spec import ModelSpec
from mfbo.models._validation import Folds
from mfbo.tables._columns import as_table
from mfbo.tables._writing import write_whole

KERNELS = ("matern52", "matern92", "gaussian")
TAILS = {"auto": (-1, 1), "none": ()}
LINKS = {"auto": ("linear", "nonlinear"), "linear": ("linear",), "nonlinear": ("nonlinear",)}


class Surrogate:
    """Predicts an accurate simulator from a few of its runs and many runs of rougher ones.

    Args:
        levels: A name for each level, from least to most accurate.
        warp: `"auto"` transforms a level's outputs if they span decades or include extreme values; `"none"` never does.
        link: How a level depends on the one below: `"linear"`, `"nonlinear"`, or `"auto"` to let the data decide.
        noise: `"none"` if a repeated run gives the same value, `"learn"` if it does not, or `"auto"`. One value for
            all levels, or a list with one for each.
    """

    def __init__(
        self,
        *,
        levels: Sequence[str] | None = None,
        warp: str = "auto",
        link: str = "auto",
        noise: str | Sequence[str] = "auto",
    ) -> None:
        if levels is not None:
            named = isinstance(levels, list | tuple) and all(isinstance(name, str) and name for name in levels)
            if not named or len(set(levels)) < len(levels):
                raise ValueError(f"`levels` must be a list of distinct names, got {levels!r}.")
        for each in noise if isinstance(noise, list | tuple) else [noise]:
            one_of("noise", each, NOISES)
        self._levels, self._noise = levels, noise
        self._tails, self._links = TAILS[one_of("warp", warp, list(TAILS))], LINKS[one_of("link", link, list(LINKS))]
        self._fitted: FittedRuns | None = None

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from the runs of each level, and return the surrogate.

        Args:
            X: A list with each level's designs, from least to most accurate: `n x d` arrays, or pandas or polars data
                frames, whose columns are matched by name. Text is taken for categories. The levels need not share
                designs, and a data frame below the top may lack columns.
            y: A list with each level's `n` outputs, or the name of the column of `X` that holds them.

        A single level needs no lists.
        """
        runs, cautions = read_runs(X, y, self._levels)
        _warn(cautions, stacklevel=3)
        count = len(runs.levels)
        choices = Choices(self._tails, self._links, KERNELS, tuple(per_level("noise", self._noise, count)))
        check_repeats(runs, choices.noise)
        self._fitted = FittedRuns.of(runs, ModelSpec("auto", list(range(count)), choices))
        return self

    def fit_histories(
        self, X: Any, histories: Any, *, times: Any = None, final_time: float | None = None, output: str = "y"
    ) -> Self:
        """Learn where a solver's runs end, from a few full runs and many that were stopped early.

        Args:
            X: One table with the `n` designs.
            histories: The values of each run at its iterations: `n` lists of any lengths, or a table padded with NaN.
            times: Those iterations: one list for all runs, or one per run. By default 1, 2, 3, ...
            final_time: The iteration to predict; by default the converged value, or a limit cycle's mean.
            output: A name for what is predicted.
        """
        target = CONVERGED if final_time is None else number("final_time", final_time)
        runs, cautions = read_histories(X, histories, times, output, final_time)
        _warn(cautions, stacklevel=3)
        choices = Choices(self._tails, ("linear",), KERNELS, ("auto",))
        self._fitted = FittedRuns.of(runs, ModelSpec("space-time", [target], choices))
        return self

    def predict(self, X: Any, *, level: int | str | None = None) -> Array:
        """The `n` predicted outputs, in the units of the data. Each is as likely to be too high as too low.

        Args:
            X: `n x d` designs: an array, or a data frame, whose other columns are ignored. A dict is one design.
            level: Its position or name; by default the most accurate.
        """
        return self._predict(X, level, ())[0]

    def interval(self, X: Any, probability: float = 0.95, *, level: int | str | None = None) -> tuple[Array, Array]:
        """The `n` lower and `n` upper ends between which a new run falls with this probability, noise included.

        `X` and `level` are as for `predict`.
        """
        if not isinstance(probability, numbers.Real) or not 0 < probability < 1:
            raise ValueError(f"`probability` must lie strictly between 0 and 1, such as 0.95; got {probability!r}.")
        _, lower, upper = self._predict(X, level, (0.5 - probability / 2, 0.5 + probability / 2))
        return lower, upper

    def _predict(self, X: Any, level: int | str | None, probabilities: tuple[float, ...]) -> Array:
        fitted, index = contents(self), self._position(level)
        inputs = fitted.runs.inputs
        table = as_table(X, "`X`", inputs.names)
        designs = inputs.designs(table, fitted.runs.lacking[index])
        _warn([*far_outside(inputs, table, designs), *inputs.ambiguities(table, designs)], stacklevel=4)
        return fitted.predict(inputs.box.encode(designs), index, probabilities)

    def _position(self, level: int | str | None) -> int:
        runs = contents(self).runs
        if level is None:
            return len(runs.levels) - 1
        if isinstance(level, str) and level in runs.levels:
            return runs.levels.index(level)
        if isinstance(level, numbers.Integral):
            counted = int(level) if int(level) >= 0 else runs.numbers[-1] + 1 + int(level)
            if counted in runs.numbers:
                return runs.numbers.index(counted)
        raise ValueError(f"`level` must be one of those with runs, {runs.numbers} or {runs.levels}; got {level!r}.")

    def cross_validate(self, folds: Folds = None, *, depth: int | None = None, seed: int = 0) -> SurrogateValidation:
        """Predict each top-level run from a new fit that has not seen it. That takes one fit for each fold.

        Args:
            folds: A number of random folds, or lists of the top level's rows. By default up to ten folds.
            depth: From how many levels, counted from the top, a held-out design is removed. By default from all, which
                measures the error at a new design. With 1 it is the error once the cheap levels have been run there.
            seed: Draws the random folds.
        """
        count = len(contents(self).runs.levels)
        if depth is not None and (not isinstance(depth, int) or not 1 <= depth <= count):
            raise ValueError(f"`depth` must be between 1 and the {count} levels, got {depth!r}.")
        return cross_validate(contents(self), folds, depth or count, seed)

    def importance(self) -> dict[str, float]:
        """Each input's total Sobol index: the share of the top level's variance that it has a part in.

        The inputs vary independently and evenly over the range of the data, or over a campaign's bounds. The shares
        add up to more than one where inputs interact.
        """
        inputs = contents(self).runs.inputs
        indices = dict(zip(inputs.variables, contents(self).total_indices().tolist(), strict=True))
        return {name: indices.get(name, 0.0) for name in inputs.names}

    def summary(self) -> str:
        """Each level's warp, link and noise, as text."""
        return describe(contents(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the runs and the fit to a JSON file."""
        write_whole(files.to_text(contents(self)).encode(), Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Surrogate":
        """Read a file from `save`. It runs no code from the file, and refuses one that has changed."""
        return surrogate_of(files.from_text(Path(path).read_bytes(), str(path)))

    def __repr__(self) -> str:
        if self._fitted is None:
            return "Surrogate(not fitted)"
        runs = self._fitted.runs
        counts = " + ".join(str(len(self._fitted.outputs(level))) for level in range(len(runs.levels)))
        return f"Surrogate({runs.output} of {len(runs.inputs.names)} inputs, from {counts} runs)"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fitted": self._fitted and files.to_text(self._fitted)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _fitted=state["_fitted"] and files.from_text(state["_fitted"], "The pickle"))


def _warn(messages: Iterable[str], stacklevel: int) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=stacklevel)


def contents(surrogate: Surrogate) -> FittedRuns:
    """What a surrogate holds, for mfbo's own plots."""
    if surrogate._fitted is None:
        raise ValueError("This surrogate has not been fitted. Call fit(X, y) first.")
    return surrogate._fitted


def surrogate_of(fitted: FittedRuns) -> Surrogate:
    """The public form of a fit. Fitting it again keeps the options."""
    choices = fitted.spec.choices
    surrogate = Surrogate(levels=list(fitted.runs.levels), noise=list(choices.noise))
    surrogate._tails, surrogate._links, surrogate._fitted = choices.tails, choices.links, fitted
    return surrogate
