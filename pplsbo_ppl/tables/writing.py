"""Tables that read back exactly, and whose text stays text in a spreadsheet."""

import json
import math
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from pplsbo_ppl.errors import import_extra
from pplsbo_ppl.problem.limits import check_limit
from pplsbo_ppl.store.outputs import plain
from pplsbo_ppl.tables.formulas import guard

Records = Iterable[Mapping[str, Any]]

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_NOT_FOR_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")
_SHEET_WIDTH, _CELL_LENGTH = 16_384, 32_767


def write_csv(stream: TextIO, columns: Sequence[str], rows: Records, separator: str = ",") -> None:
    """Write a table as separated text. A row may lack some of the columns."""
    for line in _lines(columns, rows):
        stream.write(separator.join(map(_field, line)) + "\n")


def write_table(path: str | os.PathLike[str], columns: Sequence[str], rows: Records) -> None:
    """Write CSV, TSV or xlsx, by the suffix. Any former file is replaced whole or not at all."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (*_SEPARATORS, ".xlsx"):
        raise ValueError(f"The name {path.name!r} must end in .csv, .tsv or .xlsx.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} in.")
    draft = path.with_name(f".{secrets.token_hex(8)}{suffix}")
    try:
        if suffix == ".xlsx":
            _write_workbook(draft, columns, rows)
        else:
            with draft.open("w", encoding="utf-8", newline="") as stream:
                write_csv(stream, columns, rows, _SEPARATORS[suffix])
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _lines(columns: Sequence[str], rows: Records) -> Iterator[list[Any]]:
    yield list(columns)
    for row in rows:
        values = (plain(row.get(column)) for column in columns)
        yield [
            json.dumps(v, ensure_ascii=False) if isinstance(v, list | dict) else v for v in values
        ]


def _field(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else repr(value)
    text = guard(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_workbook(path: Path, columns: Sequence[str], rows: Records) -> None:
    openpyxl = import_extra("openpyxl", "xlsx")
    check_limit(len(columns), _SHEET_WIDTH, "columns for a workbook (CSV takes more)")
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "trials", "A2"
    for number, line in enumerate(_lines(columns, rows), 1):
        for column, value in enumerate(line, 1):
            if value is not None:
                _fill(sheet.cell(number, column), value)
    book.save(path)


def _fill(cell: Any, value: Any) -> None:
    """Set a workbook's cell to exactly this value.

    Left to itself, openpyxl keeps 16 of a number's 17 digits, and makes "=1" a formula.
    """
    if isinstance(value, bool):
        cell.value = value
    elif isinstance(value, int | float) and math.isfinite(value):
        cell.value, cell.data_type = repr(value), "n"
    else:
        text = _NOT_FOR_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
        check_limit(len(text), _CELL_LENGTH, f"characters for cell {cell.coordinate} (use CSV)")
        cell.value, cell.data_type = text, "s"
        cell.quotePrefix = guard(text) != text  # so that it stays text when edited, too
