"""What the tables hold: strict JSON, with a checksum on every row. See docs/stored-format.md."""

import base64
import hashlib
import json
import math
import sqlite3
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from time import time
from typing import Any

import numpy as np

from pplsbo_ppl.store.database import Damaged
from pplsbo_ppl.store.trial import Origin, State


@dataclass(frozen=True)
class Record:
    """A row of the table `trials`: what happened, whatever the problem is today."""

    id: int
    state: State
    origin: Origin
    params: dict[str, Any]
    outputs: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    excluded: bool = False
    holder: dict[str, Any] | None = None  # the run that evaluates it; None if the user does
    diagnostics: dict[str, Any] = field(default_factory=dict)
    created: float = field(default_factory=time)
    finished: float | None = None


_COLUMNS = [column.name for column in fields(Record)]
_AS_JSON = ("params", "outputs", "holder", "diagnostics")
_NOT_FINITE = [{"$float": text} for text in ("nan", "inf", "-inf")]
_ENCODER = json.JSONEncoder(allow_nan=False)
_DECODER = json.JSONDecoder(object_hook=lambda d: float(d["$float"]) if d in _NOT_FINITE else d)


def dumps(data: Any) -> str:
    try:
        return _ENCODER.encode(data)
    except ValueError:
        return _ENCODER.encode(_tagged(data))


def loads(text: str) -> Any:
    return _DECODER.decode(text)


def fingerprint(data: Any) -> str:
    return hashlib.sha256(dumps(data).encode()).hexdigest()[:16]


def write_records(connection: sqlite3.Connection, records: Iterable[Record]) -> None:
    (revision,) = connection.execute("SELECT coalesce(max(revision), 0) + 1 FROM trials").fetchone()
    names = ", ".join([*_COLUMNS, "revision", "checksum"])
    statement = f"INSERT OR REPLACE INTO trials ({names}) VALUES ({'?, ' * len(_COLUMNS)}?, ?)"
    for record in records:
        cells = vars(record) | {"excluded": int(record.excluded)}
        cells |= {name: dumps(cells[name]) for name in _AS_JSON if cells[name] is not None}
        row = [cells[name] for name in _COLUMNS]
        connection.execute(statement, [*row, revision, _checksum(row[:-2])])


def read_records(connection: sqlite3.Connection, after: int) -> tuple[list[Record], int]:
    """Return the records written since revision `after`, by id, and the latest revision."""
    names = ", ".join([*_COLUMNS, "revision", "checksum"])
    records, latest = [], after
    for *row, revision, checksum in connection.execute(
        f"SELECT {names} FROM trials WHERE revision > ?", [after]
    ):
        if checksum != _checksum(row[:-2]):
            raise Damaged(f"trial {row[0]} does not match its checksum")
        cells = dict(zip(_COLUMNS, row, strict=True))
        cells |= {name: loads(cells[name]) for name in _AS_JSON if cells[name] is not None}
        cells["excluded"] = bool(cells["excluded"])
        records.append(Record(**cells))
        latest = max(latest, revision)
    return sorted(records, key=lambda record: record.id), latest


def write_value(connection: sqlite3.Connection, table: str, key: str, data: Any) -> None:
    text = dumps(data)
    row = [key, text, _checksum([key, text])]
    connection.execute(f"INSERT OR REPLACE INTO {table} (key, value, checksum) VALUES (?,?,?)", row)


def read_study(connection: sqlite3.Connection) -> dict[str, Any]:
    study = {}
    for key, text, checksum in connection.execute("SELECT key, value, checksum FROM study"):
        if checksum != _checksum([key, text]):
            raise Damaged(f"its {key!r:.40} does not match its checksum")
        study[key] = loads(text)
    started = study or connection.execute("SELECT 1 FROM trials").fetchone()
    if started and not {"problem", "created"} <= study.keys():
        raise Damaged("its problem is missing")
    return study


def read_queue(connection: sqlite3.Connection) -> list[dict[str, Any]]:
    """Return the flat params of the designs that the user wants simulated next."""
    row = connection.execute("SELECT value, checksum FROM study WHERE key = 'queue'").fetchone()
    if row and row[1] != _checksum(["queue", row[0]]):
        raise Damaged("its 'queue' does not match its checksum")
    return loads(row[0]) if row else []


def write_queue(connection: sqlite3.Connection, designs: list[dict[str, Any]]) -> None:
    write_value(connection, "study", "queue", designs)


def read_cache(connection: sqlite3.Connection, key: str, tag: str) -> Any:
    """Return what was cached under this tag; None if it is absent, stale or damaged."""
    row = connection.execute("SELECT value, checksum FROM cache WHERE key = ?", [key]).fetchone()
    if row is None or row[1] != _checksum([key, row[0]]):
        return None
    entry = loads(row[0])
    return entry["data"] if entry["tag"] == tag else None


def write_cache(connection: sqlite3.Connection, key: str, tag: str, data: Any) -> None:
    write_value(connection, "cache", key, {"tag": tag, "data": data})


def copy_tables(source: sqlite3.Connection, target: sqlite3.Connection) -> None:
    for table in ("study", "cache", "trials"):
        rows = source.execute(f"SELECT * FROM {table}")
        places = ", ".join("?" * len(rows.description))
        target.executemany(f"INSERT INTO {table} VALUES ({places})", rows)


def pack(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Return arrays of numbers as JSON data, bit for bit."""
    packed = {}
    for name, given in arrays.items():
        array = np.asarray(given)
        if array.dtype.hasobject:
            raise TypeError(f"A method's state must be arrays of numbers, and {name!r} is not.")
        packed[name] = [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]
    return packed


def unpack(packed: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {
        name: np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()
        for name, (dtype, shape, text) in packed.items()
    }


def _checksum(cells: Iterable[Any]) -> int:
    return zlib.crc32("\n".join("" if cell is None else str(cell) for cell in cells).encode())


def _tagged(data: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with tagged text."""
    if isinstance(data, dict):
        return {key: _tagged(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_tagged(value) for value in data]
    return {"$float": str(data)} if isinstance(data, float) and not math.isfinite(data) else data
