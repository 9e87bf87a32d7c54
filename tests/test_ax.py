"""A real Ax client, driven by mfbo's strategy."""

import pytest
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig

import mfbo
from mfbo._campaign.campaign import ledger_of
from mfbo.acquisition import LogTopLevelEI
from mfbo.ax import generation_strategy
from mfbo.models import ContinuousFidelityGP, RecursiveAR1GP
from tests.helpers import bowl

DESIGN = [RangeParameterConfig(name, (0, 1), "float") for name in "ab"]
MESH = ChoiceParameterConfig("mesh", [0.5, 1.0], "float", is_ordered=True)


def outputs(a, b, mesh):
    """With `width >= 0.5`, the least drag on the finest mesh is 0.194, at (0.5, 0.4)."""
    return {"drag": bowl([a, b]) + (1 - mesh) * (0.3 * a - 0.2), "width": a + 0.05 * (1 - mesh)}


def client_for(fidelity):
    client = Client(random_seed=0)
    client.configure_experiment([*DESIGN, fidelity], parameter_constraints=["a + b <= 1.6"])
    client.configure_optimization("-drag", outcome_constraints=["width >= 0.5"])
    return client


def advance(client, trials):
    runs = []
    for _ in range(trials):
        ((index, parameters),) = client.get_next_trials(1).items()
        runs.append(parameters | outputs(**parameters))
        client.complete_trial(index, outputs(**parameters))
    return runs


def campaign_of(client, costs, **options):
    """What the strategy makes of the client's experiment."""
    (node,) = generation_strategy("mesh", costs, seed=0, **options)._nodes
    node.update_generator_state(client._experiment, client._experiment.lookup_data())
    return node._campaign


def test_a_constrained_search_survives_saving(tmp_path):
    client = client_for(MESH)
    client.set_generation_strategy(generation_strategy("mesh", {0.5: 0.2, 1.0: 1}, seed=0))
    runs = advance(client, 8)
    pending = client.get_next_trials(2)
    assert len({tuple(each.values()) for each in pending.values()}) == 2
    for index in pending:
        client.mark_trial_abandoned(index)
    client.save_to_json_file(str(tmp_path / "ax.json"))
    runs += advance(Client.load_from_json_file(str(tmp_path / "ax.json")), 10)
    assert {run["mesh"] for run in runs} == {0.5, 1.0}
    assert max(run["a"] + run["b"] for run in runs) <= 1.6 + 1e-9
    assert min(run["drag"] for run in runs if run["mesh"] == 1 and run["width"] >= 0.5) < 0.3  # 1 in 10 designs is


def test_a_range_of_fidelities_takes_the_continuous_model():
    client = client_for(RangeParameterConfig("mesh", (0.25, 1), "float"))
    client.set_generation_strategy(generation_strategy("mesh", {0.5: 0.2, 1.0: 1}, seed=0))
    assert {run["mesh"] for run in advance(client, 8)} <= {0.5, 1.0}
    result = campaign_of(client, {0.5: 0.2, 1.0: 1}).result()
    assert isinstance(result.model, ContinuousFidelityGP)


def test_trials_become_runs():
    client = client_for(MESH)
    indices = [client.attach_trial({"a": k / 9, "b": 0.5, "mesh": 1.0 if k == 8 else 0.5}) for k in range(9)]
    client.mark_trial_abandoned(indices[0])
    client.mark_trial_failed(indices[1])
    for index in indices[3:]:
        client.complete_trial(index, {"drag": (index, 0.25), "width": 1.0})
    campaign = campaign_of(client, {0.5: 0.2, 1.0: 1})
    runs = [(run.status, run.origin, run.level) for run in campaign.result().history]
    assert runs == [
        ("failed", "initial", 0),
        *[("done", "initial", 0)] * 4,
        ("done", "chosen", 0),
        ("done", "chosen", 1),
    ]
    assert [trial.x[0] for trial in campaign.pending()] == [pytest.approx(2 / 9)]
    assert {"drag": 8, "drag_se": 0.25}.items() <= campaign.result().history[-1].outputs.items()
    with pytest.raises(ValueError, match="Trial 1 has a mesh that is not among"):
        campaign_of(client, {1.0: 1})


def test_parameters_objectives_and_limits_are_translated():
    client = Client(random_seed=0)
    parameters = [
        RangeParameterConfig("rate", (0.01, 1), "float", scaling="log"),
        RangeParameterConfig("ribs", (1, 50), "int"),
        ChoiceParameterConfig("size", [1, 2, 5], "int", is_ordered=True),
        ChoiceParameterConfig("kind", ["x", "y", "z"], "str", is_ordered=True),
        ChoiceParameterConfig("only", ["one"], "str"),
    ]
    client.configure_experiment([*parameters, MESH])
    limits = ["drag <= 3", "lift >= 2", "width >= 0.5", "width <= 4", "-2 * mass >= -6"]
    client.configure_optimization("-drag, lift", outcome_constraints=limits)
    problem = ledger_of(campaign_of(client, {1.0: 1})).snapshot().problem
    kinds = [
        mfbo.Real(0.01, 1, log=True),
        mfbo.Integer(1, 50),
        mfbo.Ordered([1, 2, 5]),
        mfbo.Categorical(["x", "y", "z"]),
    ]
    assert list(problem.space.variables) == [*kinds, mfbo.Categorical(["one"])]
    assert [(each.name, each.maximize, each.worst) for each in problem.objectives] == [
        ("drag", False, 3),
        ("lift", True, 2),
    ]
    assert problem.constraints == {"width": (0.5, 4), "mass": (None, 3)}


@pytest.mark.parametrize(
    ("objective", "limits", "message"),
    [("drag + lift", [], "without a sum"), ("drag", ["lift + width <= 1"], "on single metrics")],
)
def test_sums_of_metrics_are_refused(objective, limits, message):
    client = client_for(MESH)
    client.configure_optimization(objective, outcome_constraints=limits)
    with pytest.raises(ValueError, match=message):
        campaign_of(client, {1.0: 1})


def test_costs_must_name_values_of_the_fidelity():
    client = client_for(MESH)
    client.set_generation_strategy(generation_strategy("mesh", {0.4: 0.2, 1.0: 1}))
    with pytest.raises(ValueError, match="no parameter 'mesh'"):
        client.get_next_trials(1)


def test_axs_own_generator_takes_our_model_and_criterion_with_a_constraint():
    client = client_for(ChoiceParameterConfig("mesh", [0.0, 1.0], "float", is_ordered=True))
    experiment = client._experiment
    mesh = experiment.search_space.parameters["mesh"]
    mesh._is_fidelity, mesh._target_value = True, 1.0
    for k in range(18):
        parameters = {"a": k % 12 / 11, "b": (5 * (k % 12) % 12) / 20, "mesh": float(k >= 12)}
        parameters["a"] *= 1 + (k >= 12)
        client.complete_trial(client.attach_trial(parameters), outputs(**parameters))
    spec = SurrogateSpec(model_configs=[ModelConfig(botorch_model_class=RecursiveAR1GP, input_transform_classes=None)])
    adapter = Generators.BOTORCH_MODULAR(experiment=experiment, surrogate_spec=spec, botorch_acqf_class=LogTopLevelEI)
    options = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64, "options": {"maxiter": 10}}}
    chosen = adapter.gen(1, model_gen_options=options).arms[0].parameters
    assert (chosen["mesh"], chosen["a"] > 0.45) == (1, True)
