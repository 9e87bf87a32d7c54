"""Which of its two models a `SpaceTimeGP` is, and why."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfbo.models._space_time import constants
from mfbo.models._space_time.base import HistoryModel
from mfbo.models._space_time.forecasting.model import ForecastingModel
from mfbo.models._space_time.histories import Histories
from mfbo.models._space_time.picheny.model import PichenyModel


def choose_model(options: Mapping[str, Any], histories: Histories) -> tuple[type[HistoryModel], str]:
    """The model that a fit uses, given `SpaceTimeGP`'s options, and the reason in words."""
    if options["forecast"] is True:
        return ForecastingModel, "forecast=True was given"
    if not options["forecast"]:
        return PichenyModel, "forecast=False was given"
    if given := picheny_options(options):
        return PichenyModel, f"only it takes {', '.join(given)}"
    count = _typical_count(histories)
    if count * (1 - constants.START_UP) < constants.FEWEST_VALUES + 1:
        return PichenyModel, f"a typical run has too few values to forecast from ({count:g})"
    return ForecastingModel, f"a typical run has enough values to forecast from ({count:g})"


def picheny_options(options: Mapping[str, Any]) -> list[str]:
    """Those of the options that the forecasting model has no meaning for, as they were written."""
    is_given = {
        "error": options["error"] != "solver",
        "floor": options["floor"],
        "noise": options["noise"] == "none",
        "reduce": options["reduce"] in (False, "last-three"),
        "power": options["power"] is not None,
    }
    return [f"{name}={options[name]!r}" for name in is_given if is_given[name]]


def _typical_count(histories: Histories) -> float:
    """The median number of values in the runs that need a forecast: those that stop before the longest, if any do."""
    is_short = histories.stops < histories.stops.max()
    return float(np.median(histories.counts[is_short] if is_short.any() else histories.counts))
