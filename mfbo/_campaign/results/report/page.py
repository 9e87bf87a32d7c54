"""Putting the page together."""

import base64
import hashlib
from datetime import UTC, datetime
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

from mfbo._campaign.results.findings import Findings, notes_of, snapshot_of
from mfbo._campaign.results.frames import columns_of, own_columns
from mfbo._campaign.results.levels import correlation_words, worth_words
from mfbo._campaign.results.report import words
from mfbo._campaign.storage.store import is_database
from mfbo._version import __version__
from mfbo.tables._writing import write_whole


def write_report(result: Findings, path: Path, title: str, all_outputs: bool = False) -> None:
    if path.suffix.lower() not in (".html", ".htm") or is_database(path):
        raise ValueError(f"{path} is not written: a report's name must end in .html.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    snapshot, files = snapshot_of(result), resources.files(__package__)
    problem = snapshot.problem
    script, style = ((files / name).read_text(encoding="utf-8") for name in ("sorting.js", "page.css"))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"shown": shown, "correlation_words": correlation_words, "worth_words": worth_words}
    models = [words.model_of(result, name) for name in problem.outputs]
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
        notes=notes_of(result),
        several=len(problem.objectives) > 1,
        marked={run.id for run in result.pareto[: None if len(problem.objectives) > 1 else 1]},
        best=words.best_of(result),
        advice=words.budget_advice(result),
        models=[each for each in models if each is not None],
        failures=words.failures_of(result),
        figures=_images_of(result),
        columns={name: values for name, values in columns.items() if name not in hidden},
        runs=snapshot.runs,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_whole(page.encode("utf-8", "replace"), path)


def _images_of(result: Findings) -> Any:
    """None without the `plot` extra."""
    if not find_spec("matplotlib"):
        return None
    from mfbo._campaign.results.report.images import Images

    return Images(result)


def shown(value: Any, digits: int = 6) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}"
    return "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)
