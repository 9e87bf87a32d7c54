"""Multi-fidelity search in Ax. It needs the `ax` extra.

Importing this module lets Ax save and load the strategy, and mfbo's models and criteria, as JSON.
"""

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

if not find_spec("ax"):
    raise ImportError("This needs the `ax` extra. Install it with: pip install ax-platform", name="ax")

from ax.core import ChoiceParameter, Experiment, ParameterType, RangeParameter
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.botorch_modular_registry import register_acquisition_function, register_model
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from scipy.optimize import LinearConstraint

from mfbo import acquisition, models
from mfbo._campaign.campaign import Campaign, ledger_of
from mfbo._campaign.records import Row
from mfbo._campaign.state.arguments import positive
from mfbo._campaign.state.outcomes import with_failure
from mfbo._campaign.state.settings import Problem
from mfbo._campaign.storage.ledger import added_row, pending_row
from mfbo._strategies import STRATEGIES
from mfbo.designs._variables import Categorical, Integer, Ordered, Real, Variable

__all__ = ["generation_strategy"]

RUNS_AHEAD = 1000
"""Ax has no budget, so the search is always told that so many top-level runs are left."""


def generation_strategy(
    fidelity: str,
    costs: Mapping[Any, float],
    *,
    strategy: str = "auto",
    model: str | None = None,
    noisy: bool = False,
    seed: int | None = None,
) -> GenerationStrategy:
    """For `Client.set_generation_strategy`: it chooses each trial's design and fidelity, as a campaign does.

    It takes the objectives, outcome constraints, parameter constraints, failed and running trials from the experiment.

    Args:
        fidelity: The name of the parameter, a choice or a range, that sets the accuracy.
        costs: The cost of a trial at each of its values that may be used, from least to most accurate.
        strategy, noisy, seed: As for `Campaign`.
        model: As for `Campaign`. By default `"continuous"` for a range, and `"auto"` for a choice.
    """
    if not isinstance(costs, Mapping) or not costs:
        raise ValueError("`costs` must be a dict from values of the fidelity to costs, the most accurate last.")
    prices = [positive("costs", cost) for cost in costs.values()]
    seed = secrets.randbits(32) if seed is None else seed
    node = _Node(fidelity, list(costs), prices, {"strategy": strategy, "model": model, "noisy": noisy, "seed": seed})
    return GenerationStrategy(name="mfbo", nodes=[node])


class _Node(ExternalGenerationNode):
    """Builds a campaign from the experiment for each trial, so that Ax's data are the only state."""

    def __init__(self, fidelity: str, values: list[Any], costs: list[float], options: dict[str, Any]) -> None:
        super().__init__(name="mfbo")
        self.settings: dict[str, Any] = {"fidelity": fidelity, "values": values, "costs": costs, "options": options}
        self._fidelity = fidelity
        self._values = values
        self._campaign: Campaign | None = None

    def update_generator_state(self, experiment: Experiment, data: Any) -> None:
        parameters = dict(experiment.search_space.parameters)
        fidelity = parameters.pop(self._fidelity, None)
        if fidelity is None or not all(fidelity.validate(value) for value in self._values):
            raise ValueError(
                f"The experiment has no parameter {self._fidelity!r} that can take each of {self._values}."
            )
        options: dict[str, Any] = dict(self.settings["options"])
        options["model"] = options["model"] or ("continuous" if isinstance(fidelity, RangeParameter) else "auto")
        # A parameter with an expression is derived from the others, by Ax.
        bounds = {name: _variable(each) for name, each in parameters.items() if not hasattr(each, "expression_str")}
        self._campaign = Campaign(
            bounds,
            self.settings["costs"],
            budget=RUNS_AHEAD * sum(self.settings["costs"]),
            levels=self._values if options["model"] == "continuous" else list(map(str, self._values)),
            input_constraints=_input_constraints(experiment, list(bounds)),
            **_goals(experiment),
            **options,
        )
        ledger = ledger_of(self._campaign)
        state = ledger.snapshot().search_state()
        initial_sizes = STRATEGIES[state.strategy.name].initial_sizes(state)
        ledger.append(lambda problem: self._rows(problem, experiment, data.df, initial_sizes), warn=False)

    def _rows(self, problem: Problem, experiment: Experiment, frame: Any, initial_sizes: list[int]) -> list[Row]:
        """The experiment's arms as runs. Each level's first ones count as its initial design."""
        rows = []
        counts = [0] * len(initial_sizes)
        for trial in experiment.trials.values():
            for arm in [] if trial.status.is_abandoned else trial.arms:
                row = self._row(problem, trial, arm, frame)
                counts[row.level] += 1
                initial = counts[row.level] <= initial_sizes[row.level]
                rows.append(replace(row, origin="initial" if initial else "chosen", cost=0.0))
        return rows

    def _row(self, problem: Problem, trial: Any, arm: Any, frame: Any) -> Row:
        if arm.parameters[self._fidelity] not in self._values:
            raise ValueError(f"Trial {trial.index} has a {self._fidelity} that is not among `costs`. Add it there.")
        level = self._values.index(arm.parameters[self._fidelity])
        design = {name: arm.parameters[name] for name in problem.space.names}
        row = pending_row(problem, -1, problem.space.design(design).tolist(), level, "chosen")
        metrics = frame[(frame["trial_index"] == trial.index) & (frame["arm_name"] == arm.name)]
        if trial.status.is_completed and len(metrics):
            means = dict(zip(metrics["metric_name"], metrics["mean"], strict=True))
            errors = {f"{name}_se": error for name, error in zip(metrics["metric_name"], metrics["sem"], strict=True)}
            return added_row(problem, design, level, dict.fromkeys(problem.outputs) | means | errors, row.cost)
        return with_failure(row, trial.status.name) if trial.status.is_terminal else row

    def get_next_candidate(self, pending_parameters: list[dict[str, Any]]) -> dict[str, Any]:
        assert self._campaign is not None
        if not (trials := self._campaign.ask()):
            raise RuntimeError("No design is left to run, or all that is left waits for a running trial.")
        return {**trials[0].params, self._fidelity: self._values[trials[0].level]}


def _variable(parameter: Any) -> Variable:
    if isinstance(parameter, RangeParameter):
        if parameter.parameter_type == ParameterType.INT:
            return Integer(parameter.lower, parameter.upper, log=parameter.log_scale)
        return Real(parameter.lower, parameter.upper, log=parameter.log_scale)
    if not isinstance(parameter, ChoiceParameter):
        return Categorical([parameter.value])
    numeric = parameter.parameter_type in (ParameterType.INT, ParameterType.FLOAT)
    values: list[Any] = parameter.values
    return Ordered(values) if numeric and parameter.is_ordered else Categorical(values)


def _input_constraints(experiment: Experiment, names: Sequence[str]) -> list[LinearConstraint]:
    constraints = []
    for each in experiment.search_space.parameter_constraints:
        if not set(each.constraint_dict) <= set(names):
            raise ValueError(f"The parameter constraint {each} involves the fidelity, which mfbo chooses freely.")
        coefficients = [each.constraint_dict.get(name, 0.0) for name in names]
        constraints.append(LinearConstraint([coefficients], -math.inf, each.bound))
    return constraints


def _goals(experiment: Experiment) -> dict[str, Any]:
    """The objectives and the limits on outputs, as `Campaign` takes them."""
    config = experiment.optimization_config
    if config is None or config.objective.is_scalarized_objective:
        raise ValueError("mfbo needs one metric for each objective. Call configure_optimization without a sum.")
    objectives = {name: "max" if weight > 0 else "min" for name, weight in config.objective.metric_weights}
    limits: dict[str, list[float]] = {}
    for each in [*config.outcome_constraints, *getattr(config, "objective_thresholds", ())]:
        if each.relative or len(each.metric_weights) != 1:
            raise ValueError(f"mfbo takes absolute limits on single metrics, and not {each}.")
        ((name, weight),) = each.metric_weights
        ends = limits.setdefault(name, [-math.inf, math.inf])
        if (each.op.name == "GEQ") == (weight > 0):
            ends[0] = max(ends[0], each.bound / weight)
        else:
            ends[1] = min(ends[1], each.bound / weight)
    worst = {name: limits.pop(name)[0 if goal == "max" else 1] for name, goal in objectives.items() if name in limits}
    return {"objectives": objectives, "worst": worst if len(objectives) > 1 else None, "constraints": limits}


CORE_ENCODER_REGISTRY[_Node] = lambda node: {"__type": "MfboNode", **node.settings}
CORE_DECODER_REGISTRY["MfboNode"] = lambda **settings: _Node(**settings)
for _model in (models.ContinuousFidelityGP, models.LMCGP, models.RecursiveAR1GP, models.SpaceTimeGP):
    register_model(_model)
for _name in (name for name in acquisition.__all__ if name.startswith("Log")):
    register_acquisition_function(getattr(acquisition, _name))
