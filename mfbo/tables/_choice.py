"""Joining a file's blocks into tables, and choosing the one that is wanted."""

import re
from collections.abc import Sequence
from dataclasses import replace

from mfbo.tables._block import Block
from mfbo.tables._header import UNIT, count_known
from mfbo.tables._prose import is_remark, without_numbers
from mfbo.tables._records import SPACES

MOST_LISTED = 12
MOST_TABLES = 200


def chosen_table(blocks: list[Block], text: str | None, expected: Sequence[str], strict: bool = False) -> Block:
    """The only table, or the one that a piece of `text` above it or the `expected` names single out.

    Unless `strict`, a lone plain table is taken even if it lacks that text.

    Raises:
        ValueError: With a list of the tables, if that leaves none or several.
    """
    blocks = _with_continuations(blocks)
    headed = blocks if text is None else _headed_by(text, blocks)
    candidates = _tables(headed or blocks)
    if not headed:
        # One `--sheet` serves all the files of a command, and a plain table among workbooks has no use for it.
        is_plain = len(candidates) == 1 and (candidates[0].delimiter != SPACES or not candidates[0].title)
        if strict or not is_plain:
            raise _unclear(f"no table has {text!r} in its title or header", candidates)
    if len(candidates) == 1:
        return candidates[0]
    named = _named(candidates, expected)
    if len(named) == 1 and not named[0].may_go_on:
        return named[0]
    raise _unclear("it is not clear which table to read", named if len(named) > 1 else candidates)


def topics_of(block: Block) -> frozenset[str]:
    """What its title says, apart from times, counts and remarks on the program's progress."""
    return frozenset(without_numbers(line) for line in block.title if not is_remark(line))


def _same_columns(one: Block, other: Block) -> bool:
    def columns(block: Block) -> tuple[list[str], list[str], int]:
        return [name.casefold() for name in block.names], block.units, block.width

    return columns(one) == columns(other)


def _with_continuations(blocks: list[Block]) -> list[Block]:
    """A block that only repeats the header stands under the title of the block before it."""
    found = blocks[:1]
    for block in blocks[1:]:
        if found[-1].units and block.names and all(map(UNIT.fullmatch, block.names)):
            found[-1].may_go_on = True  # in other units, whose row was taken for a header
        continues = not topics_of(block) and _same_columns(found[-1], block)
        found.append(replace(block, title=[*block.title, *found[-1].title[-MOST_LISTED:]]) if continues else block)
    return found


def _tables(blocks: list[Block]) -> list[Block]:
    """Blocks of the same columns are one table, unless their titles contradict each other."""
    groups: list[tuple[Block, set[frozenset[str]]]] = []
    for block in blocks:
        topics = topics_of(block)
        for table, seen in groups:
            if _same_columns(table, block) and all(_agree(topics, other, bool(block.names)) for other in seen):
                table.rows.extend(block.rows)
                table.may_go_on |= block.may_go_on
                seen.add(topics)
                break
        else:
            groups.append((replace(block, rows=list(block.rows)), {topics}))
        if len(groups) > MOST_TABLES:
            raise _unclear(f"there are over {MOST_TABLES} different tables", [table for table, _ in groups])
    return [table for table, _ in groups]


def _agree(one: frozenset[str], other: frozenset[str], has_header: bool) -> bool:
    """A title may have further lines, such as a banner. Bare numbers have nothing else to show that they are alike."""
    if not has_header and bool(one) != bool(other):
        return False
    return one <= other or other <= one


def _headed_by(text: str, blocks: list[Block]) -> list[Block]:
    """By the whole text, or else by all of its pieces between commas."""
    headings = [" ".join([*block.title, *block.names]) for block in blocks]
    for pieces, masked in (([text], False), ([text], True), (text.split(","), False)):
        searched = [_searchable(_any_time(each) if masked else each) for each in headings]
        if found := set.intersection(*(_having(piece, searched) for piece in pieces)):
            return [blocks[position] for position in sorted(found)]
    return []


def _having(text: str, headings: list[str]) -> set[int]:
    """Whole words come first, so that `set TIP` is not also `set TIP2`."""
    wanted = re.escape(_searchable(text))
    for pattern in (rf"(?<!\w){wanted}(?!\w|\.\d)", wanted):
        if found := {position for position, heading in enumerate(headings) if re.search(pattern, heading)}:
            return found
    return set()


def _any_time(title: str) -> str:
    """A table's title as it is listed. With the time of its first block, it would pick that block alone."""
    return re.sub(r"(?i)\b(time\W+)\d[\d.e+-]*", r"\1#", title)


def _searchable(text: str) -> str:
    return re.sub(r'[\s,;|"]+', " ", text.casefold()).strip()


def _named(tables: list[Block], expected: Sequence[str]) -> list[Block]:
    """The table with most of the expected names, and those that have more than half as many."""
    counts = [count_known(table.names, expected) for table in tables]
    return [table for table, count in zip(tables, counts, strict=True) if 2 * count > max(counts)]


def _unclear(problem: str, tables: list[Block]) -> ValueError:
    listed = [f"  line {table.line}: {_described(table)}" for table in tables[:MOST_LISTED]]
    if len(tables) > MOST_LISTED:
        listed.append(f"  and {len(tables) - MOST_LISTED} more")
    remedy = "Give a piece of the text above one of these as --sheet, or keep it in a file of its own:"
    return ValueError("\n".join([f"line {tables[-1].line}: {problem}. {remedy}", *listed]))


def _described(table: Block) -> str:
    columns = ", ".join(table.names)[:100] or f"{table.width} without names"
    title = " / ".join(" ".join(_any_time(line).split()) for line in table.title[-2:])[-120:]
    return f"{title}; columns: {columns}" if title else f"columns: {columns}"
