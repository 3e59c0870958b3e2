"""The sheets of an xlsx file."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import repeat
from typing import Any

from pplsbo_ppl.errors import import_extra, suggest
from pplsbo_ppl.problem.limits import check_limit
from pplsbo_ppl.tables.grid import MAX_BYTES, MAX_CELLS, Grid, Line

_ESCAPED = re.compile(r"_x([0-9A-Fa-f]{4})_")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")


def sheet_grids(data: bytes, place: str, wanted: str | None) -> list[Grid]:
    """Return the sheet named `wanted`, or else every visible one."""
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it drops
            parts = archive.infolist()
            check_limit(sum(part.file_size for part in parts), MAX_BYTES, "bytes once unpacked")
            computed = any(_FORMULA.search(archive.read(part)) for part in parts)
            values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = computed and openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            titles = [sheet.title for sheet in values.worksheets]
            sheets = {
                sheet.title: list(_lines(sheet, formulas and formulas[sheet.title]))
                for sheet in values.worksheets
                if _is_wanted(sheet, wanted)
            }
    except Exception as error:  # each part of a damaged workbook fails in a way of its own
        raise ValueError(
            f"{place} cannot be read as an xlsx workbook: {str(error).rstrip('.'):.200}. "
            "Save the table as xlsx or CSV."
        ) from error
    if not sheets:
        raise ValueError(f"{place} has no sheet {wanted or 'to show'!r}. {suggest(wanted, titles)}")
    return [
        Grid(f"{place}, sheet {title!r}", "sheet", lines.__iter__)
        for title, lines in sheets.items()
    ]


def _is_wanted(sheet: Any, wanted: str | None) -> bool:
    if wanted is None:
        return sheet.sheet_state == "visible"
    return sheet.title.strip().casefold() == wanted.strip().casefold()


def _lines(sheet: Any, formulas: Any) -> Iterator[Line]:
    for each in filter(None, (sheet, formulas)):
        each.reset_dimensions()  # some programs state the size wrongly
    count = 0
    sources = formulas.iter_rows(values_only=True) if formulas else repeat(())
    for number, (row, source) in enumerate(zip(sheet.iter_rows(), sources, strict=False), 1):
        count += len(row) or 1
        check_limit(count, MAX_CELLS, "cells")
        if row:
            yield Line(number, list(map(_value, row, source or repeat(None))))


def _value(cell: Any, formula: Any) -> Any:
    if cell.value is None:
        uncalculated = formula is not None and cell.data_type == "n"
        return "a formula that was saved without its value" if uncalculated else ""
    if isinstance(cell.value, str):
        return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), cell.value)
    return cell.value if isinstance(cell.value, int | float) else f"the date {cell.value}"
