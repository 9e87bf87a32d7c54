"""Grace's `.xvg`, which GROMACS writes. Lines that start with `@` label the axes and the curves."""

import re
from collections.abc import Sequence

from mfbo.tables._block import Block
from mfbo.tables._programs.stretches import check_remarks, stretches

SIGN = re.compile(r"(?m)^@ *(title|subtitle|[xy]axis|TYPE|type|s\d+|legend|view|with|target) ")
LABEL = re.compile(r'@\s*(?P<key>title|[xy]axis|s\d+|legend string \d+)\s+(label\s+|legend\s+)?"(?P<text>.*)"')
TYPE = re.compile(r"(?i)@\s*type\s+(\w+)")


def blocks_of(lines: Sequence[str]) -> list[Block]:
    blocks: list[Block] = []
    labels: dict[str, str] = {}
    header_line = first_curve = 0
    for above, rows in stretches(lines):
        if blocks:
            check_remarks(record for record in above if record.text[0] not in "@&")
        for record in above:
            if label := LABEL.fullmatch(record.text):
                labels[label["key"].replace("legend string ", "s")] = label["text"]
                header_line = record.line
            elif kind := TYPE.match(record.text):
                labels["type"] = kind[1].lower()
            elif record.text == "&":  # ends one curve, and the next follows
                first_curve += 1
        names = _names(labels, rows[0].width, first_curve) if header_line else []
        title = [labels.get("title", ""), f"s{first_curve}"]
        blocks.append(Block(names, header_line, rows, list(filter(None, title))))
    return blocks


def _names(labels: dict[str, str], width: int, first_curve: int) -> list[str]:
    """A column without a label goes by its position."""
    curves = width - 1 if labels.get("type", "xy") in ("xy", "nxy") else 1  # other types add error bars
    names = [labels.get("xaxis", ""), *(labels.get(f"s{first_curve + k}", "") for k in range(curves))]
    if curves == 1 and not names[1]:
        axis = labels.get("yaxis", "")
        only_a_unit = not axis or axis.startswith("(")
        names[1] = f"{labels['title']} {axis}".strip() if only_a_unit and labels.get("title") else axis
    if f"s{first_curve + curves}" in labels and curves > 1:  # more curves than columns, which is refused later
        names.append(labels[f"s{first_curve + curves}"])
    names += [""] * (width - len(names))
    return [name or f"x{position}" for position, name in enumerate(names)]
