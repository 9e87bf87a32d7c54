"""`mfbo check`. The function's docstring is the command's help."""

import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfbo._campaign.records import Row
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.state.snapshot import trial_of
from mfbo._campaign.storage.ledger import pending_row
from mfbo._cli.problem_file import ProblemFile
from mfbo._cli.replies import RUNS_FAILED, Reply, words
from mfbo._cli.run import launcher_for, say
from mfbo._cli.values import design_changes, dialect_of, position_of

if TYPE_CHECKING:
    from mfbo._solver.attempt import Attempt
    from mfbo._solver.launchers import Launcher
    from mfbo._solver.settings import OutputSource, RunSpec
    from mfbo._solver.solver import Solver

MOST_LINES = 12
"""How many filled lines of each template file are shown."""


def check(arguments: Namespace) -> Reply:
    """Make one cheap run outside the campaign, and show what was filled in and what was read."""
    from mfbo._solver.locking import only_driver

    file = ProblemFile(arguments.problem, dialect_of(arguments))
    local = arguments.local or file.queue is None
    solver = file.read_solver(arguments.problem.with_suffix(".db"), runs_here=local)
    solver = replace(solver, root=solver.root / "check", queues=None if local else solver.queues)
    problem = solver.problem
    level = 0 if arguments.level is None else position_of("--level", arguments.level, problem.levels, first=0)
    x = _design(solver, arguments.design or [])
    with launcher_for(solver, None, None) as launcher, only_driver(None, solver.root):
        for stage in range(level + 1) if problem.chained else [level]:
            facts = _make_run(solver, launcher, pending_row(problem, 0, x, stage, "initial"))
            if facts["status"] != "done":
                break
    spec = solver.specs[problem.levels.index(facts["level"])]
    return Reply(facts, "\n".join(_lines(problem, spec, facts)), 0 if facts["status"] == "done" else RUNS_FAILED)


def _design(solver: "Solver", changes: list[str]) -> list[float]:
    from mfbo._solver.solver import example_trial

    middle = example_trial(solver.problem, 0, solver.precisions)
    return solver.problem.space.design(middle.params | design_changes(solver.problem, changes)).tolist()


def _make_run(solver: "Solver", launcher: "Launcher", row: Row) -> dict[str, Any]:
    from mfbo._solver.attempt import COMMANDS, Attempt
    from mfbo._solver.errors import MachineError
    from mfbo._solver.monitor import Monitor
    from mfbo._solver.recording import read_run

    spec, trial = solver.specs[row.level], trial_of(solver.problem, row)
    folder = solver.folder(trial)
    monitor = Monitor(launcher, solver.queues[0].poll) if solver.queues else Monitor(launcher)
    monitor.cancel([each for each in Attempt.all_in(folder) if each.ending() is None])  # of a check that was killed
    attempt = solver.prepare(trial, folder, launcher.system)
    say(f"{'submitting' if solver.queues else 'making'} a run at level {trial.level_name} in {folder}")
    try:
        if not launcher.start(attempt, row.level):
            raise MachineError("The queue takes no job just now. Try again later, or add --local.")
        monitor.saw(attempt)
        began = time.monotonic()
        while (ending := monitor.ending(attempt)) is None:
            time.sleep(min(0.01 + (time.monotonic() - began) / 20, 1.0))
    except KeyboardInterrupt:
        monitor.cancel([attempt])
        raise
    for message in ending.warnings:
        say(f"warning: {message}")
    if ending.kind in ("stopped", "fault"):
        raise MachineError(f"The run was cut short: {ending.message}.")
    result = read_run(solver.problem, spec, row, attempt, ending).row
    return {
        "level": trial.level_name,
        "folder": str(folder),
        "params": dict(trial.params),
        **_filled_in(spec, attempt),
        "commands": _last_lines(folder / COMMANDS, len(spec.commands)),
        "status": result.status,
        "reason": result.reason,
        "outputs": result.outputs,
    }


def _last_lines(path: Path, count: int) -> list[str]:
    return path.read_text(encoding="utf-8").splitlines()[-count:] if path.is_file() else []


def _filled_in(spec: "RunSpec", attempt: "Attempt") -> dict[str, Any]:
    """The values, each template line that has one by its file and number, and the input files."""
    from mfbo._solver import placeholders

    order = attempt.order()
    templates: dict[str, dict[int, str]] = {}
    assert order is not None
    for place, path in spec.template_files().items():
        content = placeholders.template_text(path) if path.is_file() else None
        lines = enumerate((content or b"").splitlines(), 1)
        filled = {
            number: placeholders.filled_file(line, order.values).decode("utf-8", "replace").strip()
            for number, line in lines
            if b"{" in line and placeholders.fields_in_file(line, order.values)
        }
        templates |= {place.as_posix(): filled} if filled else {}
    copied = sorted({place for step in order.steps for place in step.copies})
    return {"values": {name: order.values[name] for name in spec.values}, "templates": templates, "copied": copied}


def _lines(problem: Problem, spec: "RunSpec", facts: dict[str, Any]) -> list[str]:
    lines = [f"level: {facts['level']}", f"design: {words(facts['params'].items())}"]
    lines += [f"values: {words(facts['values'].items())}"] if facts["values"] else []
    for name, filled in facts["templates"].items():
        lines.append(f"filled into {name}:")
        lines += [f"  {number:4}  {line[:150]}" for number, line in list(filled.items())[:MOST_LINES]]
        lines += [f"        and {len(filled) - MOST_LINES} more lines"] if len(filled) > MOST_LINES else []
    lines += [f"copied in: {', '.join(facts['copied'])}"] if facts["copied"] else []
    lines += [f"ran: {command}" for command in facts["commands"]]
    if facts["status"] != "done":
        return [*lines, f"failed: {facts['reason']}"]
    outputs = facts["outputs"]
    for name, source in spec.outputs.items():
        value = f"= {outputs[name]!r}" if name in outputs else "is missing; it was sought"
        lines.append(f"read: {name} {value} from {_origin(name, source)}")
    if extra := [(name, value) for name, value in outputs.items() if name not in spec.outputs]:
        lines.append(f"also printed: {words(extra)}")
    return [*lines, f"its files: {facts['folder']}"]


def _origin(name: str, source: "OutputSource") -> str:
    if source.formula is not None:
        return source.formula.text
    if source.pattern:
        place = f"the matches of {source.pattern} in {source.file or 'the log'}"
    elif source.file:
        place = f"the column {name if source.column is None else source.column} of {source.file}"
    else:
        place = f"the printed lines `{name} = ...`"
    if source.last is None:
        return f"{place} ({source.reduce or 'last'})"
    return f"{place} ({source.reduce or 'mean'} of the last {source.last})"
