"""The cost to reach good designs under a limit on a second output, beside BoTorch's constrained EI."""

import json
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import parser
from benchmarks.comparison import by_seed, measure_and_compare
from benchmarks.subset_peers import SINGLE_FIDELITY
from benchmarks.subsets import Subset, drawn_rows, in_unit_cube, measure, search
from mfbo._strategies import STRATEGIES
from mfbo.problems import Duct

STORED = json.loads(Path(__file__).with_name("constrained.json").read_text())
"""For each problem, each peer's figures from seed 0 on."""
METHODS = {**{name: partial(search, strategy=name) for name in STRATEGIES}, **SINGLE_FIDELITY}
FEASIBLE_SHARE = 0.4
CIRCUIT_COST = 0.01
"""Of a compiler's estimate. It is assumed."""


def two_outputs(name, folder):
    """A pool's designs, the `n x 2` values to minimise, those to keep low, and the cheap level's cost."""
    if name == "duct":
        # The most even flows have a low pressure drop, so only a lower limit on it excludes them.
        duct = Duct()
        return duct.candidates, duct.speed_std[:, [0, -1]], -duct.pressure_drop[:, [0, -1]], duct.costs[0]
    columns = np.loadtxt(folder / "two-objectives" / f"{name}.csv", delimiter=",", skiprows=1)
    return *np.hsplit(columns, [-4, -2]), CIRCUIT_COST


def constrained_subset(name, seed, folder):
    x, y, limited, cheap = two_outputs(name, folder)
    rows = drawn_rows(len(x), seed)
    limit = float(np.quantile(limited[rows, -1], FEASIBLE_SHARE))
    return Subset(in_unit_cube(x[rows]), y[rows], (cheap, 1.0), limited[rows], limit)


def on_pool(name, method, seed, folder):
    part = constrained_subset(name, seed, folder)
    return measure(part, METHODS[method](part, seed))


def main(arguments):
    names = arguments.problems or (list(STORED) if arguments.real else ["duct"])
    seeds = range(arguments.first_seed, arguments.first_seed + (1 if arguments.quick else arguments.seeds))
    stored = {name: by_seed(STORED[name]) for name in names}
    run = partial(on_pool, folder=arguments.real)
    measure_and_compare(arguments.methods, stored, run, seeds, arguments.out / "constrained")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=STORED)
    options.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=["auto"],
        help="the one to compare with the stored peers, then peers to measure anew",
    )
    options.add_argument("--seeds", type=int, default=6)
    options.add_argument("--first-seed", type=int, default=0, help="the peers are stored for 0 to 5; tune on others")
    given = options.parse_args()
    if not given.real and set(given.problems or ()) - {"duct"}:
        options.error("the circuits need --real FOLDER")
    main(given)
