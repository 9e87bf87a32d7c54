"""The commands that bring runs in, and write tables and pictures out. Each docstring is the command's help."""

import json
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mfbo._campaign.records import Row, plain
from mfbo._campaign.results.result import Result
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.storage.ledger import MAX_RUNS, Ledger
from mfbo._campaign.storage.store import is_database
from mfbo._cli.exported_tables import exported_columns, is_json, sheet_of_json
from mfbo._cli.replies import Reply, counted
from mfbo._cli.run_tables import RowOptions, expected_columns, read_runs, warn_of_outsiders
from mfbo._cli.values import dialect_of
from mfbo.tables._files import read_sheet
from mfbo.tables._writing import as_csv, write_table, write_whole

PLOTS = ("progress", "levels", "cross-validation", "importance", "slices", "histories", "front")
MEGABYTES = 200
"""The limit of `add`. An export with long histories is much larger than other tables of runs."""


def add(arguments: Namespace) -> Reply:
    """Record earlier runs from a table: all of them, or none if one is wrong. Runs already there are skipped."""
    ledger = Ledger.open(arguments.campaign)
    snapshot = ledger.snapshot()
    problem = snapshot.problem
    if is_json(arguments.runs):
        sheet = sheet_of_json(problem, arguments.runs, MEGABYTES)
    else:
        sheet = read_sheet(arguments.runs, dialect_of(arguments), expected_columns(problem), MAX_RUNS, MEGABYTES)
    table = read_runs(problem, sheet, RowOptions(arguments.level, arguments.charge, arguments.extra))

    def key(row: Row) -> tuple:  # to the digits that a spreadsheet keeps
        numbers = [*row.x, *map(row.outputs.get, problem.outputs)]
        return row.level, *(None if value is None else f"{value:.13g}" for value in numbers)

    present, new = Counter(key(row) for row in snapshot.rows if row.status != "pending"), {}
    for line, row in table.rows.items():
        present[key(row)] -= 1
        if present[key(row)] < 0:
            new[line] = row

    def rows(current: Problem) -> list[Row]:
        if current is not problem:
            raise ValueError("The campaign was revised meanwhile. Nothing was added; try again.")
        return list(new.values())

    warn_of_outsiders(problem, sheet.title, dict(zip(new, ledger.append(rows, warn=False), strict=True)))
    skipped, failed = len(table.rows) - len(new), sum(row.status == "failed" for row in new.values())
    facts = {
        f"added {len(new)} runs" + f", of which {failed} failed" * bool(failed): True,
        f"{skipped} were there already": skipped,
        f"skipped {counted(table.unfinished, 'pending row')}": table.unfinished,
        f"ignored the columns {', '.join(table.ignored)}": table.ignored,
    }
    data = {"added": len(new), "skipped": skipped} | ({"pending": table.unfinished} if table.unfinished else {})
    return Reply(data, "; ".join(fact for fact, holds in facts.items() if holds))


def check_output(path: Path, *inputs: Path) -> None:
    if is_database(path):
        raise ValueError(f"{path} is a database, and will not be overwritten. Choose another output file.")
    if path.is_file() and any(each.is_file() and path.samefile(each) for each in inputs):
        raise ValueError(f"{path} is an input, and will not be overwritten. Choose another output file.")


def deliver(arguments: Namespace, columns: Mapping[str, Sequence], data: list[Any], noun: str) -> Reply:
    """A table on the standard output, or in the file that `output` names."""
    path = arguments.output
    if path is None:
        return Reply(data, as_csv(columns).rstrip("\n"))
    if path.suffix.lower() == ".json" or (arguments.json and path.suffix.lower() in ("", ".txt")):
        write_whole(json.dumps(data).encode(), path)
    else:
        write_table(columns, path)
    return Reply({"written": len(data)}, f"wrote {len(data)} {noun} to {path}")


def export(arguments: Namespace) -> Reply:
    """Write all runs as CSV, or in the format that the file's name says: .csv, .tsv, .xlsx or .json."""
    snapshot = Ledger.open(arguments.campaign).snapshot()
    if arguments.output is not None:
        check_output(arguments.output)
    front = snapshot.front_seen
    data = list(map(plain, snapshot.runs))
    if len(snapshot.problem.objectives) > 1:
        on_front = {run.id for run in front}
        data = [each | {"pareto": each["id"] in on_front} for each in data]
    reply = deliver(arguments, exported_columns(snapshot.problem, snapshot.runs, front), data, "runs")
    if arguments.output is not None and arguments.output.stat().st_size > MEGABYTES * 2**20:
        warnings.warn(f"{arguments.output} is larger than the {MEGABYTES} MB that `mfbo add` reads.", stacklevel=1)
    return reply


def plot(arguments: Namespace) -> Reply:
    """Save a figure of the campaign. It needs the `plot` extra."""
    result, output = (
        Result(Ledger.open(arguments.campaign).snapshot()),
        arguments.output or Path(f"{arguments.kind}.png"),
    )
    check_output(output)
    from mfbo import plots

    if arguments.of is not None and arguments.kind not in ("levels", "cross-validation", "importance", "slices"):
        raise ValueError(f"--of does not apply to the {arguments.kind} plot. Leave it out.")
    options = {} if arguments.of is None else {"output": arguments.of}
    getattr(plots, arguments.kind.replace("-", "_"))(result, **options).savefig(output, dpi=120)
    return Reply({"path": str(output)}, f"wrote {output}")


def report(arguments: Namespace) -> Reply:
    """Write one HTML page that explains the campaign, to open in a browser or to send to a colleague."""
    result = Result(Ledger.open(arguments.campaign).snapshot())
    output = arguments.output or arguments.campaign.with_suffix(".html")
    result.report(output, title=arguments.title or arguments.campaign.stem, all_outputs=arguments.all_outputs)
    return Reply({"path": str(output)}, f"wrote {output}")
