"""The files of programs that name their columns in a way of their own. Each module reads one program's."""

from mfbo.tables._block import Block
from mfbo.tables._programs import abaqus, calculix, comsol, grace, lammps, openfoam, tecplot

READERS = (tecplot, grace, lammps, abaqus, calculix, comsol, openfoam)


def blocks_of_program(text: str) -> list[Block] | None:
    """None if no reader knows the text."""
    for reader in READERS:
        if reader.SIGN.search(text) and (blocks := reader.blocks_of(text.split("\n"))):
            return blocks
    return None
