"""The files beside the problem file that a command names.

A script stays where it is, so that it finds its own modules. Any other file is copied into the run's folder, since
nothing says whether the command reads it or writes it.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from fnmatch import fnmatch
from itertools import pairwise
from pathlib import Path
from typing import Any

from mfbo.solver import placeholders
from mfbo.solver.attempt import COMMANDS, LOG, Step
from mfbo.solver.formulas import Formula
from mfbo.solver.settings import RunSpec

SCRIPT_SUFFIXES = {
    *(".py", ".pyz", ".sh", ".bash", ".csh", ".pl", ".rb", ".r", ".jl", ".m", ".lua", ".tcl", ".awk", ".js", ".mjs"),
    *(".jar", ".wls", ".edp", ".bat", ".cmd", ".ps1", ".exe"),
}
OUTPUT_FLAGS = ("-o", "--out", "--output")
INTERPRETER = re.compile(r"(python|pypy|perl|ruby|julia|node|rscript|tclsh|(ba|da|z|k|c|tc)?sh)[\d.]*(\.exe)?", re.I)
READS = re.compile(rb"(?i)include|inc|lib|input|read|load|source|import|merge")
WRITES = re.compile(rb"(?i)[;>]|\w*(?:write|wrdata|out|output|save|export|dump|print|result)s?")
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
    scripts = [
        [k for k, name in named.items() if not k or _follows_interpreter(words, k) or is_script(spec.home / name)]
        for named, words in zip(beside, commands, strict=True)
    ]
    generated = _generated_scripts(beside, scripts)
    steps = []
    for words, named, positions in zip(commands, beside, scripts, strict=True):
        step = Step(words)
        for position, name in named.items():
            if position in positions and name not in generated:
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


def _generated_scripts(beside: list[dict[int, str]], scripts: list[list[int]]) -> set[str]:
    """Those that one script is given, perhaps to write, and that a later command runs."""
    given, generated = set[str](), set[str]()
    for named, positions in zip(beside, scripts, strict=True):
        names = [named[position] for position in positions]
        generated |= given & set(names[:1])
        given |= set(names[1:])
    return generated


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


def _included_by(path: Path) -> Iterator[str]:
    """The words that follow one such as `include` on their line. A deck also names its results, which may be old."""
    with path.open("rb") as file:
        content = file.read(SEARCHED_BYTES)
    for line in [] if b"\0" in content else filter(READS.search, content.splitlines()):
        reading = False
        for word in re.findall(rb"[\w./\x80-\xff-]+|[;>]", line):
            if reading:
                yield os.fsdecode(word)
            if READS.fullmatch(word.strip(b"./")) or WRITES.fullmatch(word.strip(b"./")):
                reading = not WRITES.fullmatch(word.strip(b"./"))


def shared_paths(spec: RunSpec, steps: list[Step], folder: Path) -> dict[str, int]:
    """The paths outside its folder that every run is given, with the number of commands that name each."""
    counts: Counter[str] = Counter()
    for command, step in zip(spec.commands, steps, strict=True):
        positions = set(_fixed_positions(spec, command)) - {0, *(position for position, _ in step.scripts)}
        words = {step.words[position].rpartition("=")[2] for position in positions}
        paths = {os.path.normpath(folder / word) for word in words if _leads_out(word)}
        counts.update(path for path in paths if not os.path.isdir(path))
    links = [path for path in spec.template_files().values() if path.is_symlink() and path.is_dir()]
    return {str(path.resolve()): 1 for path in links} | counts
