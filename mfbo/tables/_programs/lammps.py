"""The thermodynamic output in a LAMMPS log. The timings and histograms after each run are no results."""

import re
from collections.abc import Sequence

from mfbo.tables._block import Block
from mfbo.tables._programs.stretches import is_row
from mfbo.tables._records import Record

MEMORY = ("Per MPI rank memory allocation", "Memory usage per processor")
SIGN = re.compile(rf"(?m)^(LAMMPS \(|Loop time of |{'|'.join(MEMORY)})")


def blocks_of(lines: Sequence[str]) -> list[Block]:
    blocks: list[Block] = []
    running = header_is_next = False
    for number, line in enumerate(lines, 1):
        text = line.strip()
        if not text or text.startswith("WARNING"):
            continue
        record = Record(number, text.split(), text=text)
        if (header_is_next or record.cells[0] == "Step") and not record.numbers:
            blocks.append(Block(record.cells, number, []))
            running = True
        elif text.startswith("Loop time of"):
            running = False
        elif running and is_row(record):
            blocks[-1].rows.append(record)
        header_is_next = text.startswith(MEMORY)
    if not blocks:
        raise ValueError("line 1: this LAMMPS log has no table of thermodynamic output. Use thermo_style custom.")
    return blocks
