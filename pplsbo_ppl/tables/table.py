"""A table's named columns and rows of data, with the means to say where a fault lies."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.tables.grid import Line, is_empty, row_list, shown
from pplsbo_ppl.tables.header import find_header, mostly_numbers
from pplsbo_ppl.tables.layout import data_rows
from pplsbo_ppl.tables.names import folded, match_names, squeezed, unit_of, without_unit
from pplsbo_ppl.tables.numbers import Notation, NumberReader, is_numeric
from pplsbo_ppl.tables.options import Reading
from pplsbo_ppl.tables.source import grids_of
from pplsbo_ppl.tables.units import contradict, is_same_kind

_SPLIT_NUMBER = re.compile(r"(^|,)-?\d+,\d+(,|$)")


class Table:
    """The table in `source` with most of the `expected` names. `choices` may be in its cells."""

    def __init__(
        self, source: Any, reading: Reading, expected: Sequence[str], choices: Collection[str] = ()
    ) -> None:
        expected = [*expected, *reading.rename]
        header = find_header(grids_of(source, reading, expected), expected)
        self.grid, self.place, self.reading = header.grid, header.grid.place, reading
        self._header, self._units, self.rows, self.notes = data_rows(header, choices)
        self.headings: list[str] = self._header.cells  # as in the table
        self.names = list(self.headings)  # after renaming
        renamed = self.find(reading.rename, required=reading.rename)
        new_names = {folded(new) for new in reading.rename.values()}
        self.names = ["" if folded(name) in new_names else name for name in self.names]
        for old, column in renamed.items():
            self.names[column] = reading.rename[old]
        self._notation = Notation(())
        self._readers: dict[int, NumberReader] = {}

    def find(self, names: Iterable[str], required: Collection[str] = ()) -> dict[str, int]:
        """Return the column of each name that the table has."""
        found = match_names(self.names, names)
        if missing := [name for name in required if name not in found]:
            used = {column for columns in found.values() for column in columns}
            raise ValueError(self._lacks(missing, used))
        for name in required:
            self.only(name, found[name])
        return {name: columns[0] for name, columns in found.items() if len(columns) == 1}

    def require_rows(self) -> None:
        if not self.rows:
            raise ValueError(" ".join([f"{self.place} has no rows of data.", *self.notes]))

    def only(self, name: str, columns: Sequence[int]) -> None:
        """Refuse several columns for one name."""
        if len(columns) > 1:
            both = " and ".join(f"{c + 1} ({self.headings[c]!r})" for c in columns[:2])
            raise ValueError(
                f"{self.place}, row {self._header.number}: columns {both} could each be {name!r}. "
                "Rename or remove one."
            )

    def check_unit(self, column: int, name: str, declared: str) -> None:
        """Refuse a column whose heading, or a row below it, states another unit than `declared`."""
        heading = self.headings[column]
        if not declared:
            return
        below = [(row, str(row.cells[column])) for row in self._units if column < len(row.cells)]
        own = [] if squeezed(heading) == squeezed(name) else [(self._header, unit_of(heading))]
        for row, written in (*own, *below):
            unit = written.strip("[](){} ")
            # "Thickness (t)" gives a symbol, and "T in" a place.
            may_be_no_unit = re.fullmatch(r"\([a-z]\)|in", written)
            if contradict(unit, declared) and (not may_be_no_unit or is_same_kind(unit, declared)):
                raise self.fault(
                    row,
                    column,
                    f"its unit is {unit!r}, but the problem has {name!r} in {declared!r}, and "
                    "units are never converted. Convert the column, or correct the wrong unit.",
                )

    def square(self, outputs: Collection[int]) -> None:
        """Give each row a cell for each column, unless its cells might have slipped sideways."""
        width = len(self.names)
        if self.grid.kind != "sheet":
            named = max((c + 1 for c, heading in enumerate(self.headings) if heading), default=0)
            whole = [row for row in self.rows if len(row.cells) >= named]
            short = [row for row in self.rows if len(row.cells) < named]
            for row in whole:
                if len(row.cells) > width and not all(map(is_empty, row.cells[named:])):
                    self._refuse_width(row)
            if short:
                self._check_short(short, whole, outputs)
        self.rows = [replace(row, cells=(row.cells + [""] * width)[:width]) for row in self.rows]

    def expect_numbers(self, columns: Iterable[int]) -> None:
        """Find out from these columns, together, how numbers are written."""
        self._notation = found = Notation(row.cells[c] for c in columns for row in self.rows)
        continental = self.grid.separator == ";" and not self.reading.decimal
        if continental and found.ambiguous and not found.marks:
            self.notes.append(
                f"{self.place}: the point in {shown(found.ambiguous)} was taken for a decimal "
                "point. If it marks thousands, use decimal=',' or --decimal=,"
            )

    def number(self, row: Line, column: int) -> float | None:
        """Return a cell's number, or None if it is none."""
        if column not in self._readers:
            own = Notation(each.cells[column] for each in self.rows)
            self._readers[column] = NumberReader(
                own, self._notation, self.reading.decimal, self.grid.separator
            )
        try:
            return self._readers[column](row.cells[column])
        except ValueError as error:
            raise self.fault(row, column, str(error)) from None

    def where(self, row: Line) -> str:
        return f"{self.place}, row {row.number}"

    def fault(self, row: Line, column: int, cause: str) -> ValueError:
        return ValueError(f"{self.where(row)}, column {self.headings[column]!r}: {cause}")

    def note(self, rows: Sequence[Line], remark: str) -> None:
        if rows:
            self.notes.append(f"{self.place}, {row_list(rows)}: {remark}")

    def _check_short(self, short: list[Line], whole: list[Line], outputs: Collection[int]) -> None:
        """Refuse a short row, unless it only lacks remarks at its end, or all of its outputs."""
        numeric = (c for row in whole for c, cell in enumerate(row.cells) if is_numeric(cell))
        needed = max([*numeric, *outputs], default=len(self.names)) + 1
        for row in short:
            astray = any(
                cell and not name
                for cell, name in zip(row.cells[1:], self.headings[1:], strict=False)
            )
            stops = bool(whole) and len(row.cells) <= min(outputs, default=0)
            if astray or not (stops or len(row.cells) >= needed):
                self._refuse_width(row)
        self.note([row for row in short if len(row.cells) < needed], "the outputs are missing.")

    def note_slips(self, used: Collection[int]) -> None:
        """Note stray quotes and commas that leave a table well formed, but not as it was meant."""
        if self.grid.kind != "separated":
            return
        separator, width = self.grid.separator, len(self.names)
        swallowing = [
            row
            for row in self.rows
            for inner in "".join(cell for cell in row.cells if "\n" in cell).splitlines()[1:]
            if len(cells := inner.split(separator)) == width and mostly_numbers(Line(0, cells))
        ]
        self.note(swallowing, "a quote opens a cell that takes in what looks like further rows.")
        spilt = [row for row in self.rows if is_numeric(row.cells[-1])]
        unusual = not self.headings[-1] or 2 * len(spilt) <= len(self.rows)
        if separator == "," and unusual and width - 1 not in used:
            self.note(
                [row for row in spilt if _SPLIT_NUMBER.search(",".join(row.cells))],
                "a number stands in the last column, unexpectedly. A decimal comma outside "
                "quotes would have moved its cells along.",
            )

    def _refuse_width(self, row: Line) -> None:
        if len(row.cells) < len(self.headings):
            name = next(filter(None, self.headings[len(row.cells) :]))
            cause = f"Is the one for {name!r} missing, or an earlier one?"
        elif self.grid.separator == ",":
            cause = "A number or text with a comma in it must be in quotes."
        else:
            cause = "Text with the separator in it must be in quotes."
        raise ValueError(
            f"{self.where(row)} has {len(row.cells)} cells, but row {self._header.number} names "
            f"{len(self.headings)} columns. {cause}"
        )

    def _lacks(self, missing: Sequence[str], used: Collection[int]) -> str:
        spare = [name[:60] for c, name in enumerate(self.names) if name and c not in used]
        listed = ", ".join(map(repr, missing[:8]))
        if len(missing) > 8:
            listed += ", …"
        labels = {squeezed(without_unit(str(row.filled[0]))) for row in self.rows if row.filled}
        if squeezed(missing[-1]) in labels:
            advice = "Its names run down the side; transpose it, so that each design is a row."
        elif spare:
            near = suggest(missing[0], spare).replace("Choose from", "Unused columns:")
            advice = f"{near} To rename a column, use rename= or --rename."
        else:
            advice = "Add it to the table."
        return (
            f"{self.place}, row {self._header.number}: there is no column {listed}. {advice} "
            f"{self.grid.guess}"
        ).strip()
