"""The rows of cells that every kind of table is turned into."""

from dataclasses import dataclass

from subsim_ray.readers.cells import Cell, Kind, kind_of


@dataclass(frozen=True)
class Row:
    """One line of a file. A blank line has no cells."""

    line: int
    cells: list[Cell]
    comment: bool = False

    @property
    def kinds(self) -> list[Kind]:
        """What each cell looks like."""
        return [kind_of(cell) for cell in self.cells]


@dataclass(frozen=True)
class Grid:
    """A file's rows, before anything is known about header and data.

    Attributes
    ----------
    form
        How the file was read, in words.
    delimiter
        What separated the cells, in a text file of several columns. A space means any blanks.
    unit
        What to call a row in messages.
    header
        The names of the columns, where the format keeps them apart from the data.
    """

    rows: list[Row]
    form: str
    delimiter: str | None = None
    unit: str = "line"
    header: list[str] | None = None
