"""The CalculiX tutorial, against beam theory."""

import json
import shutil
from pathlib import Path

import pytest

from tests.solver.problems import require

TUTORIAL = Path(__file__).parents[2] / "tutorials" / "calculix"


def test_the_fine_mesh_agrees_with_beam_theory_and_the_coarse_one_is_stiffer(run):
    require(shutil.which("ccx"), "CalculiX")
    shutil.copytree(TUTORIAL, ".", dirs_exist_ok=True)
    design = "--design inner=100 --design outer=100 --design web=5"
    coarse, fine = (json.loads(run(f"check beam.toml {design} --level {k} --json")[1])["outputs"] for k in (0, 1))
    load, length, stiffness = 20_000, 1200, 210_000
    inertia = (100 * 200**3 - 95 * 180**3) / 12
    bending, shear = load * length**3 / (3 * stiffness * inertia), load * length / (stiffness / 2.6 * 5 * 190)
    assert fine["mass"] == pytest.approx(7.85e-6 * length * (2 * 100 * 10 + 5 * 180), rel=1e-6)
    assert fine["deflection"] == pytest.approx(bending + shear, rel=0.03)
    assert 1 < fine["stress"] / (load * length * 100 / inertia) < 1.15  # the wall concentrates it a little
    assert coarse["deflection"] < fine["deflection"]
