"""A run's outputs, from the lines that it printed and the files that it wrote."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from mfbo.campaign.execution.tasks import RunError
from mfbo.campaign.records import Trial
from mfbo.campaign.settings import ERROR_SUFFIXES
from mfbo.solver import placeholders
from mfbo.solver.histories import Series, aligned, files_of, read_series
from mfbo.solver.printed import other_numbers, printed_values
from mfbo.solver.settings import RunSpec, Source
from mfbo.tables.internal import fold, looks_numeric, parse_number

LOG_MEGABYTES, MOST_EXTRA = 20, 20
"""How much of a log's end is searched, and how many printed values are kept beside the outputs."""


def tail(path: Path, start: int, most: int) -> str:
    """The whole lines among the last `most` bytes after `start`, without a terminal's colours."""
    with path.open("rb") as file:
        skipped = file.seek(max(start, path.stat().st_size - most)) > start
        text = file.read(most).decode("utf-8", "replace").replace("\r", "\n")
    return re.sub(r"\x1b\[[0-9;]*m", "", text.partition("\n")[2] if skipped else text)


class Collector:
    """Made before the command starts, so that what earlier runs left in the folder is not taken for its results."""

    def __init__(self, spec: RunSpec, folder: Path, log: Path, values: dict[str, Any], trial: Trial) -> None:
        self._spec, self._folder, self._log, self._values, self._trial = spec, folder, log, values, trial
        self._offset = log.stat().st_size if log.exists() else 0
        self._before = {name: self._files(source) for name, source in spec.outputs.items() if source.file}

    def _files(self, source: Source) -> dict[Path, tuple[int, int]]:
        paths = files_of(self._folder, placeholders.filled_word(source.file or "", self._values))
        return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in paths}

    def collect(self, names: list[str], optional: list[str]) -> dict[str, Any]:
        """The outputs `names`, those that the spec adds, and other printed numbers."""
        log = tail(self._log, self._offset, LOG_MEGABYTES * 2**20)
        if self._spec.fail_on and (found := re.search(self._spec.fail_on, log, re.MULTILINE)):
            raise RunError(f"The solver printed {found[0][:100]!r}.")
        outputs: dict[str, Any] = {}
        for name in dict.fromkeys([*names, *self._spec.outputs]):
            source = self._spec.outputs.get(name, Source())
            try:
                series = self._series(name, source, log)
                outputs[name] = self._value(series, source.last, name in names) if len(series.values) else None
            except ValueError as error:
                raise RunError(f"{name}: {error}") from None
            if outputs[name] is None and name in names and name not in optional:
                missing = f"wrote no value to {source.file}" if source.file else f"printed no line `{name} = NUMBER`"
                raise RunError(f"There is no {name}: the solver {'printed no match' if source.pattern else missing}.")
        # A printed `cost` is more often an objective function's than the run's, so it counts only if it is declared.
        if any(source != Source() for source in self._spec.outputs.values()):
            return outputs  # it is someone else's solver, which prints all sorts of things
        known = {"cost", *map(fold, outputs)}
        numbers = other_numbers(log)
        extra = [name for name in numbers if fold(name) not in known]
        kept = [*extra[-MOST_EXTRA:], *(name for name in extra if name.endswith(ERROR_SUFFIXES))]
        return outputs | {name: numbers[name] for name in kept}

    def _series(self, name: str, source: Source, log: str) -> Series:
        if source.file:
            files = self._files(source)
            if files.items() <= self._before[name].items():
                return Series([])
            if source.pattern is None:
                return read_series(list(files), name if source.column is None else source.column)
            log = "\n".join(tail(path, 0, LOG_MEGABYTES * 2**20) for path in files)
        if source.pattern is None:
            return Series(printed_values(name, log))
        words = re.findall(source.pattern, log, re.MULTILINE)
        # An earlier line may be a heading, or an iteration that overflowed its field.
        earlier = [parse_number(word) for word in words[:-1] if looks_numeric(word) and "," not in word]
        return Series([*earlier, *map(parse_number, words[-1:])])

    def _value(self, series: Series, last: int, followed: bool) -> Any:
        """The mean of the `last` values; with checkpoints, that mean at each iteration."""
        start, stop = self._trial.start, self._trial.stop
        if start is None or stop is None or not followed or len(series.values) == 1:
            return float(np.mean(series.in_order()[-last:]))
        history = aligned(series, start, stop)
        means = [float(np.mean(history[max(0, k + 1 - last) : k + 1])) for k in range(len(history))]
        return means if math.isfinite(means[-1]) else math.nan
