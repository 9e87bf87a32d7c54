"""CalculiX's `.dat`, in which a line such as `displacements (vx,vy,vz) for set TIP and time 1.0` heads each block."""

import re
from collections.abc import Sequence

from mfbo.tables._block import Block
from mfbo.tables._programs.stretches import stretches
from mfbo.tables._prose import is_word
from mfbo.tables._records import Record

SIGN = re.compile(
    r"(?m)^ *[a-z][^\n]{0,200}for (set \S+|all contact elements) +and time|(V A L U E|F A C T O R) +O U T P U T"
)
HEADING = re.compile(r"(?P<quantity>.+?) *for (set|all) .*?(?P<time>\S+)")
LETTER_SPACED = re.compile(r"(?<=\b[A-Z]) (?=[A-Z]\b)")
MODE = re.compile(r"E I G E N V A L U E +N U M B E R +(\d+)")


def blocks_of(lines: Sequence[str]) -> list[Block]:
    blocks = []
    # Mode shapes are printed under the same headings as the response to a load, and must not be mixed with it.
    under_load = ", under load" if any(map(MODE.search, lines)) else ""
    case, time = under_load, ""
    for above, found in stretches(lines):
        rows = list(map(_without_label, found))
        heading = HEADING.fullmatch(above[-1].text) if above else None
        if heading is None:  # eigenvalues and the like, under headers of several lines
            blocks.append(Block([], 0, rows, [_section(above)]))
            continue
        if modes := [mode for record in above for mode in MODE.findall(record.text)]:
            case = f", mode {modes[-1]}"
        elif heading["time"] != time:
            case = under_load
        time = heading["time"]
        names = _names(heading["quantity"], rows[0].width)
        blocks.append(Block(names, above[-1].line if names else 0, rows, [above[-1].text + case]))
    return blocks


def _without_label(row: Record) -> Record:
    """A row may end in the name of its coordinate system."""
    return Record(row.line, row.cells[:-1]) if is_word(row.cells[-1]) else row


def _section(above: list[Record]) -> str:
    """`B U C K L I N G   F A C T O R   O U T P U T` in plain words."""
    spaced = [record.text for record in above if len(LETTER_SPACED.findall(record.text)) > 3]
    return LETTER_SPACED.sub("", spaced[-1]) if spaced else " ".join(record.text for record in above)


def _names(quantity: str, width: int) -> list[str]:
    """The brackets name the columns, except that of a node's number. Without them, the quantity does."""
    bracketed = ",".join(re.findall(r"\(([^()]*)\)", quantity))
    names = [name.strip() for name in re.split(r"[,+]", bracketed or quantity)]
    if len(names) + 1 == width and not re.search("elem|node", names[0]):
        names.insert(0, "node")
    return names if len(names) == width or bracketed else []
