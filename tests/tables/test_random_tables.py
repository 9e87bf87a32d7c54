"""A random table, in any layout, reads back as it was or is refused. It never turns into another table."""

import random
import warnings
from collections import Counter

import pytest
import xlsxwriter

from mfbo.tables import read_table

NAMES = ["span", "drag", "höhe", "x1", "x2", "Cd", "Time", "iter", "error", "max", "lift_coeff", "rms[Rho]", "T"]
LABELS = ["wood", "steel", "A-001", "NO_ID", "glass"]
PREAMBLES = [
    ["Wing study, 2024", ""],
    ["# Area : 1.5", "# dragDir : (1 0 0)", "#"],
    ["Solver version 6.99", "", "Mach = 0.3   Re = 1e6", ""],
    ["# written by solve.py"] * 130,
]
CLOSINGS = [
    ["Run finished"],
    ["", "Total wall time: 12.5 s"],
    ["Converged after 200 iterations"],
    ["END"],
    ["-" * 20, "Normal termination of the solver"],
    ["# the end"],
]
ODD_PREAMBLES = [["Results"], ["Wing study"], ["Cells 1200", "Nodes 800"], ["Run 7 of 12"], ["1200 3"], ["a b c", ""]]
ODD_CLOSINGS = [["Goodbye"], ["Have a nice day"], ["Residual 1e-6"], ["Total 1 2"], ["", "u v", "1 2", "3 4"]]
ODD_INTERRUPTIONS = [["Restarting"], ["Solver paused"], [""], ["# checkpoint 3"], ["Time = 0.5"], ["Run finished"]]


def joined(delimiter, before="", mark="."):
    """A layout with a header of one line."""
    return lambda names, rows: [
        before + delimiter.join(names),
        *(delimiter.join(str(cell).replace(".", mark) for cell in row) for row in rows),
    ]


def under(heading, delimiter=" "):
    return lambda names, rows: [*heading(names), *joined(delimiter)(names, rows)[1:]]


def quoted(names, gap):
    return gap.join(f'"{name}"' for name in names)


def right_aligned(cells):
    return "".join(f"{cell:>16}" for cell in cells)


def grace(names):
    return [f'@ xaxis label "{names[0]}"', *(f'@ s{k} legend "{name}"' for k, name in enumerate(names[1:]))]


def abaqus(names):
    return ["Field Output reported at nodes for part: P-1", "", right_aligned(names), "-" * 60]


def lammps(names, rows):
    memory = "Per MPI rank memory allocation (min/avg/max) = 3.2 | 3.2 | 3.2 Mbytes"
    timings = ["Loop time of 0.5 on 1 procs", "Section | min | max", "Pair | 0.1 | 0.2", "Comm | 0.3 | 0.4"]
    return [memory, *joined("   ")(names, rows), *timings]


WITH_LABELS = {
    "commas": joined(","),
    "semicolons": joined(";", mark=","),
    "tabs": joined("\t"),
    "bars": joined(" | "),
    "spaces": joined("  "),
    "savetxt": joined(" ", "# "),
    "savetxt with commas": joined(",", "# "),
    "dakota": joined("   ", "%"),
    "workbook": joined("\t"),
}
LAYOUTS = WITH_LABELS | {
    "units": under(lambda names: [",".join(names), ",".join(["m/s"] * len(names))], ","),
    "openfoam": under(lambda names: ["# lRef : 1.0", "# " + "  \t".join(names)], "\t"),
    "su2": under(lambda names: [quoted(names, "  ,  ")], ", "),
    "fluent": under(lambda names: [f"({quoted(names, ' ')})"]),
    "xfoil": under(lambda names: ["  ".join(names), " ------" * len(names)]),
    "tecplot": under(lambda names: [f"VARIABLES = {quoted(names, ',')}"]),
    "tecplot zones": under(lambda names: [f"VARIABLES = {quoted(names, ' ')}", 'ZONE T="history"'], ", "),
    "comsol": under(lambda names: ["% Model:   fin.mph", "% " + "    ".join(f"{name} (m)" for name in names)]),
    "gromacs": under(grace),
    "abaqus": under(abaqus),
    "calculix": under(lambda names: [f" stresses ({','.join(names)}) for set EALL and time  0.1E+01", ""]),
    "lammps": lammps,
}


def random_cell(rng):
    return rng.choice([rng.randint(-999, 999), float(f"{rng.gauss(0, 1) * 10 ** rng.randint(-8, 8):.6e}") + 0.0])


def random_file(rng, layout, odd):
    """Its lines, and the columns that they hold. An `odd` file has text that may be taken for a header or a row."""
    names = rng.sample(NAMES, rng.randint(2, 5))
    label_at = rng.randrange(len(names)) if layout in WITH_LABELS and rng.random() < 0.3 else None
    if odd and layout == "workbook":  # among labels, any lone cell is a true row whose other cells are empty
        label_at = None
    lines = list(rng.choice([[], rng.choice(ODD_PREAMBLES if odd else PREAMBLES)]))
    table = []
    for block in range(rng.choice([1, 1, 2, 3, 6])):
        length = rng.choice([1, 2, 3, rng.randint(1, 40), rng.randint(1, 140)])
        rows = [
            [rng.choice(LABELS) if at == label_at else random_cell(rng) for at in range(len(names))]
            for _ in range(length)
        ]
        if block and odd and label_at != 0 and rng.random() < 0.5:
            lines += rng.choice(ODD_INTERRUPTIONS)
        lines += LAYOUTS[layout](names, rows)
        table += rows
    closings = ODD_CLOSINGS if odd else CLOSINGS
    if odd and label_at is not None:  # among labels, `Residual 1e-6` or a lone word is a true row
        closings = [each for each in ODD_CLOSINGS if len(each) > 1 or each == ["Have a nice day"]]
    lines += rng.choice([[], rng.choice(closings)])
    return lines, {name: [row[at] for row in table] for at, name in enumerate(names)}


def save(lines, layout, path):
    if layout != "workbook":
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return
    with xlsxwriter.Workbook(path, {"strings_to_numbers": True}) as book:
        sheet = book.add_worksheet()
        for number, line in enumerate(lines):
            sheet.write_row(number, 0, line.split("\t"))


def outcome(layout, odd, seed, path):
    lines, table = random_file(random.Random(f"{layout} {odd} {seed}"), layout, odd)
    save(lines, layout, path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = read_table(path, decimal="," if layout == "semicolons" else None)
        except ValueError:
            return "refused"
    assert all(f"{path}" in str(each.message) and "line" in str(each.message) for each in caught)
    return "read" if {name: values.tolist() for name, values in found.items()} == table else "wrong"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_plain_files_are_read(layout, tmp_path):
    outcomes = {seed: outcome(layout, False, seed, tmp_path / "table") for seed in range(20)}
    assert {seed: each for seed, each in outcomes.items() if each != "read"} == {}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_odd_files_are_read_or_refused(layout, tmp_path):
    outcomes = Counter(outcome(layout, True, seed, tmp_path / "table") for seed in range(20))
    assert outcomes["wrong"] == 0
    assert outcomes["read"] >= 5
