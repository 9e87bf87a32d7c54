"""A campaign's arguments from a problem in TOML."""

import math
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import scipy

from mfbo._campaign.campaign import Campaign, ledger_of
from mfbo._campaign.errors import CampaignFileError, OtherProblemError
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.storage.encoding import differences
from mfbo._campaign.storage.store import is_database
from mfbo._solver.toml_keys import Mistake, keys, where
from mfbo.designs._pool import MAX_POOL
from mfbo.designs._variables import Categorical, Integer, Ordered, Real, Variable
from mfbo.tables._columns import Table
from mfbo.tables._files import Dialect, read_sheet
from mfbo.tables._text import read_text

if TYPE_CHECKING:
    from mfbo._solver.solver import Solver

PLAIN = (
    *("budget", "costs", "levels", "checkpoints", "objective", "maximize", "chained", "noisy"),
    *("strategy", "model", "initial", "seed", "labels"),
)
TABLES = ("variables", "objectives", "candidates", "constraints", "input_constraints", "solver", "queue")


class ProblemFile:
    """`options` are the arguments of `Campaign`, and `solver` and `queue` are the tables of those names, or None."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        if is_database(path):
            raise ValueError(f"{path} is a campaign. Give its problem file, such as {path.with_suffix('.toml')}.")
        self.path, self._text = path, read_text(path, 1, dialect.encoding)
        with self.traced():
            given = keys("the problem", self._document(), [*PLAIN, *TABLES])
            self.options, self.solver = _options(given, path.parent, dialect), given.get("solver")
            self.queue = given.get("queue")

    def _document(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self._text)
        except tomllib.TOMLDecodeError as error:
            found = re.search(r"line (\d+)", str(error))
            line = self._text.split("\n")[int(found[1]) - 1] if found else ""
            hint = " Use plain quotes." if re.search("[\u2018\u2019\u201c\u201d\u201e]", line) else ""
            hint = hint or (" Write decimals with a point." if re.search(r"=\s*-?\d+,\d", line) else "")
            hint = hint or (" Put text with a backslash in 'single quotes'." if "\\" in line else "")
            raise ValueError(f"{self.path} is not valid TOML: {error}.{hint}") from None
        except RecursionError:
            raise ValueError(f"{self.path} nests its lists too deeply to be a problem file.") from None

    @contextmanager
    def traced(self) -> Iterator[None]:
        """Give a `Mistake` its file and line."""
        try:
            yield
        except Mistake as mistake:
            key, message = mistake.args
            raise ValueError(f"{self.path}{where(key, self._text)}: {message}") from None

    def campaign(self, store: Path | None, **changes: Any) -> Campaign:
        with self.traced():
            try:
                return Campaign(**self.options | changes, path=store)
            except OtherProblemError as error:
                raise self._other_problem(store, error.changed) from None
            except ValueError as error:
                message = str(error).replace("`bounds`", "`variables`")
                subject = re.match(r"`?(\w+)[`=]", message)  # an argument's error starts with its name
                raise Mistake(subject[1] if subject else "", message) from None

    def problem(self) -> Problem:
        return ledger_of(self.campaign(None)).problem()

    def check_same_problem(self, stored: Problem, store: Path) -> None:
        if changed := differences(stored, self.problem()):
            raise self._other_problem(store, OtherProblemError.of(str(store), changed).changed)

    def _other_problem(self, store: Path | None, changed: list[str]) -> CampaignFileError:
        return CampaignFileError(
            f"{store} holds a campaign with other {', '.join(changed).replace('bounds', 'variables')}. To change it "
            f"and keep its runs: mfbo revise {self.path} {store}. To start a new one, name another campaign file."
        )

    def read_solver(self, store: Path, runs_here: bool) -> "Solver":
        from mfbo._solver.solver import Solver

        problem = self.problem()
        with self.traced():
            return Solver.read(self.solver, self.queue, problem, self.path.absolute().parent, store, runs_here)


def _named(key: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise Mistake(key, f"`{key}` must be a table: a line [{key}], then one line per name.")
    if misplaced := [name for name, value in table.items() if name in PLAIN and not isinstance(value, list | dict)]:
        raise Mistake(misplaced[0], f"`{misplaced[0]}` is inside [{key}]. Move it above the first table.")
    return table


def _options(given: dict[str, Any], folder: Path, dialect: Dialect) -> dict[str, Any]:
    options = {key: given[key] for key in PLAIN if key in given}
    for key, example in {"budget": "20", "costs": "[0.1, 1]"}.items():
        if key not in given and not (key == "costs" and "checkpoints" in given):
            raise Mistake("", f"`{key}` is missing. Add a line such as `{key} = {example}` above the first table.")
    if "variables" in given:
        options["bounds"] = {
            name: _variable(name, each) for name, each in _named("variables", given["variables"]).items()
        }
    if "candidates" in given:
        if not isinstance(given["candidates"], str):
            raise Mistake("candidates", "`candidates` must be the name of a table's file, in quotes.")
        options["candidates"] = _candidates(folder / given["candidates"], dialect)
    if "objectives" in given:
        goals = _named("objectives", given["objectives"])
        goals = {
            name: keys(name, each, ["goal", "worst"]) if isinstance(each, dict) else {"goal": each}
            for name, each in goals.items()
        }
        options["objectives"] = {name: each.get("goal") for name, each in goals.items()}
        options["worst"] = {name: each["worst"] for name, each in goals.items() if "worst" in each}
    limits = _named("constraints", given.get("constraints", {}))
    limits = {name: keys(name, each, ["min", "max"]) for name, each in limits.items()}
    options["constraints"] = {name: (each.get("min"), each.get("max")) for name, each in limits.items()}
    if linear := given.get("input_constraints"):
        names = list(options.get("bounds", ()))
        options["input_constraints"] = [
            _linear(each, names) for each in (linear if isinstance(linear, list) else [linear])
        ]
    return options


def _variable(name: str, entry: Any) -> Variable:
    if isinstance(entry, list) and len(entry) == 2 and not any(isinstance(end, str) for end in entry):
        entry = dict(zip(("low", "high"), entry, strict=True))
    elif isinstance(entry, int | float) and not isinstance(entry, bool):
        entry = {"low": entry, "high": entry, "integer": isinstance(entry, int)}
    if not isinstance(entry, dict):
        raise Mistake(
            name, f"`{name}` must be [low, high], a number, {{values = [...]}} or {{choices = [...]}}; got {entry!r}."
        )
    given = keys(name, entry, ["low", "high", "log", "integer", "step", "values", "choices"])
    log, integer = (given.get(key, False) for key in ("log", "integer"))
    try:
        if not isinstance(log, bool) or not isinstance(integer, bool):
            raise ValueError("Give true or false for `log` and `integer`.")
        if set(given) == {"choices"}:
            return Categorical(given["choices"])
        if set(given) - {"log"} == {"values"}:
            return Ordered(given["values"], log=log)
        if set(given) - {"log", "integer", "step"} != {"low", "high"}:
            raise ValueError("Give `choices` alone, or `values`, or `low` and `high`.")
        return (Integer if integer else Real)(given["low"], given["high"], log=log, step=given.get("step"))
    except ValueError as error:
        raise Mistake(name, f"`{name}`: {error}".replace("`bounds`", "the range")) from None


def _linear(entry: Any, names: list[str]) -> Any:
    given = keys("input_constraints", entry, ["coefficients", "min", "max"])
    terms, ends = given.get("coefficients"), [given.get("min", -math.inf), given.get("max", math.inf)]
    known = isinstance(terms, dict) and set(terms) <= set(names)
    if not known or not terms or not all(isinstance(value, int | float) for value in [*terms.values(), *ends]):
        raise Mistake(
            "input_constraints", f"Give `coefficients` as numbers by variable ({', '.join(names)}), and `min` or `max`."
        )
    return scipy.optimize.LinearConstraint([[terms.get(name, 0.0) for name in names]], *ends)


def _candidates(path: Path, dialect: Dialect) -> Table:
    sheet = read_sheet(path, dialect, most_rows=MAX_POOL)
    if not sheet.header_line:
        raise ValueError(f"{path}, line 1: the first row must name the variables.")
    return sheet.table()
