"""Lines of cells, before anything is known of their meaning."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

MAX_BYTES = 200_000_000  # of a file, and of a workbook once unpacked
MAX_CELLS = 20_000_000
MAX_LINES = 1_000_000  # of text, with comments and empty ones
MAX_WIDTH = 20_000

SHEET_ERROR = r"#(?:N/?[AVD]\b|[A-Z][A-Z/0¡]+[!?]|##+$)"
# What starts a comment, or a header that other programs are meant to skip.
MARKER = re.compile(rf"\s*(?!{SHEET_ERROR})(?:[#%!]+|//+)")


@dataclass(frozen=True)
class Line:
    number: Any  # as an editor or a spreadsheet shows it; a DataFrame's label
    cells: list[Any]  # text, or the numbers and other values of a sheet; "" where empty
    text: str = ""  # of padded text, where the cells' positions matter

    @cached_property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if not is_empty(cell)]


@dataclass(frozen=True)
class Grid:
    """One way to split a source into cells."""

    place: str  # for messages: the file, and the sheet
    kind: Literal["separated", "padded", "sheet", "frame"]
    lines: Callable[[], Iterator[Line]]
    separator: str = ""
    guess: str = ""  # a sentence on its guessed encoding, to mention if names are not found


def is_empty(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def shown(cell: Any) -> str:
    text = repr(cell.strip() if isinstance(cell, str) else cell)
    return text if len(text) <= 60 else f"{text[:60]}…"


def row_list(lines: Sequence[Line]) -> str:
    """Name the rows, as in "row 4" or "rows 4, 5, 9 and 12 more"."""
    more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
    numbers = ", ".join(str(line.number) for line in lines[:5])
    return f"{'rows' if len(lines) > 1 else 'row'} {numbers}{more}"
