"""The cost to most of the hypervolume of two objectives, beside BoTorch; and an ask's time beside its MF-HVKG's.

The measure's reference point is the objectives' medians, which BoTorch is told. Each seed takes other rows of a pool.
"""

import json
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import qLogExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective_multi_fidelity import MOMFBraninCurrin
from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning
from scipy.stats import qmc

import mfbo
from benchmarks.common import parser, seconds, table
from benchmarks.comparison import compare, measured
from benchmarks.regressors import fitted
from benchmarks.subsets import drawn_rows, in_unit_cube
from mfbo.problems import Duct

BUDGET, SHARES = 40, (0.8, 0.95)
POOLS, BOX = ("duct", "fpga_mm", "fpga_sobel"), "branin-currin"
FIRST_SEED = 100
STORED = json.loads(Path(__file__).with_name("objectives.json").read_text())
"""BoTorch's figures on each pool, from the first seed on. For the box it is the mean of eight seeds."""


@dataclass
class Case:
    """Two objectives to maximise, in the unit cube. In a box, the rows `x` only set the targets."""

    function: Any
    x: np.ndarray
    costs: list
    pool: bool

    def __post_init__(self):
        values = np.array([self.function(row, len(self.costs) - 1) for row in self.x])
        self.reference = np.median(values, axis=0)
        self.whole = self.volume(values)

    def volume(self, values):
        return float(
            FastNondominatedPartitioning(*map(torch.tensor, (self.reference, np.array(values)))).compute_hypervolume()
        )


def pool_case(x, values, costs, seed):
    """One seed's part of a pool. `values` is `n x levels x 2`."""
    taken = drawn_rows(len(x), seed)
    x, values = in_unit_cube(x[taken]), values[taken]
    rows = {design.tobytes(): each for design, each in zip(x[::-1], values[::-1], strict=True)}
    return Case(lambda design, level: rows[design.tobytes()][level], x, costs, pool=True)


def case_of(name, folder, seed):
    if name == "duct":
        duct = Duct()
        values = np.stack([-duct.speed_std, duct.pressure_drop], axis=-1)
        return pool_case(duct.candidates, values, list(duct.costs), seed)
    if name == BOX:
        problem, grid = MOMFBraninCurrin(), qmc.Sobol(2, rng=0).random(4096)
        return Case(lambda x, level: -problem(torch.tensor([*x, 0.5 + level / 2])).numpy(), grid, [0.1, 1], pool=False)
    columns = mfbo.tables.read_table(folder / "two-objectives" / f"{name}.csv")
    values = np.array([[-columns[f"f{k}_y{level}"] for k in range(2)] for level in range(2)]).transpose(2, 0, 1)
    return pool_case(np.column_stack([v for key, v in columns.items() if key[0] == "x"]), values, [0.01, 1], seed)


def campaign_for(case, seed, told=False):
    space = {"candidates": case.x} if case.pool else {"bounds": [(0, 1)] * case.x.shape[1]}
    worst = dict(zip("ab", case.reference, strict=True)) if told else None
    return mfbo.Campaign(
        **space, costs=case.costs, budget=BUDGET, objectives={"a": "max", "b": "max"}, worst=worst, seed=seed
    )


def ours(case, seed, told=False):
    campaign = campaign_for(case, seed, told)
    while trials := campaign.ask():
        values = case.function(trials[0].x, trials[0].level)
        campaign.tell(trials[0], values)
        yield trials[0].level, values


def botorch(case, seed):
    """`qLogExpectedHypervolumeImprovement` on the top level, with the reference point of the measure."""
    torch.manual_seed(seed)
    dim, top, rows = case.x.shape[1], len(case.costs) - 1, np.random.default_rng(seed).permutation(len(case.x)).tolist()
    queue = list(case.x[rows[:5]] if case.pool else qmc.LatinHypercube(dim, rng=seed).random(2 * dim + 2))
    rows, designs, values, reference = rows[5:], [], [], torch.tensor(case.reference)
    while True:
        if not queue:
            X, Y = torch.tensor(np.array(designs)), torch.tensor(np.array(values))
            model = ModelListGP(*(fitted(SingleTaskGP(X, y[:, None])) for y in Y.T))
            criterion = qLogExpectedHypervolumeImprovement(model, reference, FastNondominatedPartitioning(reference, Y))
            if case.pool:
                with torch.no_grad():
                    queue = [case.x[rows.pop(int(criterion(torch.tensor(case.x[rows])[:, None]).argmax()))]]
            else:
                queue = [
                    optimize_acqf(criterion, torch.tensor([[0.0] * dim, [1.0] * dim]).double(), 1, 10, 512)[0][
                        0
                    ].numpy()
                ]
        designs.append(queue.pop(0))
        values.append(case.function(designs[-1], top))
        yield top, values[-1]


def costs_to_shares(case, runs):
    reached, spent, found = np.full(len(SHARES), np.inf), 0.0, []
    for level, values in runs:
        spent += case.costs[level]
        if level == len(case.costs) - 1:
            found.append(values)
            reached[np.isinf(reached) & (case.volume(found) >= np.array(SHARES) * case.whole)] = spent
        if spent >= BUDGET or np.isfinite(reached).all():
            break
    return {"costs": np.minimum(reached, BUDGET).tolist()}


def ask_times(case):
    """With 30 cheap and 8 top-level runs, fits included. MF-HVKG has the settings of BoTorch's tutorial."""
    runs = [(x, int(k >= 30)) for k, x in enumerate(np.random.default_rng(0).random((38, 2)))]
    Y = torch.tensor(np.array([case.function(*run) for run in runs]))

    def ask():
        campaign = campaign_for(case, 0)
        for run, values in zip(runs, Y, strict=True):
            campaign.add(*run, values)
        campaign.ask()

    def hvkg():
        X = torch.tensor([[*x, level] for x, level in runs])
        model = ModelListGP(*(fitted(SingleTaskMultiFidelityGP(X, y[:, None], data_fidelities=[2])) for y in Y.T))
        criterion = qMultiFidelityHypervolumeKnowledgeGradient(
            model,
            torch.tensor(case.reference),
            {2: 1.0},
            num_fantasies=8,
            num_pareto=10,
            current_value=torch.tensor(case.volume(Y[30:].numpy())),
            cost_aware_utility=InverseCostWeightedUtility(GenericDeterministicModel(lambda X: 0.1 + 0.9 * X[..., -1:])),
            project=partial(project_to_target_fidelity, target_fidelities={2: 1.0}, d=3),
        )
        optimize_acqf(criterion, torch.tensor([[0.0] * 3, [1.0] * 3]).double(), 1, 1, 512, {"batch_limit": 5})

    table(["seconds for an ask", "BoTorch's MF-HVKG"], [[seconds(ask, 3), seconds(hvkg)]])


METHODS = {"auto": ours, "auto, told": partial(ours, told=True), "BoTorch": botorch}


def search(name, method, folder, seed):
    case = case_of(name, folder, seed)
    return costs_to_shares(case, METHODS[method](case, seed))


def main(arguments):
    names = arguments.problems or [*(POOLS if arguments.real else POOLS[:1]), BOX]
    seeds = range(arguments.first_seed, arguments.first_seed + (1 if arguments.quick else arguments.seeds))

    def figures(name, method):
        path = arguments.out / "two-objectives" / f"{name}-{method}.jsonl"
        return measured(path, partial(search, name, method, arguments.real), seeds)

    def peer(name):
        if "BoTorch" in arguments.methods:
            return figures(name, "BoTorch")
        return dict.fromkeys(seeds, STORED[name]) if name == BOX else dict(enumerate(STORED[name], FIRST_SEED))

    # The box is a formula on which we win by far, so it stays out of the pools' mean.
    groups = [name for name in names if name != BOX], [name for name in names if name == BOX]
    for group in filter(None, groups):
        peers = {name: {"BoTorch": peer(name)} for name in group}
        for method in arguments.methods:
            if method != "BoTorch":
                compare(method, {name: figures(name, method) for name in group}, peers)
    if arguments.time:
        ask_times(case_of(BOX, None, 0))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=[*POOLS, BOX])
    options.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=["auto", "auto, told"],
        help="'auto' has no `worst`, 'auto, told' has the measure's; with 'BoTorch', the peer is measured anew",
    )
    options.add_argument("--seeds", type=int, default=8)
    options.add_argument(
        "--first-seed", type=int, default=FIRST_SEED, help="the peer is stored for 100 to 107; tune on others"
    )
    options.add_argument("--time", action="store_true", help="also time an ask")
    given = options.parse_args()
    if not given.real and set(given.problems or ()) & set(POOLS[1:]):
        options.error("the circuits need --real FOLDER")
    with warnings.catch_warnings(action="ignore"):
        main(given)
