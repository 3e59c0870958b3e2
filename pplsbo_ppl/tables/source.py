"""From whatever was given as a table to its grids."""

import os
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import is_missing
from pplsbo_ppl.problem.labels import labelled
from pplsbo_ppl.problem.limits import MAX_TRIALS, check_limit
from pplsbo_ppl.problem.shapes import leaves, wholes
from pplsbo_ppl.store.outputs import plain
from pplsbo_ppl.tables.grid import MAX_BYTES, MAX_CELLS, Grid, Line
from pplsbo_ppl.tables.options import Reading
from pplsbo_ppl.tables.text import text_grids
from pplsbo_ppl.tables.workbook import sheet_grids

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    b"SQLite format": "a database",
}


def grids_of(table: Any, reading: Reading, words: Collection[str]) -> list[Grid]:
    if not (isinstance(table, str | os.PathLike) or callable(getattr(table, "read", None))):
        return [_in_memory(table, words)]
    data, place = _content(table)
    if isinstance(data, str):
        return text_grids(data.encode(errors="replace"), place, "utf-8")
    if data.startswith(b"PK\x03\x04"):
        return sheet_grids(data, place, reading.sheet)
    for start, what in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"{place} is {what}. Save the table as plain CSV or xlsx.")
    if reading.sheet is not None:
        raise ValueError(f"{place} is not a workbook, so it has no sheet {reading.sheet!r}.")
    return text_grids(data, place, reading.encoding)


def _content(table: Any) -> tuple[bytes | str, str]:
    if table == "-":
        data, place = getattr(sys.stdin, "buffer", sys.stdin).read(MAX_BYTES + 1), "Standard input"
    elif not isinstance(table, str | os.PathLike):
        data, place = table.read(MAX_BYTES + 1), str(getattr(table, "name", "The table"))
    else:
        if "\n" in (place := os.fspath(table)):
            raise ValueError("Text is taken for a path. Wrap a table's text in io.StringIO.")
        path = Path(place).expanduser()
        if path.is_dir():
            raise IsADirectoryError(f"{place} is a folder, not a table.")
        if not path.exists():
            near = suggest(path.name, [other.name for other in path.parent.glob("*.*")])
            hint = f" {near}" if near.endswith("?") else ""
            raise FileNotFoundError(f"There is no file {place}.{hint}")
        check_limit(path.stat().st_size, MAX_BYTES, f"bytes in {place}")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    check_limit(len(data), MAX_BYTES, f"bytes in {place}")
    return data, place


def _in_memory(table: Any, words: Collection[str]) -> Grid:
    if hasattr(table, "itertuples"):
        _check_size(*table.shape)
        labels = list(table.index)
        if named := [name for name in table.index.names if name and name not in table.columns]:
            table = table.reset_index(named)
        heads = [table.columns.get_level_values(level) for level in range(table.columns.nlevels)]
        rows = table.itertuples(index=False, name=None)
    else:
        records = _records(table)
        heads = [list(dict.fromkeys(name for record in records for name in record))]
        _check_size(len(records), len(heads[0]))
        labels = list(range(len(records)))
        rows = ([record.get(name) for name in heads[0]] for record in records)
    names = [[str(name) for name in head] for head in heads]
    cells = [list(map(_cell, row)) for row in rows]
    _spread(names, cells, {name for word in words for name in (word, *wholes(word))})
    lines = [Line("of names", head) for head in names]
    lines += map(Line, labels, cells)
    return Grid("The table", "frame", lines.__iter__)


def _spread(heads: list[list[str]], rows: list[list[Any]], vectors: Collection[str]) -> None:
    """Give a column to each entry, where the cells of one of the `vectors` hold it whole."""
    for column, name in reversed([*enumerate(heads[0])]):
        if name in vectors and any(isinstance(row[column], list | tuple | dict) for row in rows):
            found = [leaves(plain(row[column])) for row in rows]
            keys = [*dict.fromkeys(key for own in found for key in own if key)] or [""]
            _check_size(len(rows), len(heads[0]) + len(keys))
            heads[0][column : column + 1] = [name + key for key in keys]
            for lower in heads[1:]:
                lower[column : column + 1] = [lower[column]] * len(keys)
            for row, own in zip(rows, found, strict=True):  # a lone value may mark a failure
                mark = own.get("") if keys == [""] or isinstance(own.get(""), str) else None
                row[column : column + 1] = [_cell(own.get(key, mark)) for key in keys]


def _check_size(rows: int, columns: int) -> None:
    check_limit(rows, MAX_TRIALS, "rows")
    check_limit(rows * columns, MAX_CELLS, "cells")


def _records(table: Any) -> Sequence[Mapping[Any, Any]]:
    table = labelled(table) or table  # a single row, such as a Series
    if isinstance(table, Mapping):
        if any(isinstance(c, str) or not isinstance(c, Iterable) for c in table.values()):
            return [table]
        columns = [list(c.values() if isinstance(c, Mapping) else c) for c in table.values()]
        if len({len(column) for column in columns}) > 1:
            lengths = dict(zip(table, map(len, columns), strict=True))
            raise ValueError(f"The table's columns differ in length: {lengths!r:.200}.")
        return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(table, Sequence) or (isinstance(table, np.ndarray) and table.ndim == 1):
        check_limit(len(table), MAX_TRIALS, "rows")
        rows: list[Any] = [row if isinstance(row, Mapping) else labelled(row) for row in table]
        if None not in rows:
            return rows
    raise TypeError(
        "A table must have named columns: give a path, an open file, a DataFrame or a list of "
        f"dicts, not {table!r:.80}."
    )


def _cell(value: Any) -> Any:
    if is_missing(value):
        return ""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
