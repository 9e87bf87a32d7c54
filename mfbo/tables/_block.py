"""What every layout's reader returns."""

from dataclasses import dataclass, field

from mfbo.tables._records import SPACES, Record


@dataclass
class Block:
    """Rows that follow each other, and what stands above them. A table is one block, or several that are alike.

    Attributes:
        names: Empty if there is no header.
        header_line: Zero if there is none.
        title: The lines above the header that say which table this is.
        units: The row of units below the header, if there is one.
        may_go_on: Whether what ends it may be a mere remark, so that the next block would hold more of its rows.
    """

    names: list[str]
    header_line: int
    rows: list[Record]
    title: list[str] = field(default_factory=list)
    delimiter: str = SPACES
    units: list[str] = field(default_factory=list)
    may_go_on: bool = False

    @property
    def width(self) -> int:
        return len(self.names) or (self.rows[0].width if self.rows else 0)

    @property
    def line(self) -> int:
        """Where it starts."""
        return self.header_line or (self.rows[0].line if self.rows else 1)
