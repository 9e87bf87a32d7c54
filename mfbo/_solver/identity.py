"""Which solver made a campaign's runs, and what follows when it changes.

A level's solver is described by its parts, and known by their digest. Other `values` or another template make another
problem, whose runs must not meet the old ones unawares. Another command or script is usually a mend.
"""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from mfbo._campaign.records import Row
from mfbo._campaign.storage.layout import Tables
from mfbo._campaign.storage.ledger import Ledger, log_run
from mfbo._solver import disk, inputs, placeholders
from mfbo._solver.errors import OtherSolverError
from mfbo._solver.formulas import Formula
from mfbo._solver.solver import Solver, example_trial

DEFINING = ("values", "template")
LITTER = re.compile(r"(^|/)(__pycache__/|\.git/|\.DS_Store$|Thumbs\.db$|\.[^/]*\.sw.$|\.?#[^/]*$)|~$")
"""What editors and systems leave in a template."""
Description = dict[str, dict[str, Any]]
"""A level's solver: its `values`, `template`, `command`, `script` and `outputs`, each as entries by name."""


class Describer:
    """Remembers each file's digest until the file changes, since a solver is described before every run."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._examples = [example_trial(solver.problem, level, {}) for level in range(len(solver.specs))]
        self._digests: dict[Path, tuple[disk.Stamp | None, str]] = {}

    def all_levels(self) -> list[Description]:
        return [self.level(level) for level in range(len(self._examples))]

    def level(self, level: int) -> Description:
        """Nothing in it depends on where the files lie, so a project can be moved."""
        spec = self._solver.specs[level]
        template = {place.as_posix(): path for place, path in spec.template_files().items()}
        for place, path in list(template.items()):
            if path.is_symlink() and path.is_dir():
                template |= {f"{place}/{name}": path / name for name in disk.stamps_in(path)}
        reading = {name: _set_fields(source) for name, source in spec.outputs.items()}
        description = {
            "values": spec.values,
            "template": self._of_files(template),
            "command": {"command": spec.commands, "env": spec.env, "stdin": spec.stdin},
            "script": self._of_files({name: path for name, path in self._named(level).items() if name not in template}),
            "outputs": {name: each for name, each in reading.items() if each} | {"fail_on": spec.fail_on},
        }
        description["command"]["ignore_exit_code"] = spec.ignore_exit_code
        return json.loads(json.dumps(description, default=_as_text), parse_constant=str)

    def _named(self, level: int) -> dict[str, Path]:
        """The scripts and input files that the commands take from beside the problem file."""
        spec = self._solver.specs[level]
        values = placeholders.values_of(self._examples[level], self._solver.root, spec, tolerant=True)
        paths = [spec.home / spec.stdin] if spec.stdin else []
        for step in inputs.steps_of(spec, values):
            paths += [Path(path) for path in [*(path for _, path in step.scripts), *step.copies.values()]]
            whole = [Path(word) for word in step.words if os.path.isabs(word) and word != values["python"]]
            paths += [path for path in whole if os.path.isfile(path) and inputs.is_script(path)]
        return {
            (path.relative_to(spec.home) if path.is_relative_to(spec.home) else path).as_posix(): path for path in paths
        }

    def _of_files(self, paths: dict[str, Path]) -> dict[str, str]:
        return {name: self._of_file(path) for name, path in paths.items() if path.is_file() and not LITTER.search(name)}

    def _of_file(self, path: Path) -> str:
        stamp = disk.stamp_of(path)
        if path not in self._digests or self._digests[path][0] != stamp:
            with path.open("rb") as file:
                self._digests[path] = stamp, hashlib.file_digest(file, "sha256").hexdigest()[:16]
        return self._digests[path][1]


def _set_fields(source: object) -> dict[str, Any]:
    return {key: value for key, value in vars(source).items() if value is not None}


def _as_text(value: object) -> Any:
    return {"formula": value.text} if isinstance(value, Formula) else str(value)


def digest_of(description: Description) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Change:
    """The former entries of each part in which one level's solver differs, with None for one that is new."""

    level: int
    before: Description

    @property
    def is_defining(self) -> bool:
        return any(part in self.before for part in DEFINING)

    def words(self, parts: Sequence[str]) -> list[str]:
        found = []
        for part in (part for part in parts if part in self.before):
            for name, old in self.before[part].items():
                was = "is new" if old is None else f"was {json.dumps(old)}"
                nouns = {"values": f"the value {name}, which {was}", "template": f"the template's {name}"}
                nouns |= {"command": f"`{name}`", "script": name, "outputs": f"the reading of {name}"}
                found.append(nouns[part])
        return found


def changes_of(tables: Tables, descriptions: Sequence[Description]) -> list[Change]:
    changes = []
    for level, (digest, new) in enumerate(zip(tables.solvers(), descriptions, strict=True)):
        if digest is None or digest == digest_of(new):
            continue
        old = tables.get(f"solver {digest}")
        before: Description = {}
        for part in new:
            names = [name for name in old[part] | new[part] if repr(old[part].get(name)) != repr(new[part].get(name))]
            before |= {part: {name: old[part].get(name) for name in names}} if names else {}
        changes.append(Change(level, before))
    return changes


def listed(changes: Sequence[Change], parts: Sequence[str]) -> str:
    words = list(dict.fromkeys(word for change in changes for word in change.words(parts)))
    return "; ".join(words[:5]) + (f"; and {len(words) - 5} more" if len(words) > 5 else "")


def _succeeded(rows: Sequence[Row]) -> set[int]:
    """The levels at which the solver has made a run."""
    return {row.level for row in rows if row.status == "done" and row.origin != "added"}


def check_same_solver(tables: Tables, descriptions: Sequence[Description], name: str) -> None:
    succeeded = _succeeded(tables.rows())
    if mixing := [each for each in changes_of(tables, descriptions) if each.is_defining and each.level in succeeded]:
        raise OtherSolverError(f"{name} holds runs of another solver. Changed: {listed(mixing, DEFINING)}.")


@dataclass
class Settlement:
    """What it took to give a campaign its present solver.

    Attributes:
        withdrawn: Pending trials whose attempts have the old values, and are to be ended.
    """

    changes: list[Change] = field(default_factory=list)
    withdrawn: list[Row] = field(default_factory=list)
    set_aside: list[Row] = field(default_factory=list)
    mended: list[Change] = field(default_factory=list)


def settle(
    ledger: Ledger, descriptions: Sequence[Description], old_runs: Literal["keep", "set aside"] | None = None
) -> Settlement:
    """Record the solver of each level. Without a word on the `old_runs`, raise `OtherSolverError` rather than mix."""
    digests = list(map(digest_of, descriptions))

    def change(tables: Tables) -> Settlement:
        if tables.solvers() == digests:
            return Settlement()
        changes, rows, problem = changes_of(tables, descriptions), tables.rows(), tables.problem
        redefined = [each for each in changes if each.is_defining]
        succeeded = _succeeded(rows)
        if old_runs is None:
            check_same_solver(tables, descriptions, ledger.store.name)
        result = Settlement(changes, mended=[each for each in changes if each.level in succeeded])
        levels = {each.level for each in redefined}
        if old_runs == "set aside":
            levels = levels or {each.level for each in changes if set(each.before) != {"outputs"}}
            # A design's stages share one folder, which cannot go back to an earlier one.
            result.set_aside = [row for row in rows if row.level in levels or (levels and problem.chained)]
            result.withdrawn = [row for row in result.set_aside if row.status == "pending"]
            result.mended = [each for each in result.mended if each.level not in levels]
            for row in result.set_aside:
                log_run(tables, "set aside", row)
                tables.delete(row)
            tables.put("notes", tables.get("notes") | ({"dropped": []} if levels else {}))
        elif old_runs is None:
            result.withdrawn = [row for row in rows if row.level in levels and row.status == "pending" and row.attempt]
            tables.save([replace(row, attempt=None, solver=None, queued=True) for row in result.withdrawn])
            # A later `reread` must not turn a failure under the old values into a run of the new problem.
            tables.save([replace(row, attempt=None) for row in rows if row.level in levels and row.status == "failed"])
        if changes and rows:
            tables.log("solver", None, {problem.levels[each.level]: each.before for each in changes})
        for digest, description in zip(digests, descriptions, strict=True):
            tables.put(f"solver {digest}", description)
        tables.put("solvers", digests)
        return result

    return ledger.store.write(change)


def warn_of_mends(settlement: Settlement) -> None:
    if words := listed(settlement.mended, ["command", "script"]):
        warnings.warn(f"The solver has changed since the earlier runs, which are kept: {words}.", stacklevel=1)
    if words := listed(settlement.mended, ["outputs"]):
        warnings.warn(f"This has changed: {words}. `mfbo reread` reads the earlier runs in the new way.", stacklevel=1)
