"""The files beside the problem file that a command names.

A script stays where it is, so that it finds its own modules. Any other file is copied into the run's folder, since
nothing says whether the command reads it or writes it.
"""

import os
import re
from collections import Counter
from collections.abc import Mapping
from fnmatch import fnmatch
from itertools import pairwise
from pathlib import Path
from typing import Any

from mfbo._solver import placeholders
from mfbo._solver.attempt import COMMANDS, LOG, Step
from mfbo._solver.formulas import Formula
from mfbo._solver.settings import RunSpec

SCRIPT_SUFFIXES = {
    *(".py", ".pyz", ".sh", ".bash", ".csh", ".pl", ".rb", ".r", ".jl", ".m", ".lua", ".tcl", ".awk", ".js", ".mjs"),
    *(".jar", ".wls", ".edp", ".bat", ".cmd", ".ps1", ".exe"),
}
OUTPUT_FLAGS = ("-o", "--out", "--output")
INTERPRETER = re.compile(r"(python|pypy|perl|ruby|julia|node|rscript|tclsh|(ba|da|z|k|c|tc)?sh)[\d.]*(\.exe)?", re.I)
WRITES = re.compile(
    rb"(?i)>|\w*(?:write|wrdata|out|output|save|export|dump|print|result)s?(?:_?(?:file|path|name|to))?"
)
HAS_A_WORD = re.compile(rb"[a-df-zA-DF-Z]")
SEARCHED_BYTES = 2**20
"""How much of an input file is searched for the names of those that it includes."""


def is_script(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in SCRIPT_SUFFIXES or file.read(4).startswith((b"#!", b"\x7fELF"))


def steps_of(spec: RunSpec, values: Mapping[str, Any]) -> list[Step]:
    """A run's commands, filled in, each with the files that it needs."""
    results = [placeholders.filled_word(each.file, values) for each in spec.outputs.values() if each.file]
    results += [LOG, COMMANDS, "trial.json"]
    commands = [[placeholders.filled_word(word, values) for word in command] for command in spec.commands]
    results += [word for words in commands for flag, word in pairwise(words) if flag in OUTPUT_FLAGS]
    beside = [
        {k: words[k] for k in _fixed_positions(spec, command) if _is_beside(spec.home, words[k], results)}
        for command, words in zip(spec.commands, commands, strict=True)
    ]
    handed_on = _handed_on(commands, beside)
    steps = []
    for words, named in zip(commands, beside, strict=True):
        step = Step(words)
        for position, name in named.items():
            if (_is_run(words, position) or is_script(spec.home / name)) and name not in handed_on:
                step.scripts.append((position, str(spec.home / name)))
            else:
                words[position] = _place_of(name, spec.home)
                step.copies.update(_with_includes(spec.home / name, Path(words[position]), results))
        steps.append(step)
    return steps


def _fixed_positions(spec: RunSpec, command: list[str]) -> list[int]:
    """The words that are the same for every design. One that holds a variable is never taken for a file's name."""
    fixed = {"level", "problem_folder", *(name for name, each in spec.values.items() if not isinstance(each, Formula))}
    return [
        position
        for position, word in enumerate(command)
        if not position or ({name for name, _ in placeholders.fields_in(word)} <= fixed and word != "{level}")
    ]


def _is_beside(home: Path, word: str, results: list[str]) -> bool:
    return not os.path.isabs(word) and os.path.isfile(home / word) and not _is_result(word, results)


def _is_result(name: str, results: list[str]) -> bool:
    plain = os.path.normpath(name)
    return any(plain == os.path.normpath(each) or fnmatch(plain, os.path.normpath(each)) for each in results)


def _follows_interpreter(words: list[str], position: int) -> bool:
    earlier = [word for word in words[:position] if not word.startswith("-")]
    return bool(earlier) and words[position - 1] != "-c" and bool(INTERPRETER.fullmatch(Path(earlier[-1]).name))


def _is_run(words: list[str], position: int) -> bool:
    return not position or _follows_interpreter(words, position)


def _handed_on(commands: list[list[str]], beside: list[dict[int, str]]) -> set[str]:
    """The files that two commands name, and that one of them does not run: it may write them, whatever their suffix."""
    counts = Counter(name for named in beside for name in set(named.values()))
    pairs = zip(commands, beside, strict=True)
    given = {name for words, named in pairs for position, name in named.items() if not _is_run(words, position)}
    return {name for name in given if counts[name] > 1}


def _place_of(name: str, home: Path) -> str:
    """A name that leads out of the run's folder would be the same file for every run."""
    if not _leads_out(name):
        return name
    source = Path(os.path.normpath(home / name))
    return str(Path("inputs", source.parent.name, source.name))


def _leads_out(name: str | Path) -> bool:
    return os.path.isabs(name) or Path(os.path.normpath(name)).parts[:1] == ("..",)


def _with_includes(source: Path, place: Path, results: list[str]) -> dict[str, str]:
    """An input file, and the files near it that it includes, and so on. A solver looks for those beside its copy."""
    copies, waiting = {}, [(source, Path(os.path.normpath(place)))]
    while waiting:
        source, place = waiting.pop()
        copies[str(place)] = str(source)
        for name in _included_by(source):
            other = Path(os.path.normpath(place.parent / name))
            wanted = str(other) not in copies and not _leads_out(other) and not _is_result(str(other), results)
            if wanted and os.path.isfile(source.parent / name):
                waiting.append((source.parent / name, other))
    return copies


def _included_by(path: Path) -> list[str]:
    """The words of a file that may name others, but for those after one such as `write`: those are old results."""
    with path.open("rb") as file:
        content = file.read(SEARCHED_BYTES)
    names, written = set[bytes](), set[bytes]()
    for line in [] if b"\0" in content else filter(HAS_A_WORD.search, content.splitlines()):
        writing = False
        for word in re.findall(rb"[\w./\x80-\xff-]+|[;>]", line):
            (written if writing else names).add(word)
            writing = word != b";" and (writing or bool(WRITES.fullmatch(word.lstrip(b"."))))
    return [os.fsdecode(word) for word in sorted(names - written) if HAS_A_WORD.search(word)]


def shared_paths(spec: RunSpec, steps: list[Step], folder: Path) -> dict[str, int]:
    """The paths outside its folder that every run is given, with the number of commands that name each."""
    counts: Counter[str] = Counter()
    for command, step in zip(spec.commands, steps, strict=True):
        positions = [position for position in _fixed_positions(spec, command) if not _is_run(step.words, position)]
        scripts = dict(step.scripts)
        words = {scripts.get(position, step.words[position].rpartition("=")[2]) for position in positions}
        # Within a line of shell, too.
        within = re.findall(r"\{problem_folder\}/([\w./-]++)(?!\{)", " ".join(word for word in command if " " in word))
        words |= {str(spec.home / name) for name in within}
        paths = {os.path.normpath(folder / word) for word in words if _leads_out(word)}
        counts.update(path for path in paths if not os.path.isdir(path))
    links = [path for path in spec.template_files().values() if path.is_symlink() and path.is_dir()]
    return {str(path.resolve()): 1 for path in links} | counts
