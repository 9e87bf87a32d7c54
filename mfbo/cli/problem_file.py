"""A campaign from a problem in TOML."""

import difflib
import math
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import scipy

from mfbo.campaign.campaign import Campaign
from mfbo.cli.numbers import parse_number
from mfbo.cli.tables import read_table
from mfbo.cli.text import fold, read_text
from mfbo.designs import Categorical, Integer, Real
from mfbo.designs.internal import MAX_POOL

PLAIN = (
    "budget",
    "costs",
    "levels",
    "checkpoints",
    "objective",
    "maximize",
    "chained",
    "noisy",
    "strategy",
    "model",
    "initial",
    "seed",
)


class _Mistake(ValueError):
    """A wrong entry. The arguments are its key, by which its line is found, and the message."""


def campaign_from(path: Path, encoding: str | None, store: Path) -> Campaign:
    """The campaign for the problem at `path`, kept in `store`."""
    text = read_text(path, 1, encoding)
    try:
        return _campaign(_options(tomllib.loads(text), path.parent, encoding), store)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        hint = " Use plain quotes." if re.search("[\u2018\u2019\u201c\u201d\u201e]", line) else ""
        hint = hint or (" Write decimals with a point." if re.search(r"=\s*-?\d+,\d", line) else "")
        raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise ValueError(f"{path} nests its lists too deeply to be a problem file.") from None
    except _Mistake as mistake:
        key, message = mistake.args
        raise ValueError(f"{path}{_where(key, text)}: {message}") from None


def _where(key: str, text: str) -> str:
    """The first line that sets the key, as written or else in another case."""
    pattern = rf"(?m)^[^#\n]*?(?<!\w){re.escape(key)}[\"']?\s*[=\].]"
    found = key and (re.search(pattern, text) or re.search(pattern, text, re.IGNORECASE))
    return f", line {text[: found.end()].count(chr(10)) + 1}" if found else ""


def _campaign(options: dict[str, Any], store: Path) -> Campaign:
    try:
        return Campaign(**options, path=store)
    except ValueError as error:
        message = str(error).replace("`bounds`", "`variables`")
        subject = re.match(r"`?(\w+)[`=]", message)  # an argument's error starts with its name
        raise _Mistake(subject[1] if subject else "", message) from None


def _keys(owner: str, table: Any, known: Sequence[str]) -> dict[str, Any]:
    """A table with its keys in their usual spelling."""
    if not isinstance(table, dict):
        raise _Mistake(owner, f"`{owner}` must be a table with keys from: {', '.join(known)}.")
    for key in table:
        if fold(key) not in known or sum(fold(other) == fold(key) for other in table) > 1:
            close = difflib.get_close_matches(fold(key), known, 1)
            remedy = f"Write `{close[0]}`, once." if close else f"The keys are: {', '.join(known)}."
            raise _Mistake(key, f"`{key}` is not a key of {owner}. {remedy}")
    return {fold(key): value for key, value in table.items()}


def _named(key: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise _Mistake(key, f"`{key}` must be a table: a line [{key}], then one line per name.")
    if misplaced := [name for name, value in table.items() if name in PLAIN and not isinstance(value, list | dict)]:
        raise _Mistake(misplaced[0], f"`{misplaced[0]}` is inside [{key}]. Move it above the first table.")
    return table


def _options(document: dict[str, Any], folder: Path, encoding: str | None) -> dict[str, Any]:
    given = _keys("the problem", document, [*PLAIN, "variables", "candidates", "constraints", "input_constraints"])
    options = {key: given[key] for key in PLAIN if key in given}
    if "variables" in given:
        options["bounds"] = {
            name: _variable(name, each) for name, each in _named("variables", given["variables"]).items()
        }
    if "candidates" in given:
        if not isinstance(given["candidates"], str):
            raise _Mistake("candidates", "`candidates` must be the name of a CSV file, in quotes.")
        options["candidates"] = _candidates(folder / given["candidates"], encoding)
    limits = {
        name: _keys(name, each, ["min", "max"])
        for name, each in _named("constraints", given.get("constraints", {})).items()
    }
    options["constraints"] = {name: (each.get("min"), each.get("max")) for name, each in limits.items()}
    if linear := given.get("input_constraints"):
        names = list(options.get("bounds", ()))
        options["input_constraints"] = [
            _linear(each, names) for each in (linear if isinstance(linear, list) else [linear])
        ]
    return options


def _variable(name: str, entry: Any) -> Real | Categorical:
    if isinstance(entry, list) and len(entry) == 2 and not any(isinstance(end, str) for end in entry):
        entry = dict(zip(("low", "high"), entry, strict=True))
    if not isinstance(entry, dict):
        raise _Mistake(name, f"`{name}` must be [low, high], or a table such as {{choices = [...]}}; got {entry!r}.")
    given = _keys(name, entry, ["low", "high", "log", "integer", "choices"])
    flags = [given.get(key, False) for key in ("log", "integer")]
    try:
        if set(given) == {"choices"}:
            return Categorical(given["choices"])
        if "choices" in given or not {"low", "high"} <= set(given) or not all(isinstance(each, bool) for each in flags):
            raise ValueError("Give `choices` alone; or `low` and `high`, and true or false for `log` and `integer`.")
        return (Integer if flags[1] else Real)(given["low"], given["high"], log=flags[0])
    except ValueError as error:
        raise _Mistake(name, f"`{name}`: {error}".replace("`bounds`", "the range")) from None


def _linear(entry: Any, names: list[str]) -> Any:
    given = _keys("input_constraints", entry, ["coefficients", "min", "max"])
    terms, ends = given.get("coefficients"), [given.get("min", -math.inf), given.get("max", math.inf)]
    known = isinstance(terms, dict) and set(terms) <= set(names)
    if not known or not terms or not all(isinstance(value, int | float) for value in [*terms.values(), *ends]):
        raise _Mistake(
            "input_constraints", f"Give `coefficients` as numbers by variable ({', '.join(names)}), and `min` or `max`."
        )
    return scipy.optimize.LinearConstraint([[terms.get(name, 0.0) for name in names]], *ends)


def _candidates(path: Path, encoding: str | None) -> dict[str, list[float]]:
    """A pool with one column per variable. Its header is the early row with the most cells that begin with a letter."""
    table = read_table(path, encoding, lambda cells: sum(cell[:1].isalpha() for cell in cells), MAX_POOL)
    at = {name: i for i, name in enumerate(table.header) if name and table.column(name) == i}
    mark, columns = table.decimal(list(at.values())), {name: list[float]() for name in at}
    for line, cells in table.rows:
        for name, i in at.items():
            try:
                columns[name].append(parse_number(cells[i], mark))
            except ValueError as error:
                raise ValueError(f"{path}, line {line}: {name}: {error}") from None
    if not any(name[:1].isalpha() for name in at):
        raise ValueError(f"{path}, line {table.header_line}: the first row must name the variables.")
    return columns
