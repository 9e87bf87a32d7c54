"""The commands that work on a campaign file. Each docstring is the command's help."""

import json
import shlex
import sys
from argparse import Namespace
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mfbo.campaign.campaign import Campaign
from mfbo.campaign.records import Run, Trial, plain
from mfbo.campaign.snapshot import run_of
from mfbo.cli.numbers import parse_number
from mfbo.cli.problem_file import campaign_from
from mfbo.cli.run_tables import read_runs, write_runs

FINISHED, WAITING = 3, 4


@dataclass(frozen=True)
class Reply:
    """What a command prints with and without `--json`, and its exit code."""

    data: Any
    text: str
    code: int = 0


def _line(trial: Trial) -> str:
    """`name=value` words, quoted for a shell."""
    extra = {key: getattr(trial, key) for key in ("index", "start", "stop") if getattr(trial, key) is not None}
    outputs = trial.outputs if isinstance(trial, Run) else {}
    pairs = [("id", trial.id), ("level", trial.level_name), *extra.items(), *trial.params.items(), *outputs.items()]
    return " ".join(f"{shlex.quote(name)}={shlex.quote(str(value))}" for name, value in pairs)


def init(arguments: Namespace) -> Reply:
    """Create a campaign from a TOML file, or change the budget or strategy of one for the same problem."""
    path = arguments.campaign or arguments.problem.with_suffix(".db")
    snapshot = campaign_from(arguments.problem, arguments.encoding, path)._snapshot()
    problem, budget = snapshot.problem, snapshot.policy.budget
    text = f"{path}: variables {', '.join(problem.space.names)}; levels {', '.join(problem.levels)}; budget {budget:g}"
    return Reply({**asdict(problem), **asdict(snapshot.policy)}, text)


def ask(arguments: Namespace) -> Reply:
    """Print the next trials to run, one a line."""
    campaign = Campaign.load(arguments.campaign)
    if trials := campaign.ask(arguments.n):
        return Reply(list(map(plain, trials)), "\n".join(map(_line, trials)))
    waiting = bool(campaign.pending())
    print("mfbo: nothing to run until a pending trial is told" if waiting else "mfbo: finished", file=sys.stderr)
    return Reply([], "", WAITING if waiting else FINISHED)


def tell(arguments: Namespace) -> Reply:
    """Record a trial's result, or its failure."""
    campaign = Campaign._open(arguments.campaign)
    if bool(arguments.values) == (arguments.failed is not None):
        raise ValueError("Give either the trial's values, or --failed with a reason.")
    if arguments.values:
        campaign.tell(arguments.trial, _outputs(campaign, arguments.values), cost=arguments.cost)
    else:
        campaign.fail(arguments.trial, arguments.failed, cost=arguments.cost)
    run = run_of(campaign._problem, campaign._snapshot().rows[arguments.trial])
    return Reply(plain(run), f"trial {run.id} {run.status}" + (f": {run.reason}" if run.reason else ""))


def _outputs(campaign: Campaign, words: list[str]) -> dict[str, list[float]]:
    names, outputs = campaign._problem.outputs, {}
    for word in words:
        name, _, text = word.rpartition("=")
        name = name or names[0]
        if name not in names or name in outputs:
            raise ValueError(f"Cannot use {word!r}. Give NAME=NUMBER once for each of: {', '.join(names)}.")
        parts = text.replace(",", " ").split() if campaign._problem.checkpoints else [text]
        try:
            outputs[name] = [parse_number(part) for part in parts]
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return outputs


def status(arguments: Namespace) -> Reply:
    """Show the cost spent, the best run seen, each level's runs and the pending trials."""
    campaign = Campaign._open(arguments.campaign)
    result, pending, budget = campaign.result(), campaign.pending(), campaign.budget
    best, levels = result._best_seen, [result._report(k) for k in range(len(campaign._problem.levels))]
    lines = [
        f"cost {result.cost:.6g} of {budget:g}",
        "no feasible top-level run yet" if best is None else f"best seen: {_line(best)}",
        *(f"level {each.name}: {each.runs} runs, {each.failed} failed, cost {each.cost:.6g}" for each in levels),
        *(f"pending: {_line(trial)}" for trial in pending),
        *result.notes,
    ]
    data = {
        "cost": result.cost,
        "budget": budget,
        "best": best and plain(best),
        "levels": [
            {key: value for key, value in asdict(each).items() if key not in ("correlation", "worth")}
            for each in levels
        ],
        "pending": list(map(plain, pending)),
        "notes": result.notes,
    }
    return Reply(data, "\n".join(lines))


def add(arguments: Namespace) -> Reply:
    """Record earlier runs from a CSV file: all of them, or none if one is wrong. Runs already there are skipped."""
    campaign = Campaign._open(arguments.campaign)
    rows = read_runs(campaign, arguments.runs, arguments.level, arguments.charge, arguments.encoding, arguments.decimal)
    present, new = (
        Counter((*row.x, row.level, *row.values) for row in campaign._snapshot().rows if row.status != "pending"),
        [],
    )
    for row in rows:
        present[key := (*row.x, row.level, *row.values)] -= 1
        if present[key] < 0:
            new.append(row)
    campaign._append(new)
    skipped = len(rows) - len(new)
    return Reply(
        {"added": len(new), "skipped": skipped},
        f"added {len(new)} runs" + f"; {skipped} were there already" * bool(skipped),
    )


def export(arguments: Namespace) -> Reply:
    """Write all runs as CSV, or as JSON."""
    snapshot = Campaign._open(arguments.campaign)._snapshot()
    runs = [run_of(snapshot.problem, row) for row in snapshot.rows]
    data, text = list(map(plain, runs)), write_runs(snapshot.problem, runs)
    if arguments.output is None:
        return Reply(data, text.rstrip("\n"))
    _keep_databases(arguments.output)
    # The byte-order mark is how a spreadsheet knows UTF-8.
    arguments.output.write_bytes(json.dumps(data).encode() if arguments.json else text.encode("utf-8-sig"))
    return Reply({"written": len(runs)}, f"wrote {len(runs)} runs to {arguments.output}")


def _keep_databases(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file:
            if file.read(15) == b"SQLite format 3":
                raise ValueError(f"{path} is a database, and will not be overwritten. Choose another output file.")


def budget(arguments: Namespace) -> Reply:
    """Set the budget, so that a finished campaign can go on."""
    campaign = Campaign._open(arguments.campaign)
    campaign.budget = arguments.amount
    return Reply({"budget": campaign.budget}, f"budget {campaign.budget:g}")


def plot(arguments: Namespace) -> Reply:
    """Save a figure of the campaign. It needs matplotlib."""
    result, output = Campaign._open(arguments.campaign).result(), arguments.output or Path(f"{arguments.kind}.png")
    _keep_databases(output)
    from mfbo import plots

    getattr(plots, arguments.kind.replace("-", "_"))(result).savefig(output, dpi=120)
    return Reply({"path": str(output)}, f"wrote {output}")
