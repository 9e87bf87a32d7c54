"""OpenFOAM's tables with vectors, such as `1  ((1 2 3) (4 5 6))` under `# Time  forces(pressure viscous)`."""

import re
from collections.abc import Sequence

from mfbo.tables._block import Block
from mfbo.tables._programs.stretches import check_remarks, stretches
from mfbo.tables._records import Record, spaced_record

SIGN = re.compile(r"(?m)^#.*\n\s*\d[^\n,;\"(]*\(+ *[-+.\d][-+.\de]* +[-+.\d]")
VECTOR_OR_SCALAR = re.compile(r"\(([^()]*)\)|([^\s()]+)")
TERM = re.compile(r"(?P<name>[^\s(),]*)\((?P<parts>[^()]*[\s,][^()]*)\)|[^\s,]+( [(\[][^\s()]*[)\]](?!\S))?")
COMPONENTS = {
    3: ["x", "y", "z"],
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: ["xx", "xy", "xz", "yx", "yy", "yz", "zx", "zy", "zz"],
}


def blocks_of(lines: Sequence[str]) -> list[Block]:
    blocks: list[Block] = []
    for above, rows in stretches(lines, lambda text: text.replace("(", " ").replace(")", " ").split()):
        comments = [spaced_record(record.line, record.text) for record in above if record.comment]
        headers = [record for record in comments if record.text.startswith("Time")] or comments[-1:]
        if blocks and not (headers and headers[-1].text.startswith("Time")):  # a remark among the rows
            check_remarks(above)
            blocks[-1].rows.extend(rows)
            continue
        names = _names(_terms(headers[-1].text, comments), rows[0]) if headers else []
        title = [record.text for record in comments if record.text and record not in headers]
        blocks.append(Block(names, headers[-1].line if names else 0, rows, title))
    return blocks


def _terms(header: str, comments: list[Record]) -> list[str]:
    """The header's names, with `forces(pressure viscous)` as `forces_pressure` and `forces_viscous`."""
    probes = [f"probe{found[1]}" for record in comments if (found := re.match(r"Probe (\d+) \(", record.text))]
    if probes:
        return ["Time", *probes]
    terms = []
    for term in TERM.finditer(header):
        if term["parts"] is None:
            terms.append(term[0])
        else:
            prefix = f"{term['name']}_" if term["name"] else ""
            terms += [prefix + part for part in term["parts"].replace(",", " ").split()]
    return terms


def _names(terms: list[str], row: Record) -> list[str]:
    """One for each number, or none if the header does not fit the row."""
    if len(terms) == row.width:
        return terms
    sizes = [len(vector.split()) or 1 for vector, _ in VECTOR_OR_SCALAR.findall(row.text)]
    if len(terms) != len(sizes):
        return []
    names = []
    for term, size in zip(terms, sizes, strict=True):
        components = COMPONENTS.get(size, list(map(str, range(size))))
        names += [term] if size == 1 else [f"{term}_{component}" for component in components]
    return names
