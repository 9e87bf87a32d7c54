"""What commands print."""

import shlex
from dataclasses import dataclass
from typing import Any

from mfbo._campaign.records import Run, Trial
from mfbo._campaign.results.frames import label_columns
from mfbo._campaign.state.settings import Problem

MISTAKE, BAD_FILE, RUNS_FAILED, INTERRUPTED = 2, 5, 6, 130


@dataclass(frozen=True)
class Reply:
    """What a command prints with and without `--json`, and its exit code."""

    data: Any
    text: str
    code: int = 0


def words(pairs: Any) -> str:
    """`name=value` words, quoted for a shell."""
    return " ".join(f"{shlex.quote(name)}={shlex.quote(str(value))}" for name, value in pairs)


def line_of(problem: Problem, trial: Trial) -> str:
    extra = {key: getattr(trial, key) for key in ("index", "start", "stop") if getattr(trial, key) is not None}
    labels = {shown: trial.labels[name] for name, shown in label_columns(problem).items() if name in trial.labels}
    outputs = trial.outputs if isinstance(trial, Run) else {}
    parts = [{"id": trial.id, "level": trial.level_name}, extra, trial.params, labels, outputs]
    return words(pair for part in parts for pair in part.items())


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
