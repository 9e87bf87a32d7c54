"""Slurm, through `sbatch`, `squeue` and `scancel`.

A job is known by its name, which holds its attempt's token. So it is found even if the driver died before `sbatch`
had answered. PSI/J and submitit know a job only by its id, which that driver would have lost.
"""

import math
import os
import re
import shlex
import shutil
import subprocess
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mfbo._solver.attempt import LOG, Attempt
from mfbo._solver.errors import MachineError
from mfbo._solver.log import tail

POLL_SECONDS, SOONEST_SECONDS = 30.0, 3.0
"""Between two calls of `squeue` while a job waits, and at least between any two."""
ANSWER_SECONDS = 120.0
OVER = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
"""In any other state, even an unknown one, a job may yet write to its folder."""
PASSING = re.compile(r"(?i)timed out|temporarily|unable to contact|try again|MaxSubmit|job submit limit|zero bytes")
"""Refusals that say nothing against the job itself."""
CAUSES = {"DUE TO TIME LIMIT": "TIMEOUT", "DUE TO PREEMPTION": "PREEMPTED", "DUE TO NODE FAILURE": "NODE_FAIL"}
"""What Slurm writes to a job's output. That stays, while `squeue` forgets a job within minutes."""
PREEMPTED = "its job was preempted"
LOSSES = {"PREEMPTED": PREEMPTED, "NODE_FAIL": "its node failed", "BOOT_FAIL": "its node failed"}


@dataclass(frozen=True)
class Job:
    id: str
    state: str
    reason: str
    name: str
    folder: str

    @property
    def is_over(self) -> bool:
        return self.state in OVER


def _call(words: Sequence[str], script: str = "") -> subprocess.CompletedProcess[str]:
    """In a session of its own, so that Ctrl-C does not cut it short, and without the user's filters on jobs."""
    try:
        return subprocess.run(
            words,
            env={name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))},
            input=script,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            timeout=ANSWER_SECONDS,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(words, 1, "", f"{words[0]} timed out")
    except OSError as error:
        return subprocess.CompletedProcess(words, 1, "", f"{words[0]}: {error.strerror}")


def name_of(attempt: Attempt) -> str:
    return f"mfbo-{attempt.token}"


def submit(attempt: Attempt, options: Sequence[str], setup: Sequence[str]) -> bool:
    """False if the queue takes no job just now. The driver makes a lost run again itself, so Slurm must not."""
    script = "\n".join(["#!/bin/bash", "set -e", *setup, f"exec {shlex.join(attempt.supervisor_command())}", ""])
    output = attempt.messages.relative_to(attempt.folder)
    own = [f"--job-name={name_of(attempt)}", f"--chdir={attempt.folder}", f"--output={output}", "--no-requeue"]
    answer = _call(["sbatch", *options, *own], script)
    said = " ".join(answer.stderr.split())
    if answer.returncode and not PASSING.search(said):
        raise MachineError(f"Slurm refused a job: {said}")
    if answer.returncode:
        warnings.warn(f"Slurm takes no job just now, and will be asked again: {said}", RuntimeWarning, stacklevel=1)
    return not answer.returncode


def is_involved(attempt: Attempt) -> bool:
    """Whether the attempt is a job, or its own command submits one."""
    order, log = attempt.order(), attempt.folder / LOG
    if order is not None and order.system == "slurm":
        return True
    if order is None or not shutil.which("squeue"):
        return False
    if any(re.search(r"\bsbatch\b", word) for step in order.steps for word in step.words):
        return True
    return log.is_file() and "Submitted batch job" in tail(log, 2**20)


def cause_in(path: Path, start: int = 0) -> str | None:
    """The state of a job that Slurm has ended, from its output."""
    text = tail(path, 2**16, start) if path.is_file() else ""
    return next((state for phrase, state in CAUSES.items() if phrase in text), None)


def loss_within(attempt: Attempt, log_start: int) -> str | None:
    """Why a command failed, if it ran `srun` or `sbatch --wait`, and Slurm took that away."""
    state, order = cause_in(attempt.folder / LOG, log_start), attempt.order()
    if state is None and order is not None and order.system != "slurm" and is_involved(attempt):
        for _ in range(5):
            jobs = Slurm().jobs_of(attempt)
            state = max(jobs, key=lambda job: (len(job.id), job.id)).state if jobs else None
            if state != "COMPLETING":
                break
            time.sleep(1)
    return LOSSES.get(state or "")


class Slurm:
    """Lists all of the user's jobs with one call, and remembers the list."""

    def __init__(self, poll_seconds: float = POLL_SECONDS) -> None:
        self.poll_seconds = poll_seconds
        self._jobs: list[Job] = []
        self._listed = self._asked = -math.inf

    def jobs_of(self, attempt: Attempt, since: float = -math.inf, urgent: bool = False) -> list[Job] | None:
        """Its own job, and those that were submitted from its folder. None if Slurm has not said since that time."""
        pause = min(SOONEST_SECONDS, self.poll_seconds) if urgent and self._asked <= since else self.poll_seconds
        if time.monotonic() - self._asked >= pause:
            self._list()
        if self._listed <= since:
            return None
        folder = attempt.folder.resolve()
        return [job for job in self._jobs if job.name == name_of(attempt) or _is_users_job_in(job, folder)]

    def _list(self) -> None:
        began = time.monotonic()
        answer = _call(["squeue", "--me", "--all", "--noheader", "--states=all", "--format=%i\t%T\t%r\t%j\t%Z"])
        self._asked = time.monotonic()
        if answer.returncode:  # silence must never be taken for a job's end
            warnings.warn(f"Slurm does not list its jobs: {answer.stderr.strip()}", RuntimeWarning, stacklevel=1)
            return
        rows = [line.split("\t", 4) for line in answer.stdout.splitlines()]
        self._jobs, self._listed = [Job(*row) for row in rows if len(row) == 5], began

    def cancel(self, attempts: Sequence[Attempt]) -> None:
        self._list()
        jobs = [job for attempt in attempts for job in self.jobs_of(attempt) or [] if not job.is_over]
        if jobs and (answer := _call(["scancel", *(job.id for job in jobs)])).returncode:
            warnings.warn(f"Slurm did not cancel a job: {answer.stderr.strip()}", RuntimeWarning, stacklevel=1)


def _is_users_job_in(job: Job, folder: Path) -> bool:
    return not job.name.startswith("mfbo-") and Path(job.folder).is_relative_to(folder)
