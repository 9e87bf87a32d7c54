"""Data sets, result files and tables that the benchmarks share."""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import torch

from mfbo import problems
from mfbo.designs import nested_design

FORMULAS = {
    "forrester": (problems.Forrester, (11, 5)),
    "currin": (problems.Currin, (25, 6)),
    "park": (problems.Park, (40, 10)),
    "borehole": (problems.Borehole, (80, 16)),
    "hartmann6": (problems.Hartmann6, (120, 30)),
    "mesh": (problems.Mesh, (78, 14)),
    "ishigami": (problems.Ishigami, (400, 200, 50)),
}
POOLS = {"duct": (80, 30, 10), "cof": (120, 15)}


def parser(description):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--data", type=Path, help="a folder with cof/cof.csv and lcbench/curves.csv")
    arguments.add_argument("--real", type=Path, help="a folder with pools.json and pools/")
    arguments.add_argument("--out", type=Path, default=Path("benchmarks/results"), help="where results are kept")
    arguments.add_argument("--quick", action="store_true", help="few seeds and small sizes")
    return arguments


def pool(name, data):
    """The designs of a table, and its `n x m` values by level."""
    if name == "duct":
        duct = problems.Duct()
        return duct.candidates, duct.speed_std
    table = np.loadtxt(data / "cof" / "cof.csv", delimiter=",", skiprows=1, usecols=range(1, 17))
    return table[:, :14], table[:, 14:]


def real_names(folder):
    return list(json.loads((folder / "pools.json").read_text()))


def real_pool(name, folder):
    """The designs of a real pool, its `n x m` values by level, and its costs and direction."""
    facts = json.loads((folder / "pools.json").read_text())[name]
    values = np.loadtxt(folder / "pools" / f"{name}.csv", delimiter=",", skiprows=1)
    return *np.hsplit(values, [-len(facts["costs"])]), facts


def by_level(X, Y):
    """The inverse of `stacked`, for the outputs too."""
    masks = [X[:, -1] == level for level in X[:, -1].unique()]
    return [X[rows, :-1].numpy() for rows in masks], [Y[rows, 0].numpy() for rows in masks]


def stacked(designs):
    """One array of designs per level, as a tensor with a fidelity column."""
    return torch.tensor(np.vstack([np.c_[x, np.full(len(x), level)] for level, x in enumerate(designs)]))


def dataset(name, seed, data=None, sizes=None):
    """Nested training data `(X, Y)`, and fresh designs with their top-level values."""
    rng = np.random.default_rng(1000 + seed)
    if name in POOLS:
        sizes, (x, y) = sizes or POOLS[name], pool(name, data)
        order = rng.permutation(len(x))
        Y = np.concatenate([y[order[:size], level] for level, size in enumerate(sizes)])
        fresh = order[sizes[0] :]
        return stacked([x[order[:n]] for n in sizes]), torch.tensor(Y)[:, None], torch.tensor(x[fresh]), y[fresh, -1]
    problem, sizes = FORMULAS[name][0](), sizes or FORMULAS[name][1]
    X = stacked(nested_design(problem.design_bounds, sizes, seed=seed))
    fresh = rng.uniform(*np.array(problem.design_bounds).T, (1000, problem.dim - 1))
    values = problem(torch.tensor(np.c_[fresh, np.full(1000, len(sizes) - 1)]))
    return X, problem(X)[:, None], torch.tensor(fresh), values.numpy()


class Results:
    """Values by key in a file of JSON lines, so that a benchmark can be stopped and resumed."""

    def __init__(self, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = path.read_text().split("\n")[:-1] if path.exists() else []  # drops a line that was cut off
        path.write_text("".join(line + "\n" for line in lines))
        self.path, self.values = path, {tuple(key): value for key, value in map(json.loads, lines)}

    def put(self, key, value):
        self.values[key] = value
        with self.path.open("a") as file:
            file.write(json.dumps([key, value]) + "\n")

    def get(self, key, compute):
        if key not in self.values:
            self.put(key, compute())
        return self.values[key]


def seconds(function, repeats=1):
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def table(header, rows):
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in line] for line in lines]
    print("\n".join("| " + " | ".join(line) + " |" for line in cells) + "\n", flush=True)
