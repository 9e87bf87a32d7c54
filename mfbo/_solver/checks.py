"""What can be found wrong with a `[solver]` table before anything runs."""

import codecs
import os
import re
import shutil
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from mfbo._campaign.records import Trial
from mfbo._campaign.state.settings import Problem
from mfbo._solver import placeholders
from mfbo._solver.formulas import Formula
from mfbo._solver.settings import RunSpec
from mfbo._solver.toml_keys import Mistake
from mfbo.designs._box import Box
from mfbo.designs._rounding import Precision, rounded_designs
from mfbo.designs._variables import is_constant

FEW_VALUES = 20
Uses = dict[str, set[str]]
"""For each name that reaches the solver, the formats in which it does. An empty one is the whole value."""


def check_spec(spec: RunSpec, example: Trial, root: Path, local: bool) -> Uses:
    """Try the placeholders on an example, and if runs are `local`, look for the program."""
    values = placeholders.values_of(example, root, spec, tolerant=True)
    if spec.template and spec.template.resolve() in (root.resolve(), *root.resolve().parents):
        raise Mistake(
            "template", f"The template holds the runs' own folder, {root}. Give the case a folder of its own."
        )
    if spec.stdin and Path(spec.stdin) not in spec.template_files() and not (spec.home / spec.stdin).is_file():
        raise Mistake("stdin", f"{spec.stdin} is neither in the template nor beside the problem file.")
    uses: Uses = defaultdict(set)
    for name, form in [*_fields_in_words(spec, values), *_fields_in_templates(spec, values)]:
        uses[name].add(form)
    for formula in [*spec.values.values(), *(source.formula for source in spec.outputs.values())]:
        for name in formula.names if isinstance(formula, Formula) else []:
            uses[name].add("")
    if local:
        _check_program(spec, placeholders.filled_word(spec.commands[0][0], values))
    return dict(uses)


def _fields_in_words(spec: RunSpec, values: dict[str, Any]) -> list[tuple[str, str]]:
    fields = []
    files = [source.file for source in spec.outputs.values() if source.file]
    for word in [*(word for command in spec.commands for word in command), *spec.env.values(), *files]:
        try:
            placeholders.filled_word(word, values)
        except KeyError as error:
            known = ", ".join(f"{{{name}}}" for name in values)
            raise Mistake(
                "command", f"{word!r} has the unknown name {error}. Use {known}, or {{{{ for a brace."
            ) from None
        except (ValueError, TypeError) as error:
            raise Mistake("command", f"{word!r} cannot be filled in: {error}.") from None
        fields += placeholders.fields_in(word)
    return fields


def _fields_in_templates(spec: RunSpec, values: dict[str, Any]) -> list[tuple[str, str]]:
    fields = []
    for path in (path for path in spec.template_files().values() if path.is_file()):
        content = placeholders.template_text(path) or b""
        if not content and placeholders.fields_in_file(_from_utf16(path), values):
            raise Mistake("template", f"{path} is in UTF-16, and cannot be filled in. Save it as UTF-8.")
        try:
            placeholders.filled_file(content, values)
        except (ValueError, TypeError) as error:
            raise Mistake("template", f"{path} cannot be filled in: {error}.") from None
        fields += placeholders.fields_in_file(content, values)
    return fields


def _from_utf16(path: Path) -> bytes:
    """Nothing for a file in another encoding."""
    with path.open("rb") as file:
        if (mark := file.read(2)) not in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            return b""
        return (mark + file.read(placeholders.LARGEST_TEMPLATE)).decode("utf-16", "replace").encode()


def _check_program(spec: RunSpec, program: str) -> None:
    """Only the first, as that may build the others."""
    path = spec.template_files().get(Path(program), spec.home / program)
    if shutil.which(program, path=spec.env.get("PATH")) and not os.path.dirname(program):
        return
    if not path.is_file():
        raise Mistake("command", f"The program {program!r} is not on the PATH, in the template or beside this file.")
    if not os.access(path, os.X_OK):
        raise Mistake("command", f"{path} is not executable. Run chmod +x on it, or name its interpreter before it.")
    with path.open("rb") as file:
        first_line = file.readline(500)
    if os.name != "nt" and first_line.startswith(b"#!") and first_line.endswith(b"\r\n"):
        raise Mistake("command", f"{path} has Windows line ends, with which it cannot start. Save it with Unix ones.")


def warn_of_unused(problem: Problem, uses: Uses) -> None:
    varying = [name for name, variable in problem.space.named.items() if not is_constant(variable)]
    if (unused := [name for name in varying if name not in uses]) and not set(uses) & {"index", *problem.label_names}:
        warnings.warn(
            f"Neither the command nor the template has {', '.join(f'{{{name}}}' for name in unused)}. Unless the "
            "solver reads trial.json, it does not get those variables.",
            stacklevel=1,
        )


def warn_of_coarse_formats(problem: Problem, precisions: dict[str, Precision]) -> None:
    """Such a format may be meant for a title, with the solver reading the whole value from trial.json."""
    for name, precision in precisions.items() if isinstance(problem.space, Box) else []:
        box = Box({name: problem.space.named[name]})
        if box.discrete.any():
            continue
        count = len(np.unique(rounded_designs(box, np.linspace(0, 1, 200)[:, None], {name: precision})))
        if count < FEW_VALUES:
            warnings.warn(
                f"The format of {{{name}}} leaves {count} values in its range, and only those are tried. If that is "
                "meant, give the variable a `step`; if not, write more digits.",
                stacklevel=1,
            )


def precision_of(forms: set[str]) -> Precision | None:
    """The finest of some formats, such as `.3f` and `.4e`. None if one of them writes the whole value."""
    decimals, digits = [], []
    for form in forms:
        found = re.search(r"(?:\.(\d+))?([efg%]?)$", form.lower())
        assert found is not None
        if not found[0]:
            return None
        count, kind = int(found[1] or 6), found[2]
        if kind in ("f", "%"):
            decimals.append(count + 2 * (kind == "%"))
        else:
            digits.append(count + 1 if kind == "e" else max(count, 1))
    return Precision(max(decimals, default=None), max(digits, default=None)) if forms else None
