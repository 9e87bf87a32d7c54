"""Private: from the runs so far to the next (design, level) pairs. Use them through `mfbo.Campaign`.

Importing this does not import torch; `chooser`, `diagnostics`, `models` and `partial` do.
"""

from mfbo._strategies.auto import Auto
from mfbo._strategies.cost_weighted import CostWeighted
from mfbo._strategies.ego import Ego
from mfbo._strategies.ego_cokriging import EgoCokriging
from mfbo._strategies.step_or_stop import StepOrStop
from mfbo._strategies.strategy import Strategy

STRATEGIES: dict[str, Strategy] = {
    each.name: each for each in (Auto(), StepOrStop(), CostWeighted(), EgoCokriging(), Ego())
}
