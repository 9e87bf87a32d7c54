"""A run's outputs, from the lines that it printed and the files that it wrote."""

import difflib
import math
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np

from mfbo._campaign.records import Trial
from mfbo._campaign.state.settings import ERROR_SUFFIXES, Problem
from mfbo._solver import log, placeholders
from mfbo._solver.attempt import LOG, Ending
from mfbo._solver.errors import FilesGoneError, MissingOutputError, SettingsError
from mfbo._solver.formulas import CONSTANTS, Formula
from mfbo._solver.histories import Series, aligned, files_of, read_series
from mfbo._solver.printed import is_value, other_numbers, printed_values
from mfbo._solver.settings import REDUCTIONS, OutputSource, RunSpec
from mfbo.tables._numbers import looks_numeric, parse_number
from mfbo.tables._text import fold

LOG_MEGABYTES, MOST_EXTRA = 20, 20
"""How much of a log's end is searched for values, and how many printed values are kept beside the outputs."""
LOG_BYTES = LOG_MEGABYTES * 2**20
Value = float | list[float] | None
"""A number, a history, or nothing."""


@dataclass(frozen=True)
class FinishedRun:
    """A run whose commands have succeeded.

    Attributes:
        values: What was filled in for it.
        rewritten: The files that later stages of its design have written to since.
    """

    trial: Trial
    folder: Path
    ending: Ending
    values: dict[str, Any]
    rewritten: Collection[str] = field(default_factory=set)


def read_outputs(problem: Problem, spec: RunSpec, run: FinishedRun) -> dict[str, Value]:
    """The outputs of `spec`, with None for one that is missing and may be, and other printed numbers.

    Raises:
        ValueError: If the run has failed.
        FilesGoneError: If the folder no longer shows how it went.
    """
    text = _log_of(spec, run)
    followed = _followed(problem, spec)
    outputs: dict[str, Value] = {}
    for name, source in spec.outputs.items():
        try:
            if source.formula is not None:
                _check_constants(source.formula, run.values | outputs, text)
                outputs[name] = _computed(source.formula, run.values | outputs)
            else:
                outputs[name] = _reduced(_series(name, source, run, text), source, run.trial, name in followed)
        except ValueError as error:
            raise (SettingsError if isinstance(error, SettingsError) else ValueError)(f"{name}: {error}") from None
    missing = [name for name in problem.outputs if outputs[name] is None]
    if missing and (run.trial.level == problem.top or missing == problem.outputs):
        raise _absence(missing[0], spec, outputs, run, text)
    _check_given(problem, spec, outputs, run, text)
    for name, value in outputs.items():
        if isinstance(value, list) and name not in problem.outputs:
            outputs[name] = value[-1]
    if any(source.file or source.pattern for source in spec.outputs.values()):
        return outputs  # it is someone else's solver, which prints all sorts of things
    return outputs | _extra(text, outputs)


def _check_given(problem: Problem, spec: RunSpec, outputs: dict[str, Value], run: FinishedRun, text: str) -> None:
    """A solver that gave nothing has failed, even if the objective is a formula of the variables."""
    read = [name for name, source in spec.outputs.items() if source.formula is None]
    absent = [name for name in read if outputs[name] is None]
    if absent and absent == read:
        raise _absence(absent[0], spec, outputs, run, text)
    for name in absent if run.trial.level == problem.top else []:
        warnings.warn(f"A top-level run gave no {name}. It counts as done, since the search needs none.", stacklevel=1)


def _log_of(spec: RunSpec, run: FinishedRun) -> str:
    path, (start, end) = run.folder / LOG, run.ending.log
    if not path.is_file() or path.stat().st_size < end:
        raise FilesGoneError(f"{path} is missing or cut short")
    for piece in log.pieces(path, LOG_BYTES, start, end) if spec.fail_on else []:
        if found := re.search(spec.fail_on or "", piece, re.MULTILINE):
            raise ValueError(f"The solver printed {found[0][:100]!r}.")
    return log.tail(path, LOG_BYTES, start, end)


def _followed(problem: Problem, spec: RunSpec) -> set[str]:
    """The outputs whose histories count: the problem's own, and what their formulas need."""
    names = set(problem.outputs)
    for name, source in reversed(spec.outputs.items()):
        if name in names and source.formula is not None:
            names.update(source.formula.names)
    return names


def _extra(text: str, outputs: Collection[str]) -> dict[str, float]:
    """A printed `cost` is more often an objective function's than the run's, so it counts only if it is declared."""
    numbers, known = other_numbers(text), {"cost", *map(fold, outputs)}
    names = [name for name in numbers if fold(name) not in known]
    kept = [*names[-MOST_EXTRA:], *(name for name in names if name.endswith(ERROR_SUFFIXES))]
    return {name: numbers[name] for name in kept}


def _series(name: str, source: OutputSource, run: FinishedRun, text: str) -> Series:
    size = run.ending.log[1] - run.ending.log[0]
    if source.file:
        paths = _files(placeholders.filled_word(source.file, run.values), run)
        if not paths:
            return Series([])
        rewritten = [path for path in paths if path.relative_to(run.folder).as_posix() in run.rewritten]
        if source.pattern is None:
            series = read_series(paths, name if source.column is None else source.column, source.table)
            return _up_to(series, run.trial.stop, rewritten[0]) if rewritten else series
        if rewritten:
            raise FilesGoneError(f"a later stage has written to {rewritten[0]}")
        text = "\n".join(log.tail(path, LOG_BYTES) for path in paths)
        size = max(path.stat().st_size for path in paths)
    if size > LOG_BYTES and _uses_all(source):
        raise SettingsError(f"`reduce` needs all the values, and only the last {LOG_MEGABYTES} MB are searched.")
    if source.pattern is None:
        return Series(printed_values(name, text))
    words = [_whole_number(found) for found in re.finditer(source.pattern, text, re.MULTILINE)]
    values = filter(is_value, words[:-1])  # the others are headings
    earlier = [parse_number(word) if looks_numeric(word) and "," not in word else math.nan for word in values]
    return Series([*earlier, *map(parse_number, words[-1:])])


def _whole_number(found: re.Match[str]) -> str:
    """A pattern such as `([0-9.]+)` would give 1.5 for -1.5E-03."""
    word, (start, end) = found[1] or "", found.span(1)
    before, after = found.string[max(0, start - 2) : start], found.string[end : end + 3]
    signed = start == found.start() and re.fullmatch(r"[\s=:]?-", before)
    if word[-1:].isdigit() and (signed or re.match(r"[eEdD][-+]?\d|\.\d", after)):
        line = found.string[:start].rpartition("\n")[2] + found.string[start:].partition("\n")[0]
        raise SettingsError(f"`pattern` takes {word!r}, a part of the number in {line.strip()[:200]!r}. Use (\\S+).")
    return word


def _files(pattern: str, run: FinishedRun) -> list[Path]:
    """The files of an output, or none if this run wrote to none of them."""
    found = {path.relative_to(run.folder).as_posix(): path for path in files_of(run.folder, pattern)}
    parts = Path(pattern).parts
    for name, size in run.ending.written.items():
        own_parts = Path(name).parts
        matches = len(own_parts) == len(parts) and all(map(fnmatch, own_parts, parts))
        if name in run.rewritten or any(part.startswith(".") for part in own_parts):
            continue
        if matches and name not in found:
            raise FilesGoneError(f"{run.folder / name} is missing")
        if name in found and found[name].stat().st_size < size:
            raise FilesGoneError(f"{found[name]} is cut short")
    untouched = set(run.ending.untouched)
    later = set(run.rewritten) - set(run.ending.written) - untouched
    own = [name for name in found if name not in later]
    return [] if untouched.issuperset(own) else [found[name] for name in own]


def _up_to(series: Series, stop: int | None, path: Path) -> Series:
    """A stage's part of a history that later stages have added to."""
    known = series.by_counter()
    if series.counters is None or stop is None or stop not in known:
        raise FilesGoneError(f"a later stage has written to {path}")
    counters = [counter for counter in known if counter <= stop]
    return Series([known[counter] for counter in counters], counters)


def _uses_all(source: OutputSource) -> bool:
    return source.last is None and source.reduce not in (None, "last")


def _reduced(series: Series, source: OutputSource, trial: Trial, followed: bool) -> Value:
    """One number; or with checkpoints, that of the `last` values at each iteration."""
    if not series.values:
        return None
    reduce = REDUCTIONS[source.reduce or "mean"]
    start, stop = trial.start, trial.stop
    if series.summary and (_uses_all(source) or (source.last or 1) > 1):
        raise SettingsError(f"its table ends in a row {series.summary!r}. Read that row alone, without `reduce`.")
    if _uses_all(source):  # the rows may be nodes or load cases, and only checkpoints bring restarts
        return float(reduce(np.array(series.values if stop is None else series.in_order())))
    last = source.last or 1
    if start is None or stop is None or not followed or len(series.values) == 1:
        return float(reduce(np.array(series.in_order()[-last:])))
    history = np.array(aligned(series, start, stop))
    running = [float(reduce(history[max(0, k + 1 - last) : k + 1])) for k in range(len(history))]
    return running if math.isfinite(running[-1]) else math.nan


def _check_constants(formula: Formula, values: Collection[str], text: str) -> None:
    for name in (name for name in formula.names if name in CONSTANTS and name not in values):
        if name in other_numbers(text):
            raise SettingsError(f"{name} is a constant, and is printed too. For that, add the output {name} = {{}}.")


def _computed(formula: Formula, values: dict[str, Any]) -> Value:
    """Of histories, the formula at each of the iterations that they all have."""
    given = {name: values[name] for name in formula.names if name in values}
    if any(value is None for value in given.values()):
        return None
    lengths = [len(value) for value in given.values() if isinstance(value, list)]

    def at(iteration: int) -> float:
        result = formula({name: each[iteration] if isinstance(each, list) else each for name, each in given.items()})
        if not isinstance(result, int | float):
            raise SettingsError(f"{formula.text} gives {result!r}, which is not a number.")
        return float(result)

    if not lengths:
        return at(-1)
    history = []
    for iteration in range(-min(lengths), -1):
        try:
            history.append(at(iteration))
        except ValueError:  # such as a ratio at the first iteration, which is 0 / 0
            history.append(math.nan)
    return [*history, at(-1)]


def _absence(name: str, spec: RunSpec, outputs: dict[str, Value], run: FinishedRun, text: str) -> ValueError:
    """Why an output is missing. If something of nearly its name is there, the problem file is probably at fault."""
    wanted = name
    while (formula := spec.outputs[name].formula) is not None:
        name = next(each for each in formula.names if each in outputs and outputs[each] is None)
    source = spec.outputs[name]
    if source.file:
        what = f"wrote no {'match' if source.pattern else 'value'} to {source.file}"
        sought, found = placeholders.filled_word(source.file, run.values), list(run.ending.written)
    elif source.pattern:
        what, sought, found = "printed no match", "", []
    else:
        what = f"printed no line `{name} = NUMBER`"
        sought, found = name, [each for each in other_numbers(text) if each not in spec.outputs]
    message = f"There is no {wanted}: the solver {what}."
    close = difflib.get_close_matches(sought, found, 1, cutoff=0.75) if sought not in found else []
    if close and Path(close[0]).stem != Path(sought).stem:  # a solver writes many files of one stem
        return SettingsError(f"{message} There is a {close[0]}.")
    if name != wanted and source == OutputSource():  # a formula's unknown name was taken to be printed
        return SettingsError(message)
    return MissingOutputError(wanted, message)
