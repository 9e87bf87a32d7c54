"""Putting the page together."""

import base64
import hashlib
from datetime import UTC, datetime
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from mfbo import __version__
from mfbo._campaign.results.frames import columns_of, own_columns
from mfbo._campaign.results.result import Result, doubts_of, snapshot_of
from mfbo._campaign.storage.store import is_database
from mfbo._report import findings
from mfbo._report.figures import Figures
from mfbo.tables._writing import write_whole


def write_report(result: Result, path: Path, title: str, all_outputs: bool = False) -> None:
    if path.suffix.lower() not in (".html", ".htm") or is_database(path):
        raise ValueError(f"{path} is not written: a report's name must end in .html.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    snapshot, files = snapshot_of(result), resources.files("mfbo._report")
    problem, figures = snapshot.problem, Figures(result)
    script, style = ((files / name).read_text(encoding="utf-8") for name in ("sorting.js", "page.css"))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["shown"] = shown
    models = [findings.model_of(result, name) for name in problem.outputs]
    columns = columns_of(
        problem, snapshot.runs if all_outputs else snapshot.without_chatter(snapshot.runs), result.pareto
    )
    hidden = {own_columns(problem)[key] for key in ("history", "reason")}
    page = environment.from_string((files / "page.html").read_text(encoding="utf-8")).render(
        title=title,
        made=datetime.now(UTC),
        version=__version__,
        result=result,
        problem=problem,
        budget=snapshot.policy.budget,
        pending=len(snapshot.runs) - len(result.history),
        notes=doubts_of(result),
        several=len(problem.objectives) > 1,
        marked={run.id for run in result.pareto[: None if len(problem.objectives) > 1 else 1]},
        best=findings.best_of(result),
        outlook=findings.outlook_of(result),
        models=[each for each in models if each is not None],
        failures=findings.failures_of(result),
        figures=figures,
        columns={name: values for name, values in columns.items() if name not in hidden},
        runs=snapshot.runs,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_whole(page.encode("utf-8", "replace"), path)


def shown(value: Any, digits: int = 6) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}"
    return "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)
