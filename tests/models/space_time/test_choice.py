"""Which of its two models a `SpaceTimeGP` is."""

import pickle

import numpy as np
import pytest

from tests.models.space_time.helpers import from_table, holding

FORECASTING, PICHENY = "The forecasting model", "Picheny and Ginsbourger's model"
PICHENY_OPTIONS = [
    ("error", "monte-carlo"),
    ("floor", True),
    ("noise", "none"),
    ("reduce", False),
    ("reduce", "last-three"),
    ("power", 1.0),
]


def model_of(*lengths, **options):
    return from_table([run + 1 / np.arange(1, length + 1) for run, length in enumerate(lengths)], **options)


def announced(model):
    """The summary's first line, which the estimates must bear out."""
    line = model.summary().splitlines()[0]
    assert line.startswith(PICHENY if model.estimates().trust is None else FORECASTING)
    return line


def test_forecast_overrules_the_histories():
    assert announced(model_of(3, 3, forecast=True)) == f"{FORECASTING}, because forecast=True was given"
    assert announced(model_of(9, 9, forecast=False)) == f"{PICHENY}, because forecast=False was given"


@pytest.mark.parametrize(("name", "value"), PICHENY_OPTIONS)
def test_an_option_of_the_papers_model_takes_that_model(name, value):
    assert announced(model_of(9, 9, **{name: value})) == f"{PICHENY}, because only it takes {name}={value!r}"
    with pytest.raises(ValueError, match="`forecast` must be"):
        model_of(9, 9, forecast=True, **{name: value})


@pytest.mark.parametrize(
    ("lengths", "typical"), [((5, 5), 5), ((6, 6), 6), ((5, 6, 9), 5.5), ((5, 9, 9, 9), 5), ((2, 6, 7, 9), 6)]
)
def test_otherwise_a_typical_unfinished_run_needs_more_than_five_values(lengths, typical):
    name, amount = (FORECASTING, "enough") if typical > 5 else (PICHENY, "too few")
    reason = f"a typical run has {amount} values to forecast from ({typical})"
    assert announced(model_of(*lengths)) == f"{name}, because {reason}"


@pytest.mark.parametrize(("before", "after", "names"), [(4, 9, (PICHENY, FORECASTING)), (9, 4, (FORECASTING, PICHENY))])
def test_the_choice_holds_until_the_next_fit(before, after, names):
    model = model_of(after, after, kernel="matern52")
    model.load_state_dict(holding(model_of(before, before)).state_dict())
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert announced(each).startswith(f"{names[0]}, because its parameters were fitted with it")
    assert announced(model.fit()).startswith(f"{names[1]}, because a typical run")
