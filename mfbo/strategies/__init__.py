"""Private: from the runs so far to the next (design, level) pairs. Use them through `mfbo.Campaign`.

Importing this does not import torch; `planner`, `models` and `review` do.
"""

from mfbo.strategies.auto import Auto
from mfbo.strategies.cost_weighted import CostWeighted
from mfbo.strategies.ego import Ego
from mfbo.strategies.ego_cokriging import EgoCokriging
from mfbo.strategies.step_or_stop import StepOrStop
from mfbo.strategies.strategy import Strategy

STRATEGIES: dict[str, Strategy] = {
    each.name: each for each in (Auto(), StepOrStop(), CostWeighted(), EgoCokriging(), Ego())
}
