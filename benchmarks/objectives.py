"""The cost to most of the hypervolume of two objectives, beside BoTorch; and an ask's time beside its MF-HVKG's."""

import warnings
from dataclasses import dataclass
from functools import partial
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
from scipy.stats import gmean, qmc

import mfbo
from benchmarks.common import Results, parser, seconds, table
from benchmarks.regressors import fitted
from mfbo.problems import Duct

BUDGET, SHARES = 40, (0.8, 0.95)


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


def pool_case(x, values, costs):
    """`values` is `n x levels x 2`."""
    x = x[:, np.ptp(x, axis=0) > 0]
    x = (x - x.min(0)) / np.ptp(x, axis=0)
    rows = {design.tobytes(): each for design, each in zip(x[::-1], values[::-1], strict=True)}
    return Case(lambda design, level: rows[design.tobytes()][level], x, costs, pool=True)


def case_of(name, folder):
    if name == "duct":
        duct = Duct()
        return pool_case(duct.candidates, np.stack([-duct.speed_std, duct.pressure_drop], axis=-1), list(duct.costs))
    if name == "branin-currin":
        problem, grid = MOMFBraninCurrin(), qmc.Sobol(2, rng=0).random(4096)
        return Case(lambda x, level: -problem(torch.tensor([*x, 0.5 + level / 2])).numpy(), grid, [0.1, 1], pool=False)
    columns = mfbo.tables.read_table(folder / "two-objectives" / f"{name}.csv")
    values = np.array([[-columns[f"f{k}_y{level}"] for k in range(2)] for level in range(2)]).transpose(2, 0, 1)
    return pool_case(np.column_stack([v for key, v in columns.items() if key[0] == "x"]), values, [0.01, 1])


def campaign_for(case, seed, told=True):
    space = {"candidates": case.x} if case.pool else {"bounds": [(0, 1)] * case.x.shape[1]}
    worst = dict(zip("ab", case.reference, strict=True)) if told else None
    return mfbo.Campaign(
        **space, costs=case.costs, budget=BUDGET, objectives={"a": "max", "b": "max"}, worst=worst, seed=seed
    )


def ours(case, seed, told=True):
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
    return np.minimum(reached, BUDGET).tolist()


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


METHODS = {"auto": ours, "auto, reference inferred": partial(ours, told=False), "BoTorch": botorch}


def main(arguments):
    names, means = (
        arguments.problems or ["duct", *["fpga_mm", "fpga_sobel"] * bool(arguments.real), "branin-currin"],
        [],
    )
    for name in names:
        case, means = case_of(name, arguments.real), [*means, []]
        for method in arguments.methods:
            kept = Results(arguments.out / "objectives" / f"{name}-{method}.jsonl")
            seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
            found = [kept.get((seed,), partial(costs_to_shares, case, METHODS[method](case, seed))) for seed in seeds]
            means[-1].append(float(np.mean(found)))
    rows = [[name, *each] for name, each in zip(names, means, strict=True)]
    table(["cost to 80% and 95%", *arguments.methods], [*rows, ["geometric mean", *gmean(means).tolist()]])
    if arguments.time:
        ask_times(case_of("branin-currin", None))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+")
    options.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options.add_argument("--seeds", type=int, default=8)
    options.add_argument("--first-seed", type=int, default=100, help="the defaults were chosen on seeds below 100")
    options.add_argument("--time", action="store_true", help="also time an ask")
    with warnings.catch_warnings(action="ignore"):
        main(options.parse_args())
