"""Test problems: formulas as BoTorch test functions, and a table of CFD runs."""

from mfbo.problems._base import MultiFidelityProblem
from mfbo.problems._branin import Mesh, MonteCarlo, TimeStep, Useless
from mfbo.problems._classics import Borehole, Currin, Forrester, Hartmann6, Ishigami, Park
from mfbo.problems._duct import Duct

__all__ = [
    "Borehole",
    "Currin",
    "Duct",
    "Forrester",
    "Hartmann6",
    "Ishigami",
    "Mesh",
    "MonteCarlo",
    "MultiFidelityProblem",
    "Park",
    "TimeStep",
    "Useless",
]
