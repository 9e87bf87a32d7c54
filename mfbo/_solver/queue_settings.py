"""The `[queue]` table."""

import re
import shlex
from dataclasses import dataclass
from typing import Any

from mfbo._campaign.state.arguments import positive
from mfbo._campaign.state.settings import Problem
from mfbo._solver.settings import levels_of
from mfbo._solver.slurm import POLL_SECONDS
from mfbo._solver.toml_keys import Mistake, keys

RESERVED = re.compile(
    r"--(job-name|chdir|output|error|requeue|array|wait|wrap|clusters|test-only)(=|$)|-[JDoeaWM]",
)
"""Options of `sbatch` that would hide a job from the driver, or start other than one."""


@dataclass(frozen=True)
class Queue:
    """How one level's jobs are submitted.

    Attributes:
        options: Words for `sbatch`.
        setup: Lines of shell that a job runs first.
        poll: The seconds between two looks at the queue.
    """

    options: list[str]
    setup: list[str]
    poll: float


def read_queue(table: Any, problem: Problem) -> list[Queue] | None:
    """One for each level. A level's own options come last, and so win."""
    if table is None:
        return None
    given = keys("queue", table, ["system", "options", "setup", "poll", "levels"])
    if str(given.get("system")).lower() != "slurm":
        key = "system" if "system" in given else "queue"
        raise Mistake(key, '[queue] needs the line system = "slurm". No other system is supported.')
    try:
        poll = positive("poll", given.get("poll", POLL_SECONDS))
    except ValueError as error:
        raise Mistake("poll", str(error)) from None
    levels, queues = levels_of("queue", given, problem), []
    for name in problem.levels:
        own = keys(f"queue.levels.{name}", levels.get(name, {}), ["options", "setup"])
        queues.append(Queue(_options(given) + _options(own), _texts(given, "setup") + _texts(own, "setup"), poll))
    return queues


def _texts(table: dict[str, Any], key: str) -> list[str]:
    texts = table.get(key, [])
    if not isinstance(texts, list) or not all(isinstance(each, str) for each in texts):
        example = "--time=2:00:00" if key == "options" else "module load calculix"
        raise Mistake(key, f'`{key}` must be a list of texts, such as ["{example}"].')
    return texts


def _options(table: dict[str, Any]) -> list[str]:
    words = []
    for text in _texts(table, "options"):
        words += shlex.split(text) if re.match(r"-[\w-]+\s|-\S+\s+-", text) else [text]  # as in "-p short"
    if taken := [word for word in words if RESERVED.match(word)]:
        raise Mistake("options", f"`options` cannot have {taken[0]}, since mfbo names and follows its jobs. Remove it.")
    return words
