"""One run of a command: its folder, its processes and its log."""

import hashlib
import json
import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from mfbo.campaign.execution.tasks import STOP_CODES, RunError
from mfbo.campaign.records import Trial, plain
from mfbo.solver import placeholders
from mfbo.solver.outputs import Collector, tail
from mfbo.solver.settings import RunSpec

LOG = "log.txt"
KILLED = -9


@dataclass(frozen=True)
class Solver:
    """Makes a trial's run under `root`. With `chained` levels, a design keeps one folder.

    Attributes:
        outputs: The names to look for, of which those in `optional` may be absent below the top level.
    """

    specs: list[RunSpec]
    root: Path
    chained: bool
    outputs: list[str]
    optional: list[str]

    def folder(self, trial: Trial) -> Path:
        if not self.chained:
            return self.root / f"{trial.id:04}"
        design = json.dumps(sorted(trial.params.items()))
        return self.root / f"design-{hashlib.sha256(design.encode()).hexdigest()[:10]}"

    def __call__(self, trial: Trial) -> dict[str, Any]:
        spec, folder = self.specs[trial.level], self.folder(trial)
        values = placeholders.values_of(trial, folder, spec.home) | spec.values
        if not self.chained or not trial.level:
            _set_aside(folder)
        elif not folder.is_dir():
            raise RunError(f"{folder} is missing, and this run would go on from the state in it.")
        _fill(folder, spec, values)
        (folder / "trial.json").write_text(json.dumps(plain(trial), indent=1), encoding="utf-8")
        collector = Collector(spec, folder, folder / LOG, values, trial)
        try:
            for command in spec.commands:
                _execute(spec, command, folder, values)
            found = collector.collect(self.outputs, self.optional if trial.level < len(self.specs) - 1 else [])
            if all(found[name] is None for name in self.outputs):
                raise RunError(f"The solver gave none of {', '.join(self.outputs)}.")
            return found
        except RunError as error:
            ending = "\n".join(tail(folder / LOG, 0, 2000).splitlines()[-5:])
            raise RunError(f"{error} {folder / LOG} ends:\n{ending}", error.returncode) from None


def _set_aside(folder: Path) -> None:
    """What an earlier attempt has left must not be read as this one's result, and is not ours to delete."""
    if folder.exists():
        folder.rename(next(old for k in count(1) if not (old := folder.with_name(f"{folder.name}.old{k}")).exists()))


def _fill(folder: Path, spec: RunSpec, values: dict[str, Any]) -> None:
    """Copy the template. In a folder that a design keeps, only the files with placeholders are written again."""
    folder.mkdir(parents=True, exist_ok=True)
    for place, source in spec.template_files().items():
        target = folder / place
        if source.is_symlink() and not source.is_file():  # such as a shared mesh, which is not copied
            if not target.is_symlink():
                target.symlink_to(source.resolve(), target_is_directory=True)
        elif source.is_dir():
            target.mkdir(exist_ok=True)
        else:
            content = placeholders.template_text(source)
            filled = None if content is None else placeholders.filled_file(content, values)
            if filled is not None and filled != content:
                target.write_bytes(filled)
            elif not target.exists():
                shutil.copyfile(source, target)
            target.chmod(source.stat().st_mode | 0o200)


def _located(word: str, spec: RunSpec, folder: Path) -> str:
    """The command runs in the run's folder, so a file beside the problem file is given by its whole path."""
    written = any(source.file == word for source in spec.outputs.values())
    beside = len(word) < 200 and not written and (spec.home / word).is_file() and not (folder / word).exists()
    return str(spec.home / word) if beside else word


def _execute(spec: RunSpec, command: list[str], folder: Path, values: dict[str, Any]) -> None:
    words = [placeholders.filled_word(word, values) for word in command]
    env = os.environ | {name: placeholders.filled_word(value, values) for name, value in spec.env.items()}
    on_path = not os.path.dirname(words[0]) and shutil.which(words[0], path=env.get("PATH"))
    # An argument that holds a variable is never taken for a file's name.
    fixed = [set(placeholders.names_in(word)) <= {"level", *spec.values} and word != "{level}" for word in command]
    words = [_located(word, spec, folder) if (fixed[k] if k else not on_path) else word for k, word in enumerate(words)]
    if not on_path:
        words[0] = str(folder / words[0])
    stdin = folder / _located(spec.stdin, spec, folder) if spec.stdin else Path(os.devnull)
    with (folder / "commands.txt").open("a", encoding="utf-8") as record:
        print(shlex.join(words), file=record)
    with (folder / LOG).open("ab") as log:
        try:
            with stdin.open("rb") as given:
                code = subprocess.call(words, cwd=folder, env=env, stdin=given, stdout=log, stderr=subprocess.STDOUT)
        except OSError as error:
            raise RunError(f"{words[0]} could not be started: {error.strerror}.") from None
    if code and (not spec.ignore_exit_code or code in (*STOP_CODES, KILLED)):
        how = f"was ended by signal {-code}" if code < 0 else f"ended with exit code {code}"
        raise RunError(f"{Path(words[0]).name} {how}.", code)
