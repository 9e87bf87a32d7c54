"""Finding out what has become of attempts, and ending them."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil

from mfbo._campaign.execution import processes
from mfbo._solver import slurm
from mfbo._solver.attempt import BEAT_SECONDS, MARK, Attempt, Ending
from mfbo._solver.launchers import Launcher
from mfbo._solver.log import last_lines

GO_BETWEENS = {"sbatch", "qsub", "bsub", "condor_wait", "ssh", "docker", "podman", "kubectl"}
"""Programs whose work goes on elsewhere when they are ended."""
STOP_SECONDS = 10.0


class Monitor:
    """An attempt is over only when nothing that belongs to it can write to its folder any more."""

    def __init__(self, launcher: Launcher | None = None, poll_seconds: float = slurm.POLL_SECONDS) -> None:
        self._launcher = launcher or Launcher(None)
        self.slurm = slurm.Slurm(poll_seconds)
        self._last_seen: dict[str, float] = {}
        self._silent_since: dict[str, float] = {}

    def saw(self, attempt: Attempt) -> None:
        """Note that it is under way now, so that an older list of the queue's jobs says nothing of it."""
        self._last_seen[attempt.token] = time.monotonic()
        self._silent_since.pop(attempt.token, None)

    def ending(self, attempt: Attempt) -> Ending | None:
        """How it ended, or None if it may be under way. An attempt that is dead is made to stay so."""
        ending = attempt.ending()
        if ending is not None and ending.is_a_result:
            return ending
        if ending is None and (attempt.is_alive() if attempt.is_claimed() else self._launcher.is_on_its_way(attempt)):
            self.saw(attempt)
            return None
        jobs: list[slurm.Job] | None = []
        if slurm.is_involved(attempt):
            since = self._last_seen.get(attempt.token, 0.0)
            jobs = self.slurm.jobs_of(attempt, since, urgent=attempt.is_claimed())
        if jobs is None or not all(job.is_over for job in jobs):
            return None
        # It may have begun, or ended, since the first look.
        if not attempt.revoke() and attempt.is_alive() and ending is None:
            return None
        claim = attempt.claimant()
        if ending is None and claim is not None and not claim.is_here:
            # After a file server's stall, every heartbeat is old until the next one lands.
            silent_since = self._silent_since.setdefault(attempt.token, time.monotonic())
            if time.monotonic() - silent_since < BEAT_SECONDS + 1:
                return None
        ending = attempt.ending() or self._bury(attempt)
        return _with_slurms_cause(attempt, ending, jobs) if ending.kind == "stopped" else ending

    def _bury(self, attempt: Attempt) -> Ending:
        """A solver may outlive its supervisor, but its exit code is lost. A supervisor may only have been frozen."""
        attempt.ask_to_stop()
        if (claim := attempt.claimant()) is not None and claim.is_here:
            processes.end([*processes.marked(MARK, attempt.token, own_group=False), *_orphans(attempt, claim.pid)])
        what = "it left no record of its end" if attempt.is_claimed() else "it never started"
        what = what if attempt.folder.is_dir() else "its folder was deleted"
        said = last_lines(attempt.messages)
        return Ending("stopped", f"{what}, and {attempt.messages} ends:\n{said}" if said else what)

    def cancel(self, attempts: Sequence[Attempt]) -> None:
        """End them wherever they run, and wait a little for those that have begun."""
        for attempt in attempts:
            attempt.revoke()
            attempt.ask_to_stop()
        if queued := list(filter(slurm.is_involved, attempts)):
            self.slurm.cancel(queued)
        deadline = time.monotonic() + STOP_SECONDS
        while any(each.ending() is None and each.is_alive() for each in attempts) and time.monotonic() < deadline:
            time.sleep(0.02)
        for attempt in attempts:
            if attempt.ending() is None and not attempt.is_alive():
                self._bury(attempt)

    def describe(self, attempt: Attempt) -> tuple[str, slurm.Job | None]:
        """Its state, without changing it: `finished`, `running`, `queued`, `not started`, `unknown` or `lost`."""
        alive = attempt.is_alive()
        ending = attempt.ending()
        if ending is not None and ending.is_a_result:
            return "finished", None
        jobs = self.slurm.jobs_of(attempt) if slurm.is_involved(attempt) else []
        job = next((each for each in jobs or [] if not each.is_over), None)
        if job is not None:
            return ("queued" if job.state == "PENDING" else "running"), job
        if alive and ending is None:
            return "running", None
        waiting = not attempt.is_claimed() and not slurm.is_involved(attempt)
        return ("unknown" if jobs is None else "not started" if waiting else "lost"), None


def _orphans(attempt: Attempt, supervisor: int) -> list[psutil.Process]:
    """What is left of a dead supervisor's session. Its id may have been used again, so they must be in the folder."""
    with suppress(psutil.NoSuchProcess):
        if psutil.Process(supervisor).status() != psutil.STATUS_ZOMBIE:
            return []
    found = []
    for process in processes.session_of(supervisor):
        with suppress(psutil.Error):
            found += [process] if Path(process.cwd()).is_relative_to(attempt.folder.resolve()) else []
    return found


def _with_slurms_cause(attempt: Attempt, ending: Ending, jobs: list[slurm.Job]) -> Ending:
    own = [job.state for job in jobs if job.name == slurm.name_of(attempt)]
    state = slurm.cause_in(attempt.messages) or (own[-1] if own else "")
    if state == "TIMEOUT":
        return replace(ending, kind="failed", message="Timed out: its job reached the queue's time limit.")
    if state == "OUT_OF_MEMORY":
        return replace(ending, kind="killed", message="Its job ran out of memory.")
    return replace(ending, message=slurm.LOSSES.get(state, ending.message))


def ends_with_the_driver(attempt: Attempt) -> bool:
    """Whether Ctrl-C should end it: if it runs on this machine, and would not leave a part of it running elsewhere."""
    order, claim = attempt.order(), attempt.claimant()
    if order is None or order.system != "local" or slurm.is_involved(attempt):
        return False
    if claim is None:
        return True
    if not claim.is_here:
        return False
    for process in processes.descendants(claim.pid):
        with suppress(psutil.Error):
            if process.name() in GO_BETWEENS:
                return False
    return True
