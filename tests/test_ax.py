"""A real Ax client, driven by mfbo's strategy."""

import pytest
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig

from mfbo.acquisition import LogTopLevelEI
from mfbo.ax import generation_strategy
from mfbo.models import RecursiveAR1GP
from tests.helpers import bowl

DESIGN = [RangeParameterConfig(name, (0, 1), "float") for name in "ab"]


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


@pytest.mark.parametrize("ranged", [False, True], ids=["choice", "range"])
def test_a_constrained_search_survives_saving(ranged, tmp_path):
    choice = ChoiceParameterConfig("mesh", [0.5, 1.0], "float", is_ordered=True)
    client = client_for(RangeParameterConfig("mesh", (0.25, 1), "float") if ranged else choice)
    client.set_generation_strategy(generation_strategy("mesh", {0.5: 0.2, 1.0: 1}, seed=0))
    runs = advance(client, 8)
    pending = client.get_next_trials(2)
    assert len({tuple(each.values()) for each in pending.values()}) == 2
    for index in pending:
        client.mark_trial_abandoned(index)
    client.save_to_json_file(str(tmp_path / "ax.json"))
    runs += advance(Client.load_from_json_file(str(tmp_path / "ax.json")), 18)
    assert {run["mesh"] for run in runs} == {0.5, 1.0}
    assert max(run["a"] + run["b"] for run in runs) <= 1.6 + 1e-9
    assert min(run["drag"] for run in runs if run["mesh"] == 1 and run["width"] >= 0.5) < 0.25


def test_costs_must_name_values_of_the_fidelity():
    client = client_for(ChoiceParameterConfig("mesh", [0.5, 1.0], "float", is_ordered=True))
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
    options = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64}}
    chosen = adapter.gen(1, model_gen_options=options).arms[0].parameters
    assert (chosen["mesh"], chosen["a"] > 0.45) == (1, True)
