"""What a report says, in plain words."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfbo._campaign.records import Run
from mfbo._campaign.results.findings import FEW_RUNS, Findings, gain_words, is_settled, snapshot_of
from mfbo._campaign.state.pareto import hypervolumes, reference_of, scores_of
from mfbo._surrogate.summary import validation_words
from mfbo._surrogate.surrogate import Surrogate, contents
from mfbo.designs._box import Box
from mfbo.designs._variables import Categorical, Variable, is_constant
from mfbo.models import CrossValidation

NEAR = 1e-3
"""The share of a variable's range within which it is at its bound."""
FOLDS = 5


@dataclass(frozen=True)
class Best:
    """`variables` have a name, a value, a range and a remark; `limits` a name, a value and what it must be."""

    run: Run
    variables: list[tuple[str, Any, str, str]]
    limits: list[tuple[str, float, str]]


def best_of(result: Findings) -> Best | None:
    problem = snapshot_of(result).problem
    if len(problem.objectives) > 1 or (run := result.best) is None:
        return None
    variables = []
    for name, variable in problem.space.named.items():
        remark = _at_bound(variable, run.params[name]) if isinstance(problem.space, Box) else ""
        variables.append((name, run.params[name], range_of(variable), remark))
    limits = [(name, run.outputs[name], limits_of(*ends)) for name, ends in problem.constraints.items()]
    return Best(run, variables, limits)


def range_of(variable: Variable) -> str:
    if isinstance(variable, Categorical):
        return ", ".join(map(str, variable.choices))
    return "constant" if is_constant(variable) else f"{variable.low:g} to {variable.high:g}"


def limits_of(lower: float | None, upper: float | None) -> str:
    return " and ".join(f"at {word} {end:g}" for word, end in (("least", lower), ("most", upper)) if end is not None)


def _at_bound(variable: Variable, value: Any) -> str:
    if isinstance(variable, Categorical) or is_constant(variable):
        return ""
    share = Box([variable]).encode(np.array([[variable.low], [value], [variable.high]], dtype=float))[:, 0]
    side = "lower" if share[1] - share[0] < NEAR else "upper" if share[2] - share[1] < NEAR else ""
    return side and f"at its {side} bound, so a wider range may do better"


def budget_advice(result: Findings) -> str:
    """Whether more budget is likely to pay."""
    snapshot = snapshot_of(result)
    if len(snapshot.contenders) < FEW_RUNS:
        return f"Probably. With under {FEW_RUNS} feasible runs at the top level, it is too early to say how much."
    if len(snapshot.problem.objectives) > 1:
        scores = scores_of(snapshot.problem, snapshot.contenders)
        volumes, recent = hypervolumes(scores, reference_of(snapshot.problem, scores)), max(len(scores) // 4, 1)
        if not volumes[-1]:
            return "Perhaps. No run has yet beaten the worst acceptable value in every objective."
        share = 1 - volumes[-1 - recent] / volumes[-1]
        added = (
            f"The last {recent} of {len(scores)} feasible top-level runs added {share:.1%} of the front's hypervolume"
        )
        return f"With several objectives, there is no estimate of what is left. {added}."
    gain = f"The best of all designs is expected to beat this one by {gain_words(result)}"
    if is_settled(result):
        return f"Probably not. {gain}, which is under 1% of this one's lead over a typical design."
    return f"It may. {gain}. If that much {snapshot.problem.objective} matters to you, raise the budget."


@dataclass(frozen=True)
class Model:
    """An output's surrogate, and how it does. `words` say that, or why there is no `validation`."""

    output: str
    surrogate: Surrogate
    validation: CrossValidation | None
    words: str
    importance: dict[str, float]


def model_of(result: Findings, output: str) -> Model | None:
    surrogate = result.surrogate_for(output)
    if surrogate is None or len(contents(surrogate).runs.data) < FEW_RUNS:
        return None
    top = snapshot_of(result).problem.top
    designs = {run.x.tobytes() for run in result.history if run.level == top and output in run.outputs}
    if len(designs) < FEW_RUNS:
        return Model(output, surrogate, None, f"A check needs {FEW_RUNS} top-level designs.", surrogate.importance())
    validation = surrogate.cross_validate(min(FOLDS, len(designs)))
    return Model(output, surrogate, validation, validation_words(validation), surrogate.importance())


def failures_of(result: Findings) -> dict[str, list[Run]]:
    """The failed runs by the gist of their reasons, the commonest first."""
    groups: dict[str, list[Run]] = {}
    for run in (run for run in result.history if run.status == "failed"):
        lines = (run.reason or "").strip().splitlines() or ["failed"]
        gist = lines[-1] if lines[0].startswith("Traceback") else re.split(r"(?<=\.) |; ", lines[0])[0]
        groups.setdefault(gist[:160], []).append(run)
    return dict(sorted(groups.items(), key=lambda pair: -len(pair[1])))
